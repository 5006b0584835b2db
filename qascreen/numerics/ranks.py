"""Midranks and normal scores, of all rows or within strata.

Sorting is much of a score screen's time, and numpy sorts integers three times as fast as it finds
their order. So each value's row goes into the low bits of an integer that sorts as the value does.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import LARGE_STRATUM
from qascreen.jit.compiled import kernel
from qascreen.jit.instructions import bits_of, unsigned
from qascreen.numerics.grouped import divide_or_zero, sum_by_group
from qascreen.numerics.sweep import as_lines

SHORT_KEYS = 1024  # rows, below which 32 bits tell nearly all values apart, and sort twice as fast
EXACT = 512  # entries at each end of a long table. The rest are then within 1e-10
OUT_OF_ORDER = -1
LARGEST_KEY = 2**63 - 1


def midranks(values: Floats, weights: Floats | None = None) -> Floats:
    """Find the share of the weight below each of (..., n) values, plus half of that at it.

    With equal weights that is ``(rank - 0.5) / n``. NaN has no weight, and stays NaN.
    """
    x = as_lines(values)
    known = x == x
    weights = np.ones(x.shape[1]) if weights is None else np.array(weights, float)
    present, twice = np.count_nonzero(known, axis=1), np.full((len(x), 2, x.shape[1]), np.nan)
    keys, distinct = sorted_rows(x, present)
    sizes = present[:, None].copy()
    _write(x, keys, distinct < present, weights, sizes, 1.0 + 0 * sizes, sizes, weights[:0], twice)
    return divide_or_zero(twice[:, 1], 2 * (known @ weights)[:, None]).reshape(values.shape)


def normal_score(values: Floats, weights: Floats | None = None) -> Floats:
    """Return the normal score of each value's midrank."""
    return ndtri(midranks(values, weights))


def normal_scores(block: Block, strata: Ints, weights: Floats | None = None) -> Floats:
    """Return each value's normal score within its stratum, and 0 for a gap."""
    order, out = np.argsort(strata, kind="stable"), np.zeros((len(block.x), 2, len(strata)))
    if len(out):
        rank(
            block.take_rows(order), strata[order], None if weights is None else weights[order], out
        )
    return out[:, 0, np.argsort(order)]


def own_scale(strata: Ints, weights: Floats | None) -> Floats:
    """Say how far each row's stratum has a scale of its own. In a pair, ranks would be signs."""
    return np.clip((np.bincount(strata, weights).round(6) - 2) / (LARGE_STRATUM - 2), 0, 1)[strata]


def rank(
    block: Block, strata: Ints, weights: Floats | None, out: Floats, found: Any = None
) -> Ints:
    """Write normal scores to ``out[:, 0]`` and midranks to ``out[:, 1]``. Count distinct values.

    The rows are listed by stratum, and what lies at a gap is left as it is. The `sorted_rows` may
    have been `found` already.
    """
    distinct = _rank_within(block, strata, weights, out, found)
    if strata[-1] and (own := own_scale(strata, weights).astype(out.dtype)).min() < 1:
        pooled = out.copy()
        _rank_within(block, 0 * strata, weights, pooled, None)
        out[:, :2] += (1 - own) * (pooled[:, :2] - out[:, :2])
    return distinct


def _rank_within(
    block: Block, strata: Ints, weights: Floats | None, out: Floats, found: Any
) -> Ints:
    x, sizes = block.x, block.present[:, None].copy()
    keys, distinct = found or sorted_rows(x, block.present)
    if strata[-1]:
        firsts = strata.searchsorted(np.arange(strata[-1] + 1))
        sizes = np.add.reduceat(x == x, firsts, axis=1, dtype=np.int64)
        _deal(keys, block.present, strata, np.cumsum(sizes, axis=1) - sizes, keys[0].copy())
    tied = distinct < block.present
    if weights is None:
        lengths = sorted(set(sizes.ravel().tolist()))
        tables = [_table(size, x.shape[1]) for size in lengths]
        starts = np.cumsum([0, *map(len, tables)])[np.searchsorted(lengths, sizes)]
        table, steps = np.concatenate(tables, dtype=out.dtype), 0.5 / sizes.clip(1)
        _write(x, keys, tied, np.empty(0), sizes, steps, starts, table, out)
    else:
        steps = 0.5 / sum_by_group((x == x) * weights, strata, sizes.shape[1]).clip(1e-300)
        exact = np.full((len(x), 2, x.shape[1]), 0.5)
        _write(x, keys, tied, weights, sizes, steps, sizes, weights[:0], exact)
        exact[:, 0] = ndtri(exact[:, 1])
        np.copyto(out[:, :2], exact, where=(x == x)[:, None])
    return distinct


def _table(count: int, n: int) -> Floats:
    """List the normal scores of so many of n rows, by twice the midrank.

    Gaps give each feature a count of its own, so long tables are read off that of all the rows.
    """
    if count < SHORT_KEYS:
        return _short_table(count)
    table = np.empty(2 * count)
    _resample(*_long_table(n), table[: count + 1])
    table[1:EXACT] = ndtri(np.arange(1, EXACT) / (2 * count))
    np.negative(table[count - 1 : 0 : -1], out=table[count + 1 :])
    return table


@lru_cache(SHORT_KEYS)
def _short_table(count: int) -> Floats:
    lower = ndtri(np.arange(1, count + 1) / (2 * max(count, 1)))
    return np.concatenate([[0.0], lower, -lower[-2::-1]])


@lru_cache(1)
def _long_table(n: int) -> tuple[Floats, Floats]:
    """Return the lower half of the scores, and their slopes."""
    scores = ndtri(np.arange(n + 1).clip(1) / (2 * n))
    return scores, np.sqrt(2 * np.pi) * np.exp(scores**2 / 2) / (2 * n)


@kernel
def _resample(scores: Floats, slopes: Floats, out: Floats) -> None:
    """Go from the nearest score by two terms of its Taylor series."""
    stride = (len(scores) - 1) / (len(out) - 1)
    for k in range(len(out)):
        near = np.rint(k * stride)
        score, rise = scores[unsigned(near)], (k * stride - near) * slopes[unsigned(near)]
        out[k] = score + rise * (1 + score * rise / 2)


def sorted_rows(x: Floats, present: Ints) -> tuple[Ints, Ints]:
    """List each feature's rows by rising value, gaps last, and count its distinct values."""
    keys: Ints = np.empty(x.shape, np.int64 if x.shape[1] >= SHORT_KEYS else np.int32)
    mask, distinct = (1 << x.shape[1].bit_length()) - 1, np.zeros(len(x), np.int64)
    _pack(x, 64 - 8 * keys.itemsize, mask, keys)
    keys.sort(axis=1)
    features = np.arange(len(x))
    while len(features):
        _unpack(features, x, mask, present, keys, distinct)
        features = np.flatnonzero(distinct == OUT_OF_ORDER)
        keys[features] = np.argsort(x[features], axis=1)
    return keys, distinct


@kernel
def _pack(x: Floats, shift: int, mask: int, keys: Ints) -> None:
    """Make keys that are in order, but for values that differ only in the bits given up."""
    for f in range(len(x)):
        values, out = x[f], keys[f]
        origin = values[0] if abs(values[0]) < 1e300 else 0.0  # so that an offset costs no bits
        for i in range(len(values)):
            size = bits_of(values[i] - origin) & LARGEST_KEY
            key = -size if values[i] < origin else size
            out[i] = ((key >> shift) & ~mask) | i


@kernel
def _unpack(
    features: Ints, x: Floats, mask: int, present: Ints, keys: Ints, distinct: Ints
) -> None:
    """Leave the rows in the keys, sorting by insertion where those were alike, or give up."""
    for f in features:
        values, order, repeats, moves = x[f], keys[f], 0, 0
        for place in range(1, present[f]):
            key, at = order[unsigned(place)], place
            if (key ^ order[unsigned(place - 1)]) & ~mask or moves > 4 * len(values):
                continue
            value = values[unsigned(key & mask)]
            while at > 0 and values[unsigned(order[unsigned(at - 1)] & mask)] > value:
                order[unsigned(at)], at, moves = order[unsigned(at - 1)], at - 1, moves + 1
            order[unsigned(at)] = key
            repeats += at > 0 and values[unsigned(order[unsigned(at - 1)] & mask)] == value
        distinct[f] = OUT_OF_ORDER if moves > 4 * len(values) else present[f] - repeats
        for place in range(len(order)):
            order[place] &= mask


@kernel
def _deal(rows: Ints, present: Ints, strata: Ints, places: Ints, room: Ints) -> None:
    """List each feature's sorted rows by stratum."""
    for f in range(len(rows)):
        for i in range(present[f]):
            room[i] = rows[f, i]
        for i in range(present[f]):
            stratum = unsigned(strata[unsigned(room[i])])
            rows[f, unsigned(places[f, stratum])] = room[i]
            places[f, stratum] += 1


@kernel
def _write(
    x: Floats,
    rows: Ints,
    tied: Flags,
    weights: Floats,
    sizes: Ints,
    steps: Floats,
    starts: Ints,
    tables: Floats,
    out: Floats,
) -> None:
    """Write twice each midrank times its stratum's step and, with no `weights`, its score."""
    for f in range(len(x)):
        values, scores, ranks, done = x[f], out[f, 0], out[f, 1], 0
        for g in range(sizes.shape[1]):
            order, table, size = rows[f][done:], tables[starts[f, g] :], sizes[f, g]
            done, start, below, step = done + size, 0, 0.0, steps[f, g]
            if not (tied[f] or len(weights)):
                for place in range(size):
                    row = unsigned(order[place])
                    scores[row], ranks[row] = table[2 * place + 1], (2 * place + 1) * step
                continue
            while start < size:
                stop, mass, value = start, 0.0, values[unsigned(order[start])]
                while stop < size and values[unsigned(order[unsigned(stop)])] == value:
                    mass += weights[unsigned(order[unsigned(stop)])] if len(weights) else 1.0
                    stop += 1
                score = 0.0 if len(weights) else table[start + stop]
                for place in range(start, stop):
                    row = unsigned(order[unsigned(place)])
                    scores[row], ranks[row] = score, (2 * below + mass) * step
                start, below = stop, below + mass
