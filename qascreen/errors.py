"""The one error and the one warning that users meet, and help in wording them."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from types import FrameType
from typing import ParamSpec

_Arguments = ParamSpec("_Arguments")
KINDS: set[str] = set()  # of notice, each of which has a row in the manual's table
_OURS = ("qascreen", "contextlib")  # whose frame lies between a caller and a decorated function
_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class ScreenError(ValueError):
    """A mistake in the formula, the data or the arguments. The message names the fix."""

    __module__ = "qascreen"


class ScreenWarning(UserWarning):
    """A notice about the data or the fit, given once for each kind and call."""

    __module__ = "qascreen"


class Notice(str):
    """The text of a notice, which knows its kind. It is stored as plain text."""

    kind = ""

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def notice(
    kind: str,
) -> Callable[[Callable[_Arguments, Iterable[str]]], Callable[_Arguments, list[str]]]:
    """Mark a check, which yields a notice of this kind if there is cause for one."""
    KINDS.add(kind)

    def marked(check: Callable[_Arguments, Iterable[str]]) -> Callable[_Arguments, list[str]]:
        @wraps(check)
        def run(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> list[str]:
            found = [Notice(text) for text in check(*arguments, **named)]
            for each in found:
                each.kind = kind
            return [*found]

        return run

    return marked


def warn_of(notices: Iterable[str]) -> None:
    """Give what a check found."""
    for message in notices:
        warn(message)


def users_frame() -> tuple[FrameType, int]:
    """Find the nearest frame outside this package, and how many calls up it is."""
    frame, depth = sys._getframe(), 0
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Issue a `ScreenWarning` that points at the user's own line."""
    held = _held_warnings.get()
    if held is None:
        warnings.warn(str(message), ScreenWarning, stacklevel=users_frame()[1])
    else:
        held.append(message)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings in place of issuing them, for a call that repeats screens."""
    held: list[str] = []
    token = _held_warnings.set(held)
    try:
        yield held
    finally:
        _held_warnings.reset(token)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items and count the rest."""
    items = list(items)
    shown = ", ".join(quoted(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(value: object) -> str:
    """Show a value as the user would type it, without numpy's wrapping."""
    plain = value.item() if hasattr(value, "item") and not getattr(value, "shape", ()) else value
    text = repr(plain)
    return text if len(text) <= 80 else text[:77] + "..."


def written(label: object) -> str:
    """Write a column's name as a formula needs it."""
    return str(label) if str(label).replace(".", "_").isidentifier() else f"`{label}`"


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def numbers(values: Iterable[float]) -> str:
    """Write some numbers to five figures."""
    return ", ".join(f"{value:.5g}" for value in values)
