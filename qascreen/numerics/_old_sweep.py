"""The routines that the earlier Cox kernels call."""  # ALIAS: remove

from qascreen.core.arrays import Floats
from qascreen.jit.compiled import vector_routine
from qascreen.jit.instructions import unsigned
from qascreen.numerics.sweep import Sweep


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
