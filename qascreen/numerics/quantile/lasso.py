"""Quantile regression with an L1 penalty, along a path of penalties."""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.quantile.single import fit_design

TALL = 1500  # rows, from which a fit looks first among those near the last one


class QuantileLasso:
    """The penalty on a coefficient is the check loss of two more rows, so the simplex serves.

    Each fit starts from the last. With many rows, those far from it are merged into two, one for
    each side (Portnoy and Koenker, 1997); the answer stands if none of them has changed sides.
    """

    def __init__(self, design: Floats, y: Floats, w: Floats, tau: float) -> None:
        used, unit = w > 0, np.eye(len(design))
        self.design, self.n = np.hstack([design[:, used], unit, -unit]), int(used.sum())
        self.y, self.w, self.tau = np.r_[y[used], np.zeros(2 * len(unit))], w[used], tau
        self.residuals = self.y.copy()
        self.anchors: Ints = self.n + np.arange(len(unit))
        self.leverage = np.sqrt(np.einsum("ji,ji->i", self.design, self.design))

    def fit(self, penalties: Floats) -> Floats:
        """Minimise the weighted check loss plus ``sum(penalties * abs(coefficients))``."""
        w = np.r_[self.w, penalties, penalties]
        distance = np.abs(self.residuals) / self.leverage
        distance[self.n :] = distance[self.anchors[self.anchors >= 0]] = -1.0
        count = max(int(3 * np.sqrt(self.n * len(self.design))), TALL)
        near = np.zeros(len(w), bool)
        while True:
            last = min(count, len(w) - 1)
            near |= distance <= np.partition(distance, last)[last]
            coefficients = self._fit_near(near, w)
            residuals = self.y - coefficients @ self.design
            crossed = ~near & (np.where(self.residuals > 0, residuals, -residuals) < 0)
            if not crossed.any():
                self.residuals = residuals
                return coefficients
            if crossed.sum() < count / 4:
                near |= crossed
            else:
                count *= 2

    def _fit_near(self, near: np.ndarray, w: Floats) -> Floats:
        rows = np.flatnonzero(near)
        sides = np.array([self.residuals > 0, self.residuals <= 0]) * (w * ~near)
        mass, far = sides.sum(axis=1), 1e3 * np.abs(self.y).max()
        merged = self.design @ sides.T / np.maximum(mass, 1e-300)
        start = np.where(self.anchors >= 0, np.searchsorted(rows, self.anchors), -1)
        design, y = np.hstack([self.design[:, rows], merged]), np.r_[self.y[rows], far, -far]
        fit = fit_design(design, y, np.r_[w[rows], mass], self.tau, start=start)
        own = (fit.anchors >= 0) & (fit.anchors < len(rows))
        self.anchors = np.where(own, rows[np.where(own, fit.anchors, 0)], -1)
        return fit.coefficients
