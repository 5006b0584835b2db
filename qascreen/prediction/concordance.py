"""Harrell's concordance, or Wolbers's under competing risks, with the jackknife's error.

A *pair* is an event and a row that outlasts it, and it weighs the product of their case weights. It
is *concordant* if the event has the higher predicted risk, and half so if the two risks are equal.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.risk_sets import risk_sets

TWINS = Twins("concordance", compile_seconds=0.8)

DECIMALS = 9  # sums of pairs are differences, so they are rounded for an empty one to be exactly 0


class Pairs(NamedTuple):
    """The (n,) weight of the pairs that each row is in, on either side."""

    concordant: Floats
    comparable: Floats

    @classmethod
    def of(cls, response: Response, risk: Floats) -> "Pairs":
        """Weigh the pairs of a response, given each row's predicted risk."""
        sets = risk_sets(response)
        _, ranks = np.unique(risk, return_inverse=True)
        event_rows = np.flatnonzero(sets.event)
        events = Points(sets.stop[event_rows] - 1, ranks[event_rows], sets.weights[event_rows])

        # A row outlasts the events of the slots at which it is at risk, but for those tied with
        # its own event.
        outlasts_until = np.where(sets.event, sets.stop - 1, sets.stop)
        entries = Points(sets.first, ranks, sets.weights)
        sums = _pairs_in_runs(events, event_rows, entries, outlasts_until)

        # After a competing event it outlasts all the later ones too, by a smaller weight.
        if sets.lingering.any():
            events = events._replace(weights=events.weights * sets.observed[events.slots])
            exits = Points(sets.stop, ranks, sets.weights * sets.lingering)
            sums += _pairs_in_runs(events, event_rows, exits, sets.end)
        concordant, comparable = sums.round(DECIMALS)
        return cls(concordant, comparable)

    @property
    def concordance(self) -> float:
        """The share of the pairs that is concordant; NaN if there are no pairs."""
        total = self.comparable.sum()
        return float(self.concordant.sum() / total) if total != 0 else np.nan

    @property
    def influences(self) -> Floats:
        """How far each row moves the concordance; NaN if there are no pairs."""
        all_pairs = self.comparable.sum() / 2  # each is counted at both of its rows
        if all_pairs == 0:
            return np.full(len(self.comparable), np.nan)
        return (self.concordant - self.concordance * self.comparable) / all_pairs


def standard_error(influences: Floats, response: Response) -> float:
    """Return the root of the sum of squares of the clusters' total influences."""
    by_cluster = np.bincount(response.cluster_numbers, influences)
    return float(np.linalg.norm(by_cluster))


class Points(NamedTuple):
    """Some rows, each placed at a slot of the risk sets and at the rank of its predicted risk."""

    slots: Ints
    ranks: Ints  # from 0
    weights: Floats


def _pairs_in_runs(events: Points, event_rows: Ints, starts: Points, stops: Ints) -> Floats:
    """Weigh the pairs in which each of n rows outlasts the events in a run of slots.

    The run is from the row's slot in `starts` up to before its slot in `stops`. Returns (2, n):
    the concordant pairs, and all the pairs.
    """
    from_starts = _pairs_from(events, event_rows, starts)
    from_stops = _pairs_from(events, event_rows, starts._replace(slots=stops))
    return from_starts - from_stops


def _pairs_from(events: Points, event_rows: Ints, rows: Points) -> Floats:
    """Weigh the pairs as if each row outlasted every event from its slot on. Returns (2, n)."""
    # A row's side: turning both axes over makes later events of higher risk earlier and lower.
    highest = rows.ranks.max(initial=0)
    turned_events = Points(-events.slots, highest - events.ranks, events.weights)
    sums = rows.weights * _weight_below(turned_events, -rows.slots, highest - rows.ranks)
    # An event's side: the rows up to its slot.
    sums[:, event_rows] += events.weights * _weight_below(rows, events.slots, events.ranks)
    return sums


def _weight_below(points: Points, slots: Ints, ranks: Ints) -> Floats:
    """Weigh the points up to and at each of m `slots`.

    Returns (2, m): the weight of those below its rank, with half of those at it; and that of all.
    """
    order = np.argsort(points.slots)
    weights = points.weights[order]
    counts = np.searchsorted(points.slots[order], slots, side="right")
    lower = weight_of_lower_ranks(points.ranks[order], weights, counts, ranks)
    totals = np.append(0.0, np.cumsum(weights))
    return np.array([lower, totals[counts]])


@TWINS.has_twin(saves=2000.0)
def weight_of_lower_ranks(ranks: Ints, weights: Floats, counts: Ints, limits: Ints) -> Floats:
    """For each k, weigh those of the first ``counts[k]`` points whose rank is below ``limits[k]``.

    A rank at the limit counts by half, and no rank or limit is negative. The first 13 points, say,
    are taken as blocks of 8, 4 and 1: one block for each binary digit of the count.
    """
    n_ranks = max(ranks.max(initial=0), limits.max(initial=0)) + 1
    lower = np.zeros(len(counts))
    for digit in range(len(ranks).bit_length()):
        # 1. Cut the points into blocks of 2**digit, and sort each block by rank.
        size = 2**digit
        keys = (np.arange(len(ranks)) // size) * n_ranks + ranks
        order = np.argsort(keys)
        keys = keys[order]
        totals = np.append(0.0, np.cumsum(weights[order]))

        # 2. Each count that has this digit takes the last whole block within it.
        whole_blocks = counts // size
        has_digit = whole_blocks % 2 == 1
        block = whole_blocks[has_digit] - 1
        limit_keys = block * n_ranks + limits[has_digit]
        without_ties = totals[np.searchsorted(keys, limit_keys, side="left")]
        with_ties = totals[np.searchsorted(keys, limit_keys, side="right")]
        lower[has_digit] += (without_ties + with_ties) / 2 - totals[block * size]
    return lower
