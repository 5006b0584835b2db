"""Turn features into the scores of sets of them, which are then features like any other."""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from qascreen.core import checks
from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError, counted, listing, warn
from qascreen.inputs.aligning.study import Study
from qascreen.inputs.dataset import Extras
from qascreen.inputs.gene_sets.reading import read_sets
from qascreen.inputs.gene_sets.scores import Genes, set_scores
from qascreen.inputs.tables.joined import JoinedTable, open_table
from qascreen.inputs.tables.table import Table

FEWEST_ROWS = 30  # that can serve as their own reference


def gene_sets(
    data: Any,
    sets: Any,
    *,
    min_size: int = 5,
    relative: bool = False,
    features: Any = None,
    layer: str | None = None,
    reference: Any = None,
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
    checks.whole_number("min_size", min_size, 1)
    table = open_table(data, layer)
    Extras(layer=layer).check_layer(annotated := isinstance(table, JoinedTable))
    if relative and features is None and not annotated:
        raise ScreenError(
            "relative needs to know which columns are genes. Name them with features=."
        )
    known = table if reference is None else _reference_table(reference, layer)
    known.choose(features)
    columns = [str(known.labels[at]) for at in known.dotted]
    wanted, remarks = read_sets(sets, columns)
    every = {gene for own in wanted.values() for gene in own}
    names = [name for name in columns if relative or name in every]
    ranked = Genes(known, names)
    scored = ranked if known is table else Genes(table, names)
    present, constant = ranked.census()
    usable = {names[at]: at for at in np.flatnonzero(present).tolist()}
    found = {k: {usable[g]: w for g, w in own.items() if g in usable} for k, own in wanted.items()}
    kept = {name: own for name, own in found.items() if len(own) >= min_size}
    shared, cause = len(every & usable.keys()), _mismatch(every, set(columns))
    if not kept:
        raise ScreenError(
            f"No set has {counted(min_size, 'gene')} in the data: {shared:,} of the sets' "
            f"{len(every):,} were found. {cause or 'Lower min_size.'}"
        )
    if cause:
        warn(f"Only {shared:,} of the sets' {len(every):,} genes were found. {cause}")

    weights = _matrix(kept, len(names))
    members, own_present = (
        np.unique(weights.indices),
        present if known is table else scored.census()[0],
    )
    for notice in _notices(scored, ranked, names, members, own_present):
        warn(notice)
    background = np.flatnonzero(present) if relative else None
    scores = set_scores(scored, ranked, weights, own_present < len(table), background)
    lines: dict[str, tuple[str, list[Any]]] = {
        "Left out": (f"sets with under {min_size} genes", [k for k in wanted if k not in kept]),
        "Not used": ("genes with no numbers", [g for g in names if g in every and g not in usable]),
        "Constant": ("genes with one value", [names[at] for at in members[constant[members]]]),
    }
    report = [("Genes", f"{shared:,} of the sets' {len(every):,} found; `sets` counts them by set")]
    for label, (what, own) in lines.items():
        what = what if len(own) != 1 else re.sub(r"^(set|gene)s", r"\1", what)
        report += [(label, f"{len(own):,} {what}: {listing(own, 3)}")] * bool(own)
    report += [("Read", remark) for remark in remarks]
    listed = pd.DataFrame(
        [
            (
                len(wanted[name]),
                len(own),
                name in kept,
                known.labels[ranked.columns[[*own]]].tolist(),
            )
            for name, own in found.items()
        ],
        pd.Index([*found], name="set", tupleize_cols=False),
        ["size", "found", "kept", "genes"],
    )
    spent = scored.columns[members] if features is None else Genes(table, columns).columns
    scale = hashlib.sha256(
        np.sort(ranked.read(members[:3]).x).astype(np.float32).tobytes()
    ).hexdigest()[:8]
    index = pd.Index([*kept], dtype=object, tupleize_cols=False)
    return Study(scores.T, index, _clinical(table, spent), tuple(report), listed, scale)


def _reference_table(reference: Any, layer: str | None) -> Table:
    if isinstance(reference, Study) and reference.sets is not None:
        raise ScreenError(
            "reference holds the scores of sets. Pass the training cohort's genes: the data from "
            "which those were made."
        )
    return open_table(reference, layer)


def _matrix(sets: Mapping[Hashable, Mapping[int, float]], genes: int) -> csr_array:
    starts = np.cumsum([0, *map(len, sets.values())])
    weights = [weight for own in sets.values() for weight in own.values()]
    return csr_array(
        (weights, [at for own in sets.values() for at in own], starts), (len(sets), genes)
    )


def _notices(
    scored: Genes, ranked: Genes, names: list[str], members: Ints, present: Ints
) -> Iterator[str]:
    if strays := ranked.strays | scored.strays:
        yield (
            f"Text was read as missing in {counted(sum(strays.values()), 'cell')}, of "
            f"{listing(strays)}. Correct it, or set it to NaN."
        )
    absent = [names[at] for at in members[present[members] == 0]]
    if len(absent) == len(members):
        raise ScreenError(
            f"The data has none of the sets' genes that the reference has, such as "
            f"{listing(absent, 3)}. Give its columns the same names."
        )
    if absent:
        yield (
            f"The data has no values of {len(absent):,} of the {counted(len(members), 'gene')} "
            f"that the reference has: {listing(absent)}. Their sets were scored on the rest."
        )
    if scored is ranked and scored.rows < FEWEST_ROWS:
        yield (
            f"The genes were ranked among only {counted(scored.rows, 'row')}, so a score says only "
            "how each compares with the others. For new patients, pass reference=, the training "
            "cohort's data."
        )


def _clinical(table: Table, genes: Ints) -> pd.DataFrame:
    """Keep the columns that are no genes."""
    if isinstance(table, JoinedTable):
        return table.frame.set_axis(table.labels[table.width :], axis=1).copy()
    rest = np.setdiff1d(np.arange(table.width), genes)
    return table.frame.iloc[:, rest].set_axis(table.labels[rest], axis=1)


def _mismatch(genes: set[str], columns: set[str]) -> str:
    """Explain why few genes were found, if spelling or the kind of identifier does."""
    mends: list[tuple[Callable[[str], str], str]] = [
        (
            str.casefold,
            "The names differ in letter case, as mouse and human symbols do: put both in one case.",
        ),
        (
            lambda name: re.split(r"[.|]", name)[0],
            "Some names end in a version or a second ID: cut that off.",
        ),
    ]
    shared = len(genes & columns)
    for mend, cause in mends:
        if len({*map(mend, genes)} & {*map(mend, columns)}) > 1.2 * shared + (2 if shared else 0):
            return cause
    if shared >= 0.05 * min(len(genes), len(columns)):
        return ""
    return (
        f"The sets name genes as {listing(sorted(genes)[:3])}, and the data as "
        f"{listing(sorted(columns)[:3])}. Map one kind of identifier to the other."
    )
