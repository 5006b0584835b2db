"""Give the arguments of a kernel the one form for which it was compiled."""

import numpy as np


def plain(array: np.ndarray, dtype: type) -> np.ndarray:
    """Return a writeable array of this type in C order, copying only if need be.

    numba compiles a kernel again for each other type, order or writeability that it meets.
    """
    if array.dtype == dtype and array.flags.carray:
        return array
    return np.array(array, dtype, order="C")
