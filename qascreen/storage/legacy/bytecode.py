"""Tell whether a value holds bytecode that another version of Python compiled.

Formats 1 to 5 stored a user's function as bytecode, and did not say which Python wrote it. So the
code itself must show that. Each version numbers its instructions in its own way, and follows each
with its own number of empty cache slots. Read by another version, the code falls out of step:

- it does not open and close as every function does, or
- it has an instruction that does not exist, or a cache slot where an instruction should be, or
- what should be a cache slot belongs to another place in the source than its instruction does.

Very simple code, such as ``2 * x + 1``, may be the same in two versions. It passes, and runs alike.
"""

import dis
import io
import sys
from itertools import dropwhile, pairwise
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

UNIT_BYTES = 2  # of an instruction, and of a cache slot
PADDING_UNITS = 32  # which is more cache slots than any instruction has

_OPENING = "RESUME"
# These set up a closure or a generator, and are all that may come before it.
_PROLOGUE = {"COPY_FREE_VARS", "MAKE_CELL", "RETURN_GENERATOR", "POP_TOP", "EXTENDED_ARG"}
# The last instruction must lead elsewhere, so its name starts with one of these.
_CLOSINGS = ("RETURN", "RAISE", "RERAISE", "JUMP")


def holds_foreign_code(value: object) -> bool:
    """Check every function that was unpickled with a value, such as those that it calls."""
    search = _Search(io.BytesIO())
    search.dump(value)
    return search.has_found


class _Search(cloudpickle.Pickler):
    """Visits the parts of a value as the pickler that stored it did."""

    has_found = False

    def reducer_override(self, part: object) -> Any:
        if isinstance(part, FunctionType) and not (_is_imported(part) or is_native(part.__code__)):
            self.has_found = True
            return tuple, ()  # so that the pickler looks no further into it
        return super().reducer_override(part)


def _is_imported(function: FunctionType) -> bool:
    found: object = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function


def is_native(code: CodeType) -> bool:
    """Check some code that has not yet been run, and the code that is nested in it."""
    nested = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return _is_in_step(code) and all(is_native(inner) for inner in nested)


def _is_in_step(code: CodeType) -> bool:
    places = list(code.co_positions())  # in the source, for each unit
    try:
        instructions = _instructions(code)
    except (AttributeError, IndexError, KeyError, ValueError):  # an argument is out of range
        return False

    names = [instruction.opname for instruction in instructions]
    opening = next(dropwhile(_PROLOGUE.__contains__, names), None)
    if opening != _OPENING or not names[-1].startswith(_CLOSINGS):
        return False
    if any(name == "CACHE" or name not in dis.opmap for name in names):
        return False
    if "PRECALL" in dis.opmap and names.count("PRECALL") != names.count("CALL"):
        return False  # Python 3.11 alone makes each call in two steps

    starts = [instruction.offset // UNIT_BYTES for instruction in instructions]
    return all(len(set(places[start:end])) <= 1 for start, end in pairwise([*starts, len(places)]))


def _instructions(code: CodeType) -> list[dis.Instruction]:
    """List the instructions, from a padded copy of the code.

    To read `co_code`, as `dis` does, is to clear the cache slots after each instruction. In foreign
    code those can lie past the end, and Python then overwrites other memory. CPython gives the
    bytes untouched only under a private name.
    """
    untouched = code._co_code_adaptive  # type: ignore[attr-defined]
    padding = bytes([dis.opmap["NOP"], 0]) * PADDING_UNITS
    padded = code.replace(co_code=untouched + padding)
    return [each for each in dis.get_instructions(padded) if each.offset < len(untouched)]
