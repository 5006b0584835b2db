"""Read times and statuses as analysts code them."""

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import ScreenError, counted, listing, quoted
from ..response import ONLY_RIGHT_CENSORED, Response, Surv
from .columns import distinct_values, numbers_in, require_numbers
from .tables import as_series, check_alignment


def read_response(
    time: pd.Series,
    status: pd.Series | None,
    survival: bool,
    time_name: str,
    status_name: str,
    event_code: int = 1,
) -> Response:
    """Check and order a response.

    New data passes the `event_code` of its training data, in case it holds only 1s.
    """
    if status is not None:
        _refuse_swapped(time, status, time_name, status_name)
    times = require_numbers(time, f"The response {quoted(time_name)}")
    if np.isinf(times).any():
        raise ScreenError(
            f"The response {quoted(time_name)} is infinite in "
            f"{counted(int(np.isinf(times).sum()), 'row')}. Correct or drop those rows. "
            "The logarithm of a time of 0 is one cause: use log1p, or the time itself."
        )
    events: Floats = np.ones(len(times))
    if status is not None:
        events, event_code = _read_status(status, times, time_name, status_name, event_code)
    rows = np.flatnonzero(~np.isnan(times + events))
    if not len(rows):
        raise ScreenError(
            f"No row has a value for the response {quoted(time_name)}. Check the data."
        )
    if not events[rows].any():
        raise ScreenError(
            f"There are no events: {quoted(status_name)} marks every row as censored. An event "
            "is 1 or True. If that is a comparison, check its spelling against the column's values."
        )
    rows = rows[np.lexsort((-events[rows], times[rows]))]
    dropped = len(times) - len(rows)
    return Response(times[rows], events[rows] == 1, rows, time_name, survival, event_code, dropped)


def response_from_arrays(y: Any, rows: pd.Index | int, event_code: int = 1) -> Response:
    """Read a vector, a `Surv`, or scikit-survival's structured array, for these `rows`."""
    if y is None:
        raise ScreenError("There is no formula to find the response by, so pass it as y.")
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields:
        flags = [name for name in fields if y.dtype[name].kind == "b"]
        if len(fields) != 2 or len(flags) != 1:
            raise ScreenError(
                "A structured y needs a boolean event field and a time field. "
                "Or pass y=Surv(time, status)."
            )
        y = Surv(y[fields[1 - fields.index(flags[0])]], y[flags[0]])
    pair = isinstance(y, tuple | list) and len(y) == 2 and pd.api.types.is_list_like(y[0])
    if pair or getattr(y, "shape", ())[1:] == (2,):
        raise ScreenError("y has two columns. For a censored time, pass y=Surv(time, status).")

    def column(values: Any, name: str) -> pd.Series:
        if isinstance(rows, pd.Index):
            check_alignment(values, rows, name)
        series, n = as_series(values, name), len(rows) if isinstance(rows, pd.Index) else rows
        if len(series) != n:
            raise ScreenError(
                f"{name} has {len(series):,} values, but X has {n:,} rows. X needs a row "
                "for each subject and a column for each feature: if it is transposed, pass X.T."
            )
        return series

    if not isinstance(y, Surv):
        return read_response(column(y, "y"), None, False, "y", "")
    if isinstance(y.time, pd.Series):
        check_alignment(y.event, y.time.index, "status")
    status = None if y.event is None else column(y.event, "status")
    return read_response(column(y.time, "time"), status, True, "time", "status", event_code)


def _values_of(series: pd.Series, name: str) -> list[Any]:
    try:
        return distinct_values(series)[1]
    except TypeError:
        raise ScreenError(f"{quoted(name)} must hold one plain value in each row.") from None


def _refuse_swapped(time: pd.Series, status: pd.Series, time_name: str, status_name: str) -> None:
    codes = numbers_in(status)
    if codes is not None and len(np.unique(codes[codes == codes])) > 3:
        times = _values_of(time, time_name)
        # Entry times that are all 0 belong to the start-stop form.
        if len(times) == 2 or times in ([1], [2]):
            raise ScreenError(
                f"The arguments of Surv look swapped: {quoted(time_name)} holds only "
                f"{listing(times)}, and {quoted(status_name)} many values. "
                f"Write Surv({status_name}, {time_name})."
            )


def _read_status(
    status: pd.Series, times: Floats, time_name: str, name: str, event_code: int
) -> tuple[Floats, int]:
    """Return 1 for an event, 0 for a censoring and NaN for neither; and the event's code."""
    codes = numbers_in(status)
    if codes is None:
        values = sorted(_values_of(status, name), key=str)
        likely = [v for v in values if str(v).lower().startswith(("de", "di", "ev", "y", "t", "1"))]
        raise ScreenError(
            f"The status {quoted(name)} holds text: {listing(values)}. Say which value is the "
            f'event, as in Surv({time_name}, {name} == "{(likely or values)[0]}").'
        )
    found = set(np.unique(codes[codes == codes]).tolist())
    if found <= {1, 2} and (2 in found or event_code == 2):
        return codes - 1, 2
    if found <= {0, 1}:
        return codes, 1
    if len(found) > 5 and not (codes < times).any():
        raise ScreenError(
            f"{quoted(name)} is never below {quoted(time_name)}, so this looks like an interval or "
            f"a start and a stop, not a time and a status. {ONLY_RIGHT_CENSORED}."
        )
    shown = [int(code) if code.is_integer() else code for code in sorted(found)]
    raise ScreenError(
        f"The status {quoted(name)} holds {listing(shown)}, but must be 0/1, 1/2 or boolean. Say "
        f"which code is the event, as in Surv({time_name}, {name} == {shown[-1]})."
    )
