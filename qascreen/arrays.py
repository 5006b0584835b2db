"""Short names for the array types in signatures, and a way to allocate for vector loops."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def aligned_zeros(rows: int, n: int) -> Floats:
    """Make a zero matrix that starts on a cache line, where vector loads are fastest."""
    padded = np.zeros(rows * n + 8)
    start = -padded.ctypes.data % 64 // 8
    return padded[start : start + rows * n].reshape(rows, n)
