"""Test whether each feature moves the response."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...features import Block
from ...outcome.response import Response
from ...outcome.risk_sets import totals
from .combination import at_named_levels, over_all_levels
from .few_rows import FewRows, few_rows
from .patterns import BY_LEVEL, direction, overall_patterns, shape_patterns, straighten
from .ranks import Ranking, ranking_of
from .scores import LOCATION
from .shapes import TREND, curved_shapes, level_shapes
from .targets import Laws, Null, Targets
from .verdicts import Tested, Verdict
from .z_scores import Contrasts, Statistics, design_of, statistics, undrawn

BATCH_CELLS = 50_000  # of features with gaps, each of which has scores of its own
FEWEST_IN_BATCH = 16  # for a product with the given functions to run at full speed
WORTH_NAMING = 1.3  # the utility from which a curve is checked for a turn
DRAWN_CELLS = 100_000  # of features times draws, that are combined at once


class Batch(NamedTuple):
    """Some features that were tested together."""

    ranking: Ranking
    contrasts: Contrasts
    targets: Targets
    laws: Laws
    found: Statistics


def has_many_levels(block: Block) -> np.ndarray:
    """Flag the factors with over two levels, which have no trend."""
    flags = block.categorical.copy()
    for f in np.flatnonzero(flags):
        flags[f] = len(np.unique(block.x[f][block.x[f] == block.x[f]])) > 2
    return flags


def batches(block: Block, size: int, apart: np.ndarray) -> Iterator[Ints]:
    """Deal out the features. Factors go singly, those `apart` by `size`, and the rest at once."""
    factors = has_many_levels(block)
    few, rest = np.flatnonzero(apart & ~factors), np.flatnonzero(~apart & ~factors)
    if len(rest):
        yield rest
    if len(few):
        yield from np.array_split(few, -(-len(few) // size))
    yield from np.flatnonzero(factors)[:, None]


class MainEffects:
    """The tests of one response, whose rows are listed by stratum."""

    def __init__(self, response: Response, given: Block | None, taus: Sequence[float]) -> None:
        self.response, self.levels, self.pools = response, len(taus), response.rank_pools
        self.null = Null(response, given, taus)
        self.design, self.width = design_of(self.null), self.null.space.width

    def batches(self, block: Block) -> Iterator[Ints]:
        """Deal out a block's features."""
        n = len(self.response)
        size = max(BATCH_CELLS // n, FEWEST_IN_BATCH if self.width else 1)
        return batches(block, size, block.present < n)

    def run(self, block: Block, keep_shapes: bool = False) -> Batch:
        """Set the shapes of one of the `batches` against the scores."""
        n, space, unordered = len(self.response), self.null.space, has_many_levels(block)
        whole = (block.present == n).all()
        rows, targets, laws = self.null.whole if whole else self.null.on_rows(block.x == block.x)
        ranking, contrasts = ranking_of(block, self.pools), undrawn(n)
        if space.width or unordered.any() or keep_shapes:
            if unordered.any():
                shapes: Floats = level_shapes(block.x[0]) * rows.roots
                shapes = np.pad(shapes, ((0, -len(shapes) % 3), (0, 0)))[None]
            else:
                shapes = curved_shapes(ranking, rows.roots)
            contrasts = Contrasts(shapes, np.einsum("fsi,fsi->fs", shapes, shapes), True)
            space.take_out(shapes, rows)
        found = statistics(ranking, contrasts, unordered, targets, self.design)
        return Batch(ranking, contrasts, targets, laws, found)

    def test(self, block: Block) -> Tested:
        """Give the verdict on one of the `batches`."""
        batch = self.run(block)
        found, likeness = batch.found, batch.targets.likeness
        few = few_rows(batch.ranking, found.unordered, batch.laws, likeness, self.design.clusters)
        if (few.heft > 1).any():
            heft = few.heft.max(axis=1, keepdims=True)
            found = found._replace(z=found.z / np.sqrt(heft)[:, None], total=found.total / heft)
        if self.levels:
            utilities, overall = at_named_levels(found, self.levels, self.design.uneven)
            overall = np.maximum(overall, few.utility.max(axis=1) - np.log10(self.levels))
            codes = [shape_patterns(found.z[:, :, t])[0] for t in range(self.levels)]
            shown_on = [np.full(len(overall), t) for t in range(self.levels)]
        else:
            utilities = over_all_levels(found, self.design.uneven)[:, None]
            pattern, score = overall_patterns(found, self.response.survival)
            codes, shown_on = [pattern], [score]
        for t, (pattern, score) in enumerate(zip(codes, shown_on, strict=True)):
            telling = np.flatnonzero(utilities[:, t] > WORTH_NAMING)
            straighten(pattern, telling, score, batch.ranking, batch.targets)
        utilities, z, patterns = _with_few_rows(found, utilities, np.column_stack(codes), few)

        trend = found.z[:, TREND, self.levels or LOCATION]
        trend = np.where(found.unordered, np.nan, trend)
        if self.levels:
            verdict = Verdict.of_levels(overall, utilities, z, patterns, trend)
        else:
            verdict = Verdict.of_all_levels(utilities[:, 0], z[:, 0], patterns[:, 0], trend)
        return Tested(utilities, verdict.packed(), batch.ranking.distinct, found.shapes)

    def under_noise(self, block: Block, multipliers: Floats) -> Floats:
        """Return the (b, draws) utilities with each cluster's terms times normal multipliers."""
        batch = self.run(block, keep_shapes=True)
        found, scores, (b, k) = batch.found, batch.targets.scores, batch.found.total.shape
        utilities, step = [], max(DRAWN_CELLS // b, 1)
        for start in range(0, multipliers.shape[1], step):
            drawn = multipliers[:, start : start + step]
            draws = drawn.shape[1]
            z = np.stack([self._drawn_z(batch, scores[:, [j]], drawn) for j in range(k)], axis=3)
            z = z.transpose(0, 2, 1, 3).reshape(b * draws, -1, k)
            repeated: Any = (np.repeat(each, draws, axis=0) for each in found[2:])
            noise = Statistics(z[:, :3], (z * z).sum(axis=1), *repeated)
            if self.levels:
                utility = at_named_levels(noise, self.levels, self.design.uneven)[1]
            else:
                utility = over_all_levels(noise, self.design.uneven)
            utilities.append(utility.reshape(b, draws))
        return np.hstack(utilities)

    def _drawn_z(self, batch: Batch, score: Floats, multipliers: Floats) -> Floats:
        terms: Floats = batch.contrasts.shapes * score
        if self.response.cluster is not None:
            terms = totals(terms, self.null.clusters, len(multipliers))
        terms /= np.maximum(np.linalg.norm(terms, axis=2, keepdims=True), 1e-300)
        z = terms.reshape(-1, len(multipliers)).astype(np.float32) @ multipliers
        return z.reshape(*terms.shape[:2], -1).astype(float)


def _with_few_rows(
    found: Statistics, utilities: Floats, patterns: Ints, few: FewRows
) -> tuple[Floats, Floats, Floats]:
    """Let the test of a few rows speak where it is the stronger. Return the utility, z and word."""
    trend, evidence = found.z[:, TREND, : utilities.shape[1]], few.utility
    stronger = (evidence > utilities) & (found.shapes > 0)[:, None]
    z = np.where(stronger & (np.abs(few.z) > np.abs(trend)), few.z, trend)
    patterns = np.where(stronger, direction(few.z), patterns)
    factors = found.unordered[:, None]
    return (
        np.where(stronger, evidence, utilities),
        np.where(factors, np.nan, z),
        np.where(factors, BY_LEVEL, patterns).astype(float),
    )
