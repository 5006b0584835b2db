"""Decide whether a routine runs as its numpy definition or as its compiled twin.

Compiling takes seconds, and an everyday study takes less than that in numpy. So a module of twins
is loaded only if its machine code is already cached, or once the time that it would have saved
exceeds the time that it takes to compile. Work is counted, and never timed, so the same program
makes the same choices on every machine.

Nothing here imports numba.
"""

import functools
import os
import pkgutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module, reload
from pathlib import Path
from types import ModuleType
from typing import Generic, ParamSpec, TypeVar

import numpy as np

from qascreen.errors import ScreenError
from qascreen.numerics.compiled import cache

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

POLICY_VARIABLE = "QASCREEN_COMPILE"
POLICIES = ("auto", "always", "never")
MACHINERY = ("cache", "choice", "decorators", "loops")
NANOSECOND = 1e-9

_loaded: dict[str, ModuleType] = {}
_loading = threading.RLock()
_repeats: ContextVar[int] = ContextVar("repeats", default=1)

# A child that was forked while another thread compiled would inherit locks, ours and numba's, that
# nothing will release. So a fork waits until the compiling is done.
if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(
        before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release
    )


def policy() -> str:
    """Read whether the user wants twins always, never, or where they pay."""
    chosen = os.environ.get(POLICY_VARIABLE) or "auto"
    if chosen not in POLICIES:
        raise ScreenError(
            f"The environment variable {POLICY_VARIABLE} is {chosen!r}. "
            "Set it to 'auto', 'always' or 'never'."
        )
    if chosen == "auto" and os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return "never"  # twins would run as Python's loops, which are far slower than numpy
    return chosen


@contextmanager
def repeated(times: int) -> Iterator[None]:
    """Say that the work inside is one of so many like it, such as one block of many.

    A large study then compiles at its first block, and not after it has lost the time. Nested
    counts multiply, as for the blocks of each of many simulated screens.
    """
    token = _repeats.set(_repeats.get() * times)
    try:
        yield
    finally:
        _repeats.reset(token)


def largest_array(*arguments: object, **named: object) -> float:
    """Count the cells of the largest array among some arguments: the usual measure of work."""
    every = [*arguments, *named.values()]
    sizes = [argument.size for argument in every if isinstance(argument, np.ndarray)]
    return max(sizes, default=0)


class Twins:
    """A module of this folder, as the definitions that it stands in for know it.

    Parameters
    ----------
    name : str
        The module's name.
    compile_seconds : float
        About how long it takes to compile.
    """

    def __init__(self, name: str, compile_seconds: float) -> None:
        self.name = name
        self.compile_seconds = compile_seconds
        self.seconds_forgone = 0.0  # what the twins would have saved in this process

    def has_twin(
        self, saves: float, cells: Callable[..., float] = largest_array
    ) -> Callable[[Callable[Arguments, Answer]], "Twinned[Arguments, Answer]"]:
        """Mark a definition whose twin `saves` so many nanoseconds for each cell of work.

        `cells` counts the cells of a call, from that call's arguments.
        """

        def decorate(definition: Callable[Arguments, Answer]) -> Twinned[Arguments, Answer]:
            return Twinned(definition, self, saves * NANOSECOND, cells)

        return decorate

    @functools.cached_property
    def _was_cached(self) -> bool:
        return cache.is_complete(self.name)

    def would_pay(self, seconds_saved: float) -> bool:
        """Tell whether to use the twins for a call in which they would save so long."""
        if self._was_cached:
            return True
        self.seconds_forgone += seconds_saved
        # The two are not added, since the repeats that are done are among those forgone.
        seconds_foreseen = seconds_saved * _repeats.get()
        return max(self.seconds_forgone, seconds_foreseen) > self.compile_seconds


class Twinned(Generic[Arguments, Answer]):
    """A routine that runs as its definition or as its twin, whichever answers sooner."""

    def __init__(
        self,
        definition: Callable[Arguments, Answer],
        twins: Twins,
        seconds_per_cell: float,
        cells: Callable[..., float],
    ) -> None:
        functools.update_wrapper(self, definition)
        self.definition = definition
        self._twins = twins
        self._seconds_per_cell = seconds_per_cell
        self._cells = cells

    @property
    def twin(self) -> Callable[Arguments, Answer]:
        """The compiled twin, which is compiled now if need be."""
        return getattr(load(self._twins.name), self.definition.__name__)

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Answer:
        if self._wants_twin(*arguments, **named):
            return self.twin(*arguments, **named)
        return self.definition(*arguments, **named)

    def __reduce__(self) -> str:
        """Travel to a Dask worker by name, as a plain function does."""
        return self.definition.__qualname__

    def _wants_twin(self, *arguments: object, **named: object) -> bool:
        chosen = policy()
        if chosen != "auto":
            return chosen == "always"
        if self._twins.name in _loaded:
            return True
        return self._twins.would_pay(self._seconds_per_cell * self._cells(*arguments, **named))


def load(name: str) -> ModuleType:
    """Import a module of twins, with its machine code from the cache or else compiled now."""
    if name in _loaded:
        return _loaded[name]
    with _loading:
        if name not in _loaded:  # another thread may have loaded it while this one waited
            _loaded[name] = _import_and_warm_up(name)
    return _loaded[name]


def _import_and_warm_up(name: str) -> ModuleType:
    """Ready every kernel now, so that no later call can compile or fail to read the cache."""
    module = import_module(f"{__package__}.{name}")
    is_cached = cache.is_complete(name)
    if not is_cached:
        _announce_compiling()
        cache.clear(name)
    try:
        module.warm_up()
    except OSError:  # the disk is full, say, so the kernels are declared again with no cache
        _announce_compiling()
        cache.abandon(name)
        reload(module).warm_up()
    if is_cached:
        cache.mark_used(name)
    else:
        cache.mark_complete(name)
    return module


@functools.cache  # once in a process is enough
def _announce_compiling() -> None:
    """Tell the user why there is a wait."""
    if sys.stderr is not None:  # a program with no console has none
        print("qascreen: compiling for this machine; later runs reuse it.", file=sys.stderr)


def twin_modules() -> list[str]:
    """Name the modules of this folder that hold twins."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [module.name for module in modules if _holds_twins(module.name)]


def _holds_twins(name: str) -> bool:
    """Tell twins from the machinery, and from shared parts, whose names start with `_`."""
    return name not in MACHINERY and not name.startswith("_")


def precompile() -> None:
    """Compile the fast forms of the numerical routines now, and keep them for later runs.

    Nothing needs this. An everyday study runs in numpy, and a large one compiles what it needs
    when that saves time. Call it while building an image, or before timing a screen.

    Examples
    --------
    >>> import qascreen as qa
    >>> qa.precompile()  # doctest: +SKIP
    """
    for name in twin_modules():
        load(name)
