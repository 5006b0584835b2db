"""Tell whether some bytecode was compiled by this version of Python.

Formats 1 to 5 stored a user's function as bytecode, and did not say which Python wrote it. So the
code itself must show that. Each version numbers its instructions in its own way, and follows each
with its own number of empty cache slots. Read by another version, the code falls out of step:

- it does not open with the instruction that every function opens with, or
- it has an instruction that does not exist, or a cache slot where an instruction should be, or
- what should be a cache slot belongs to another place in the source than its instruction does.

Very simple code, such as ``2 * x + 1``, may be the same in two versions. It passes, and runs alike.
"""

import dis
from itertools import dropwhile, pairwise
from types import CodeType

UNIT_BYTES = 2  # of an instruction, and of a cache slot

_OPENING = "RESUME"
# These set up a closure or a generator, and are all that may come before it.
_PROLOGUE = {"COPY_FREE_VARS", "MAKE_CELL", "RETURN_GENERATOR", "POP_TOP", "EXTENDED_ARG"}


def is_native(code: CodeType) -> bool:
    """Check one code object, without running it. Those nested in it need checks of their own."""
    try:
        instructions = list(dis.get_instructions(code))
    except (IndexError, KeyError, ValueError):  # an argument is out of its instruction's range
        return False

    names = [instruction.opname for instruction in instructions]
    if next(dropwhile(_PROLOGUE.__contains__, names), None) != _OPENING:
        return False
    if any(name == "CACHE" or name not in dis.opmap for name in names):
        return False

    places = list(code.co_positions())  # in the source, for each unit
    starts = [instruction.offset // UNIT_BYTES for instruction in instructions]
    return all(len(set(places[start:end])) <= 1 for start, end in pairwise([*starts, len(places)]))
