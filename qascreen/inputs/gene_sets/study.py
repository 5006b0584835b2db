"""Turn features into the scores of sets of them, which are then features like any other."""

import hashlib
import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from qascreen.core import checks
from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError, counted, listing, warn
from qascreen.inputs.aligning.study import ReportLine, Study
from qascreen.inputs.dataset import UserData, check_layer
from qascreen.inputs.gene_sets.reading import GeneSets, Wanted, read_sets
from qascreen.inputs.gene_sets.scores import (
    GeneCounts,
    Genes,
    find_columns,
    set_scores,
    single_precision,
)
from qascreen.inputs.gene_sets.scoring import (
    SetFingerprints,
    SetScoring,
    fingerprint_of_genes,
    mark_of,
)
from qascreen.inputs.tables.joined import JoinedTable, open_table
from qascreen.inputs.tables.table import Table

FEWEST_ROWS = 30  # that can serve as their own reference without a notice

# A change of spelling is advised if it finds a fifth more genes, and more than a stray pair.
RESPELLING_GAIN = 1.2
RESPELLING_MARGIN = 2
MIN_OVERLAP = 0.05  # of the shorter list of genes; with less, the kinds of identifier differ

DIGESTED_GENES = 3  # enough to tell one cohort from another
DIGEST_LENGTH = 8  # hexadecimal digits


class _FoundSets(NamedTuple):
    """The user's sets, looked up in the reference. A gene is known by its place in `genes`."""

    listed: GeneSets
    listed_genes: set[str]  # those of all the sets, found or not
    genes: Genes  # the reference's columns that are needed
    counts: GeneCounts  # of those genes, in the reference
    found: dict[Hashable, dict[int, float]]  # the weights of each set's genes that have values
    kept: list[Hashable]  # the sets of which enough genes were found
    n_found: int  # of the listed genes


def gene_sets(
    data: UserData,
    sets: UserData,
    *,
    min_size: int = 5,
    relative: bool = False,
    features: UserData = None,
    layer: str | None = None,
    reference: UserData = None,
) -> Study:
    """Score each subject on each set of genes, as the mean of the genes' normal scores.

    No outcome is used, so a screen of the scores holds however the genes correlate. A mean misses a
    set whose genes pull both ways: give those their signs. For a subject who lacks some of a set's
    genes, the mean of the rest is scaled to the spread that the mean of all has.

    Parameters
    ----------
    data : DataFrame, Study or AnnData
        It is read a block at a time, and never modified.
    sets : mapping, table, or the path of a GMT or GMX file
        A mapping gives each set's genes: a list, or their signs, as in ``{"ESR1": 1, "EGFR": -1}``.
        A table has a row for each set and gene, with any weight in a third column. A file may be
        zipped.
    min_size : int, default 5
        Leave out the sets of which fewer genes are found.
    relative : bool, default False
        Take off each subject's mean over all genes, to ask whether a set stands out from the rest.
    features : optional
        Which columns are genes, as in `screen`. A plain frame needs it for `relative`.
    layer : str, optional
        Of an AnnData.
    reference : DataFrame, Study or AnnData, optional
        The training cohort's genes. Each value is then ranked among that cohort's, so new patients
        can be scored one at a time. By default the rows of `data` are ranked among themselves.

    Returns
    -------
    Study
        In a formula, ``.`` is the sets, and the other columns can be named. Its ``sets`` lists the
        genes found. To see which drive a set, screen `data` with ``features=`` those.

    Examples
    --------
    >>> import qascreen as qa
    >>> df = qa.simulate.example("hazards", p=50, seed=0).data
    >>> study = qa.gene_sets(df, {"real": ["x1", "x2", "x3"], "noise": ["x7", "x8"]}, min_size=2)
    >>> qa.screen("Surv(time, status) ~ .", study, "all").ranking
    ['real', 'noise']
    """
    # 1. Open the data, and the reference among whose rows the genes are ranked.
    checks.whole_number("min_size", min_size, 1)
    table = open_table(data, layer)
    genes_lie_apart = isinstance(table, JoinedTable)  # from the clinical columns
    check_layer(layer, has_layers=genes_lie_apart)
    if relative and features is None and not genes_lie_apart:
        raise ScreenError(
            "relative needs to know which columns are genes. Name them with features=."
        )
    reference_table = table if reference is None else _open_reference(reference, layer)
    reference_table.choose(features)
    labels = reference_table.labels.tolist()
    candidates = [str(labels[position]) for position in reference_table.dotted]

    # 2. Find the sets' genes. The reference alone decides which genes and sets are used.
    lookup = _find_sets(
        read_sets(sets, Wanted(candidates, min_size)),
        reference_table,
        candidates,
        min_size,
        relative,
    )
    _check_enough_found(lookup, candidates, min_size)
    weights = _weight_matrix(lookup)
    members = np.unique(weights.indices)

    # 3. Score the rows.
    if reference is None:
        genes = lookup.genes
        present = lookup.counts.present
    else:
        genes = Genes(table, lookup.genes.names)
        present = genes.counts().present
    _check_data(genes, lookup.genes, members, present)
    background = np.flatnonzero(lookup.counts.present) if relative else None
    scores = set_scores(genes, lookup.genes, weights, present < len(table), background)

    # 4. Keep the other columns. Without features=, only the sets' members are known to be genes.
    gene_columns = genes.columns[members] if features is None else find_columns(table, candidates)
    return Study(
        _features=scores.T,
        _feature_names=pd.Index(lookup.kept, dtype=object, tupleize_cols=False),
        _clinical=_clinical_columns(table, gene_columns),
        _report=tuple(_report(lookup, members, min_size)),
        _sets=_table_of_sets(lookup),
        _set_scoring=_scoring(lookup, weights, background, among_own_rows=reference is None),
    )


def _open_reference(reference: UserData, layer: str | None) -> Table:
    if isinstance(reference, Study) and reference.sets is not None:
        raise ScreenError(
            "reference holds the scores of sets. Pass the training cohort's genes: the data from "
            "which those were made."
        )
    return open_table(reference, layer)


def _find_sets(
    listed: GeneSets, reference: Table, candidates: list[str], min_size: int, relative: bool
) -> _FoundSets:
    """Look up the sets' genes among the `candidates`, the reference's columns that may be genes."""
    listed_genes: set[str] = set()
    for weights in listed.weights.values():
        listed_genes.update(weights)

    # A relative score needs every gene, for the mean that it takes off.
    needed = [name for name in candidates if relative or name in listed_genes]
    genes = Genes(reference, needed)
    counts = genes.counts()
    place_of = {needed[place]: place for place in np.flatnonzero(counts.present).tolist()}

    found = {}
    for name, weights in listed.weights.items():
        found[name] = {place_of[gene]: weights[gene] for gene in weights if gene in place_of}
    return _FoundSets(
        listed=listed,
        listed_genes=listed_genes,
        genes=genes,
        counts=counts,
        found=found,
        kept=[name for name in found if len(found[name]) >= min_size],
        n_found=len(listed_genes.intersection(place_of)),
    )


def _weight_matrix(lookup: _FoundSets) -> csr_array:
    """Put the weights of the kept sets in a sparse (sets, genes) matrix."""
    genes: list[int] = []
    weights: list[float] = []
    row_starts = [0]
    for name in lookup.kept:
        genes.extend(lookup.found[name].keys())
        weights.extend(lookup.found[name].values())
        row_starts.append(len(genes))
    shape = (len(lookup.kept), len(lookup.genes.names))
    return csr_array((weights, genes, row_starts), shape)


def _clinical_columns(table: Table, gene_columns: Ints) -> pd.DataFrame:
    """Keep the columns that are no genes."""
    if isinstance(table, JoinedTable):
        return table.frame.set_axis(table.labels[table.width :], axis=1).copy()
    others = np.setdiff1d(np.arange(table.width), gene_columns)
    return table.frame.iloc[:, others].set_axis(table.labels[others], axis=1)


def _scoring(
    lookup: _FoundSets, weights: csr_array, background: Ints | None, among_own_rows: bool
) -> SetScoring:
    """Record how the scores were made. `weights` is the (sets, genes) matrix of the kept sets."""
    names = lookup.genes.names
    mark_by_name = {name: mark_of(name) for name in lookup.listed_genes.union(names)}
    marks = np.array([mark_by_name[name] for name in names])

    magnitudes = abs(weights)
    totals = magnitudes.sum(axis=1)
    found = weights @ marks / totals
    # With the marks as weights, two genes that trade their values change the fingerprints too.
    mean_sizes = magnitudes @ (marks * lookup.counts.mean_size) / totals
    largest_sizes = magnitudes @ (marks * lookup.counts.largest_size) / totals

    sets = {}
    for row, name in enumerate(lookup.kept):
        sets[name] = SetFingerprints(
            listed=fingerprint_of_genes(lookup.listed.weights[name], mark_by_name),
            found=float(found[row]),
            mean_size=float(mean_sizes[row]),
            largest_size=float(largest_sizes[row]),
        )
    return SetScoring(
        sets=sets,
        background=None if background is None else float(marks[background].mean()),
        among_own_rows=among_own_rows,
        leading_digest=_leading_digest(lookup.genes, np.unique(weights.indices)),
    )


def _leading_digest(reference: Genes, members: Ints) -> str:
    """Digest the first few genes of the sets, for models that were stored with no fingerprints.

    The values are sorted, so the order of the rows does not matter.
    """
    values = reference.read(members[:DIGESTED_GENES]).x
    in_order = single_precision(np.sort(values, axis=1))
    return hashlib.sha256(in_order.tobytes()).hexdigest()[:DIGEST_LENGTH]


# Errors and notices


def _check_enough_found(lookup: _FoundSets, candidates: list[str], min_size: int) -> None:
    """Stop if no set is left, and warn if the sets seem to name genes otherwise than the data."""
    cause = _why_few_match(lookup.listed_genes, set(candidates))
    how_many = f"{lookup.n_found:,} of the sets' {len(lookup.listed_genes):,}"
    if not lookup.kept:
        advice = cause if cause else "Lower min_size."
        raise ScreenError(
            f"No set has {counted(min_size, 'gene')} in the data: {how_many} were found. {advice}"
        )
    if cause:
        warn(f"Only {how_many} genes were found. {cause}")


def _without_version(name: str) -> str:
    """Cut "ENSG00000141510.17" or "TP53|7157" to its first part."""
    return re.split(r"[.|]", name)[0]


_RESPELLINGS: list[tuple[Callable[[str], str], str]] = [
    (
        str.casefold,
        "The names differ in letter case, as mouse and human symbols do: put both in one case.",
    ),
    (_without_version, "Some names end in a version or a second ID: cut that off."),
]


def _why_few_match(genes: set[str], columns: set[str]) -> str:
    """Explain why few genes were found, if spelling or the kind of identifier does; else ""."""
    n_shared = len(genes & columns)
    to_beat = RESPELLING_GAIN * n_shared + RESPELLING_MARGIN if n_shared else 0
    for respell, advice in _RESPELLINGS:
        shared_if_respelt = set(map(respell, genes)) & set(map(respell, columns))
        if len(shared_if_respelt) > to_beat:
            return advice
    if n_shared >= MIN_OVERLAP * min(len(genes), len(columns)):
        return ""
    return (
        f"The sets name genes as {listing(sorted(genes)[:3])}, and the data as "
        f"{listing(sorted(columns)[:3])}. Map one kind of identifier to the other."
    )


def _check_data(data: Genes, reference: Genes, members: Ints, present: Ints) -> None:
    """Warn of stray text, of genes that only the reference has, and of too few rows to rank.

    `members` are the genes of the kept sets, and `present` counts each gene's values in the data.
    """
    stray_cells = reference.stray_cells | data.stray_cells
    if stray_cells:
        warn(
            f"Text was read as missing in {counted(sum(stray_cells.values()), 'cell')}, of "
            f"{listing(stray_cells)}. Correct it, or set it to NaN."
        )

    absent = [data.names[gene] for gene in members if present[gene] == 0]
    if len(absent) == len(members):
        raise ScreenError(
            f"The data has none of the sets' genes that the reference has, such as "
            f"{listing(absent, 3)}. Give its columns the same names."
        )
    if absent:
        warn(
            f"The data has no values of {len(absent):,} of the {counted(len(members), 'gene')} "
            f"that the reference has: {listing(absent)}. Their sets were scored on the rest."
        )

    if data is reference and data.n_rows < FEWEST_ROWS:
        warn(
            f"The genes were ranked among only {counted(data.n_rows, 'row')}, so a score says only "
            "how each compares with the others. For new patients, pass reference=, the training "
            "cohort's data."
        )


# What the study shows of its sets


def _report(lookup: _FoundSets, members: Ints, min_size: int) -> list[ReportLine]:
    """Write the lines that printing the study shows."""
    names = lookup.genes.names
    kept = set(lookup.kept)
    small_sets = [name for name in lookup.found if name not in kept]
    empty = [names[gene] for gene in np.flatnonzero(lookup.counts.present == 0).tolist()]
    empty_listed = [name for name in empty if name in lookup.listed_genes]
    constant = [names[gene] for gene in members if lookup.counts.constant[gene]]

    how_many = f"{lookup.n_found:,} of the sets' {len(lookup.listed_genes):,}"
    report = [("Genes", f"{how_many} found; `sets` counts them by set")]
    if small_sets:
        report.append(("Left out", _some(small_sets, "set", f"with under {min_size} genes")))
    if empty_listed:
        report.append(("Not used", _some(empty_listed, "gene", "with no numbers")))
    if constant:
        report.append(("Constant", _some(constant, "gene", "with one value")))
    report += [("Read", remark) for remark in lookup.listed.remarks]
    return report


def _some(names: Sequence[Hashable], noun: str, description: str) -> str:
    """Count some things, and name the first few: "2 genes with one value: 'A', 'B'"."""
    return f"{counted(len(names), noun)} {description}: {listing(names, 3)}"


def _table_of_sets(lookup: _FoundSets) -> pd.DataFrame:
    """Make `Study.sets`. It lists the genes by their columns' own labels, which may be no text."""
    labels = lookup.genes.table.labels[lookup.genes.columns].tolist()
    kept = set(lookup.kept)
    rows = []
    for name, found in lookup.found.items():
        size = len(lookup.listed.weights[name])
        rows.append((size, len(found), name in kept, [labels[gene] for gene in found]))
    index = pd.Index(list(lookup.found), name="set", tupleize_cols=False)
    return pd.DataFrame(rows, index=index, columns=["size", "found", "kept", "genes"])
