"""Sum over risk sets when the relative risks span more than floating point can hold.

As a Cox fit runs off to infinity, ``exp(index)`` overflows in some rows and underflows in others.
But the partial likelihood needs only ratios within a risk set. So the risks at slot t are divided
by ``exp(top[t])``, where top[t] is the largest index at risk there.

The sums follow the chains of a `Sweep` (see `numerics/sweep.py`). Along a chain, the running total
is kept relative to the largest index so far, and shrinks whenever a larger one joins.
"""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.numerics.grouped import sum_by_group
from qascreen.numerics.sweep import Sweep

NO_ONE = -1e300  # the largest index of an empty set; finite, so that a difference of two is 0


class RescaledSweep:
    """For each of b fits, the matrix ``Y[t, i] * exp(index[i] - top[t])`` of slots by rows.

    Y is the matrix of the sweep, which says who is at risk. `index` is (b, n). `weights` is (b, n)
    or (1, n), and only tells which rows are absent.
    """

    def __init__(self, sweep: Sweep, n_slots: int, index: Floats, weights: Floats) -> None:
        self.rows = sweep.rows.astype(np.intp)
        self.cells = sweep.cells[: len(self.rows)].astype(np.intp)
        self.slots = sweep.slots.astype(np.intp)
        n_fits = len(index)

        # 1. Find the largest index so far at each cell of a chain, and the largest at each slot.
        piece_index = np.where(weights > 0, index, NO_ONE)[:, self.rows]
        cell_tops: Floats = np.full((n_fits, len(self.slots)), NO_ONE)
        np.maximum.at(cell_tops.T, self.cells, piece_index.T)
        cell_tops = _running_maxima(cell_tops, sweep.carries)
        self.tops = np.full((n_fits, n_slots), NO_ONE)
        np.maximum.at(self.tops.T, self.slots, cell_tops.T)

        # 2. Rescale the sweep's three kinds of entry. No exponent is positive.
        scales = sweep.scales * np.exp(piece_index - cell_tops[:, self.cells])
        scales[piece_index == NO_ONE] = 0.0
        rises = np.diff(cell_tops, axis=1, prepend=NO_ONE)
        carries = sweep.carries * np.exp(-np.maximum(rises, 0.0))
        factors = sweep.factors * np.exp(cell_tops - self.tops[:, self.slots])

        # The middle axis is that of a fit's columns.
        self.scales = scales[:, None]
        self.carries = carries[:, None]
        self.factors = factors[:, None]

    def over_rows(self, values: Floats, slots: int) -> Floats:
        """Multiply (b, c, n) values by each fit's matrix, to give (b, c, slots) sums."""
        pieces = self.scales * values[..., self.rows]
        joining = sum_by_group(pieces, self.cells, len(self.slots))
        totals = _running_totals(joining, self.carries)
        return sum_by_group(totals * self.factors, self.slots, slots)

    def over_slots(self, values: Floats, rows: int) -> Floats:
        """Multiply (b, c, s) values by each fit's transposed matrix, to give (b, c, rows) sums."""
        joining = self.factors * values[..., self.slots]
        # Walking backwards, a cell receives the total of the next, by the next one's carry.
        carries = np.roll(self.carries, -1, axis=-1)
        totals = _running_totals(joining[..., ::-1], carries[..., ::-1])[..., ::-1]
        return sum_by_group(self.scales * totals[..., self.cells], self.rows, rows)


def _running_totals(values: Floats, carries: Floats) -> Floats:
    """Solve ``total[k] = carries[k] * total[k - 1] + values[k]`` along the last axis.

    Each pass doubles the number of earlier values that a total includes.
    """
    totals = values.copy()
    carries = carries.copy()
    reach = 1
    while reach < totals.shape[-1]:
        totals[..., reach:] += carries[..., reach:] * totals[..., :-reach]
        carries[..., reach:] *= carries[..., :-reach]
        reach *= 2
    return totals


def _running_maxima(values: Floats, carries: Floats) -> Floats:
    """Find the largest of (b, cells) values so far in each chain, by the same doubling."""
    chains = np.cumsum(carries == 0)
    maxima = values.copy()
    reach = 1
    while reach < len(chains):
        same_chain = chains[reach:] == chains[:-reach]
        earlier = np.where(same_chain, maxima[:, :-reach], NO_ONE)
        maxima[:, reach:] = np.maximum(maxima[:, reach:], earlier)
        reach *= 2
    return maxima
