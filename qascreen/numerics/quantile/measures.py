"""What the fits of a block are given, and the measures that are taken of each fit.

Shapes are given for b features, t quantile levels and n rows.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.bases.splines import Layout

# The last axis of an array of measures. `compare_fits` defines them.
MEASURES = 4
NORM, LOSS, DROP, BASE_LOSS = range(MEASURES)

# Features are fitted in batches of about so many cells of basis columns. That bounds the memory,
# and is enough to hide the cost of calling numpy.
BATCH_CELLS = 500_000


class Features(NamedTuple):
    """A block of features with their bases."""

    x: Floats  # (b, n) on the scale of the basis
    layout: Layout
    degree: int

    def take(self, chosen: Ints) -> "Features":
        """Keep some of the features."""
        return Features(self.x[chosen], self.layout.take(chosen), self.degree)

    def most_columns(self, chosen: Ints) -> int:
        """Count the basis columns of the widest of some features."""
        counts = self.layout.counts[chosen]
        widths = np.where(self.layout.discrete[chosen], counts, counts + self.degree - 1)
        return int(widths.max(initial=1))


class Targets(NamedTuple):
    """What the features are fitted to, at each level."""

    taus: Floats  # (t,)
    y: Floats  # (t, n) the response, less its centre
    ascending: Ints  # (t, n) the rows in order of y
    spreads: Floats  # (t,) see `problems.local_spread`
    case_weights: Floats  # (n,)


class Weights(NamedTuple):
    """The rows' weights in the fits, in s sets. Features that need none of their own use set 0."""

    sets: Ints  # (b,) the set that each feature uses
    values: Floats  # (s, t, n) 0 where the feature is missing
    centres: Floats  # (s, t) the centre of the set's rows, on the scale of `Targets.y`


class Comparison(NamedTuple):
    """Some features' fits at one level, beside the base fits that ignore the features."""

    x: Floats  # (b, n) only to tell where a feature is missing
    weights: Floats  # (b, n)
    base: Floats  # (b, n), or (b, 1) for constants
    fitted: Floats  # (b, n)


def compare_fits(fits: Comparison, targets: Targets, level: int) -> Floats:
    """Give the (b, MEASURES) measures of some fits f against their base fits c.

    NORM       the mean of (f_i - c_i)^2 under the case weights, where the feature is present
    LOSS       sum_i w_i rho(y_i - f_i)
    BASE_LOSS  sum_i w_i rho(y_i - c_i)
    DROP       BASE_LOSS - LOSS
    """
    y = targets.y[level]
    tau = targets.taus[level]
    before = y - fits.base
    after = y - fits.fitted
    shifts = fits.fitted - fits.base
    case_weights = np.where(np.isnan(fits.x), 0.0, targets.case_weights)

    # Each row's own drop is made of terms no larger than its shift. A response of 1e17 would
    # swallow it in a difference of two losses.
    down = np.minimum(shifts, 0.0)
    up = np.maximum(shifts, 0.0)
    approach = np.abs(np.minimum(np.maximum(before, down), up))
    drops = (tau - 1) * up + tau * down + approach

    measures = np.empty((len(shifts), MEASURES))
    with np.errstate(over="ignore", invalid="ignore"):  # a wild fit may have an infinite norm
        measures[:, NORM] = np.vecdot(case_weights * shifts, shifts) / case_weights.sum(axis=1)
    measures[:, LOSS] = np.vecdot(fits.weights, np.maximum(tau * after, (tau - 1) * after))
    measures[:, BASE_LOSS] = np.vecdot(fits.weights, np.maximum(tau * before, (tau - 1) * before))
    measures[:, DROP] = np.maximum(np.vecdot(fits.weights, drops), 0.0)
    return measures


def cells_to_fit(features: Features, chosen: Ints, targets: Targets, *_: object) -> int:
    """Measure the work of fitting some features: their basis columns' cells, at every level."""
    return len(chosen) * features.most_columns(chosen) * targets.y.size


def blank_measures(features: int, targets: Targets) -> Floats:
    """Make the measures of so many features that have no fits yet."""
    return np.full((features, len(targets.taus), MEASURES), np.nan)


def batches(features: int, cells_each: int) -> list[slice]:
    """Cut so many features into batches of about equal size, within `BATCH_CELLS`."""
    count = min(features * cells_each // BATCH_CELLS + 1, features)
    bounds = np.linspace(0, features, count + 1).astype(int)
    return [slice(bounds[i], bounds[i + 1]) for i in range(count)]
