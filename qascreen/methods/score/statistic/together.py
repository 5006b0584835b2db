"""Run the score test for several outcomes at once, building each feature's shapes only once."""

from collections.abc import Sequence

import numpy as np

from qascreen.core.arrays import Flags, Floats, concatenate_records, take_from_record
from qascreen.core.features import Block
from qascreen.methods.score.statistic.test import ScoreTest, Tested, in_block_order
from qascreen.numerics.grouped import divide_or_zero

# How far the rows that an outcome lacks may move a feature's standardised mean, and its variance,
# for the ranks of all the rows to serve.
SHARED_SHIFT = 0.02
SHARED_SPREAD = 0.05


def score_together(tests: Sequence[ScoreTest], block: Block) -> list[Tested]:
    """Test a block for outcomes that have the same `SharedRows`, building its shapes once."""
    first = tests[0]
    incomplete = [number for number, test in enumerate(tests) if test.lacking.any()]
    lacking = np.array([tests[number].lacking for number in incomplete], np.float32)

    positions = []
    by_batch = []  # for each batch, the findings for each outcome
    for batch_positions, batch in first.batches(block):
        shapes = first.shared_shapes(batch)
        findings = [test.test_batch(batch, shapes) for test in tests]
        for number, moved in zip(incomplete, _moved_by(lacking, batch), strict=True):
            if moved.any():
                findings[number] = _on_own_rows(tests[number], batch, findings[number], moved)
        positions.append(batch_positions)
        by_batch.append(findings)
    return [in_block_order(parts, positions) for parts in zip(*by_batch, strict=True)]


def _on_own_rows(test: ScoreTest, batch: Block, tested: Tested, chosen: Flags) -> Tested:
    """Test the `chosen` features again, with the rows that the outcome lacks as missing."""
    some = batch.take(np.flatnonzero(chosen))
    x = np.where(test.lacking, np.nan, some.x)
    some = Block(x, some.categorical, np.count_nonzero(~np.isnan(x), axis=1))
    again = test.test_batch(some, test.shared_shapes(some))

    # The new findings are put after the old, and each feature picks its own.
    picks = np.arange(len(chosen))
    picks[chosen] = len(chosen) + np.arange(len(x))
    return take_from_record(concatenate_records([tested, again]), picks)


def _moved_by(lacking: Floats, batch: Block) -> Flags:
    """Flag the features whose ranks would differ much without the rows that an outcome lacks.

    `lacking` is (m, n), with 1 at the rows that each of m outcomes lacks. The answer is (m, b).
    With z_i a feature's standardised value, and sums over those rows:

        shift = sum z_i / n,    spread = sum (z_i^2 - 1) / n
    """
    if not len(lacking):
        return np.zeros((0, len(batch.x)), bool)
    present = ~np.isnan(batch.x)
    sizes = batch.present.clip(1)[:, None]

    # Values between 0 and 1 are safe in single precision, which is quicker.
    least = np.fmin.reduce(batch.x, axis=1)
    above_least = np.nan_to_num(batch.x - least[:, None])
    scaled = divide_or_zero(above_least, above_least.max(axis=1, keepdims=True)).astype(np.float32)
    means = scaled.sum(axis=1, keepdims=True) / sizes.astype(np.float32)
    centred = (scaled - means) * present
    variances = np.einsum("fi,fi->f", centred, centred)[:, None] / sizes

    sums = divide_or_zero(centred @ lacking.T, np.sqrt(variances))
    sums_of_squares = divide_or_zero((centred * centred) @ lacking.T, variances)
    counts = present.astype(np.float32) @ lacking.T
    shifts = sums / sizes
    spreads = (sums_of_squares - counts) / sizes
    is_moved = (np.abs(shifts) > SHARED_SHIFT) | (np.abs(spreads) > SHARED_SPREAD)
    return is_moved.T
