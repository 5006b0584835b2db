"""What Newton's method needs to know of a likelihood, and what it gives back.

Every model here depends on its coefficients only through the *index*, or linear predictor,
``eta = beta @ x``. So a likelihood l is a function of the rows' indexes, and never sees beta. With

    residuals = dl / d eta        and        H = -d2l / d eta d eta',

the score of the coefficients is ``x @ residuals`` and their information is ``x @ H @ x.T``.
The n by n matrix H is never formed: a likelihood only multiplies columns by it.

Throughout this folder, b fits are made at once, each of c columns, on the same n rows. A row that
is missing from a fit has a case weight of 0 in it.
"""

from typing import NamedTuple, Protocol

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints

# At a maximum, Newton's step vanishes together with the gain that it promises. A step this long,
# once the gain has vanished, shows that the likelihood rises for ever.
DIVERGING = 0.01


class Point(NamedTuple):
    """A likelihood and its derivatives at b indexes."""

    log_likelihood: Floats  # (b,)
    residuals: Floats  # (b, n) dl / d eta, which includes the case weights
    curvature: Floats  # (b, c, n) each column times H


class Likelihood(Protocol):
    """A log likelihood, as a function of the rows' indexes.

    Its methods take (b, n) indexes, (b, c, n) columns, and case weights that are (b, n), or (1, n)
    if the fits share them.
    """

    weights: Floats  # (n,) the case weights of a fit that lacks no row
    counted: Flags  # (n,) the rows to whose number the information is about proportional

    def __call__(self, index: Floats, weights: Floats, columns: Floats) -> Point:
        """Evaluate the likelihood and its derivatives, into new arrays."""

    def influences(self, index: Floats, weights: Floats, columns: Floats) -> Floats:
        """Return the (b, c, n) score residuals: each row's term in the score of each column."""


class Fits(NamedTuple):
    """The results of b fits of c columns."""

    log_likelihood: Floats  # (b,)
    coefficients: Floats  # (b, c)
    last_step: Floats  # (b, c) Newton's last step, which is long if there is no finite maximum
    covariance: Floats  # (b, c, c) the inverse of the information
    unidentified: Floats  # (b, c, c) projects on the directions that the data say nothing of
    fitted: Floats  # (b, n) the index
    columns: Floats  # (b, c, n) the columns, less the part that any shared columns explain

    @property
    def diverged(self) -> Flags:
        """Flag the (b, c) coefficients that run off to infinity."""
        return np.abs(self.last_step) > DIVERGING


def no_columns(index: Floats) -> Floats:
    """Make the (b, 0, n) columns with which to ask a likelihood for no curvature."""
    n_fits, n_rows = index.shape
    return np.empty((n_fits, 0, n_rows))


def weights_of(fits: Flags | Ints, weights: Floats) -> Floats:
    """Take the case weights of some fits, unless all the fits share one row of them."""
    if len(weights) == 1:
        return weights
    return weights[fits]
