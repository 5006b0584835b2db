"""Take the strata's constants and the given functions out of shapes and scores.

Every vector is multiplied by the root of the case weights, and is 0 where the feature is missing.
A block is projected by two matrix products. A feature with gaps has a Gram matrix of its own, got
by taking the gap rows off that of all rows, so its cost follows the gaps and not the rows.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...jit.compiled import kernel, routine, vector_routine
from ...jit.loops import add_multiple, dot
from ...outcome.response import Response
from ...solvers.bases.basis import whitened

VANISHED = 1e-10  # the share of its square below which a vector counts as explained
SLACK = 1e-9  # added to a Gram matrix, for the functions that a feature's rows lack
GATHERED_CELLS = 1_000_000


class RowSets(NamedTuple):
    """The rows of each of some features, or the one set that they all share."""

    roots: Floats  # (sets, n) of the case weights; 0 for a row that is left out
    inverses: Floats | None  # (sets, q, q) of the Gram matrices, if they are not the identity
    inflation: Floats  # (sets,) of variances, for the degrees of freedom that are taken out


class Space:
    """What is to be taken out, for a response whose rows are listed by stratum."""

    def __init__(self, functions: Floats, response: Response) -> None:
        self.root = np.sqrt(response.shares)
        self.bounds = np.r_[0, np.cumsum(np.bincount(response.groups))]
        basis = functions * (self.root / np.sqrt(len(response)))
        if len(basis):
            centre_each(basis[None], self.root[None], self.bounds)
            basis = whitened(whitened(basis))  # the second pass mends the first's rounding
        self.basis = np.ascontiguousarray(basis.T)  # (n, q) orthonormal

    @property
    def width(self) -> int:
        """How many given functions there are."""
        return self.basis.shape[1]

    def row_sets(self, present: Flags) -> RowSets:
        """Set up for the (sets, n) rows that are `present`."""
        roots, rows = self.root * present, present.sum(axis=1)
        masses = np.add.reduceat(roots * roots, self.bounds[:-1], axis=1)
        spent, inverses = np.count_nonzero(masses, axis=1) + self.width, None
        if self.width and not present.all():
            inverses = np.linalg.inv(self._grams(present, masses) + SLACK * np.eye(self.width))
            spent -= np.rint(SLACK * np.trace(inverses, axis1=1, axis2=2)).astype(int)
        inflation = np.divide(rows, rows - spent, np.full(len(rows), np.inf), where=rows > spent)
        return RowSets(roots, inverses, inflation)

    def take_out(self, vectors: Floats, rows: RowSets) -> None:
        """Project some (b, s, n) vectors, in place. `make_unit` has still to centre them."""
        if not self.width:
            return
        centre_each(vectors, rows.roots, self.bounds)
        b, s, n = vectors.shape
        coefficients = (vectors.reshape(-1, n) @ self.basis).reshape(b, s, -1)
        if rows.inverses is not None:
            coefficients = coefficients @ rows.inverses
        fits = (coefficients.reshape(b * s, -1) @ self.basis.T).reshape(b, s, n)
        subtract(vectors, fits, rows.roots)

    def _grams(self, present: Flags, masses: Floats) -> Floats:
        gaps = int(np.count_nonzero(~present, axis=1).max())
        height = gaps + min(gaps, masses.shape[1])
        grams = np.empty((len(present), self.width, self.width))
        step = max(GATHERED_CELLS // (height * self.width), 1)
        for part in (slice(start, start + step) for start in range(0, len(present), step)):
            lost = np.zeros((len(present[part]), height, self.width))
            _gather_lost(self.basis, self.root, self.bounds, present[part], masses[part], lost)
            grams[part] = np.eye(self.width) - lost.transpose(0, 2, 1) @ lost
        return grams


@kernel
def _gather_lost(
    basis: Floats, root: Floats, bounds: Ints, present: Flags, masses: Floats, lost: Floats
) -> None:
    """List the gap rows of the basis and, for each stratum, the shift of its mean without them."""
    width = basis.shape[1]
    for f in range(len(present)):
        count = 0
        for g in range(len(bounds) - 1):
            shift = -1
            for i in range(bounds[g], bounds[g + 1]):
                if present[f, i]:
                    continue
                if shift < 0:
                    shift, count = count, count + 1
                add_multiple(lost[f, count], 1.0, basis[i], width)
                count += 1
                if masses[f, g] > 0.0:
                    add_multiple(lost[f, shift], root[i] / np.sqrt(masses[f, g]), basis[i], width)


@kernel
def subtract(vectors: Floats, fits: Floats, roots: Floats) -> None:
    """Take `fits`, one for each feature or one for all, off the rows that are in use."""
    for f in range(len(vectors)):
        root = roots[f % len(roots)]
        for s in range(vectors.shape[1]):
            vector, fit = vectors[f, s], fits[f % len(fits), s]
            for i in range(len(root)):
                vector[i] = vector[i] - fit[i] if root[i] > 0.0 else 0.0


@kernel
def centre_each(vectors: Floats, roots: Floats, bounds: Ints) -> None:
    """Take the strata's constants out of some (b, s, n) vectors."""
    for f in range(len(vectors)):
        for s in range(vectors.shape[1]):
            centre(vectors[f, s], roots[f % len(roots)], bounds)


@vector_routine
def centre(vector: Floats, root: Floats, bounds: Ints) -> None:
    """Take the strata's constants out of one vector."""
    for g in range(len(bounds) - 1):
        start, size = np.uint64(bounds[g]), np.uint64(bounds[g + 1] - bounds[g])
        total = mass = 0.0
        for i in range(size):
            total += vector[start + i] * root[start + i]
            mass += root[start + i] * root[start + i]
        mean = total / mass if total else 0.0
        for i in range(size):
            vector[start + i] -= mean * root[start + i]


@routine
def make_unit(vector: Floats, earlier: Floats, size: float, root: Floats, bounds: Ints) -> float:
    """Take out the strata and some `earlier` unit vectors, and scale what is left to 1.

    Returns the factor used: 0 if next to nothing is left of a square that was `size`.
    """
    n = len(vector)
    centre(vector, root, bounds)
    for j in range(len(earlier)):
        add_multiple(vector, -dot(vector, earlier[j], n), earlier[j], n)
    left = dot(vector, vector, n)
    scale = 1.0 / np.sqrt(left) if left > VANISHED * size + 1e-22 else 0.0
    for i in range(n):
        vector[i] *= scale
    return scale
