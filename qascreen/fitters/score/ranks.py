"""Order each feature of a block.

Sorting is most of a score screen's time, and numpy sorts integers three times as fast as it finds
their order. So each value's place goes into the low bits of an integer that sorts as it does.
"""

import numpy as np
from scipy.special import ndtri

from ...arrays import Floats, Ints
from ...jit.compiled import kernel

_LARGEST = np.iinfo(np.int64).max


def place_mask(n: int) -> int:
    """The low bits of a key, which hold a place among n."""
    return (1 << n.bit_length()) - 1


def sorted_keys(x: Floats) -> Ints:
    """Return a row of keys for each feature, in order of value and with gaps last.

    Values that differ only in the bits given up may be out of order. `shapes.py` notices that.
    """
    keys = np.empty(x.shape, np.int64)
    _pack(x, x.view(np.int64), place_mask(x.shape[1]), keys)
    keys.sort(axis=1)
    return keys


@kernel
def _pack(x: Floats, bits: Ints, mask: int, keys: Ints) -> None:
    for f in range(len(x)):
        values, patterns, out = x[f], bits[f], keys[f]
        for i in range(len(values)):
            size = patterns[i] & _LARGEST
            key = -size if values[i] < 0.0 else size
            out[i] = ((key if values[i] == values[i] else _LARGEST) & ~mask) | i


def normal_scores(count: int, room: int) -> Floats:
    """Tabulate the normal score of each midrank among `count` values, by twice that midrank."""
    table = np.zeros(2 * room + 1)
    lower = ndtri(np.arange(1, count + 1) / (2 * max(count, 1)))
    table[1 : count + 1], table[count : 2 * count] = lower, -lower[::-1]
    return table
