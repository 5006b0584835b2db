"""Make the scores ready to meet a feature's shapes, on all rows or on the feature's own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...features import Block
from ...jit.compiled import kernel, vector_routine
from ...jit.loops import dot
from ...outcome.response import Response
from ...outcome.risk_sets import totals
from .hazards import ratio
from .martingales import Martingales
from .null_model import given_basis, index_functions, normal_score
from .rank_scores import RankScores
from .scores import LOCATION, SPREAD, RowScores
from .space import RowSets, Space, make_unit, subtract

# With fewer gaps than this, the scores' fit to all rows serves. Only their variances depend on it.
MANY_GAPS = 0.15
NEIGHBOURHOODS = np.array([-2.2, -1.3, -0.45, 0.45, 1.3, 2.2])  # along the index's normal score
LEAST_VARIANCE = 0.25  # of that of like rows
PRIOR_ROWS = 5.0  # at the overall moments, in each neighbourhood


class Targets(NamedTuple):
    """k scores on each of some sets of rows."""

    roots: Floats  # (sets, n) of the case weights
    scores: Floats  # (sets, k, n) unit vectors, or 0
    pooled: Floats  # (sets, k) their variances, were the rows exchangeable
    likeness: Floats  # (sets, k) their correlations within clusters
    inflation: Floats  # (sets,)


class Laws(NamedTuple):
    """Each row's term in the m leading scores, with its null variance and third cumulant."""

    terms: Floats  # (sets, m, n)
    variances: Floats
    thirds: Floats


class Null:
    """All that a feature is tested against, for a response whose rows are listed by stratum."""

    def __init__(self, response: Response, given: Block | None, taus: Sequence[float]) -> None:
        self.response, self.leading, self.has_spread = response, len(taus) or 1, not taus
        basis = given_basis(given, response)
        self.model = (Martingales if response.survival else RankScores)(response, basis, taus)
        self.space = Space(np.vstack([basis, index_functions(self.model.index, given)]), response)
        self.clusters, self._fit = response.cluster_numbers, np.empty(0)
        self._neighbours = np.ones((1, len(response)))
        if np.ptp(self.model.index):
            along = normal_score(self.model.index.round(9))
            hats = np.eye(len(NEIGHBOURHOODS))
            self._neighbours = np.array([np.interp(along, NEIGHBOURHOODS, hat) for hat in hats])
        self.whole = self.on_rows(np.ones((1, len(response)), bool))

    def on_rows(self, present: Flags) -> tuple[RowSets, Targets, Laws]:
        """Set up for some (sets, n) rows."""
        rows, found = self.space.row_sets(present), self.model.scores(present)
        scores = found.values
        scores *= rows.roots[:, None]
        sizes = np.einsum("fki,fki->fk", scores, scores)
        self._take_out_given(scores, rows, present)
        scales, pooled = np.zeros((2, *sizes.shape))
        _make_units(scores, sizes, rows.roots, self.space.bounds, self.has_spread, scales, pooled)
        likeness = self._likeness(scores, rows.roots)
        targets = Targets(rows.roots, scores, pooled, likeness, rows.inflation)
        return rows, targets, self._laws(targets, found, scales[:, : self.leading, None])

    def _take_out_given(self, scores: Floats, rows: RowSets, present: Flags) -> None:
        if not self.space.width:
            return
        if rows.inverses is None:
            self._fit = (scores @ self.space.basis) @ self.space.basis.T
        subtract(scores, self._fit, rows.roots)
        many = np.flatnonzero(present.mean(axis=1) < 1 - MANY_GAPS)
        if len(many) and rows.inverses is not None:
            own = scores[many]
            self.space.take_out(own, RowSets(rows.roots[many], rows.inverses[many], np.empty(0)))
            scores[many] = own

    def _likeness(self, scores: Floats, roots: Floats) -> Floats:
        if self.response.cluster is None:
            return np.zeros(scores.shape[:2])
        terms, count = scores * roots[:, None], self.clusters.max() + 1
        squares = (terms**2).sum(axis=2)
        sizes = totals((roots > 0) * 1.0, self.clusters, count)
        partners = ratio((sizes * (sizes - 1)).sum(axis=1), sizes.sum(axis=1))[:, None]
        shared = (totals(terms, self.clusters, count) ** 2).sum(axis=2) - squares
        return np.clip(ratio(shared, squares * partners), 0.0, 1.0)

    def _laws(self, targets: Targets, found: RowScores, scales: Floats) -> Laws:
        roots = targets.roots[:, None]
        terms, w = targets.scores[:, : self.leading] * roots, roots**2
        if found.variances is None or found.jumps is None:
            variances, thirds = self._from_like_rows(terms, w)
        else:
            variances, jumps = found.variances * scales**2 * w, found.jumps * scales
            if self.space.width:  # the model is least sure of the rows it thinks safest
                variances = np.maximum(variances, LEAST_VARIANCE * self._nearby(terms**2, w > 0))
            if self.response.weights is None:
                thirds = variances * jumps
            else:
                variances, thirds = self._as_sampled(terms, w, variances, jumps)
        seen = np.einsum("fki,fki->fk", terms, terms) * np.minimum(targets.inflation, 1e6)[:, None]
        excess = np.maximum(ratio(seen, variances.sum(axis=2)), 1.0)[:, :, None]
        return Laws(terms, variances * excess, thirds * excess**2)

    def _as_sampled(
        self, terms: Floats, w: Floats, variances: Floats, jumps: Floats
    ) -> tuple[Floats, Floats]:
        """Allow for case weights, which may be a row's own or may follow its outcome."""
        # An event counts with its own weight, and no event has more than the largest.
        counted = np.minimum(w, self.response.shares[self.response.event].max())
        sampling = (1 - ratio(counted, w)) * terms**2
        thirds = variances * counted**2 * jumps + sampling * terms
        variances = variances * counted + sampling
        # A group that happens to lack the heavy rows must not pass for one that varies little.
        usual, usual_thirds = self._nearby(terms**2, w > 0), self._nearby(terms**2 * terms, w > 0)
        return np.maximum(variances, usual), np.where(variances > usual, thirds, usual_thirds)

    def _from_like_rows(self, terms: Floats, w: Floats) -> tuple[Floats, Floats]:
        """Estimate each row's variance and third cumulant, where no model gives them."""
        squares = terms * terms
        variances, thirds = self._nearby(squares, w > 0), self._nearby(squares * terms, w > 0)
        if self.response.weights is None:
            return variances, thirds
        own = w * self._nearby(ratio(squares, w), w)  # the weights may not follow the response
        own_thirds = w**2 * self._nearby(ratio(squares * terms, w * w), w)
        return np.maximum(own, variances), np.where(own > variances, own_thirds, thirds)

    def _nearby(self, values: Floats, mass: Floats | Flags) -> Floats:
        """Share out the (sets, m, n) values by mass, among the rows with a like index."""
        near, overall = self._neighbours, ratio(values.sum(axis=2), mass.sum(axis=2))[:, :, None]
        means = (values @ near.T + PRIOR_ROWS * overall) / (mass @ near.T + PRIOR_ROWS)
        return mass * (means @ near)


@kernel
def _make_units(
    scores: Floats,
    sizes: Floats,
    roots: Floats,
    bounds: Ints,
    has_spread: bool,
    scales: Floats,
    pooled: Floats,
) -> None:
    n = scores.shape[2]
    for f in range(len(scores)):
        root, mass = roots[f], dot(roots[f], roots[f], n)
        for k in range(scores.shape[1]):
            apart_from = scores[f, : LOCATION + 1 if has_spread and k == SPREAD else 0]
            scales[f, k] = make_unit(scores[f, k], apart_from, sizes[f, k], root, bounds)
            pooled[f, k] = _weighted_square(scores[f, k], root) / mass


@vector_routine
def _weighted_square(score: Floats, root: Floats) -> float:
    total = 0.0
    for i in range(len(root)):
        total += (score[i] * root[i]) ** 2
    return total
