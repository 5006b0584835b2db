"""Make a study of a feature table and a clinical table, by the IDs that they share."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.errors import ScreenError, counted, listing, warn, written
from qascreen.inputs.aligning.copying import (
    copy_feature_columns,
    copy_feature_rows,
    left_out_line,
    numbered_repeats,
)
from qascreen.inputs.aligning.matching import HEADER, Match, best_match, without_repeat_marks
from qascreen.inputs.aligning.study import ReportLine, Study
from qascreen.inputs.dataset import UserData
from qascreen.inputs.tables.table import Table

# Endings of IDs mark kinds of sample if they are few and common. Others are serial numbers.
MAX_KINDS_OF_SAMPLE = 6
MIN_SAMPLES_PER_KIND = 3

# The last feature is called a total if it is the sum of the others in the first few samples.
SAMPLES_SUMMED = 5
MIN_FEATURES_SUMMED = 3
TOTAL_TOLERANCE = 1e-4  # relative; a file's figures are rounded

# Any punctuation, then one run of digits or of letters. Of TCGA's "-01A-11R" that is "-01", the
# kind of tissue. What follows it names a vial and a plate.
_ENDING = re.compile(r"[\W_]*(\d+|[^\W\d_]+)?")


class _Pairs(NamedTuple):
    """The rows of a study. Each pairs a sample with a clinical row."""

    samples: Ints  # positions among the feature table's IDs
    clinical_rows: Ints


def align(
    features: UserData,
    clinical: UserData,
    *,
    ids: UserData = None,
    samples: Hashable = None,
    on: Hashable = None,
    names: Hashable = None,
) -> Study:
    """Join a table of features to a clinical table, by the IDs that they share.

    The features may be rows or columns. Where the IDs lie is found from which of them match, and
    never from their order. Print the study to see what was matched, and what was left out.

    Parameters
    ----------
    features, clinical : pandas or Polars frame
        Neither is modified, and the features are copied once.
    ids : function or mapping, optional
        From the feature table's IDs to the clinical ones, such as ``lambda sample: sample[:12]``.
    samples : "header", "index" or a column's name, optional
        Where the feature table has its IDs, if that is ambiguous, as it is for numbers from 1.
    on : "index" or a column's name, optional
        Where the clinical table has them, likewise.
    names : "index" or a column's name, optional
        What names the features, if they are rows. By default an index of labels, or else the
        first column of text. A repeated name gets ``.1``, ``.2`` and so on, as in R.

    Returns
    -------
    Study
        In a formula, ``.`` is its features, and any clinical column can be named.

    Examples
    --------
    >>> import pandas as pd, qascreen as qa
    >>> genes = pd.DataFrame({"gene": ["A", "B"], "p1-t": [1, 2], "p2-t": [3, 4], "p3-t": [5, 7]})
    >>> clinical = pd.DataFrame({"patient": ["p3", "p2", "p1"], "age": [70, 60, 50]})
    >>> qa.align(genes, clinical, ids=lambda sample: sample[:2]).obs["age"].tolist()
    [50, 60, 70]
    """
    feature_table = Table(_with_distinct_columns(features))
    clinical_table = Table(clinical)
    match = best_match(feature_table, clinical_table, ids, samples, on)
    pairs = _pair_rows(match)

    if match.samples.where == HEADER and match.samples.column is None:
        copied = copy_feature_rows(feature_table, pairs.samples, names)
    elif names is None:
        copied = copy_feature_columns(feature_table, pairs.samples, match.samples)
    else:
        raise ScreenError("names would be ignored: these features are columns. Leave it out.")
    matched_rows, id_column = _clinical_rows(clinical_table, match, pairs)

    report = [_matched_line(match), *copied.report, _unmatched_line(match, pairs)]
    notices = [
        *_repeat_marks(match, pairs.samples),
        *_kinds_of_sample(match, pairs.samples),
        *_total_feature(copied.values),
    ]
    for label, notice in notices:
        warn(notice)
        report.append((label, notice))
    for label, notice in _repeated_subjects(matched_rows[id_column], id_column):
        warn(f"The study has {notice}")
        report.append((label, notice))
    return Study(copied.values, copied.names, matched_rows, tuple(report))


def _with_distinct_columns(features: UserData) -> UserData:
    """Number a frame's repeated labels, as read_csv would have."""
    if not isinstance(features, pd.DataFrame) or features.columns.is_unique:
        return features
    renamed = features.copy(deep=False)
    renamed.columns = numbered_repeats(features.columns.tolist())
    return renamed


def _pair_rows(match: Match) -> _Pairs:
    """Pair each matched sample with each of its subject's clinical rows, in the samples' order."""
    rows_of_subject = defaultdict(list)
    for row, subject in enumerate(match.subjects.ids):
        rows_of_subject[subject].append(row)

    n_samples = Counter(match.subject_of_sample)
    repeated_in_both = []
    for subject in match.shared:
        if n_samples[subject] > 1 and len(rows_of_subject[subject]) > 1:
            repeated_in_both.append(subject)
    if repeated_in_both:
        raise ScreenError(
            f"Both tables repeat {listing(sorted(repeated_in_both, key=str))}, so it is unclear "
            "which rows belong together. Match on the samples' own IDs, or drop the repeats on one "
            "side."
        )

    samples = []
    clinical_rows = []
    for sample, subject in enumerate(match.subject_of_sample):
        if subject in match.shared:
            for row in rows_of_subject[subject]:
                samples.append(sample)
                clinical_rows.append(row)
    return _Pairs(np.array(samples), np.array(clinical_rows))


def _clinical_rows(clinical: Table, match: Match, pairs: _Pairs) -> tuple[pd.DataFrame, Hashable]:
    """Take the matched clinical rows, indexed by sample, and name their column of subjects' IDs."""
    frame = clinical.frame.iloc[pairs.clinical_rows].set_axis(clinical.labels, axis=1)
    id_column = match.subjects.where
    if match.subjects.column is None:
        # The subjects' IDs are the index, which the samples' are about to replace.
        id_column = clinical.frame.index.name or "id"
        if id_column in frame:
            id_column = "subject_id"
        frame.insert(0, id_column, [match.subjects.ids[row] for row in pairs.clinical_rows])
    frame.index = numbered_repeats([match.samples.ids[sample] for sample in pairs.samples])
    return frame, id_column


def _matched_line(match: Match) -> ReportLine:
    subjects = counted(len(match.shared), "subject")
    places = f"{match.samples} of the features with {match.subjects} of the clinical table"
    return "Matched", f"{subjects}: {places}"


def _unmatched_line(match: Match, pairs: _Pairs) -> ReportLine:
    ids = match.subjects.ids
    unmatched_rows = np.setdiff1d(np.arange(len(ids)), pairs.clinical_rows)
    return left_out_line([ids[row] for row in unmatched_rows], "clinical row", "with no features")


# Each of these checks yields a line for the study's report, if there is cause for a notice.


def _repeat_marks(match: Match, samples: Ints) -> Iterator[ReportLine]:
    """Name the samples, such as "S1.1", that were taken for a second sample of "S1"."""
    ids = match.samples.ids
    unmarked = without_repeat_marks(match.samples, set(match.subjects.ids))
    repeats = [ids[sample] for sample in samples if ids[sample] != unmarked[sample]]
    if repeats:
        notice = (
            f"{listing(repeats, 3)}: the ending was read as read_csv's mark of a repeated "
            "sample. If these are other subjects, rename or drop them first."
        )
        yield "Numbered", notice


def _kinds_of_sample(match: Match, samples: Ints) -> Iterator[ReportLine]:
    """Count the endings that ``ids=`` cut off, if they seem to mark kinds of sample."""
    unmarked = without_repeat_marks(match.samples, set(match.subjects.ids))
    endings: Counter[str] = Counter()
    for sample in samples:
        whole = str(unmarked[sample])
        kept = str(match.subject_of_sample[sample])
        ending = _ENDING.match(whole, len(kept))
        if whole.startswith(kept) and ending is not None:
            endings[ending[0]] += 1

    if 1 < len(endings) <= min(MAX_KINDS_OF_SAMPLE, len(samples) / MIN_SAMPLES_PER_KIND):
        shown = ", ".join(f"{ending!r} ({count:,})" for ending, count in endings.most_common())
        notice = (
            f"ids cut off different endings: {shown}. If they mark kinds of sample, such as "
            "tumour and normal tissue, keep one kind."
        )
        yield "Suffixes", notice


def _total_feature(values: Floats) -> Iterator[ReportLine]:
    """Notice a last feature that is the sum of the others, as a spreadsheet's last line may be."""
    last = values[:SAMPLES_SUMMED, -1]
    others = values[:SAMPLES_SUMMED, :-1]
    if others.shape[1] < MIN_FEATURES_SUMMED or (last == 0).any():
        return
    if np.allclose(last, np.nansum(others, axis=1), rtol=TOTAL_TOLERANCE, atol=0):
        yield "Total", "The last feature is the total of the others. Drop it from the table."


def _repeated_subjects(subjects: pd.Series, id_column: Hashable) -> Iterator[ReportLine]:
    """Name the subjects that have several rows, which a screen would take for independent."""
    repeated = [subject for subject, count in Counter(subjects).items() if count > 1]
    if repeated:
        notice = (
            f"{counted(len(repeated), 'subject')} with more than one row, such as "
            f"{listing(repeated, 3)}. All rows are kept: add + cluster({written(id_column)}) "
            "to the formula, or keep one of each."
        )
        yield "Repeated", notice
