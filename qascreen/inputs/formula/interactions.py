"""Make one feature of ``a:b``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qascreen.errors import ScreenError, quoted
from qascreen.inputs.formula.expressions import ColumnName, Evaluated, Expression
from qascreen.inputs.tables.columns import UNSEEN, read_column, reread_column
from qascreen.inputs.tables.table import Table


class Interaction:
    """Numbers multiply, and levels cross. With numbers, two levels count as 0 and 1."""

    def __init__(self, factors: Sequence[ColumnName | Expression]) -> None:
        self.factors = factors
        self.text = ":".join(factor.text for factor in factors)
        self.levels: list[pd.Index | None] | None = None

    def evaluate(self, table: Table) -> Evaluated:
        """Compute the term. The first evaluation fixes the levels of its factors."""
        parts = [factor.evaluate(table) for factor in self.factors]
        if self.levels is None:
            self.levels = self._learn_levels([part.values for part in parts])
        codes = np.array(
            [
                reread_column(part.values, factor.text, levels)
                for part, factor, levels in zip(parts, self.factors, self.levels, strict=True)
            ]
        )
        categorical = np.array([levels is not None for levels in self.levels])
        if categorical.all():
            places = np.nan_to_num(codes).astype(int)
            names = [
                np.array([*map(str, levels), "(unseen)"])[row]
                for levels, row in zip(self.levels, places, strict=True)
                if levels is not None
            ]
            cells = pd.Series([":".join(cell) for cell in zip(*names, strict=True)], dtype=object)
            values = cells.mask(np.isnan(codes).any(axis=0)).astype("category")
        else:
            codes[(codes == UNSEEN) & categorical[:, None]] = np.nan
            with np.errstate(all="ignore"):
                values = pd.Series(codes.prod(axis=0))
        return Evaluated(values.set_axis(table.frame.index), any(part.undefined for part in parts))

    def _learn_levels(self, columns: list[pd.Series]) -> list[pd.Index | None]:
        learnt = []
        for factor, values in zip(self.factors, columns, strict=True):
            column = read_column(values, factor.text, any_number_of_levels=True)
            if column.unusable:
                raise ScreenError(
                    f"{quoted(factor.text)} cannot be part of {quoted(self.text)} "
                    f"({column.unusable}). Leave it out."
                )
            is_flag = pd.api.types.infer_dtype(values) == "boolean"
            learnt.append(pd.Index([False, True]) if is_flag else column.levels)
        if any(levels is None for levels in learnt):
            for factor, levels in zip(self.factors, learnt, strict=True):
                if levels is not None and len(levels) > 2:
                    raise ScreenError(
                        f"{quoted(self.text)} multiplies numbers by {len(levels)} levels, which "
                        "makes no single feature. Write a term for each level of interest, "
                        f"with I({factor.text} == {quoted(levels[1])}) for {factor.text}."
                    )
        return learnt
