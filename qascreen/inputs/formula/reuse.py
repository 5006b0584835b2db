"""Tell whether a term means on new rows what it meant in training.

`evaluation.py` keeps the statistics that it can see. A function of the user's may hide others, and
a vector from outside the data belongs to the training rows alone. Neither can be read from the
code, so the term is tried on a few training rows, apart from the rest.
"""

import ast
from collections.abc import Callable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError
from qascreen.inputs.formula.evaluation import steps
from qascreen.inputs.tables.table import Table, as_series, check_alignment, is_table

Compute = Callable[[Mapping[str, pd.Series], pd.Index], pd.Series]
SPREAD_OUT = 6


class Sample(NamedTuple):
    """The columns of a few rows, and what the term came to there among all rows."""

    inputs: Mapping[str, Any]
    values: Any

    @classmethod
    def of(cls, inputs: Mapping[str, pd.Series], values: pd.Series) -> "Sample":
        """Take rows from across the data, and from across the term's values."""
        codes = pd.factorize(values)[0] if values.dtype.kind != "f" else values.to_numpy()
        places = np.linspace(0, len(values) - 1, min(SPREAD_OUT, len(values))).astype(int)
        rows = np.unique(np.r_[places, np.argsort(codes, kind="stable")[places]])[::-1]
        return cls({key: each.array[rows] for key, each in inputs.items()}, values.array[rows])

    def is_reproduced(self, compute: Compute) -> bool:
        """Tell whether the rows give the same values together, and each alone."""
        every = np.arange(len(self.values))
        return all(self._agrees(compute, rows) for rows in (every, *every[:, None]))

    def _agrees(self, compute: Compute, rows: Ints) -> bool:
        index = pd.RangeIndex(len(rows))
        try:
            got = compute({key: pd.Series(v[rows], index) for key, v in self.inputs.items()}, index)
        except ScreenError:
            return False
        return all(map(_same, got.tolist(), self.values[rows].tolist()))


def _same(a: Any, b: Any) -> bool:
    if pd.isna(a) or pd.isna(b):
        return bool(pd.isna(a) and pd.isna(b))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-9, atol=1e-12))
    return bool(a == b)


def row_vectors(variables: Mapping[str, Any], n: int) -> list[str]:
    """Name the variables that have an entry for each training row."""
    return [
        name
        for name, value in variables.items()
        if np.iterable(value)
        and isinstance(value, Sized)
        and not isinstance(value, str)
        and len(value) == n
    ]


def mentioned_columns(
    tree: ast.expr, variables: Mapping[str, Any], table: Table
) -> Iterator[tuple[int, Any, int, bool]]:
    """Find the steps that name a column through a variable: ``df.time``, ``df["time"]``, a Series.

    Gives the step's number, the variable's node, the column's position, and whether the values are
    the column's.
    """
    for number, node in enumerate(steps(tree)):
        owner = node if isinstance(node, ast.Name) else getattr(node, "value", None)
        variable: Any = variables.get(getattr(owner, "id", ""))
        if owner is node and isinstance(variable, pd.Series):
            label, variable = variable.name, {variable.name: variable}
        elif is_table(variable) and isinstance(node, ast.Attribute):
            label = node.attr
        elif is_table(variable) and isinstance(node, ast.Subscript):
            label = getattr(node.slice, "value", None)
        else:
            continue
        position = table.find(label) if isinstance(label, str | int) else None
        if position is not None:
            same = _is_column(variable, label, table.at(position))
            if same or owner is not node:
                yield number, owner, position, same


def _is_column(frame: Any, label: Any, column: pd.Series) -> bool:
    try:
        check_alignment(frame[label], column.index, "")
        return pd.Series(as_series(frame[label], "").array).equals(pd.Series(column.array))
    except (ScreenError, KeyError):
        return False
