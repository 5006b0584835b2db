"""Run the score test on blocks of features, for one outcome or for several that share shapes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, concatenate_records, take_from_record
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.methods.score.statistic.contrasts import TREND, Contrasts
from qascreen.methods.score.statistic.distribution import NullDistribution, OwnTotals
from qascreen.methods.score.statistic.interaction import Interactions
from qascreen.methods.score.statistic.null_model import NullFit, NullModel
from qascreen.methods.score.statistic.redundancy import sketch_plan, sketched
from qascreen.methods.score.statistic.shapes import BATCH_CELLS, Shaper, Shapes
from qascreen.methods.score.statistic.statistics import ScoreStatistics, joined_evidence
from qascreen.methods.score.statistic.sums import summed
from qascreen.methods.score.statistic.tails import chi_squared_of, normal_equivalent, statistics_of
from qascreen.numerics.bases.covariates import Covariates
from qascreen.numerics.grouped import divide_or_zero, sum_by_group

SHAPE_KNOTS = 12  # over all covariates. The residuals lose the rest, which is what matters
# Where a feature's rows have this many times the events expected of them, or this many times fewer,
# and by so many errors, its gaps follow the outcome. It then gets a null model of its own rows.
SELECTED_RATIO, SELECTED_Z = 1.5, 3.0
# How far the rows that an outcome lacks may move a feature's standardised mean, and its variance,
# for the ranks of all the rows to serve.
SHARED_SHIFT, SHARED_SPREAD = 0.02, 0.05


class Tested(NamedTuple):
    """The findings on b features."""

    statistics: ScoreStatistics
    varies: Flags
    adds: Flags  # the covariates and strata leave something of it
    sketch: Ints  # for `redundancies`


class SharedRows:
    """The rows on which the shapes of one or more outcomes are drawn."""

    def __init__(self, strata: Ints, covariates: Covariates, knots: int, arms: Any = 0) -> None:
        self.shaper = Shaper(strata, covariates.basis(knots), covariates.shares, arms)

    @classmethod
    def of(cls, strata: Ints, given: Block | None, response: Response) -> "SharedRows":
        """Take rows that are whole subjects, with the knots that one of the outcomes would have."""
        return cls(strata, Covariates(given, len(strata), None), cls.knots(given, response))

    @staticmethod
    def knots(given: Block | None, response: Response) -> int:
        """Choose the knots of the splines that are taken out of the shapes."""
        count = 1 if given is None else len(given.x)
        return min(Covariates.knots(count, response), max(SHAPE_KNOTS // count, 1))


class ScoreTest:
    """The null model of an outcome, ready for any block of features.

    Blocks have the response's rows or, with `among`, some shared rows, at known places of which
    the response's lie. `anchors` reads a few features, by which tied rows are put in order.
    """

    def __init__(
        self,
        response: Response,
        given: Block | None,
        taus: Sequence[float] = (),
        among: tuple[SharedRows, Ints] | None = None,
        anchors: Callable[[], Any] = tuple,
    ) -> None:
        self.response, self.given, self.taus = response, given, taus
        self.contrasts = Contrasts.of(response.survival, len(taus), response.arm is not None)
        covariates = Covariates.of(given, response)
        arms = response.arms if response.arm_levels else 0
        rows, own = among or (
            SharedRows(
                response.stratum_numbers, covariates, SharedRows.knots(given, response), arms
            ),
            np.arange(len(response)),
        )
        self._shaper = shaper = rows.shaper
        order, self.functions = shaper.order, shaper.projection.width
        self._places = np.argsort(order)[own]  # of the response's rows, in a batch
        self._lacks = np.ones(len(order), bool)
        self._lacks[self._places] = False
        self._sums, self._factors = np.zeros(len(order), np.uint32), np.zeros(len(order))
        self._sums[self._places], self._factors[self._places] = sketch_plan(response, anchors)
        self._null: NullDistribution | Interactions
        self.null_fit: NullFit | None = None
        if response.arm is None:
            model = NullModel(response, covariates)
            null, self.null_fit = model.distribution(taus, self.functions), model.fit
            self._null = null.placed(self._places, len(order), shaper.dtype)
        else:
            self._null = Interactions(
                response.subset(order), given and given.take_rows(order), taus
            )

    def __call__(self, block: Block) -> ScoreStatistics:
        return score_together([self], block)[0].statistics

    def shape(self, feature: Block, contrast: int) -> Floats:
        """Give the values of the shape in one contrast, for a block of one feature."""
        ((_, batch),) = self._shaper.batches(feature)
        values = self._shaper(batch).values(self.contrasts.shapes[contrast])
        return values[0, 0, self._places].astype(float)

    def best_evidence(self, block: Block, multipliers: Floats) -> Floats:
        """Find a block's largest -log10 p, when each cluster's terms are multiplied by a draw.

        `multipliers` has a row for each cluster, and a column for each draw (Lin, 2005).
        """
        (units, draws), contrasts = multipliers.shape, self.contrasts
        clusters = self.response.cluster_numbers[self._shaper.order]
        best: Floats = np.zeros(draws)
        for _, batch in self._batches(block):
            if isinstance(self._null, Interactions):
                shapes, null, _ = self._null(batch)[1]
            else:
                shapes, null = self._shaper(batch), self._null
            b, g = shapes.lines.shape[:2]
            z: Floats = np.empty((b, g, draws, len(contrasts.shapes)))
            for c, (shape, k) in enumerate(zip(*contrasts[:2], strict=True)):
                terms: Floats = shapes.values(shape) * null.moments[:, None, 0, k]
                terms = (
                    terms if self.response.cluster is None else sum_by_group(terms, clusters, units)
                )
                sizes = np.linalg.norm(terms, axis=2, keepdims=True)
                terms = (terms / np.where(sizes > 0, sizes, np.nan)).astype(np.float32)
                z[..., c] = (terms.reshape(-1, units) @ multipliers).reshape(b, g, draws)
            if g > 1:
                z = normal_equivalent(*chi_squared_of(z, shapes.df[:, :, None, contrasts.shapes]))
            shares = np.repeat(shapes.raw_share, draws)
            found = joined_evidence(z.reshape(b * draws, -1), shares, contrasts)
            best = np.fmax(best, found.reshape(b, draws).max(axis=0))
        return best

    def _batches(self, block: Block) -> Iterator[tuple[Ints, Block]]:
        return self._shaper.batches(block, BATCH_CELLS // (1 if self.response.arm is None else 3))

    def _tested(self, batch: Block, shapes: Shapes | None) -> Tested:
        """Test a batch, whose shapes are at hand unless there is an interaction."""
        contrasts, products = self.contrasts, None
        if isinstance(self._null, Interactions):
            shapes, products = self._null(batch)
            tested, null, _ = products
        else:
            assert shapes is not None
            tested, null = shapes, self._null
        own = null.own_totals(tested.gaps)
        sums = summed(tested, null, contrasts, own)
        sums = sums if products is None else products.with_timing(sums, contrasts)
        found = Tested(
            statistics_of(sums, tested, null, contrasts, own),
            shapes.distinct > 1,
            tested.df[:, :, TREND].max(axis=1) > 0,
            sketched(_commonest_level(shapes, batch), self._sums, self._factors),
        )
        if tested.present is not None and self.given is not None and self.response.survival:
            self._refit_selected(batch, own, null, found.statistics)
        return found

    def _refit_selected(
        self, batch: Block, own: OwnTotals, null: NullDistribution, out: ScoreStatistics
    ) -> None:
        """Test again, on their rows alone, the features whose gaps follow the outcome.

        That is so when only the cases and a few others were assayed. The covariates then act quite
        differently on those rows than the model of all rows says.
        """
        overall, whole = -1 if self.taus else 0, null.own_totals(None).variances
        surplus, expected = own.residuals[:, overall], own.variances[:, overall]
        clear = surplus**2 > SELECTED_Z**2 * expected * (
            1 - divide_or_zero(expected, whole[:, overall])
        )
        events = 1 + divide_or_zero(surplus, expected)
        by_rows = defaultdict(list)
        for f in np.flatnonzero(
            clear & ((events > SELECTED_RATIO) | (events < 1 / SELECTED_RATIO))
        ):
            by_rows[np.isnan(batch.x[f, self._places]).tobytes()].append(f)
        for gaps, features in by_rows.items():
            rows = np.flatnonzero(~np.frombuffer(gaps, bool))
            if self.given is None or not self.response.event[rows].any():
                continue
            with suppress(ScreenError):  # too few events for a model of their own
                test = ScoreTest(self.response.subset(rows), self.given.take_rows(rows), self.taus)
                found = test(batch.take(np.array(features)).take_rows(self._places[rows]))
                for array, values in zip(out, found, strict=True):
                    array[features] = values

    def _on_own_rows(self, batch: Block) -> Tested:
        """Test some features with the rows that the outcome lacks as gaps."""
        x = np.where(self._lacks, np.nan, batch.x)
        own = Block(x, batch.categorical, np.count_nonzero(x == x, axis=1))
        return self._tested(own, self._shaper(own))


def score_together(tests: Sequence[ScoreTest], block: Block) -> list[Tested]:
    """Test a block for outcomes that have the same `SharedRows`, drawing its shapes once."""
    first, places = tests[0], []
    partial = [number for number, test in enumerate(tests) if test._lacks.any()]
    lacks = np.array([tests[number]._lacks for number in partial], np.float32)
    found: list[list[Tested]] = [[] for _ in tests]
    for at, batch in first._batches(block):
        shapes = None if isinstance(first._null, Interactions) else first._shaper(batch)
        places.append(at)
        for own, test in zip(found, tests, strict=True):
            own.append(test._tested(batch, shapes))
        for number, moved in zip(partial, _moved_by(lacks, batch), strict=True):
            if moved.any():
                again = tests[number]._on_own_rows(batch.take(np.flatnonzero(moved)))
                order = np.where(moved, len(moved) + np.cumsum(moved) - 1, np.arange(len(moved)))
                found[number][-1] = take_from_record(
                    concatenate_records([found[number][-1], again]), order
                )
    order = np.concatenate(places)
    if (np.diff(order) > 0).all():
        return [concatenate_records(own) for own in found]
    return [take_from_record(concatenate_records(own), np.argsort(order)) for own in found]


def _moved_by(lacks: Floats, batch: Block) -> Flags:
    """Flag, for each (m, n) set of rows, the features whose ranks would be others without them."""
    if not len(lacks):
        return np.zeros((0, len(batch.x)), bool)
    known, size = batch.x == batch.x, batch.present.clip(1)[:, None]
    x = np.nan_to_num(batch.x - np.fmin.reduce(batch.x, axis=1)[:, None])
    x = divide_or_zero(x, x.max(axis=1, keepdims=True)).astype(np.float32)
    x = (x - x.sum(axis=1, keepdims=True) / size.astype(np.float32)) * known
    squares, variance = x * x, np.einsum("fi,fi->f", x, x)[:, None] / size
    shifts = divide_or_zero(x @ lacks.T, np.sqrt(variance)) / size
    spreads = (
        divide_or_zero(squares @ lacks.T, variance) - known.astype(np.float32) @ lacks.T
    ) / size
    return ((np.abs(shifts) > SHARED_SHIFT) | (np.abs(spreads) > SHARED_SPREAD)).T


def _commonest_level(shapes: Shapes, batch: Block) -> Floats:
    """Give the (b, l, n) lines of a number, or those of a factor's commonest level."""
    if shapes.lines.shape[1] == 1:
        return shapes.lines[:, 0]
    counts = np.unique(batch.x[batch.x == batch.x], return_counts=True)[1]
    return np.ascontiguousarray(shapes.lines[:, counts.argmax()])
