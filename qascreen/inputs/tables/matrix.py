"""Read columns from a matrix: in memory, memory-mapped, sparse, in a file, or on a cluster."""

import math
import threading

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import as_index, dense
from qascreen.errors import ScreenError
from qascreen.inputs.tables.conversion import UserData, library_of

# These bound the memory that is used to read a sparse matrix from a file.
STRIPE_CELLS = 50_000_000  # in a stripe of whole columns, which is held
CHUNK_CELLS = 10_000_000  # in a chunk of whole rows, which is read at once


def as_matrix(X: UserData) -> UserData:
    """Check a matrix of any library, and put it in a form whose columns can be sliced.

    A matrix in a file or on a cluster is not read.
    """
    matrix = _sliceable(X)
    if any(math.isnan(length) for length in matrix.shape):
        raise ScreenError("The size of X is unknown. Call X.compute_chunk_sizes() first.")
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ScreenError(
            f"X needs a row for each subject and a column for each feature, but has shape "
            f"{matrix.shape}. For one feature, pass X.reshape(-1, 1)."
        )
    return matrix


def _sliceable(X: UserData) -> UserData:
    """Convert `X` only if its columns cannot be sliced as it is."""
    if isinstance(X, str):
        raise ScreenError("X must be a matrix. With a formula, use screen(formula, data).")
    if library_of(X) == "anndata" and hasattr(X, "dask"):
        # A view of an AnnData wraps a Dask array in a class of its own. This gives a plain one.
        return X.map_blocks(lambda block: block, meta=X._meta)
    if hasattr(X, "tocsc"):
        needs_converting = X.ndim == 2 and X.format not in ("csc", "csr")
        return X.tocsc() if needs_converting else X
    if library_of(X) == "dask" and not hasattr(X, "chunks"):
        raise ScreenError("X is a Dask frame. Pass X.to_dask_array(lengths=True).")

    # Dask, HDF5 and Zarr arrays come in chunks, and are read a block at a time.
    is_chunked = hasattr(X, "dtype") and hasattr(X, "shape") and hasattr(X, "chunks")
    if is_chunked or _is_sparse_in_file(X) or np.ma.isMaskedArray(X):
        return X
    try:
        return np.asarray(X)
    except ValueError:
        raise ScreenError("The rows of X differ in length. Fill the short ones with NaN.") from None


def _is_sparse_in_file(matrix: object) -> bool:
    """Tell whether this is one of anndata's sparse matrices in a file."""
    return hasattr(matrix, "to_memory") and hasattr(matrix, "format")


class MatrixSource:
    """Reads a few columns at a time from a numeric matrix."""

    def __init__(self, matrix: UserData) -> None:
        self.matrix = matrix
        self.n_rows: int = matrix.shape[0]
        self.dask_array = matrix if library_of(matrix) == "dask" else None

        # A CSR matrix is stored row by row, so its columns need a reader of their own.
        self._csr_reader: _CsrInFile | _CsrInMemory | None = None
        if getattr(matrix, "format", None) == "csr":
            if _is_sparse_in_file(matrix):
                self._csr_reader = _CsrInFile(matrix)
            elif matrix.has_canonical_format:
                self._csr_reader = _CsrInMemory(matrix)

    def read(self, positions: Ints) -> Floats:
        """Return some columns as a dense array of shape (columns, rows).

        It may be a view of the matrix, and may keep the matrix's dtype.
        """
        if len(positions) == 0:
            return np.empty((0, self.n_rows))
        index = as_index(positions)
        if not isinstance(index, slice) and (np.diff(positions) <= 0).any():
            # HDF5 reads positions only in rising order, and each only once.
            rising, places = np.unique(positions, return_inverse=True)
            return self.read(rising)[places]

        if self._csr_reader is not None:
            return self._csr_reader.read(positions)
        values = self.matrix[:, index]
        if self.dask_array is not None:
            values = values.compute()
        return dense(values).T

    def select(self, positions: Ints) -> UserData:
        """Return some columns in the matrix's own form or, if it lies in a file, as an array."""
        if library_of(self.matrix) in ("h5py", "zarr") or _is_sparse_in_file(self.matrix):
            return self.read(positions).T
        return self.matrix[:, positions]


class _CsrInMemory:
    """Reads columns from a CSR matrix whose rows hold their entries in order, and none twice.

    Row i has the entries ``indptr[i]`` up to ``indptr[i + 1]``, and `indices` gives the column of
    each. scipy would scan all the entries for every block of columns. Here each row is searched.
    """

    def __init__(self, matrix: UserData) -> None:
        self.matrix = matrix
        self.row_starts = matrix.indptr[:-1].astype(np.intp)
        self.row_stops = matrix.indptr[1:].astype(np.intp)
        # The column at which the last block stopped, and the entry at which each row did. Blocks
        # mostly come in order, so the next one starts there. Threads replace the pair as a whole.
        self.bookmark = (0, self.row_starts)

    def read(self, positions: Ints) -> Floats:
        """Return some columns, whose positions rise, as an array of shape (columns, rows)."""
        index = as_index(positions)
        if not isinstance(index, slice):
            return self.matrix[:, positions].toarray().T
        n_columns = len(positions)
        n_rows = len(self.row_starts)

        # 1. Find where the block starts and stops in each row, which has at most n_columns of it.
        marked_column, starts = self.bookmark
        if marked_column != index.start:
            starts = self._first_entries_from(index.start, self.row_starts, self.row_stops)
        latest_stops = np.minimum(starts + n_columns, self.row_stops)
        stops = self._first_entries_from(index.stop, starts, latest_stops)
        self.bookmark = (index.stop, stops)

        # 2. List those entries, row after row.
        counts = stops - starts
        rows = np.repeat(np.arange(n_rows), counts)
        starts_in_list = np.cumsum(counts) - counts
        entries = np.arange(len(rows)) + np.repeat(starts - starts_in_list, counts)

        # 3. Put each entry in its place.
        values = np.zeros((n_columns, n_rows))
        columns = self.matrix.indices[entries] - index.start
        values[columns, rows] = self.matrix.data[entries]
        return values

    def _first_entries_from(self, column: int, starts: Ints, stops: Ints) -> Ints:
        """Find each row's first entry in `column` or beyond, or its stop if it has none.

        This is a binary search of all rows at once, each between its start and its stop. A row
        takes a step forward if every entry that it would pass lies before `column`.
        """
        longest = int(np.max(stops - starts, initial=0))
        found = starts
        for power in reversed(range(longest.bit_length())):
            stepped = np.minimum(found + 2**power, stops)
            last_column_passed = self.matrix.indices[stepped - 1]
            found = np.where(last_column_passed < column, stepped, found)
        return found


class _CsrInFile:
    """Reads columns from a CSR matrix in a file.

    The whole file must be read to get any column. So one pass gathers a wide stripe of columns,
    which then serves many blocks.
    """

    # Threads may be working on both sides of the border between two stripes.
    MAX_STRIPES_HELD = 2

    def __init__(self, matrix: UserData) -> None:
        self.matrix = matrix
        self.stripe_width = max(STRIPE_CELLS // matrix.shape[0], 1)
        self.stripes: dict[int, UserData] = {}  # by their numbers, the oldest first
        self.lock = threading.Lock()

    def read(self, positions: Ints) -> Floats:
        """Return some columns, whose positions rise, as an array of shape (columns, rows)."""
        stripe_numbers, places_in_stripe = np.divmod(positions, self.stripe_width)
        needed = np.unique(stripe_numbers).tolist()
        if len(needed) > self.MAX_STRIPES_HELD:
            return self._gather(positions).T.toarray()

        parts = []
        for number in needed:
            places = places_in_stripe[stripe_numbers == number]
            columns = self._stripe(number)[:, places]
            parts.append(columns.T.toarray())
        return np.vstack(parts)

    def _stripe(self, number: int) -> UserData:
        """Return a stripe, reading it in place of the oldest if it is not held."""
        with self.lock:
            if number not in self.stripes:
                if len(self.stripes) == self.MAX_STRIPES_HELD:
                    oldest = next(iter(self.stripes))
                    del self.stripes[oldest]
                first = number * self.stripe_width
                self.stripes[number] = self._gather(slice(first, first + self.stripe_width))
            return self.stripes[number]

    def _gather(self, columns: Ints | slice) -> UserData:
        """Read the file a chunk of rows at a time, keeping some columns as a CSC matrix."""
        from scipy.sparse import vstack

        n_rows, n_columns = self.matrix.shape
        chunk_rows = max(CHUNK_CELLS // n_columns, 1)
        parts = []
        for start in range(0, n_rows, chunk_rows):
            chunk = self.matrix[start : min(start + chunk_rows, n_rows)]
            parts.append(chunk[:, columns])
        return vstack(parts).tocsc()
