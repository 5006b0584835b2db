"""Sums over runs of slots, by additions alone: the engine behind every sum over risk sets.

A running total that takes a row off again loses all that was smaller than that row. So no row is
ever taken off. Slots are laid out in *chains*, along each of which a total grows from zero, and a
row is put down at the cell from which the rest of a chain is just its run.

A run from the start of its stratum needs one chain, walked backwards, and a run to the end one
walked forwards. Any other is cut in two at the roundest binary slot number within it, and each
piece ends a chain of that block size.
"""

import math
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.jit.compiled import kernel, vector_routine
from qascreen.jit.instructions import unsigned

NO_CELL = 2**32 - 1  # ends a walk along the pieces


class Sweep(NamedTuple):
    """A matrix of slots by rows, held as p pieces of runs and c cells of chains."""

    rows: Ints  # (p,) indexes are unsigned, so that using them needs no test for a negative
    cells: Ints  # (p + 1,) where each piece is put down, in order; and then no cell
    scales: Floats  # (p,)
    slots: Ints  # (c,)
    carries: Floats  # (c,) how much of the last cell's total goes on: 0 at the start of a chain
    factors: Floats  # (c,)

    @classmethod
    def of(cls, rows: Ints, cells: Ints, slots: Ints, chains: Ints) -> "Sweep":
        """Make one whose entries are all 1. `chains` has one label along each chain."""
        carries = np.r_[0.0, chains[1:] == chains[:-1]][: len(slots)]
        order = np.argsort(cells, kind="stable")
        rows, cells, slots = (
            each.astype(np.uint32) for each in (rows[order], np.r_[cells[order], NO_CELL], slots)
        )
        return cls(rows, cells, np.ones(len(rows)), slots, carries, np.ones(len(slots)))

    @classmethod
    def of_runs(cls, first: Ints, stop: Ints, origin: Ints) -> "Sweep":
        """Lay out each row's run of slots, from `first` up to `stop`, within one stratum."""
        slots, rows = np.arange(len(origin)), np.flatnonzero(stop > first)
        low, high = first[rows], stop[rows] - 1
        whole = low == origin[low]
        parts = [cls.of(rows[whole], len(slots) - 1 - high[whole], slots[::-1], origin[::-1])]
        levels = np.where(whole, -1, np.maximum(np.frexp(low ^ high)[1] - 1, 0))
        for level in np.unique(levels[~whole]):
            blocks = slots >> level
            order = np.lexsort((np.where(blocks % 2, -slots, slots), blocks))
            own, split = levels == level, (levels == level) & (high > low)
            cells = np.argsort(order)[np.r_[low[own], high[split]]]
            parts.append(cls.of(np.r_[rows[own], rows[split]], cells, order, blocks))
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: list["Sweep"]) -> "Sweep":
        """Add some matrices."""
        starts = np.cumsum([0, *(len(part.slots) for part in parts)], dtype=np.uint32)
        moved = (p._replace(cells=p.cells[:-1] + at) for p, at in zip(parts, starts, strict=False))
        whole = cls._make(map(np.concatenate, zip(*moved, strict=True)))
        return whole._replace(cells=np.append(whole.cells, np.uint32(NO_CELL)))

    def over_rows(self, values: Floats, slots: int) -> Floats:
        """Sum (..., n) values over the rows at each slot."""
        lines = as_lines(values)
        out = np.zeros((len(lines), slots))
        _each_over_rows(self, lines, out)
        return out.reshape(*values.shape[:-1], slots)

    def over_slots(self, values: Floats, rows: int) -> Floats:
        """Sum (..., s) values over the slots of each row."""
        lines = as_lines(values)
        out = np.zeros((len(lines), rows))
        _each_over_slots(self, lines, out)
        return out.reshape(*values.shape[:-1], rows)


def as_lines(values: Floats) -> Floats:
    """Give a kernel the last axis of an array, as the rows of a matrix."""
    lines = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    return np.require(lines, float, ["C", "W"])  # numba would compile apart for each other form


@kernel
def _each_over_rows(sweep: Sweep, values: Floats, out: Floats) -> None:
    for line in range(len(out)):
        add_over_rows(sweep, values[line], out[line])


@kernel
def _each_over_slots(sweep: Sweep, values: Floats, out: Floats) -> None:
    for line in range(len(out)):
        add_over_slots(sweep, values[line], out[line])


@vector_routine
def add_over_rows(sweep: Sweep, values: Floats, out: Floats) -> None:
    """Add the matrix times `values` to `out`."""
    rows, cells, scales, slots, carries, factors = sweep
    total, piece = 0.0, 0
    for cell in range(len(slots)):
        joining = 0.0
        while cells[unsigned(piece)] == cell:
            joining += scales[unsigned(piece)] * values[rows[unsigned(piece)]]
            piece += 1
        total = total * carries[cell] + joining
        out[slots[cell]] += total * factors[cell]


@vector_routine
def add_over_slots(sweep: Sweep, values: Floats, out: Floats) -> None:
    """Add the transposed matrix times `values` to `out`."""
    rows, cells, scales, slots, carries, factors = sweep
    total, carry, piece = 0.0, 0.0, len(rows) - 1
    for back in range(len(slots)):
        cell = unsigned(len(slots) - 1 - back)
        total, carry = total * carry + values[slots[cell]] * factors[cell], carries[cell]
        while piece >= 0 and cells[unsigned(piece)] == cell:
            out[rows[unsigned(piece)]] += scales[unsigned(piece)] * total
            piece -= 1
