"""Read columns from a matrix: in memory, memory-mapped, sparse, in a file, or on a cluster."""

import math
import threading
from typing import Any

import numpy as np

from qascreen.core.arrays import Ints
from qascreen.core.features import as_index, dense
from qascreen.errors import ScreenError
from qascreen.inputs.tables.table import library_of
from qascreen.jit.compiled import kernel

STRIPE_CELLS = 50_000_000  # of a sparse matrix in a file, that are held at once
CHUNK_CELLS = 10_000_000  # and that are read at once


class MatrixSource:
    """Reads a few columns at a time from a numeric matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.n_rows = matrix, matrix.shape[0]
        self.dask_array = matrix if library_of(matrix) == "dask" else None
        by_rows = getattr(matrix, "format", None) == "csr"
        self._stripes = _Stripes(matrix) if by_rows and _is_backed(matrix) else None
        self._by_rows = by_rows and not self._stripes and matrix.has_sorted_indices

    def read(self, positions: Ints) -> Any:
        matrix, index = self.matrix, as_index(positions)
        if not len(positions):
            return np.empty((0, self.n_rows))
        if not isinstance(index, slice) and (np.diff(positions) <= 0).any():
            rising, places = np.unique(positions, return_inverse=True)  # as HDF5 insists
            return self.read(rising)[places]
        if self._stripes:
            return self._stripes.read(positions)
        if self._by_rows and isinstance(index, slice):
            # scipy would scan every stored value for each block.
            values = np.zeros((len(positions), self.n_rows))
            stored = _stored_between(matrix.indptr, matrix.indices, index.start, index.stop)
            rows = np.searchsorted(matrix.indptr, stored, side="right") - 1
            np.add.at(values, (matrix.indices[stored] - index.start, rows), matrix.data[stored])
            return values
        values = matrix[:, index]
        return dense(values.compute() if self.dask_array is not None else values).T

    def select(self, positions: Ints) -> Any:
        """Return some columns in the matrix's own form or, if it lies in a file, as an array."""
        in_file = library_of(self.matrix) in ("h5py", "zarr") or _is_backed(self.matrix)
        return self.read(positions).T if in_file else self.matrix[:, positions]


class _Stripes:
    """A file of sparse rows must be read whole for any column, so one pass serves many blocks."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.lock = matrix, threading.Lock()
        self.width = max(STRIPE_CELLS // matrix.shape[0], 1)
        self.held: list[tuple[int, Any]] = []  # two, since threads straddle their border

    def read(self, positions: Ints) -> Any:
        numbers = np.unique(positions // self.width).tolist()
        if len(numbers) > 2:
            return self._gather(positions).T.toarray()
        within = [positions[positions // self.width == k] - k * self.width for k in numbers]
        return np.vstack(
            [self._stripe(k)[:, at].T.toarray() for k, at in zip(numbers, within, strict=True)]
        )

    def _stripe(self, number: int) -> Any:
        with self.lock:
            if number not in dict(self.held):
                columns = slice(number * self.width, (number + 1) * self.width)
                self.held = self.held[-1:]
                self.held.append((number, self._gather(columns)))
            return dict(self.held)[number]

    def _gather(self, columns: Any) -> Any:
        from scipy.sparse import vstack

        n, step = self.matrix.shape[0], max(CHUNK_CELLS // self.matrix.shape[1], 1)
        chunks = (self.matrix[start : min(start + step, n)] for start in range(0, n, step))
        return vstack([chunk[:, columns] for chunk in chunks]).tocsc()


def _is_backed(matrix: Any) -> bool:
    """Tell whether this is one of anndata's sparse matrices in a file."""
    return hasattr(matrix, "to_memory") and hasattr(matrix, "format")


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


def as_matrix(X: Any) -> Any:
    """Take a matrix of any library, without reading it."""
    if library_of(X) == "anndata" and hasattr(X, "dask"):  # a view, of a class of anndata's own
        X = X.map_blocks(lambda block: block, meta=X._meta)
    if isinstance(X, str):
        raise ScreenError("X must be a matrix. With a formula, use screen(formula, data).")
    if hasattr(X, "tocsc"):
        matrix = X if X.format in ("csc", "csr") or X.ndim != 2 else X.tocsc()
    elif library_of(X) == "dask" and not hasattr(X, "chunks"):
        raise ScreenError("X is a Dask frame. Pass X.to_dask_array(lengths=True).")
    elif _is_backed(X) or (hasattr(X, "dtype") and hasattr(X, "shape") and hasattr(X, "chunks")):
        matrix = X  # Dask, HDF5 and Zarr arrays are read a block at a time
    else:
        try:
            matrix = X if np.ma.isMaskedArray(X) else np.asarray(X)
        except ValueError:
            raise ScreenError(
                "The rows of X differ in length. Fill the short ones with NaN."
            ) from None
    if any(map(math.isnan, matrix.shape)):
        raise ScreenError("The size of X is unknown. Call X.compute_chunk_sizes() first.")
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ScreenError(
            f"X needs a row for each subject and a column for each feature, but has shape "
            f"{matrix.shape}. For one feature, pass X.reshape(-1, 1)."
        )
    return matrix
