"""Notices for data that are not what they seem. They read only the top features, so are quick."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..errors import listing, quoted
from ..estimators.adjustment import Adjustment
from ..outcome.response import Response
from ..outcome.risk_sets import group_means
from ..screening.store import ColumnStore

EXAMINED, MOST_ROWS = 24, 4000
FEWEST_ROWS = 10  # that must agree, of each kind
STRAYS = 0.02  # the share of rows that may disagree with a restatement
LAGS = 3  # the later rows with the same outcome that each is set against
MANY_FOUND = 0.1  # the share of features that are discoveries, from which batches are looked for
BATCH_SHARE = 0.25  # of the features' variance, that their first component holds
CLEAN = 0.9  # the share of that which one split explains. For a normal component it is 0.64


def trap_notices(store: ColumnStore) -> Iterable[str]:
    """Name features that restate the outcome, products that are no interaction, and twin rows."""
    screening, response = store.screening, store.screening.response
    top = np.array([at for at in screening.order()[:EXAMINED].tolist() if at in store.copies], int)
    rows = np.arange(0, len(response), len(response) // MOST_ROWS + 1)
    x, names = store.block(top).x, screening.catalogue.names
    found = {
        what: names[top[flags]].tolist()
        for what, flags in _restatements(x[:, rows], response.subset(rows)).items()
    }
    if restated := list(dict.fromkeys(name for own in found.values() for name in own)):
        how = "; ".join(f"{listing(own, 10)}: {what}" for what, own in found.items() if own)
        terms = " - ".join(str(n) if str(n).isidentifier() else f"`{n}`" for n in restated[:10])
        yield (
            f"Some features restate the outcome ({how}). They rank high, but are no findings. "
            f"Leave them out, as in ~ . - {terms}, or say what . stands for with features=."
        )
    yield from _product_notices(store)
    if _is_total(np.vstack([x, response.time]), response.rows.argmax()):
        yield "The last row is the total of the others, and no subject. Drop it: data.iloc[:-1]."
    if sizes := _batches(store):
        yield (
            f"The rows fall into two batches, of {sizes[0]:,} and {sizes[1]:,}, which differ in "
            "most features and in the outcome, so most discoveries may only mark the batch. If "
            "they are platforms or cohorts, add + strata(batch), or screen each and join them "
            "with qa.pool."
        )
    if response.cluster is None and _has_twins(x[:, :MOST_ROWS], response):
        yield (
            "Rows look repeated: those with the same outcome also have much the same features. "
            "P-values are too small if one subject has several rows. Add + cluster(id) to the "
            "formula, or pass cluster=."
        )
    if names[0] == "Unnamed: 0" and 0 in screening.scored:
        yield (
            "'Unnamed: 0' was screened, but looks like the row numbers of a saved frame. Read the "
            "file with read_csv(..., index_col=0)."
        )


def _is_total(x: Floats, row: Any) -> bool:
    known = x[(x[:, row] == x[:, row]) & (np.count_nonzero(np.nan_to_num(x), axis=1) > FEWEST_ROWS)]
    totals = np.isclose(2 * known[:, row], np.nansum(known, axis=1), rtol=1e-3, atol=0)
    return bool(totals.sum() >= max(len(known) / 2, 1) and len(known) > 1)


def _batches(store: ColumnStore) -> list[int]:
    """Count the rows on each side of a clean split, if one runs through features taken blindly."""
    screening, tests = store.screening, store.screening.tests()
    scored, n = screening.scored, len(screening.response)
    if tests is None or len(scored) < EXAMINED or np.mean(tests[1][scored] <= 0.1) < MANY_FOUND:
        return []
    x = store.block(scored[:: len(scored) // (2 * EXAMINED) + 1]).x[:, :: n // MOST_ROWS + 1]
    groups = screening.response.groups[:: n // MOST_ROWS + 1]
    x = np.nan_to_num(x - group_means(np.nan_to_num(x), 1.0 * (x == x), groups))
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    sizes, directions = np.linalg.eigh(x @ x.T)
    along, below = np.sort(directions[:, -1] @ x), np.arange(1, x.shape[1])
    between = (
        np.cumsum(along)[:-1] ** 2 * len(along) / (below * below[::-1]) / max(sizes[-1], 1e-300)
    )
    split = int(below[between.argmax()] * n / len(along))
    dominant = sizes[-1] >= BATCH_SHARE * len(x)
    if not dominant or between.max() < CLEAN or min(split, n - split) < FEWEST_ROWS:
        return []
    held = Adjustment.of(screening).terms[:, :: n // MOST_ROWS + 1]
    allowed_for = (
        len(held) and np.linalg.lstsq(held.T, directions[:, -1] @ x)[1].sum() < sizes[-1] / 2
    )
    return [] if allowed_for else sorted([split, n - split])


def _restatements(x: Floats, response: Response) -> dict[str, Flags]:
    """Flag the features that follow the time, or the status, too closely to be measurements."""
    clocks = [response.time]
    if response.entry is not None:
        clocks.append(response.time - response.entry)
    timed = np.any([_follows(x, clock) for clock in clocks], axis=0)
    if not response.survival:
        return {"the response": timed}
    told = np.any([_separates(x, kind) for kind in (response.event, response.ended)], axis=0)
    # Another endpoint's time is the same for all who had neither event.
    same = x == response.time
    shared = same.mean(axis=1) > 0.3
    for f in np.flatnonzero(shared):
        shared[f] = len(np.unique(x[f, same[f]])) >= 2 * FEWEST_ROWS
    return {"the time": timed | shared, "the status": told & ~(timed | shared)}


def _follows(x: Floats, time: Floats) -> Flags:
    order = np.argsort(time, kind="stable")
    x, time = x[:, order], time[order]
    steps = np.diff(x, axis=1)[:, np.diff(time) > 0]
    rises, falls = (steps > 0).sum(axis=1), (steps < 0).sum(axis=1)
    flags = np.zeros(len(x), bool)
    for f in np.flatnonzero(np.minimum(rises, falls) <= 0.25 * (rises + falls)):
        known = x[f] == x[f]
        flags[f] = any(_rises_with(sign * x[f, known], time[known]) for sign in (1, -1))
    return flags


def _rises_with(x: Floats, time: Floats) -> bool:
    """Tell whether values never fall as time goes on, in rows too many for that to be chance."""
    _, starts, sizes = np.unique(time, return_index=True, return_counts=True)
    telling = len(x) - max(sizes.max(initial=0), np.unique(x, return_counts=True)[1].max(initial=0))
    if telling < FEWEST_ROWS:
        return False
    before = np.repeat(np.r_[-np.inf, np.maximum.reduceat(x, starts)[:-1]], sizes)
    return bool(np.count_nonzero(x < before) <= STRAYS * telling)


def _separates(x: Floats, kind: Flags) -> Flags:
    """Flag the features whose values, or whose gaps, tell rows of a kind from the others."""
    fewer = min(kind.sum(), (~kind).sum())
    if fewer < FEWEST_ROWS:
        return np.zeros(len(x), bool)
    allowed, gaps = 5 * STRAYS * fewer, np.isnan(x)
    differing = np.count_nonzero(gaps != kind, axis=1)
    flags = np.minimum(differing, len(kind) - differing) <= allowed
    ordered = np.sort(x, axis=1)
    distinct = 1 + np.count_nonzero(np.diff(ordered, axis=1) > 0, axis=1)
    for f in np.flatnonzero((distinct <= 12) & (gaps.mean(axis=1) < 0.5)):
        levels = np.unique(x[f, ~gaps[f]], return_inverse=True)[1]
        counts = [np.bincount(levels, each[~gaps[f]]) for each in (kind, ~kind)]
        known = min(each.sum() for each in counts)
        flags[f] |= known >= FEWEST_ROWS and np.minimum(*counts).sum() <= 5 * STRAYS * known
    # A time of death that the living have as 0, or as some code, is constant in one kind alone.
    for rows in (kind, ~kind):
        value = x[:, rows][:, :1]
        flags |= ((x == value) == rows).all(axis=1)
    return flags


def _product_notices(store: ColumnStore) -> Iterable[str]:
    screening = store.screening
    products, held = screening.reader.products(), set(map(str, screening.names(screening.given)))
    if not (products and (tests := screening.tests())):
        return
    named = [at for at, parts in products.items() if tests[0][at] < 0.05 and not held >= set(parts)]
    named = [at for at in named if at in screening.scored]
    if named:
        yield (
            f"{listing(screening.catalogue.names[named])}: a product is tested alone, and not "
            "beside its main effects, so its p-value is no test of an interaction. For that, pass "
            f"interaction={quoted(products[named[0]][-1])}, or put its parts in given=."
        )


def _has_twins(x: Floats, response: Response) -> bool:
    """Compare rows that share an outcome with one another, and again once they are shuffled."""
    time, event = response.time[: x.shape[1]], response.event[: x.shape[1]]
    outcomes = np.cumsum(np.r_[True, (np.diff(time) != 0) | (event[1:] != event[:-1])])
    if len(x) < 5 or len(outcomes) - outcomes[-1] < 5:
        return False
    # What the features owe to the outcome makes such rows alike too, so it is taken out.
    u = (np.searchsorted(time, time) + np.searchsorted(time, time, side="right")) / len(time) - 1
    basis = np.array([np.ones(len(u)), u, u * u, u * u * u, event, event * u])
    means = np.nansum(x, axis=1) / np.maximum(np.count_nonzero(x == x, axis=1), 1)
    z = np.nan_to_num(x - means[:, None])
    z /= np.maximum(np.abs(z).max(axis=1, keepdims=True), 1e-300)
    z -= z @ basis.T @ np.linalg.pinv(basis @ basis.T, hermitian=True) @ basis
    z = np.ascontiguousarray((z / np.maximum(z.std(axis=1, keepdims=True), 1e-9)).T)

    def distances(rows: Floats) -> Floats:
        rows = rows[np.lexsort((rows.sum(axis=1), outcomes))]  # twins then lie near one another
        found = []
        for lag in range(1, LAGS + 1):
            tied = np.flatnonzero(outcomes[lag:] == outcomes[:-lag])
            a, b = rows[tied], rows[tied + lag]
            found.append(((a - b) ** 2).sum(axis=1) / ((a * a + b * b).sum(axis=1) + 1e-300))
        return np.concatenate(found)

    seen, shuffled = distances(z), distances(np.random.default_rng(0).permutation(z))
    close = min(float(np.quantile(shuffled, 0.02)), 0.35)
    twins, by_chance = np.count_nonzero(seen <= close), np.count_nonzero(shuffled <= close)
    return bool(twins >= max(8.0 * int(by_chance) + 8, 0.02 * len(time)))
