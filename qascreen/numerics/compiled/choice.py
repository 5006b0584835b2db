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
from importlib import import_module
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


def policy() -> str:
    """Read whether the user wants twins always, never, or where they pay."""
    chosen = os.environ.get(POLICY_VARIABLE) or "auto"
    if chosen not in POLICIES:
        raise ScreenError(
            f"The environment variable {POLICY_VARIABLE} is {chosen!r}. "
            "Set it to 'auto', 'always' or 'never'."
        )
    return chosen


@contextmanager
def repeated(times: int) -> Iterator[None]:
    """Say that the work inside is one of so many like it, such as one block of many.

    A large study then compiles at its first block, and not after it has lost the time.
    """
    token = _repeats.set(times)
    try:
        yield
    finally:
        _repeats.reset(token)


def largest_array(*arguments: object, **named: object) -> float:
    """Count the cells of the largest array among some arguments: the usual measure of work."""
    every = [*arguments, *named.values()]
    return max((each.size for each in every if isinstance(each, np.ndarray)), default=0)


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
        """Mark a definition whose twin `saves` so many nanoseconds for each of its `cells`."""
        return lambda definition: Twinned(definition, self, saves * NANOSECOND, cells)

    @functools.cached_property
    def _was_cached(self) -> bool:
        return cache.is_complete(self.name)

    def would_pay(self, seconds_saved: float) -> bool:
        """Tell whether to use the twins for a call in which they would save so long."""
        if self._was_cached:
            return True
        expected = self.seconds_forgone + seconds_saved * _repeats.get()
        self.seconds_forgone += seconds_saved
        return expected > self.compile_seconds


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
            module = import_module(f"{__package__}.{name}")
            if not cache.is_complete(name):
                _announce_compiling()
                module.warm_up()
            cache.mark_complete(name)
            _loaded[name] = module
    return _loaded[name]


@functools.cache  # once in a process is enough
def _announce_compiling() -> None:
    if sys.stderr is not None:
        print("qascreen: compiling for this machine; later runs reuse it.", file=sys.stderr)


def twin_modules() -> list[str]:
    """Name the modules of this folder that hold twins."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [module.name for module in modules if _holds_twins(module.name)]


def _holds_twins(name: str) -> bool:
    """A module whose name starts with an underscore holds parts of another's twins."""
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
