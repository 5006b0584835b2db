"""Recognise a table that must be reshaped before it can be joined, and give the call that does it.

Each check is a rule of thumb that raises an error or does nothing. `subjects` holds the IDs that
the clinical table may have, and `samples` those that the feature table may have.
"""

import re
from collections.abc import Hashable, Iterable
from typing import NoReturn

import pandas as pd

from qascreen.errors import ScreenError, quoted
from qascreen.inputs.tables.table import Table

# A table with more columns than these is taken to have one for each feature or sample.
MAX_COLUMNS_OF_LONG_TABLE = 40
MAX_COLUMNS_OF_MUTATION_LIST = 200  # a MAF file has over a hundred columns of annotation

MIN_KNOWN_FRACTION = 0.1  # of a column's or a row's cells must be known IDs, for it to hold IDs
MIN_KNOWN_IN_ROW = 3  # fewer could be there by chance
MAX_VISITS = 5  # so few rows for each subject may be visits, and not features
MAX_REPEATED_PAIRS = 0.05  # of a long table's rows may measure a sample's feature a second time
ROWS_SEARCHED = 100  # for IDs, in a clinical table that lies on its side and so is short


def _heading(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


# The headings of a long table, such as Olink's or an ADaM file.
_FEATURE_HEADING = _heading("assay|gene|symbol|protein|feature|analyte|param|test|name")
_VALUE_HEADING = _heading("npx|value|aval|count|expr|tpm|intensity|abundance|result")

# The headings of a list of mutations. There, a column such as t_alt_count is no measurement.
_GENE_HEADING = _heading("hugo|symbol|^gene(_?name)?$")
_SAMPLE_HEADING = _heading("barcode|sample|patient|subject")
_LOCUS_HEADING = _heading("pos|start|end|chr|entrez|build")
_MEASUREMENT_HEADING = _heading("npx|value|aval|expr|tpm|intensity|abundance|result|^counts?$")


def refuse_mutation_list(features: Table, subjects: set[Hashable]) -> None:
    """Stop at a table with a row for each mutation, in which no row means no mutation."""
    if len(features.labels) > MAX_COLUMNS_OF_MUTATION_LIST:
        return
    frame = features.frame.set_axis(features.labels, axis=1)
    text_columns = []
    value_columns = []
    for label in frame:
        if frame[label].dtype.kind not in "iufb":
            text_columns.append(label)
        elif not _fits(_LOCUS_HEADING, label):
            value_columns.append(label)
    has_measurement = _any_fits(_MEASUREMENT_HEADING, value_columns)

    gene_columns = [label for label in text_columns if _fits(_GENE_HEADING, label)]
    for gene in gene_columns:
        n_genes = _count_distinct(frame[gene])
        for sample in text_columns:
            if sample == gene or not _repeats_samples(frame[sample], subjects):
                continue
            # A long table of measurements has nearly every pair of a gene and a sample.
            n_pairs = n_genes * _count_distinct(frame[sample])
            is_sparse = len(frame) < n_pairs / 2 and not has_measurement
            if n_genes > 1 and (is_sparse or not value_columns):
                raise ScreenError(
                    "The features are a list with a row for each mutation. Pass "
                    f"pd.crosstab(features[{quoted(sample)}], features[{quoted(gene)}])"
                    ".clip(upper=1).reindex(sequenced, fill_value=0), where `sequenced` lists "
                    "every sample that was sequenced: one with no mutation has no row, and needs "
                    "its zeros."
                )


def _repeats_samples(column: pd.Series, subjects: set[Hashable]) -> bool:
    """Tell whether a column holds samples' IDs, some of them more than once."""
    if _count_distinct(column) == len(column):
        return False
    return _fits(_SAMPLE_HEADING, column.name) or _holds_subjects(column, subjects)


def refuse_long(features: Table, subjects: set[Hashable]) -> None:
    """Stop at a table with a row for each pair of a sample and a feature."""
    if len(features.labels) > MAX_COLUMNS_OF_LONG_TABLE:
        return
    frame = features.frame.set_axis(features.labels, axis=1)
    numeric = [label for label in frame if frame[label].dtype.kind in "iuf"]
    if not numeric:
        return
    measured = [label for label in numeric if _is_measurement(frame[label])]
    if not measured:
        measured = numeric

    for sample in frame:
        if sample in measured:
            continue
        n_samples = _count_distinct(frame[sample])
        if not 1 < n_samples <= len(frame) / 2:
            continue
        rows_per_sample = len(frame) / n_samples
        may_be_visits = rows_per_sample <= MAX_VISITS
        # A few rows for each subject, with several numeric columns, are visits in a wide table.
        if (may_be_visits and len(numeric) > 1) or not _holds_subjects(frame[sample], subjects):
            continue

        others = [label for label in frame if label != sample and label not in numeric]
        naming = [label for label in others if _names_features(frame, sample, label)]
        has_long_headings = _any_fits(_FEATURE_HEADING, naming) or _fits(
            _VALUE_HEADING, measured[0]
        )
        if naming and (has_long_headings or not may_be_visits):
            _advise_pivot(frame, sample, naming, measured)


def _is_measurement(column: pd.Series) -> bool:
    """Tell a numeric column of values from one of codes or serial numbers."""
    return column.dtype.kind == "f" or _fits(_VALUE_HEADING, column.name)


def _names_features(frame: pd.DataFrame, sample: Hashable, label: Hashable) -> bool:
    """Tell whether a column has about one value for each of a sample's rows, and seldom twice."""
    rows_per_sample = len(frame) / _count_distinct(frame[sample])
    if not rows_per_sample / 2 <= _count_distinct(frame[label]) <= 2 * rows_per_sample:
        return False
    return frame.duplicated([sample, label]).mean() < MAX_REPEATED_PAIRS


def _advise_pivot(
    frame: pd.DataFrame, sample: Hashable, naming: list[Hashable], measured: list[Hashable]
) -> NoReturn:
    """Raise the error for a long table, with the likeliest columns of names and of values."""

    def has_repeats(label: Hashable) -> bool:
        return bool(frame.duplicated([sample, label]).any())

    def merit_as_names(label: Hashable) -> tuple[bool, bool]:
        return not has_repeats(label), _fits(_FEATURE_HEADING, label)

    def merit_as_values(label: Hashable) -> tuple[bool, int]:
        return _fits(_VALUE_HEADING, label), _count_distinct(frame[label])

    names = max(naming, key=merit_as_names)
    values = max(measured, key=merit_as_values)
    arguments = f"index={quoted(sample)}, columns={quoted(names)}, values={quoted(values)}"
    if has_repeats(names):
        advice = f"features.pivot_table({arguments}), which averages repeats"
    else:
        advice = f"features.pivot({arguments})"
    raise ScreenError(
        f"The features are a long table, with a row for each sample and feature. Pass {advice}."
    )


def refuse_sideways(clinical: Table, samples: set[Hashable]) -> None:
    """Stop at a clinical table that has a column for each subject."""
    labels = clinical.labels
    transposed = "clinical.T"
    if clinical.frame.index.dtype.kind in "iu" and len(labels):
        # The rows are only numbered, so the first column has the variables' names.
        transposed = f"clinical.set_index({quoted(labels[0])}).T"

    enough = max(len(labels) * MIN_KNOWN_FRACTION, MIN_KNOWN_IN_ROW)
    first_rows = clinical.frame.iloc[:ROWS_SEARCHED].to_numpy(object).tolist()
    for row in [labels.tolist(), *first_rows]:
        texts = {cell for cell in row if isinstance(cell, str)}
        if len(texts & samples) >= enough:
            raise ScreenError(
                "The clinical table lies on its side, with a column for each subject. Pass "
                f"{transposed}, and rename any rows that share a name, as GEO's characteristics do."
            )


def _fits(heading: re.Pattern[str], label: Hashable) -> bool:
    return heading.search(str(label)) is not None


def _any_fits(heading: re.Pattern[str], labels: Iterable[Hashable]) -> bool:
    return any(_fits(heading, label) for label in labels)


def _holds_subjects(column: pd.Series, subjects: set[Hashable]) -> bool:
    return column.isin(subjects).mean() >= MIN_KNOWN_FRACTION


def _count_distinct(column: pd.Series) -> int:
    """Count a column's distinct values. One of lists, which cannot be compared, has none."""
    try:
        return int(column.nunique())
    except TypeError:
        return 0
