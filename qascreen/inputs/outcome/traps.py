"""Responses that are not what they seem.

These are words in place of numbers, arguments of Surv in the wrong places, times that are missing
for one kind of row, and spells that overlap. See durations.py for times that are dates.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import Guarded, ScreenError, counted, listing, notice, quoted
from qascreen.inputs.outcome.status import MOST_LABELS, labels_of, likely_yes, sorted_labels
from qascreen.inputs.outcome.surv import ONLY_RIGHT_CENSORED
from qascreen.inputs.tables.columns import numbers_in

# A status has at most three codes: censored, the event and a competing event. With a few more it
# may list several causes, and with more still it may be a time.
MOST_STATUS_CODES = 3
MOST_CAUSE_CODES = 5

# A hint that numbers the labels of a response shows so many of them.
LABELS_IN_HINT = 3

# Times are missing by kind of row if at least this fraction of one kind lack them, and that is
# over so many times the fraction of the other kind.
LEAST_FRACTION_LOST = 0.25
LOSS_RATIO = 3

# Overlaps are slips, and not the design, if they touch at most this fraction of the subjects whose
# spells follow on from one another. A single overlap is a slip among so many of those subjects.
SLIP_FRACTION = 0.05
FEWEST_SUBJECTS_FOR_ONE_SLIP = 5

# If only the last of overlapping rows ever has an event, and that happens so often, the rows are
# no family's.
FEWEST_FINAL_EVENTS = 10

_NUMBER_AS_TEXT = re.compile(r"^\W*\d[\d\W]*$")  # such as "<5" or "1,200"
_NAMES_A_SUBJECT = re.compile(
    r"(^|[\W_]|sub|subj|subject|pat|patient|e)id$|subj|patient|person", re.IGNORECASE
)
_NAMES_A_GROUP = re.compile("fam|house|site|cent|hosp|clinic|pair|twin|litter|ward", re.IGNORECASE)


def refuse_words(response: pd.Series, name: str, *, in_formula: bool) -> None:
    """Refuse a response of a few answers in words, and show how to turn them into numbers."""
    if numbers_in(response) is not None:
        return
    labels = sorted_labels(response, name)
    if len(labels) > MOST_LABELS or not all(_is_word(label) for label in labels):
        return  # the error for text that is no number serves these better

    is_call = "(" in name
    term = name if name.isidentifier() or is_call else f"`{name}`"
    yes = likely_yes(labels)
    scores = ", ".join(f"{label!r}: <number>" for label in labels[:LABELS_IN_HINT])
    if in_formula:
        as_yes_or_no = f'({term} == "{yes}") ~ ...'
        as_numbers = f"{term}.map({{{scores}}}) ~ ..."
    else:
        as_yes_or_no = f'y == "{yes}".'
        as_numbers = f"pd.Series(y).map({{{scores}}})."
    fix = f"Say which is the yes, as in {as_yes_or_no}"
    if len(labels) > 2:
        fix += f" If they have an order, number them: {as_numbers}"
    raise ScreenError(
        f"The response {quoted(name)} holds words: {listing(labels, MOST_LABELS)}. {fix}"
    )


def _is_word(label: object) -> bool:
    return isinstance(label, str) and not _NUMBER_AS_TEXT.search(label)


def refuse_time_as_status(
    time: pd.Series, time_name: str, status: pd.Series, status_name: str
) -> None:
    """Refuse a status that holds times: the arguments are swapped, or they are an interval."""
    codes = numbers_in(status)
    if codes is None:
        return
    n_codes = len(np.unique(codes[~np.isnan(codes)]))
    if n_codes <= MOST_STATUS_CODES:
        return

    # Times that are all 0 are not taken for a status: they are the entries of a longer form.
    _, distinct_times = labels_of(time, time_name)
    if len(distinct_times) == 2 or distinct_times in ([1], [2]):
        # Outside a formula the columns are named by their places, so the names are not swapped.
        if (time_name, status_name) == ("time", "status"):
            corrected = "Surv(time, status)"
        else:
            corrected = f"Surv({status_name}, {time_name})"
        raise ScreenError(
            f"The arguments of Surv look swapped: the first holds only {listing(distinct_times)}, "
            f"and the second many values. The time comes first: write {corrected}."
        )

    times = numbers_in(time)
    if times is not None and n_codes > MOST_CAUSE_CODES and not (codes < times).any():
        raise ScreenError(
            f"{quoted(status_name)} is never below {quoted(time_name)}, so this looks like an "
            f"interval, or an entry and an exit. {ONLY_RIGHT_CENSORED}. With entry times, write "
            "Surv(entry, time, status) in a formula, and Surv(time, status, entry=entry) outside "
            "one."
        )


@notice("one kind of row has no time")
def missing_by_status(
    times: Floats, events: Floats, time_name: str, status_name: str
) -> Iterator[str]:
    """Say so if whether a row is an event decides whether it is dropped, which biases a screen.

    `times` and `events` have a value for each row of the data, with NaN where it is missing.
    """
    has_no_time = np.isnan(times)
    n_without_status = int(np.count_nonzero(np.isnan(events) & ~has_no_time))
    if n_without_status > 1 and not (events == 0).any():
        yield (
            f"{quoted(status_name)} marks only events, and is missing for {n_without_status:,} "
            "rows that have a time, which are dropped. If those are the censored rows, fill in "
            "those rows with the code for censored."
        )

    for code, kind in enumerate(["censored rows", "rows with an event"]):
        lost = has_no_time[events == code]
        if lost.sum() <= 1 or lost.mean() < LEAST_FRACTION_LOST:
            continue
        others_lost = has_no_time[events == 1 - code]
        others_fraction = others_lost.mean() if len(others_lost) else 0.0
        if lost.mean() > LOSS_RATIO * others_fraction:
            yield (
                f"{quoted(time_name)} is missing for {lost.sum():,} of the {len(lost):,} "
                f"{kind}, which are dropped. That biases every result. If their times are in "
                f"another column, write Surv({time_name}.fillna(<that column>), status)."
            )


@notice("spells overlap")
def overlapping_spells(response: Response, subjects: pd.Series, name: str) -> Iterator[str]:
    """Say so if a subject is at risk twice at one time, as two eyes or a family rightly may be.

    `subjects` is the data's column of clusters. If its `name` shows that a cluster is one
    subject, an overlap is an error.
    """
    if response.cluster is None or response.entry is None:
        return

    # Pair each row with the next of its cluster to end, and keep the pairs that overlap.
    order = np.lexsort((response.time, response.cluster))
    earlier = order[:-1]
    later = order[1:]
    same_cluster = response.cluster[earlier] == response.cluster[later]
    overlaps = same_cluster & (response.entry[later] < response.time[earlier])
    earlier = earlier[overlaps]
    later = later[overlaps]
    if len(later) == 0:
        return

    n_overlapping = len(np.unique(response.cluster[later]))
    n_resuming = len(np.unique(response.cluster[response.resumed]))
    if not (_are_slips(n_overlapping, n_resuming) or _only_last_ends(response, earlier, later)):
        return

    problem = (
        f"The spells of {counted(n_overlapping, 'subject')} overlap, so that time counts twice"
    )
    example = (
        f"{name} {quoted(subjects.iloc[response.rows[earlier[0]]])} has one up to "
        f"{response.time[earlier[0]]:g}, and one from {response.entry[later[0]]:g}"
    )
    is_mistake = bool(_NAMES_A_SUBJECT.search(name)) and not _NAMES_A_GROUP.search(name)
    otherwise = "call its column 'family'" if is_mistake else "all is well"
    fix = (
        "Start each spell where the last one stopped. If a cluster is several subjects, "
        f"{otherwise}."
    )
    message = Guarded(f"{problem}: {example}. {fix}", shareable=f"{problem}. {fix}")
    if is_mistake:
        raise ScreenError(message)
    yield message


def _are_slips(n_overlapping: int, n_resuming: int) -> bool:
    """Tell whether few clusters overlap, beside those whose spells follow on from one another."""
    if n_overlapping == 1:
        return n_resuming >= FEWEST_SUBJECTS_FOR_ONE_SLIP
    return n_overlapping <= SLIP_FRACTION * n_resuming


def _only_last_ends(response: Response, earlier: Ints, later: Ints) -> bool:
    """Tell whether, of overlapping pairs of rows, only the later ever ends in an event.

    That is the mark of one subject's spells that all start at the beginning of follow-up.
    """
    if response.ended[earlier].any():
        return False
    return bool(response.ended[later].sum() >= FEWEST_FINAL_EVENTS)
