"""Copy features into a block, and note what was read."""

from typing import Any

import numpy as np

from qascreen.core.arrays import SAS_ZERO, Flags, Floats, Ints
from qascreen.core.features import Block, Census, Extents
from qascreen.jit.compiled import kernel, vector_routine
from qascreen.jit.instructions import choose, larger, smaller
from qascreen.jit.loops import extremes


def load_block(values: Any, rows: Ints, categorical: Flags) -> tuple[Block, Census]:
    """Copy the `rows` in use out of what a source gave. An infinite value becomes a gap."""
    # Narrow types are quicker to reorder as they are.
    narrow = getattr(values, "dtype", None) in (np.int8, np.float32)
    stored = np.ascontiguousarray(values, dtype=None if narrow else np.float64).view()
    stored.flags.writeable = False  # numba would compile apart for arrays that are and are not
    x = np.empty((len(stored), len(rows)))
    present, infinite, fingerprints = np.zeros((3, len(x)), np.int64)
    _load(stored, rows.astype(np.uint64), x, x.view(np.int64), present, infinite, fingerprints)
    return Block(x, categorical, present), Census(present, infinite, fingerprints)


def extents_of(block: Block) -> Extents:
    """Measure some features."""
    out = np.full((len(block.x), len(Extents._fields)), np.nan, np.float32)
    _measure(block.x, out)
    return Extents(*out.T)


@kernel
def _measure(x: Floats, out: Floats) -> None:
    for f in range(len(x)):
        values = x[f]
        least, most = extremes(values)
        out[f, 0], out[f, 1] = least, most
        whole_end = least == np.floor(least) or most == np.floor(most)
        many_values = least < values[0] < most or least < values[len(values) - 1] < most
        if whole_end or not many_values or (least >= 0 and most <= 2):
            _measure_closely(values, least, most, out[f])


@vector_routine
def _measure_closely(values: Floats, least: float, most: float, out: Floats) -> None:
    next_least, next_most = most, least
    count = at_least = at_most = total = squares = off_whole = 0.0
    for i in range(len(values)):
        known = values[i] == values[i]
        value = choose(known, values[i], least)
        next_least = smaller(next_least, choose(value > least, value, most))
        next_most = larger(next_most, choose(value < most, value, least))
        count += choose(known, 1.0, 0.0)
        at_least += choose(values[i] == least, 1.0, 0.0)
        at_most += choose(values[i] == most, 1.0, 0.0)
        total, squares = total + (value - least), squares + (value - least) * (value - least)
        off_whole += choose(known, abs(value - np.rint(value)), 0.0)
    mean = total / count
    out[2], out[3], out[4], out[5] = next_least, next_most, at_least, at_most
    out[6], out[7], out[8] = least + mean, np.sqrt(squares / count - mean * mean), off_whole / count


@kernel
def _load(
    stored: Floats,
    rows: Ints,
    x: Floats,
    bits: Ints,
    present: Ints,
    infinite: Ints,
    fingerprints: Ints,
) -> None:
    for f in range(len(x)):
        source, values, patterns = stored[f], x[f], bits[f]
        for i in range(len(rows)):
            values[i] = source[rows[i]]
        finite = endless = fingerprint = tiny = 0
        for i in range(len(values)):
            finite += abs(values[i]) < np.inf
            endless += abs(values[i]) == np.inf
            tiny += values[i] == SAS_ZERO
            pattern = patterns[i] if abs(values[i]) < np.inf else -1
            fingerprint += (pattern ^ (pattern >> 32)) * (2 * i + 1)
        present[f], infinite[f], fingerprints[f] = finite, endless, fingerprint
        for i in range(len(values) if finite < len(values) or tiny else 0):
            value = choose(values[i] == SAS_ZERO, 0.0, values[i])
            # R's NA is a signalling NaN, at which numpy would warn.
            values[i] = choose(abs(value) < np.inf, value, np.nan)
