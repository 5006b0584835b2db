"""Test whether each feature changes the effect of an exposure on one quantile.

The null hypothesis is that this quantile is a sum of the feature's effect and the exposure's,
whatever their product does to other quantiles. The products are those of `interaction.py`. They
meet the residuals of `own_quantiles.py`, and lose that model's columns by least squares weighted
with the density at the quantile. So an error in the fitted quantile does not reach the score.
That covers the error of its censoring weights too, where follow-up depends on the feature.
"""

from collections.abc import Sequence

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.inputs.outcome.arms import is_yes_no
from qascreen.methods.score.statistic.exposure import NullResiduals
from qascreen.methods.score.statistic.interaction import Interactions, LevelWeights, Products
from qascreen.methods.score.statistic.own_quantiles import NullModelsAtLevel, OwnQuantiles
from qascreen.methods.score.statistic.quantile_residuals import QuantileResiduals
from qascreen.methods.score.statistic.residuals import Residuals
from qascreen.methods.score.statistic.shapes import Shapes
from qascreen.numerics.grouped import divide_or_zero, group_means


class InteractionsAtLevels(Interactions):
    """Builds the products at each of some levels, and then those over all levels."""

    def __init__(self, response: Response, given: Block | None, taus: Sequence[float]) -> None:
        super().__init__(response, given)
        self._n_levels = len(taus)
        self._models = []
        if not is_yes_no(response):
            outcome = QuantileResiduals(self._response, self._main_effects.offset)
            self._models = [NullModelsAtLevel(self._response, given, outcome, tau) for tau in taus]

    def _products(self, own: Shapes, design: Floats) -> list[Products]:
        overall = super()._products(own, design)
        if not self._models:  # one chance settles every quantile of a yes/no outcome
            return overall * (self._n_levels + 1)
        present = own.present
        if present is None:
            present = np.ones((len(design), design.shape[2]), bool)
        fits = [model.fit(design, present) for model in self._models]
        return [self._at_level(own, design, fit) for fit in fits] + overall

    def _at_level(self, own: Shapes, design: Floats, fit: OwnQuantiles) -> Products:
        fractions = self._response.subject_fractions
        shares = fit.used * (1.0 if fractions is None else fractions)  # of a subject, in each row
        cell_weights = self._response.case_weights * shares
        residuals = Residuals._make(each[:, None] for each in fit.residuals)

        # Cells that are too small for a quantile of their own are compared within themselves.
        centred = self._centred(divide_or_zero(residuals.values, shares[:, None]), cell_weights)
        residuals = residuals._replace(values=centred * shares[:, None])

        n_features, n_rows = fit.used.shape
        one_group = np.zeros(n_rows, int)
        usual_exposure = group_means(self._exposure, fit.density[:, None], one_group)
        no_timing = np.zeros((n_features, len(self._exposure), 1, n_rows))
        left = NullResiduals(residuals, self._exposure - usual_exposure, no_timing)

        own = own._replace(present=fit.used)
        weights = self._response.case_weights * fit.used
        level = LevelWeights(cell_weights, fit.models, fit.density)
        shapes, timing = self._multiplied(own, left, design, weights, level)
        return Products(shapes, self._described(residuals, own, design), timing)
