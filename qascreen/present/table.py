"""The table of every feature's scores."""

import numpy as np
import pandas as pd

from qascreen.run.protocol import Columns
from qascreen.run.store import ColumnStore


def score_table(store: ColumnStore) -> pd.DataFrame:
    """Give a row for each scored feature and level, best first within a level."""
    tables = [_table_of_level(store, level) for level in store.screening.levels]
    return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)


def _table_of_level(store: ColumnStore, level: int) -> pd.DataFrame:
    screening = store.screening
    scores = screening.scores
    description = store.description
    order = screening.order(level)
    columns: Columns = {
        "feature": screening.names(order),
        "tau": screening.taus[level] if screening.taus else np.nan,
        "utility": scores.utility[order, level],
        "rank": np.arange(1, len(order) + 1),
        "selected": np.isin(order, screening.kept(level=level), kind="table"),
        "norm": scores.norm[order, level],
        "r1": scores.r1[order, level],
        "loss": scores.loss[order, level],
        "n": screening.subjects[order],
        **description.columns(order, level),
    }
    tests = screening.tests(level)
    if tests is not None:
        p_values, q_values = tests
        columns["p_value"] = p_values[order]
        columns["q_value"] = q_values[order]
    return pd.DataFrame({name: columns[name] for name in description.layout or columns})
