"""A matrix of features beside a frame of covariates, such as an AnnData, seen as one table."""

from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.errors import ScreenError, listing, quoted
from qascreen.inputs.tables.matrix import MatrixSource, as_matrix
from qascreen.inputs.tables.table import Table, check_alignment, is_table


class JoinedTable(Table):
    """The matrix's columns come first, and are what ``.`` stands for."""

    def __init__(self, matrix: Any, names: pd.Index, covariates: Any, hint: str = "") -> None:
        super().__init__(covariates)
        if matrix.dtype.kind not in "biuf" or matrix.shape[1] != len(names):
            raise ScreenError(
                f"The matrix must be numeric, with {len(names):,} columns; it has "
                f"{matrix.shape[1]:,} of type {matrix.dtype}."
            )
        _refuse_other_length(len(self.frame), matrix.shape[0])
        clashing = self.labels.isin(names)
        self.ambiguous, self.hint = set(self.labels[clashing]), hint
        self.frame = self.frame.loc[:, ~clashing]
        self.labels = names.astype(object).append(self.labels[~clashing].astype(object))
        self.source, self.width = MatrixSource(matrix), len(names)

    def at(self, position: int) -> pd.Series:
        if position >= self.width:
            return super().at(position - self.width)
        return pd.Series(np.asarray(self.source.read(np.array([position])))[0], self.frame.index)

    def are_numeric(self) -> Flags:
        return np.r_[np.ones(self.width, bool), super().are_numeric()]

    def numbers(self, columns: Ints) -> Floats:
        in_matrix = columns < self.width
        if in_matrix.all():
            return self.source.read(columns)
        values = np.empty((len(columns), len(self)))
        values[in_matrix] = self.source.read(columns[in_matrix])
        values[~in_matrix] = super().numbers(columns[~in_matrix] - self.width)
        return values

    def dask_array(self, columns: Ints) -> Any:
        leading = np.array_equal(columns[: self.width], np.arange(self.width))
        return self.source.dask_array if leading else None

    def why_absent(self, label: Any) -> str:
        return self.hint.strip() or super().why_absent(label)


def is_annotated(data: Any) -> bool:
    """Tell an AnnData, its `raw` or a study from `align`, without importing anndata."""
    return all(hasattr(type(data), name) for name in ("var_names", "X"))


def open_table(data: Any, layer: Any = None, names: pd.Index | None = None) -> Table:
    """Take a frame, an AnnData, or a pair of features and covariates.

    `names` are those of the columns of a matrix, which is otherwise refused.
    """
    if is_annotated(data):
        return _annotated(data, layer)
    if isinstance(data, tuple) and len(data) == 2 and is_covariates(data[1]):
        return beside(*data, names, layer)
    if names is None or is_table(data):
        return Table(data)
    matrix = as_matrix(data)
    hint = " A matrix holds no covariates: pass the pair (X, covariates)."
    return JoinedTable(matrix, names, pd.DataFrame(index=range(matrix.shape[0])), hint)


def is_covariates(given: Any) -> bool:
    """Tell a frame or a named Series of values from a list of names."""
    return isinstance(given, pd.Series) or (is_table(given) and not isinstance(given, dict))


def as_covariates(given: Any) -> pd.DataFrame:
    """Take covariates of any library, with their names."""
    if isinstance(given, pd.Series):
        return given.to_frame("given" if given.name is None else given.name)
    table = Table(given)
    return table.frame.set_axis(table.labels, axis=1)


def beside(features: Any, covariates: Any, names: pd.Index | None, layer: Any = None) -> Table:
    """Join covariates to a matrix, a frame or an AnnData."""
    frame = as_covariates(covariates)
    if not (is_table(features) or is_annotated(features)):
        if names is None:
            raise ScreenError("The features were screened as a frame, so pass them as one.")
        table: Table = JoinedTable(as_matrix(features), names, frame)
    else:
        own = open_table(features, layer)
        _refuse_other_length(len(frame), len(own))
        check_alignment(frame, own.frame.index, "given")
        frame = frame.set_axis(own.frame.index)
        if isinstance(own, JoinedTable):
            table = JoinedTable(own.source.matrix, own.labels[: own.width], frame)
        else:
            table = Table(pd.concat([own.frame.set_axis(own.labels, axis=1), frame], axis=1))
    if table.ambiguous:
        raise ScreenError(f"X and given both have a column {listing(table.ambiguous)}. Rename one.")
    return table


def _annotated(data: Any, layer: Any) -> JoinedTable:
    if not data.var_names.is_unique:
        repeated = data.var_names[data.var_names.duplicated()].unique()
        raise ScreenError(
            f"More than one variable is named {listing(repeated)}. Call "
            "adata.var_names_make_unique() first."
        )
    named = [name for name in getattr(data, "layers", ()) if name is not None]
    layers = listing(named) or "none"
    if layer is not None and not (isinstance(layer, str) and layer in named):
        raise ScreenError(f"The AnnData has no layer {quoted(layer)}. Its layers: {layers}.")
    matrix = data.X if layer is None else data.layers[layer]
    if matrix is None:
        raise ScreenError(f"The AnnData has no X. Name one of its layers with layer=: {layers}.")
    if hasattr(data, "obs"):
        return JoinedTable(as_matrix(matrix), data.var_names, data.obs)
    hint = " adata.raw has no obs: for a formula, pass adata.raw.to_adata()."
    return JoinedTable(as_matrix(matrix), data.var_names, pd.DataFrame(index=data.obs_names), hint)


def _refuse_other_length(covariates: int, rows: int) -> None:
    if covariates != rows:
        raise ScreenError(
            f"The covariates have {covariates:,} rows, but X has {rows:,}. Each needs a row for "
            "each subject."
        )
