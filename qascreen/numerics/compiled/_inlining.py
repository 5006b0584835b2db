"""How the small parts of a fit, such as the steps of the simplex, are compiled.

A fit takes a few microseconds, and is made of dozens of calls that pass records of arrays. numba
counts a reference to each array at each call, which would nearly double that time. It drops the
counts where the compiler has copied the called function into its caller. These decorators change
only the speed, and the time that compiling takes. A `break` or an early `return` in a function that
takes a record keeps the counts, so the hot ones have neither. A call to a `@routine` also keeps the
reference counts.
"""

from typing import cast

import numba
from numba.extending import register_jitable

from qascreen.numerics.compiled.decorators import REORDER_SUMS, Function


def _inline(function: Function, fastmath: bool | set[str]) -> Function:
    # Unlike `njit`, this makes no entry point for Python, which is slow to compile for records.
    decorator = register_jitable(error_model="numpy", fastmath=fastmath, forceinline=True)
    return cast(Function, decorator(function))


def inlined(function: Function) -> Function:
    """Copy a small function into its callers. Its arithmetic is done as written."""
    return _inline(function, fastmath=False)


def inlined_sums(function: Function) -> Function:
    """Copy a function whose sums may be taken in any order, so that they vectorise."""
    return _inline(function, fastmath=REORDER_SUMS)


def expanded(function: Function) -> Function:
    """Put the source of a function that calls large ones in place of each call to it.

    Compiled on its own, it would make numba optimise all those large functions once more.
    """
    return cast(Function, numba.njit(inline="always")(function))
