"""Cox screening: the gain in log partial likelihood of each one-feature model."""

from ..arrays import Flags, Floats, Ints
from ..features import Block
from ..response import Response
from ..solvers.basis import BasisSpec
from ..solvers.cox import cox_gains, fit_cox
from .comparison import ComparisonFitter, indicators


class CoxFitter(ComparisonFitter):
    """A numeric feature enters linearly, and a categorical one through its indicators."""

    utility_name = "gain in Cox log partial likelihood"
    coefficients = 1

    def __init__(self, response: Response, spec: BasisSpec) -> None:
        super().__init__(response, spec)
        self.informative = self.event

    def _fill(self, block: Block, features: Ints, utility: Floats, unsettled: Flags) -> None:
        x, numeric, categorical = self._split(block, features)
        utility[numeric], unsettled[numeric] = cox_gains(x[numeric], self.time, self.event)
        for f in categorical:
            here = x[f] == x[f]
            fit = fit_cox(indicators(x[f, here])[1:], self.time[here], self.event[here])
            utility[f], unsettled[f] = fit.gain, fit.unbounded
