"""The notice of features that restate the outcome. It reads only the top ones, so it is quick."""

from collections.abc import Iterator

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.errors import listing, notice, written
from qascreen.inputs.outcome.arms import is_yes_no
from qascreen.present.notices.rows import FEWEST_ROWS, spread_rows, top_features
from qascreen.run.store import ColumnStore

MOST_NAMED = 10

# The shares of rows that may disagree, in a feature that still counts as a restatement.
TIME_STRAYS = 0.02  # out of order with the time
STATUS_STRAYS = 0.1  # on the wrong side of the status, among the rarer kind of row
MIXED = 0.25  # different from the rest of their tie, as rounding makes them

AGAINST_TREND = 0.25  # the share of steps, past which a feature is not looked at closely
SAME_TIME = 0.3  # the share of rows at which another endpoint's time equals this one
MOST_LEVELS = 12  # of a feature that may be a recoded status
GLANCE = 40  # rows, which mostly show that a feature has more levels than that


@notice("a feature restates the outcome")
def restated_outcome(store: ColumnStore) -> Iterator[str]:
    """Name the top features that are the outcome in another form, and so are no findings."""
    response = store.screening.response
    positions, x = top_features(store)
    rows = spread_rows(len(response))
    names_by_part = {
        part: store.screening.catalogue.names[positions[flags]].tolist()
        for part, flags in _restatements(x[:, rows], response.subset(rows)).items()
        if flags.any()
    }
    if not names_by_part:
        return
    how = "; ".join(
        f"{listing(names, MOST_NAMED)}: {part}" for part, names in names_by_part.items()
    )
    restated = [name for names in names_by_part.values() for name in names]
    removals = " - ".join(written(name) for name in restated[:MOST_NAMED])
    yield (
        f"Some features restate the outcome ({how}). They rank high, but are no findings. "
        f"Leave them out, as in ~ . - {removals}, or say what . stands for with features=."
    )


def _restatements(x: Floats, response: Response) -> dict[str, Flags]:
    """Flag the features that follow the time, or the status, too closely to be measurements."""
    is_time = _follows(x, response.time)
    if response.entry is not None:
        is_time |= _follows(x, response.time - response.entry)
    if is_yes_no(response):
        return {"the response": is_time | _separates(x, response.time == response.time.max())}
    if not response.survival:
        return {"the response": is_time}

    is_time |= _is_another_endpoint(x, response.time)
    is_status = _separates(x, response.event)
    if response.competing is not None:
        is_status |= _separates(x, response.ended)
    return {"the time": is_time, "the status": is_status & ~is_time}


# The time


def _is_another_endpoint(x: Floats, time: Floats) -> Flags:
    """Flag the times to another event, which equal this one for all who had neither event."""
    is_equal = x == time
    flags = is_equal.mean(axis=1) > SAME_TIME
    for feature in np.flatnonzero(flags):
        # A count can equal a coarse time by chance, but not at many different values.
        flags[feature] = len(np.unique(time[is_equal[feature]])) >= 2 * FEWEST_ROWS
    return flags


def _follows(x: Floats, time: Floats) -> Flags:
    """Flag the features that only rise, or only fall, with the time."""
    order = np.argsort(time, kind="stable")
    x = x[:, order]
    time = time[order]
    steps = np.diff(x, axis=1)[:, np.diff(time) > 0]
    rises = np.count_nonzero(steps > 0, axis=1)
    falls = np.count_nonzero(steps < 0, axis=1)

    flags = np.zeros(len(x), bool)
    for feature in np.flatnonzero(np.minimum(rises, falls) <= AGAINST_TREND * (rises + falls)):
        known = ~np.isnan(x[feature])
        values = x[feature, known]
        flags[feature] = _rises_with(values, time[known]) or _rises_with(-values, time[known])
    return flags


def _rises_with(x: Floats, time: Floats) -> bool:
    """Tell whether values never fall as the sorted time goes on, in too many rows for chance."""
    _, tie_starts, tie_sizes = np.unique(time, return_index=True, return_counts=True)
    _, value_counts = np.unique(x, return_counts=True)
    # The rows in the largest tie, of the time or of the feature, cannot be out of order.
    informative = len(x) - max(tie_sizes.max(initial=0), value_counts.max(initial=0))
    if informative < FEWEST_ROWS:
        return False

    largest_by_time = np.maximum.reduceat(x, tie_starts)
    largest_just_before = np.repeat(np.append(-np.inf, largest_by_time[:-1]), tie_sizes)
    strays = np.count_nonzero(x < largest_just_before)
    if strays > TIME_STRAYS * informative:
        return False
    # Carriers who all died never fall either, but the others died too: neither tells the other.
    mixed = min(_count_mixed(x, time), _count_mixed(time, x))
    return bool(mixed <= MIXED * informative)


def _count_mixed(values: Floats, groups: Floats) -> int:
    """Count the rows whose value is not the commonest of their group."""
    _, group_numbers = np.unique(groups, return_inverse=True)
    _, value_numbers = np.unique(values, return_inverse=True)
    pairs, counts = np.unique(group_numbers * len(values) + value_numbers, return_counts=True)
    _, group_starts = np.unique(pairs // len(values), return_index=True)
    return len(values) - int(np.maximum.reduceat(counts, group_starts).sum())


# The status


def _separates(x: Floats, has_event: Flags) -> Flags:
    """Flag the features that tell the rows with an event from the others."""
    rarer = min(np.count_nonzero(has_event), np.count_nonzero(~has_event))
    if rarer < FEWEST_ROWS:
        return np.zeros(len(x), bool)

    # A date of death is missing for just the living, and a last visit for just the dead.
    disagreeing = np.count_nonzero(np.isnan(x) != has_event, axis=1)
    flags = np.minimum(disagreeing, len(has_event) - disagreeing) <= STATUS_STRAYS * rarer

    # A time of death that the living have as 0, or as some code, is constant in one kind alone.
    for rows in (has_event, ~has_event):
        first_value = x[:, [np.argmax(rows)]]
        flags |= ((x == first_value) == rows).all(axis=1)

    for feature in _with_few_levels(x):
        flags[feature] |= _levels_separate(x[feature], has_event)
    return flags


def _with_few_levels(x: Floats) -> list[int]:
    """List the mostly known features that may be factors, by a glance at the first rows."""
    first_rows = np.sort(x[:, :GLANCE], axis=1)
    distinct = 1 + np.count_nonzero(np.diff(first_rows, axis=1) > 0, axis=1)
    mostly_known = np.isnan(x).mean(axis=1) < 0.5
    return np.flatnonzero((distinct <= MOST_LEVELS) & mostly_known).tolist()


def _levels_separate(x: Floats, has_event: Flags) -> bool:
    """Tell whether each level of a feature holds, nearly, only events or only other rows."""
    known = ~np.isnan(x)
    levels, level_of_row = np.unique(x[known], return_inverse=True)
    if len(levels) > MOST_LEVELS:
        return False
    events = np.bincount(level_of_row, has_event[known])
    others = np.bincount(level_of_row, ~has_event[known])
    rarer = min(events.sum(), others.sum())
    return bool(rarer >= FEWEST_ROWS and np.minimum(events, others).sum() <= STATUS_STRAYS * rarer)
