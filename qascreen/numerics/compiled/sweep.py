"""Twins of the sums in `numerics/sweep.py`, which walk along the chains once for each vector."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.numerics.compiled._walks import add_over_rows, add_over_slots
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.sweep import Sweep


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
    for k in range(len(out)):
        add_over_rows(sweep, values[k], out[k])


@kernel
def _walk_backwards(sweep: Sweep, values: Floats, out: Floats) -> None:
    for k in range(len(out)):
        add_over_slots(sweep, values[k], out[k])


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    sweep = Sweep.of_runs(first=np.zeros(2, int), stop=np.ones(2, int), origin=np.zeros(2, int))
    sum_over_rows(sweep, np.ones((2, 2)), 2)
    sum_over_slots(sweep, np.ones((2, 2)), 2)
