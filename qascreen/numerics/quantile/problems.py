"""A batch of weighted quantile regressions, and the rule that makes each one's answer unique.

Each problem is to minimise the check loss

    sum_i w_i rho(y_i - f_i),    rho(r) = r (tau - [r < 0]),    f_i = sum_j beta_j B_ji,

over the coefficients beta of k basis columns B. The b problems of a batch share their n rows,
`y` and `tau`. Each has its own weights, and may have basis columns of its own.

With ties, many fits can have the least loss. The answer is then the lowest of them, the one with
the least ``sum_i w_i f_i``, as the lower quantile is. If that leaves several too, a fixed and
slightly uneven weighting of the rows decides. So the answer never depends on the way to it.
"""

import functools
from typing import NamedTuple, TypeVar

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints

Level = TypeVar("Level", float, Floats)

# Lowering tau by e adds ``e sum_i w_i f_i`` to the loss, but for a constant. This e, in units of
# tau (1 - tau), is too small to matter unless losses tie, and well above rounding.
TILT = 1e-10
# How uneven the last tie-break makes the weights: too little to overrule a fit that is lower.
UNEVENNESS = 1e-6
# A residual under this fraction of what was subtracted from the response is rounding.
ROUNDING = 1e-12
# In a single fit, the calls to numpy take as long as their work on this many rows would.
OVERHEAD_IN_ROWS = 3000


class Designs(NamedTuple):
    """The basis columns of b problems: first q that all share, and then each problem's own."""

    shared: Floats  # (q, n)
    own: Floats  # (b, k - q, n)

    @property
    def width(self) -> int:
        """The number of coefficients, k."""
        return len(self.shared) + self.own.shape[1]

    def fitted(self, coefficients: Floats) -> Floats:
        """Evaluate the (b, n) fits that have some (b, k) coefficients."""
        q = len(self.shared)
        if q == self.width:
            return coefficients @ self.shared
        fitted = (coefficients[:, None, q:] @ self.own)[:, 0]
        if q > 0:
            fitted += coefficients[:, :q] @ self.shared
        return fitted

    def products(self, values: Floats) -> Floats:
        """Sum each basis column times some (b, n) values over the rows, which gives (b, k)."""
        with_own = (self.own @ values[:, :, None])[:, :, 0]
        return np.concatenate([values @ self.shared.T, with_own], axis=1)

    def squared(self) -> "Designs":
        """Square every entry."""
        return Designs(self.shared**2, self.own**2)

    def at_rows(self, rows: Ints) -> Floats:
        """Read the basis columns at (b, r) rows, r for each problem, which gives (b, r, k)."""
        problems = np.arange(len(rows))[:, None]
        return np.concatenate([self.shared.T[rows], self.own[problems, :, rows]], axis=2)


class Problems(NamedTuple):
    """A batch of quantile regressions."""

    designs: Designs
    y: Floats  # (n,) best centred near its quantile, where the search starts
    weights: Floats  # (b, n) 0 for a row that a problem does not use
    tau: float
    spread: float  # see `local_spread`

    def take(self, chosen: Ints | Flags) -> "Problems":
        """Keep some of the problems."""
        designs = Designs(self.designs.shared, self.designs.own[chosen])
        return self._replace(designs=designs, weights=self.weights[chosen])

    def on_rows(self, rows: Ints) -> "Problems":
        """Keep some of the rows."""
        shared = self.designs.shared.take(rows, axis=1)
        own = self.designs.own.take(rows, axis=2)
        weights = self.weights.take(rows, axis=1)
        return self._replace(designs=Designs(shared, own), y=self.y[rows], weights=weights)


def problems_of_design(
    design: Floats, y: Floats, weights: Floats, tau: float, spread: float
) -> Problems:
    """Make a problem for each row of the (b, n) `weights`, all with one (k, n) design."""
    no_own_columns = np.empty((len(weights), 0, len(y)))
    return Problems(Designs(design, no_own_columns), y, weights, tau, spread)


def check_loss(residuals: Floats, w: Floats, tau: float) -> float:
    """Sum ``w * rho(residuals)``."""
    return float(np.sum(w * residuals * (tau - (residuals < 0))))


def tilted(tau: Level) -> Level:
    """Give the level just under `tau` at which the lowest of the best fits is the only best."""
    return tau - TILT * tau * (1.0 - tau)


@functools.lru_cache(maxsize=4)
def row_noise(n: int) -> Floats:
    """Give n shared, fixed numbers in [-1, 1] that follow no smooth function of the row."""
    return np.sin(np.arange(1.0, n + 1) ** 2)


def local_spread(residuals: Floats, weights: Floats, offset: float = 0.0) -> float:
    """Estimate 1 / density of the residuals at 0: the scale that tolerances are measured on.

    A tenth of the residuals lie within some distance d of 0, so the density is about 0.1 / (2 d).
    Outliers of any size have no say in that. Nor have ties, or differences that are mere rounding
    in a response from which `offset` was subtracted.
    """
    sizes = np.abs(residuals[weights > 0])
    sizes = np.sort(sizes[sizes > ROUNDING * abs(offset)])
    if len(sizes) == 0:
        return 1.0
    return 20.0 * float(sizes[len(sizes) // 10])
