"""The format of what users pickle.

A pickle calls `blank` before it loads anything else, so one from a newer release is refused before
it can name a class that this release lacks. The object's state follows, packed so that it names
each of the package's classes by its entry in `homes.py`, and never by its module. It holds
none of pandas' classes, whose insides differ between versions: see `plain.py`.

A new field needs a default on its class, which older pickles then fall back on. Any other change
needs a migration in that class's `__setstate__`. Either way, raise `FORMAT`.
"""

import copy
import io
import pickle
from typing import Any

from qascreen.errors import ScreenError
from qascreen.storage.homes import HOMES, find

FORMAT = 5


def blank(stored_format: int, module: str, name: str, *later: Any) -> Any:
    """Make the object that a pickle's state goes into."""
    _refuse_newer(stored_format, name)
    return object.__new__(find(name))


def named(name: str) -> Any:
    """Return a class or function that a pickle names."""
    return find(name)


def call(name: str, *arguments: Any) -> Any:
    """Call a class or function that a pickle names."""
    return find(name)(*arguments)


def pack(value: Any) -> bytes:
    """Pickle, naming no module of the package. Terms may hold the user's modules and lambdas."""
    import cloudpickle

    from qascreen.storage.plain import reduced

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if callable(part) and str(getattr(part, "__module__", "")).startswith("qascreen."):
                name = getattr(part, "__name__", None)
                if name in HOMES and find(name) is part:
                    return named, (name,)
            return reduced(part) or super().reducer_override(part)

    with io.BytesIO() as file:
        Packer(file).dump(value)
        return file.getvalue()


class _State(dict[str, Any]):
    """An object's attributes, which are packed when pickled and plain when copied."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (pack(dict(self)),)

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return copy.deepcopy(dict(self), memo)


class Stored:
    """Pickles with the format's version."""

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        attributes: Any = self.__getstate__()
        if kind.__module__.partition(".")[0] != "qascreen":  # a subclass may not be importable
            return _blank_of, (FORMAT, kind), _State(attributes)
        return blank, (FORMAT, "qascreen", kind.__name__), _State(attributes)


def _blank_of(stored_format: int, kind: type) -> Any:
    _refuse_newer(stored_format, kind.__name__)
    return object.__new__(kind)


def _refuse_newer(stored_format: int, name: str) -> None:
    if stored_format > FORMAT:
        raise ScreenError(
            f"This {name} was stored by a newer release of qascreen, in format {stored_format}; "
            f"this release reads formats up to {FORMAT}. Upgrade qascreen to open it."
        )
