"""Quantile regression with an L1 penalty, along a path of penalties."""

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.numerics.quantile.simplex import LOOSE
from qascreen.numerics.quantile.single import fit_design

# A fit first looks at the 3 sqrt(n k) rows nearest to the last fit, and never at fewer than this.
FEWEST_NEAR_ROWS = 1500
# The two merged rows lie this many times as far out as any response, so that no fit reaches them.
FAR = 1e3


class QuantileLasso:
    """Minimises ``sum_i w_i rho(y_i - f_i) + sum_j penalty_j |beta_j|``, for a (k, n) design.

    ``|beta| = rho(beta) + rho(-beta)``, so a coefficient's penalty is the check loss of two more
    rows with a response of 0, and the simplex serves.

    Each fit starts from the last. With many rows, those far from it are merged into two, one for
    each side (Portnoy and Koenker, 1997). The answer stands if none of them has changed sides.
    """

    def __init__(self, design: Floats, y: Floats, w: Floats, tau: float) -> None:
        used = w > 0
        k = len(design)
        identity = np.eye(k)
        self.n = int(used.sum())
        self.design = np.hstack([design[:, used], identity, -identity])
        self.y = np.concatenate([y[used], np.zeros(2 * k)])
        self.w = w[used]
        self.tau = tau
        # A change in the coefficients moves the fit at a row in proportion to the row's length.
        self.row_lengths = np.sqrt(np.einsum("ji,ji->i", self.design, self.design))
        # The path starts with every coefficient at 0, where the fit is anchored at penalty rows.
        self.residuals = self.y.copy()
        self.anchors: Ints = self.n + np.arange(k)

    def fit(self, penalties: Floats) -> Floats:
        """Return the (k,) coefficients under some (k,) penalties."""
        w = np.concatenate([self.w, penalties, penalties])
        distances = np.abs(self.residuals) / self.row_lengths
        # The penalty rows and the last anchors are always near.
        distances[self.n :] = -1.0
        distances[self.anchors[self.anchors >= 0]] = -1.0

        count = max(int(3 * np.sqrt(self.n * len(self.design))), FEWEST_NEAR_ROWS)
        near = np.zeros(len(w), bool)
        while True:
            last = min(count, len(w) - 1)
            near |= distances <= np.partition(distances, last)[last]
            coefficients = self._fit_near(near, w)
            residuals = self.y - coefficients @ self.design
            changed_sides = np.where(self.residuals > 0, residuals < 0, residuals > 0)
            crossed = changed_sides & ~near
            if not crossed.any():
                self.residuals = residuals
                return coefficients
            # A few stray rows are let in. Many show that the band was too narrow.
            if crossed.sum() < count / 4:
                near |= crossed
            else:
                count *= 2

    def _fit_near(self, near: Flags, w: Floats) -> Floats:
        """Fit the near rows and the two merged ones, and remember the anchors."""
        rows = np.flatnonzero(near)
        merged_columns, merged_weights = self._merge(np.where(near, 0.0, w))
        far = FAR * np.abs(self.y).max()
        design = np.hstack([self.design[:, rows], merged_columns])
        y = np.concatenate([self.y[rows], [far, -far]])
        weights = np.concatenate([w[rows], merged_weights])
        start = np.where(self.anchors >= 0, np.searchsorted(rows, self.anchors), LOOSE)
        fit = fit_design(design, y, weights, self.tau, start=start)

        is_near_row = (fit.anchors >= 0) & (fit.anchors < len(rows))
        self.anchors = np.full(len(design), LOOSE)
        self.anchors[is_near_row] = rows[fit.anchors[is_near_row]]
        return fit.coefficients

    def _merge(self, w: Floats) -> tuple[Floats, Floats]:
        """Give the (k, 2) means of the rows above and below the last fit, and their weights."""
        above = self.residuals > 0
        by_side = np.array([np.where(above, w, 0.0), np.where(above, 0.0, w)])
        totals = by_side.sum(axis=1)
        means = self.design @ by_side.T / np.where(totals > 0, totals, 1.0)
        return means, totals
