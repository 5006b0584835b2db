"""What a class needs in order to be pickled in the package's own format.

This is the one module that calls on a later folder, and it does so only as something is pickled.
"""

import copy
from dataclasses import dataclass
from typing import NoReturn, Self

from qascreen.errors import ScreenError

Reduction = tuple[object, ...]  # what `__reduce__` returns


class Stored:
    """Pickles as the plain data that `storage/schema.py` lists.

    A subclass may override `__getstate__` to choose what it keeps. A copy keeps the same.
    """

    def __reduce__(self) -> Reduction:
        from qascreen.stored import reduction_of_object

        return reduction_of_object(self)

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        set_state(copied, self.__getstate__())
        return copied

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        copied = object.__new__(type(self))
        memo[id(self)] = copied
        set_state(copied, copy.deepcopy(self.__getstate__(), memo))
        return copied


def set_state(blank: object, state: object) -> None:
    """Give a new object what `__getstate__` returned, as pickle would."""
    if hasattr(blank, "__setstate__"):
        blank.__setstate__(state)
    elif isinstance(state, dict):
        vars(blank).update(state)


def stored_whole(value: object) -> Reduction:
    """Serve as the `__reduce__` of a class that cannot be made blank and then filled in.

    Unlike a `Stored` object, such a value is rebuilt in one step when its pickle is opened.
    """
    from qascreen.stored import reduction_of_value

    return reduction_of_value(value)


@dataclass(frozen=True, eq=False)
class Unopened:
    """Stands in for a function or object of the user's that a pickle held, and that cannot be had.

    The rest of the pickle then opens, and only what needs this value is refused.
    """

    reason: str  # for the user, with the fix
    record: dict[str, object] | None = None  # as it was stored, so that it can be stored again

    def __call__(self, *arguments: object, **named: object) -> NoReturn:
        raise ScreenError(self.reason)
