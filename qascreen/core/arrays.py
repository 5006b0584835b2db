"""Short names for the array types in signatures, and what all arithmetic shares."""

import math
from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

SAS_ZERO = 2.0**-260  # what pandas reads for a 0 in a SAS transport file
MARGIN = NormalDist().inv_cdf(0.975)  # standard errors to each limit of a 95% interval


def with_limits(values: Any, errors: Any) -> Floats:
    """Stack some values on their lower and upper 95% limits."""
    return np.array([values, values - MARGIN * errors, values + MARGIN * errors])


def aligned_empty(*shape: int, dtype: Any = np.float64) -> Floats:
    """Make an array that starts on a cache line, where vector loads are fastest."""
    padded = np.empty(math.prod(shape) + 16, dtype)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return padded[start : start + len(padded) - 16].reshape(shape)


def aligned_zeros(*shape: int, dtype: Any = np.float64) -> Floats:
    """Make such an array of zeros."""
    out = aligned_empty(*shape, dtype=dtype)
    out.fill(0.0)
    return out


SINGLE_FROM = 10_000  # rows, from which products are in float32: twice as fast, to six figures


def product_type(rows: int) -> Any:
    """Choose the precision of matrix products over so many rows."""
    return np.float32 if rows >= SINGLE_FROM else np.float64


def concatenate_records(records: Sequence[Any]) -> Any:
    """Put like records end to end. A record is an array, None, or a tuple of records."""
    first = records[0]
    if not isinstance(first, tuple):
        return first if first is None or len(records) == 1 else np.concatenate(records)
    return _like(first, map(concatenate_records, zip(*records, strict=True)))


def take_from_record(record: Any, rows: Any) -> Any:
    """Keep some rows of each array in a record."""
    if not isinstance(record, tuple):
        return None if record is None else record[rows]
    return _like(record, (take_from_record(part, rows) for part in record))


def _like(record: Any, parts: Iterable[Any]) -> Any:
    return record._make(parts) if hasattr(record, "_make") else tuple(parts)
