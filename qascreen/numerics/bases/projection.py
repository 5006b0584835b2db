"""Orthogonalise vectors against the strata and some functions, on each feature's own rows.

A block is projected by two matrix products. A feature with gaps has a Gram matrix of its own, got
by taking the gap rows off that of all rows, so its cost follows the gaps and not the rows.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.numerics.bases.basis import whitened
from qascreen.numerics.grouped import group_means

RARE = 0.05  # the share of the rows, up to which adding them up beats a product


def summing(flags: Flags, dtype: Any) -> Any:
    """Make the matrix that adds up the rows which each line of (b, n) flags marks."""
    if np.count_nonzero(flags) > 2 * RARE * flags.size or flags.shape[1] < 2000:
        return flags.astype(dtype)
    places, n = np.flatnonzero(flags), flags.shape[1]
    starts = np.arange(len(flags) + 1) * n
    bounds = places.searchsorted(starts)
    rows = places - np.repeat(starts[:-1], np.diff(bounds))
    return csr_array((np.ones(len(rows), dtype), rows, bounds), flags.shape)


class Projection:
    """What is to be taken out, for rows that are listed by stratum and may have weights."""

    def __init__(
        self,
        functions: Floats,
        strata: Ints,
        weights: Floats | None = None,
        dtype: Any = np.float64,
    ) -> None:
        self.strata, self.bounds = strata, np.r_[0, np.cumsum(np.bincount(strata))]
        mass = np.ones(len(strata)) if weights is None else weights
        roots = np.sqrt(mass)
        basis: Floats = functions - group_means(functions, mass, strata)
        basis *= roots / mass.sum() ** 0.5
        if len(basis):
            basis = whitened(whitened(basis))  # the second pass mends the first's rounding
        self.width, self.mass = len(basis), mass.astype(dtype)
        basis /= roots
        self.basis = self.weighted = np.ascontiguousarray(basis.T, dtype)  # (n, q)
        if weights is not None:
            self.weighted = self.basis * self.mass[:, None]

    def mass_of(self, present: Flags | None) -> Floats:
        """Give the (b, n) masses of features with gaps, or one row of them for those with none."""
        return self.mass[None] if present is None else self.mass * present

    def subtract_fit(self, vectors: Floats, present: Flags | None, products: Any = None) -> None:
        """Take the functions out of (b, s, n) vectors in place, but for a constant in each stratum.

        The vectors must be 0 at a gap, and are left undefined there. Their `products` with the
        weighted basis may be at hand.
        """
        if not self.width:
            return
        (b, s, _), lines = vectors.shape, vectors.reshape(-1, vectors.shape[2])
        products = lines @ self.weighted if products is None else products
        products = products.reshape(b, s, self.width).astype(float)
        if present is not None:
            for f in np.flatnonzero(~present.all(axis=1)):
                products[f] = self._own_coefficients(vectors[f], products[f], ~present[f])
        lines -= products.reshape(b * s, -1).astype(lines.dtype) @ self.basis.T

    def take_out(self, vectors: Floats, present: Flags | None = None) -> None:
        """Project some (b, s, n) vectors in place, leaving 0 where a row is not `present`."""
        here: Any = True if present is None else present[:, None]
        vectors *= here
        self.subtract_fit(vectors, present)
        vectors -= group_means(vectors, self.mass * here, self.strata)
        vectors *= here

    def _own_coefficients(self, vectors: Floats, products: Floats, missing: Flags) -> Floats:
        """Solve one feature's normal equations, with its rows centred in each stratum."""
        gaps = np.flatnonzero(missing)
        lost = self.basis.take(gaps, axis=0)
        weighted = lost if self.weighted is self.basis else lost * self.mass[gaps, None]
        cuts: Any = gaps.searchsorted(self.bounds)
        touched = np.flatnonzero(np.diff(cuts))
        left = np.add.reduceat(self.mass * ~missing, self.bounds[:-1], dtype=float)[touched]
        if len(self.bounds) == 2:
            shifts, sums = (self.mass[gaps] @ lost)[None], (vectors @ self.mass)[:, None]
        else:
            shifts = np.add.reduceat(weighted, cuts[touched])
            sums = np.add.reduceat(vectors * self.mass, self.bounds[:-1], axis=1)[:, touched]
        means = shifts / np.where(left > 0, left, np.inf)[:, None]
        # The diagonal has some slack, for the functions that the feature's rows lack.
        slack = max(3 * float(np.finfo(self.basis.dtype).resolution), 1e-9)
        gram = (1 + slack) * np.eye(self.width) - lost.T @ weighted - shifts.T @ means
        return np.linalg.solve(gram, (products + sums @ means).T).T
