"""Make a study of a feature table and a clinical table, once their IDs are matched."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.errors import ScreenError, counted, listing, quoted, warn, written
from qascreen.inputs.aligning.matching import HEADER, INDEX, Match, best_match, read_as_repeat
from qascreen.inputs.aligning.study import Study
from qascreen.inputs.tables.columns import read_column, require_numbers
from qascreen.inputs.tables.table import Table

COPIED_CELLS = 1_000_000  # at a time, so that no second copy of the features arises
MOST_KINDS = 6  # of ending; more are serial numbers
Report = list[tuple[str, str]]


def align(
    features: Any,
    clinical: Any,
    *,
    ids: Any = None,
    samples: Any = None,
    on: Any = None,
    names: Any = None,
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
    table, subjects = Table(_with_distinct_columns(features)), Table(clinical)
    match = best_match(table, subjects, ids, samples, on)
    own, rows = _pairs(match)
    as_rows = match.samples.where == HEADER and match.samples.column is None
    if names is not None and not as_rows:
        raise ScreenError("names would be ignored: these features are columns. Leave it out.")
    x, labels, report = (
        _from_rows(table, match, own, names) if as_rows else _from_columns(table, match, own)
    )

    obs = subjects.frame.iloc[rows].set_axis(subjects.labels, axis=1)
    id_column = match.subjects.where
    if match.subjects.column is None:
        id_column = subjects.frame.index.name or "id"
        id_column = "subject_id" if id_column in obs else id_column
        obs.insert(0, id_column, [match.subjects.ids[row] for row in rows])
    obs.index = _distinct([match.samples.ids[at] for at in own])
    unused = [match.subjects.ids[row] for row in np.setdiff1d(np.arange(len(subjects)), rows)]
    matched = f"{match.samples} of the features with {match.subjects} of the clinical table"
    report = [("Matched", f"{counted(len(match.shared), 'subject')}: {matched}"), *report]
    report.append(("Left out", _left_out(unused, "clinical row", "with no features")))
    for label, notice in _readings(match, own, x):
        warn(notice)
        report.append((label, notice))
    repeated = [each for each, count in Counter(obs[id_column]).items() if count > 1]
    if repeated:
        notice = (
            f"{counted(len(repeated), 'subject')} with more than one row, such as "
            f"{listing(repeated, 3)}. All rows are kept: add + cluster({written(id_column)}) "
            "to the formula, or keep one of each."
        )
        warn(f"The study has {notice}")
        report.append(("Repeated", notice))
    return Study(x, labels, obs, tuple(report))


def _readings(match: Match, own: Ints, x: Floats) -> Iterator[tuple[str, str]]:
    """Say what was read into the samples' IDs, and name a feature that is the others' total."""
    known, subjects = set(match.samples.ids), set(match.subjects.ids)
    ids = [match.samples.ids[at] for at in own]
    stems = [
        read_as_repeat(each, known, subjects) if match.samples.column is None else each
        for each in ids
    ]
    if repeats := [each for each, stem in zip(ids, stems, strict=True) if each != stem]:
        yield (
            "Numbered",
            (
                f"{listing(repeats, 3)}: the ending was read as read_csv's mark of a repeated "
                "sample. If these are other subjects, rename or drop them first."
            ),
        )
    pairs = ((str(stem), str(match.mapped[at])) for stem, at in zip(stems, own, strict=True))
    # TCGA's -01A and -01B are vials of one kind of tissue, and what follows them names a plate.
    cuts = (
        re.match(r"[\W_]*(\d+|[^\W\d_]+)?", full[len(kept) :])
        for full, kept in pairs
        if full.startswith(kept)
    )
    endings = Counter(cut[0] for cut in cuts if cut)
    if 1 < len(endings) <= min(MOST_KINDS, len(own) / 3):
        shown = ", ".join(f"{ending!r} ({count:,})" for ending, count in endings.most_common())
        yield (
            "Suffixes",
            (
                f"ids cut off different endings: {shown}. If they mark kinds of sample, such as "
                "tumour and normal tissue, keep one kind."
            ),
        )
    last, others = x[:5, -1], np.nansum(x[:5, :-1], axis=1)
    if x.shape[1] > 3 and last.all() and np.allclose(last, others, 1e-4, 0):
        yield "Total", "The last feature is the total of the others. Drop it from the table."


def _pairs(match: Match) -> tuple[Ints, Ints]:
    """List each matched sample with its clinical row, in the order of the samples."""
    rows = defaultdict(list)
    for row, each in enumerate(match.subjects.ids):
        rows[each].append(row)
    shared, samples = match.shared, Counter(match.mapped)
    if tangled := [each for each in shared if samples[each] > 1 and len(rows[each]) > 1]:
        raise ScreenError(
            f"Both tables repeat {listing(sorted(tangled, key=str))}, so it is unclear which rows "
            "belong together. Match on the samples' own IDs, or drop the repeats on one side."
        )
    pairs = [
        (at, row) for at, each in enumerate(match.mapped) if each in shared for row in rows[each]
    ]
    own, matched = np.array(pairs).T
    return own, matched


def _from_rows(
    table: Table, match: Match, own: Ints, names: Any
) -> tuple[Floats, pd.Index, Report]:
    """Read a table whose features are rows. The rest are annotation, or unmatched samples."""
    numeric, rest = table.are_numeric(), np.setdiff1d(np.arange(len(table.labels)), own)
    x = _room(table, own, (len(own), len(table)))
    plain = np.flatnonzero(numeric[own])
    for part in np.array_split(plain, x.size // COPIED_CELLS + 1):
        x[part] = table.numbers(own[part])
    for at in np.flatnonzero(~numeric[own]):
        x[at] = require_numbers(table.at(own[at]), f"Sample {quoted(table.labels[own[at]])}")

    forms = {_form(table.labels[at]) for at in own}
    lone = [table.labels[at] for at in rest if _form(table.labels[at]) in forms]
    annotation = [at for at in rest.tolist() if _form(table.labels[at]) not in forms]
    where, given = _feature_names(table, annotation, names)
    labels = _distinct([f"row_{row + 1}" if pd.isna(v) else v for row, v in enumerate(given)])
    renamed = sum(a != b for a, b in zip(labels, given.tolist(), strict=True) if not pd.isna(b))
    described = f"rows, named by {where}"
    if renamed:
        described += f"; {counted(renamed, 'repeated name')} numbered"
    report = [
        ("Features", described),
        ("Left out", _left_out(lone, "sample", "with no clinical row")),
    ]
    if annotation:
        report.insert(1, ("Annotation", listing(table.labels[annotation], 8)))
    return x, labels, report


def _from_columns(table: Table, match: Match, own: Ints) -> tuple[Floats, pd.Index, Report]:
    """Read a table whose features are columns."""
    columns = np.setdiff1d(
        np.arange(len(table.labels)), [] if match.samples.column is None else [match.samples.column]
    )
    numeric, converted, text = table.are_numeric(), {}, []
    for at in columns[~numeric[columns]].tolist():
        column = read_column(table.at(at), table.labels[at])
        if column.levels is None and not column.unusable:
            converted[at] = column.values
        else:
            text.append(at)
    columns = np.setdiff1d(columns, text)
    if not len(columns):
        raise ScreenError("The feature table has no columns of numbers. It comes first in align.")
    x, plain = _room(table, columns, (len(columns), len(own))), np.flatnonzero(numeric[columns])
    for part in np.array_split(plain, len(columns) * len(table) // COPIED_CELLS + 1):
        x[part] = table.numbers(columns[part])[:, own]
    for at, values in converted.items():
        x[np.searchsorted(columns, at)] = values[own]

    lone = [match.samples.ids[row] for row in np.setdiff1d(np.arange(len(table)), own)]
    report = [
        ("Features", "columns"),
        ("Left out", _left_out(lone, "sample", "with no clinical row")),
    ]
    if text:
        report.insert(1, ("Annotation", listing(table.labels[text], 8)))
        warn(
            f"{listing(table.labels[text])} of the feature table hold no numbers, and were left "
            "out. To screen them by name, put them in the clinical table."
        )
    return x.T, table.labels[columns], report


def _room(table: Table, columns: Ints, shape: tuple[int, int]) -> Floats:
    narrow = set(table.frame.dtypes.iloc[columns]) == {np.dtype("float32")}
    return np.empty(shape, np.float32 if narrow else float)


def _feature_names(table: Table, annotation: list[int], names: Any) -> tuple[str, Any]:
    index = table.frame.index.to_flat_index()
    if names is not None and not (names == INDEX and table.find(INDEX) is None):
        return f"column {quoted(names)}", table.column(names)
    if names is not None or index.name is not None or index.dtype.kind not in "iu":
        return "the index", index
    filled = [at for at in annotation if table.at(at).nunique() > len(table) / 4]
    for at in sorted(filled, key=table.are_numeric().__getitem__):
        if table.at(at).dtype.kind != "f":
            return f"column {quoted(table.labels[at])}", table.at(at)
    return "their numbers", pd.Series([None] * len(table))


def _distinct(names: list[Any]) -> pd.Index:
    """Number the repeats of a name, passing over numbers that other names have taken."""
    taken, repeats, out = set(names), Counter[Any](), []
    for name in names:
        new = name
        while repeats[name] and (new := f"{name}.{repeats[name]}") in taken:
            repeats[name] += 1
        repeats[name] += 1
        taken.add(new)
        out.append(new)
    return pd.Index(out, dtype=object, tupleize_cols=False)


def _with_distinct_columns(features: Any) -> Any:
    if not isinstance(features, pd.DataFrame) or features.columns.is_unique:
        return features
    renamed = features.copy(deep=False)
    renamed.columns = _distinct(features.columns.tolist())
    return renamed


def _form(label: Any) -> str:
    """Reduce a label to its pattern: its first letters, and its punctuation."""
    text = str(label)
    return re.sub(r"\d", "0", text[:2]) + re.sub(r"[^\W_]+", "", text[2:])


def _left_out(ids: list[Any], noun: str, why: str) -> str:
    return f"{counted(len(ids), noun)} {why}" + (f": {listing(ids, 3)}" if ids else "")
