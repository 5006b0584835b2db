"""Sums over risk sets by additions alone.

A *slot* is an event time within a stratum, and a row is at risk over one run of slots. The usual
way to sum over risk sets keeps one running total, to which a row is added when it enters and from
which it is taken when it leaves. But taking off a row of great relative risk loses all that was
smaller than that row. So here no row is ever taken off.

Instead the slots are laid out in *chains*, along each of which a total grows from zero. A place on
a chain is a *cell*. A row joins a chain at the cell from which the rest of that chain lies wholly
within the row's run, and that stretch is a *piece* of the run.

A run from the start of a stratum is one piece, of the chain that walks the stratum backwards. Under
delayed entry a run starts later. It is then cut in two at the multiple of the highest power of two
within it. For a run over the slots 5 to 10, the cut is at 8, and the chains are blocks of 8 slots::

    the chain  0  1  2  3  4 [5  6  7]    which the row joins at 5
    the chain 15 14 13 12 11 [10 9  8]    which the row joins at 10

So each row has at most two pieces, and each power of two needs one more cell for each slot.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.grouped import accumulate_in_runs, as_matrix, sum_by_group

TWINS = Twins("sweep", compile_seconds=0.8)

NO_CELL = 2**32 - 1  # follows the last piece's cell, and so ends a compiled walk along the pieces

# In numpy, a cell or a piece costs as much as so many entries of a matrix product.
ENTRIES_PER_STEP = 200
MOST_ENTRIES = 2_000_000  # of a matrix that is written out: 16 MB
MANY_VECTORS = 200  # from which writing it out is repaid


class Sweep(NamedTuple):
    """A matrix M of s slots by n rows, held as p pieces and the c cells of all chains end to end.

    ``M[slot, row]`` is the sum of ``scales[piece] * factors[cell]`` over the row's pieces, and the
    cells of that slot which they cover. Indices are unsigned, so that compiled code can use them
    with no test for a negative.
    """

    rows: Ints  # (p,) the row of each piece
    cells: Ints  # (p + 1,) the cell at which each piece starts, in rising order; then NO_CELL
    scales: Floats  # (p,)
    slots: Ints  # (c,) the slot of each cell
    carries: Floats  # (c,) 1 where the total goes on from the cell before; 0 where a chain starts
    factors: Floats  # (c,)

    @classmethod
    def of(cls, rows: Ints, cells: Ints, slots: Ints, chains: Ints) -> "Sweep":
        """Make a sweep whose scales and factors are all 1.

        `rows` and `cells` are (p,), in any order. `slots` and `chains` are (c,), and a new chain
        starts wherever the label in `chains` changes.
        """
        carries = np.zeros(len(slots))
        carries[1:] = np.where(chains[1:] == chains[:-1], 1.0, 0.0)
        order = np.argsort(cells, kind="stable")
        return cls(
            rows=rows[order].astype(np.uint32),
            cells=np.append(cells[order], NO_CELL).astype(np.uint32),
            scales=np.ones(len(rows)),
            slots=slots.astype(np.uint32),
            carries=carries,
            factors=np.ones(len(slots)),
        )

    @classmethod
    def of_runs(cls, first: Ints, stop: Ints, origin: Ints) -> "Sweep":
        """Make the sweep in which each row counts at the slots from `first` up to before `stop`.

        Those are (n,), and a run lies within one stratum. The (s,) `origin` is the first slot of
        each slot's stratum.
        """
        rows = np.flatnonzero(stop > first)
        low = first[rows]
        high = stop[rows] - 1

        # 1. Runs from the start of a stratum join the chain that walks that stratum backwards.
        from_start = low == origin[low]
        backwards = np.arange(len(origin))[::-1]
        cells = len(origin) - 1 - high[from_start]
        parts = [cls.of(rows[from_start], cells, slots=backwards, chains=origin[::-1])]
        if from_start.all():
            return parts[0]

        # 2. Each other run is cut at the highest binary digit in which its two ends differ.
        _, digits = np.frexp(low ^ high)
        powers = np.maximum(digits - 1, 0)
        for power in np.unique(powers[~from_start]):
            chosen = ~from_start & (powers == power)
            parts.append(_cut_runs(rows[chosen], low[chosen], high[chosen], power, len(origin)))
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: list["Sweep"]) -> "Sweep":
        """Add the matrices of some sweeps, by laying their chains end to end."""
        cells = []
        cells_before = 0
        for part in parts:
            cells.append(part.cells[:-1] + cells_before)
            cells_before += len(part.slots)
        cells.append(np.array([NO_CELL], np.uint32))
        return cls(
            rows=np.concatenate([part.rows for part in parts]),
            cells=np.concatenate(cells),
            scales=np.concatenate([part.scales for part in parts]),
            slots=np.concatenate([part.slots for part in parts]),
            carries=np.concatenate([part.carries for part in parts]),
            factors=np.concatenate([part.factors for part in parts]),
        )

    def matrix(self, n_slots: int, n_rows: int) -> Floats:
        """Write out M, by listing every cell that each piece covers."""
        first_cells = self.cells[:-1].astype(int)
        chain_bounds = np.append(np.flatnonzero(self.carries == 0), len(self.slots))
        chain_ends = chain_bounds[np.searchsorted(chain_bounds, first_cells, side="right")]
        lengths = chain_ends - first_cells
        pieces = np.repeat(np.arange(len(lengths)), lengths)
        listed_before = np.cumsum(lengths) - lengths
        cells = np.arange(len(pieces)) + (first_cells - listed_before)[pieces]
        entries = self.slots[cells].astype(int) * n_rows + self.rows[pieces]
        sums = np.bincount(entries, self.scales[pieces] * self.factors[cells], n_slots * n_rows)
        return sums.astype(float, copy=False).reshape(n_slots, n_rows)

    def over_rows(self, values: Floats, slots: int) -> Floats:
        """Sum finite (..., n) values over the rows at each of so many slots."""
        sums = sum_over_rows(self, as_matrix(values), slots)
        return sums.reshape(*values.shape[:-1], slots)

    def over_slots(self, values: Floats, rows: int) -> Floats:
        """Sum finite (..., s) values over the slots of each of so many rows."""
        sums = sum_over_slots(self, as_matrix(values), rows)
        return sums.reshape(*values.shape[:-1], rows)


def _cut_runs(rows: Ints, low: Ints, high: Ints, power: int, n_slots: int) -> Sweep:
    """Lay out runs, from `low` to `high`, that span two neighbouring blocks of 2**power slots."""
    slots = np.arange(n_slots)
    blocks = slots >> power
    # Even blocks are walked forwards and odd ones backwards, so each pair ends at its cut.
    place_in_walk = np.where(blocks % 2 == 0, slots, -slots)
    slot_of_cell = np.lexsort((place_in_walk, blocks))
    cell_of_slot = np.argsort(slot_of_cell)
    has_two_pieces = high > low
    piece_rows = np.concatenate([rows, rows[has_two_pieces]])
    piece_starts = np.concatenate([low, high[has_two_pieces]])
    return Sweep.of(piece_rows, cell_of_slot[piece_starts], slots=slot_of_cell, chains=blocks)


def _product_is_quicker(sweep: Sweep, n_vectors: int, entries: int) -> bool:
    """Tell whether numpy should write out M. Delayed entry makes the chains of a study long."""
    cost_of_chains = ENTRIES_PER_STEP * (len(sweep.slots) + len(sweep.rows))
    return n_vectors >= MANY_VECTORS and entries <= min(cost_of_chains, MOST_ENTRIES)


@TWINS.has_twin(saves=8.0)
@np.errstate(over="ignore", invalid="ignore")
def sum_over_rows(sweep: Sweep, values: Floats, n_slots: int) -> Floats:
    """Return the (m, s) product ``values @ M.T``, for (m, n) values."""
    n_vectors, n_rows = values.shape
    if _product_is_quicker(sweep, n_vectors, n_slots * n_rows):
        return values @ sweep.matrix(n_slots, n_rows).T
    pieces = values.take(sweep.rows, axis=1) * sweep.scales
    joining = sum_by_group(pieces, sweep.cells[:-1], len(sweep.slots))
    chain_starts = np.flatnonzero(sweep.carries == 0)
    totals = accumulate_in_runs(np.add, joining, chain_starts)
    return sum_by_group(totals * sweep.factors, sweep.slots, n_slots)


@TWINS.has_twin(saves=15.0)
@np.errstate(over="ignore", invalid="ignore")
def sum_over_slots(sweep: Sweep, values: Floats, n_rows: int) -> Floats:
    """Return the (m, n) product ``values @ M``, for (m, s) values."""
    n_vectors, n_slots = values.shape
    if _product_is_quicker(sweep, n_vectors, n_slots * n_rows):
        return values @ sweep.matrix(n_slots, n_rows)
    terms = values.take(sweep.slots, axis=1) * sweep.factors
    # A piece covers its chain from its own cell to the end, so the chains are summed backwards.
    is_chain_end = np.roll(sweep.carries == 0, -1)
    backwards = accumulate_in_runs(np.add, terms[:, ::-1], np.flatnonzero(is_chain_end[::-1]))
    to_chain_end = backwards[:, ::-1]
    pieces = to_chain_end[:, sweep.cells[:-1]] * sweep.scales
    return sum_by_group(pieces, sweep.rows, n_rows)
