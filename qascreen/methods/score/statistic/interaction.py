"""Test whether each feature changes the effect of a treatment, or of any exposure.

The test is the usual one, but for two things. The null model is the feature's own, with its effect
common to the arms as a spline. And the shapes are multiplied by the exposure, which is centred
among the events at about the same time: so a main effect that the spline misses, or that changes
with time, falls on the arms alike.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, aligned_empty
from qascreen.core.features import Block, as_index
from qascreen.core.response import Response
from qascreen.inputs.outcome.arms import is_yes_no, standardised
from qascreen.methods.score.statistic.contrasts import BEND, RAW, SHAPES, TREND, Contrasts
from qascreen.methods.score.statistic.distribution import (
    Neighbours,
    NullDistribution,
    null_distribution,
)
from qascreen.methods.score.statistic.lines import VANISHED, Lines
from qascreen.methods.score.statistic.residuals import (
    Residuals,
    martingales,
    quantile_weights,
    rank_scores,
    relative_risks,
    tied_share,
)
from qascreen.methods.score.statistic.shapes import Shapes, decorrelated, has_many_levels, shapes_of
from qascreen.methods.score.statistic.sums import Sums
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.bases.cells import centre_in_cells, products
from qascreen.numerics.bases.covariates import Covariates
from qascreen.numerics.bases.projection import Projection
from qascreen.numerics.grouped import divide_or_zero, group_means
from qascreen.numerics.ranks import midranks, own_scale
from qascreen.numerics.regression.complete import LeastSquares, Logistic
from qascreen.numerics.regression.newton import Shared, maximise
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import risk_sets

SMALLEST_CELL = 10  # subjects of an arm in a typical stratum, for it to have a baseline of its own
MOST_KNOTS = 12  # enough for the error of a step-like main effect to vanish among 20,000 events
RIDGE = 0.01  # keeps the fit finite where a part of the feature's range has no events
QUICK_STEPS, LONGEST_MOVE = 5, 6.0  # before a fit goes to the optimiser; of the linear predictor
CLOSE_ENOUGH = 0.1  # the chi-squared of a last step


class Products(NamedTuple):
    """A batch's shapes times the exposure, and each feature's own null distribution."""

    shapes: Shapes
    null: NullDistribution
    timing: Floats  # (b, g, l, k, n) what centring in time adds to each row's term

    def with_timing(self, sums: Sums, contrasts: Contrasts) -> Sums:
        """Add those terms to the scores, and their squares to the variances."""
        at, k, timing = contrasts.shapes, contrasts.time_weights, self.timing
        line, bent = self.shapes.line_of[at], self.shapes.bends[:, :, at]
        totals, squares = timing.sum(axis=4), np.einsum("...i,...i", timing, timing)
        shared = np.einsum("...i,...i", timing[:, :, TREND], timing[:, :, BEND])[:, :, k]
        more = squares[:, :, line, k] + bent * (2 * shared + bent * squares[:, :, BEND, k])
        more *= self.shapes.df[:, :, at] > 0
        return sums._replace(
            score=sums.score + totals[:, :, line, k] + bent * totals[:, :, BEND, k],
            variance=sums.variance + more,
            clustered=sums.clustered + more,
        )


class Interactions:
    """The null models of one response, whose rows are listed by stratum, and then by arm."""

    def __init__(self, response: Response, given: Block | None, taus: Sequence[float]) -> None:
        self.taus, self.strata, self.exposure = (
            taus,
            response.stratum_numbers,
            response.exposure_columns,
        )
        self.shares = shares = response.subject_fractions
        if len(self.exposure) > 1:  # no arm is the reference, so that their order cannot matter
            self.exposure = indicators(response.arms)
        basis, arms = Covariates.of(given, response).splines(response), bool(response.arm_levels)
        arm = Block(response.arms[None], np.array([arms]), np.array([len(response)]))
        self.held = Covariates.of(arm, response).splines(response)
        cells = response.stratum_numbers * len(response.arm_levels) + response.arms.astype(int)
        sizes = np.bincount(cells, shares).round(6) if arms else np.ones(1)
        if np.median(sizes[sizes > 0]) >= SMALLEST_CELL:
            response, self.held = replace(response, strata=cells), self.held[:0]
        self.response, self.groups = response, response.stratum_numbers
        self.bounds = np.r_[0, np.cumsum(np.bincount(self.groups))]
        self.projection = Projection(basis, 0 * cells, shares)
        self.pooled = 1 - own_scale(self.strata, shares)
        self.likelihood: Any
        if response.survival:
            self.likelihood = PartialLikelihood(risk_sets(response), efron=False)
            times, pooled = self.likelihood.sets.times, risk_sets(replace(response, strata=None))
            self.in_time = quantile_weights(pooled, taus)[:, np.searchsorted(pooled.times, times)]
            self.usual = _among_events_nearby(response, self.exposure, times)
        elif is_yes_no(response):
            first = 1.0 * (response.time == response.time[0])
            self.likelihood = Logistic(first, response.case_weights, self.groups)
        else:
            y = -standardised(response.time)
            self.likelihood = LeastSquares(y, response.case_weights, self.groups)
        self.offset = Shared.of(self.likelihood, np.vstack([basis, self.held]), RIDGE).fitted
        self.start = self._poisson(self.offset[None], response.case_weights[None])
        count = int(np.clip(np.sqrt(response.event.sum()) / 4, 1, MOST_KNOTS))
        self.knots = np.arange(1, count + 1) / (count + 1)
        self.neighbours = Neighbours(self.offset, shares)

    def __call__(self, batch: Block) -> tuple[Shapes, Products]:
        """Give a batch's own shapes, and their products."""
        ranks = np.zeros((len(batch.x), 2, batch.x.shape[1]))
        own = shapes_of(batch, self.strata, self.shares, self.projection, ranks)
        present, (b, g, _, n) = batch.x == batch.x, own.lines.shape
        weights, design = self.response.case_weights * present, self._main_effect(batch, own, ranks)
        predictor = self._fitted(design, weights, own.present is None)
        residuals, exposure, timing = self._residuals(predictor[:, None], weights[:, None])

        lines, bends, several = own.lines, own.bends, g * len(self.exposure) > 1
        if several:  # each end is then decorrelated as a shape of its own
            lines = np.stack([own.values(shape) for shape in range(len(SHAPES))], axis=2)
            bends = np.zeros((b, g * len(self.exposure), len(SHAPES)))
        s, lines = lines.shape[2], lines.reshape(b, -1, n)
        mass = weights[:, None] * residuals.variances[:, -1:]
        shapes = self._centred(lines, mass)
        left = exposure[:, :, None] * shapes[:, None]
        if self.pooled.any():  # a pair of arms shows the effect only at the pair's mean
            left += self.exposure[:, None] * ((lines - shapes) * self.pooled)[:, None]
        left = left.reshape(b, -1, n)
        centre_in_cells(design, mass[:, 0], self.bounds)
        centre_in_cells(left, mass[:, 0], self.bounds)
        shared = products(design, left, mass[:, 0])
        left -= np.linalg.solve(_gram(design, mass[:, 0]), shared).swapaxes(1, 2) @ design
        if own.present is not None:
            left *= present[:, None]
        left[np.einsum("fji,fji->fj", left, left) <= VANISHED] = 0.0
        left = left.reshape(b, -1, s, n)
        timing = (shapes[:, None, :, None] * timing[:, :, None]).reshape(*left.shape[:3], -1)
        if several:  # the terms in time ride along, as places of no mass
            both = np.concatenate([left, timing], axis=3)
            both, df = decorrelated(both, np.pad(mass[:, 0], ((0, 0), (0, timing.shape[3]))))
            left, timing = np.ascontiguousarray(both[..., :n]), both[..., n:]
        counted = self.projection.mass * present
        tested = Shapes.of(Lines.of(left, bends, counted, own.distinct), counted, None)
        tested = tested._replace(raw_share=own.raw_share, df=df if several else tested.df)
        functions = self.projection.width + design.shape[1]
        null = null_distribution(
            residuals, self.response, self.neighbours, functions, None, present=present[:, None]
        )
        return own, Products(tested, null, timing.reshape(*left.shape[:3], -1, n))

    def _main_effect(self, batch: Block, own: Shapes, ranks: Floats) -> Floats:
        """Return the (b, d, n) functions that are fitted for each feature."""
        (b, n), covariates = batch.x.shape, self.projection.width > 0
        # The covariates' fit is held, but for its scale and for what this feature shares.
        held = np.vstack([self.held, self.offset[None]]) if covariates else self.held
        if has_many_levels(batch).any():
            levels, shared = np.nan_to_num(indicators(batch.x[0])), own.lines[0, :, TREND]
            return np.vstack([levels, shared[: len(shared) * covariates], held])[None]
        count = 3 + len(self.knots)
        design = aligned_empty(b, count + covariates + len(held), n)
        hinges = np.subtract(4 * ranks[:, 1:], 4 * self.knots[:, None], out=design[:, 3:count])
        np.maximum(hinges, 0.0, out=hinges)
        design[:, 0], design[:, 1] = ranks[:, 0], ranks[:, 0] ** 2 / 2
        design[:, 2] = own.lines[:, 0, RAW]
        if covariates or self.strata[-1]:  # the raw shape has then lost some of the feature
            here = (batch.x == batch.x) * self.projection.mass
            raw = np.nan_to_num(batch.x - np.fmin.reduce(batch.x, axis=1)[:, None])
            raw = (raw - group_means(raw, here, self.strata)) * (here > 0)
            raw = divide_or_zero(raw, np.abs(raw).max(axis=1, keepdims=True))
            design[:, 2] = divide_or_zero(
                raw, np.sqrt(group_means(raw * raw, here, 0 * self.strata))
            )
        design[:, count : count + covariates] = own.lines[:, :, TREND]
        design[:, count + covariates :] = held
        return design

    def _fitted(self, design: Floats, weights: Floats, complete: bool) -> Floats:
        """Fit each feature's functions, and return the linear predictors.

        Most features have next to no effect. For them a step or two that take the events for
        Poisson counts come close enough, since the products are then freed of these functions.
        """
        predictor, slopes = np.tile(self.offset, (len(design), 1)), np.zeros((*design.shape[:2], 1))
        going = np.ones(len(design), bool)
        for count in range(QUICK_STEPS):
            at = as_index(np.flatnonzero(going))
            if complete and not count:
                residuals, variances = self.start[0], np.tile(self.start[1], (len(design), 1))
            else:
                residuals, variances = self._poisson(predictor[at], weights[at])
            own = design[at]
            centre_in_cells(own, variances, self.bounds)
            gradient = own @ residuals[:, :, None] - RIDGE * slopes[at]
            step = np.linalg.solve(_gram(own, variances), gradient)
            move = (step.swapaxes(1, 2) @ own)[:, 0]
            short = np.minimum(LONGEST_MOVE / np.ptp(move, axis=1).clip(1e-9), 1.0)[:, None]
            predictor[at] += short * move
            slopes[at] += short[:, None] * step
            going[at] = (np.einsum("fjk,fjk->f", step, gradient) > CLOSE_ENOUGH) | (short[:, 0] < 1)
            if not going.any():
                return predictor
        start = np.tile(self.offset, (going.sum(), 1))
        fits = maximise(self.likelihood, design[going], weights[going], start, None, RIDGE)
        predictor[going] = fits.fitted
        return predictor

    def _poisson(self, predictor: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Give each row's weighted residual, and its variance in a generalised linear model."""
        if not self.response.survival:
            _, mean, variance = self.likelihood.fitted(predictor, weights)
            return weights * (self.likelihood.y - mean), weights * variance
        residuals = self.likelihood(predictor, weights, predictor[:, None][:, :0]).residuals
        return residuals, weights * self.response.event - residuals

    def _residuals(self, predictor: Floats, weights: Floats) -> tuple[Residuals, Floats, Floats]:
        """Return the residuals, the centred (b, e, n) exposure, and the (b, e, k, n) rest of it."""
        k = len(self.taus) + 1
        if self.response.survival:
            sets, risk = self.likelihood.sets, relative_risks(predictor)
            residuals, hazard = martingales(sets, risk, weights, self.in_time)
            in_time = self.usual[:, None] * self.in_time
            expected = risk[:, None] * sets.exposure(in_time * hazard[:, None])
            usual = divide_or_zero(expected[:, :, -1], (residuals.jumps - residuals.values)[:, -1:])
            timing = usual[:, :, None] * residuals.values[:, None] - sets.at_own_event(in_time)
            return residuals, self.exposure - usual, (timing + expected) * weights[:, None]
        _, mean, variance = self.likelihood.fitted(predictor, weights)
        values, third = np.repeat(self.likelihood.y - mean, k, axis=1), variance * (1 - 2 * mean)
        if not isinstance(self.likelihood, Logistic):
            ranks = midranks(np.where(weights > 0, -values[:, :1].round(9), np.nan)[:, 0])
            scores = rank_scores(np.nan_to_num(ranks, nan=0.5), self.taus)[:, :k]
            tied = tied_share(self.response.time)
            values = self._centred(tied * values + (1 - tied) * scores, weights)
            squares = values * values
            variance, third = (self.neighbours(v, weights) for v in (squares, squares * values))
        usual = group_means(self.exposure, weights * variance[:, -1:], 0 * self.groups)
        residuals = Residuals(values, variance + 0 * values, third + 0 * values, 0 * values)
        timing = np.zeros((len(predictor), len(self.exposure), *values.shape[1:]))
        return residuals, self.exposure - usual + 0 * predictor, timing

    def _centred(self, values: Floats, mass: Floats) -> Floats:
        values = np.array(values, float, order="C")
        centre_in_cells(values, np.ascontiguousarray(mass[:, 0]), self.bounds)
        return values


def _gram(design: Floats, mass: Floats) -> Floats:
    return products(design, design, mass) + RIDGE * np.eye(design.shape[1])


def _among_events_nearby(response: Response, exposure: Floats, times: Floats) -> Floats:
    """Average each line of the exposure over the events at about each time."""
    events = np.flatnonzero(response.event)
    events = events[np.argsort(response.time[events], kind="stable")]
    when, w, reach = (
        response.time[events],
        response.case_weights[events],
        int(np.sqrt(len(events))) + 5,
    )
    start = np.maximum(np.searchsorted(when, times) - reach, 0)
    stop = np.minimum(np.searchsorted(when, times, side="right") + reach, len(events))
    # Tied events share their mean, so that their order cannot matter.
    tied = np.unique(when, return_inverse=True)[1]
    shared = group_means(np.vstack([w * exposure[:, events], w]), np.ones(len(w)), tied)
    sums = np.cumsum(np.pad(shared, ((0, 0), (1, 0))), axis=1)
    within = sums[:, stop] - sums[:, start]
    return within[:-1] / within[-1]
