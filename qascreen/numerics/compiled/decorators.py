"""How twins are compiled: free of the GIL, and with numpy's rules for dividing by zero."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba

from qascreen.numerics.compiled.cache import folder_of

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
REORDER_SUMS = {"reassoc", "contract", "nsz"}


def _compile(function: Function, fastmath: bool | set[str], cache: bool = False) -> Function:
    decorator = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, cache=cache)
    return cast(Function, decorator(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it. Its arithmetic is done as written.

    It must lie in a module of twins, whose `warm_up` calls it.
    """
    module_name = function.__module__.rpartition(".")[2]
    folder = folder_of(module_name)
    if folder is None or not _can_write_in(folder):
        return _compile(function, fastmath=False)
    # numba reads this setting as it decorates, so other libraries keep their own place.
    users_choice = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        return _compile(function, fastmath=False, cache=True)
    finally:
        numba.config.CACHE_DIR = users_choice  # type: ignore[attr-defined]


def _can_write_in(folder: Path) -> bool:
    """Make a folder, and check it and numba's subfolder, or numba would write by the sources."""
    try:
        folder.mkdir(exist_ok=True)
        subfolders = [path for path in folder.iterdir() if path.is_dir()]
    except OSError:
        return False
    return all(os.access(path, os.W_OK) for path in [folder, *subfolders])


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is cached inside its callers."""
    return _compile(function, fastmath=False)


def vector_routine(function: Function) -> Function:
    """Compile a `routine` whose sums may be taken in any order."""
    return _compile(function, fastmath=REORDER_SUMS)
