"""Test whether each feature changes the effect of a treatment, or of any exposure.

The test is the usual one, but for two things. The null model is the feature's own, which
`main_effects.py` fits. And the shapes are multiplied by the exposure, which is centred among the
events at about the same time. So a main effect that the spline misses, or that changes with time,
falls on the arms alike.

There are b features and n rows. The exposure has e columns: one, or one for each of over two arms.
A product has a component for each of those and each of the feature's own, g in all. It has l basis
columns, and is tested under k time weights.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.methods.score.statistic.basis_columns import N_COLUMNS, VANISHED, ShapeBasis
from qascreen.methods.score.statistic.contrasts import BEND, SHAPES, TREND, Contrasts
from qascreen.methods.score.statistic.distribution import (
    Neighbours,
    NullDesign,
    NullDistribution,
    null_distribution,
)
from qascreen.methods.score.statistic.exposure import ExposureInTime, NullResiduals, timing_sums
from qascreen.methods.score.statistic.main_effects import MainEffects
from qascreen.methods.score.statistic.residuals import (
    Residuals,
    degree_of_ties,
    rank_scores,
    relative_risks,
)
from qascreen.methods.score.statistic.shapes import Shapes, decorrelated
from qascreen.methods.score.statistic.sums import Sums
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.bases.cells import CellModels, centred_in_cells, ridge_residuals
from qascreen.numerics.grouped import group_means
from qascreen.numerics.ranks import midranks, own_scale
from qascreen.numerics.regression.complete import LeastSquares, Logistic
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood

TIE_DIGITS = 9  # to which residuals are rounded before ranking, so that equal ones tie


class Products(NamedTuple):
    """A batch's shapes times the exposure, and each feature's own null distribution."""

    shapes: Shapes
    null: NullDistribution
    timing: Floats  # (3, b, g, l, k) the `timing_sums` of what centring in time adds to each term

    def with_timing(self, sums: Sums, contrasts: Contrasts) -> Sums:
        """Add the terms of `timing` to the scores, and their squares to the variances."""
        totals, squares, by_bend = self.timing
        k = contrasts.time_weights
        column = self.shapes.column_of_shape[contrasts.shapes]
        multiple = self.shapes.bend_multiples[:, :, contrasts.shapes]

        score = sums.score + totals[:, :, column, k] + multiple * totals[:, :, BEND, k]

        from_bend = 2 * by_bend[:, :, column, k] + multiple * squares[:, :, BEND, k]
        added_variance = squares[:, :, column, k] + multiple * from_bend
        has_shape = self.shapes.df[:, :, contrasts.shapes] > 0
        added_variance = np.where(has_shape, added_variance, 0.0)

        assert sums.sandwich is not None  # a model with a feature in it is never the log-rank's
        sandwich = sums.sandwich._replace(modelled=sums.sandwich.modelled + added_variance)
        variance = sums.variance + added_variance
        return sums._replace(score=score, variance=variance, sandwich=sandwich)


class LevelWeights(NamedTuple):
    """How the products lose b null models of one quantile."""

    cell_weights: Floats  # (b, n) under which the residuals were centred in their cells
    models: CellModels
    density: Floats  # (b, n) as in `OwnQuantiles`


class Interactions:
    """Builds the products of one response, whose rows are listed by stratum and then by arm."""

    def __init__(self, response: Response, given: Block | None) -> None:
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
            self._in_time = ExposureInTime.of(response, self._exposure, likelihood.sets)

    @property
    def n_exposure_columns(self) -> int:
        return len(self._exposure)

    def products(self, batch: Block) -> tuple[Shapes, list[Products]]:
        """Give a batch's own shapes, and their products at any named levels and then overall."""
        own, design = self._main_effects.shapes_and_design(batch)
        return own, self._products(own, design)

    def _products(self, own: Shapes, design: Floats) -> list[Products]:
        main_effects = self._main_effects

        # 1. Fit each feature's null model.
        weights = self._response.case_weights[None]  # one row serves all complete features
        if own.present is not None:
            weights = weights * own.present
        predictors = main_effects.predictors(design, weights, is_complete=own.present is None)
        left = self._null_residuals(predictors, weights)

        # 2. Multiply its shapes by the exposure, and take the null model out of the products.
        shapes, timing = self._multiplied(own, left, design, weights)
        return [Products(shapes, self._described(left.residuals, own, design), timing)]

    def _described(self, residuals: Residuals, own: Shapes, design: Floats) -> NullDistribution:
        """Describe the residuals of the null models under the study's design."""
        null_design = NullDesign(
            response=self._response,
            neighbours=self._neighbours,
            n_functions=self._main_effects.rows.projection.width + design.shape[1],
            has_covariates=True,
        )
        return null_distribution(residuals, null_design, terms=None, present=own.present)

    def _multiplied(
        self,
        own: Shapes,
        left: NullResiduals,
        design: Floats,
        weights: Floats,
        level: LevelWeights | None = None,
    ) -> tuple[Shapes, Floats]:
        """Give the shapes of the products, and the `timing` of `Products`."""
        n_features, n_own_components, _, n_rows = own.basis.shape
        n_components = n_own_components * len(self._exposure)
        is_factor = n_own_components > 1
        information = weights * left.residuals.variances[:, -1]
        centring = information if level is None else level.cell_weights

        columns = own.basis
        bend_multiples = own.bend_multiples
        if n_components > 1:  # components are decorrelated shape by shape, so each needs a column
            needed = [TREND] if is_factor else range(len(SHAPES))  # a factor has no other shape
            columns = np.stack([own.values(shape) for shape in needed], axis=2)
            bend_multiples = np.zeros((n_features, n_components, len(SHAPES)))
        layout = (n_features, n_components, columns.shape[2])

        # 1. Multiply the centred columns by the centred exposure.
        columns = columns.reshape(n_features, -1, n_rows)
        centred = self._centred(columns, centring)
        multiplied: Floats = left.exposure[:, :, None] * centred[:, None]
        if self._smallness.any():  # a pair of arms shows the effect only at the pair's mean
            cell_means = (columns - centred) * self._smallness
            multiplied += self._exposure[:, None] * cell_means[:, None]

        # 2. Orthogonalise the products.
        multiplied = multiplied.reshape(n_features, -1, n_rows)
        multiplied = ridge_residuals(self._main_effects.models(design), centring, multiplied)
        if level is not None:
            multiplied = ridge_residuals(level.models, level.density, multiplied)
        if own.present is not None:
            multiplied *= own.present[:, None]
        multiplied[np.vecdot(multiplied, multiplied) <= VANISHED] = 0.0
        multiplied = multiplied.reshape(*layout, n_rows)
        df = None
        if n_components > 1:
            terms = centred[:, None, :, None] * left.timing[:, :, None]
            terms = terms.reshape(*layout, -1, n_rows)
            multiplied, timing, df = _decorrelated_with_timing(multiplied, terms, information)
            if is_factor:
                multiplied = _padded(multiplied, axis=2, length=N_COLUMNS)
                timing = _padded(timing, axis=3, length=N_COLUMNS)
                df = _padded(df, axis=2, length=len(SHAPES))
        else:
            timing = timing_sums(centred, left.timing[:, 0])[:, :, None]

        # 3. Describe their shapes. The residuals are 0 at a missing value, so none is flagged.
        row_weights = self._main_effects.rows.projection.weights_of(own.present)
        basis = ShapeBasis.of(multiplied, bend_multiples, row_weights, own.distinct)
        shapes = Shapes.of(basis, row_weights, present=None)._replace(raw_share=own.raw_share)
        if df is not None:
            shapes = shapes._replace(df=df)
        return shapes, timing

    def _centred(self, values: Floats, weights: Floats) -> Floats:
        """Give (b, s, n) values less their means in the cells, under (b, n) weights."""
        return centred_in_cells(values, weights, self._main_effects.bounds)

    def _null_residuals(self, predictors: Floats, weights: Floats) -> NullResiduals:
        """Give what the null models leave, from their (b, n) predictors and the weights."""
        likelihood = self._main_effects.likelihood
        if isinstance(likelihood, PartialLikelihood):
            return self._in_time.left_by(relative_risks(predictors), weights)
        weights = np.broadcast_to(weights, predictors.shape)
        return self._uncensored_residuals(likelihood, predictors[:, None], weights[:, None])

    def _uncensored_residuals(
        self, likelihood: Logistic | LeastSquares, predictors: Floats, weights: Floats
    ) -> NullResiduals:
        """Give a logistic model's own residuals, or scores of the ranks of least squares'."""
        variances: Floats
        third_cumulants: Floats
        _, means, variances = likelihood.fitted(predictors, weights)
        values: Floats = likelihood.y - means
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
        timing = np.zeros((n_features, len(self._exposure), 1, n_rows))
        return NullResiduals(residuals, self._exposure - usual_exposure, timing)

    def _rank_residuals(self, values: Floats, weights: Floats) -> Floats:
        """Turn (b, 1, n) residuals into scores of their ranks, so far as the outcome is untied."""
        unexplained = np.where(weights > 0, -values[:, 0].round(TIE_DIGITS), np.nan)
        ranks = np.nan_to_num(midranks(unexplained), nan=0.5)
        scores = rank_scores(ranks)[:, :1]
        tied = degree_of_ties(self._response.time)
        return self._centred(tied * values + (1 - tied) * scores, weights)


def _decorrelated_with_timing(
    columns: Floats, terms: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Decorrelate the components of (b, g, l, n) columns, and mix their terms of timing alike.

    Those (b, g, l, k, n) terms are appended as rows of no weight. Return the columns, the `timing`
    of `Products`, and the shares of the df.
    """
    n_rows = columns.shape[3]
    both = np.concatenate([columns, terms.reshape(*columns.shape[:3], -1)], axis=3)
    padded_weights = np.pad(weights, ((0, 0), (0, both.shape[3] - n_rows)))
    both, df = decorrelated(both, padded_weights)

    mixed = both[..., n_rows:].reshape(terms.shape)
    squares = np.vecdot(mixed, mixed)
    by_bend = np.zeros_like(squares)  # it is not used, since no shape has a multiple of the bend
    timing = np.array([mixed.sum(axis=4), squares, by_bend])
    return np.ascontiguousarray(both[..., :n_rows]), timing, df


def _padded(values: Floats, axis: int, length: int) -> Floats:
    """Append zeros along one axis, up to some length."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, length - values.shape[axis])
    return np.pad(values, widths)
