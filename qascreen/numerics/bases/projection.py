"""Orthogonalise vectors against the strata and some functions, on each feature's own rows.

Let B be an (n, q) basis of the functions, centred within strata and orthonormal under the case
weights W. A vector v then loses its fit ``B B' W v``, which takes two matrix products for a whole
block. On the rows of a feature with missing values B is no longer orthonormal, so that feature has
normal equations of its own. They are got by taking its missing rows off those of all the rows, and
so their cost follows the number of missing values.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.numerics.bases.basis import whitened
from qascreen.numerics.grouped import group_means

SPARSE_UP_TO = 0.1  # the fraction of flags that are set, past which a dense product is quicker
SPARSE_FROM_ROWS = 2000  # with fewer rows, making a sparse matrix costs more than it saves

# A feature's rows may lack a function altogether, such as a rare level's indicator. So the diagonal
# of its normal equations is raised by a few rounding errors, and by at least a fixed amount.
JITTER_IN_RESOLUTIONS = 3
LEAST_JITTER = 1e-9


def summing(flags: Flags, dtype: DTypeLike) -> Floats | csr_array:
    """Turn (b, n) flags into a matrix of 0 and 1, whose product adds up the flagged rows."""
    n_features, n_rows = flags.shape
    if n_rows < SPARSE_FROM_ROWS or np.count_nonzero(flags) > SPARSE_UP_TO * flags.size:
        return flags.astype(dtype)
    flat_positions = np.flatnonzero(flags)
    feature_starts = np.arange(n_features + 1) * n_rows
    bounds = flat_positions.searchsorted(feature_starts)
    rows = flat_positions - np.repeat(feature_starts[:-1], np.diff(bounds))
    return csr_array((np.ones(len(rows), dtype), rows, bounds), flags.shape)


class Projection:
    """Takes some (q, n) functions, and a constant for each stratum, out of other vectors.

    The rows must be listed by stratum.

    Attributes
    ----------
    bounds : (strata + 1,) array
        The first row of each stratum, and then n.
    weights : (n,) array
        The case weights.
    width : int
        The number of independent functions.
    basis, weighted : (n, width) arrays
        B and W B.
    """

    def __init__(
        self,
        functions: Floats,
        strata: Ints,
        weights: Floats | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        self.strata = strata
        self.bounds = np.append(0, np.cumsum(np.bincount(strata)))
        case_weights = np.ones(len(strata)) if weights is None else weights
        self.weights: Floats = case_weights.astype(dtype)

        # Scaled by the roots of the weights, the functions are made orthonormal in the plain sense.
        roots = np.sqrt(case_weights)
        basis: Floats = functions - group_means(functions, case_weights, strata)
        basis *= roots / case_weights.sum() ** 0.5
        if len(basis) > 0:
            basis = whitened(basis)
            basis = whitened(basis)  # a second pass mends the rounding of the first
        basis /= roots

        self.width = len(basis)
        self.basis: Floats = np.ascontiguousarray(basis.T, dtype)
        self.weighted = self.basis
        if weights is not None:
            self.weighted = self.basis * self.weights[:, None]

    def weights_of(self, present: Flags | None) -> Floats:
        """Give (b, n) case weights, with 0 where a row is absent; or (1, n) if none is."""
        if present is None:
            return self.weights[None]
        return self.weights * present

    def take_out(self, vectors: Floats, present: Flags | None = None) -> None:
        """Replace (b, s, n) vectors by their residuals, with 0 where a row is not `present`."""
        if present is None:
            self.subtract_fit(vectors, None)
            vectors -= group_means(vectors, self.weights, self.strata)
            return
        is_present = present[:, None]
        vectors *= is_present
        self.subtract_fit(vectors, present)
        vectors -= group_means(vectors, self.weights * is_present, self.strata)
        vectors *= is_present

    def subtract_fit(
        self, vectors: Floats, present: Flags | None, products: Floats | None = None
    ) -> None:
        """Take the functions out of (b, s, n) vectors in place, but leave the strata's constants.

        The vectors must be contiguous. They must be 0 where a row is not `present`, and are left
        undefined there. `products` may give ``vectors @ self.weighted``, if that is at hand.
        """
        if self.width == 0:
            return
        n_features, n_vectors, n_rows = vectors.shape
        stacked = vectors.reshape(-1, n_rows)
        if products is None:
            products = stacked @ self.weighted
        coefficients = products.reshape(n_features, n_vectors, self.width).astype(float)
        if present is not None:
            for f in np.flatnonzero(~present.all(axis=1)):
                coefficients[f] = self._own_coefficients(vectors[f], coefficients[f], ~present[f])
        stacked_coefficients = coefficients.reshape(len(stacked), self.width)
        stacked -= stacked_coefficients.astype(stacked.dtype) @ self.basis.T

    def _own_coefficients(self, vectors: Floats, products: Floats, missing: Flags) -> Floats:
        """Regress one feature's (s, n) vectors on the basis, within strata, on its own rows.

        Let L be the missing rows of B. In stratum k, let d_k be the weighted sum of L, m_k the
        weight of the rows that remain, and t_k the weighted sum of v. Since B sums to 0 in a
        stratum, its mean on the remaining rows is -d_k / m_k, and the normal equations are

            (I - L' W L - sum_k d_k d_k' / m_k) beta = B' W v + sum_k t_k d_k / m_k.

        `products` is the (s, q) B' W v.
        """
        # 1. L and W L.
        missing_rows = np.flatnonzero(missing)
        lost = self.basis.take(missing_rows, axis=0)
        weighted_lost = lost
        if self.weighted is not self.basis:
            weighted_lost = lost * self.weights[missing_rows, None]

        # 2. d, m and t, in the strata that have a missing row.
        starts = self.bounds[:-1]
        missing_bounds = np.searchsorted(missing_rows, self.bounds)
        affected = np.flatnonzero(np.diff(missing_bounds))
        remaining = np.add.reduceat(self.weights * ~missing, starts, dtype=float)[affected]
        if len(starts) == 1:  # products are quicker than `reduceat`
            lost_sums = (self.weights[missing_rows] @ lost)[None]
            vector_sums = (vectors @ self.weights)[:, None]
        else:
            lost_sums = np.add.reduceat(weighted_lost, missing_bounds[affected])
            vector_sums = np.add.reduceat(vectors * self.weights, starts, axis=1)[:, affected]
        shifts = lost_sums / np.where(remaining > 0, remaining, np.inf)[:, None]

        # 3. Solve.
        resolution = float(np.finfo(self.basis.dtype).resolution)
        jitter = max(JITTER_IN_RESOLUTIONS * resolution, LEAST_JITTER)
        gram = (1 + jitter) * np.eye(self.width) - lost.T @ weighted_lost - lost_sums.T @ shifts
        right = products + vector_sums @ shifts
        return np.linalg.solve(gram, right.T).T
