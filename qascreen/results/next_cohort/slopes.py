"""One slope for each feature, under a study's design and given features.

It is a log hazard ratio or, for a complete response, a shift in its normal score. Its unit is a
standard deviation of the feature's normal score, which is the same on any platform.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...arrays import Floats
from ...features import Block
from ...fitters.comparison.cox import CoxFitter, linear_terms
from ...fitters.options import Options
from ...fitters.protocol import SCORED
from ...fitters.score.null_model import unit_midranks
from ...fitters.score.ranks import normal_scores
from ...fitters.score.space import Space, centre_each
from ...outcome.arms import on_additive_scale
from ...outcome.response import Response
from ...outcome.risk_sets import totals

MARGIN = float(ndtri(0.975))


class Slopes(NamedTuple):
    """Those of b features; NaN where there is none."""

    value: Floats
    error: Floats
    p_value: Floats  # two-sided

    @property
    def interval(self) -> Floats:
        """The (3, b) values, with their 95% limits."""
        return self.value + MARGIN * self.error * np.array([[0], [-1], [1]])


def units(block: Block, response: Response) -> Floats:
    """Standardise each feature's normal score. Two levels become 0 and 1, and more, all gaps."""
    present = block.x == block.x
    scores = np.where(present, normal_scores(block, response.rank_pools)[0], np.nan)
    for own, x, known, categorical in zip(scores, block.x, present, block.categorical, strict=True):
        values = np.unique(x[known])
        if len(values) == 2:
            own[known] = x[known] == values[1]
        elif categorical or len(values) < 2 or not np.ptp(own[known]):
            own[:] = np.nan
        else:
            own[:] = (own - own[known].mean()) / own[known].std(ddof=1)
    return scores


def slopes(x: Floats, response: Response, given: Block | None) -> Slopes:
    """Fit each row of `x` or, if there is an exposure, its product with that."""
    if not response.survival:
        return _shifts(x, response, given)
    fitter = CoxFitter(response, Options(method="cox"), given)
    scores = fitter.score(Block(x, np.zeros(len(x), bool), np.count_nonzero(x == x, axis=1)))
    p_values, values, errors = np.where(scores.skip == SCORED, scores.extras.T, np.nan)
    return Slopes(np.where(np.isfinite(errors), values, np.nan), errors, p_values)


def _shifts(x: Floats, response: Response, given: Block | None) -> Slopes:
    """Fit by least squares, with the larger of the usual error and the sandwich."""
    order = np.argsort(response.groups, kind="stable")
    space = Space(linear_terms(given, response)[:, order], response.subset(order))
    # An interaction belongs to an additive scale, which ranks would bend.
    y = ndtri(unit_midranks(response.time, response.shares))
    if response.arm is not None:
        y = on_additive_scale(response)
    exposure = None if response.arm is None else _exposure(response)
    found = np.full((2, len(x)), np.nan)
    for f in np.flatnonzero((x == x).any(axis=1)):
        columns = [y, x[f]] if exposure is None else [y, x[f], x[f] * exposure]
        rows = space.row_sets((x[f] == x[f])[None, order])
        vectors = np.ascontiguousarray(np.nan_to_num(columns)[None, :, order] * rows.roots)
        size = vectors[0, -1] @ vectors[0, -1]
        space.take_out(vectors, rows)
        centre_each(vectors, rows.roots, space.bounds)
        left, *beside, own = vectors[0]
        for other in beside:
            left, own = (v - other * (other @ v) / max(other @ other, 1e-300) for v in (left, own))
        if own @ own > 1e-9 * size:
            value = own @ left / (own @ own)
            residual = left - value * own
            terms = totals(own * residual, response.cluster_numbers[order], len(y))
            pooled = (own @ own) * np.average(residual**2, weights=rows.roots[0] ** 2)
            variance = max(terms @ terms, pooled) * rows.inflation[0]
            found[:, f] = value, np.sqrt(variance) / (own @ own)
    return Slopes(found[0], found[1], 2 * ndtr(-np.abs(found[0] / found[1])))


def within(rows: np.ndarray, response: Response, given: Block | None) -> Slopes:
    """Fit the exposure's own effect among each of some (b, n) sets of rows."""
    return slopes(np.where(rows, _exposure(response), np.nan), replace(response, arm=None), given)


def _exposure(response: Response) -> Floats:
    return response.contrasts[0] if response.arm_levels else response.arms
