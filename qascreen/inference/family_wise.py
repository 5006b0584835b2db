"""Family-wise p-values for the score screen: Westfall and Young's maximum.

With M_b the largest utility of any feature in the b-th of B draws under the null,

    p_fwer_j = (1 + #{b: M_b >= utility_j}) / (1 + B),

and it is never less than the feature's own p-value.

Where the rows of a stratum are exchangeable they are permuted. Covariates, case weights, clusters
and arms each tie a row's score to its place. There each cluster's terms are multiplied by a normal
draw (Lin, 2005), which keeps the features' ties to the design and to one another.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.methods.score.findings import score_details
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.run.execution.blocks import Task
from qascreen.run.record import Screening
from qascreen.run.scores import SCORED
from qascreen.run.store import ColumnStore

TIE = 1e-9  # the relative difference below which a maximum has reached a utility
NOT_EXCHANGEABLE = {"weights", "cluster", "arm"}  # parts of a design that rule out permuting

# What the work costs, in screens of the same features. These only set the size of the blocks.
# A permutation's cost is understated to keep blocks large, since each pays for every set-up.
PERMUTATION_COST = 1 / 4
MULTIPLIER_COST = 1 / 20
MULTIPLIER_SET_UP_COST = 2


def family_wise(store: ColumnStore, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    """Tabulate the scored features, best first and indexed by their positions."""
    screening = store.screening
    (maxima_by_block,) = store.run(_resampling_task(screening, draws, rng))
    maxima = np.sort(maxima_by_block.max(axis=0))

    order = screening.order()
    observed = screening.method.merit(screening.scores, order)
    n_reaching = draws - np.searchsorted(maxima, observed * (1 - TIE))
    p_values, q_values = screening.required_tests("significance()", None)
    columns = {
        "p_value": p_values[order],
        "q_value": q_values[order],
        "p_fwer": np.maximum((1 + n_reaching) / (1 + draws), p_values[order]),
    }
    return pd.DataFrame(columns, order)


def _resampling_task(screening: Screening, draws: int, rng: np.random.Generator) -> Task:
    """Make the work that gives each block one row: its largest utility in each draw."""
    response = screening.response
    fitter = screening.fitter
    assert isinstance(fitter, ScoreFitter)

    if screening.given_block is None and NOT_EXCHANGEABLE.isdisjoint(response.design):
        seeds = rng.integers(2**63, size=draws).tolist()
        function = partial(_best_permuted, fitter, seeds)
        screens = PERMUTATION_COST * draws
    else:
        multipliers = rng.standard_normal((response.n_clusters, draws), np.float32)
        function = partial(_best_multiplied, fitter, multipliers)
        screens = MULTIPLIER_SET_UP_COST + MULTIPLIER_COST * draws
    return Task(
        function=function,
        rows=response.rows,
        cost=fitter.cost * screens,
        label="resampling",
        least_block=fitter.least_block,
    )


def _best_permuted(fitter: ScoreFitter, seeds: Sequence[int], block: Block) -> tuple[Floats]:
    """Give a block's (1, B) largest utilities. Each seed gives every block one permutation."""
    strata = fitter.response.stratum_numbers
    best = []
    for seed in seeds:
        scores = fitter.score(block.take_rows(_permutation_within(strata, seed)))
        evidence = score_details(scores).evidence[scores.skip == SCORED]
        best.append(evidence.max(initial=0))
    return (np.array([best]),)


def _best_multiplied(fitter: ScoreFitter, multipliers: Floats, block: Block) -> tuple[Floats]:
    """Give a block's (1, B) largest utilities, under (clusters, B) multipliers."""
    scored = np.flatnonzero(fitter.score(block).skip == SCORED)
    best = fitter.test.best_evidence(block.take(scored), multipliers)
    return (best[None],)


def _permutation_within(strata: Ints, seed: int) -> Ints:
    """Permute the rows within their strata."""
    by_stratum = np.argsort(strata, kind="stable")
    random_keys = np.random.default_rng(seed).random(len(strata))
    shuffled = by_stratum[np.lexsort((random_keys, strata[by_stratum]))]
    rows = np.empty(len(strata), np.int64)
    rows[shuffled] = by_stratum
    return rows
