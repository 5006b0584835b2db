"""Tell whether a term means on new rows what it meant in training.

`evaluation.py` keeps the statistics that it can see. A function of the user's may hide others, and
a vector from outside the data belongs to the training rows alone. Neither can be read from the
code, so the term is tried on a few training rows, apart from the rest.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError

# Computes a term from its columns, which are given by placeholder and share the index.
Compute = Callable[[Mapping[str, pd.Series], pd.Index], pd.Series]

# So many rows are taken by position, and as many by value. Each costs one evaluation of the term.
N_SAMPLED_ROWS = 6
# Vectorised arithmetic may round one row alone differently from the same row among many.
RELATIVE_TOLERANCE = 1e-9
ABSOLUTE_TOLERANCE = 1e-12


class Sample(NamedTuple):
    """A few training rows, and the values that a term had there when all rows were present."""

    inputs: Mapping[str, ExtensionArray]  # the term's columns in those rows, by placeholder
    values: ExtensionArray

    @classmethod
    def of(cls, inputs: Mapping[str, pd.Series], values: pd.Series) -> "Sample":
        """Take rows from across the data, and from across the term's values."""
        n_rows = len(values)
        evenly_spaced = np.linspace(0, n_rows - 1, min(N_SAMPLED_ROWS, n_rows)).astype(int)
        if values.dtype.kind == "f":
            sort_keys = values.to_numpy()
        else:
            sort_keys, _ = pd.factorize(values)
        across_values = np.argsort(sort_keys, kind="stable")[evenly_spaced]

        # The order is reversed, which exposes a term that depends on it.
        rows = np.union1d(evenly_spaced, across_values)[::-1]
        sampled_inputs = {name: column.array[rows] for name, column in inputs.items()}
        return cls(sampled_inputs, values.array[rows])

    def is_reproduced(self, compute: Compute) -> bool:
        """Tell whether the rows give their training values, both together and each alone."""
        all_rows = np.arange(len(self.values))
        if not self._is_reproduced_in(all_rows, compute):
            return False
        return all(self._is_reproduced_in(np.array([row]), compute) for row in all_rows)

    def _is_reproduced_in(self, rows: Ints, compute: Compute) -> bool:
        index = pd.RangeIndex(len(rows))
        inputs = {name: pd.Series(column[rows], index) for name, column in self.inputs.items()}
        try:
            computed = compute(inputs, index)
        except ScreenError:
            return False
        expected = self.values[rows]
        return all(map(_is_same_value, computed.tolist(), expected.tolist()))


def _is_same_value(computed: object, expected: object) -> bool:
    if pd.isna(computed) or pd.isna(expected):
        return bool(pd.isna(computed) and pd.isna(expected))
    if isinstance(computed, float) and isinstance(expected, float):
        is_close = np.isclose(computed, expected, rtol=RELATIVE_TOLERANCE, atol=ABSOLUTE_TOLERANCE)
        return bool(is_close)
    return bool(computed == expected)
