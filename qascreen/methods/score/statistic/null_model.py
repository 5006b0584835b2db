"""What the outcome does under the covariates and strata alone.

A score test is sound if either this model is right, or the functions that are taken out of the
feature hold all of its tie to the covariates. Both err alike where the outcome curves along the
model's linear predictor, or jumps along a covariate, so the residuals are freed of those too.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qascreen.core.arrays import Floats
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.methods.score.statistic.centring import RiskSetTerms
from qascreen.methods.score.statistic.distribution import (
    Neighbours,
    NullDistribution,
    null_distribution,
)
from qascreen.methods.score.statistic.residuals import (
    Residuals,
    follow_up_correction,
    martingales,
    quantile_weights,
    rank_scores,
    relative_risks,
    tied_share,
    time_weights,
)
from qascreen.numerics.bases.covariates import MOST_STEPS, Covariates
from qascreen.numerics.grouped import divide_or_zero, group_means
from qascreen.numerics.ranks import midranks
from qascreen.numerics.regression.newton import fitted_index
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import RiskSets, ordinary_sets, risk_sets

RIDGE = 1e-3  # keeps the fit finite when a level has no events, at a small part of one event


class LeastSquaresFit:
    """Fits lines of values on some functions and a constant for each stratum.

    A spell's value is a share of its subject's, and so is what is fitted to it.
    """

    def __init__(self, functions: list[Floats], response: Response) -> None:
        self.strata, self.case_weights = response.stratum_numbers, response.case_weights
        self.shares = 1.0 if response.subject_fractions is None else response.subject_fractions
        self.mass, self._ridge = self.case_weights * self.shares, 1e-10 * response.n_subjects
        self.within = np.vstack(functions)
        self.within -= group_means(self.within, self.mass, self.strata)
        scaled = self.within if np.ptp(self.mass) == 0 else self.within * np.sqrt(self.mass)
        self.gram = scaled @ scaled.T + self._ridge * np.eye(len(scaled))

    def replace(self, at: int, function: Floats) -> None:
        """Put another function in one's place."""
        self.within[at] = function - group_means(function, self.mass, self.strata)
        self.gram[at] = self.gram[:, at] = self.within @ (self.within[at] * self.mass)
        self.gram[at, at] += self._ridge

    def __call__(self, values: Floats) -> Floats:
        slopes = np.linalg.solve(self.gram, self.within @ (values * self.case_weights).T)
        means = group_means(values / self.shares, self.mass, self.strata)
        return self.shares * (means + slopes.T @ self.within)


class NullFit(NamedTuple):
    """What is slow to find of a null model, and small enough to keep."""

    predictor: Floats  # (n,)
    steps: Floats  # (s, n) in the covariates, at which the residuals jumped


class NullModel:
    """Cox's model with Breslow's ties or, for an uncensored outcome, that of its normal score.

    Attributes
    ----------
    splines : (q, n) the covariates' functions in the model
    predictor : (n,) its linear predictor
    """

    def __init__(self, response: Response, covariates: Covariates) -> None:
        self.response, self.covariates = response, covariates
        self.splines = covariates.splines(response)
        if not response.survival:
            scores = ndtri(midranks(response.time, response.case_weights))
            self.predictor = LeastSquaresFit([self.splines], response)(scores)
        elif len(self.splines):
            likelihood = PartialLikelihood(self.sets, efron=False)
            self.predictor = fitted_index(likelihood, self.splines, RIDGE)
        else:
            self.predictor = np.zeros(len(response))

    @classmethod
    def of(cls, response: Response, given: Block | None) -> "NullModel":
        """Fit it."""
        return cls(response, Covariates.of(given, response))

    @cached_property
    def sets(self) -> RiskSets:
        """The risk sets, at the events of either kind."""
        return risk_sets(self.response, self.response.ended)

    @cached_property
    def _misfit(self) -> tuple[Floats, LeastSquaresFit]:
        """The steps, and the fit on those, the splines and the curves of the predictor."""
        response, covariates = self.response, self.covariates
        curves = covariates.curves_of(self.predictor)
        knots = covariates.knots(len(covariates.x), response)
        if response.survival:
            risk = relative_risks(self.predictor)
            overall = response.event - risk * self.sets.exposure(self.sets.hazard(risk))
        else:
            overall = self._rank_residuals(())[0]
        room = np.zeros((MOST_STEPS, len(response)))
        fit = LeastSquaresFit([room, self.splines, curves], response)
        for count in range(MOST_STEPS):
            left = (overall - fit(overall)) * response.case_weights
            step = covariates.clearest_step(left, response.subject_numbers, knots)
            if step is None or np.abs(left).max() < 1e-9:
                return room[:count], fit
            room[count] = step
            fit.replace(count, step)
        return room, fit

    @property
    def fit(self) -> NullFit:
        """The predictor and the steps."""
        return NullFit(self.predictor, self._misfit[0] if len(self.splines) else self.splines)

    def distribution(self, taus: Sequence[float], functions: int) -> NullDistribution:
        """Describe the residuals, for shapes that lose the strata and so many `functions`."""
        response, shares = self.response, self.response.subject_fractions
        neighbours = Neighbours(self.predictor, shares)
        if response.survival:
            residuals, terms = self._martingale_residuals(taus)
            values = residuals.values
        else:
            values = self._rank_residuals(taus)
        if len(self.splines):
            values = values - self._misfit[1](values)
        elif not response.survival:
            values = values - group_means(values, response.case_weights, response.stratum_numbers)
        values = np.where(np.abs(values).max(axis=1, keepdims=True) > 1e-9, values, 0.0)
        if not response.survival:
            squares, w = values * values, response.case_weights
            second, third = neighbours(squares, w), neighbours(squares * values, w)
            residuals = Residuals(values, second, third, 0 * values)
            terms = RiskSetTerms.of_one_set(w, second)
        residuals, modelled = residuals._replace(values=values), bool(len(self.splines))
        return null_distribution(residuals, response, neighbours, functions, terms, modelled)

    def _martingale_residuals(self, taus: Sequence[float]) -> tuple[Residuals, RiskSetTerms]:
        response, sets, risk = self.response, self.sets, relative_risks(self.predictor)
        w, ones = sets.weights, np.ones(len(risk))
        if taus:
            in_time = quantile_weights(sets, taus)
        else:
            in_time = time_weights(midranks(sets.times, sets.at_events(w)).clip(0, 1))
        residuals, hazard = martingales(sets, risk, w, in_time)
        if response.competing is not None:
            either = ordinary_sets(response, response.ended)
            residuals.values[:] += follow_up_correction(sets, either, risk, in_time, hazard)
        # The log-rank test's factor for ties, which makes the variance hypergeometric.
        at_risk = sets.at_risk(ones)
        ties = divide_or_zero(at_risk - sets.at_events(ones), (at_risk - 1).round(9)).clip(0, 1)
        increments = in_time**2 * hazard * ties
        residuals = residuals._replace(variances=risk * sets.exposure(increments))
        return residuals, RiskSetTerms.of(sets, risk, hazard, in_time, increments)

    def _rank_residuals(self, taus: Sequence[float]) -> Floats:
        """Rank what the covariates leave. The residuals of tied rows would rank by those alone."""
        response = self.response
        own = midranks(response.time, response.case_weights)
        left = midranks(np.round(ndtri(own) - self.predictor, 10), response.case_weights)
        tied = tied_share(response.time)
        return tied * rank_scores(own, taus) + (1 - tied) * rank_scores(left, taus)
