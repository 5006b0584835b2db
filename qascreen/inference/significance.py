"""Permutation p-values, false discovery q-values and family-wise p-values.

A feature's own B permutations give an exact p-value, but none below ``1 / (B + 1)``, which is too
coarse among thousands. Only that last step is split further, by pooling over features. To be
pooled, each statistic becomes a *surprise*: minus its log tail probability under a gamma law
fitted to the same feature's other permutations. So skewed and discrete features gain nothing.

A score screen has p-values of its own, and goes to `family_wise.py` instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincc

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import DESIGN
from qascreen.errors import ScreenError
from qascreen.inference.family_wise import family_wise
from qascreen.methods.quantile.fitter import typical
from qascreen.numerics.p_values import benjamini_hochberg
from qascreen.run.execution.blocks import Task
from qascreen.run.protocol import Fitter
from qascreen.run.record import Screening
from qascreen.run.scores import Scores
from qascreen.run.store import ColumnStore

TIE = 1e-6  # the relative difference below which two statistics in single precision are equal
CHUNK = 5000  # features whose surprises are held at once

LEAST_TAIL = 1e-300  # a tail probability below this is about to underflow
BEYOND_TAILS = 700  # exceeds -log(LEAST_TAIL), so that surprises past it keep their order


def significance(store: ColumnStore, permutations: int, rng: np.random.Generator) -> pd.DataFrame:
    """Test the scored features. The table is best first, and indexed by their positions."""
    screening = store.screening
    if screening.by_score_test:
        return family_wise(store, permutations, rng)
    _refuse_what_is_held_fixed(screening)

    n_rows = len(screening.response)
    level_weights = _level_weights(store, rng)
    orders = [np.arange(n_rows)]
    orders += [rng.permutation(n_rows) for _ in range(permutations)]
    statistics = _permuted_statistics(store, orders, level_weights[:, None])

    p_values, p_fwer, surprise = permutation_p_values(statistics)
    columns = {"p_value": p_values, "q_value": benjamini_hochberg(p_values), "p_fwer": p_fwer}
    best_first = np.lexsort((-surprise, p_values))
    return pd.DataFrame(columns, screening.scored).iloc[best_first]


def _refuse_what_is_held_fixed(screening: Screening) -> None:
    """Refuse a screen whose rows are not exchangeable."""
    if screening.path is not None:
        held = ["screen_iterative"]
    else:
        held = [DESIGN[part] for part in screening.response.design]
    if held or screening.options.given:
        causes = " or ".join(["given=", *held])
        raise ScreenError(
            f"significance() cannot follow {causes}: permuting would also cut the response's link "
            'to what is held fixed. Screen with tau="all", which allows for these, or use '
            "stability()."
        )


def _level_weights(store: ColumnStore, rng: np.random.Generator) -> Floats:
    """Weigh each of t levels by the inverse of its typical statistic under the null.

    That comes from a permutation of its own, so that it favours none of the orders compared.
    """
    screening = store.screening
    # A first, rough scaling brings any units into the range of single precision.
    rough = 1 / typical(_strength(screening.scores)[screening.scored])
    order = rng.permutation(len(screening.response))
    by_level = _permuted_statistics(store, [order], np.diag(rough))
    return rough / typical(by_level.astype(float))


def _permuted_statistics(
    store: ColumnStore, orders: Sequence[Ints], level_weights: Floats
) -> Floats:
    """Run `_ScorePermuted` over all the features, and keep the rows of the scored ones."""
    screening = store.screening
    task = Task(
        function=_ScorePermuted(screening.fitter, np.array(orders), level_weights),
        rows=screening.response.rows,
        cost=screening.fitter.cost * len(orders),
        label="permuting",
    )
    (statistics,) = store.run(task)
    return statistics[screening.scored]


@dataclass(frozen=True, eq=False)
class _ScorePermuted:
    """Gives the (b, r * m) statistics of b features: m for each of r orders of the rows."""

    fitter: Fitter
    orders: Ints  # (r, n)
    level_weights: Floats  # (t, m) each column gives one weighted sum over the t levels

    def __call__(self, block: Block) -> tuple[Floats]:
        sums = []
        for order in self.orders:
            by_level = _strength(self.fitter.score(block.take_rows(order)))
            sums.append((by_level[:, :, None] * self.level_weights).sum(axis=1))
        # Under the null a strength falls as 1 / n, so this puts incomplete features on a par.
        statistics = np.hstack(sums) * block.present[:, None]
        return (statistics.astype(np.float32),)


def _strength(scores: Scores) -> Floats:
    """Prefer r1, whose null is far less skewed than the norm's. A fit that failed counts 0."""
    strength = np.where(np.isnan(scores.r1), scores.utility, scores.r1)
    return np.nan_to_num(strength)


def permutation_p_values(statistics: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each feature's p-value, family-wise p-value and surprise.

    `statistics` is (p, B + 1), and column 0 is the observed. If R_j is that column's rank in row j,
    from the top, the p-value is ``R_j / (B + 1)``. A rank of 1 is replaced by the fraction of all
    the features whose best permutation is as surprising as the observed statistic.
    """
    n_features, n_runs = statistics.shape
    chunks = [slice(start, start + CHUNK) for start in range(0, n_features, CHUNK)]

    # 1. Find the typical scale of the features' gamma laws.
    scales = np.concatenate([_gamma_scale(statistics[chunk].astype(float)) for chunk in chunks])
    scales = scales[scales > 0]
    least_scale = float(np.median(scales)) if len(scales) else 1.0

    # 2. Rank each observed statistic, and turn the statistics into surprises.
    ranks = np.zeros(n_features)
    observed = np.zeros(n_features)
    best_of_feature = np.zeros(n_features)
    best_of_run = np.zeros(n_runs)
    for chunk in chunks:
        values = statistics[chunk].astype(float)
        ranks[chunk] = np.count_nonzero(values >= values[:, :1] * (1 - TIE), axis=1)

        # All B + 1 runs are treated alike here, which makes the family-wise p-values exact.
        surprises = _surprise(values, values, least_scale)
        observed[chunk] = surprises[:, 0]
        best_of_run = np.maximum(best_of_run, surprises.max(axis=0))

        permuted = values[:, 1:]
        largest = permuted.max(axis=1, keepdims=True)
        best_of_feature[chunk] = _surprise(largest, permuted, least_scale)[:, 0]

    # 3. Set the observed surprises against the best of each feature, and the best of each run.
    split_ranks = np.where(ranks == 1, _fraction_reaching(best_of_feature, observed), ranks)
    p_fwer = np.maximum(_fraction_reaching(best_of_run[1:], observed), ranks / n_runs)
    return split_ranks / n_runs, p_fwer, observed


def _fraction_reaching(reference: Floats, observed: Floats) -> Floats:
    """Give the fraction of the `reference` that reaches each observed value, counting that too."""
    n_below = np.searchsorted(np.sort(reference), observed * (1 - TIE))
    return (1 + len(reference) - n_below) / (1 + len(reference))


def _gamma_scale(values: Floats) -> Floats:
    """Fit each row's gamma scale by moments, as variance / mean. A row of zeros has 0."""
    mean = values.mean(axis=1)
    return values.var(axis=1) / np.where(mean > 0, mean, np.inf)


def _surprise(members: Floats, values: Floats, least_scale: float) -> Floats:
    """Give -log P(G > member), where G is a gamma law fitted by moments to the rest of its row.

    `members` is (p, k), and each is among its row of the (p, r) `values`. No feature gets a
    lighter tail than the typical one, since a few hundred draws can suggest one by chance.
    """
    n_others = values.shape[1] - 1
    sum_of_others = np.maximum(values.sum(axis=1, keepdims=True) - members, 0.0)
    mean = np.maximum(sum_of_others, least_scale) / n_others
    mean_square = ((values**2).sum(axis=1, keepdims=True) - members**2) / n_others
    scale = np.maximum((mean_square - mean**2) / mean, least_scale)

    tail = gammaincc(mean / scale, members / scale)
    from_tail = -np.log(np.maximum(tail, LEAST_TAIL))
    return np.where(tail > LEAST_TAIL, from_tail, BEYOND_TAILS + members / scale)
