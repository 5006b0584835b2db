"""The notice of features that restate the outcome. It reads only the top ones, so is quick."""

from collections.abc import Iterator

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.errors import listing, notice, written
from qascreen.present.notices.rows import FEWEST_ROWS, MOST_ROWS, top_features
from qascreen.run.store import ColumnStore

STRAYS = 0.02  # the share of rows that may disagree with a restatement
MIXED = 0.25  # the share that may differ from the rest of their tie, as rounding makes them


@notice("a feature restates the outcome")
def restated_outcome(store: ColumnStore) -> Iterator[str]:
    """Such a feature ranks first, and is no finding."""
    (top, x), response = top_features(store), store.screening.response
    rows = np.arange(0, len(response), len(response) // MOST_ROWS + 1)
    found = {
        what: store.screening.catalogue.names[top[flags]].tolist()
        for what, flags in _restatements(x[:, rows], response.subset(rows)).items()
        if flags.any()
    }
    if restated := list(dict.fromkeys(name for own in found.values() for name in own)):
        how = "; ".join(f"{listing(own, 10)}: {what}" for what, own in found.items())
        yield (
            f"Some features restate the outcome ({how}). They rank high, but are no findings. "
            f"Leave them out, as in ~ . - {' - '.join(map(written, restated[:10]))}, or say what "
            ". stands for with features=."
        )


def _restatements(x: Floats, response: Response) -> dict[str, Flags]:
    """Flag the features that follow the time, or the status, too closely to be measurements."""
    clocks = [response.time]
    if response.entry is not None:
        clocks.append(response.time - response.entry)
    timed = np.any([_follows(x, clock) for clock in clocks], axis=0)
    if not response.survival:
        return {"the response": timed}
    told = _separates(x, response.event)
    if response.competing is not None:
        told |= _separates(x, response.ended)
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
    # Carriers who all died never fall either, but the others died too: neither tells the other.
    mixed = min(_mixed(x, time), _mixed(time, x))
    return bool(np.count_nonzero(x < before) <= STRAYS * telling and mixed <= MIXED * telling)


def _mixed(values: Floats, groups: Floats) -> int:
    """Count the rows whose value is not the commonest of their group."""
    pairs, counts = np.unique(groups + 1j * values, return_counts=True)
    starts = np.unique(pairs.real, return_index=True)[1]
    return len(values) - int(np.maximum.reduceat(counts, starts).sum())


def _separates(x: Floats, kind: Flags) -> Flags:
    """Flag the features whose values, or whose gaps, tell rows of a kind from the others."""
    fewer = min(kind.sum(), (~kind).sum())
    if fewer < FEWEST_ROWS:
        return np.zeros(len(x), bool)
    allowed, gaps = 5 * STRAYS * fewer, np.isnan(x)
    differing = np.count_nonzero(gaps != kind, axis=1)
    flags = np.minimum(differing, len(kind) - differing) <= allowed
    # A glance at the first rows spares continuous features the count.
    distinct = 1 + np.count_nonzero(np.diff(np.sort(x[:, :40], axis=1), axis=1) > 0, axis=1)
    for f in np.flatnonzero((distinct <= 12) & (gaps.mean(axis=1) < 0.5)):
        levels = np.unique(x[f, ~gaps[f]], return_inverse=True)[1]
        if levels.max() >= 12:
            continue
        counts = [np.bincount(levels, each[~gaps[f]]) for each in (kind, ~kind)]
        known = min(each.sum() for each in counts)
        flags[f] |= known >= FEWEST_ROWS and np.minimum(*counts).sum() <= 5 * STRAYS * known
    # A time of death that the living have as 0, or as some code, is constant in one kind alone.
    for rows in (kind, ~kind):
        value = x[:, rows][:, :1]
        flags |= ((x == value) == rows).all(axis=1)
    return flags
