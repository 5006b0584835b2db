"""Score blocks of features by NIS, SIRS and DC-SIS. `sums.py` has their formulas."""

import numpy as np

from qascreen.core.arrays import Floats, Ints, magnitude
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.methods.comparison.sums import (
    distance_covariances,
    least_squares_norms,
    sirs_utilities,
)
from qascreen.methods.quantile.details import CurveDetails
from qascreen.methods.single_utility import SingleUtilityFitter, UtilityOnlyFitter
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.quantile.marginal import count_unfitted
from qascreen.run.options import Options
from qascreen.run.scores import SCORED, Scores

PAIR_COST = 2e-4  # microseconds for each pair of rows


class LeastSquaresFitter(SingleUtilityFitter):
    """Nonparametric independence screening: the variance of the least-squares spline fit."""

    def __init__(self, response: Response, options: Options) -> None:
        super().__init__(response, options)
        self.coefficients = self.spec.degree + self.spec.knots + 1

    def score(self, block: Block) -> Scores:
        y = self.response.time
        x, layout = self.spec.lay_out(block.x, block.present, block.categorical)
        skip = self.skips(block)
        utility = np.zeros(len(x))
        least_squares_norms(x, np.flatnonzero(skip == SCORED), layout, self.spec.degree, y, utility)

        # Every feature has the same single set of weights, in which each row counts as 1.
        weight_sets = np.zeros(len(x), np.int64)
        weights = np.ones((1, 1, len(y)))
        details = CurveDetails(
            unfitted_rows=count_unfitted(x, layout, weight_sets, weights),
            own_horizon=np.zeros(len(x), np.int8),
        )
        return Scores.of_utility(utility, skip)._replace(details=details)


class SirsFitter(UtilityOnlyFitter):
    """Sure independent ranking and screening. A factor scores the mean of its indicators'."""

    def utilities(self, block: Block, features: Ints) -> Floats:
        y = self.response.time
        x, single, many_levels = self.by_kind(block, features)
        utility = np.zeros(len(x))
        utility[single] = sirs_utilities(_near_one(x[single]), y)
        for feature in many_levels:
            utility[feature] = sirs_utilities(indicators(x[feature]), y).mean()
        return utility


class DistanceCorrelationFitter(UtilityOnlyFitter):
    """Squared distance correlation. Any two levels of a factor lie 1 apart."""

    @property
    def cost(self) -> float:
        return PAIR_COST * len(self.response) ** 2

    def utilities(self, block: Block, features: Ints) -> Floats:
        x, single, many_levels = self.by_kind(block, features)
        utility = np.zeros(len(x))
        if len(single):
            utility[single] = self._squared_correlations(x[single], by_level=False)
        if len(many_levels):
            utility[many_levels] = self._squared_correlations(x[many_levels], by_level=True)
        return utility

    def _squared_correlations(self, x: Floats, by_level: bool) -> Floats:
        y = _near_one(self.response.time)
        covariance, x_variance, y_variance = distance_covariances(_near_one(x), y, by_level).T
        # Rounding can take a covariance of 0 just below it.
        return divide_or_zero(np.maximum(covariance, 0.0), np.sqrt(x_variance * y_variance))


def _near_one(values: Floats) -> Floats:
    """Change the unit of (..., n) values to one in which their squares can be held."""
    return values / magnitude(values)
