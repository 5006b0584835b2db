"""Harrell's concordance, or Wolbers's under competing risks, with the jackknife's error."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.jit.compiled import kernel
from qascreen.numerics.risk_sets import risk_sets


class Pairs(NamedTuple):
    """For each row, the weight of its pairs: an event, and a row that outlasts it."""

    concordant: Floats  # in order of risk
    comparable: Floats

    @classmethod
    def of(cls, response: Response, risk: Floats) -> "Pairs":
        """Weigh the pairs."""
        sets, ranks = risk_sets(response), np.unique(risk, return_inverse=True)[1]
        events, w = np.flatnonzero(sets.event), sets.weights
        slot, sums = sets.stop[events] - 1, np.zeros((2, len(risk)))
        runs = [(sets.first, sets.stop - sets.event, w, w[events])]
        if sets.lingering.any():
            runs.append((sets.stop, sets.end, w * sets.lingering, w[events] * sets.observed[slot]))
        for start, stop, own, theirs in runs:
            for edge, sign in (start, 1), (stop, -1):
                sums[:, events] += sign * theirs * _below(edge, ranks, own, slot + 1, ranks[events])
                sums -= sign * own * _below(slot, -ranks[events], theirs, edge, -ranks)
        return cls(*sums.round(9))

    @property
    def concordance(self) -> float:
        """The share that is in order; NaN if there are no pairs."""
        whole = self.comparable.sum()
        return float(self.concordant.sum() / whole) if whole else np.nan

    @property
    def influences(self) -> Floats:
        """How far each row moves the concordance."""
        left = self.concordant - self.concordance * self.comparable
        return left / (self.comparable.sum() / 2 or np.nan)


def standard_error(influences: Floats, response: Response) -> float:
    """Sum the influences by cluster."""
    return float(np.linalg.norm(np.bincount(response.cluster_numbers, influences)))


def _below(times: Ints, ranks: Ints, weights: Floats, until: Ints, under: Ints) -> Floats:
    """For each time `until`, weigh the earlier points of a lower rank, ties by half; and all."""
    order = np.argsort(times)
    asked = np.argsort(until)
    low = min(ranks.min(initial=0), under.min(initial=0))
    seen, out = np.searchsorted(times[order], until), np.zeros(len(until))
    tree = np.zeros(max(ranks.max(initial=0), under.max(initial=0)) - low + 2)
    _count_in_tree(ranks[order] - low, weights[order], asked, seen, under - low, tree, out)
    return np.array([out, np.r_[0.0, np.cumsum(weights[order])][seen]])


@kernel
def _count_in_tree(
    ranks: Ints, weights: Floats, asked: Ints, seen: Ints, under: Ints, tree: Floats, out: Floats
) -> None:
    """Fenwick's tree: a node holds the weight of as many ranks as its lowest bit is worth."""
    added = 0
    for question in asked:
        while added < seen[question]:
            node = ranks[added] + 1
            while node < len(tree):
                tree[node] += weights[added]
                node += node & -node
            added += 1
        for with_ties in range(2):
            node = under[question] + with_ties
            while node:
                out[question] += tree[node] / 2
                node -= node & -node
