"""Fit each feature's own null model for a test of interaction.

In that model the feature has the same effect in every arm, as a spline. The covariates are fitted
once, and their linear predictor is then an offset. There are b features and n rows, which are
listed by stratum and then by arm. A *cell* is a run of rows with a baseline of its own: an arm
within a stratum or, if those are too small, a whole stratum.
"""

from dataclasses import replace

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_empty
from qascreen.core.features import Block, as_index
from qascreen.core.response import Response, standardised
from qascreen.inputs.outcome.arms import is_yes_no
from qascreen.methods.score.statistic.basis_columns import Stratification, ranked_columns
from qascreen.methods.score.statistic.contrasts import RAW, TREND
from qascreen.methods.score.statistic.residuals import relative_risks
from qascreen.methods.score.statistic.shapes import (
    Shapes,
    has_many_levels,
    presence,
    shapes_from_ranks,
    shapes_of,
)
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.bases.cells import CellModels, ridge_steps
from qascreen.numerics.bases.covariates import Covariates
from qascreen.numerics.bases.projection import Projection
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.grouped import divide_or_zero, group_means
from qascreen.numerics.loading import value_ranges
from qascreen.numerics.regression.complete import LeastSquares, Logistic
from qascreen.numerics.regression.likelihood import weights_of
from qascreen.numerics.regression.newton import Shared, maximise
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import RiskSets, risk_sets

TWINS = Twins("score_interaction", compile_seconds=3.0)

SMALLEST_CELL = 10  # subjects of an arm in a typical stratum, for it to have a baseline of its own
SIZE_DIGITS = 6  # to which a sum of fractions of subjects is rounded, so that it is whole
MOST_KNOTS = 12  # enough for the error of a step-like main effect to vanish among 20,000 events
HINGE_SCALE = 4  # gives the hinges of a midrank about the size of the other functions
RIDGE = 0.01  # keeps the fit finite where a part of the feature's range has no events

QUICK_STEPS = 5  # after which a fit that has not settled goes to the full optimiser
LONGEST_MOVE = 6.0  # the range by which one quick step may change the linear predictor
CLOSE_ENOUGH = 0.1  # the chi-squared of a step after which no other is needed


class MainEffects:
    """The null models of one response.

    Attributes
    ----------
    response : Response
        The response, with the cells as its strata.
    rows : Stratification
        How the features' own shapes are built: within the original strata.
    bounds : array
        The first row of each cell, and then n.
    offset : (n,) array
        The linear predictor of the model with no feature.
    """

    def __init__(self, response: Response, given: Block | None) -> None:
        strata = response.stratum_numbers
        fractions = response.subject_fractions
        splines = Covariates.of(given, response).splines(response)
        self.rows = Stratification(
            strata, fractions, Projection(splines, np.zeros_like(strata), fractions)
        )

        self.response, self._exposure_terms = _with_cells(response)
        self.bounds = np.r_[0, np.cumsum(np.bincount(self.response.stratum_numbers))]
        self.likelihood = _likelihood_of(self.response)
        shared_terms = np.vstack([splines, self._exposure_terms])
        self.offset = Shared.of(self.likelihood, shared_terms, RIDGE).fitted
        self._at_offset = self._working_residuals(self.offset[None], response.case_weights[None])

        n_knots = int(np.clip(np.sqrt(response.event.sum()) / 4, 1, MOST_KNOTS))
        self._knots = np.arange(1, n_knots + 1) / (n_knots + 1)

    def shapes_and_design(self, batch: Block) -> tuple[Shapes, Floats]:
        """Give the features' own shapes, and the (b, d, n) functions that are fitted for each.

        With covariates, two functions let their fit adapt to the feature: the offset itself, and
        what they leave of the trend.
        """
        has_covariates = self.rows.projection.width > 0
        common = self._exposure_terms
        if has_covariates:
            common = np.vstack([common, self.offset])
        if has_many_levels(batch).any():
            shapes = shapes_of(batch, self.rows)
            parts = [np.nan_to_num(indicators(batch.x[0]))]
            if has_covariates:
                parts.append(shapes.basis[0, :, TREND])
            return shapes, np.vstack([*parts, common])[None]

        n_features, n_rows = batch.x.shape
        raw = 2 + len(self._knots)  # the position of the raw values, after the spline
        end_of_own = raw + 2 if has_covariates else raw + 1
        design = aligned_empty(n_features, end_of_own + len(common), n_rows)

        # The spline needs the ranks as they are, before the shapes are written over them.
        present = presence(batch)
        columns, distinct = ranked_columns(batch, self.rows, present)
        write_spline(design, columns, self._knots, HINGE_SCALE)
        shapes = shapes_from_ranks(batch, (columns, distinct), self.rows, present)

        if has_covariates or self.rows.has_strata:  # the raw shape has lost some of the feature
            design[:, raw] = self._standardised_values(batch)
        else:
            design[:, raw] = shapes.basis[:, 0, RAW]
        if has_covariates:
            design[:, raw + 1] = shapes.basis[:, 0, TREND]
        design[:, end_of_own:] = common
        return shapes, design

    def _standardised_values(self, batch: Block) -> Floats:
        """Centre the features in each stratum, and scale them to a variance of 1."""
        strata = self.rows.strata
        row_weights = self.rows.projection.weights_of(~np.isnan(batch.x))
        least = np.fmin.reduce(batch.x, axis=1)
        values = np.nan_to_num(batch.x - least[:, None])
        values -= group_means(values, row_weights, strata)
        values *= row_weights > 0
        # Scaling by the largest value first keeps the squares from overflowing.
        values = divide_or_zero(values, np.abs(values).max(axis=1, keepdims=True))
        variances = group_means(values * values, row_weights, np.zeros_like(strata))
        return divide_or_zero(values, np.sqrt(variances))

    def models(self, design: Floats) -> CellModels:
        """Give each feature's functions a constant in every cell, and the ridge."""
        return CellModels(design, self.bounds, RIDGE)

    def predictors(self, design: Floats, weights: Floats, is_complete: bool) -> Floats:
        """Fit each feature's functions, and give the (b, n) linear predictors.

        `weights` is (b, n), or (1, n) if all the features have the same.

        Most features have next to no effect. For them a Newton step or two that take the events
        for Poisson counts come close enough, since the products that are tested are then
        orthogonalised against these functions.
        """
        n_features, n_functions, _ = design.shape
        predictors = np.tile(self.offset, (n_features, 1))
        slopes = np.zeros((n_features, n_functions))
        unsettled: Ints = np.arange(n_features)
        for count in range(QUICK_STEPS):
            active = as_index(unsettled)
            if is_complete and count == 0:  # all the features start from the same model
                residuals, variances = self._at_offset
            else:
                own_weights = weights_of(unsettled, weights)
                residuals, variances = self._working_residuals(predictors[active], own_weights)

            step = ridge_steps(self.models(design), unsettled, variances, residuals, slopes[active])
            least, most = value_ranges(step.moves)
            step_size = LONGEST_MOVE / np.maximum(most - least, LONGEST_MOVE)
            is_cut_short = step_size < 1
            step.moves[is_cut_short] *= step_size[is_cut_short, None]
            predictors[active] += step.moves
            slopes[active] += step_size[:, None] * step.steps

            unsettled = unsettled[(step.chi_squared > CLOSE_ENOUGH) | is_cut_short]
            if not len(unsettled):
                return predictors

        offsets = np.tile(self.offset, (len(unsettled), 1))
        own_weights = weights_of(unsettled, weights)
        fits = maximise(self.likelihood, design[unsettled], own_weights, offsets, None, RIDGE)
        predictors[unsettled] = fits.fitted
        return predictors

    def _working_residuals(self, predictors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Give each row's weighted residual, and its variance in a generalised linear model."""
        likelihood = self.likelihood
        if isinstance(likelihood, PartialLikelihood):
            return cox_residuals(likelihood.sets, relative_risks(predictors), weights)
        _, means, variances = likelihood.fitted(predictors, weights)
        return weights * (likelihood.y - means), weights * variances


@TWINS.has_twin(saves=0.7)
def write_spline(design: Floats, ranks: Floats, knots: Floats, scale: float) -> None:
    """Write the first functions of a (b, d, n) design, from the columns of `ranked_columns`.

    With z the normal score and v the midrank, they are z, then z^2 / 2, and then for each knot
    the hinge ``scale * max(v - knot, 0)``.
    """
    normal_scores = ranks[:, 0]
    design[:, 0] = normal_scores
    design[:, 1] = normal_scores**2 / 2
    for position, knot in enumerate(knots, start=2):
        design[:, position] = scale * np.maximum(ranks[:, 1] - knot, 0.0)


@TWINS.has_twin(saves=25)
def cox_residuals(sets: RiskSets, risk: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Give the weighted martingale residuals of b Cox models, and their expected events.

    The relative `risk` is (b, n), and the case `weights` are (b, n) or (1, n).
    """
    weighted_risk = weights * risk
    hazard = divide_or_zero(sets.at_events(weights), sets.at_risk(weighted_risk))
    expected_events = weighted_risk * sets.exposure(hazard)
    return weights * sets.event - expected_events, expected_events


def _with_cells(response: Response) -> tuple[Response, Floats]:
    """Give each arm of each stratum its own baseline, if they are large enough.

    Return the response, and the functions of the exposure that must be fitted besides: none if
    the arms have their baselines, and otherwise their indicators or a numeric exposure's splines.
    """
    has_arms = bool(response.arm_levels)
    exposure = Block(response.arms[None], np.array([has_arms]), np.array([len(response)]))
    exposure_terms = Covariates.of(exposure, response).splines(response)
    if has_arms:
        cells = response.stratum_numbers * len(response.arm_levels) + response.arms.astype(int)
        sizes = np.bincount(cells, response.subject_fractions).round(SIZE_DIGITS)
        if np.median(sizes[sizes > 0]) >= SMALLEST_CELL:
            return replace(response, strata=cells), exposure_terms[:0]
    return response, exposure_terms


def _likelihood_of(response: Response) -> PartialLikelihood | Logistic | LeastSquares:
    """Choose Cox's model for a survival time, the logistic for two values, or least squares."""
    if response.survival:
        return PartialLikelihood(risk_sets(response), efron=False)
    cells = response.stratum_numbers
    if is_yes_no(response):
        is_like_first = (response.time == response.time[0]).astype(float)
        return Logistic(is_like_first, response.case_weights, cells)
    # The sign makes a residual high for a small response, as everywhere in the score test.
    return LeastSquares(-standardised(response.time), response.case_weights, cells)
