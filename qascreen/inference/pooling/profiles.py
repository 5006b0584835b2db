"""A slope's profile likelihood, by which cohorts with few events pool as if they were stacked.

A cohort whose carriers had no event has no finite estimate, but its likelihood still says that the
ratio is not large. The curve is kept as its derivative at a few points, and joined by a spline.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.inference.estimates.slopes import SlopeModel, Slopes, exposure_of
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.regression.newton import maximise

GRID = np.array([-5, -3.5, -2.3, -1.5, -0.9, -0.4, 0, 0.4, 0.9, 1.5, 2.3, 3.5, 5])
WIDEST = 0.4  # the deviation of a feature, past which its grid narrows in proportion
TRUSTED_SANDWICH = 10.0  # events, with which a cohort's own design effect gets half the say
FARTHEST = 10.0  # times the grid's end, within which a maximum is looked for


@cache
def _spline() -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(GRID, np.eye(len(GRID)))


class Profiles(NamedTuple):
    """The log likelihoods of some slopes. A slope of ``reach * GRID[i]`` has ``scores[..., i]``."""

    reach: Floats
    scores: Floats  # the derivative along the grid

    @classmethod
    def normal(cls, values: Floats, errors: Floats) -> "Profiles":
        """Give the parabolas of some estimates. One that is NaN is flat."""
        scores = (values[..., None] - GRID) / errors[..., None] ** 2
        return cls(np.ones(values.shape), np.nan_to_num(scores))

    def at(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Give the score and the information. Beyond the grid, the information stays as it is."""
        along = slopes / self.reach
        inside = along.clip(GRID[0], GRID[-1])
        score, bend = ((_spline()(inside, order) * self.scores).sum(axis=-1) for order in (0, 1))
        information = np.maximum(-bend, 1e-6 * np.abs(score))
        return (score - information * (along - inside)) / self.reach, information / self.reach**2

    def maximum(self) -> Floats:
        """Find where the sum over the first axis is greatest, by bisection."""
        high = FARTHEST * GRID[-1] * np.abs(self.reach).max(axis=0)
        low = -high
        for _ in range(50):
            middle = (low + high) / 2
            rising = self.at(middle)[0].sum(axis=0) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return high

    def deviances(self, slopes: Floats) -> Floats:
        """Give twice the fall of each log likelihood, from its best on the grid to some slopes."""
        integral = _spline().antiderivative()
        best = (self.scores @ integral(np.linspace(GRID[0], GRID[-1], 1001)).T).max(axis=-1)
        here = (integral((slopes / self.reach).clip(GRID[0], GRID[-1])) * self.scores).sum(axis=-1)
        return 2 * np.maximum(best - here, 0)


def tested_column(model: SlopeModel, x: Floats) -> Floats:
    """Give the column whose slope is wanted: each feature centred, times any exposure."""
    centred = np.nan_to_num(x - np.ma.masked_invalid(x).mean(axis=1, keepdims=True).filled(0))
    if model.response.arm is None:
        return centred
    exposure = exposure_of(model.response)
    return centred * (exposure - exposure.mean())


def profiles_of(model: SlopeModel, x: Floats, found: Slopes, events: Floats) -> Profiles:
    """Trace those of some fitted features, which each rest on so many `events`."""
    baseline, present, tested = model.baseline, x == x, tested_column(model, x)
    likelihood, shared, arm = baseline.likelihood, baseline.shared, model.response.arm
    dose = 1.0 if arm is None or model.response.arm_levels else arm.std()
    deviations = np.sqrt((tested**2).sum(axis=1) / present.sum(axis=1))
    reach = WIDEST / np.maximum(deviations, WIDEST * dose)
    tested, weights = tested * reach[:, None], likelihood.weights * present
    beside = np.nan_to_num(x)[:, None, :] if arm is not None else tested[:, None][:, :0]
    scores, middle = np.empty((len(x), len(GRID))), len(GRID) // 2
    for points in (range(middle, len(GRID)), range(middle - 1, -1, -1)):
        index, before = np.tile(shared.fitted, (len(x), 1)), 0.0
        for at in points:
            index, before = index + (GRID[at] - before) * tested, GRID[at]
            if len(shared.columns) or arm is not None:
                index = maximise(likelihood, beside, weights, index, shared).fitted
            residuals = likelihood(index, weights, beside[:, :0]).residuals
            scores[:, at] = (residuals * tested).sum(axis=1)
    plain = Profiles(reach, scores)
    effects = _design_effects(model, plain, tested, present, found, events)
    return plain._replace(scores=scores / effects[:, None])


def _design_effects(
    model: SlopeModel, plain: Profiles, x: Floats, present: Flags, found: Slopes, events: Floats
) -> Floats:
    """Give the factor by which the likelihood overstates its evidence.

    A sandwich that rests on a few events follows their luck, so the weights alone speak first.
    """
    baseline = model.baseline
    usual = baseline.overfitting(present, int(model.response.arm is not None))
    if not baseline.robust:
        return usual
    if baseline.expected is not None:
        usual = usual * baseline.expected.support(np.where(present, x, np.nan)).weighting
    else:
        weights = baseline.likelihood.weights
        usual = usual * divide_or_zero(x**2 @ weights**2, x**2 @ weights)
    own = found.error**2 * plain.at(np.nan_to_num(found.value))[1]
    trust = events / (events + TRUSTED_SANDWICH) * (found.separated == 0)
    return np.where(own > 0, usual + trust * (own - usual), usual)
