"""What a user asks of a screen's plot."""

from collections.abc import Sequence
from typing import NamedTuple

from qascreen.core.arrays import Ints
from qascreen.inference.estimates.second_look import Look
from qascreen.inputs.dataset import UserData


class Request(NamedTuple):
    """The keywords of `ScreenResult.plot`. Each is None if it was not passed."""

    features: Ints | None = None  # by their positions
    tau: float | Sequence[float] | None = None
    groups: UserData = None
    start: float | None = None
    until: float | None = None
    by: UserData = None
    given: UserData = None
    scale: str | None = None

    @property
    def look(self) -> Look:
        """The analysis that is asked for, as in `estimates`."""
        look = Look(by=self.by, given=self.given, start=self.start)
        return look if self.scale is None else look._replace(scale=self.scale)
