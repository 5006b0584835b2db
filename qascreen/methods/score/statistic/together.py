"""Run the score test for several outcomes at once, building each feature's shapes only once.

The shapes are built on all the rows that any of the outcomes has. They serve an outcome that lacks
some of those rows if it would have had nearly the same shapes on its own. The null model and the
variances are the outcome's own in any case. There are b features, m outcomes and n rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.core.features import Block
from qascreen.methods.score.statistic.contrasts import TREND
from qascreen.methods.score.statistic.shapes import Shapes
from qascreen.methods.score.statistic.test import ScoreTest, Tested, in_block_order
from qascreen.numerics.grouped import divide_or_zero

# The limits within which shapes are shared. They keep z within 0.1 of the outcome's own for
# 99 features in 100, under strong effects, and for skewed and rare features too.
SHARED_SHIFT = 0.03  # of a shape's mean, in its deviations
SHARED_SPREAD = 0.15  # of its sum of squares, beyond the lacking rows' share of the rows
SHARED_TAIL = 0.4  # of the rows in either tail of the feature
TAIL = 0.02  # the share of the rows in a tail, where normal scores are steepest


class _Lacking(NamedTuple):
    """The r rows that some outcome lacks."""

    rows: Ints  # (r,)
    indicators: Floats  # (r, m) 1 where an outcome lacks the row, so that a product sums over them

    @classmethod
    def of(cls, tests: Sequence[ScoreTest]) -> "_Lacking":
        flags = np.column_stack([test.lacking for test in tests])
        rows = np.flatnonzero(flags.any(axis=1))
        return cls(rows, flags[rows].astype(np.float32))

    def share_of(self, flags: Flags) -> Floats:
        """Give the (b, m) share that each outcome lacks of the rows which (b, n) `flags` pick."""
        counts = flags.take(self.rows, axis=1).astype(np.float32) @ self.indicators
        return divide_or_zero(counts, _counts(flags))


def _counts(flags: Flags) -> Floats:
    """Count (b, n) flags into a (b, 1) array. numpy is far quicker at one feature at a time."""
    return np.array([[np.count_nonzero(own)] for own in flags], float)


class JointTest:
    """The tests of several outcomes that have the same `SharedRows`, and the covariates there."""

    def __init__(self, tests: Sequence[ScoreTest], given: Block | None) -> None:
        self.tests = tests
        self._given = given
        self._lacking = _Lacking.of(tests)

    def test_block(self, block: Block) -> list[Tested]:
        """Test a block of features for each outcome."""
        first = self.tests[0]
        positions = []
        by_batch = []
        for batch_positions, batch in first.batches(block):
            shapes = first.shared_shapes(batch)
            assert shapes is not None  # outcomes under interaction share nothing

            needs_own = self._needs_own_shapes(batch, shapes)
            for feature in np.flatnonzero(needs_own.any(axis=1)):
                if self._is_covariate(block.x[batch_positions[feature]]):
                    needs_own[feature] = False  # it is never scored

            pairs = zip(self.tests, needs_own.T, strict=True)
            by_batch.append([_test_one_outcome(test, batch, shapes, own) for test, own in pairs])
            positions.append(batch_positions)
        return [in_block_order(parts, positions) for parts in zip(*by_batch, strict=True)]

    def _needs_own_shapes(self, batch: Block, shapes: Shapes) -> Flags:
        """Flag the (b, m) pairs of a feature and an outcome that the shared shapes do not serve."""
        if not len(self._lacking.rows):
            return np.zeros((len(batch.x), len(self.tests)), bool)
        differs = _shapes_are_moved(shapes, self._lacking) | _tail_is_lost(batch, self._lacking)
        # What the covariates explain on all the rows, they explain on some of them too.
        is_unexplained = (shapes.df[:, :, TREND] > 0).any(axis=1, keepdims=True)
        return differs & is_unexplained

    def _is_covariate(self, values: Floats) -> bool:
        if self._given is None:
            return False
        return any(np.array_equal(values, covariate) for covariate in self._given.x)


def _shapes_are_moved(shapes: Shapes, lacking: _Lacking) -> Flags:
    """Flag the (b, m) pairs in which the rows that an outcome lacks are unusual for a feature.

    With c_i a basis column scaled to a mean square of 1 on the feature's n rows, and sums over
    those of them that the outcome lacks:

        shift = sum c_i / n,    spread = sum (c_i^2 - 1) / n

    The columns have lost the covariates. So rows that go missing with age move nothing, though the
    feature rises with age, just as they do not bias a test that adjusts for age.
    """
    n_features, _, _, n_rows = shapes.basis.shape
    columns = shapes.basis.reshape(-1, n_rows)
    all_squares = np.vecdot(columns, columns).reshape(n_features, -1, 1)

    lost = columns.take(lacking.rows, axis=1)
    by_feature = (*all_squares.shape[:2], -1)
    lost_sums = (lost @ lacking.indicators).reshape(by_feature)
    np.square(lost, out=lost)
    lost_squares = (lost @ lacking.indicators).reshape(by_feature)

    present = np.ones((1, n_rows), bool) if shapes.present is None else shapes.present
    sizes = _counts(present)[:, :, None]
    share_of_rows = lacking.share_of(present)[:, None]

    shifts = divide_or_zero(lost_sums, np.sqrt(all_squares * sizes))
    spreads = divide_or_zero(lost_squares - share_of_rows * all_squares, all_squares)
    is_moved = (np.abs(shifts) > SHARED_SHIFT) | (np.abs(spreads) > SHARED_SPREAD)
    return np.any(is_moved, axis=1)


def _tail_is_lost(batch: Block, lacking: _Lacking) -> Flags:
    """Flag the (b, m) pairs in which an outcome lacks much of a feature's highest or lowest rows.

    The next rows would then get the extreme normal scores, even if a covariate explains the loss.
    """
    ordered = np.sort(batch.x, axis=1)  # missing values come last
    last = np.maximum(batch.present - 1, 0)[:, None]
    depth = (TAIL * last).astype(int)
    is_low = batch.x <= np.take_along_axis(ordered, depth, axis=1)
    is_high = batch.x >= np.take_along_axis(ordered, last - depth, axis=1)
    return np.maximum(lacking.share_of(is_low), lacking.share_of(is_high)) > SHARED_TAIL


def _test_one_outcome(test: ScoreTest, batch: Block, shapes: Shapes, needs_own: Flags) -> Tested:
    """Test each feature once: by the shared shapes or, where it `needs_own`, by new ones."""
    if not needs_own.any():
        return test.test_batch(batch, shapes)
    if needs_own.all():
        return _test_on_own_rows(test, batch)

    sharing = np.flatnonzero(~needs_own)
    apart = np.flatnonzero(needs_own)
    parts = [
        test.test_batch(batch.take(sharing), _some_shapes(shapes, sharing)),
        _test_on_own_rows(test, batch.take(apart)),
    ]
    return in_block_order(parts, [sharing, apart])


def _test_on_own_rows(test: ScoreTest, batch: Block) -> Tested:
    """Test a batch by shapes for which the rows that the outcome lacks are missing values."""
    x = np.where(test.lacking, np.nan, batch.x)
    own = Block(x, batch.categorical, np.count_nonzero(~np.isnan(x), axis=1))
    return test.test_batch(own, test.shared_shapes(own))


def _some_shapes(shapes: Shapes, features: Ints) -> Shapes:
    """Keep the shapes of some features. All have the same `column_of_shape`."""
    by_feature = shapes._asdict()
    column_of_shape = by_feature.pop("column_of_shape")
    kept = {name: take_from_record(field, features) for name, field in by_feature.items()}
    return Shapes(column_of_shape=column_of_shape, **kept)
