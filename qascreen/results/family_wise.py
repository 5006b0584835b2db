"""Family-wise p-values for a screen with p-values of its own: Westfall and Young's maximum."""

import numpy as np
import pandas as pd

from ..execution.task import Task
from .store import ColumnStore


def family_wise(store: ColumnStore, permutations: int, rng: np.random.Generator) -> pd.DataFrame:
    """Tabulate the scored features, indexed by their positions."""
    screening, fitter = store.screening, store.screening.fitter
    function, cost = fitter.best_under_noise(permutations, rng)
    task = Task(function, screening.response.rows, cost, "resampling", fitter.least_block)
    maxima, order = np.sort(store.run(task)[0].max(axis=0)), screening.order()
    observed = fitter.merit(screening.scores, order)
    reaching = permutations - np.searchsorted(maxima, observed * (1 - 1e-9))
    p_values, q_values = (each[order] for each in screening.required_tests("significance()", None))
    p_fwer = np.maximum((1 + reaching) / (1 + permutations), p_values)
    return pd.DataFrame({"p_value": p_values, "q_value": q_values, "p_fwer": p_fwer}, order)
