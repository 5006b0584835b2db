"""The outcome, as users give it (`Surv`) and as fitters take it (`Response`)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Flags, Floats, Ints
from .errors import ScreenError

ONLY_RIGHT_CENSORED = "Only right-censored times, Surv(time, status), can be screened"


class Surv:
    """A right-censored response, for `screen_matrix` and in formulas.

    Parameters
    ----------
    time : array-like of shape (n,)
        Time of the event or of censoring: numbers of any sign, or timedeltas (read in days).
    event : array-like of shape (n,), optional
        Whether the event was seen: 0/1, booleans, or R's 1/2. By default every time is an event.

    Examples
    --------
    >>> import qascreen as qa
    >>> qa.Surv([5.0, 8.0, 2.5], [1, 0, 1])
    Surv(3 times)
    """

    def __init__(self, time: Any = None, event: Any = None, *more: Any, **named: Any) -> None:
        check_surv_form(2 + len(more), named)
        if time is None:
            raise ScreenError("Surv needs a time. Write Surv(time, status).")
        self.time, self.event = time, event

    def __repr__(self) -> str:
        return f"Surv({len(self.time)} times)"


def check_surv_form(positional: int, named: dict[str, Any]) -> None:
    """Refuse the forms of R's Surv that are not right censoring. `named` holds the keywords."""
    kind = named.get("type", "right")
    if kind in ("interval", "interval2", "left"):
        raise ScreenError(
            f"Surv(type={kind!r}) is for interval- or left-censored times. {ONLY_RIGHT_CENSORED}."
        )
    if positional > 2 or "time2" in named or kind == "counting":
        raise ScreenError(
            f"Surv(start, stop, status) is the start-stop form. {ONLY_RIGHT_CENSORED}. With one "
            "row for each subject, followed from its start, write Surv(stop - start, status)."
        )
    if kind != "right" or set(named) - {"time", "event", "type"}:
        raise ScreenError("Surv takes time and event only. Write Surv(time=..., event=...).")


@dataclass(frozen=True, eq=False)
class Response:
    """The rows in use, by rising time, an event before a censoring tied with it."""

    time: Floats
    event: Flags  # all True if the response is complete
    rows: Ints  # where each came from in the data
    label: str  # of the time
    survival: bool
    event_code: int = 1  # 2 for R's 1/2 coding
    dropped: int = 0  # rows with no response
    dropped_for_given: int = 0

    def __len__(self) -> int:
        return len(self.time)

    def subset(self, keep: Ints | Flags) -> "Response":
        """Keep some rows, which must stay in order."""
        return replace(self, time=self.time[keep], event=self.event[keep], rows=self.rows[keep])

    @property
    def dense_ranks(self) -> Ints:
        """Number the distinct times from 1, for libraries that refuse times below 0."""
        return np.cumsum(np.r_[True, self.time[1:] != self.time[:-1]])
