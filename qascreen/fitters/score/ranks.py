"""Order and rank each feature of a block.

Sorting is most of a score screen's time, and numpy sorts integers three times as fast as it finds
their order. So each value's place goes into the low bits of an integer that sorts as it does.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...arrays import Floats, Ints
from ...features import Block
from ...jit.compiled import kernel, routine
from ...jit.instructions import signed, unsigned

OUT_OF_ORDER = -1
SHORT_KEYS = 1024  # rows, below which 32 bits tell nearly all values apart, and sort twice as fast


class Ranking(NamedTuple):
    """The order of b features, and what it takes to rank them within g pools of rows."""

    x: Floats  # (b, n)
    keys: Ints  # (b, n) in order of value, with gaps last
    mask: int  # the bits of a key that hold its row
    present: Ints  # (b,)
    distinct: Ints  # (b,) values
    ties: Ints  # (b,) the rows at the commonest value
    pools: Ints  # (n,) rows are ranked within these
    sizes: Ints  # (b, g) the values present in each pool
    tables: Floats  # of normal scores, by twice the midrank; one for each size, end to end
    starts: Ints  # (b, g) where each pool's table starts
    counts: Ints  # (2, g) scratch


def ranking_of(block: Block, pools: Ints) -> Ranking:
    """Sort a block. `pools` numbers the groups of rows within which ranks are taken."""
    x, present = block.x, block.present
    mask = (1 << x.shape[1].bit_length()) - 1
    keys, (distinct, ties) = _sorted_keys(x, mask), np.zeros((2, len(x)), np.int64)
    features = np.arange(len(x))
    while len(features):  # a feature whose keys were far out of order is sorted again
        _count_values(features, x, keys, mask, present, distinct, ties)
        features = np.flatnonzero(distinct == OUT_OF_ORDER)
        keys[features] = np.argsort(x[features], axis=1)

    sizes = present[:, None].copy()
    if pools.any():
        sizes = np.zeros((len(x), pools.max() + 1), np.int64)
        _count_pools(x, pools, sizes)
    counts, which = np.unique(sizes, return_inverse=True)
    tables = [(_kept_table if count < SHORT_KEYS else _table)(count) for count in counts.tolist()]
    starts = np.cumsum([0, *map(len, tables)])[which].reshape(sizes.shape)
    scratch = np.zeros((2, sizes.shape[1]), np.int64)
    return Ranking(
        x, keys, mask, present, distinct, ties, pools, sizes, np.concatenate([[], *tables]), starts,
        scratch,
    )  # fmt: skip


def normal_scores(block: Block, pools: Ints) -> tuple[Floats, Floats]:
    """Return each value's normal score, and its midrank in (-1/2, 1/2). A gap has 0 for both."""
    out = np.zeros((2, *block.x.shape))
    _rank_each(ranking_of(block, pools), out[0], out[1])
    return out[0], out[1]


def _table(count: int) -> Floats:
    lower = ndtri(np.arange(1, count + 1) / (2 * max(count, 1)))
    return np.concatenate([[0.0], lower, -lower[-2::-1]])


_kept_table = lru_cache(SHORT_KEYS)(_table)


def _sorted_keys(x: Floats, mask: int) -> Ints:
    """Sort by keys that are in order but for values that differ only in the bits given up."""
    if x.shape[1] >= SHORT_KEYS:
        keys = np.empty(x.shape, np.int64)
        _pack(x, x.view(np.int64), mask, np.iinfo(np.int64).max, keys)
        keys.sort(axis=1)
        return keys
    rounded = np.empty(x.shape, np.float32)
    _round(x, rounded)
    short = np.empty(x.shape, np.int32)  # packing in place would not vectorise
    _pack(rounded, rounded.view(np.int32), mask, np.iinfo(np.int32).max, short)
    short.sort(axis=1)
    return short.astype(np.int64)


@kernel
def _round(x: Floats, out: Floats) -> None:
    """Take off a value of the feature first, so that an offset costs no bits."""
    for f in range(len(x)):
        values, rounded, origin = x[f], out[f], x[f, 0] if x[f, 0] == x[f, 0] else 0.0
        for i in range(len(values)):
            difference = values[i] - origin
            rounded[i] = 1e38 if difference > 1e38 else difference


@kernel
def _pack(x: Floats, bits: Ints, mask: int, largest: int, keys: Ints) -> None:
    for f in range(len(x)):
        values, patterns, out = x[f], bits[f], keys[f]
        for i in range(len(values)):
            size = patterns[i] & largest
            key = -size if values[i] < 0.0 else size
            out[i] = ((key if values[i] == values[i] else largest) & ~mask) | i


@kernel
def _count_values(
    features: Ints, x: Floats, keys: Ints, mask: int, present: Ints, distinct: Ints, ties: Ints
) -> None:
    for f in features:
        tied = _mend_order(x[f], keys[f], mask, present[f])
        distinct[f], ties[f] = OUT_OF_ORDER if tied == OUT_OF_ORDER else present[f] - tied, 1
        start = signed(0)
        while tied > 0 and start < present[f]:
            stop = run_end(x[f], keys[f], mask, start, present[f])
            ties[f], start = stop - start if stop - start > ties[f] else ties[f], stop


@routine
def _mend_order(values: Floats, keys: Ints, mask: int, present: int) -> int:
    """Sort by insertion where keys are alike. Count the values that repeat, or give up."""
    repeats = moves = 0
    for place in range(unsigned(1), unsigned(present)):
        key, at = keys[place], signed(place)
        if (key ^ keys[place - unsigned(1)]) & ~mask:
            continue
        value = values[unsigned(key & mask)]
        while at > 0 and values[unsigned(keys[at - 1] & mask)] > value:
            keys[at], at, moves = keys[at - 1], at - 1, moves + 1
        keys[at] = key
        repeats += at > 0 and values[unsigned(keys[at - 1] & mask)] == value
        if moves > 4 * present:
            return OUT_OF_ORDER
    return repeats


@kernel
def _count_pools(x: Floats, pools: Ints, sizes: Ints) -> None:
    for f in range(len(x)):
        for i in range(len(pools)):
            sizes[f, unsigned(pools[i])] += x[f, i] == x[f, i]


@kernel
def _rank_each(ranking: Ranking, scores: Floats, ranks: Floats) -> None:
    for f in range(len(scores)):
        rank(ranking, f, scores[f], ranks[f])


@routine
def run_end(values: Floats, keys: Ints, mask: int, start: int, present: int) -> int:
    """Find the place, in a feature's order, of the first value above that at `start`."""
    value, stop = values[unsigned(keys[start] & mask)], start + 1
    while stop < present and values[unsigned(keys[unsigned(stop)] & mask)] == value:
        stop += 1
    return stop


@routine
def rank(ranking: Ranking, f: int, scores: Floats, ranks: Floats) -> None:
    """Do as `normal_scores` does for one feature, leaving its gaps as they are."""
    keys, mask, present = ranking.keys[f], ranking.mask, ranking.present[f]
    tables, starts, sizes = ranking.tables, ranking.starts[f], ranking.sizes[f]
    if len(sizes) > 1:
        _rank_in_pools(ranking, f, scores, ranks)
    elif ranking.distinct[f] == present:
        table, scale = tables[starts[0] :], 0.5 / present
        for i in range(present):
            row = unsigned(keys[i] & mask)
            scores[row], ranks[row] = table[unsigned(2 * i + 1)], (2 * i + 1) * scale - 0.5
    else:
        start = signed(0)
        while start < present:
            stop = run_end(ranking.x[f], keys, mask, start, present)
            score, middle = tables[starts[0] + start + stop], (start + stop) * 0.5 / present - 0.5
            for i in range(start, stop):
                row = unsigned(keys[unsigned(i)] & mask)
                scores[row], ranks[row] = score, middle
            start = stop


@routine
def _rank_in_pools(ranking: Ranking, f: int, scores: Floats, ranks: Floats) -> None:
    """Walk up the feature's order, counting in each pool the rows below and through each value."""
    keys, mask, present, pools = ranking.keys[f], ranking.mask, ranking.present[f], ranking.pools
    tables, starts, sizes = ranking.tables, ranking.starts[f], ranking.sizes[f]
    below, through, untied = ranking.counts[0], ranking.counts[1], ranking.distinct[f] == present
    for pool in range(len(sizes)):
        below[pool] = through[pool] = 0
    start = signed(0)
    while start < present:
        stop = start + 1 if untied else run_end(ranking.x[f], keys, mask, start, present)
        for i in range(unsigned(start), unsigned(stop)):
            through[unsigned(pools[unsigned(keys[i] & mask)])] += 1
        for i in range(unsigned(start), unsigned(stop)):
            row = unsigned(keys[i] & mask)
            pool = unsigned(pools[row])
            twice = below[pool] + through[pool]
            scores[row] = tables[unsigned(starts[pool] + twice)]
            ranks[row] = 0.5 * twice / sizes[pool] - 0.5
        for i in range(unsigned(start), unsigned(stop)):
            pool = unsigned(pools[unsigned(keys[i] & mask)])
            below[pool] = through[pool]
        start = stop
