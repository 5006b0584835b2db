"""Check a response and its design, whichever call they came through, and put the rows in order."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, listing, notice, quoted, warn, warn_of
from qascreen.inputs.outcome.arms import check_arms, read_arm
from qascreen.inputs.outcome.durations import dates_as_times, negative_times
from qascreen.inputs.outcome.status import MOST_LABELS, is_yes, labels_of, read_status, swept_labels
from qascreen.inputs.outcome.surv import ONLY_RIGHT_CENSORED, PARTS, Surv
from qascreen.inputs.outcome.traps import censoring_flag, censoring_flag_hint, overlapping_spells
from qascreen.inputs.tables.columns import numbers_in, require_numbers
from qascreen.inputs.tables.labels import warn_of_look_alikes
from qascreen.inputs.tables.table import aligned_columns

ROUND_OFF = 1.5e-8  # times this close, in proportion, are tied: the tolerance of R's `timefix`


class Part(NamedTuple):
    """One column of a response or of its design."""

    values: pd.Series
    name: str
    origin: "Part | None" = None  # the one column that it was computed from
    named: Collection[Any] = ()  # the labels that its expression spells out


class Outcome(NamedTuple):
    """A response as it was given."""

    time: Part
    event: Part | None = None
    entry: Part | None = None
    competing: Part | None = None
    survival: bool = False
    weights: Part | None = None
    strata: Sequence[Part] = ()
    cluster: Sequence[Part] = ()
    arm: Part | None = None


def read_response(outcome: Outcome, event_code: int = 1) -> Response:
    """Check and order a response.

    New data passes the `event_code` of its training data, in case it holds only 1s.
    """
    time, status = outcome.time, outcome.event
    if status is not None:
        _refuse_other_forms(time, status)
    if not outcome.survival:
        _refuse_words(time)
    times = _finite(time, "The response")
    events: Floats = np.ones(len(times))
    rivals: Floats = np.zeros(len(times))
    if status is not None:
        events, event_code = read_status(status.values, status.name, time.name, event_code)
        warn_of(censoring_flag(status.name, time.name) if status.origin is None else ())
        warn_of(_lost_kind(times, events, time.name, status.name))
    if outcome.competing is not None:
        events, rivals = _with_competing(events, outcome.competing, time.name)
    known = ~np.isnan(times + events + rivals)
    if not known.any():
        raise ScreenError(
            f"No row has a value for the response {quoted(time.name)}. Check the data."
        )

    design, labels, usable = _read_design(outcome, known)
    if not events[usable].any():
        raise ScreenError(
            f"There are no events: {quoted(status.name if status else time.name)} marks every row "
            "as censored. An event is 1 or True. If that is a comparison, check its spelling "
            "against the column's values."
        )
    rows = np.flatnonzero(usable)
    times, design = times[rows], {name: values[rows] for name, values in design.items()}
    if outcome.entry is not None:
        times, design["entry"] = _tie_round_off(np.r_[times, design["entry"]]).reshape(2, -1)
        _refuse_late_entry(design["entry"] >= times, rows, outcome.entry.name, time)
    elif outcome.survival:
        times = _tie_round_off(times)
    if outcome.competing is not None:
        design["competing"] = rivals[rows] == 1
    order = np.lexsort((-rivals[rows], -events[rows], times))
    response = Response(
        times[order], events[rows][order] == 1, rows[order], time.name, outcome.survival,
        event_code, int(np.count_nonzero(~known)), **labels,
        dropped_for_design=int(np.count_nonzero(known & ~usable)),
        **_status_labels(status, usable, events, rivals, rows[order]),
        **{name: values[order] for name, values in design.items()},
    )  # fmt: skip
    check_arms(response)
    warn_of([*dates_as_times(response), *negative_times(response)])
    for part in outcome.cluster[:1]:
        warn_of(overlapping_spells(response, part.values, part.name))
    return response


def response_from_arrays(
    y: Any, rows: pd.Index | int, event_code: int = 1, **design: Any
) -> Response:
    """Read a vector, a `Surv`, or scikit-survival's structured array, for these `rows`.

    The `design` may hold vectors of weights, strata, cluster and interaction.
    """
    if y is None:
        raise ScreenError("There is no formula to find the response by, so pass it as y.")
    if not isinstance(y, Surv) and (fields := getattr(getattr(y, "dtype", None), "names", None)):
        flags = [name for name in fields if y.dtype[name].kind == "b"]
        flags = flags or [name for name in fields if np.isin(y[name], [0, 1]).all()]
        if len(fields) != 2 or len(flags) != 1:
            raise ScreenError(
                "A structured y needs a boolean or 0/1 event field and a time field. "
                "Or pass y=Surv(time, status)."
            )
        y = Surv(y[fields[1 - fields.index(flags[0])]], y[flags[0]])
    pair = isinstance(y, tuple | list) and len(y) == 2 and pd.api.types.is_list_like(y[0])
    if pair or getattr(y, "shape", ())[1:] == (2,):
        raise ScreenError("y has two columns. For a censored time, pass y=Surv(time, status).")
    survival = isinstance(y, Surv)
    names = ("time", "status", "entry", "competing") if survival else ("y",)
    vectors = dict(
        zip(names, [getattr(y, part) for part in PARTS] if survival else [y], strict=True)
    )
    columns = aligned_columns(vectors | design, rows)
    parts = {name: Part(values, name) for name, values in columns.items()}
    for part in {"interaction", "cluster", "status"} & set(parts):
        label = parts[part].values.name
        if isinstance(label, str) and (
            part != "status"
            or (parts[part].values.dtype.kind != "b" and censoring_flag_hint(label, ""))
        ):
            parts[part] = parts[part]._replace(name=label)
    outcome = Outcome(
        time=parts[names[0]],
        event=parts.get("status"),
        entry=parts.get("entry"),
        competing=parts.get("competing"),
        survival=survival,
        weights=parts.get("weights"),
        strata=[parts["strata"]] if "strata" in parts else [],
        cluster=[parts["cluster"]] if "cluster" in parts else [],
        arm=parts.get("interaction"),
    )
    return read_response(outcome, event_code)


def _finite(part: Part, what: str) -> Floats:
    numbers = require_numbers(part.values, f"{what} {quoted(part.name)}")
    if not np.isinf(numbers).any():
        return numbers
    message = (
        f"{what} {quoted(part.name)} is infinite in "
        f"{counted(int(np.isinf(numbers).sum()), 'row')}. Correct or drop those rows."
    )
    if "weight" not in what:
        message += " The logarithm of a time of 0 is one cause: use log1p, or the time itself."
    raise ScreenError(message)


def _refuse_words(response: Part) -> None:
    """Show how to turn answers in words into a response."""
    if numbers_in(response.values) is not None:
        return
    labels, name = sorted(labels_of(response.values, response.name)[1], key=str), response.name
    words = all(
        isinstance(label, str) and not re.search(r"^\W*\d[\d\W]*$", label) for label in labels
    )
    if not words or len(labels) > MOST_LABELS:
        return
    name = name if name.isidentifier() or "(" in name else f"`{name}`"
    yes = max(labels, key=lambda label: (is_yes(label), label))
    fix = f'Say which is the yes, as in ({name} == "{yes}") ~ ...'
    if len(labels) > 2:
        scores = ", ".join(f"{label!r}: <number>" for label in labels[:3])
        fix += f" If they have an order, number them: {name}.map({{{scores}}}) ~ ..."
    raise ScreenError(
        f"The response {quoted(response.name)} holds words: {listing(labels, MOST_LABELS)}. {fix}"
    )


def _refuse_other_forms(time: Part, status: Part) -> None:
    codes, times = numbers_in(status.values), numbers_in(time.values)
    if codes is None or (distinct := len(np.unique(codes[codes == codes]))) <= 3:
        return
    values = labels_of(time.values, time.name)[1]
    # Entry times that are all 0 belong to the form with three arguments.
    if len(values) == 2 or values in ([1], [2]):
        # Outside a formula, the parts go by the names of their places.
        named = (time.name, status.name) != ("time", "status")
        first, second = (status.name, time.name) if named else ("time", "status")
        raise ScreenError(
            f"The arguments of Surv look swapped: the first holds only {listing(values)}, and the "
            f"second many values. The time comes first: write Surv({first}, {second})."
        )
    if times is not None and distinct > 5 and not (codes < times).any():
        raise ScreenError(
            f"{quoted(status.name)} is never below {quoted(time.name)}, so this looks like an "
            f"interval, or an entry and an exit. {ONLY_RIGHT_CENSORED}. With entry times, write "
            "Surv(entry, time, status) in a formula, and Surv(time, status, entry=entry) outside "
            "one."
        )


@notice("one kind of row has no time")
def _lost_kind(times: Floats, events: Floats, name: str, status_name: str) -> Iterator[str]:
    """Say if it is the kind of row that decides whether it has a response."""
    blank = int(np.count_nonzero(np.isnan(events) & ~np.isnan(times)))
    if blank > 1 and not (events == 0).any():
        yield (
            f"{quoted(status_name)} marks only events, and is missing for {blank:,} rows that "
            "have a time, which are dropped. If those are the censored rows, fill in those rows "
            "with the code for censored."
        )
    lost = [np.isnan(times[events == code]) for code in (0, 1)]
    shares = [each.mean() if len(each) else 0.0 for each in lost]
    for code, kind in enumerate(("censored rows", "rows with an event")):
        if shares[code] >= 0.25 and shares[code] > 3 * shares[1 - code] and lost[code].sum() > 1:
            yield (
                f"{quoted(name)} is missing for {lost[code].sum():,} of the {len(lost[code]):,} "
                f"{kind}, which are dropped. That biases every result. If their times are in "
                f"another column, write Surv({name}.fillna(<that column>), status)."
            )


def _with_competing(events: Floats, competing: Part, time_name: str) -> tuple[Floats, Floats]:
    rivals = read_status(competing.values, competing.name, time_name)[0]
    if both := int(np.count_nonzero((events == 1) & (rivals == 1))):
        raise ScreenError(
            f"{counted(both, 'row')} cannot be both an event and a competing event "
            f"({quoted(competing.name)}). Mark only the one that came first."
        )
    return np.where(rivals == 1, 0.0, events), np.where(events == 1, 0.0, rivals)


def _read_design(outcome: Outcome, known: Flags) -> tuple[dict[str, Any], dict[str, Any], Flags]:
    """Return the design's columns, the names that go with them, and the rows that can be used."""
    design: dict[str, Any] = {}
    gaps: dict[str, Flags] = {}
    labels: dict[str, Any] = {}
    if outcome.entry is not None:
        design["entry"] = _finite(outcome.entry, "The entry time")
        gaps[outcome.entry.name] = np.isnan(design["entry"])
    if outcome.weights is not None:
        design["weights"] = weights = _finite(outcome.weights, "The weight")
        gaps[outcome.weights.name] = np.isnan(weights)
        if (weights < 0).any() or not (weights[known] > 0).any():
            raise ScreenError(
                f"The weight {quoted(outcome.weights.name)} is negative in "
                f"{counted(int((weights < 0).sum()), 'row')}, and positive in "
                f"{(weights > 0).sum():,}. A weight is how many subjects a row stands for."
            )
    if outcome.strata:
        design["strata"], labels["stratum_names"] = _cross(outcome.strata)
        gaps[", ".join(part.name for part in outcome.strata)] = design["strata"] < 0
    if outcome.cluster:
        design["cluster"] = _cross(outcome.cluster)[0]
        gaps[", ".join(part.name for part in outcome.cluster)] = design["cluster"] < 0
    if outcome.arm is not None:
        design["arm"], levels = read_arm(outcome.arm.values, outcome.arm.name)
        labels |= {"arm_levels": levels, "arm_name": outcome.arm.name}
        gaps[outcome.arm.name] = np.isnan(design["arm"])
    missing = known & np.any([np.zeros(len(known), bool), *gaps.values()], axis=0)
    if missing.any():
        where = listing(name for name, rows in gaps.items() if (rows & known).any())
        warn(
            f"Dropped {counted(int(missing.sum()), 'row')} with a missing value in {where}. "
            "Fill it in to keep them."
        )
    return design, labels, known & ~missing & (design.get("weights", 1) != 0)


def stratum_names(parts: Sequence[Part]) -> list[str]:
    """Name each row's stratum, with "" for a row that has none."""
    numbers, names = _cross(parts)
    return [names[number] if number >= 0 else "" for number in numbers.tolist()]


def _cross(parts: Sequence[Part]) -> tuple[Ints, tuple[str, ...]]:
    """Number the combinations of some columns, -1 for a gap, and name them."""
    codes, labels = zip(*(labels_of(part.values, part.name) for part in parts), strict=True)
    warn_of_look_alikes({part.name: own for part, own in zip(parts, labels, strict=True)})
    cells, numbers = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    names = tuple(
        ", ".join(
            f"{part.name}={own[code]}"
            for part, own, code in zip(parts, labels, cell, strict=True)
            if code >= 0
        )
        for cell in cells
    )
    return np.where((cells.min(axis=1) < 0)[numbers.ravel()], -1, numbers.ravel()), names


def _refuse_late_entry(late: Flags, rows: Ints, name: str, time: Part) -> None:
    if late.any():
        raise ScreenError(
            f"The entry {quoted(name)} is at or after the exit {quoted(time.name)} in "
            f"{counted(int(late.sum()), 'row')}: {listing(time.values.index[rows[late]])}. A "
            "subject must be at risk for some time. Correct or drop those rows."
        )


def _tie_round_off(times: Floats) -> Floats:
    """Give one value to times that differ only as ``(age + t) - age`` does from ``t``."""
    distinct, places = np.unique(times, return_inverse=True)
    # Unlike R's, the tolerance scales with each time, so neither units nor outliers change it.
    typical, spread = np.median(np.abs(distinct)), distinct[-1] - distinct[0]
    tolerance = ROUND_OFF * np.minimum(np.abs(distinct[1:]), spread) + 1e-12 * min(typical, spread)
    apart = np.r_[True, np.diff(distinct) > tolerance]
    return distinct[apart][np.cumsum(apart) - 1][places]


def _status_labels(
    status: Part | None, usable: Flags, events: Floats, rivals: Floats, rows: Ints
) -> dict[str, Any]:
    """Keep each row's label in the column that the status was made from, for the summary."""
    if status is None or status.origin is None:
        return {}
    codes, labels = labels_of(status.origin.values, status.origin.name)
    if len(labels) > MOST_LABELS:
        return {}
    kinds = {"event": events == 1, "censored": events + rivals == 0}
    kinds = {kind: own & usable for kind, own in kinds.items()}
    warn_of_look_alikes({status.origin.name: labels})
    warn_of(swept_labels(codes, labels, status.origin.name, status.named, kinds))
    return {"status_codes": codes[rows], "status_labels": tuple(map(quoted, labels))}
