"""Least squares within cells, for many fits that each have their own functions and masses.

Rows are listed by cell. numpy would spend longer on calling BLAS for each fit than on its sums.
"""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.jit.compiled import kernel, vector_routine
from qascreen.jit.loops import multiply, project


@kernel
def centre_in_cells(lines: Floats, masses: Floats, bounds: Ints) -> None:
    """Take each cell's weighted mean off (b, s, n) lines, in place. `masses` is (b, n)."""
    for f in range(len(lines)):
        for cell in range(len(bounds) - 1):
            rows = slice(bounds[cell], bounds[cell + 1])
            for s in range(lines.shape[1]):
                _centre(lines[f, s][rows], masses[f][rows])


@vector_routine
def _centre(values: Floats, mass: Floats) -> None:
    total = size = 0.0
    for i in range(len(values)):
        total, size = total + mass[i] * values[i], size + mass[i]
    mean = total / size if size > 0.0 else 0.0
    for i in range(len(values)):
        values[i] -= mean


def products(left: Floats, right: Floats, masses: Floats) -> Floats:
    """Give the (b, l, r) weighted products of (b, l, n) and (b, r, n) lines."""
    out = np.empty((*left.shape[:2], right.shape[1]))
    _products(left, right, masses, left is right, np.empty(masses.shape[1]), out)
    return out


@kernel
def _products(
    left: Floats, right: Floats, masses: Floats, symmetric: bool, weighted: Floats, out: Floats
) -> None:
    for f in range(len(left)):
        for j in range(left.shape[1]):
            multiply(left[f, j], masses[f], weighted)
            width = min((j + 4) // 4 * 4, right.shape[1]) if symmetric else right.shape[1]
            project(right[f], weighted, width, out[f, j], len(weighted))
            for k in range(j if symmetric else 0):
                out[f, k, j] = out[f, j, k]
