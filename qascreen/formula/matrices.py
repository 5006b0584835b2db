"""Datasets from a matrix: in memory, memory-mapped, sparse, or a Dask array."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..compiled import kernel
from ..errors import ScreenError, quoted
from ..features import Catalogue, Source, as_index, dense
from ..response import Response
from .dataset import Dataset, infinities_as_gaps
from .frames import FrameReader, dataset_from_frame
from .outcome import response_from_arrays
from .tables import Table, is_table, library_of, suggestion, unique_positions


class MatrixSource:
    """Reads a few columns at a time from a numeric matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.n_rows = matrix, matrix.shape[0]
        self.dask_array = matrix if library_of(matrix) == "dask" else None
        self._by_rows = getattr(matrix, "format", None) == "csr" and matrix.has_sorted_indices

    def read(self, positions: Ints) -> Any:
        matrix, index = self.matrix, as_index(positions)
        if self._by_rows and isinstance(index, slice):
            # scipy would scan every stored value for each block.
            values = np.zeros((len(positions), self.n_rows))
            stored = _stored_between(matrix.indptr, matrix.indices, index.start, index.stop)
            rows = np.searchsorted(matrix.indptr, stored, side="right") - 1
            np.add.at(values, (matrix.indices[stored] - index.start, rows), matrix.data[stored])
            return values
        values = matrix[:, index]
        return dense(values.compute() if self.dask_array is not None else values).T


def _stored_between(row_starts: Ints, columns: Ints, first: int, stop: int) -> Ints:
    """Find the stored entries of a CSR matrix that lie in a range of columns."""
    bounds = np.zeros((2, len(row_starts) - 1), np.int64)
    _search_rows(row_starts, columns, first, bounds[0])
    _search_rows(row_starts, columns, stop, bounds[1])
    sizes = bounds[1] - bounds[0]
    return np.repeat(bounds[1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())


@kernel
def _search_rows(row_starts: Ints, columns: Ints, column: int, out: Ints) -> None:
    for row in range(len(out)):
        low, high = np.int64(row_starts[row]), np.int64(row_starts[row + 1])
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if columns[middle] < column else (low, middle)
        out[row] = low


@dataclass(frozen=True, eq=False)
class MatrixReader:
    """Finds features in a new matrix by position, or in a new frame by name."""

    catalogue: Catalogue
    training: Response

    def features(self, newdata: Any, positions: Ints) -> tuple[Floats, pd.Index]:
        if is_table(newdata):
            return self._by_name.features(newdata, positions)
        source = self.source(newdata)
        values = np.asarray(source.read(positions), dtype=float)
        return infinities_as_gaps(values, self.catalogue.names[positions]), pd.RangeIndex(
            source.n_rows
        )

    def select(self, newdata: Any, positions: Ints) -> Any:
        if is_table(newdata):
            return self._by_name.select(newdata, positions)
        return self._checked(newdata)[:, positions]

    def response(self, newdata: Any, y: Any) -> Response:
        if is_table(newdata):
            return self._by_name.response(newdata, y)
        rows = self._checked(newdata).shape[0]
        return response_from_arrays(y, rows, self.training.event_code)

    def source(self, data: Any) -> Source:
        return self._by_name.source(data) if is_table(data) else MatrixSource(self._checked(data))

    @property
    def _by_name(self) -> FrameReader:
        return FrameReader(self.catalogue, {}, None, self.training)

    def _checked(self, data: Any) -> Any:
        matrix, p = _as_matrix(data), len(self.catalogue.names)
        if matrix.shape[1] != p or matrix.dtype.kind not in "biuf":
            raise ScreenError(
                f"The new matrix must be numeric, with all {p:,} columns of the training matrix; "
                f"it has {matrix.shape[1]:,} of type {matrix.dtype}."
            )
        return matrix


def dataset_from_matrix(X: Any, y: Any, names: Any, given: Sequence[Any]) -> Dataset:
    """Take every column of a matrix or a frame as a feature."""
    if is_table(X):
        table = Table(X)
        if names is not None:
            table = Table(table.frame.set_axis(_labels(names, len(table.labels)), axis=1))
        if not len(table.labels):
            raise ScreenError("X has no columns to screen.")
        return dataset_from_frame(table, y, given)

    matrix = _as_matrix(X)
    labels = _labels(names, matrix.shape[1])
    if matrix.dtype.kind not in "biuf":
        if not isinstance(matrix, np.ndarray):
            raise ScreenError(f"X must hold real numbers, not {matrix.dtype}.")
        frame = pd.DataFrame(matrix, columns=labels)
        return dataset_from_frame(Table(frame), y, given)
    response = response_from_arrays(y, matrix.shape[0])
    for name in given:
        if not pd.api.types.is_hashable(name) or name not in labels:
            raise ScreenError(f"given: X has no column {quoted(name)}.{suggestion(name, labels)}")
    positions = np.array([labels.get_loc(name) for name in given], int)
    catalogue = Catalogue(labels, {}, {})
    reader = MatrixReader(catalogue, response)
    return Dataset(response, catalogue, MatrixSource(matrix), reader, positions, "X, y")


def _labels(names: Any, p: int) -> pd.Index:
    if names is None:
        return pd.Index([f"x{number}" for number in range(1, p + 1)], dtype=object)
    labels = list(names) if pd.api.types.is_list_like(names) else []
    if len(labels) != p or not all(map(pd.api.types.is_hashable, labels)):
        raise ScreenError(f"names must list one name for each of the {p:,} columns of X.")
    labels = [name.item() if isinstance(name, np.generic) else name for name in labels]
    unique_positions(labels, "column")
    return pd.Index(labels, dtype=object, tupleize_cols=False)


def _as_matrix(X: Any) -> Any:
    if isinstance(X, str):
        raise ScreenError("X must be a matrix. With a formula, use screen(formula, data).")
    if hasattr(X, "tocsc"):
        matrix = X if X.format in ("csc", "csr") or X.ndim != 2 else X.tocsc()
    elif library_of(X) == "dask" and not hasattr(X, "chunks"):
        raise ScreenError("X is a Dask frame. Pass X.to_dask_array(lengths=True).")
    elif hasattr(X, "dtype") and hasattr(X, "shape") and hasattr(X, "chunks"):
        matrix = X  # Dask, HDF5 and Zarr arrays are read a block at a time
    else:
        try:
            matrix = X if np.ma.isMaskedArray(X) else np.asarray(X)
        except ValueError:
            raise ScreenError("The rows of X differ in length. Fill gaps with NaN.") from None
    if any(map(math.isnan, matrix.shape)):
        raise ScreenError("The size of X is unknown. Call X.compute_chunk_sizes() first.")
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ScreenError(
            f"X needs a row for each subject and a column for each feature, but has shape "
            f"{matrix.shape}. For one feature, pass X.reshape(-1, 1)."
        )
    return matrix
