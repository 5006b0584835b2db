"""How functions are compiled: cached, free of the GIL, and with a notice the first time."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from .cache import KernelCache
from .linking import LinkOnly

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_REORDER_SUMS = {"reassoc", "contract", "nsz"}

# Kernels work in arrays that their caller provides. Turning numba's allocator off enforces that,
# and spares every inner call the reference counts.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INNER: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": LinkOnly}


def _compile(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**(_OPTIONS | options))(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Its arithmetic is done as written."""
    dispatcher: Any = _compile(function, fastmath=False)
    with suppress(OSError):  # with no sources to read, each process compiles
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is cached inside its callers."""
    return _compile(function, fastmath=False, **_INNER)


def vector_routine(function: Function) -> Function:
    """Compile a `routine` whose sums may be taken in any order."""
    return _compile(function, fastmath=_REORDER_SUMS, **_INNER)


class _CompileNotice(event.Listener):
    """Explains the pause when a kernel is not in the cache."""

    given = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("qascreen.") and not self.given and sys.stderr:
            self.given = True
            print("qascreen: compiling for this machine; later runs reuse it.", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
