"""What every figure after a screen holds fixed: just what the screen's own model did."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import SINGLE_FROM, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.inputs.outcome.arms import counted_rows, standardised
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import NullFit, NullModel
from qascreen.numerics.bases.covariates import OUTERMOST, Covariates
from qascreen.numerics.ranks import normal_score
from qascreen.run.record import Screening

EVENTS_PER_TERM = 10  # that a model needs for it to take one more function


class Adjustment(NamedTuple):
    """Some rows, and how their covariates enter a model."""

    response: Response
    given: Block | None
    curved: bool  # as in the score screen. Otherwise they are straight lines, as in `coxph`
    null_fit: NullFit | None = None  # the screen's, if it is of these rows and is still at hand
    n_jobs: int = 1
    progress: bool | str = False
    raw: bool = False  # the figures are R's own, with no allowance for few events
    beside: Floats | None = None  # (c, n) other features, which enter as they are
    whole_outcome: Floats | None = None  # `outcome`, if it was taken on more rows than these

    @classmethod
    def of(cls, screening: Screening) -> "Adjustment":
        """Take a screen's own."""
        response, fitter, known = screening.response, screening.fitter, None
        if isinstance(fitter, ScoreFitter) and (response.survival or response.strata is None):
            known = fitter.null_fit
        running = screening.options.n_jobs, "auto" if screening.options.progress else False
        return cls(response, screening.given_block, screening.by_score_test, known, *running)

    def on(self, response: Response, given: Block | None) -> "Adjustment":
        """Adjust other rows, or for other features, in the same way."""
        return self._replace(response=response, given=given, null_fit=None)

    def among(self, rows: Ints) -> "Adjustment":
        """Adjust some of the rows, keeping the scale of an uncensored outcome."""
        if len(rows) == len(self.response):
            return self
        part = self.on(self.response.subset(rows), self.given and self.given.take_rows(rows))
        return part if part.response.survival else part._replace(whole_outcome=self.outcome[rows])

    @property
    def outcome(self) -> Floats:
        """An uncensored outcome, on the scale on which its shifts are given."""
        response = self.response
        if self.whole_outcome is not None or self.raw:
            return response.time if self.whole_outcome is None else self.whole_outcome
        if response.arm is not None:  # an interaction belongs to a scale, which ranks would bend
            return standardised(response.time)
        return normal_score(response.time, response.case_weights)

    @property
    def near(self) -> Floats | None:
        """A linear predictor from which a Cox model of the `terms` may start."""
        return None if self.null_fit is None else self.null_fit.predictor

    @property
    def terms(self) -> Floats:
        """The (q, n) functions to hold fixed, any exposure among them."""
        terms, beside, response = self._given_terms(), self.beside, self.response
        if beside is None or not len(beside):
            return terms
        products = [] if response.arm is None else [*(beside[:, None] * response.exposure_columns)]
        return Covariates.of(None, response).spanning([*np.vstack([terms, beside, *products])])

    def _given_terms(self) -> Floats:
        response, given = self.response, self.given
        covariates = Covariates.of(given, response)
        if given is None or not self.curved:
            return covariates.lines(response)
        with suppress(ScreenError):  # too few events for more than lines
            # The predictor is the covariates' alone: an uncensored outcome's would hold the strata.
            strata = response.strata if response.survival else None
            if self.null_fit is None:
                model = NullModel(replace(response, arm=None, strata=strata), covariates)
                basis, (predictor, steps) = model.splines, model.fit
            else:
                basis, (predictor, steps) = covariates.splines(response), self.null_fit
            events = counted_rows(response)
            # In a large study a cubic's end rests on a few rows, where fits are slow to settle.
            large = len(events) >= SINGLE_FROM and events.sum() > 4 * OUTERMOST
            curves = covariates.curves_of(predictor, events if large else None)
            if response.arm is not None:  # a covariate may act in one arm only
                products, steps = basis[:, None] * response.exposure_columns, steps[:0]
                basis = np.vstack([basis, products.reshape(-1, len(response))])
            room = max(int(events.sum()) // EVENTS_PER_TERM - len(basis), 0)
            exposure = [] if response.arm is None else [*response.exposure_columns]
            return covariates.spanning([*exposure, *basis, *[*steps, *curves][:room]])
        return covariates.lines(response)
