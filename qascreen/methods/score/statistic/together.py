"""Run the score test for several outcomes at once, building each feature's shapes only once.

The shapes are built on all the rows that any of the outcomes has. They serve an outcome that lacks
some of those rows if it would have had nearly the same shapes on its own. The null model and the
variances are the outcome's own in any case. There are b features, m outcomes and n rows.
"""

from collections.abc import Sequence

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.core.features import Block
from qascreen.methods.score.statistic.shapes import Shapes
from qascreen.methods.score.statistic.test import ScoreTest, Tested, in_block_order
from qascreen.numerics.grouped import divide_or_zero

# The limits within which shapes are shared. They keep z within 0.1 of the outcome's own for
# 99 features in 100, under strong effects, and for skewed and rare features too.
SHARED_SHIFT = 0.03  # of a shape's mean, in its deviations
SHARED_SPREAD = 0.15  # of its sum of squares, beyond the lacking rows' due
SHARED_TAIL = 0.4  # of the rows in either tail of the feature
TAIL = 0.02  # the share of the rows in a tail, where normal scores are steepest


class JointTest:
    """The tests of several outcomes that have the same `SharedRows`."""

    def __init__(self, tests: Sequence[ScoreTest]) -> None:
        self.tests = tests
        self._incomplete = [number for number, test in enumerate(tests) if test.lacking.any()]
        # This holds 0 and 1 as floats, so that one matrix product sums for all the outcomes.
        self._lacking = np.array([tests[number].lacking for number in self._incomplete], np.float32)

    def test_block(self, block: Block) -> list[Tested]:
        """Test a block of features for each outcome."""
        positions = []
        by_batch = []
        for batch_positions, batch in self.tests[0].batches(block):
            positions.append(batch_positions)
            by_batch.append(self._test_batch(batch))
        return [in_block_order(parts, positions) for parts in zip(*by_batch, strict=True)]

    def _test_batch(self, batch: Block) -> list[Tested]:
        shapes = self.tests[0].shared_shapes(batch)
        assert shapes is not None  # outcomes under interaction share nothing

        needs_own = np.zeros((len(batch.x), len(self.tests)), bool)
        if self._incomplete:
            is_moved = _shapes_are_moved(shapes, self._lacking)
            needs_own[:, self._incomplete] = is_moved | _tail_is_lost(batch, self._lacking)
        return [
            _test_one_outcome(test, batch, shapes, needs_own[:, number])
            for number, test in enumerate(self.tests)
        ]


def _shapes_are_moved(shapes: Shapes, lacking: Floats) -> Flags:
    """Flag the (b, m) pairs in which the rows that an outcome lacks are unusual for a feature.

    `lacking` is (m, n), with 1 at those rows. With c_i a basis column scaled to a mean square of 1
    on the feature's n rows, and sums over those of them that the outcome lacks:

        shift = sum c_i / n,    spread = sum (c_i^2 - 1) / n

    The columns have lost the covariates. So rows that go missing with age move nothing, though the
    feature rises with age, just as they do not bias a test that adjusts for age.
    """
    n_features = len(shapes.basis)
    n_rows = lacking.shape[1]
    columns = shapes.basis.reshape(-1, n_rows)
    squares = columns * columns
    by_feature = (n_features, -1, len(lacking))
    lacking_sums = (columns @ lacking.T).reshape(by_feature)
    lacking_squares = (squares @ lacking.T).reshape(by_feature)
    all_squares = squares.sum(axis=1).reshape(n_features, -1, 1)

    present = np.ones((1, n_rows), bool) if shapes.present is None else shapes.present
    sizes = np.count_nonzero(present, axis=1)[:, None, None]
    due = _share_lacking(present, lacking)[:, None]

    shifts = divide_or_zero(lacking_sums, np.sqrt(all_squares * sizes))
    spreads = divide_or_zero(lacking_squares - due * all_squares, all_squares)
    is_moved = (np.abs(shifts) > SHARED_SHIFT) | (np.abs(spreads) > SHARED_SPREAD)
    return is_moved.any(axis=1)


def _tail_is_lost(batch: Block, lacking: Floats) -> Flags:
    """Flag the (b, m) pairs in which an outcome lacks much of a feature's highest or lowest rows.

    The next rows would then get the extreme normal scores, even if a covariate explains the loss.
    """
    ordered = np.sort(batch.x, axis=1)  # missing values come last
    last = np.maximum(batch.present - 1, 0)[:, None]
    depth = (TAIL * last).astype(int)
    is_low = batch.x <= np.take_along_axis(ordered, depth, axis=1)
    is_high = batch.x >= np.take_along_axis(ordered, last - depth, axis=1)
    lost = np.maximum(_share_lacking(is_low, lacking), _share_lacking(is_high, lacking))
    return lost > SHARED_TAIL


def _share_lacking(flags: Flags, lacking: Floats) -> Floats:
    """Give the (b, m) share that each outcome lacks of the rows which (b, n) `flags` pick."""
    counts = flags.astype(lacking.dtype) @ lacking.T
    return divide_or_zero(counts, np.count_nonzero(flags, axis=1)[:, None])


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
