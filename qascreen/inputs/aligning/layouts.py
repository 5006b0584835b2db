"""Know a table that must be reshaped before it can be joined, and give the call that does it."""

import re
from typing import Any

import pandas as pd

from qascreen.errors import ScreenError, quoted
from qascreen.inputs.tables.table import Table

COLUMNS, ROWS = 40, 100  # that are tried: such tables are narrow, or short
_NAMES = re.compile("assay|gene|symbol|protein|feature|analyte|param|test|name", re.IGNORECASE)
_VALUES = re.compile("npx|value|aval|count|expr|tpm|intensity|abundance|result", re.IGNORECASE)
MOST_ANNOTATIONS = 200  # columns, of a list of mutations
_GENES = re.compile(r"hugo|symbol|^gene(_?name)?$", re.IGNORECASE)
_SAMPLES = re.compile("barcode|sample|patient|subject", re.IGNORECASE)
_LOCUS = re.compile("pos|start|end|chr|entrez|build", re.IGNORECASE)
_MEASURE = re.compile("npx|value|aval|expr|tpm|intensity|abundance|result|^counts?$", re.IGNORECASE)


def refuse_mutation_list(features: Table, subjects: set[Any]) -> None:
    """Stop at a table with a row for each mutation, in which no row means no mutation."""
    if len(features.labels) > MOST_ANNOTATIONS:
        return
    frame = features.frame.set_axis(features.labels, axis=1)
    texts = [c for c in frame if frame[c].dtype.kind not in "iufb"]
    values = [c for c in frame if c not in texts and not _LOCUS.search(str(c))]
    for gene in (c for c in texts if _GENES.search(str(c))):
        for sample in (c for c in texts if c != gene and _count(frame[c]) < len(frame)):
            if not (_SAMPLES.search(str(sample)) or frame[sample].isin(subjects).mean() >= 0.1):
                continue
            genes, samples = _count(frame[gene]), _count(frame[sample])
            sparse = len(frame) < genes * samples / 2 and not any(
                map(_MEASURE.search, map(str, values))
            )
            if genes > 1 and (sparse or not values):
                raise ScreenError(
                    "The features are a list with a row for each mutation. Pass "
                    f"pd.crosstab(features[{quoted(sample)}], features[{quoted(gene)}])"
                    ".clip(upper=1).reindex(sequenced, fill_value=0), where `sequenced` lists "
                    "every sample that was sequenced: one with no mutation has no row, and needs "
                    "its zeros."
                )


def refuse_long(features: Table, subjects: set[Any]) -> None:
    """Stop at a table with a row for each pair of a sample and a feature."""
    if len(features.labels) > COLUMNS:
        return
    frame = features.frame.set_axis(features.labels, axis=1)
    numeric = [c for c in frame if frame[c].dtype.kind in "iuf"]
    measured = [
        c for c in numeric if frame[c].dtype.kind == "f" or _VALUES.search(str(c))
    ] or numeric
    counts = {c: _count(frame[c]) for c in frame}
    for sample in (c for c in frame if 1 < counts[c] <= len(frame) / 2 and c not in measured):
        each = len(frame) / counts[sample]
        visits = each <= 5 and len(numeric) > 1  # of each subject, with several features
        if visits or not measured or frame[sample].isin(subjects).mean() < 0.1:
            continue
        names = [
            c
            for c in frame
            if c != sample and c not in numeric and 0.5 * each <= counts[c] <= 2 * each
            and frame.duplicated([sample, c]).mean() < 0.05
        ]  # fmt: skip
        if names and (
            each > 5
            or any(_NAMES.search(str(c)) for c in names)
            or _VALUES.search(str(measured[0]))
        ):
            name = max(
                names,
                key=lambda c: (
                    not frame.duplicated([sample, c]).any(),
                    bool(_NAMES.search(str(c))),
                ),
            )
            value = max(measured, key=lambda c: (bool(_VALUES.search(str(c))), counts[c]))
            how = "pivot_table" if frame.duplicated([sample, name]).any() else "pivot"
            raise ScreenError(
                "The features are a long table, with a row for each sample and feature. Pass "
                f"features.{how}(index={quoted(sample)}, columns={quoted(name)}, "
                f"values={quoted(value)}){', which averages repeats' * (how != 'pivot')}."
            )


def refuse_sideways(clinical: Table, samples: set[Any]) -> None:
    """Stop at a clinical table that has a column for each subject."""
    labels, enough = clinical.labels, max(len(clinical.labels) / 10, 3)
    turned = "clinical.T"
    if clinical.frame.index.dtype.kind in "iu" and len(labels):
        turned = f"clinical.set_index({quoted(labels[0])}).T"
    rows = [labels.tolist(), *clinical.frame.iloc[:ROWS].to_numpy(object).tolist()]
    if any(
        len({cell for cell in row if isinstance(cell, str)} & samples) >= enough for row in rows
    ):
        raise ScreenError(
            f"The clinical table lies on its side, with a column for each subject. Pass {turned}, "
            "and rename any rows that share a name, as GEO's characteristics do."
        )


def _count(column: pd.Series) -> int:
    try:
        return int(column.nunique())
    except TypeError:  # lists and the like
        return 0
