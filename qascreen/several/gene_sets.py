"""Turn features into the scores of sets of them, which are then features like any other."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from .. import checks
from ..arrays import Floats, Ints
from ..errors import ScreenError, counted, listing, quoted, warn
from ..features import load_block
from ..inputs.aligning.study import Study
from ..inputs.dataset import Extras
from ..solvers.ranks import normal_scores
from ..tables.joined import JoinedTable, open_table
from ..tables.table import Table

BLOCK_CELLS = 500_000
Sets = dict[Hashable, dict[str, float]]  # each gene's weight


def gene_sets(
    data: Any,
    sets: Mapping[Hashable, Iterable[Any]] | str | os.PathLike[str],
    *,
    min_size: int = 5,
    relative: bool = False,
    features: Any = None,
    layer: str | None = None,
) -> Study:
    """Score each subject on each set of genes, as the mean of the genes' normal scores.

    No outcome is used, so a screen of the scores holds however the genes correlate. A mean misses a
    set whose genes pull both ways: give those their signs.

    Parameters
    ----------
    data : DataFrame, Study or AnnData
        It is read a block at a time, and never modified.
    sets : mapping, or the path of a GMT file
        Each set's genes: a list, or their signs, as in ``{"ESR1": 1, "EGFR": -1}``.
    min_size : int, default 5
        Leave out the sets of which fewer genes are found.
    relative : bool, default False
        Take off each subject's mean over all genes, to ask whether a set stands out from the rest.
    features : optional
        Which columns are genes, as in `screen`. A plain frame needs it for `relative`.
    layer : str, optional
        Of an AnnData.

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
    wanted, table = _read_sets(sets), open_table(data, layer)
    Extras(layer=layer).check_layer(annotated := isinstance(table, JoinedTable))
    if relative and features is None and not annotated:
        raise ScreenError(
            "relative needs to know which columns are genes. Name them with features=."
        )
    table.choose(features)
    genes = table.where_numeric(np.array(table.dotted))
    columns = {str(table.labels[at]): at for at in genes[genes >= 0].tolist()}
    found = {
        name: {columns[g]: w for g, w in own.items() if g in columns}
        for name, own in wanted.items()
    }
    kept = {name: own for name, own in found.items() if len(own) >= min_size}
    every = {gene for own in wanted.values() for gene in own}
    shared, cause = len(every & columns.keys()), _mismatch(every, set(columns))
    if not kept:
        raise ScreenError(
            f"No set has {counted(min_size, 'gene')} in the data: {shared:,} of the sets' "
            f"{len(every):,} were found. {cause or 'Lower min_size.'}"
        )
    report = [("Genes", f"{shared:,} of the sets' {len(every):,} found; `sets` counts them by set")]
    if cause:
        warn(f"Only {shared:,} of the sets' {len(every):,} genes were found. {cause}")
    if dropped := [name for name in wanted if name not in kept]:
        report.append(
            (
                "Left out",
                f"{counted(len(dropped), 'set')} with under {min_size} genes: "
                f"{listing(dropped, 3)}",
            )
        )

    members = np.unique([at for own in kept.values() for at in own])
    scores = _scores(table, kept, np.array([*columns.values()]) if relative else members, relative)
    spent = members if features is None else table.dotted
    rest = (
        np.arange(table.width, len(table.labels))
        if annotated
        else np.setdiff1d(np.arange(table.width), spent)
    )
    obs = table.frame.iloc[:, rest - table.width * annotated].set_axis(table.labels[rest], axis=1)
    listed = pd.DataFrame(
        [
            (len(wanted[name]), len(own), name in kept, table.labels[[*own]].tolist())
            for name, own in found.items()
        ],
        pd.Index([*found], name="set", tupleize_cols=False),
        ["size", "found", "kept", "genes"],
    )
    return Study(
        scores.T, pd.Index([*kept], dtype=object, tupleize_cols=False), obs, tuple(report), listed
    )


def _scores(
    table: Table, sets: Mapping[Hashable, Mapping[int, float]], genes: Ints, relative: bool
) -> Floats:
    """Return the (sets, n) means. A gap is left out of its subject's mean."""
    cells = [(row, at, w) for row, own in enumerate(sets.values()) for at, w in own.items()]
    rows, columns, weights = (np.array(each) for each in zip(*cells, strict=True))
    matrix, n = csc_array((weights, (rows, columns)), (len(sets), len(table.labels))), len(table)
    sums, (overall, counts) = np.zeros((len(sets), n)), np.zeros((2, n))
    sizes: Floats = abs(matrix).sum(axis=1)[:, None]
    for part in np.array_split(genes, len(genes) * n // BLOCK_CELLS + 1):
        block = load_block(table.numbers(part), np.arange(n), np.zeros(len(part), bool))[0]
        scores = normal_scores(block, np.zeros(n, int))
        gaps = np.isnan(block.x)
        own = matrix[:, part].tocsr()
        overall, counts = overall + scores.sum(axis=0), counts + (~gaps).sum(axis=0)
        for start in range(0, len(sets), step := BLOCK_CELLS // n + 1):
            sums[start : start + step] += own[start : start + step] @ scores
        if gaps.any():
            sizes = sizes - abs(own) @ gaps
    sums /= np.where(sizes > 1e-9, sizes, np.nan)
    if relative:
        for own, balance in zip(sums, matrix.sum(axis=1) / abs(matrix).sum(axis=1), strict=True):
            own -= balance * overall / np.maximum(counts, 1)
    return sums


def _read_sets(sets: Any) -> Sets:
    if isinstance(sets, str | os.PathLike):
        sets = _read_gmt(Path(sets))
    sets = dict(sets.items()) if isinstance(sets, Mapping | pd.Series) else {}
    if not sets or not all(map(pd.api.types.is_list_like, sets.values())):
        raise ScreenError("sets maps each name to a list of genes, or is the path of a GMT file.")
    signed = {
        name: own if isinstance(own, Mapping) else dict.fromkeys(own, 1.0)
        for name, own in sets.items()
    }
    for name, own in signed.items():
        if not all(
            checks.is_number(weight) and 0 < abs(weight) < np.inf for weight in own.values()
        ):
            raise ScreenError(
                f"The genes of {quoted(name)} must each map to a sign, such as 1 or -1."
            )
    return {name: {str(gene): float(w) for gene, w in own.items()} for name, own in signed.items()}


def _read_gmt(path: Path) -> dict[str, list[str]]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ScreenError(
            f"The sets cannot be read from {str(path)!r} ({error.strerror}). Check the path."
        ) from None
    sets: dict[str, list[str]] = {}
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    for number, line in enumerate(text.splitlines(), 1):
        name, *cells = (cell.strip(' "') for cell in line.split("\t"))
        if not (name or any(cells)):
            continue
        if len(cells) < 2 or name in sets:
            fault = (
                f"repeats the set {name!r}"
                if name in sets
                else "is not a name, a description and genes, split by tabs"
            )
            raise ScreenError(
                f"Line {number} of {path.name} {fault}. Correct it, or pass a mapping."
            )
        sets[name] = [gene for gene in cells[1:] if gene]
    return sets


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
