"""A slope's profile likelihood, by which cohorts with few events pool as if they were stacked.

A cohort whose carriers had no event has no finite estimate, but its likelihood still says that the
ratio is not large. The curve is kept as its derivative at a few points, and joined by a spline.
"""

from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, standard_deviation
from qascreen.inference.estimates.slopes import SlopeModel, Slopes, exposure_of
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.regression.newton import maximise

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# The slopes at which a likelihood is traced. Stored summaries hold their scores at just these.
GRID = np.array([-5, -3.5, -2.3, -1.5, -0.9, -0.4, 0, 0.4, 0.9, 1.5, 2.3, 3.5, 5])
WIDEST_DEVIATION = 0.4  # of a feature, past which its grid narrows in proportion
FARTHEST = 10.0  # times the grid's end, within which a maximum is looked for
BISECTIONS = 50  # which narrow that range to round-off
FINE_POINTS = 1001  # along the grid, among which a cohort's own maximum is looked for
LEAST_CURVATURE = 1e-6  # times the score: a spline may bend the wrong way in a likelihood's tail
TRUSTED_SANDWICH = 10.0  # the support with which a cohort's own design effect gets half the say


@cache
def _grid_spline() -> "CubicSpline":
    """Make the spline whose value at a point is the weight of each of the grid's scores there."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(GRID, np.eye(len(GRID)))


class Profiles(NamedTuple):
    """The log likelihoods l of some slopes, whose arrays are (b,) or, for k cohorts, (k, b).

    Each is a function of u = slope / reach, and its derivative dl/du is known at u = GRID.
    """

    reach: Floats  # it is negative for a feature that has been turned round
    scores: Floats  # dl/du, with a last axis along the grid

    @classmethod
    def normal(cls, values: Floats, errors: Floats) -> "Profiles":
        """Give the parabolas l = -(u - value)^2 / (2 error^2). An estimate that is NaN is flat."""
        scores = (values[..., None] - GRID) / errors[..., None] ** 2
        return cls(reach=np.ones(values.shape), scores=np.nan_to_num(scores))

    def with_prior(self, precision: Floats) -> "Profiles":
        """Add to each the logarithm of a normal prior about 0: -precision slope^2 / 2."""
        precision_of_u = precision * self.reach**2
        return self._replace(scores=self.scores - precision_of_u[..., None] * GRID)

    def at(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Give the score and the information at (b,) slopes.

        Beyond the grid, each log likelihood carries on as a parabola.
        """
        spline = _grid_spline()
        u = slopes / self.reach
        nearest = u.clip(GRID[0], GRID[-1])
        score = (spline(nearest) * self.scores).sum(axis=-1)
        second_derivative = (spline(nearest, nu=1) * self.scores).sum(axis=-1)
        information = np.maximum(-second_derivative, LEAST_CURVATURE * np.abs(score))
        score = score - information * (u - nearest)
        return score / self.reach, information / self.reach**2

    def maximum(self) -> Floats:
        """Find the (b,) slopes at which the sum over the cohorts is greatest, by bisection."""
        high = FARTHEST * GRID[-1] * np.abs(self.reach).max(axis=0)
        low = -high
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            scores, _ = self.at(middle)
            is_rising = scores.sum(axis=0) > 0
            low = np.where(is_rising, middle, low)
            high = np.where(is_rising, high, middle)
        return high

    def deviances(self, slopes: Floats) -> Floats:
        """Give 2 (max l - l(slope)) for each likelihood, both being taken within the grid."""
        integral = _grid_spline().antiderivative()
        fine_grid = np.linspace(GRID[0], GRID[-1], FINE_POINTS)
        greatest = (self.scores @ integral(fine_grid).T).max(axis=-1)
        u = (slopes / self.reach).clip(GRID[0], GRID[-1])
        at_slopes = (integral(u) * self.scores).sum(axis=-1)
        return 2 * np.maximum(greatest - at_slopes, 0)


def tested_columns(model: SlopeModel, x: Floats) -> Floats:
    """Give the (b, n) columns whose slopes are wanted: each feature centred, times any exposure.

    A missing value becomes 0.
    """
    means = np.ma.masked_invalid(x).mean(axis=1, keepdims=True).filled(0)
    centred = np.nan_to_num(x - means)
    if model.response.arm is None:
        return centred
    exposure = exposure_of(model.response)
    return centred * (exposure - exposure.mean())


def profiles_of(model: SlopeModel, x: Floats, slopes: Slopes, support: Floats) -> Profiles:
    """Trace the likelihoods of the (b, n) features `x`, whose fitted `slopes` are known.

    Each is divided by its design effect, so that cohorts can simply be added. The `support` is
    each feature's effective number of events.
    """
    response = model.response
    present = ~np.isnan(x)
    tested = tested_columns(model, x)

    # A dose multiplies the tested column, and its unit must not change how the grid is laid.
    dose_deviation = 1.0
    if response.arm is not None and not response.arm_levels:
        dose_deviation = standard_deviation(response.arm)
    deviations = np.sqrt((tested**2).sum(axis=1) / present.sum(axis=1))
    reach = WIDEST_DEVIATION / np.maximum(deviations, WIDEST_DEVIATION * dose_deviation)
    tested = tested * reach[:, None]

    naive = Profiles(reach, _scores_along_grid(model, x, tested))
    effects = _expected_design_effects(model, tested, present)
    if model.baseline.robust:
        # The fit's own design effect is its sandwich variance over the likelihood's. One that rests
        # on a few events follows their luck, so it is trusted only as the support grows.
        _, information = naive.at(np.nan_to_num(slopes.value))
        observed = slopes.error**2 * information
        trust = np.where(slopes.separated == 0, support / (support + TRUSTED_SANDWICH), 0.0)
        effects = np.where(observed > 0, effects + trust * (observed - effects), effects)
    return naive._replace(scores=naive.scores / effects[:, None])


def _scores_along_grid(model: SlopeModel, x: Floats, tested: Floats) -> Floats:
    """Give the score of each (b, n) `tested` column, with its slope held at each point of GRID.

    At each point the rest of the model is fitted again: the covariates and, under an interaction,
    the main effect of the feature `x`.
    """
    likelihood = model.baseline.likelihood
    covariates = model.baseline.shared
    n_features, n_rows = x.shape
    weights = np.where(np.isnan(x), 0.0, likelihood.weights)
    no_columns = np.empty((n_features, 0, n_rows))
    has_interaction = model.response.arm is not None
    main_effects = np.nan_to_num(x)[:, None, :] if has_interaction else no_columns
    needs_refit = has_interaction or len(covariates.columns) > 0

    # Walk out from 0 in each direction, so that each fit starts from its neighbour's.
    scores = np.empty((n_features, len(GRID)))
    middle = len(GRID) // 2
    upwards = range(middle, len(GRID))
    downwards = range(middle - 1, -1, -1)
    for points in (upwards, downwards):
        predictor = np.tile(covariates.fitted, (n_features, 1))
        previous_slope = 0.0
        for point in points:
            predictor = predictor + (GRID[point] - previous_slope) * tested
            previous_slope = GRID[point]
            if needs_refit:
                fits = maximise(likelihood, main_effects, weights, predictor, covariates)
                predictor = fits.fitted
            residuals = likelihood(predictor, weights, no_columns).residuals
            scores[:, point] = (residuals * tested).sum(axis=1)
    return scores


def _expected_design_effects(model: SlopeModel, tested: Floats, present: Flags) -> Floats:
    """Give the factors by which overfitting, weights and clusters make a likelihood overstate."""
    baseline = model.baseline
    main_effects = 0 if model.response.arm is None else 1
    overfitting = baseline.overfitting(present, main_effects)
    if not baseline.robust:
        return overfitting
    if baseline.expected is not None:
        effects = baseline.expected.support(np.where(present, tested, np.nan)).weighting
    else:
        weights = baseline.likelihood.weights
        effects = divide_or_zero(tested**2 @ weights**2, tested**2 @ weights)
    if baseline.clusters is not None:
        effects = np.maximum(effects, baseline.design_effects(tested[:, None], present)[:, 0])
    return overfitting * effects
