"""Family-wise p-values for the score screen: Westfall and Young's maximum.

Where the rows of a stratum are exchangeable they are permuted. Covariates, case weights, clusters
and arms each tie a row's score to its place. There each cluster's terms are multiplied by a normal
draw (Lin, 2005), which keeps the features' ties to the design and to one another.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.methods.score.findings import score_details
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.run.execution.task import Task
from qascreen.run.scores import SCORED
from qascreen.run.store import ColumnStore


def family_wise(store: ColumnStore, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    """Tabulate the scored features, indexed by their positions."""
    screening, response = store.screening, store.screening.response
    fitter: Any = screening.fitter
    if fitter.given is None and not {"weights", "cluster", "arm"} & set(response.design):
        # Blocks stay large, since each pays for every permutation's set-up.
        seeds = rng.integers(2**63, size=draws).tolist()
        function, cost = partial(_best_permuted, fitter, seeds), fitter.cost * draws / 4
    else:
        multipliers = rng.standard_normal((response.n_clusters, draws), np.float32)
        function, cost = (
            partial(_best_multiplied, fitter, multipliers),
            fitter.cost * (2 + draws / 20),
        )
    task = Task(function, response.rows, cost, "resampling", fitter.least_block)
    maxima, order = np.sort(store.run(task)[0].max(axis=0)), screening.order()
    observed = screening.method.merit(screening.scores, order)
    reaching = draws - np.searchsorted(maxima, observed * (1 - 1e-9))
    p_values, q_values = (each[order] for each in screening.required_tests("significance()", None))
    p_fwer = np.maximum((1 + reaching) / (1 + draws), p_values)
    return pd.DataFrame({"p_value": p_values, "q_value": q_values, "p_fwer": p_fwer}, order)


def _best_permuted(fitter: ScoreFitter, seeds: Sequence[int], block: Block) -> tuple[Floats]:
    """Give one row: a block's largest utility under each permutation."""
    best, strata = [], fitter.response.stratum_numbers
    for seed in seeds:
        scores = fitter.score(block.take_rows(_shuffled(strata, seed)))
        best.append(score_details(scores).evidence[scores.skip == SCORED].max(initial=0))
    return (np.array([best]),)


def _best_multiplied(fitter: ScoreFitter, multipliers: Floats, block: Block) -> tuple[Floats]:
    """Give one row: a block's largest utility under each column of multipliers."""
    scored = np.flatnonzero(fitter.score(block).skip == SCORED)
    return (fitter.test.best_evidence(block.take(scored), multipliers)[None],)


def _shuffled(strata: Ints, seed: int) -> Ints:
    """Permute the rows within their strata."""
    order = np.argsort(strata, kind="stable")
    drawn = np.lexsort((np.random.default_rng(seed).random(len(strata)), strata[order]))
    rows = np.empty(len(strata), np.int64)
    rows[order[drawn]] = order
    return rows
