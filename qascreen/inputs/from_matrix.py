"""Datasets from a matrix and a separate response."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.call import Call
from qascreen.core.checks import GIVEN_TAKES
from qascreen.core.features import Catalogue, Source
from qascreen.core.response import Response
from qascreen.errors import ScreenError, quoted
from qascreen.inputs.dataset import Dataset, Extras, infinities_as_gaps
from qascreen.inputs.design import OutcomeTerms
from qascreen.inputs.from_table import dataset_from_table
from qascreen.inputs.outcome.reading import Part, response_from_arrays, stratum_names
from qascreen.inputs.readers import FrameReader
from qascreen.inputs.tables.joined import as_covariates, beside, is_annotated, open_table
from qascreen.inputs.tables.matrix import MatrixSource, as_matrix
from qascreen.inputs.tables.table import Table, as_series, is_table, suggestion, unique_positions


@dataclass(frozen=True, eq=False)
class MatrixReader:
    """Finds features in a new matrix by position, or in a new frame by name."""

    catalogue: Catalogue
    training: Response

    def features(self, newdata: Any, positions: Ints) -> tuple[Floats, pd.Index]:
        if _has_names(newdata):
            return self._by_name.features(newdata, positions)
        source = self.source(newdata)
        values = np.asarray(source.read(positions), dtype=float)
        values = infinities_as_gaps(values, self.catalogue.names[positions])
        return values, pd.RangeIndex(source.n_rows)

    def own_levels(self, newdata: Any, position: int) -> Floats:
        return self._by_name.own_levels(newdata, position)

    def products(self) -> dict[int, list[str]]:
        return {}

    def design_terms(self) -> dict[str, list[str]]:
        return {}

    def absent(self, newdata: Any, positions: Ints) -> Flags:
        if _has_names(newdata):
            return self._by_name.absent(newdata, positions)
        return np.zeros(len(positions), bool)

    def select(self, newdata: Any, positions: Ints) -> Any:
        if _has_names(newdata):
            return self._by_name.select(newdata, positions)
        return MatrixSource(self._checked(newdata)).select(positions)

    def response(self, newdata: Any, y: Any, **design: Any) -> Response:
        if _has_names(newdata):
            return self._by_name.response(newdata, y, **design)
        rows = self._checked(newdata).shape[0]
        return response_from_arrays(y, rows, self.training.event_code, **design)

    def strata(self, newdata: Any, vector: Any) -> list[str]:
        return (
            [] if vector is None else stratum_names([Part(as_series(vector, "strata"), "strata")])
        )

    def unstratified(self) -> "MatrixReader":
        return self

    def source(self, data: Any) -> Source:
        return self._by_name.source(data) if _has_names(data) else MatrixSource(self._checked(data))

    @property
    def _by_name(self) -> FrameReader:
        return FrameReader(self.catalogue, {}, OutcomeTerms({}), self.training)

    def _checked(self, data: Any) -> Any:
        matrix, p = as_matrix(data), len(self.catalogue.names)
        if matrix.shape[1] != p or matrix.dtype.kind not in "biuf":
            raise ScreenError(
                f"The new matrix must be numeric, with all {p:,} columns of the training matrix; "
                f"it has {matrix.shape[1]:,} of type {matrix.dtype}."
            )
        return matrix


def dataset_from_matrix(
    X: Any, y: Any, names: Any, given: Sequence[Any], covariates: Any, extras: Extras
) -> Dataset:
    """Take every column of a matrix or a frame, or every variable of an AnnData, as a feature."""
    extras.check_layer(is_annotated(X))
    labels = None
    if is_annotated(X):
        if names is not None:
            raise ScreenError("names would be ignored: an AnnData has var_names. Leave it out.")
    elif is_table(X):
        table = Table(X)
        if not len(table.labels):
            raise ScreenError("X has no columns to screen.")
        X = X if names is None else table.frame.set_axis(_labels(names, len(table.labels)), axis=1)
    else:
        X = as_matrix(X)
        labels = _labels(names, X.shape[1])
        if X.dtype.kind not in "biuf":
            if not isinstance(X, np.ndarray):
                raise ScreenError(f"X must hold real numbers, not {X.dtype}.")
            X, labels = pd.DataFrame(X, columns=labels), None

    if covariates is not None:
        covariates = as_covariates(covariates).copy()
        table = beside(X, covariates, labels, extras.layer)
        return dataset_from_table(table, y, given, extras, labels, covariates)
    if labels is None or extras.names_columns:
        return dataset_from_table(open_table(X, extras.layer, labels), y, given, extras, labels)
    response = response_from_arrays(y, X.shape[0], 1, **extras.design)
    for name in given:
        if name not in labels:
            hint = f" {GIVEN_TAKES}" if len(given) == X.shape[0] else suggestion(name, labels)
            raise ScreenError(f"given: X has no column {quoted(name)}.{hint}")
    positions = np.array([labels.get_loc(name) for name in given], int)
    catalogue = Catalogue(labels, {}, {})
    reader = MatrixReader(catalogue, response)
    return Dataset(response, catalogue, MatrixSource(X), reader, positions, Call())


def _has_names(data: Any) -> bool:
    return is_table(data) or is_annotated(data)


def _labels(names: Any, p: int) -> pd.Index:
    if names is None:
        return pd.Index([f"x{number}" for number in range(1, p + 1)], dtype=object)
    labels = list(names) if pd.api.types.is_list_like(names) else []
    if len(labels) != p or not all(map(pd.api.types.is_hashable, labels)):
        raise ScreenError(f"names must list one name for each of the {p:,} columns of X.")
    labels = [name.item() if isinstance(name, np.generic) else name for name in labels]
    unique_positions(labels, "column")
    return pd.Index(labels, dtype=object, tupleize_cols=False)
