"""A risk index as a table, in the features' own units, from which a reader can compute it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats
from qascreen.core.features import Catalogue
from qascreen.prediction.signature.index import Index, Term

COLUMNS = ["feature", "term", "level", "low", "high", "knot", "centre", "coefficient", "if_missing"]


def coefficient_table(index: Index, slope: float, catalogue: Catalogue) -> pd.DataFrame:
    """Give a row for each function of each feature."""
    rows = [
        {"feature": catalogue.names[at], "if_missing": 0.0} | row
        for at, term, beta in zip(index.positions, index.terms, index.coefficients, strict=True)
        for row in _rows(term, slope * beta @ term.scaling, catalogue.levels.get(at))
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _rows(term: Term, weights: Floats, levels: Any) -> Iterator[dict[str, Any]]:
    """Undo the scaling of the functions, whose argument runs from 0 to 1 between the limits."""
    if term.shape == "levels":
        for code, mean, weight in zip(term.points, term.means, weights, strict=True):
            yield {
                "term": "level",
                "level": levels[int(code)],
                "centre": mean,
                "coefficient": weight,
            }
        return
    low, high = term.limits
    span = (high - low) or 1.0
    functions = [("linear", np.nan, 1), ("square", low, 2), *(("hinge", k, 1) for k in term.points)]
    for (name, knot, power), mean, weight in zip(functions, term.means, weights, strict=False):
        centre = mean * span**power + (low if name == "linear" else 0.0)
        yield {
            "term": name,
            "low": low,
            "high": high,
            "knot": knot,
            "centre": centre,
            "coefficient": weight / span**power,
        }
