"""Turn a value into plain data, and back.

Plain data is None, numbers, text, numpy's arrays and scalars, lists, and *records*. A record is a
dict in which the key "record" names what it is, and the other keys are its fields:

    {"record": "tests", "p_value": array([...]), "z": array([...]), ...}
    {"record": "tuple", "items": [0.25, 0.5]}

A value that is held in two places becomes one record, which pickle writes once.
"""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from qascreen.core.stored import Stored, Unopened, set_state
from qascreen.errors import Guarded, Notice
from qascreen.run.store import ColumnStore
from qascreen.storage import pandas_values, schema, user_values
from qascreen.storage.schema import Fields

Plain: TypeAlias = Any
PlainRecord = dict[str, Plain]

NAME = "record"
# The field for those attributes of an object that its record does not list. They are those that
# scikit-learn sets on a selector, and those of a user's subclass.
OTHER_ATTRIBUTES = "other attributes"

_SCALARS = {type(None), bool, int, float, complex, str, bytes}


class Encoder:
    """Turns values into plain data."""

    def __init__(self) -> None:
        # Each value is held beside its record, or a later one could be given the same id.
        self._seen: dict[int, tuple[object, Plain]] = {}

    def encode(self, value: object) -> Plain:
        """Turn any value into plain data."""
        if _is_plain(value):
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, self._encode_new(value))
        _, encoded = self._seen[id(value)]
        return encoded

    def encode_object(self, thing: Stored) -> PlainRecord:
        """Turn an object that users hold into a record of what its `__getstate__` keeps."""
        kind = type(thing)
        record = schema.nearest_record(kind)
        state = thing.__getstate__()
        if not isinstance(state, dict):
            raise TypeError(f"{kind.__qualname__}.__getstate__ must return a dict.")

        others = {name: value for name, value in state.items() if not _is_cached(kind, name)}
        fields = {}
        for name, attribute in record.attribute_of.items():
            if attribute in others:  # a selector lacks some until it is fitted
                fields[name] = others.pop(attribute)
        if others:
            fields[OTHER_ATTRIBUTES] = others
        return self._record(record.name, fields)

    def _encode_new(self, value: Any) -> Plain:
        if type(value) is list:
            return [self.encode(item) for item in value]
        if isinstance(value, np.memmap):
            return np.array(value)
        if isinstance(value, Unopened) and value.record is not None:
            return value.record

        record = schema.record_of(type(value))
        if record is None:
            name, fields = _describe(value)
            return self._record(name, fields)
        if isinstance(value, Stored):
            return self.encode_object(value)
        if isinstance(value, ColumnStore):
            value = value.detached()
        fields = {name: getattr(value, held) for name, held in record.attribute_of.items()}
        return self._record(record.name, fields)

    def _record(self, name: str, fields: Fields) -> PlainRecord:
        encoded = {field: self.encode(value) for field, value in fields.items()}
        return {NAME: name, **encoded}


def _is_plain(value: object) -> bool:
    if type(value) in _SCALARS or isinstance(value, np.generic):
        return True
    if type(value) is not np.ndarray:
        return False
    return value.dtype != object or set(map(type, value.flat)) <= _SCALARS


def _is_cached(kind: type, attribute: str) -> bool:
    return isinstance(getattr(kind, attribute, None), cached_property)


def _describe(value: Any) -> tuple[str, Fields]:
    """Give the name and the fields of a record for a value whose class is not in the schema."""
    kind = type(value)
    if kind is tuple or kind is set:
        return kind.__name__, {"items": list(value)}
    if kind is dict:
        return "dict", {"keys": list(value), "values": list(value.values())}
    if kind is np.ndarray:
        return "objects", {"items": list(value.flat), "shape": value.shape}
    if kind is Notice:
        return "notice", {"text": str(value), "shareable": str(value.shareable), "kind": value.kind}
    if kind is Guarded:
        return "guarded text", {"text": str(value), "shareable": str(value.shareable)}
    if kind is Unopened:
        return "unopened", {"reason": value.reason}
    if kind.__module__.startswith("qascreen."):
        raise TypeError(f"{kind.__qualname__} cannot be stored: it has no record in the schema.")
    return pandas_values.describe(value) or user_values.describe(value)


class Decoder:
    """Turns plain data into values."""

    def __init__(self) -> None:
        self._seen: dict[int, object] = {}

    def decode(self, data: Plain) -> Any:
        """Turn any plain data into the value that it describes."""
        if isinstance(data, np.ndarray):
            return _in_own_memory(data)
        if not isinstance(data, list | dict):
            return data
        if id(data) not in self._seen:
            self._seen[id(data)] = self._decode_new(data)
        return self._seen[id(data)]

    def decode_state(self, data: PlainRecord) -> Fields:
        """Turn the record of an object that users hold into its attributes."""
        record = schema.record_named(data[NAME])
        fields = self._fields(data)
        others = fields.pop(OTHER_ATTRIBUTES, {})
        if is_dataclass(record.kind):
            return vars(record.build(fields)) | others
        # A selector's constructor supplies the defaults, but takes none of what was fitted.
        return vars(record.kind()) | record.attributes(fields) | others

    def _decode_new(self, data: list[Plain] | PlainRecord) -> object:
        if isinstance(data, list):
            return [self.decode(item) for item in data]
        name = data[NAME]
        if name == user_values.PICKLED:
            return user_values.unpickled(data)
        if name in _BUILDERS:
            return _BUILDERS[name](**self._fields(data))

        record = schema.record_named(name)
        if not issubclass(record.kind, Stored):
            return record.build(self._fields(data))
        thing = object.__new__(record.kind)
        set_state(thing, self.decode_state(data))
        return thing

    def _fields(self, data: PlainRecord) -> Fields:
        return {field: self.decode(value) for field, value in data.items() if field != NAME}


def _in_own_memory(array: np.ndarray) -> np.ndarray:
    """Copy an array that joblib has mapped from a file, or that Dask has made read-only."""
    if isinstance(array, np.memmap) or not array.flags.writeable:
        return np.array(array)
    return array


def _dict(keys: list[object], values: list[object]) -> dict[object, object]:
    return dict(zip(keys, values, strict=True))


def _objects(items: list[object], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, count=len(items)).reshape(shape)


def _notice(text: str, shareable: str, kind: str) -> Notice:
    return Notice.of_kind(kind, Guarded(text, shareable))


# What makes each record that is not in the schema, from its fields.
_BUILDERS: dict[str, Callable[..., object]] = {
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "dict": _dict,
    "objects": _objects,
    "notice": _notice,
    "guarded text": Guarded,
    "unopened": Unopened,
    **pandas_values.BUILDERS,
    **user_values.BUILDERS,
}
