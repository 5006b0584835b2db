"""What the comparison methods share: one utility, no levels, and the same skipping rules."""

from abc import abstractmethod

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.run.options import Options, basis_spec
from qascreen.run.protocol import SCORED, Fitter, Scores, fewest_rows, skip_codes


def refuse_censoring(options: Options, response: Response) -> None:
    """The check of a method that is for complete data."""
    if response.survival and options.censor != "none":
        raise ScreenError(
            f"method={options.method!r} cannot allow for censoring. Use method='qasis' or 'cox', "
            "or add censor='none' to treat every time as an event."
        )


class LevelFreeFitter(Fitter):
    """Scores numeric features a block at a time, and categorical ones through their indicators."""

    coefficients = 2
    subject_fractions: Floats | None = None  # by which rows are ranked, if some are spells

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        self.spec = basis_spec(options)
        self.time, self.event = response.time.copy(), response.event.copy()
        self.informative = np.ones(len(response), bool)  # the rows that count towards a fit

    @property
    def cost(self) -> float:
        return 0.05 * len(self.time)

    def _skips(self, block: Block) -> Ints:
        constant = np.fmax.reduce(block.x, axis=1) == np.fmin.reduce(block.x, axis=1)
        used = np.count_nonzero((block.x == block.x) & self.informative, axis=1)
        too_few = used < fewest_rows(self.coefficients, int(self.informative.sum()))
        return skip_codes(block.present, constant, too_few)

    def _split(self, block: Block, features: Ints) -> tuple[Floats, Ints, Ints]:
        """Return the rescaled block, the numeric features, and those with over two levels."""
        x = self.spec.rescale(block.x, block.categorical, self.subject_fractions)
        many = np.zeros(len(features), bool)
        for place in np.flatnonzero(block.categorical[features]):
            values = x[features[place]]
            many[place] = len(np.unique(values[values == values])) > 2
        return x, features[~many], features[many]


class ComparisonFitter(LevelFreeFitter):
    """A method that gives a utility and nothing more."""

    def score(self, block: Block) -> Scores:
        skip = self._skips(block)
        utility, unsettled = np.zeros(len(skip)), np.zeros(len(skip), bool)
        self._fill(block, np.flatnonzero(skip == SCORED), utility, unsettled)
        return Scores.of_utility(utility, skip)._replace(unsettled=unsettled)

    @abstractmethod
    def _fill(self, block: Block, features: Ints, utility: Floats, unsettled: Flags) -> None:
        """Write the utility of each of `features`."""
