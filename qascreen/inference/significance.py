"""Permutation p-values, false discovery q-values and family-wise p-values.

A feature's own permutations give an exact p-value, but none below ``1 / (B + 1)``, which is too
coarse among thousands. Only that last step is split further, by pooling over features. To be
pooled, each statistic becomes a *surprise*: minus its log tail probability under a gamma law
fitted to the same feature's other permutations. So skewed and discrete features gain nothing.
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
from qascreen.run.execution.task import Task
from qascreen.run.protocol import Fitter
from qascreen.run.scores import Scores
from qascreen.run.store import ColumnStore

TIE = 1e-6  # relative difference below which two statistics are equal
CHUNK = 5000  # features whose surprises are held at once


@dataclass(frozen=True, eq=False)
class Permuted:
    """Gives each feature's statistic under each reordering of the rows."""

    fitter: Fitter
    orders: Ints  # (B, n)
    level_weights: Floats  # (t, m) the levels are summed in m ways

    def __call__(self, block: Block) -> tuple[Floats]:
        runs = [_strength(self.fitter.score(block.take_rows(order))) for order in self.orders]
        sums = [(run[:, :, None] * self.level_weights).sum(axis=1) for run in runs]
        return ((np.hstack(sums) * block.present[:, None]).astype(np.float32),)


def _strength(scores: Scores) -> Floats:
    """Prefer r1, whose null is far less skewed than the norm's. A fit that failed counts 0."""
    return np.nan_to_num(np.where(np.isnan(scores.r1), scores.utility, scores.r1))


def significance(store: ColumnStore, permutations: int, rng: np.random.Generator) -> pd.DataFrame:
    """Test the scored features. The table is indexed by their positions."""
    screening = store.screening
    if screening.by_score_test:
        return family_wise(store, permutations, rng)
    held = [DESIGN[part] for part in screening.response.design]
    if screening.path is not None or screening.options.given or held:
        why = " or ".join(["given=", *(held if screening.path is None else ["screen_iterative"])])
        raise ScreenError(
            f"significance() cannot follow {why}: permuting would also cut the response's link to "
            'what is held fixed. Screen with tau="all", which allows for these, or use stability().'
        )
    fitter, rows, scored = screening.fitter, screening.response.rows, screening.scored
    n, levels = len(rows), screening.scores.utility.shape[1]

    def run(orders: Sequence[Ints], level_weights: Floats) -> Floats:
        function = Permuted(fitter, np.array(orders), level_weights)
        return store.run(Task(function, rows, fitter.cost * len(orders), "permuting"))[0][scored]

    # The levels' weights come from a permutation of their own, so that they favour none of the
    # orders compared. They also bring any units into the range of float32.
    rough = 1 / typical(_strength(screening.scores)[scored])
    level_weights = rough / typical(run([rng.permutation(n)], np.diag(rough)).astype(float))
    orders = [np.arange(n), *(rng.permutation(n) for _ in range(permutations))]
    statistics = run(orders, level_weights.reshape(levels, 1))

    p_values, p_fwer, surprise = permutation_p_values(statistics)
    table = pd.DataFrame(
        {"p_value": p_values, "q_value": benjamini_hochberg(p_values), "p_fwer": p_fwer},
        scored,
    )
    return table.iloc[np.lexsort((-surprise, p_values))]


def permutation_p_values(statistics: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each row's p-value, family-wise p-value and surprise. Column 0 is the observed."""
    p, runs = statistics.shape
    chunks = [slice(start, start + CHUNK) for start in range(0, p, CHUNK)]
    scales = np.concatenate([_gamma_scale(statistics[chunk].astype(float)) for chunk in chunks])
    least_scale = float(np.median(scales[scales > 0])) if (scales > 0).any() else 1.0

    observed, null_best, places = np.zeros(p), np.zeros(p), np.zeros(p)
    maxima = np.zeros(runs)
    for chunk in chunks:
        values = statistics[chunk].astype(float)
        places[chunk] = np.count_nonzero(values >= values[:, :1] * (1 - TIE), axis=1)
        # All B + 1 runs are treated alike here, which makes the family-wise p-values exact.
        surprises = _surprise(values, values, least_scale)
        observed[chunk], maxima = surprises[:, 0], np.maximum(maxima, surprises.max(axis=0))
        nulls = values[:, 1:]
        null_best[chunk] = _surprise(nulls.max(axis=1, keepdims=True), nulls, least_scale)[:, 0]

    def share_reaching(reference: Floats) -> Floats:
        below = np.searchsorted(np.sort(reference), observed * (1 - TIE))
        return (1 + len(reference) - below) / (1 + len(reference))

    p_values = np.where(places == 1, share_reaching(null_best), places) / runs
    return p_values, np.maximum(share_reaching(maxima[1:]), places / runs), observed


def _gamma_scale(values: Floats) -> Floats:
    mean = values.mean(axis=1)
    return values.var(axis=1) / np.where(mean > 0, mean, np.inf)


def _surprise(members: Floats, values: Floats, least_scale: float) -> Floats:
    """Set each of `members` against the rest of its row of `values`.

    No feature gets a lighter tail than the typical one, since a few hundred draws can suggest one
    by chance.
    """
    others = values.shape[1] - 1
    mean = np.maximum(values.sum(axis=1, keepdims=True) - members, 0.0) / others
    mean = np.maximum(mean, least_scale / others)
    square = ((values**2).sum(axis=1, keepdims=True) - members**2) / others
    scale = np.maximum((square - mean**2) / mean, least_scale)
    tail = gammaincc(mean / scale, members / scale)
    return np.where(tail > 1e-300, -np.log(np.maximum(tail, 1e-300)), 700 + members / scale)
