"""The two walks along the chains of a `Sweep`, for one vector."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.numerics.compiled._inlining import inlined
from qascreen.numerics.sweep import Sweep

ONE = np.uint64(1)  # keeps a counter unsigned, so that as an index it needs no test for a negative


@inlined
def add_over_rows(sweep: Sweep, by_row: Floats, by_slot: Floats) -> None:
    """At each cell, add the pieces that start there to the total, and give that to its slot."""
    rows, cells, scales, slots, carries, factors = sweep
    total = 0.0
    piece = np.uint64(0)
    for cell in range(len(slots)):
        joining = 0.0
        while cells[piece] == cell:
            joining += scales[piece] * by_row[rows[piece]]
            piece += ONE
        if carries[cell] == 0:
            total = 0.0
        total += joining
        by_slot[slots[cell]] += total * factors[cell]


@inlined
def add_over_slots(sweep: Sweep, by_slot: Floats, by_row: Floats) -> None:
    """At each cell, add its slot to the total, and give that to the pieces that start there."""
    rows, cells, scales, slots, carries, factors = sweep
    total = 0.0
    pieces_left = np.uint64(len(rows))
    for step in range(len(slots)):
        cell = np.uint64(len(slots) - 1 - step)
        total += by_slot[slots[cell]] * factors[cell]
        while pieces_left > 0 and cells[pieces_left - ONE] == cell:
            pieces_left -= ONE
            by_row[rows[pieces_left]] += scales[pieces_left] * total
        if carries[cell] == 0:
            total = 0.0
