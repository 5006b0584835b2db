"""What the comparison methods share: one utility, no levels, and the same skipping rules."""

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..features import Block
from ..response import Response
from ..solvers.basis import BasisSpec
from .protocol import SCORED, Scores, fewest_rows, skip_codes


class ComparisonFitter(ABC):
    """Scores numeric features a block at a time, and categorical ones through their indicators."""

    utility_name: str
    coefficients = 2

    def __init__(self, response: Response, spec: BasisSpec) -> None:
        self.spec = spec
        self.time, self.event = response.time.copy(), response.event.copy()
        self.informative = np.ones(len(response), bool)  # the rows that count towards a fit

    @property
    def cost(self) -> float:
        return 0.05 * len(self.time)

    def score(self, block: Block) -> Scores:
        constant = np.fmax.reduce(block.x, axis=1) == np.fmin.reduce(block.x, axis=1)
        used = np.count_nonzero((block.x == block.x) & self.informative, axis=1)
        too_few = used < fewest_rows(self.coefficients, int(self.informative.sum()))
        skip = skip_codes(block.present, constant, too_few)
        utility, unsettled = np.zeros(len(skip)), np.zeros(len(skip), bool)
        self._fill(block, np.flatnonzero(skip == SCORED), utility, unsettled)
        return Scores.of_utility(utility, skip)._replace(unsettled=unsettled)

    @abstractmethod
    def _fill(self, block: Block, features: Ints, utility: Floats, unsettled: Flags) -> None:
        """Write the utility of each of `features`."""

    def _split(self, block: Block, features: Ints) -> tuple[Floats, Ints, Ints]:
        """Return the rescaled block, the numeric features, and those with over two levels."""
        x = self.spec.rescale(block.x, block.present, block.categorical)
        many = np.zeros(len(features), bool)
        for place in np.flatnonzero(block.categorical[features]):
            values = x[features[place]]
            many[place] = len(np.unique(values[values == values])) > 2
        return x, features[~many], features[many]


def indicators(codes: Floats) -> Floats:
    """Make a row for each level of a categorical feature, NaN where the feature is missing."""
    levels = np.unique(codes[codes == codes])
    return np.where(np.isnan(codes), np.nan, codes == levels[:, None])
