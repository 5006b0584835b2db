"""What the outcome does under the covariates and strata alone: steps 1 and 2 of docs/method.md.

A score test is sound if either this model is right, or the functions that are taken out of the
feature hold all of its relation to the covariates. Both fail in the same way where the outcome
curves along the model's linear predictor, or jumps along a covariate. So the residuals are
orthogonalised against such curves and steps too.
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
    NullDesign,
    NullDistribution,
    null_distribution,
)
from qascreen.methods.score.statistic.residuals import (
    Residuals,
    degree_of_ties,
    factor_for_ties,
    follow_up_correction,
    martingales,
    rank_scores,
    relative_risks,
    weights_in_time,
)
from qascreen.numerics.bases.covariates import MOST_STEPS, Covariates
from qascreen.numerics.grouped import group_means
from qascreen.numerics.ranks import midranks
from qascreen.numerics.regression.newton import fitted_index
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import RiskSets, ordinary_sets, risk_sets

COX_RIDGE = 1e-3  # keeps the fit finite when a level has no events, at a small part of one event
RIDGE_PER_SUBJECT = 1e-10  # lets least squares have functions that are collinear, or all 0
ZERO_RESIDUAL = 1e-9  # residuals that are all smaller than this are round-off
TIE_DIGITS = 10  # to which residuals are rounded before ranking, so that equal ones tie


class LeastSquaresFit:
    """Fits values on some functions and a constant for each stratum, by weighted least squares.

    A row that is one spell of a subject holds a fraction of its subject's value, and is fitted by
    that fraction of the functions.
    """

    def __init__(self, functions: list[Floats], response: Response) -> None:
        fractions = response.subject_fractions
        self._fractions = 1.0 if fractions is None else fractions
        self._strata = response.stratum_numbers
        self._case_weights = response.case_weights
        self._row_weights = self._case_weights * self._fractions
        self._ridge = RIDGE_PER_SUBJECT * response.n_subjects

        self._centred = np.vstack(functions)
        self._centred -= self._stratum_means(self._centred)
        scaled = self._centred
        if np.ptp(self._row_weights) > 0:
            scaled = scaled * np.sqrt(self._row_weights)
        self._gram = scaled @ scaled.T + self._ridge * np.eye(len(scaled))

    def replace(self, position: int, function: Floats) -> None:
        """Put another function in the place of one."""
        centred = function - self._stratum_means(function)
        self._centred[position] = centred
        products = self._centred @ (centred * self._row_weights)
        self._gram[position] = products
        self._gram[:, position] = products
        self._gram[position, position] += self._ridge

    def fitted(self, values: Floats) -> Floats:
        """Fit (n,) or (k, n) values."""
        products = self._centred @ (values * self._case_weights).T
        slopes = np.linalg.solve(self._gram, products)
        intercepts = self._stratum_means(values / self._fractions)
        return self._fractions * (intercepts + slopes.T @ self._centred)

    def _stratum_means(self, values: Floats) -> Floats:
        return group_means(values, self._row_weights, self._strata)


class NullFit(NamedTuple):
    """The parts of a null model that are slow to find, and small enough to keep."""

    predictor: Floats  # (n,)
    steps: Floats  # (s, n) indicators of the covariates' ranges at which the residuals jumped


class _Misfit(NamedTuple):
    """The ways in which the null model may be wrong."""

    steps: Floats  # as in `NullFit`
    least_squares: LeastSquaresFit  # on the steps, the splines and the curves of the predictor


class NullModel:
    """Cox's model with Breslow's ties or, for an uncensored outcome, least squares of its score.

    Attributes
    ----------
    splines : (q, n) array
        The covariates' functions in the model.
    predictor : (n,) array
        Its linear predictor.
    """

    def __init__(self, response: Response, covariates: Covariates) -> None:
        self.response = response
        self.covariates = covariates
        self.splines = covariates.splines(response)
        self.has_covariates = len(self.splines) > 0
        if not response.survival:
            normal_scores = ndtri(midranks(response.time, response.case_weights))
            self.predictor = LeastSquaresFit([self.splines], response).fitted(normal_scores)
        elif self.has_covariates:
            likelihood = PartialLikelihood(self.sets, efron=False)
            self.predictor = fitted_index(likelihood, self.splines, COX_RIDGE)
        else:
            self.predictor = np.zeros(len(response))

    @classmethod
    def of(cls, response: Response, given: Block | None) -> "NullModel":
        """Fit the model of a response, given a block of covariates or none."""
        return cls(response, Covariates.of(given, response))

    @cached_property
    def sets(self) -> RiskSets:
        """The risk sets, at the times of the events and of any competing events."""
        return risk_sets(self.response, self.response.ended)

    @property
    def fit(self) -> NullFit:
        """The predictor and the steps."""
        if not self.has_covariates:
            return NullFit(self.predictor, steps=np.empty((0, len(self.response))))
        return NullFit(self.predictor, steps=self._misfit.steps)

    def distribution(self, n_functions: int) -> NullDistribution:
        """Describe the residuals of a test over all levels.

        The shapes that they will meet are orthogonal to the strata and to `n_functions` functions.
        """
        if self.response.survival:
            sets = self.sets
            share_of_events = midranks(sets.times, sets.at_events(sets.weights))
            time_weights = weights_in_time(share_of_events.clip(0, 1))
            residuals, terms = self.martingale_residuals(time_weights)
        else:
            residuals, terms = self.scored_residuals(self._rank_scores())
        return self.described(residuals, terms, n_functions)

    def described(
        self, residuals: Residuals, terms: RiskSetTerms, n_functions: int
    ) -> NullDistribution:
        """Describe some residuals under the study's design."""
        design = NullDesign(
            response=self.response,
            neighbours=self._neighbours,
            n_functions=n_functions,
            has_covariates=self.has_covariates,
        )
        return null_distribution(residuals, design, terms)

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.predictor, self.response.subject_fractions)

    def martingale_residuals(
        self, time_weights: Floats, own: Sequence[Residuals] = ()
    ) -> tuple[Residuals, RiskSetTerms]:
        """Give a survival time's residuals, and what centres a shape in its risk sets.

        `time_weights` is (k, s). If the rows have weights of their own under the first few, of
        which these are the means, `own` holds the (n,) residuals that follow from those.
        """
        sets = self.sets
        risk = relative_risks(self.predictor)
        residuals, hazard = martingales(sets, risk, sets.weights, time_weights)
        variance_increments = time_weights**2 * hazard * factor_for_ties(sets)
        residuals = residuals._replace(variances=risk * sets.exposure(variance_increments))
        terms = RiskSetTerms.of(sets, risk, hazard, time_weights, variance_increments)
        if own:
            by_field = zip(residuals, zip(*own, strict=True), strict=True)
            residuals = Residuals._make(
                np.vstack([*first, usual[len(own) :]]) for usual, first in by_field
            )
            event_jumps = residuals.jumps.take(terms.event_rows, axis=1) * terms.event_weights
            terms = terms._replace(event_jumps=event_jumps)

        values = residuals.values
        if self.response.competing is not None:
            observed = ordinary_sets(self.response, self.response.ended)
            values = values + follow_up_correction(sets, observed, risk, time_weights, hazard)
        return residuals._replace(values=self.orthogonalised(values)), terms

    def scored_residuals(self, scores: Floats) -> tuple[Residuals, RiskSetTerms]:
        """Give the residuals of an uncensored outcome's (k, n) scores, and what centres a shape."""
        case_weights = self.response.case_weights
        values = self.orthogonalised(scores)
        squares = values * values
        residuals = Residuals(
            values=values,
            variances=self._neighbours.average(squares, case_weights),
            third_cumulants=self._neighbours.average(squares * values, case_weights),
            jumps=np.zeros_like(values),
        )
        return residuals, RiskSetTerms.of_one_set(case_weights, residuals.variances)

    def _rank_scores(self) -> Floats:
        """Score the ranks of what the covariates leave of an uncensored outcome.

        Tied rows would then be ranked by their covariates alone, so an outcome with many ties
        keeps its own ranks instead.
        """
        response = self.response
        own_ranks = midranks(response.time, response.case_weights)
        unexplained = np.round(ndtri(own_ranks) - self.predictor, TIE_DIGITS)
        adjusted_ranks = midranks(unexplained, response.case_weights)
        tied = degree_of_ties(response.time)
        return tied * rank_scores(own_ranks) + (1 - tied) * rank_scores(adjusted_ranks)

    def orthogonalised(self, values: Floats) -> Floats:
        """Take the strata, the covariates and the model's misfit out of (k, n) residuals."""
        response = self.response
        if self.has_covariates:
            values = values - self._misfit.least_squares.fitted(values)
        elif not response.survival:  # martingale residuals add up to 0 in each stratum already
            values = values - group_means(values, response.case_weights, response.stratum_numbers)
        varies = np.abs(values).max(axis=1, keepdims=True) > ZERO_RESIDUAL
        return np.where(varies, values, 0.0)

    @cached_property
    def _misfit(self) -> _Misfit:
        """Add the clearest steps, one at a time, to the splines and the predictor's curves."""
        response = self.response
        covariates = self.covariates
        knots = covariates.knots(len(covariates.x), response)
        overall = self.overall_residuals()

        # The steps start as functions that are all 0, and each is replaced once it is found.
        steps = np.zeros((MOST_STEPS, len(response)))
        curves = covariates.curves_of(self.predictor)
        least_squares = LeastSquaresFit([steps, self.splines, curves], response)
        for count in range(MOST_STEPS):
            unexplained = (overall - least_squares.fitted(overall)) * response.case_weights
            step = covariates.clearest_step(unexplained, response.subject_numbers, knots)
            if step is None or np.abs(unexplained).max() < ZERO_RESIDUAL:
                return _Misfit(steps[:count], least_squares)
            steps[count] = step
            least_squares.replace(count, step)
        return _Misfit(steps, least_squares)

    def overall_residuals(self) -> Floats:
        """Give the (n,) residuals under the overall time weight, before any orthogonalising."""
        if not self.response.survival:
            return self._rank_scores()[0]
        risk = relative_risks(self.predictor)
        expected_events = risk * self.sets.exposure(self.sets.hazard(risk))
        return self.response.event - expected_events
