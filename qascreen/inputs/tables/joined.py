"""A matrix of features beside a frame of covariates, such as an AnnData, seen as one table."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.errors import ScreenError, listing, quoted
from qascreen.inputs.tables.columns import is_numeric
from qascreen.inputs.tables.conversion import UserData, check_alignment, is_table
from qascreen.inputs.tables.matrix import MatrixSource, as_matrix
from qascreen.inputs.tables.table import Table


class JoinedTable(Table):
    """A table whose first `width` columns lie in a matrix, and are what ``.`` stands for.

    `frame` holds only the covariates, which come after them. A covariate that is named like a
    feature is left out, and its name is listed in `ambiguous`. `hint` is the explanation to give
    when a column is not found.
    """

    def __init__(
        self, matrix: UserData, names: pd.Index, covariates: UserData, hint: str = ""
    ) -> None:
        super().__init__(covariates)
        if not is_numeric(matrix.dtype) or matrix.shape[1] != len(names):
            raise ScreenError(
                f"The matrix must be numeric, with {len(names):,} columns; it has "
                f"{matrix.shape[1]:,} of type {matrix.dtype}."
            )
        _refuse_other_length(len(self.frame), matrix.shape[0])

        is_clashing = self.labels.isin(names)
        self.ambiguous = set(self.labels[is_clashing])
        self.frame = self.frame.loc[:, ~is_clashing]
        covariate_labels = self.labels[~is_clashing].astype(object)
        self.labels = names.astype(object).append(covariate_labels)
        self.width = len(names)
        self.source = MatrixSource(matrix)
        self.hint = hint

    def at(self, position: int) -> pd.Series:
        if position >= self.width:
            return super().at(position - self.width)
        values = np.asarray(self.source.read(np.array([position])))
        return pd.Series(values[0], self.frame.index)

    def are_numeric(self) -> Flags:
        return np.concatenate([np.ones(self.width, bool), super().are_numeric()])

    def numbers(self, columns: Ints) -> Floats:
        in_matrix = columns < self.width
        if in_matrix.all():
            return self.source.read(columns)
        values = np.empty((len(columns), len(self)))
        values[in_matrix] = self.source.read(columns[in_matrix])
        values[~in_matrix] = super().numbers(columns[~in_matrix] - self.width)
        return values

    def dask_array(self, columns: Ints) -> UserData | None:
        starts_with_whole_matrix = np.array_equal(columns[: self.width], np.arange(self.width))
        return self.source.dask_array if starts_with_whole_matrix else None

    def why_absent(self, label: Hashable) -> str:
        if self.hint:
            return self.hint
        return super().why_absent(label)


def open_table(data: UserData, layer: str | None = None, names: pd.Index | None = None) -> Table:
    """Make a table of a frame, an AnnData, or a pair of features and covariates.

    `layer` chooses the matrix of an AnnData. `names` are those of the columns of a plain matrix,
    which is refused without them.
    """
    if is_annotated(data):
        return _open_annotated(data, layer)
    if isinstance(data, tuple) and len(data) == 2 and is_covariates(data[1]):
        features, covariates = data
        return join_covariates(features, covariates, names, layer)
    if names is None or is_table(data):
        return Table(data)

    matrix = as_matrix(data)
    no_covariates = pd.DataFrame(index=range(matrix.shape[0]))
    hint = "A matrix holds no covariates: pass the pair (X, covariates)."
    return JoinedTable(matrix, names, no_covariates, hint)


def is_annotated(data: object) -> bool:
    """Recognise an AnnData, its `raw` or a study from `align`, without importing anndata."""
    # The class is asked, since reading X from an instance may load it from a file.
    return hasattr(type(data), "var_names") and hasattr(type(data), "X")


def is_covariates(given: object) -> bool:
    """Tell a frame or a Series, which holds covariates' values, from a list of their names."""
    if isinstance(given, pd.Series):
        return True
    return is_table(given) and not isinstance(given, dict)


def as_covariates(given: UserData) -> pd.DataFrame:
    """Make a pandas frame of the covariates of any library, with their names."""
    if isinstance(given, pd.Series):
        name = "given" if given.name is None else given.name
        return given.to_frame(name)
    return _labelled_frame(Table(given))


def join_covariates(
    features: UserData, covariates: UserData, names: pd.Index | None, layer: str | None = None
) -> Table:
    """Join covariates to a matrix, a frame or an AnnData. A matrix needs its columns' `names`."""
    covariate_frame = as_covariates(covariates)
    if is_table(features) or is_annotated(features):
        table = _join_to_table(open_table(features, layer), covariate_frame)
    elif names is None:
        raise ScreenError("The features were screened as a frame, so pass them as one.")
    else:
        table = JoinedTable(as_matrix(features), names, covariate_frame)

    if table.ambiguous:
        raise ScreenError(f"X and given both have a column {listing(table.ambiguous)}. Rename one.")
    return table


def _join_to_table(features: Table, covariates: pd.DataFrame) -> Table:
    """Put covariates after a table's features. They take the place of an AnnData's own `obs`."""
    _refuse_other_length(len(covariates), len(features))
    check_alignment(covariates, features.frame.index, "given")
    covariates = covariates.set_axis(features.frame.index)
    if isinstance(features, JoinedTable):
        feature_names = features.labels[: features.width]
        return JoinedTable(features.source.matrix, feature_names, covariates)
    return Table(pd.concat([_labelled_frame(features), covariates], axis=1))


def _labelled_frame(table: Table) -> pd.DataFrame:
    return table.frame.set_axis(table.labels, axis=1)


def _open_annotated(data: UserData, layer: str | None) -> JoinedTable:
    """Join the matrix of an AnnData, or one of its layers, to its `obs`."""
    if not data.var_names.is_unique:
        repeated = data.var_names[data.var_names.duplicated()].unique()
        raise ScreenError(
            f"More than one variable is named {listing(repeated)}. Call "
            "adata.var_names_make_unique() first."
        )
    matrix = as_matrix(_matrix_of_layer(data, layer))
    if hasattr(data, "obs"):
        return JoinedTable(matrix, data.var_names, data.obs)
    no_covariates = pd.DataFrame(index=data.obs_names)
    hint = "adata.raw has no obs: for a formula, pass adata.raw.to_adata()."
    return JoinedTable(matrix, data.var_names, no_covariates, hint)


def _matrix_of_layer(data: UserData, layer: str | None) -> UserData:
    """Return a layer of an AnnData, or its X if `layer` is None."""
    # Some versions of anndata list X itself as a layer, under the name None.
    layer_names = [name for name in getattr(data, "layers", ()) if name is not None]
    choices = listing(layer_names) if layer_names else "none"
    if layer is None:
        matrix = data.X
    elif isinstance(layer, str) and layer in layer_names:
        matrix = data.layers[layer]
    else:
        raise ScreenError(f"The AnnData has no layer {quoted(layer)}. Its layers: {choices}.")
    if matrix is None:
        raise ScreenError(f"The AnnData has no X. Name one of its layers with layer=: {choices}.")
    return matrix


def _refuse_other_length(n_covariate_rows: int, n_feature_rows: int) -> None:
    if n_covariate_rows != n_feature_rows:
        raise ScreenError(
            f"The covariates have {n_covariate_rows:,} rows, but X has {n_feature_rows:,}. Each "
            "needs a row for each subject."
        )
