"""The functions that pickles call. This is the only module that they name, so it can never move.

A pickle calls `blank` before it loads anything else. So one from a newer release is refused, by
this release and by earlier ones, before it can name anything that they lack.
"""

from qascreen.core.stored import Reduction, Stored
from qascreen.storage import plain, schema
from qascreen.storage.legacy import opening

FORMAT = 6


# Writing


def reduction_of_object(thing: Stored) -> Reduction:
    """Tell pickle to make a blank object, and then to fill it from plain data."""
    kind = type(thing)
    state = _State(plain.Encoder().encode_object(thing))
    record = schema.record_of(kind)
    if record is None:  # a subclass of the user's, which pickle names in its usual way
        return _blank_of, (FORMAT, kind), state
    return blank, (FORMAT, "qascreen", record.name), state


def reduction_of_value(value: object) -> Reduction:
    """Tell pickle to make a value from plain data, in one step."""
    return opened, (FORMAT, plain.Encoder().encode(value))


class _State:
    """Pickles as plain data, and opens as the attributes of an object."""

    def __init__(self, data: plain.PlainRecord) -> None:
        self.data = data

    def __reduce__(self) -> Reduction:
        return attributes, (self.data,)


# Reading


def blank(stored_format: int, module: str, name: str, *later: object) -> object:
    """Make the object that a pickle's state goes into. Only earlier releases read `module`."""
    _refuse_newer(stored_format, name)
    if stored_format <= opening.LAST_FORMAT:
        return opening.blank(name)
    return object.__new__(schema.record_named(name).kind)


def _blank_of(stored_format: int, kind: type) -> object:
    """Do the same for a subclass of the user's."""
    _refuse_newer(stored_format, kind.__name__)
    if stored_format <= opening.LAST_FORMAT:
        return opening.blank_of_subclass(kind)
    return object.__new__(kind)


def attributes(data: plain.PlainRecord) -> object:
    """Turn plain data into the state of a blank object."""
    return plain.Decoder().decode_state(data)


def opened(stored_format: int, data: plain.Plain) -> object:
    """Turn plain data into the value that it describes."""
    _refuse_newer(stored_format, "value")
    return plain.Decoder().decode(data)


def named(name: str) -> object:
    """Return a class or function that a pickle of an earlier format names."""
    return opening.find(name)


def call(name: str, *arguments: object) -> object:
    """Call a class or function that a pickle of an earlier format names."""
    return opening.find(name)(*arguments)


def _refuse_newer(stored_format: int, name: str) -> None:
    if stored_format > FORMAT:
        detail = f"in format {stored_format}; this release reads formats up to {FORMAT}"
        raise schema.from_newer_release(name, detail)
