"""Check a response and its design, whichever call they came through, and put the rows in order.

A formula gives an `Outcome` directly, and `response_from_arrays` makes one from vectors.
`read_response` turns it into the `Response` that every method takes.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, listing, notice, quoted, warn_of
from qascreen.inputs.outcome import traps
from qascreen.inputs.outcome.arms import check_arms, read_arm
from qascreen.inputs.outcome.durations import dates_as_times, negative_times
from qascreen.inputs.outcome.status import (
    MOST_LABELS,
    censoring_flag,
    censoring_flag_hint,
    labels_of,
    read_status,
    unrelated_answers,
    unrelated_labels,
)
from qascreen.inputs.outcome.surv import Surv
from qascreen.inputs.tables.columns import require_numbers
from qascreen.inputs.tables.conversion import aligned_columns, as_frame, is_table
from qascreen.inputs.tables.labels import warn_of_look_alikes

Array = TypeVar("Array", bound=np.ndarray)

# Times that are this close, in proportion, are tied. It is the tolerance of R's `timefix`.
ROUND_OFF = 1.5e-8

# Near 0 a proportion is no guide, so times are also tied within this fraction of a typical time.
ROUND_OFF_NEAR_ZERO = 1e-12

# These parts of a design may have several columns, each combination of whose values is one group.
CROSSED = ("strata", "cluster")

_LOG_OF_ZERO = " The logarithm of a time of 0 is one cause: use log1p, or the time itself."


class Part(NamedTuple):
    """One column of a response or of its design, with a value for each row of the data."""

    values: pd.Series
    name: str
    origin: "Part | None" = None  # the one column that it was computed from, if there is one
    named: Collection[object] = ()  # the labels that its expression spells out


class Outcome(NamedTuple):
    """A response and its design, as they were given."""

    time: Part
    event: Part | None = None
    entry: Part | None = None
    competing: Part | None = None
    survival: bool = False
    weights: Part | None = None
    strata: Sequence[Part] = ()  # each combination of their values is a stratum
    cluster: Sequence[Part] = ()
    arm: Part | None = None


class _Endings(NamedTuple):
    """When and how follow-up ended, for each row of the data. NaN marks a missing value."""

    time: Floats
    event: Floats  # 1 or 0
    competing: Floats  # 1 or 0
    event_code: int


@dataclass
class _DesignColumns:
    """The design, for each row of the data. The fields are those of `Response`."""

    entry: Floats | None = None
    weights: Floats | None = None
    strata: Ints | None = None
    stratum_names: tuple[str, ...] = ()
    stratum_variables: tuple[str, ...] = ()
    cluster: Ints | None = None
    arm: Floats | None = None
    arm_levels: tuple[str, ...] = ()
    arm_name: str = ""
    missing: dict[str, Flags] = field(default_factory=dict)  # the rows that lack each named column


def read_response(outcome: Outcome, event_code: int = 1) -> Response:
    """Check a response, drop the rows that cannot be used, and put the others in order of time.

    New data passes the `event_code` of its training data, in case it holds only 1s.
    """
    # 1. Read every column, for all the rows of the data.
    endings = _read_endings(outcome, event_code)
    has_response = ~np.isnan(endings.time + endings.event + endings.competing)
    if not has_response.any():
        raise ScreenError(
            f"No row has a value for the response {quoted(outcome.time.name)}. Check the data."
        )
    design = _read_design(outcome, has_response)

    # 2. Keep the rows that have all of them.
    usable = _usable_rows(design, has_response)
    _require_events(outcome, endings.event[usable])
    rows = np.flatnonzero(usable)
    time, entry = _times_and_entries(outcome, endings.time[rows], _at(design.entry, rows), rows)

    # 3. Sort them by time. At a tie, events come first, and competing events next.
    order = np.lexsort((-endings.competing[rows], -endings.event[rows], time))
    rows = rows[order]
    response = Response(
        time=time[order],
        event=endings.event[rows] == 1,
        rows=rows,
        label=outcome.time.name,
        survival=outcome.survival,
        event_code=endings.event_code,
        dropped=int(np.count_nonzero(~has_response)),
        dropped_for_design=int(np.count_nonzero(has_response & ~usable)),
        entry=_at(entry, order),
        competing=None if outcome.competing is None else endings.competing[rows] == 1,
        weights=_at(design.weights, rows),
        strata=_at(design.strata, rows),
        stratum_names=design.stratum_names,
        stratum_variables=design.stratum_variables,
        cluster=_at(design.cluster, rows),
        arm=_at(design.arm, rows),
        arm_levels=design.arm_levels,
        arm_name=design.arm_name,
    )
    if outcome.event is not None:
        response = _with_status_labels(response, outcome.event)

    # 4. Look for mistakes that show only in the rows in use.
    check_arms(response)
    _check_comparisons(outcome, response)
    warn_of(dates_as_times(response))
    warn_of(negative_times(response))
    if outcome.cluster:
        subjects = outcome.cluster[0]
        warn_of(traps.overlapping_spells(response, subjects.values, subjects.name))
    return response


def _at(values: Array | None, rows: Ints) -> Array | None:
    """Take some rows of a column that the study may lack."""
    return None if values is None else cast(Array, values[rows])


# Times and events


def _read_endings(outcome: Outcome, event_code: int) -> _Endings:
    """Read the time and the status. With no status, every time is an event."""
    time = outcome.time
    status = outcome.event
    if status is not None:
        traps.refuse_time_as_status(time.values, time.name, status.values, status.name)
    if not outcome.survival:
        traps.refuse_words(time.values, time.name, in_formula=True)
    times = _finite_numbers(time, "The response", _LOG_OF_ZERO)

    events: Floats = np.ones(len(times))
    if status is not None:
        events, event_code = read_status(status.values, status.name, time.name, event_code)
        if status.origin is None:  # an expression, such as cnsr == 0, says what the user means
            warn_of(censoring_flag(status.name, time.name))
        warn_of(traps.missing_by_status(times, events, time.name, status.name))

    competing: Floats = np.zeros(len(times))
    if outcome.competing is not None:
        events, competing = _with_competing(events, outcome.competing, time.name)
    return _Endings(time=times, event=events, competing=competing, event_code=event_code)


def _finite_numbers(part: Part, role: str, advice: str = "") -> Floats:
    """Read numbers that may be missing, but not infinite. `role` opens an error's sentence."""
    description = f"{role} {quoted(part.name)}"
    numbers = require_numbers(part.values, description)
    n_infinite = int(np.isinf(numbers).sum())
    if n_infinite:
        raise ScreenError(
            f"{description} is infinite in {counted(n_infinite, 'row')}. "
            f"Correct or drop those rows.{advice}"
        )
    return numbers


def _with_competing(events: Floats, part: Part, time_name: str) -> tuple[Floats, Floats]:
    """Read the competing events, and return the events and them."""
    competing, _ = read_status(part.values, part.name, time_name)
    is_event = events == 1
    is_competing = competing == 1
    n_both = int(np.count_nonzero(is_event & is_competing))
    if n_both:
        raise ScreenError(
            f"{counted(n_both, 'row')} cannot be both an event and a competing event "
            f"({quoted(part.name)}). Mark only the one that came first."
        )
    # Either kind rules the other out, so a missing value beside it is a 0.
    return np.where(is_competing, 0.0, events), np.where(is_event, 0.0, competing)


def _require_events(outcome: Outcome, events: Floats) -> None:
    if events.any():
        return
    column = outcome.time if outcome.event is None else outcome.event
    raise ScreenError(
        f"There are no events: {quoted(column.name)} marks every row as censored. An event is 1 "
        "or True. If that is a comparison, check its spelling against the column's values."
    )


def _times_and_entries(
    outcome: Outcome, time: Floats, entry: Floats | None, rows: Ints
) -> tuple[Floats, Floats | None]:
    """Tie the times and entries of these `rows` that differ by round-off, and check their order."""
    if outcome.entry is None or entry is None:
        if outcome.survival:
            time = _tie_round_off(time)
        return time, None

    # They are tied together, so that a spell starts exactly where the last one stopped.
    together = _tie_round_off(np.concatenate([time, entry]))
    time, entry = np.split(together, 2)
    late_rows = rows[entry >= time]
    if len(late_rows):
        labels = outcome.time.values.index[late_rows]
        raise ScreenError(
            f"The entry {quoted(outcome.entry.name)} is at or after the exit "
            f"{quoted(outcome.time.name)} in {counted(len(late_rows), 'row')}: {listing(labels)}. "
            "A subject must be at risk for some time. Correct or drop those rows."
        )
    return time, entry


def _tie_round_off(times: Floats) -> Floats:
    """Give one value to times that differ only as ``(age + t) - age`` does from ``t``.

    A distinct time t is tied to the one before it if they differ by no more than

        ROUND_OFF * min(|t|, range) + ROUND_OFF_NEAR_ZERO * min(median |t|, range).

    Unlike R's, this tolerance scales with each time, so neither units nor outliers change it.
    A run of tied times takes the least of them.
    """
    distinct, positions = np.unique(times, return_inverse=True)
    sizes = np.abs(distinct)
    time_range = distinct[-1] - distinct[0]
    tolerance = ROUND_OFF * np.minimum(sizes[1:], time_range)
    tolerance += ROUND_OFF_NEAR_ZERO * min(np.median(sizes), time_range)

    starts_run = np.r_[True, np.diff(distinct) > tolerance]
    run_numbers = np.cumsum(starts_run) - 1
    least_of_run = distinct[starts_run]
    return least_of_run[run_numbers[positions]]


def _with_status_labels(response: Response, status: Part) -> Response:
    """Keep each row's label in the column that the status was computed from, for the summary."""
    origin = status.origin
    if origin is None:
        return response
    codes, labels = labels_of(origin.values, origin.name)
    if len(labels) > MOST_LABELS:
        return response
    codes = codes[response.rows]
    warn_of_look_alikes({origin.name: labels})
    notices = unrelated_labels(
        codes, labels, origin.name, status.named, censored=~response.ended, events=response.event
    )
    warn_of(notices)
    quoted_labels = tuple(quoted(label) for label in labels)
    return replace(response, status_codes=codes, status_labels=quoted_labels)


def _check_comparisons(outcome: Outcome, response: Response) -> None:
    """Look at the labels behind each yes or no besides the status, as in ``relapse == "Yes"``."""
    if not outcome.survival:
        _check_answers(outcome.time, response.time, response.rows)
    if outcome.arm is not None:
        _check_answers(outcome.arm, response.arms, response.rows)
    # A column that gives the status too has been looked at already.
    has_own_column = _source_of(outcome.competing) != _source_of(outcome.event)
    if outcome.competing is not None and response.competing is not None and has_own_column:
        _check_answers(outcome.competing, response.competing, response.rows)


def _source_of(part: Part | None) -> str | None:
    """Name the one column that a part was computed from, if there is one."""
    if part is None or part.origin is None:
        return None
    return part.origin.name


def _check_answers(part: Part, values: Floats | Flags, rows: Ints) -> None:
    """Warn of overlooked labels, if a part has just two `values` on the `rows` in use."""
    origin = part.origin
    if origin is None or len(np.unique(values)) != 2:
        return
    codes, labels = labels_of(origin.values, origin.name)
    if len(labels) > MOST_LABELS:
        return
    warn_of_look_alikes({origin.name: labels})
    yes = values == values.max()
    warn_of(unrelated_answers(codes[rows], labels, origin.name, part.named, yes=yes))


# The design


def _read_design(outcome: Outcome, has_response: Flags) -> _DesignColumns:
    """Read each part of the design that the study has, and note the rows that lack it."""
    design = _DesignColumns()
    if outcome.entry is not None:
        design.entry = _finite_numbers(outcome.entry, "The entry time", _LOG_OF_ZERO)
        design.missing[outcome.entry.name] = np.isnan(design.entry)
    if outcome.weights is not None:
        design.weights = _read_weights(outcome.weights, has_response)
        design.missing[outcome.weights.name] = np.isnan(design.weights)
    if outcome.strata:
        design.strata, design.stratum_names = _combinations(outcome.strata)
        design.stratum_variables = tuple(part.name for part in outcome.strata)
        design.missing[_joint_name(outcome.strata)] = design.strata < 0
    if outcome.cluster:
        design.cluster, _ = _combinations(outcome.cluster)
        design.missing[_joint_name(outcome.cluster)] = design.cluster < 0
    if outcome.arm is not None:
        design.arm, design.arm_levels = read_arm(outcome.arm.values, outcome.arm.name)
        design.arm_name = outcome.arm.name
        design.missing[outcome.arm.name] = np.isnan(design.arm)
    return design


def _joint_name(parts: Sequence[Part]) -> str:
    return ", ".join(part.name for part in parts)


def _read_weights(part: Part, has_response: Flags) -> Floats:
    weights = _finite_numbers(part, "The weight")
    is_negative = weights < 0
    is_positive = weights > 0
    if is_negative.any() or not is_positive[has_response].any():
        raise ScreenError(
            f"The weight {quoted(part.name)} is negative in "
            f"{counted(int(is_negative.sum()), 'row')}, and positive in {is_positive.sum():,}. "
            "A weight is how many subjects a row stands for."
        )
    return weights


def _usable_rows(design: _DesignColumns, has_response: Flags) -> Flags:
    """Flag the rows with a response, the whole design and some weight. Warn of missing values."""
    usable = has_response.copy()
    incomplete_columns = []
    for name, missing in design.missing.items():
        if (missing & has_response).any():
            incomplete_columns.append(name)
            usable &= ~missing
    if not usable.any():
        raise ScreenError(
            f"No row has both the response and {listing(incomplete_columns)}. Fill in what is "
            "missing. If two tables were stacked, join them side by side instead, with qa.align."
        )
    if incomplete_columns:
        n_dropped = int(np.count_nonzero(has_response & ~usable))
        warn_of(_lacking_design(n_dropped, incomplete_columns))
    if design.weights is not None:
        usable &= design.weights != 0
    return usable


@notice("the design is incomplete")
def _lacking_design(n_dropped: int, columns: list[str]) -> Iterator[str]:
    yield (
        f"Dropped {counted(n_dropped, 'row')} with a missing value in "
        f"{listing(columns)}. Fill it in to keep them."
    )


def stratum_names(parts: Sequence[Part], training: Response) -> list[str]:
    """Name each new row's stratum as `training` would have, with "" for a row that has none."""
    if len(parts) == len(training.stratum_variables):  # a vector has no name of its own
        pairs = zip(parts, training.stratum_variables, strict=True)
        parts = [part._replace(name=name) for part, name in pairs]
    numbers, names = _combinations(parts)
    return [names[number] if number >= 0 else "" for number in numbers.tolist()]


def _combinations(parts: Sequence[Part]) -> tuple[Ints, tuple[str, ...]]:
    """Number each row's combination of some columns, and name each, as in "sex=F, site=2".

    A row that lacks any of the columns gets -1.
    """
    columns = []
    labels = {}
    for part in parts:
        codes, labels[part.name] = labels_of(part.values, part.name)
        columns.append(codes)
    warn_of_look_alikes(labels)

    combinations, numbers = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    names = []
    for combination in combinations.tolist():
        pieces = []
        for part, code in zip(parts, combination, strict=True):
            if code >= 0:
                pieces.append(f"{part.name}={labels[part.name][code]}")
        names.append(", ".join(pieces))

    numbers = numbers.ravel()
    is_incomplete = combinations.min(axis=1) < 0
    return np.where(is_incomplete[numbers], -1, numbers), tuple(names)


# A response that is given as vectors


def response_from_arrays(
    y: object, rows: pd.Index | int, event_code: int = 1, **design: object
) -> Response:
    """Read a vector, a `Surv`, or scikit-survival's structured array.

    `rows` is the index of the features' rows, or their number. The `design` may hold vectors
    called weights, strata, cluster and interaction.
    """
    y = _checked_y(y)
    vectors: dict[str, object] = {"y": y}
    if isinstance(y, Surv):
        vectors = {"time": y.time, "status": y.event, "entry": y.entry, "competing": y.competing}
    parts = parts_of_vectors(vectors | design, rows)
    single = {role: _with_telling_name(of_role[0], role) for role, of_role in parts.items()}
    survival = isinstance(y, Surv)
    if not survival:
        traps.refuse_words(single["y"].values, "y", in_formula=False)

    cluster = parts.get("cluster", [])
    outcome = Outcome(
        time=single["time"] if survival else single["y"],
        event=single.get("status"),
        entry=single.get("entry"),
        competing=single.get("competing"),
        survival=survival,
        weights=single.get("weights"),
        strata=parts.get("strata", []),
        cluster=[_with_telling_name(part, "cluster") for part in cluster],
        arm=single.get("interaction"),
    )
    return read_response(outcome, event_code)


def parts_of_vectors(vectors: Mapping[str, object], rows: pd.Index | int) -> dict[str, list[Part]]:
    """Line up the vectors that are not None, and name each by its role.

    Strata and clusters may be a frame, which gives a part for each column, under its own name.
    """
    columns = {}
    owners = {}  # each column's role and name, by the words that an error would use for it
    for role, values in vectors.items():
        frame = as_frame(values) if role in CROSSED and is_table(values) else None
        if frame is None or frame.shape[1] < 2:
            columns[role] = values
            owners[role] = (role, role)
            continue
        for label, column in frame.items():
            description = f"{role}[{quoted(label)}]"
            columns[description] = column
            owners[description] = (role, str(label))

    parts: dict[str, list[Part]] = {}
    for description, column in aligned_columns(columns, rows).items():
        role, name = owners[description]
        parts.setdefault(role, []).append(Part(column, name))
    return parts


def _checked_y(y: object) -> object:
    """Refuse a y that is absent or has two columns, and turn a structured array into a `Surv`."""
    if y is None:
        raise ScreenError("There is no formula to find the response by, so pass it as y.")
    if isinstance(y, Surv):
        return y
    dtype = getattr(y, "dtype", None)
    fields = getattr(dtype, "names", None)
    if fields:
        return _from_structured(cast(np.ndarray, y), fields)
    is_pair = isinstance(y, tuple | list) and len(y) == 2 and pd.api.types.is_list_like(y[0])
    has_two_columns = getattr(y, "shape", ())[1:] == (2,)
    if is_pair or has_two_columns:
        raise ScreenError("y has two columns. For a censored time, pass y=Surv(time, status).")
    return y


def _from_structured(y: np.ndarray, fields: Sequence[str]) -> Surv:
    """Tell the two fields apart by what they hold, since their names and order vary."""
    event_fields = [name for name in fields if y.dtype[name].kind == "b"]
    if not event_fields:
        event_fields = [name for name in fields if np.isin(y[name], [0, 1]).all()]
    if not event_fields:
        event_fields = [name for name in fields if _lists_causes(y[name])]
    if len(fields) != 2 or len(event_fields) != 1:
        raise ScreenError(
            "A structured y needs a time field and an event field, which is boolean, 0/1, or 0 "
            "and the numbers of a few causes. Or pass y=Surv(time, status)."
        )
    event_field = event_fields[0]
    time_field = fields[1] if event_field == fields[0] else fields[0]
    if np.any(y[event_field] > 1):
        return _from_causes(y, event_field, time_field)
    return Surv(y[time_field], y[event_field])


def _from_causes(y: np.ndarray, cause_field: str, time_field: str) -> Surv:
    """Read scikit-survival's competing risks, in which 0 is censoring and 1, 2, ... are causes."""
    causes = np.asarray(y[cause_field])
    if causes.min() > 0:
        raise ScreenError(
            f"y[{cause_field!r}] holds {listing(np.unique(causes))} and no 0, so it may list "
            "causes, or be R's coding of a status. Say which is the event: pass "
            "y=Surv(time, status == 1), with competing=status > 1 if the others rule it out."
        )
    warn_of(_first_cause(cause_field, time_field))
    return Surv(y[time_field], causes == 1, competing=causes > 1)


@notice("the first cause was screened")
def _first_cause(cause_field: str, time_field: str) -> Iterator[str]:
    causes = f"y[{cause_field!r}]"
    yield (
        "y has competing risks, so cause 1 was screened, with the others competing. To choose "
        f"cause k, pass qa.Surv(y[{time_field!r}], {causes} == k, "
        f"competing=({causes} > 0) & ({causes} != k))."
    )


def _lists_causes(values: np.ndarray) -> bool:
    return bool(np.isin(values, np.arange(traps.MOST_CAUSE_CODES + 1)).all())


def _with_telling_name(part: Part, role: str) -> Part:
    """Give a vector its own name in place of its role's, where that tells something."""
    if _own_name_matters(role, part.values):
        return part._replace(name=str(part.values.name))
    return part


def _own_name_matters(role: str, values: pd.Series) -> bool:
    """Tell whether a vector's name is shown in results, or is evidence for a notice."""
    if not isinstance(values.name, str):
        return False
    if role == "status":
        # A comparison, such as cnsr == 0, keeps the column's name, but says what the user means.
        is_comparison = values.dtype.kind == "b"
        return not is_comparison and censoring_flag_hint(values.name, "") != ""
    return role in ("interaction", "cluster")
