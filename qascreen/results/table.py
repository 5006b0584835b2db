"""The table of every feature's scores."""

from typing import Any

import numpy as np
import pandas as pd

from ..screening.record import Screening


def score_table(screening: Screening) -> pd.DataFrame:
    """Give a row for each scored feature and level, best first within a level."""
    fitter, scores, tables = screening.fitter, screening.scores, []
    for level in screening.levels:
        order, tests = screening.order(level), screening.tests(level)
        columns: dict[str, Any] = {
            "feature": screening.names(order),
            "tau": fitter.taus[level] if fitter.taus else np.nan,
            "utility": scores.utility[order, level],
            "rank": np.arange(1, len(order) + 1),
            "selected": np.isin(order, screening.kept(level=level)),
            "norm": scores.norm[order, level],
            "r1": scores.r1[order, level],
            "loss": scores.loss[order, level],
            "n": screening.census.present[order],
            **fitter.columns(scores, order, level),
        }
        if tests is not None:
            columns |= {"p_value": tests[0][order], "q_value": tests[1][order]}
        tables.append(pd.DataFrame({name: columns[name] for name in fitter.layout or columns}))
    return pd.concat(tables, ignore_index=True)
