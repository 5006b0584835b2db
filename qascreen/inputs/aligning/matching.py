"""Find where each table keeps its IDs, from the IDs that they share. Position is never a guide."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import pandas as pd

from qascreen.errors import ScreenError, listing, quoted, warn
from qascreen.inputs.aligning.layouts import refuse_long, refuse_mutation_list, refuse_sideways
from qascreen.inputs.tables.columns import as_written
from qascreen.inputs.tables.misreading import how_misread
from qascreen.inputs.tables.table import Table

HEADER, INDEX = "header", "index"
LEADING_COLUMNS, TEXT_COLUMNS = 8, 60  # that are tried as IDs, in a table that may have thousands
CLOSE_SECOND = 0.8  # of the best match, from which another makes it ambiguous
FEWEST, FEWEST_SHARE = 3, 0.1  # of the smaller side, that must match


class Place(NamedTuple):
    """Somewhere that IDs may lie."""

    where: Any  # `HEADER`, `INDEX` or a column's label
    column: int | None
    ids: list[Any]

    def __str__(self) -> str:
        return f"the {self.where}" if self.column is None else f"column {quoted(self.where)}"


class Match(NamedTuple):
    """The IDs of the two tables. `mapped` holds the samples' as the clinical table writes them."""

    samples: Place
    subjects: Place
    mapped: list[Any]

    @property
    def shared(self) -> set[Any]:
        """The IDs on both sides."""
        return set(self.mapped).intersection(self.subjects.ids) - {None}


def places(table: Table, chosen: Any, keyword: str) -> list[Place]:
    """List where a table's IDs may be, or just where the user says they are."""
    index, labels = table.frame.index.to_flat_index(), table.labels
    whole = {INDEX: index, HEADER: labels} if keyword == "samples" else {INDEX: index}

    def in_column(at: int) -> Place:
        return Place(labels[at], at, _listed(table.at(at)))

    if chosen is not None:
        if (at := table.find(chosen)) is not None:
            return [in_column(at)]
        if chosen not in whole:
            raise ScreenError(
                f"{keyword} takes {listing(whole)} or a column's name. "
                f"{table.no_such_column(chosen)}"
            )
        return [Place(chosen, None, _listed(whole[chosen]))]

    # What pandas numbered for want of labels, even if it was filtered since, holds no IDs.
    numbered = {INDEX: index.name is None and index.dtype.kind in "iu"}
    numbered[HEADER] = labels.equals(pd.RangeIndex(len(labels)))
    found = [
        Place(where, None, _listed(ids)) for where, ids in whole.items() if not numbered[where]
    ]
    text = (~table.are_numeric()).nonzero()[0][:TEXT_COLUMNS].tolist()
    leading = range(min(len(labels), LEADING_COLUMNS if keyword == "samples" else 1000))
    for at in sorted({*leading, *text}):
        values = table.at(at).dropna()
        fractions = values.dtype.kind == "f" and (values % 1).any()
        row_numbers = labels[at] == "Unnamed: 0" and at not in text
        varied = len(set(_listed(values))) > len(values) / (5 if at in text else 1.5)
        if varied and not (fractions or row_numbers):
            found.append(in_column(at))
    return found


def best_match(features: Table, clinical: Table, ids: Any, samples: Any, on: Any) -> Match:
    """Try every place in one table against every place in the other."""
    ours, theirs = places(features, samples, "samples"), places(clinical, on, "on")
    convert, failures = _converter(ids), list[Exception]()
    subjects = {
        each for place in theirs for each in place.ids if isinstance(each, str) or on is not None
    }
    refuse_mutation_list(features, subjects)
    refuse_long(
        features, subjects if convert is None else subjects | _sources(features, convert, subjects)
    )
    mapped = [_mapped(place, convert, failures, subjects) for place in ours]
    matches = [Match(a, b, own) for a, own in zip(ours, mapped, strict=True) for b in theirs]
    matches.sort(key=lambda match: -len(match.shared))
    doubtful = [match for match in matches if _may_be_chance(match, samples, on)]
    matches = [match for match in matches if not any(match is each for each in doubtful)]
    count = len(matches[0].shared) if matches else 0
    smaller = min(len(matches[0].mapped), len(matches[0].subjects.ids)) if matches else 0
    mended, gained, cause = _diagnose(matches) if count < smaller else (None, 0, "")

    if count < max(min(FEWEST, smaller), FEWEST_SHARE * smaller, 1) or gained > 2 * count:
        refuse_sideways(clinical, {each for own in mapped for each in own})
        if doubtful and not mended:
            own, other, _ = doubtful[0]
            raise ScreenError(
                f"The tables share only plain numbers: {own} of the features, and {other} of "
                "the clinical table. Row numbers and genes' numbers match by chance. If these do "
                f"identify the samples, pass samples={quoted(own.where)}, "
                f"on={quoted(other.where)}; if not, map the real IDs with ids=."
            )
        if not mended and failures:
            cause = f"ids failed on some ({type(failures[0]).__name__}: {failures[0]})."
        for name, table in ("feature", features), ("clinical", clinical):
            if misread := how_misread(table.labels, table.frame):
                raise ScreenError(f"No IDs match, and the {name} table looks misread. {misread}")
        raise ScreenError(_too_few(mended or _likeliest(matches), count, cause))
    if misread := how_misread(clinical.labels, clinical.frame):
        warn(f"The clinical table looks misread. {misread}")
    if mended:
        warn(f"{gained - count:,} more IDs would match, and were left out. {cause}")
    _refuse_ambiguity(matches[0], [m for m in matches[1:] if len(m.shared) >= CLOSE_SECOND * count])
    return matches[0]


def _may_be_chance(match: Match, samples: Any, on: Any) -> bool:
    """Tell whether two unnamed places share only what any two lists of numbers would."""
    shared = match.shared
    numbers = [_number(each) for each in shared]
    if samples is not None or not shared or not all(isinstance(each, float) for each in numbers):
        return False
    few = len(shared) < len(set(match.mapped)) / 2
    if on is not None:
        return few and match.samples.where != on
    return few or min(numbers) <= len(numbers)


def _sources(features: Table, convert: Callable[[Any], Any], subjects: set[Any]) -> set[Any]:
    """List the text of a narrow table that `convert` turns into a subject's ID."""
    if len(features.labels) >= TEXT_COLUMNS:
        return set()
    text = (~features.are_numeric()).nonzero()[0].tolist()
    values = {each for at in text for each in _listed(features.at(at)[:100_000])}
    place = Place(None, 0, list(values))
    mapped = _mapped(place, convert, [], subjects)
    return {each for each, own in zip(place.ids, mapped, strict=True) if own in subjects}


def read_as_repeat(each: Any, known: set[Any], subjects: Collection[Any]) -> Any:
    """Undo read_csv's turning of a repeat into "name.1", unless a subject has that very ID."""
    stem, _, number = str(each).rpartition(".")
    numbered = isinstance(each, str) and number.isdigit() and stem in known
    return stem if numbered and each not in subjects else each


def _listed(values: Any) -> list[Any]:
    hashable = pd.api.types.is_hashable
    return [
        as_written(v) if hashable(v) and v is not pd.NA and v == v else None
        for v in values.tolist()
    ]


def _converter(ids: Any) -> Callable[[Any], Any] | None:
    if ids is None or callable(ids):
        return ids
    if isinstance(ids, Mapping | pd.Series):
        return dict(ids.items()).get
    raise ScreenError(
        "ids takes a function or a mapping from the feature table's IDs to the clinical ones, "
        f"such as ids=lambda sample: sample[:12]; not {quoted(ids)}. To name a column, use on=."
    )


def _mapped(
    place: Place,
    convert: Callable[[Any], Any] | None,
    failures: list[Exception],
    subjects: set[Any],
) -> list[Any]:
    """Convert each ID. The function also meets names that are no IDs, and may fail on those."""
    known, out = set(place.ids), []
    for each in place.ids:
        each = read_as_repeat(each, known, subjects) if place.column is None else each
        try:
            each = each if convert is None or each is None else convert(each)
            hash(each)
        except Exception as error:
            failures.append(error)
            each = None
        out.append(each if each is not pd.NA and each == each else None)
    return out


def _number(value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


_CAUSES: list[tuple[Callable[[Any], Any], str]] = [
    (lambda v: v.strip() if isinstance(v, str) else v, "Some have spaces about them: strip those."),
    (
        _number,
        "One table's are numbers, and the other's numbers read as text: pass ids=int or ids=str.",
    ),
    (
        lambda v: str(v).casefold(),
        "They differ in letter case: pass ids=str.upper or ids=str.lower.",
    ),
    (
        lambda v: re.sub(r"^X(?=\d)", "", re.sub(r"[-._ ]", "-", str(v))),
        "One table has dots for the other's dashes, or R's leading X: pass a function such as "
        "ids=lambda sample: sample.replace('.', '-').",
    ),
]


def _diagnose(matches: list[Match]) -> tuple[Match | None, int, str]:
    """Find the change of spelling that makes most IDs match, if one helps."""
    best: tuple[Match | None, int, str] = None, len(matches[0].shared), ""
    for match in matches[:1] if best[1] > FEWEST else matches[:200]:
        ours, theirs = (set(ids[:5000]) - {None} for ids in (match.mapped, match.subjects.ids))
        trials = [(len({*map(f, ours)} & {*map(f, theirs)}), cause) for f, cause in _CAUSES]
        for count, cause in [*trials, *_suffix_trials(ours, theirs)]:
            best = (match, count, cause) if count > best[1] else best
    return best


def _suffix_trials(ours: set[Any], theirs: set[Any]) -> list[tuple[int, str]]:
    def plain(value: Any) -> str:
        return re.sub(r"[-._ ]", "-", str(value)).casefold()

    trials = []
    for longer, shorter, fix in (
        (ours, theirs, "The samples' IDs have a suffix: pass ids=lambda sample: sample[:{}]"),
        (theirs, ours, "The clinical IDs have a suffix: cut them with .str[:{}]"),
    ):
        for size, _ in Counter(
            len(v) for v in shorter if isinstance(v, str) and len(v) > 2
        ).most_common(1):
            cut = {v[:size] for v in longer if isinstance(v, str) and len(v) > size} | (
                longer & shorter
            )
            also = ". They also differ in letter case, or in dots for dashes."
            trials.append((len(cut & shorter), fix.format(size) + "."))
            if cut - shorter - longer:
                trials.append(
                    (len({*map(plain, cut)} & {*map(plain, shorter)}), fix.format(size) + also)
                )
    return trials


def _likeliest(matches: list[Match]) -> Match | None:
    """With nothing in common, take the places that are most alike in length."""

    def unlike(match: Match) -> tuple[int, int]:
        return -len(match.shared), abs(len(match.mapped) - len(match.subjects.ids))

    return min(matches, key=unlike, default=None)


def _too_few(match: Match | None, count: int, cause: str) -> str:
    if match is None:
        return (
            "The tables share no IDs, and rows are never matched by position. Each needs IDs in an "
            "index or a column; the features may have them in the header. Name an index of plain "
            "numbers with samples='index' or on='index'."
        )
    ours = [each for each in match.mapped if each is not None] or match.samples.ids
    return (
        f"Only {count:,} IDs match. In {match.samples} of the features are "
        f"{listing(ours[::-1], 3)}; in {match.subjects} of the clinical table, "
        f"{listing(match.subjects.ids, 3)}. "
        + (cause or "Map one to the other with ids=, or say where they are with samples= and on=.")
    )


def _refuse_ambiguity(best: Match, others: list[Match]) -> None:
    def pairs(match: Match) -> Any:
        rows = {each: row for row, each in enumerate(match.subjects.ids) if each is not None}
        return match.samples.where == HEADER, [rows.get(each) for each in match.mapped]

    for other in others:
        if pairs(other) != pairs(best):
            ways = [
                f"samples={quoted(m.samples.where)}, on={quoted(m.subjects.where)}"
                for m in (best, other)
            ]
            raise ScreenError(
                f"The IDs match in more than one way. Say which: {'; or '.join(ways)}."
            )
