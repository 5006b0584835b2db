"""Twins of the routines in `numerics/loading.py`, which make all their passes within the cache."""

import numpy as np

from qascreen.core.arrays import SAS_ZERO, Floats, Ints
from qascreen.core.features import Extents, Inventory, UserArray
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled.decorators import kernel, routine, vector_routine
from qascreen.numerics.loading import row_codes

NARROW_TYPES = (np.int8, np.float32)  # are quicker to reorder as they are than to widen first
ALL_BUT_SIGN = 2**63 - 1  # of the bits of a float64


def copy_rows(stored: UserArray, rows: Ints) -> tuple[Floats, Inventory]:
    """Copy n `rows` of b stored features into a (b, n) array, and count what it holds."""
    dtype = stored.dtype if stored.dtype in NARROW_TYPES else np.float64
    stored = np.ascontiguousarray(stored, dtype).view()
    stored.flags.writeable = False  # numba would compile apart for arrays that are and are not
    x = np.empty((len(stored), len(rows)))
    counts = np.zeros((4, len(x)), np.int64)
    _gather(stored, rows.astype(np.uint64), row_codes(len(rows)), x, counts)
    present, infinite, fingerprints, missing_fingerprints = counts
    inventory = Inventory(
        present=present,
        infinite=infinite,
        fingerprints=fingerprints,
        missing_fingerprints=missing_fingerprints,
    )
    return x, inventory


@kernel
def _gather(stored: Floats, rows: Ints, codes: Ints, x: Floats, counts: Ints) -> None:
    """Fill `x`, and the four rows of `counts`. Unsigned `rows` need no test for a negative."""
    for f in range(len(x)):
        source = stored[f]
        values = x[f]
        for i in range(len(rows)):
            values[i] = source[rows[i]]
        fingerprint, is_clean = _fingerprint(values)
        counts[0, f] = len(values)
        counts[2, f] = fingerprint
        if not is_clean:
            missing, infinite, missing_fingerprint = _clean(values, codes)
            counts[0, f] -= missing
            counts[1, f] = infinite
            counts[3, f] = missing_fingerprint


@routine
def _fingerprint(values: Floats) -> tuple[int, bool]:
    """Return the fingerprint of a feature, and whether its values can all stay as they are."""
    fingerprint = 0
    to_replace = 0
    for i in range(len(values)):
        is_finite = abs(values[i]) < np.inf
        bits = int(np.float64(values[i]).view(np.int64)) if is_finite else 0
        fingerprint += (bits ^ (bits >> 32)) * (2 * i + 1)
        if not is_finite or values[i] == SAS_ZERO:
            to_replace += 1
    return fingerprint, to_replace == 0


@routine
def _clean(values: Floats, codes: Ints) -> tuple[int, int, int]:
    """Replace SAS's zeros and all that is not finite.

    Returns the numbers of missing and of infinite values, and the fingerprint of the missing rows.
    """
    missing = 0
    infinite = 0
    fingerprint = 0
    for i in range(len(values)):
        value = values[i]
        code = codes[i]
        if abs(value) == np.inf:
            infinite += 1
        if value == SAS_ZERO:
            value = 0.0
        if not abs(value) < np.inf:
            value = np.nan
            missing += 1
            fingerprint += code
        values[i] = value
    return missing, infinite, fingerprint


def value_ranges(x: Floats) -> tuple[Floats, Floats]:
    """Return each feature's least and greatest value: inf and -inf if it has none."""
    least = np.empty(len(x))
    most = np.empty(len(x))
    _find_ranges(plain(x, np.float64), least, most)
    return least, most


@kernel
def _find_ranges(x: Floats, least: Floats, most: Floats) -> None:
    above_all = _as_ordered_integer(np.inf)
    below_all = _as_ordered_integer(-np.inf)
    for f in range(len(x)):
        values = x[f]
        low = above_all
        high = below_all
        for i in range(len(values)):
            key = _as_ordered_integer(values[i])
            is_missing = np.isnan(values[i])
            low = min(low, above_all if is_missing else key)
            high = max(high, below_all if is_missing else key)
        least[f] = _from_ordered_integer(low)
        most[f] = _from_ordered_integer(high)


def measure_closely(x: Floats, least: Floats, most: Floats) -> Extents:
    """Fill in all the extents of (b, n) values, given the (b,) ends of their ranges."""
    table = np.empty((len(Extents._fields), len(x)))
    table[0] = least
    table[1] = most
    _measure(plain(x, np.float64), table)
    return Extents._make(table)


@kernel
def _measure(x: Floats, table: Floats) -> None:
    """Fill the rows of `table`, which are the fields of `Extents`, from its first two."""
    for f in range(len(x)):
        values = x[f]
        least = table[0, f]
        most = table[1, f]
        table[2, f], table[3, f] = _next_extremes(values, least, most)
        table[4, f], table[5, f] = _counts_at_ends(values, least, most)
        table[6, f], table[7, f], table[8, f] = _moments(values, least)


@routine
def _as_ordered_integer(value: float) -> int:
    """Map floats to integers in the same order, whose extremes a vectorised loop can find."""
    bits = int(np.float64(value).view(np.int64))
    return bits ^ ALL_BUT_SIGN if bits < 0 else bits


@routine
def _from_ordered_integer(key: int) -> float:
    bits = key ^ ALL_BUT_SIGN if key < 0 else key
    return np.int64(bits).view(np.float64)


@routine
def _next_extremes(values: Floats, least: float, most: float) -> tuple[float, float]:
    """Find the least value above `least`, and the greatest below `most`, or else the other end."""
    next_least = _as_ordered_integer(most)
    next_most = _as_ordered_integer(least)
    for i in range(len(values)):
        above = values[i] if values[i] > least else most
        below = values[i] if values[i] < most else least
        next_least = min(next_least, _as_ordered_integer(above))
        next_most = max(next_most, _as_ordered_integer(below))
    return _from_ordered_integer(next_least), _from_ordered_integer(next_most)


@routine
def _counts_at_ends(values: Floats, least: float, most: float) -> tuple[int, int]:
    at_least = 0
    at_most = 0
    for i in range(len(values)):
        if values[i] == least:
            at_least += 1
        if values[i] == most:
            at_most += 1
    return at_least, at_most


@vector_routine
def _moments(values: Floats, least: float) -> tuple[float, float, float]:
    """Return the mean, the standard deviation, and the mean distance from a whole number."""
    count = 0
    total = 0.0
    squares = 0.0
    off_whole = 0.0
    for i in range(len(values)):
        value = values[i]
        if not np.isnan(value):
            excess = value - least
            count += 1
            total += excess
            squares += excess * excess
            off_whole += abs(value - np.rint(value))
    mean = total / count
    return least + mean, np.sqrt(squares / count - mean * mean), off_whole / count


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    for dtype in (*NARROW_TYPES, np.float64):
        copy_rows(np.zeros((2, 2), dtype), np.arange(2))
    value_ranges(np.zeros((2, 2)))
    measure_closely(np.zeros((2, 2)), np.zeros(2), np.zeros(2))
