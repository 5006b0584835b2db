"""What a user asks of a screen's plot."""

from typing import NamedTuple

from qascreen.core.arrays import Ints
from qascreen.inputs.dataset import UserData


class Request(NamedTuple):
    """The keywords of `ScreenResult.plot`. Each is None if it was not passed."""

    features: Ints | None = None  # by their positions
    tau: float | None = None
    groups: UserData = None
    start: float | None = None
    until: float | None = None
    by: UserData = None
    given: UserData = None
    scale: str | None = None
