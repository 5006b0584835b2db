"""Test whether each feature changes the effect of a treatment, or of any exposure.

A feature's own effect, common to the arms, is fitted as a spline, and the test is of its shapes
times the exposure. The exposure is centred among the events at about the same time. So a main
effect that the spline misses, or that changes with time, falls on the arms alike.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...features import Block
from ...jit.compiled import kernel
from ...jit.loops import weighted_dot
from ...outcome.response import Response
from ...outcome.risk_sets import totals
from .combination import combined
from .hazards import ratio
from .main_effects import batches, has_many_levels
from .null_model import given_basis
from .patterns import BY_LEVEL, shape_patterns
from .ranks import normal_scores
from .shapes import level_shapes
from .space import Space
from .verdicts import Tested, Verdict
from .working_models import Residuals, working_model

TREND_AND_ALL = (0.75, 0.25)  # the weights of the trend's test, and of all shapes'
SMALLEST_CELL = 10  # rows of an arm in a typical stratum, for it to have a baseline of its own
MOST_KNOTS = 24
BATCH_CELLS = 200_000
RIDGE = 0.01  # keeps the fit finite where a part of the feature's range has no events
MOST_STEPS = 40


class Terms(NamedTuple):
    """What b features contribute to T tests: each shape times each contrast, the trend's first."""

    values: Floats  # (b, T, clusters) they sum to the scores
    pooled: Floats  # (b, T, T) the covariance that the model gives them
    inflation: Floats  # (b,) of the sandwich


class Interactions:
    """The tests of one response, whose rows are listed by stratum."""

    def __init__(self, response: Response, given: Block | None, taus: Sequence[float]) -> None:
        self.levels, self.pools, self.contrasts = len(taus), response.rank_pools, response.contrasts
        self.clusters = None if response.cluster is None else response.cluster_numbers
        self.given = given_basis(given, response)
        self.held = _held_functions(response)
        self.space = Space(self.given, replace(response, strata=None, weights=None))
        if response.arm_levels:
            cells = response.groups * len(response.arm_levels) + response.arms.astype(int)
            if np.median(np.unique(cells, return_counts=True)[1]) >= SMALLEST_CELL:
                response, self.held = replace(response, strata=cells), self.held[:0]
                self.space = Space(self.given, replace(response, weights=None))
        self.response, self.strata = response, response.groups
        basis = np.vstack([self.given, self.held])
        self.model, self.width = working_model(response, basis, self.contrasts, taus), len(basis)
        # The error that a whole step leaves is small beside the step, and is projected out.
        self.settled = min(0.04 * self.model.events, 25.0) if self.model.iterates else np.inf
        count = int(np.clip(np.sqrt(self.model.events) / 4, 1, MOST_KNOTS))
        self.knots = np.arange(1, count + 1) / (count + 1) - 0.5

    def batches(self, block: Block) -> Iterator[Ints]:
        """Deal out a block's features."""
        size = BATCH_CELLS // len(self.response) // (len(self.knots) + 2)
        return batches(block, max(size, 1), np.ones(len(block.x), bool))

    def test(self, block: Block) -> Tested:
        """Give the verdict on one of the `batches`."""
        factor, c, b = has_many_levels(block).any(), len(self.contrasts), len(block.x)
        tests, freedom, z = [], [], []
        for terms in self._terms(block):
            whitening = _whitening(terms, True)
            first = _whitening(terms, True, None if factor else c)
            sums = terms.values.sum(axis=2, keepdims=True)
            tests.append([_squares(each, sums)[:, 0] for each in (first, whitening)])
            freedom.append([np.count_nonzero(w.any(axis=2), axis=1) for w in (first, whitening)])
            z.append(np.zeros((b, 3)) if factor or c > 1 else _shape_z(terms))
        tested, alive = np.transpose(tests, (2, 0, 1)), np.transpose(freedom, (2, 0, 1))
        levels = range(self.levels or 1)
        utilities = np.column_stack(
            [combined(tested[:, t], alive[:, t], TREND_AND_ALL) for t in levels]
        )

        patterns = np.column_stack([shape_patterns(each)[0] for each in z]).astype(float)
        trends = np.column_stack([each[:, 0] for each in z])
        if factor or c > 1:
            trends[:], patterns[:] = np.nan, BY_LEVEL
        if self.levels:
            named = slice(self.levels)
            overall = combined(tested[:, named], alive[:, named], TREND_AND_ALL * self.levels)
            at_levels = trends[:, named], patterns[:, named]
            verdict = Verdict.of_levels(overall, utilities, *at_levels, trends[:, -1])
        else:
            verdict = Verdict.of_all_levels(
                utilities[:, 0], trends[:, 0], patterns[:, 0], trends[:, 0]
            )
        varies = np.fmax.reduce(block.x, axis=1) > np.fmin.reduce(block.x, axis=1)
        return Tested(utilities, verdict.packed(), 1 + varies, alive[:, -1, 1])

    def under_noise(self, block: Block, multipliers: Floats) -> Floats:
        """Return the (b, draws) utilities with each cluster's terms times normal multipliers."""
        width = None if has_many_levels(block).any() else len(self.contrasts)
        tests, freedom = [], []
        for terms in self._terms(block)[: self.levels or 1]:
            sums = terms.values @ multipliers
            for whitening in (_whitening(terms, False, width), _whitening(terms, False)):
                tests.append(_squares(whitening, sums).ravel())
                freedom.append(
                    np.count_nonzero(whitening.any(axis=2), axis=1).repeat(sums.shape[2])
                )
        weights = TREND_AND_ALL * (self.levels or 1)
        return combined(np.transpose(tests), np.transpose(freedom), weights).reshape(
            len(block.x), -1
        )

    def _terms(self, block: Block) -> list[Terms]:
        """Give the terms at each named level, and then those on location."""
        present = block.x == block.x
        weights, (shapes, design) = self.response.shares * present, self._functions(block)
        index = self._fit(design, weights)
        spent = design.shape[1] + self.width + self.strata.max() + 1
        inflation = np.minimum(block.present / np.maximum(block.present - spent, 1), 3.0)
        if self.clusters is not None:
            inflation = np.maximum(inflation, 1 + design.shape[1] / (self.clusters.max() + 1))
        return [
            self._against(shapes, design, weights, residuals, inflation)
            for residuals in self.model.residuals(index, weights)
        ]

    def _functions(self, block: Block) -> tuple[Floats, Floats]:
        """Return the (b, s, n) shapes to test, and the (b, d, n) functions of the main effect."""
        if has_many_levels(block).any():
            shapes = own = level_shapes(block.x[0])[None]
        else:
            trend, u = (each[:, None] for each in normal_scores(block, self.pools))
            shapes = np.concatenate([trend, 12 * u * u, 20 * u * u * u], axis=1)
            hinges = 4 * np.maximum(u - self.knots[:, None], 0.0)
            own = np.concatenate([trend, trend * trend / 2, hinges], axis=1)
        trend = shapes[:, :1]
        if len(self.given):  # what the given features do to the exposure's effect is held too
            rows = self.space.row_sets(block.x == block.x)
            shapes = shapes * rows.roots[:, None]
            self.space.take_out(shapes, rows)
        parts = [own, np.broadcast_to(self.held, (len(own), *self.held.shape))]
        if len(self.given):
            # The given features' fit is held, but for its scale and for what this feature shares.
            shared = trend - shapes[:, :1]
            parts += [shared, np.broadcast_to(self.model.offset, shared.shape)]
        return shapes, np.concatenate(parts, axis=1)

    def _fit(self, design: Floats, weights: Floats) -> Floats:
        """Fit each feature's main effect by Newton's method, and return its index."""
        index = np.tile(self.model.offset, (len(design), 1))
        coefficients, active = np.zeros(design.shape[:2]), np.arange(len(design))
        for _ in range(MOST_STEPS):
            residual, variance = self.model.working(index[active], weights)
            gram = self._gram(design, weights * variance)
            slope = (design @ (weights * residual)[:, :, None])[:, :, 0]
            slope -= RIDGE * coefficients[active]
            step = np.linalg.solve(gram, slope[:, :, None]).transpose(0, 2, 1)
            change = (step @ design)[:, 0] * (weights > 0)
            damping = 1 / np.maximum(np.abs(change).max(axis=1) / self.model.reach, 1.0)[:, None]
            index[active] += damping * change
            coefficients[active] += damping * step[:, 0]
            moving = ((step[:, 0] * slope).sum(axis=1) > self.settled) | (damping[:, 0] < 1)
            if not moving.any():
                break
            active, design, weights = active[moving], design[moving], weights[moving]
        return index

    def _gram(self, functions: Floats, mass: Floats) -> Floats:
        """Centre within strata, in place, and return the Gram matrix."""
        self.model.centre(functions, mass)
        return _products(functions, functions, mass) + RIDGE * np.eye(functions.shape[1])

    def _against(
        self, shapes: Floats, design: Floats, weights: Floats, found: Residuals, inflation: Floats
    ) -> Terms:
        """Take the main effect and the strata out of each shape times each contrast."""
        (b, _, n), mass = shapes.shape, weights * found.variance
        shapes = self.model.centred(shapes, mass)[:, :, None]
        left = (shapes * found.exposure[:, None]).reshape(b, -1, n)
        gram = self._gram(design, mass)
        self.model.centre(left, mass)
        left -= _products(left, design, mass) @ np.linalg.inv(gram) @ design
        residual = weights * found.residual
        values: Floats = left * residual[:, None]
        if found.timing is not None:
            values += (shapes * (weights[:, None] * found.timing)[:, None]).reshape(b, -1, n)
        dispersion = ratio((residual**2).sum(axis=1), mass.sum(axis=1)) * inflation
        pooled = _products(left, left, mass) * dispersion[:, None, None]
        if self.clusters is not None:
            values = totals(values, self.clusters, self.clusters.max() + 1)
        return Terms(values, pooled, inflation)


def _held_functions(response: Response) -> Floats:
    """Span the exposure's own effect, for where the arms cannot each have a baseline."""
    exposure = Block(response.arms[None], np.array([bool(response.arm_levels)]), np.array([0]))
    return given_basis(exposure, response)


def _whitening(terms: Terms, floored: bool, width: int | None = None) -> Floats:
    """Find the matrices that give the first `width` scores unit variance, or 0 if they have none.

    The variance is the sandwich and, if `floored`, in no direction less than the model's.
    """
    values, pooled = terms.values[:, :width], terms.pooled[:, :width, :width]
    sizes, directions = np.linalg.eigh(pooled)
    alive = sizes > np.maximum(1e-6 * sizes[:, -1:], 1e-6 * _scale(terms))
    modelled = directions.transpose(0, 2, 1) / np.sqrt(np.where(alive, sizes, np.inf))[:, :, None]
    sandwich = modelled @ (values @ values.transpose(0, 2, 1)) @ modelled.transpose(0, 2, 1)
    sizes, directions = np.linalg.eigh(sandwich)
    kept = np.sort(alive, axis=1)
    sizes = np.maximum(sizes * terms.inflation[:, None], 1.0) if floored else sizes
    scales = np.sqrt(np.where(kept & (sizes > 1e-12), sizes, np.inf))
    return directions.transpose(0, 2, 1) @ modelled / scales[:, :, None]


def _scale(terms: Terms) -> Floats:
    return np.maximum(np.einsum("fii->f", terms.pooled)[:, None], 1e-3)


def _squares(whitening: Floats, sums: Floats) -> Floats:
    return ((whitening @ sums[:, : whitening.shape[2]]) ** 2).sum(axis=1)


def _shape_z(terms: Terms) -> Floats:
    """Return the (b, 3) z of the trend, and of each curve beyond the shapes before it."""
    steadied = terms.pooled + 1e-6 * _scale(terms)[:, :, None] * np.eye(3)
    values = np.linalg.inv(np.linalg.cholesky(steadied)) @ terms.values
    sandwich = (values**2).sum(axis=2) * terms.inflation[:, None]
    return -values.sum(axis=2) / np.sqrt(np.maximum(sandwich, 1.0))


def _products(left: Floats, right: Floats, mass: Floats) -> Floats:
    """Sum each of a feature's `left` functions times each `right` one, times its mass."""
    out = np.empty((len(left), left.shape[1], right.shape[1]))
    _sum_products(left, right, mass, left is right, out)
    return out


@kernel
def _sum_products(left: Floats, right: Floats, mass: Floats, alike: bool, out: Floats) -> None:
    for f in range(len(out)):
        for j in range(out.shape[1]):
            for m in range(j + 1 if alike else out.shape[2]):
                out[f, j, m] = weighted_dot(left[f, j], right[f, m], mass[f], mass.shape[1])
                if alike:
                    out[f, m, j] = out[f, j, m]
