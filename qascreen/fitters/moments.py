"""The comparison methods for complete data: NIS, SIRS and DC-SIS."""

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..features import Block
from ..response import Response
from ..solvers.basis import BasisSpec
from ..solvers.moments import distance_covariances, least_squares_norms, sirs_utilities
from .comparison import ComparisonFitter, indicators


class LeastSquaresFitter(ComparisonFitter):
    """Nonparametric independence screening: the variance of the least-squares spline fit."""

    utility_name = "variance of the least-squares fit"

    def __init__(self, response: Response, spec: BasisSpec) -> None:
        super().__init__(response, spec)
        self.coefficients = spec.degree + spec.knots + 1

    def _fill(self, block: Block, features: Ints, utility: Floats, unsettled: Flags) -> None:
        x, layout = self.spec.lay_out(block.x, block.present, block.categorical)
        least_squares_norms(x, features, layout, self.spec.degree, self.time, utility)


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
