"""A survival response, as users give it."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from qascreen import storage as stored
from qascreen.errors import ScreenError
from qascreen.inputs.outcome.status import read_status
from qascreen.inputs.tables.columns import require_numbers
from qascreen.inputs.tables.table import as_series

ONLY_RIGHT_CENSORED = "Only right-censored times, Surv(time, status), can be screened"
PARTS = ("time", "event", "entry", "competing")


class Surv(np.ndarray):
    """A right-censored response, for `screen_matrix` and `QuantileScreener`.

    It is also a structured array in scikit-survival's form, so scikit-learn can split it, and the
    later steps of a pipeline can read it.

    Parameters
    ----------
    time : array-like of shape (n,)
        Time of the event or of censoring: numbers of any sign, or timedeltas (read in days).
    event : array-like of shape (n,), optional
        Whether the event was seen: 0/1, booleans, or R's 1/2. By default every time is an event.
    entry : array-like of shape (n,), optional
        When each subject came under observation, on the scale of `time`. In a formula this comes
        first, as in R: ``Surv(entry, time, status)``.
    competing : array-like of shape (n,), optional
        Whether follow-up ended in an event that rules out the one of interest.

    Examples
    --------
    >>> import qascreen as qa
    >>> qa.Surv([5.0, 8.0, 2.5], [1, 0, 1])
    Surv(3 times)
    """

    def __new__(
        cls,
        time: Any = None,
        event: Any = None,
        entry: Any = None,
        competing: Any = None,
        **named: Any,
    ) -> "Surv":
        check_surv_type(named.pop("type", "right"))
        if named:
            raise ScreenError(f"Surv takes {', '.join(PARTS)}; not {next(iter(named))}.")
        parts = dict(zip(PARTS, (time, event, entry, competing), strict=True))
        self = np.array(_records(parts)).view(cls)
        vars(self).update(parts)  # as given, so that the screen can check their indexes
        return self

    def __init__(self, time: Any = None, *more: Any, **named: Any) -> None:
        if time is None:
            raise ScreenError("Surv needs a time. Write Surv(time, status).")

    def __getattr__(self, name: str) -> Any:
        if name not in PARTS:
            raise AttributeError(f"Surv has no attribute {name!r}")
        return np.asarray(self)[name] if name in (self.dtype.names or ()) else None

    def __getitem__(self, key: Any) -> Any:
        taken = np.asarray(self)[key]
        if not (isinstance(taken, np.ndarray) and taken.dtype == self.dtype and taken.ndim == 1):
            return taken
        part, rows = taken.view(Surv), np.arange(len(self))[key]
        if "time" in vars(self):
            unread = np.isnan(np.asarray(self)["time"]).all()
            for name, values in vars(self).items():
                # A part of R's 1/2 coding could hold only 1s, so it takes the decoded status.
                if values is not None and (name != "event" or unread):
                    vars(part)[name] = as_series(values, name).iloc[rows]
                    if not isinstance(values, pd.Series | pd.DataFrame):
                        vars(part)[name] = vars(part)[name].to_numpy()
            if not unread and np.isnan(taken["time"]).any():
                vars(part)["time"] = taken["time"]
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.call, ("Surv", *(getattr(self, name) for name in PARTS))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __setstate__(self, state: Any) -> None:  # format 1 stored a plain object
        parts = dict.fromkeys(PARTS) | state
        super().__setstate__(_records(parts).__reduce__()[2])
        vars(self).update(parts)

    def __repr__(self) -> str:
        return f"Surv({len(self)} times)"

    __str__ = __repr__


def _records(parts: dict[str, Any]) -> Any:
    """Tabulate the parts. What cannot be read has NaN times here, and an error when screened."""
    kinds = {"event": bool, "time": float, "entry": float, "competing": bool}
    fields = [(k, kind) for k, kind in kinds.items() if k in PARTS[:2] or parts[k] is not None]
    records = np.zeros(len(parts["time"]) if hasattr(parts["time"], "__len__") else 0, fields)
    records["time"], records["event"] = np.nan, True
    with suppress(ValueError):
        read = {}
        for name, values in parts.items():
            if values is not None:
                series = as_series(values, name)
                is_flag = kinds[name] is bool
                read[name] = (
                    read_status(series, name, "time")[0]
                    if is_flag
                    else require_numbers(series, name)
                )
        known = ~np.isnan(np.array(list(read.values()))).any(axis=0)
        for name, values in read.items():
            records[name] = np.where(known, values, 0 if kinds[name] is bool else np.nan)
    return records


def check_surv_type(kind: str) -> None:
    """Refuse the forms of R's Surv that are not right censoring."""
    if kind in ("interval", "interval2", "left"):
        raise ScreenError(
            f"Surv(type={kind!r}) is for interval- or left-censored times. {ONLY_RIGHT_CENSORED}."
        )
    if kind not in ("right", "counting"):
        raise ScreenError(f"Surv(type={kind!r}) is not known. Leave type out.")
