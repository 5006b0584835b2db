"""The best utility that a block's features would reach if none mattered.

Where the rows of a stratum are exchangeable they are permuted. Given features, case weights,
clusters and arms each tie a row's score to its place. There each cluster's terms are multiplied by
a normal draw (Lin, 2005), which keeps the features' ties to the design and to one another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...features import Block
from ..protocol import SCORED


@dataclass(frozen=True, eq=False)
class Permuted:
    """Gives one row: a block's largest utility under each permutation."""

    fitter: Any
    seeds: Sequence[int]

    def __call__(self, block: Block) -> tuple[Floats]:
        best, strata = [], self.fitter.response.groups
        for seed in self.seeds:
            scores = self.fitter.score(block.take_rows(_shuffled(strata, seed)))
            merits = self.fitter.merit(scores, np.flatnonzero(scores.skip == SCORED))
            best.append(merits.max(initial=0))
        return (np.array([best]),)


@dataclass(frozen=True, eq=False)
class Multiplied:
    """Gives one row: a block's largest utility under each column of multipliers."""

    fitter: Any
    multipliers: Floats

    def __call__(self, block: Block) -> tuple[Floats]:
        scored = np.flatnonzero(self.fitter.score(block).skip == SCORED)
        best = np.zeros(self.multipliers.shape[1])
        for _, batch in self.fitter.batches(block.take(scored)):
            best = np.fmax(best, self.fitter.tests.under_noise(batch, self.multipliers).max(axis=0))
        return (best[None],)


def _shuffled(strata: Ints, seed: int) -> Ints:
    """Permute the rows within their strata."""
    order = np.argsort(strata, kind="stable")
    drawn = np.lexsort((np.random.default_rng(seed).random(len(strata)), strata[order]))
    rows = np.empty(len(strata), np.int64)
    rows[order[drawn]] = order
    return rows
