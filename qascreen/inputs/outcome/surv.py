"""A survival response, as users give it outside a formula."""

from collections.abc import Mapping, Sized
from contextlib import suppress
from typing import SupportsIndex, cast

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.core.stored import stored_whole
from qascreen.errors import ScreenError
from qascreen.inputs.outcome.status import read_status
from qascreen.inputs.tables.columns import require_numbers
from qascreen.inputs.tables.conversion import as_series

ONLY_RIGHT_CENSORED = "Only right-censored times, Surv(time, status), can be screened"

# The arguments of `Surv`, in order.
PARTS = ("time", "event", "entry", "competing")

# The fields of its structured array. scikit-survival wants the event first, and then the time.
_FIELD_TYPES = {"event": bool, "time": float, "entry": float, "competing": bool}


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

    # A Surv holds its parts twice. The array has them decoded, for other libraries. The attributes
    # have them as they were given, so that a screen can check their indexes and explain mistakes.

    def __new__(
        cls,
        time: object = None,
        event: object = None,
        entry: object = None,
        competing: object = None,
        **named: object,
    ) -> "Surv":
        check_surv_type(named.pop("type", "right"))
        if named:
            unknown = next(iter(named))
            raise ScreenError(f"Surv takes {', '.join(PARTS)}; not {unknown}.")
        parts = {"time": time, "event": event, "entry": entry, "competing": competing}
        self = _structured_array(parts).view(cls)
        vars(self).update(parts)
        return self

    def __init__(self, time: object = None, *more: object, **named: object) -> None:
        if time is None:
            raise ScreenError("Surv needs a time. Write Surv(time, status).")

    def __getattr__(self, name: str) -> np.ndarray | None:
        """Take a part from the array, for a copy or view that numpy made without the attributes."""
        if name not in PARTS:
            raise AttributeError(f"Surv has no attribute {name!r}")
        if self.dtype.names is None or name not in self.dtype.names:
            return None
        return np.asarray(self)[name]

    def __getitem__(self, key: object) -> object:  # type: ignore[override]
        """Index as numpy does. A selection of rows is a `Surv`, and a field or a row is plain."""
        index = cast(Ints, key)  # or any other index that numpy takes
        taken = np.asarray(self)[index]
        is_rows = isinstance(taken, np.ndarray) and taken.dtype == self.dtype and taken.ndim == 1
        if not is_rows:
            return taken
        selection = taken.view(Surv)
        if "time" in vars(self):
            rows = np.arange(len(self))[index]
            vars(selection).update(self._given_parts_at(rows))
        return selection

    def _given_parts_at(self, rows: Ints) -> dict[str, object]:
        """Select rows of the parts as they were given. A part that is left out is the array's."""
        decoded_times = np.asarray(self)["time"]
        was_decoded = not np.isnan(decoded_times).all()
        parts: dict[str, object] = {}
        for name, values in vars(self).items():
            if values is None:
                continue
            # Some rows of R's 1/2 coding could hold only 1s, so they take the decoded status.
            if name == "event" and was_decoded:
                continue
            selected = as_series(values, name).iloc[rows]
            has_index = isinstance(values, pd.Series | pd.DataFrame)
            parts[name] = selected if has_index else selected.to_numpy()
        # The decoded status cannot be missing, so a missing time stands for it.
        if was_decoded and np.isnan(decoded_times[rows]).any():
            parts["time"] = decoded_times[rows]
        return parts

    def __reduce__(self) -> tuple[object, ...]:
        return stored_whole(self)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        """Override numpy's own, which would not call `__reduce__` under every protocol."""
        return self.__reduce__()

    def __repr__(self) -> str:
        return f"Surv({len(self)} times)"

    __str__ = __repr__


def check_surv_type(kind: object) -> None:
    """Refuse the values of `type` in R's Surv that are not right censoring."""
    if kind in ("interval", "interval2", "left"):
        raise ScreenError(
            f"Surv(type={kind!r}) is for interval- or left-censored times. {ONLY_RIGHT_CENSORED}."
        )
    if kind not in ("right", "counting"):
        raise ScreenError(f"Surv(type={kind!r}) is not known. Leave type out.")


def _structured_array(parts: Mapping[str, object]) -> np.ndarray:
    """Decode the parts into an array in scikit-survival's form.

    A row that lacks any part gets a NaN time. So does every row if a part cannot be read: the
    error then comes from the screen, which can explain it better.
    """
    fields = []
    for name, field_type in _FIELD_TYPES.items():
        if name in ("event", "time") or parts[name] is not None:
            fields.append((name, field_type))
    time = parts["time"]
    n_rows = len(time) if isinstance(time, Sized) else 0
    records = np.zeros(n_rows, fields)
    records["time"] = np.nan
    records["event"] = True

    with suppress(ValueError):
        given = {name: values for name, values in parts.items() if values is not None}
        decoded = {name: _decoded(values, name) for name, values in given.items()}
        table = np.array(list(decoded.values()))  # (parts, rows)
        is_complete = ~np.isnan(table).any(axis=0)
        for name, values in decoded.items():
            filler = 0 if _FIELD_TYPES[name] is bool else np.nan
            records[name] = np.where(is_complete, values, filler)
    return records


def _decoded(values: object, name: str) -> Floats:
    """Read one part as numbers, with NaN where it is missing. A flag becomes 0 or 1."""
    series = as_series(values, name)
    if _FIELD_TYPES[name] is float:
        return require_numbers(series, name)
    flags, _ = read_status(series, name, "time")
    return flags
