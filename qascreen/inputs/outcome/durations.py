"""Times that are no durations: dates written as numbers, and differences that came out negative."""

import re
from collections.abc import Iterator

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.response import Response
from qascreen.errors import counted, notice, quoted

YEARS = (1900, 2100)
SERIAL_DATES = (7_000, 50_000)  # R's days since 1970 from 1989 on, up to Excel's of 2036
SAS_DATES_FROM = 14_000  # below which a span must also be short beside its start
SECONDS = (3e8, 4e9)  # since 1970, from 1979 on
UNITS = (1, 100, 7, 12, 30, 30.4375, 365, 365.25)  # by which recorded durations become whole
MOST_BEFORE = 0.25  # the share of the rows that can have been ill before they were recruited
WIDEST_LOGS, LARGEST_LOG = 4.0, 25.0  # the interquartile range and the median of log times
_LOGARITHM = re.compile(r"(^|[\W_])(log|ln)|Log|log\d*($|[\W_])")


@notice("times look like dates")
def dates_as_times(response: Response) -> Iterator[str]:
    """Under delayed entry the calendar is a time scale like any other."""
    time = response.time
    if not response.survival or response.entry is not None or time[0] == time[-1]:
        return
    name = response.label if response.label.isidentifier() else "end"
    if form := calendar_form(time):
        fix = subtraction_of_dates(name, "start", form)
        kind = "dates written as digits"
    elif YEARS[0] <= time[0] and time[-1] <= YEARS[1]:
        kind, fix = "calendar years", f"{name} - start"
    elif _is_serial(time):
        kind, fix = "dates as serial numbers, or ages in days", f"{name} - start"
    else:
        return
    yield (
        f"The times {quoted(response.label)} run from {time[0]:.0f} to {time[-1]:.0f}, so they "
        f"look like {kind}. Subtract the start of follow-up: Surv({fix}, status). Or give the "
        "start as the entry: Surv(start, end, status)."
    )


def subtraction_of_dates(end: str, start: str, form: str) -> str:
    """Write the code that subtracts dates held as digits, which pandas wants as text."""
    text = '.astype("Int64").astype("string")'
    return " - ".join(f'pd.to_datetime({name}{text}, format="{form}")' for name in (end, start))


def calendar_form(values: Floats) -> str:
    """Give the format of numbers that are all dates, such as 20190317."""
    known = values[values == values]
    if not len(known) or (known != known.round()).any():
        return ""
    for form, day, month in ("%Y%m%d", known % 100, known // 100), ("%Y%m", 1, known):
        years = (month // 100 >= YEARS[0]) & (month // 100 <= YEARS[1])
        if (years & (month % 100 >= 1) & (month % 100 <= 12) & (day >= 1) & (day <= 31)).all():
            return form
    return ""


def _is_serial(time: Floats) -> bool:
    first, last = time[0], time[-1]
    days = SERIAL_DATES[0] <= first and last <= SERIAL_DATES[1]
    days = days and (first >= SAS_DATES_FROM or last < 3 * first)
    seconds = (SECONDS[0] * per <= first and last <= SECONDS[1] * per for per in (1, 1e3, 1e6, 1e9))
    return bool(days or any(seconds))


@notice("times are negative")
def negative_times(response: Response) -> Iterator[str]:
    """Logarithms of times, and responses drawn on the whole line, are negative by right."""
    time, name = response.time, quoted(response.label)
    if not response.survival or response.entry is not None or time[0] >= 0:
        return
    if _LOGARITHM.search(response.label) or _are_logarithms_of_records(time):
        return
    otherwise = "If they are logarithms, put 'log' in the column's name."
    if time[-1] <= 0:
        yield (
            f"No time in {name} is above 0, so the longest lives count as the shortest, and every "
            f"effect is lost or reversed. Subtract the other way round: end - start. {otherwise}"
        )
    elif _are_durations(response):
        before = time < 0
        values = f"df[{name}]" if response.label.isidentifier() else "times"
        yield (
            f"{name} is negative in {counted(int(before.sum()), 'row')}, of which "
            f"{response.event[before].sum():,} are events. Those who were ill before follow-up "
            "began were never at risk, and make any marker of their illness or its treatment a "
            f"false discovery. Drop them, as in df[{values} >= 0], or correct their dates. "
            f"{otherwise}"
        )


def _are_durations(response: Response) -> bool:
    time, before = response.time, response.time < 0
    censored = np.mean(~response.ended[before])
    if _is_whole(np.outer(UNITS, time), 1e-3):
        # A response on the whole line is censored below 0 too, and is seldom in the hundreds.
        return bool(before.mean() < MOST_BEFORE / 2 or censored < 0.1 or np.ptp(time) > 100)
    if before.mean() > MOST_BEFORE or response.ended.all():
        return False
    if np.median(time) > LARGEST_LOG and before.mean() < MOST_BEFORE / 2:
        return True
    lower, upper = np.quantile(time[response.ended], [0.25, 0.75])
    # Logarithms thin out towards their least value.
    abrupt = before.sum() >= 20 and time[0] > 2.3 * np.median(time[before])
    return bool(censored < 0.05 and (upper - lower > WIDEST_LOGS or abrupt))


def _are_logarithms_of_records(time: Floats) -> bool:
    if np.abs(time).max() > LARGEST_LOG or _is_whole(time, 1e-9):
        return False
    return any(_is_whole(np.outer(UNITS, base**time), 1e-3) for base in (np.e, 2, 10))


def _is_whole(values: Floats, tolerance: float) -> bool:
    """Tell whether all the values are, in any one row of them."""
    near = np.abs(values - values.round()) < tolerance
    return bool((near.all(axis=-1) & (np.abs(values).max(axis=-1) >= 1)).any())
