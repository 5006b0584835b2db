"""Store the functions and objects of the user's that a formula mentions.

These cannot be plain data, so each is pickled apart, by cloudpickle. That stores a function by its
name if it can be imported, and otherwise as bytecode. Bytecode belongs to one version of Python,
and can crash any other. So the version is stored beside it, and no other version unpickles it.

A value that cannot be had becomes an `Unopened`, and the rest of the result still opens.
"""

import io
import pickle
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any

import cloudpickle

from qascreen.core.stored import Unopened, stored_whole
from qascreen.storage import pandas_values
from qascreen.storage.schema import Fields

PICKLED = "user's value"  # the name of the record

ADVICE = (
    "or fit again. A function that is imported from a module, and a column that is computed "
    "beforehand, open under any Python."
)


def this_python() -> str:
    """Name the Python whose bytecode this one runs, as in "cpython 3.11"."""
    version = sys.version_info
    return f"{sys.implementation.name} {version.major}.{version.minor}"


class _Pickler(cloudpickle.Pickler):
    """Pickles a value, and notes whether it holds any bytecode."""

    has_met_bytecode = False

    def reducer_override(self, part: object) -> Any:
        """Say how to pickle a part of the value. A function may refer to a frame, for one."""
        if isinstance(part, CodeType):
            self.has_met_bytecode = True
        if pandas_values.describe(part) is not None:
            return stored_whole(part)
        return super().reducer_override(part)


def describe(value: object) -> tuple[str, Fields]:
    """Give the name and the fields of a record for any value."""
    name = name_in_patsy(value)
    if name is not None:
        return "patsy's function", {"name": name}
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(value)
    python = this_python() if pickler.has_met_bytecode else None
    return PICKLED, {"name": _name_of(value), "pickle": file.getvalue(), "python": python}


def unpickled(record: Fields) -> object:
    """Open a value that was pickled apart, if that is safe and can be done."""
    name = record["name"]
    python = record["python"]
    if python is not None and python != this_python():
        reason = (
            f"This needs {name}, whose code was stored by {python} and cannot run under "
            f"{this_python()}. Open the pickle under {python}, {ADVICE}"
        )
        return Unopened(reason, record)
    try:
        return pickle.loads(record["pickle"])
    except Exception as error:  # it imports the user's modules, which may raise anything
        reason = (
            f"This needs {name}, which could not be opened ({type(error).__name__}: {error}). "
            "Make it importable as it was when it was stored, and open the pickle again."
        )
        return Unopened(reason, record)


def _name_of(value: object) -> str:
    """Name a value for a message."""
    name = getattr(value, "__name__", None)
    return repr(name) if isinstance(name, str) else f"a {type(value).__name__}"


def name_in_patsy(value: object) -> str | None:
    """Name one of patsy's stateful transforms, such as ``center``; None for any other value.

    They are closures, which cloudpickle would store as bytecode.
    """
    transform = getattr(value, "__patsy_stateful_transform__", None)
    if transform is None:
        return None
    import patsy.builtins

    for name in patsy.builtins.__all__:
        if getattr(from_patsy(name), "__patsy_stateful_transform__", None) is transform:
            return name
    return None


def from_patsy(name: str) -> object:
    """Return one of patsy's functions."""
    import patsy.builtins

    return getattr(patsy.builtins, name)


# What makes each record, from its fields. `unpickled` takes its record whole.
BUILDERS: dict[str, Callable[..., object]] = {"patsy's function": from_patsy}
