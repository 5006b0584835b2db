"""Copy the matched samples' features out of a feature table, whichever way round it lies.

`samples` holds the matched samples' positions along the axis that has their IDs. The copy has one
row for each entry, so a sample with two clinical rows is there twice.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.errors import ScreenError, counted, listing, quoted, warn
from qascreen.inputs.aligning.matching import INDEX, Place
from qascreen.inputs.aligning.study import ReportLine
from qascreen.inputs.tables.columns import read_column, require_numbers
from qascreen.inputs.tables.table import Table

COPIED_CELLS = 1_000_000  # at a time, so that no second copy of all the features arises
MIN_DISTINCT_NAMES = 0.25  # for each row, in a column that names features and is no mere class


class CopiedFeatures(NamedTuple):
    """The features of the matched samples."""

    values: Floats  # (samples, features)
    names: pd.Index
    report: list[ReportLine]


def copy_feature_rows(table: Table, samples: Ints, names: Hashable) -> CopiedFeatures:
    """Read a table with a row for each feature. `names` is the argument of `align`."""
    values = _empty_like_columns(table, samples, n_values=len(table))
    is_numeric = table.are_numeric()[samples]
    for block in _blocks(np.flatnonzero(is_numeric), values.size):
        values[block] = table.numbers(samples[block])
    for row in np.flatnonzero(~is_numeric):
        column = samples[row]
        values[row] = require_numbers(table.at(column), f"Sample {quoted(table.labels[column])}")

    # Another column is a sample too if its label looks like the matched samples' labels.
    sample_patterns = {_pattern(label) for label in table.labels[samples]}
    unmatched = []
    annotation = []
    for column in np.setdiff1d(np.arange(len(table.labels)), samples).tolist():
        label = table.labels[column]
        if _pattern(label) in sample_patterns:
            unmatched.append(label)
        else:
            annotation.append(column)

    feature_names, naming = _name_rows(table, annotation, names)
    report = _report(f"rows, named by {naming}", table.labels[annotation], unmatched)
    return CopiedFeatures(values, feature_names, report)


def copy_feature_columns(table: Table, samples: Ints, place: Place) -> CopiedFeatures:
    """Read a table with a column for each feature, whose IDs lie in the `place`."""
    is_feature = np.ones(len(table.labels), bool)
    if place.column is not None:
        is_feature[place.column] = False

    # A column of another type may still hold numbers. If it does not, it is annotation.
    is_numeric = table.are_numeric()
    converted = {}
    annotation = []
    for position in np.flatnonzero(is_feature & ~is_numeric).tolist():
        column = read_column(table.at(position), table.labels[position])
        if column.levels is None and not column.unusable:
            converted[position] = column.values
        else:
            annotation.append(position)
    is_feature[annotation] = False
    columns = np.flatnonzero(is_feature)
    if not len(columns):
        raise ScreenError("The feature table has no columns of numbers. It comes first in align.")

    by_feature = _empty_like_columns(table, columns, n_values=len(samples))
    for block in _blocks(np.flatnonzero(is_numeric[columns]), len(columns) * len(table)):
        by_feature[block] = table.numbers(columns[block])[:, samples]
    for position, numbers in converted.items():
        by_feature[np.searchsorted(columns, position)] = numbers[samples]

    if annotation:
        warn(
            f"{listing(table.labels[annotation])} of the feature table hold no numbers, and were "
            "left out. To screen them by name, put them in the clinical table."
        )
    unmatched = [place.ids[row] for row in np.setdiff1d(np.arange(len(table)), samples)]
    report = _report("columns", table.labels[annotation], unmatched)
    return CopiedFeatures(by_feature.T, table.labels[columns], report)


def numbered_repeats(names: Sequence[Hashable]) -> pd.Index:
    """Make names distinct as R does (A, A.1, A.2), passing over any that are taken already."""
    taken = set(names)
    next_number: Counter[Hashable] = Counter()  # 0 for a name that has not come up yet
    distinct = []
    for name in names:
        new_name = name
        if next_number[name] > 0:
            while f"{name}.{next_number[name]}" in taken:
                next_number[name] += 1
            new_name = f"{name}.{next_number[name]}"
            taken.add(new_name)
        next_number[name] += 1
        distinct.append(new_name)
    return pd.Index(distinct, dtype=object, tupleize_cols=False)


def left_out_line(ids: Sequence[Hashable], noun: str, reason: str) -> ReportLine:
    """Count what found no partner in the other table, and name the first few."""
    text = f"{counted(len(ids), noun)} {reason}"
    if ids:
        text += f": {listing(ids, 3)}"
    return "Left out", text


def _report(layout: str, annotation: pd.Index, unmatched: list[Hashable]) -> list[ReportLine]:
    report = [("Features", layout)]
    if len(annotation):
        report.append(("Annotation", listing(annotation, 8)))
    report.append(left_out_line(unmatched, "sample", "with no clinical row"))
    return report


def _empty_like_columns(table: Table, columns: Ints, n_values: int) -> Floats:
    """Make a (columns, n_values) array: in float32 if all the columns are, and else in float64."""
    dtypes = set(table.frame.dtypes.iloc[columns])
    dtype = np.float32 if dtypes == {np.dtype("float32")} else np.float64
    return np.empty((len(columns), n_values), dtype)


def _blocks(positions: Ints, n_cells: int) -> list[Ints]:
    """Split the columns of a table of `n_cells` into blocks of `COPIED_CELLS` or so."""
    return np.array_split(positions, n_cells // COPIED_CELLS + 1)


def _pattern(label: Hashable) -> str:
    """Reduce a label to its first two characters and its punctuation: TCGA-02-0047 is TC--."""
    text = str(label)
    start = re.sub(r"\d", "0", text[:2])
    punctuation = re.sub(r"[^\W_]+", "", text[2:])
    return start + punctuation


def _name_rows(table: Table, annotation: list[int], names: Hashable) -> tuple[pd.Index, str]:
    """Give every row a distinct name, and say where the names came from."""
    given, naming = _find_row_names(table, annotation, names)
    filled = [f"row_{row}" if pd.isna(name) else name for row, name in enumerate(given, 1)]
    distinct = numbered_repeats(filled)

    n_numbered = 0
    for old, new in zip(given, distinct, strict=True):
        if not pd.isna(old) and new != old:
            n_numbered += 1
    if n_numbered:
        naming += f"; {counted(n_numbered, 'repeated name')} numbered"
    return distinct, naming


def _find_row_names(
    table: Table, annotation: list[int], names: Hashable
) -> tuple[list[Hashable], str]:
    """Find the rows' names where the user says, or else in the index or an annotation column."""
    index = table.frame.index.to_flat_index()
    if names is not None:
        if names == INDEX and table.find(INDEX) is None:
            return index.tolist(), "the index"
        return table.column(names).tolist(), f"column {quoted(names)}"
    if index.name is not None or index.dtype.kind not in "iu":
        return index.tolist(), "the index"

    # Symbols make better names than numbers do, so the columns of text are tried first.
    is_numeric = table.are_numeric()
    for position in sorted(annotation, key=lambda position: is_numeric[position]):
        column = table.at(position)
        if column.dtype.kind != "f" and column.nunique() > MIN_DISTINCT_NAMES * len(table):
            return column.tolist(), f"column {quoted(table.labels[position])}"
    return [None] * len(table), "their numbers"
