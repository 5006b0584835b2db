"""Test whether each feature changes the effect of a treatment, or of any exposure.

The test is the usual one, but for two things. The null model is the feature's own, which
`main_effects.py` fits. And the shapes are multiplied by the exposure, which is centred among the
events at about the same time. So a main effect that the spline misses, or that changes with time,
falls on the arms alike.

There are b features and n rows. The exposure has e columns: one, or one for each of over two arms.
A product has a component for each of those and each of the feature's own, g in all. It has l basis
columns, and is tested under k time weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.methods.score.statistic.basis_columns import VANISHED, ShapeBasis
from qascreen.methods.score.statistic.contrasts import BEND, SHAPES, TREND, Contrasts
from qascreen.methods.score.statistic.distribution import (
    Neighbours,
    NullDesign,
    NullDistribution,
    null_distribution,
)
from qascreen.methods.score.statistic.main_effects import MainEffects
from qascreen.methods.score.statistic.residuals import (
    Residuals,
    degree_of_ties,
    martingales,
    quantile_weights,
    rank_scores,
    relative_risks,
)
from qascreen.methods.score.statistic.shapes import Shapes, decorrelated, shapes_of
from qascreen.methods.score.statistic.sums import Sums
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.bases.cells import centre_in_cells, subtract_ridge_fits
from qascreen.numerics.grouped import divide_or_zero, group_means
from qascreen.numerics.ranks import midranks, own_scale
from qascreen.numerics.regression.complete import LeastSquares, Logistic
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import RiskSets, risk_sets

TIE_DIGITS = 9  # to which residuals are rounded before ranking, so that equal ones tie
FEWEST_NEARBY_EVENTS = 5  # on each side of a time. The root of the number of events is added


class Products(NamedTuple):
    """A batch's shapes times the exposure, and each feature's own null distribution."""

    shapes: Shapes
    null: NullDistribution
    timing: Floats  # (b, g, l, k, n) what centring the exposure in time adds to each row's term

    def with_timing(self, sums: Sums, contrasts: Contrasts) -> Sums:
        """Add the terms of `timing` to the scores, and their squares to the variances."""
        timing = self.timing
        k = contrasts.time_weights
        column = self.shapes.column_of_shape[contrasts.shapes]
        multiple = self.shapes.bend_multiples[:, :, contrasts.shapes]

        totals = timing.sum(axis=4)
        score = sums.score + totals[:, :, column, k] + multiple * totals[:, :, BEND, k]

        # Only shapes that start from the trend have a multiple of the bend.
        squares = np.einsum("...i,...i", timing, timing)
        trend_by_bend = np.einsum("...i,...i", timing[:, :, TREND], timing[:, :, BEND])
        from_bend = 2 * trend_by_bend[:, :, k] + multiple * squares[:, :, BEND, k]
        added_variance = squares[:, :, column, k] + multiple * from_bend
        has_shape = self.shapes.df[:, :, contrasts.shapes] > 0
        added_variance = np.where(has_shape, added_variance, 0.0)

        assert sums.sandwich is not None  # a model with a feature in it is never the log-rank's
        sandwich = sums.sandwich._replace(modelled=sums.sandwich.modelled + added_variance)
        variance = sums.variance + added_variance
        return sums._replace(score=score, variance=variance, sandwich=sandwich)


class _NullResiduals(NamedTuple):
    """What b features' null models leave of the outcome and of the exposure."""

    residuals: Residuals  # each (b, k, n)
    exposure: Floats  # (b, e, n) less its usual value over the row's time at risk
    timing: Floats  # (b, e, k, n) the rest of each row's term, for a shape of 1


class Interactions:
    """Builds the products of one response, whose rows are listed by stratum and then by arm."""

    def __init__(self, response: Response, given: Block | None, taus: Sequence[float]) -> None:
        self._taus = taus
        self._exposure = response.exposure_columns
        if len(self._exposure) > 1:  # no arm is the reference, so that their order cannot matter
            self._exposure = indicators(response.arms)
        # This is 1 in a pair, and falls to 0 in a large stratum.
        self._smallness = 1 - own_scale(response.stratum_numbers, response.subject_fractions)

        self._main_effects = MainEffects(response, given)
        self._response = self._main_effects.response
        self._neighbours = Neighbours(self._main_effects.offset, response.subject_fractions)
        likelihood = self._main_effects.likelihood
        if isinstance(likelihood, PartialLikelihood):
            times = likelihood.sets.times
            self._time_weights = _pooled_time_weights(response, taus, times)
            self._usual_exposure = _mean_among_nearby_events(response, self._exposure, times)

    def products(self, batch: Block) -> tuple[Shapes, Products]:
        """Give a batch's own shapes, and their products with the exposure."""
        main_effects = self._main_effects
        n_features, n_rows = batch.x.shape
        present = ~np.isnan(batch.x)
        weights = self._response.case_weights * present

        # 1. Fit each feature's null model.
        ranks = np.zeros((n_features, 2, n_rows))
        own = shapes_of(batch, main_effects.rows, ranks)
        design = main_effects.design(batch, own, ranks)
        predictors = main_effects.predictors(design, weights, is_complete=own.present is None)
        left = self._null_residuals(predictors[:, None], weights[:, None])

        # 2. Multiply its shapes by the exposure, and take the null model out of the products.
        shapes, timing = self._multiplied(own, left, design, weights, present)

        # 3. Describe the residuals.
        null_design = NullDesign(
            response=self._response,
            neighbours=self._neighbours,
            n_functions=main_effects.rows.projection.width + design.shape[1],
            has_covariates=True,
        )
        null = null_distribution(left.residuals, null_design, terms=None, present=present)
        return own, Products(shapes, null, timing)

    def _multiplied(
        self, own: Shapes, left: _NullResiduals, design: Floats, weights: Floats, present: Flags
    ) -> tuple[Shapes, Floats]:
        """Give the shapes of the products, and the `timing` of `Products`."""
        n_features, n_own_components, _, n_rows = own.basis.shape
        n_components = n_own_components * len(self._exposure)
        information = weights * left.residuals.variances[:, -1]

        columns = own.basis
        bend_multiples = own.bend_multiples
        if n_components > 1:  # components are decorrelated shape by shape, so each needs a column
            columns = np.stack([own.values(shape) for shape in range(len(SHAPES))], axis=2)
            bend_multiples = np.zeros((n_features, n_components, len(SHAPES)))
        layout = (n_features, n_components, columns.shape[2])

        # 1. Multiply the centred columns by the centred exposure.
        columns = columns.reshape(n_features, -1, n_rows)
        centred = self._centred(columns, information)
        multiplied: Floats = left.exposure[:, :, None] * centred[:, None]
        if self._smallness.any():  # a pair of arms shows the effect only at the pair's mean
            cell_means = (columns - centred) * self._smallness
            multiplied += self._exposure[:, None] * cell_means[:, None]
        timing: Floats = centred[:, None, :, None] * left.timing[:, :, None]

        # 2. Orthogonalise the products.
        multiplied = multiplied.reshape(n_features, -1, n_rows)
        subtract_ridge_fits(self._main_effects.models(design), information, multiplied)
        if own.present is not None:
            multiplied *= present[:, None]
        multiplied[np.einsum("fji,fji->fj", multiplied, multiplied) <= VANISHED] = 0.0
        multiplied = multiplied.reshape(*layout, n_rows)
        df = None
        if n_components > 1:
            timing = timing.reshape(*layout, -1)
            multiplied, timing, df = _decorrelated_with_timing(multiplied, timing, information)

        # 3. Describe their shapes. The residuals are 0 at a missing value, so none is flagged.
        row_weights = self._main_effects.rows.projection.weights_of(present)
        basis = ShapeBasis.of(multiplied, bend_multiples, row_weights, own.distinct)
        shapes = Shapes.of(basis, row_weights, present=None)._replace(raw_share=own.raw_share)
        if df is not None:
            shapes = shapes._replace(df=df)
        return shapes, timing.reshape(*layout, -1, n_rows)

    def _centred(self, values: Floats, weights: Floats) -> Floats:
        """Give a copy of (b, s, n) values less their means in the cells, under (b, n) weights."""
        centred = np.array(values, float, order="C")
        centre_in_cells(centred, np.ascontiguousarray(weights), self._main_effects.bounds)
        return centred

    def _null_residuals(self, predictors: Floats, weights: Floats) -> _NullResiduals:
        """Give what the null models leave, from their (b, 1, n) predictors and weights."""
        likelihood = self._main_effects.likelihood
        if isinstance(likelihood, PartialLikelihood):
            return self._survival_residuals(likelihood.sets, predictors, weights)
        return self._uncensored_residuals(likelihood, predictors, weights)

    def _survival_residuals(
        self, sets: RiskSets, predictors: Floats, weights: Floats
    ) -> _NullResiduals:
        """Split each row's term into a constant exposure times its residual, and the rest.

        With a_i the row's exposure, u(t) the usual exposure at t, and u_i the mean of u(t) over
        the row's time at risk:

            int w (a_i - u(t)) dM_i  =  (a_i - u_i) m_i  +  (u_i m_i - int w u(t) dM_i)
        """
        risk = relative_risks(predictors)
        residuals, hazard = martingales(sets, risk, weights, self._time_weights)
        weighted_usual = self._usual_exposure[:, None] * self._time_weights
        expected_usual = risk[:, None] * sets.exposure(weighted_usual * hazard[:, None])

        # The last time weight is the overall one.
        expected_events = residuals.jumps[:, -1:] - residuals.values[:, -1:]
        usual_of_row = divide_or_zero(expected_usual[:, :, -1], expected_events)
        timing = usual_of_row[:, :, None] * residuals.values[:, None]
        timing -= sets.at_own_event(weighted_usual)
        timing += expected_usual
        timing *= weights[:, None]
        return _NullResiduals(residuals, self._exposure - usual_of_row, timing)

    def _uncensored_residuals(
        self, likelihood: Logistic | LeastSquares, predictors: Floats, weights: Floats
    ) -> _NullResiduals:
        """Give a logistic model's own residuals, or scores of the ranks of least squares'."""
        n_time_weights = len(self._taus) + 1
        variances: Floats
        third_cumulants: Floats
        _, means, variances = likelihood.fitted(predictors, weights)
        values: Floats = np.repeat(likelihood.y - means, n_time_weights, axis=1)
        if isinstance(likelihood, Logistic):
            third_cumulants = variances * (1 - 2 * means)
        else:
            values = self._rank_residuals(values, weights[:, 0])
            squares = values * values
            variances = self._neighbours.average(squares, weights)
            third_cumulants = self._neighbours.average(squares * values, weights)

        n_features, _, n_rows = values.shape
        one_group = np.zeros(n_rows, int)
        usual_exposure = group_means(self._exposure, weights * variances[:, -1:], one_group)
        residuals = Residuals(
            values=values,
            variances=np.broadcast_to(variances, values.shape),
            third_cumulants=np.broadcast_to(third_cumulants, values.shape),
            jumps=np.zeros_like(values),
        )
        timing = np.zeros((n_features, len(self._exposure), n_time_weights, n_rows))
        return _NullResiduals(residuals, self._exposure - usual_exposure, timing)

    def _rank_residuals(self, values: Floats, weights: Floats) -> Floats:
        """Turn (b, k, n) residuals into scores of their ranks, so far as the outcome is untied."""
        unexplained = np.where(weights > 0, -values[:, 0].round(TIE_DIGITS), np.nan)
        ranks = np.nan_to_num(midranks(unexplained), nan=0.5)
        scores = rank_scores(ranks, self._taus)[:, : values.shape[1]]
        tied = degree_of_ties(self._response.time)
        return self._centred(tied * values + (1 - tied) * scores, weights)


def _decorrelated_with_timing(
    columns: Floats, timing: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Decorrelate the components of (b, g, l, n) columns, and mix their `timing` in the same way.

    The terms of `timing` are appended as rows of no weight. The shares of the df come last.
    """
    n_rows = columns.shape[3]
    both = np.concatenate([columns, timing], axis=3)
    padded_weights = np.pad(weights, ((0, 0), (0, timing.shape[3])))
    both, df = decorrelated(both, padded_weights)
    return np.ascontiguousarray(both[..., :n_rows]), both[..., n_rows:], df


def _pooled_time_weights(response: Response, taus: Sequence[float], times: Floats) -> Floats:
    """Give the (k, s) time weights at some event times, from the curve of all strata and arms."""
    pooled = risk_sets(replace(response, strata=None))
    return quantile_weights(pooled, taus)[:, np.searchsorted(pooled.times, times)]


def _mean_among_nearby_events(response: Response, exposure: Floats, times: Floats) -> Floats:
    """Average the (e, n) exposure over the events at about each of s times: (e, s)."""
    events = np.flatnonzero(response.event)
    events = events[np.argsort(response.time[events], kind="stable")]
    event_times = response.time[events]
    weights = response.case_weights[events]

    # 1. Find the window of events around each time.
    reach = int(np.sqrt(len(events))) + FEWEST_NEARBY_EVENTS
    start = np.maximum(np.searchsorted(event_times, times) - reach, 0)
    stop = np.minimum(np.searchsorted(event_times, times, side="right") + reach, len(events))

    # 2. Let tied events share their mean, so that their order cannot matter.
    _, tie_groups = np.unique(event_times, return_inverse=True)
    terms = np.vstack([weights * exposure[:, events], weights])
    terms = group_means(terms, np.ones(len(events)), tie_groups)

    # 3. Sum over each window. The last row holds the weights.
    running_totals = np.cumsum(np.pad(terms, ((0, 0), (1, 0))), axis=1)
    in_window = running_totals[:, stop] - running_totals[:, start]
    return in_window[:-1] / in_window[-1]
