"""Find where each table keeps its IDs, from the IDs that they share. Position is never a guide.

The feature table's IDs are those of samples, and the clinical table's are those of subjects. Every
place in the one that may hold IDs is tried against every such place in the other, and the pair that
shares most IDs wins. A missing ID is None.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.errors import ScreenError, listing, quoted, warn
from qascreen.inputs.aligning.layouts import refuse_long, refuse_mutation_list, refuse_sideways
from qascreen.inputs.aligning.spelling import as_number, respellings
from qascreen.inputs.dataset import UserData
from qascreen.inputs.tables.columns import as_written
from qascreen.inputs.tables.misreading import how_misread
from qascreen.inputs.tables.table import Table

HEADER = "header"
INDEX = "index"

# A table may have thousands of columns, so only its first ones, and its first of text, are tried.
LEADING_FEATURE_COLUMNS = 8
LEADING_CLINICAL_COLUMNS = 1000
TEXT_COLUMNS = 60

# A column of IDs has fewer rows than this for each distinct value. Numbers are held to a stricter
# limit, since ages and counts repeat a few times too.
MAX_ROWS_PER_TEXT_ID = 5
MAX_ROWS_PER_NUMERIC_ID = 1.5

# A match needs so many shared IDs, and such a fraction of those of the smaller table.
MIN_SHARED = 3
MIN_SHARED_FRACTION = 0.1
MAX_GAIN_BY_RESPELLING = 2  # a match is refused if respelling would multiply its IDs by more
CLOSE_SECOND = 0.8  # another match with this fraction of the best one's IDs makes it ambiguous

# These bound the time that goes into explaining a failure.
MATCHES_RESPELT = 200
IDS_RESPELT = 5000
ROWS_CONVERTED = 100_000


class Place(NamedTuple):
    """Somewhere in a table that IDs may lie, with the values that are there."""

    where: Hashable  # `HEADER`, `INDEX` or a column's label
    column: int | None  # that column's position
    ids: list[Hashable]

    def __str__(self) -> str:
        if self.column is None:
            return f"the {self.where}"
        return f"column {quoted(self.where)}"


@dataclass(frozen=True, eq=False)
class Match:
    """A place in the feature table, paired with one in the clinical table."""

    samples: Place
    subjects: Place
    subject_of_sample: list[Hashable]  # each sample's ID, as the clinical table would write it

    @cached_property
    def shared(self) -> set[Hashable]:
        """The subjects' IDs that are in both tables."""
        return set(self.subject_of_sample).intersection(self.subjects.ids) - {None}

    @property
    def most_possible(self) -> int:
        """The number of IDs on the smaller side."""
        return min(len(self.subject_of_sample), len(self.subjects.ids))

    @property
    def keywords(self) -> str:
        """The arguments of `align` that ask for this match."""
        return f"samples={quoted(self.samples.where)}, on={quoted(self.subjects.where)}"


class _Diagnosis(NamedTuple):
    """A respelling that would make more IDs match than do."""

    match: Match
    n_matching: int
    advice: str


class _Converter:
    """Turns samples' IDs into subjects', by the user's ``ids=``, and keeps its first failure."""

    def __init__(self, ids: UserData, known_subjects: set[Hashable]) -> None:
        self.function: Callable[[Hashable], Hashable] | None
        if ids is None or callable(ids):
            self.function = ids
        elif isinstance(ids, Mapping | pd.Series):
            self.function = dict(ids.items()).get
        else:
            raise ScreenError(
                "ids takes a function or a mapping from the feature table's IDs to the clinical "
                f"ones, such as ids=lambda sample: sample[:12]; not {quoted(ids)}. To name a "
                "column, use on=."
            )
        self.known_subjects = known_subjects
        self.first_failure: Exception | None = None

    def subjects_of(self, place: Place) -> list[Hashable]:
        """Convert the IDs of a place in the feature table."""
        subjects = []
        for sample in without_repeat_marks(place, self.known_subjects):
            try:
                subjects.append(self._convert(sample))
            except Exception as error:
                # The user's function also meets names that are no IDs, and may fail on those.
                if self.first_failure is None:
                    self.first_failure = error
                subjects.append(None)
        return subjects

    def known_samples(self, features: Table) -> set[Hashable]:
        """Find the texts of a narrow feature table that convert to a known subject's ID."""
        if self.function is None or len(features.labels) >= TEXT_COLUMNS:
            return set()
        texts: set[Hashable] = set()
        for position in _text_columns(features):
            texts.update(_as_ids(features.at(position)[:ROWS_CONVERTED]))

        samples = set()
        for text in texts:
            try:
                if self._convert(text) in self.known_subjects:
                    samples.add(text)
            except Exception:  # most of these texts are no IDs
                continue
        return samples

    def _convert(self, sample: Hashable) -> Hashable:
        if self.function is None or sample is None:
            return sample
        subject = self.function(sample)
        hash(subject)  # raises for a list or the like, which can be no ID
        return None if _is_missing(subject) else subject


def best_match(
    features: Table, clinical: Table, ids: UserData, samples: Hashable, on: Hashable
) -> Match:
    """Find the two places that share most IDs. `ids`, `samples` and `on` are those of `align`."""
    # 1. List the places, and stop at a feature table that needs reshaping.
    sample_places = _places(features, samples, "samples")
    subject_places = _places(clinical, on, "on")
    known_subjects = _known_subjects(subject_places, were_named=on is not None)
    converter = _Converter(ids, known_subjects)
    refuse_mutation_list(features, known_subjects)
    refuse_long(features, known_subjects | converter.known_samples(features))

    # 2. Pair the places, the best first, and set apart the pairs that may match by chance.
    pairs = []
    converted: set[Hashable] = set()
    for place in sample_places:
        subject_of_sample = converter.subjects_of(place)
        converted.update(subject_of_sample)
        pairs += [Match(place, other, subject_of_sample) for other in subject_places]
    pairs.sort(key=lambda match: len(match.shared), reverse=True)
    doubtful = [match for match in pairs if _may_be_chance(match, samples, on)]
    matches = [match for match in pairs if match not in doubtful]

    # 3. If the best is not good enough, give the likeliest cause.
    diagnosis = _diagnose(matches)
    if not matches or not _is_enough(matches[0], diagnosis):
        refuse_sideways(clinical, converted)
        if doubtful and diagnosis is None:
            raise _plain_numbers_error(doubtful[0])
        _refuse_misread(features, "feature")
        _refuse_misread(clinical, "clinical")
        raise _too_few_error(matches, diagnosis, converter.first_failure)

    # 4. Accept it, unless another is nearly as good.
    best = matches[0]
    misreading = how_misread(clinical.labels, clinical.frame)
    if misreading:
        warn(f"The clinical table looks misread. {misreading}")
    if diagnosis is not None:
        gain = diagnosis.n_matching - len(best.shared)
        warn(f"{gain:,} more IDs would match, and were left out. {diagnosis.advice}")
    _refuse_ambiguity(best, matches[1:])
    return best


def without_repeat_marks(place: Place, subjects: Collection[Hashable]) -> list[Hashable]:
    """Undo read_csv's renaming of a second "S1" to "S1.1", unless a subject has that very ID."""
    if place.column is not None:
        return place.ids  # read_csv renames only labels, and never the values in a column
    samples = set(place.ids)
    unmarked = []
    for sample in place.ids:
        stem, _, number = str(sample).rpartition(".")
        is_marked = isinstance(sample, str) and number.isdigit() and stem in samples
        unmarked.append(stem if is_marked and sample not in subjects else sample)
    return unmarked


# Where IDs may lie


def _places(table: Table, chosen: Hashable, keyword: str) -> list[Place]:
    """List where a table's IDs may be, or just the place that the user chose with the `keyword`."""
    is_feature_table = keyword == "samples"
    index = table.frame.index.to_flat_index()
    axes = {INDEX: index}
    if is_feature_table:
        axes[HEADER] = table.labels
    if chosen is not None:
        return [_chosen_place(table, axes, chosen, keyword)]

    # What pandas numbered for want of labels holds no IDs, even if it was filtered since.
    if index.name is None and index.dtype.kind in "iu":
        del axes[INDEX]
    if is_feature_table and table.labels.equals(pd.RangeIndex(len(table.labels))):
        del axes[HEADER]
    places = [Place(where, None, _as_ids(labels)) for where, labels in axes.items()]

    n_leading = LEADING_FEATURE_COLUMNS if is_feature_table else LEADING_CLINICAL_COLUMNS
    leading = range(min(len(table.labels), n_leading))
    text_columns = _text_columns(table)
    for position in sorted({*leading, *text_columns}):
        if _may_hold_ids(table, position, is_text=position in text_columns):
            places.append(_column_place(table, position))
    return places


def _chosen_place(
    table: Table, axes: Mapping[str, pd.Index], chosen: Hashable, keyword: str
) -> Place:
    """Find the place that the user named. A column called "index" wins over the index."""
    position = table.find(chosen)
    if position is not None:
        return _column_place(table, position)
    if isinstance(chosen, str) and chosen in axes:
        return Place(chosen, None, _as_ids(axes[chosen]))
    raise ScreenError(
        f"{keyword} takes {listing(axes)} or a column's name. {table.no_such_column(chosen)}"
    )


def _column_place(table: Table, position: int) -> Place:
    return Place(table.labels[position], position, _as_ids(table.at(position)))


def _text_columns(table: Table) -> list[int]:
    """List the positions of the first columns that are not numeric."""
    return np.flatnonzero(~table.are_numeric())[:TEXT_COLUMNS].tolist()


def _may_hold_ids(table: Table, position: int, is_text: bool) -> bool:
    """Rule out a column of fractions, of row numbers, or of values that repeat often."""
    values = table.at(position).dropna()
    if values.dtype.kind == "f" and (values % 1).any():
        return False
    if table.labels[position] == "Unnamed: 0" and not is_text:
        return False  # the row numbers that to_csv wrote
    rows_per_id = MAX_ROWS_PER_TEXT_ID if is_text else MAX_ROWS_PER_NUMERIC_ID
    return len(set(_as_ids(values))) > len(values) / rows_per_id


def _as_ids(values: pd.Series | pd.Index) -> list[Hashable]:
    """List some values as IDs, with None for any that is missing or is a container."""
    ids = []
    for value in values.tolist():
        is_id = pd.api.types.is_hashable(value) and not _is_missing(value)
        ids.append(as_written(value) if is_id else None)
    return ids


def _is_missing(value: Hashable) -> bool:
    return not isinstance(value, str) and bool(pd.isna(value))


def _known_subjects(places: list[Place], were_named: bool) -> set[Hashable]:
    """Gather what may be subjects' IDs. Numbers count only if the user named their place."""
    subjects: set[Hashable] = set()
    for place in places:
        subjects.update(each for each in place.ids if were_named or isinstance(each, str))
    return subjects


# Judging a match


def _may_be_chance(match: Match, samples: Hashable, on: Hashable) -> bool:
    """Tell whether two places share only what any two lists of numbers would."""
    if samples is not None or not match.shared:
        return False
    numbers = []
    for each in match.shared:
        number = as_number(each)
        if not isinstance(number, float):
            return False
        numbers.append(number)

    few_match = len(match.shared) < len(set(match.subject_of_sample)) / 2
    if on is not None:
        return few_match and match.samples.where != on
    look_like_row_numbers = min(numbers) <= len(numbers)
    return few_match or look_like_row_numbers


def _is_enough(best: Match, diagnosis: _Diagnosis | None) -> bool:
    """Tell whether enough IDs match to go on."""
    n_shared = len(best.shared)
    if diagnosis is not None and diagnosis.n_matching > MAX_GAIN_BY_RESPELLING * n_shared:
        return False
    needed = max(min(MIN_SHARED, best.most_possible), MIN_SHARED_FRACTION * best.most_possible, 1)
    return n_shared >= needed


def _diagnose(matches: list[Match]) -> _Diagnosis | None:
    """Find the change of spelling that makes most IDs match, if any does better than none."""
    if not matches:
        return None
    most_matching = len(matches[0].shared)
    if most_matching >= matches[0].most_possible:
        return None

    # Once several IDs match, the places are right, and only their spelling is in doubt.
    suspects = matches[:1] if most_matching > MIN_SHARED else matches[:MATCHES_RESPELT]
    diagnosis = None
    for match in suspects:
        samples = set(match.subject_of_sample[:IDS_RESPELT]) - {None}
        subjects = set(match.subjects.ids[:IDS_RESPELT]) - {None}
        for n_matching, advice in respellings(samples, subjects):
            if n_matching > most_matching:
                most_matching = n_matching
                diagnosis = _Diagnosis(match, n_matching, advice)
    return diagnosis


def _refuse_ambiguity(best: Match, others: list[Match]) -> None:
    """Stop if another match is nearly as good, and would pair the rows otherwise."""
    for other in others:
        is_close = len(other.shared) >= CLOSE_SECOND * len(best.shared)
        if is_close and _pairing(other) != _pairing(best):
            raise ScreenError(
                "The IDs match in more than one way. Say which: "
                f"{best.keywords}; or {other.keywords}."
            )


def _pairing(match: Match) -> tuple[bool, list[int | None]]:
    """Say what a match would do: whether the samples are columns, and each one's clinical row."""
    row_of = {subject: row for row, subject in enumerate(match.subjects.ids) if subject is not None}
    rows = [row_of.get(subject) for subject in match.subject_of_sample]
    return match.samples.where == HEADER, rows


# Explaining a failure


def _plain_numbers_error(match: Match) -> ScreenError:
    return ScreenError(
        f"The tables share only plain numbers: {match.samples} of the features, and "
        f"{match.subjects} of the clinical table. Row numbers and genes' numbers match by chance. "
        f"If these do identify the samples, pass {match.keywords}; if not, map the real IDs with "
        "ids=."
    )


def _refuse_misread(table: Table, name: str) -> None:
    misreading = how_misread(table.labels, table.frame)
    if misreading:
        raise ScreenError(f"No IDs match, and the {name} table looks misread. {misreading}")


def _too_few_error(
    matches: list[Match], diagnosis: _Diagnosis | None, failure: Exception | None
) -> ScreenError:
    """Show some IDs of each table, from the places that were probably meant, and advise."""
    if not matches:
        return ScreenError(
            "The tables share no IDs, and rows are never matched by position. Each needs IDs in an "
            "index or a column; the features may have them in the header. Name an index of plain "
            "numbers with samples='index' or on='index'."
        )

    if diagnosis is not None:
        advice = diagnosis.advice
    elif failure is not None:
        advice = f"ids failed on some ({type(failure).__name__}: {failure})."
    else:
        advice = "Map one to the other with ids=, or say where they are with samples= and on=."

    shown = _likeliest(matches) if diagnosis is None else diagnosis.match
    samples = [each for each in shown.subject_of_sample if each is not None]
    if not samples:
        samples = shown.samples.ids
    last_first = samples[::-1]  # a header begins with the names of any annotation
    return ScreenError(
        f"Only {len(matches[0].shared):,} IDs match. In {shown.samples} of the features are "
        f"{listing(last_first, 3)}; in {shown.subjects} of the clinical table, "
        f"{listing(shown.subjects.ids, 3)}. {advice}"
    )


def _likeliest(matches: list[Match]) -> Match:
    """Among the matches that share most IDs, take the places that are most alike in length."""

    def merit(match: Match) -> tuple[int, int]:
        difference = abs(len(match.subject_of_sample) - len(match.subjects.ids))
        return len(match.shared), -difference

    return max(matches, key=merit)
