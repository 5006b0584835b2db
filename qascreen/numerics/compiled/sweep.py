"""Twins of the sums in `numerics/sweep.py`, which walk along the chains once for each vector."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.sweep import Sweep

ONE = np.uint64(1)  # keeps a counter unsigned, so that as an index it needs no test for a negative


def sum_over_rows(sweep: Sweep, values: Floats, n_slots: int) -> Floats:
    """Return the (m, s) product ``values @ M.T``, for (m, n) values."""
    out = np.zeros((len(values), n_slots))
    _walk_forwards(sweep, values, out)
    return out


def sum_over_slots(sweep: Sweep, values: Floats, n_rows: int) -> Floats:
    """Return the (m, n) product ``values @ M``, for (m, s) values."""
    out = np.zeros((len(values), n_rows))
    _walk_backwards(sweep, values, out)
    return out


@kernel
def _walk_forwards(sweep: Sweep, values: Floats, out: Floats) -> None:
    """At each cell, add the pieces that start there to the total, and give that to its slot."""
    rows, cells, scales, slots, carries, factors = sweep
    for k in range(len(out)):
        total = 0.0
        piece = np.uint64(0)
        for cell in range(len(slots)):
            joining = 0.0
            while cells[piece] == cell:
                joining += scales[piece] * values[k, rows[piece]]
                piece += ONE
            if carries[cell] == 0:
                total = 0.0
            total += joining
            out[k, slots[cell]] += total * factors[cell]


@kernel
def _walk_backwards(sweep: Sweep, values: Floats, out: Floats) -> None:
    """At each cell, add its slot to the total, and give that to the pieces that start there."""
    rows, cells, scales, slots, carries, factors = sweep
    for k in range(len(out)):
        total = 0.0
        pieces_left = np.uint64(len(rows))
        for step in range(len(slots)):
            cell = np.uint64(len(slots) - 1 - step)
            total += values[k, slots[cell]] * factors[cell]
            while pieces_left > 0 and cells[pieces_left - ONE] == cell:
                pieces_left -= ONE
                out[k, rows[pieces_left]] += scales[pieces_left] * total
            if carries[cell] == 0:
                total = 0.0


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    sweep = Sweep.of_runs(first=np.zeros(2, int), stop=np.ones(2, int), origin=np.zeros(2, int))
    sum_over_rows(sweep, np.ones((2, 2)), 2)
    sum_over_slots(sweep, np.ones((2, 2)), 2)
