"""The comparison methods for complete data: NIS, SIRS and DC-SIS."""

from functools import partial

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.methods.comparison.base import ComparisonFitter, LevelFreeFitter, refuse_censoring
from qascreen.methods.comparison.sums import (
    distance_covariances,
    least_squares_norms,
    sirs_utilities,
)
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.quantile.marginal import count_unfitted
from qascreen.run.options import Options
from qascreen.run.protocol import SCORED, Method, Scores

UNFITTED = 0  # the one extra of NIS


class LeastSquaresFitter(LevelFreeFitter):
    """Nonparametric independence screening: the variance of the least-squares spline fit."""

    utility_name = "variance of the least-squares fit"

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        super().__init__(response, options, given)
        self.coefficients = self.spec.degree + self.spec.knots + 1

    def score(self, block: Block) -> Scores:
        x, layout = self.spec.lay_out(block.x, block.present, block.categorical)
        skip, utility = self._skips(block), np.zeros(len(x))
        scored = np.flatnonzero(skip == SCORED)
        least_squares_norms(x, scored, layout, self.spec.degree, self.time, utility)
        every_row = np.zeros(len(x), np.int64), np.ones((1, 1, len(self.time)))
        unfitted = count_unfitted(x, layout, *every_row)
        return Scores.of_utility(utility, skip)._replace(extras=unfitted[:, None])


class SirsFitter(ComparisonFitter):
    """Sure independent ranking and screening. Several levels score their indicators' mean."""

    utility_name = "SIRS statistic"

    def _fill(self, block: Block, features: Ints, utility: Floats, unsettled: Flags) -> None:
        x, numeric, categorical = self._split(block, features)
        utility[numeric] = sirs_utilities(x[numeric], self.time)
        for f in categorical:
            utility[f] = sirs_utilities(indicators(x[f]), self.time).mean()


class DistanceCorrelationFitter(ComparisonFitter):
    """Squared distance correlation. Any two levels of a categorical feature lie 1 apart."""

    utility_name = "squared distance correlation"

    @property
    def cost(self) -> float:
        return 2e-4 * len(self.time) ** 2

    def _fill(self, block: Block, features: Ints, utility: Floats, unsettled: Flags) -> None:
        x, numeric, categorical = self._split(block, features)
        for chosen, by_level in ((numeric, False), (categorical, True)):
            if len(chosen):
                xy, xx, yy = distance_covariances(x[chosen], self.time, by_level).T
                scale = np.sqrt(xx * yy)
                utility[chosen] = np.maximum(xy, 0.0) / np.where(scale > 0, scale, np.inf)


_complete = partial(Method, options=("scale",), censors=("none",), check=refuse_censoring)
NIS = _complete(
    "nis",
    "Nonparametric independence screening (NIS)",
    LeastSquaresFitter,
    options=("scale", "degree", "knots"),
)
SIRS = _complete("sirs", "Sure independent ranking and screening (SIRS)", SirsFitter)
DCSIS = _complete("dcsis", "Distance correlation screening (DC-SIS)", DistanceCorrelationFitter)
