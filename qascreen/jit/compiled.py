"""How functions are compiled: cached, free of the GIL, and with a notice the first time.

Private parts of numba halve the wait for a first call, and keep the cache right after any edit.
They are used only with the releases that they were tested on. Any other gets public numba alone.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

OLDEST_TESTED, NEWEST_TESTED = (0, 62), (0, 68)
INTERPRETED = bool(getattr(numba.config, "DISABLE_JIT", False))
PRIVATE = OLDEST_TESTED <= numba.version_info.short <= NEWEST_TESTED and not (
    INTERPRETED or os.environ.get("QASCREEN_PUBLIC_NUMBA")
)

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_INNER: dict[str, Any] = {}


def _same(record: Any) -> Any:
    return record


by_reference: Any = numba.njit(_same)

if PRIVATE:
    from qascreen.jit.cache import KernelCache, announce_compiling
    from qascreen.jit.pipeline import KernelPipeline, RoutinePipeline
    from qascreen.jit.references import by_reference as as_pointer

    # Kernels work in arrays that their caller provides. Turning numba's allocator off enforces
    # that, and spares every inner call the reference counts.
    _OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True, "pipeline_class": KernelPipeline}
    _INNER |= {"no_cpython_wrapper": True, "pipeline_class": RoutinePipeline}
    by_reference = as_pointer
    announce_compiling()


def _compile(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**(_OPTIONS | options))(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Its arithmetic is done as written."""
    if INTERPRETED:
        return np.errstate(all="ignore")(function)  # as compiled code, it meets NaN in silence
    dispatcher: Any = _compile(function, fastmath=False)
    with suppress(OSError, RuntimeError):  # with no sources or no folder, each process compiles
        if PRIVATE:
            dispatcher._cache = KernelCache(function)
        else:
            dispatcher = _compile(function, fastmath=False, cache=True)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is cached inside its callers."""
    return _compile(function, fastmath=False, **_INNER)


def vector_routine(function: Function) -> Function:
    """Compile a `routine` whose sums may be taken in any order."""
    return _compile(function, fastmath=_REORDER_SUMS, **_INNER)
