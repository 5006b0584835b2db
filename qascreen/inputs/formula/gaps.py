"""R's rules for missing values: a row's result is missing only if it depends on a missing value.

A column of numbers or text marks a gap with NaN, and a column of flags is of pandas' nullable type
if it has one. Each function here is one step of an expression.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags


class Rows:
    """The rows that an expression is evaluated on."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index

    def hold(self, value: Any) -> bool:
        """Tell whether a value has an entry for each row."""
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.index is self.index or value.index.equals(self.index)
        arrays = np.ndarray | pd.api.extensions.ExtensionArray
        return isinstance(value, arrays) and value.shape[:1] == self.index.shape

    def gaps(self, *values: Any) -> Flags:
        """Flag the rows in which any of the values is missing."""
        gaps = np.zeros(len(self.index), bool)
        for value in values:
            if self.hold(value):
                missing = np.asarray(pd.isna(value))
                gaps |= missing if missing.ndim == 1 else missing.reshape(len(gaps), -1).any(axis=1)
            elif isinstance(value, list | tuple):
                gaps |= self.gaps(*filter(self.hold, value))
        return gaps

    def masked(self, value: Any, gaps: Flags) -> Any:
        """Make a result missing in some rows."""
        if not (gaps.any() and self.hold(value)):
            return value
        if value.ndim > 1:
            return pd.DataFrame(value, self.index).mask(pd.Series(gaps, self.index), axis=0)
        series = pd.Series(value, self.index)
        return (series.astype("boolean") if series.dtype.kind == "b" else series).mask(gaps)

    def truth(self, value: Any) -> tuple[Flags, Flags]:
        """Read a condition: where it is true, and where it is unknown."""
        gaps = self._gaps_or_blank(value)
        if not self.hold(value):
            return np.broadcast_to(False if gaps.all() else value, gaps.shape).astype(bool), gaps
        known = np.zeros(len(gaps), bool)
        known[~gaps] = np.asarray(value)[~gaps].astype(bool)
        return known, gaps

    def flags(self, true: Flags, gaps: Flags) -> pd.Series:
        """Make a column of a condition."""
        return self.masked(pd.Series(true, self.index), gaps)

    def both(self, left: Any, right: Any) -> pd.Series:
        """``&``, which is false if either side is, whatever the other."""
        (a, a_gaps), (b, b_gaps) = self.truth(left), self.truth(right)
        return self.flags(a & b, (a_gaps | b_gaps) & (a | a_gaps) & (b | b_gaps))

    def either(self, left: Any, right: Any) -> pd.Series:
        """``|``, which is true if either side is, whatever the other."""
        (a, a_gaps), (b, b_gaps) = self.truth(left), self.truth(right)
        return self.flags(a | b, (a_gaps | b_gaps) & ~(a | b))

    def differ(self, left: Any, right: Any) -> pd.Series:
        """Exclusive or."""
        (a, a_gaps), (b, b_gaps) = self.truth(left), self.truth(right)
        return self.flags(a ^ b, a_gaps | b_gaps)

    def negate(self, value: Any) -> pd.Series:
        """``~``."""
        true, gaps = self.truth(value)
        return self.flags(~true, gaps)

    def compare(self, relation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
        """A comparison, which is unknown if either side is."""
        result = relation(as_number(left), as_number(right))
        if not self.hold(result) or result.ndim > 1:
            return result
        return self.flags(self.truth(result)[0], self.gaps(left, right, result))

    def choose(self, test: Any, yes: Any, no: Any) -> Any:
        """``ifelse``, which does not look at the branch that a row does not take."""
        true, gaps = self.truth(test)
        gaps = gaps | np.where(true, self._gaps_or_blank(yes), self._gaps_or_blank(no))
        # A bare NaN would turn the other branch into numbers or text.
        yes, no = (other if _is_blank(own) else own for own, other in ((yes, no), (no, yes)))
        yes, no = (self.truth(v)[0] if _is_nullable_flag(v) else v for v in (yes, no))
        return self.masked(pd.Series(np.where(true, yes, no), self.index), gaps)

    def select(self, condlist: Iterable[Any], choicelist: Iterable[Any], default: Any = 0) -> Any:
        """``np.select``: the choice that goes with the first condition to hold."""
        for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
            default = self.choose(test, choice, default)
        return default

    def keep_where(self, series: pd.Series, cond: Any, other: Any = np.nan) -> Any:
        """``Series.where``."""
        cond, other = (each(series) if callable(each) else each for each in (cond, other))
        if isinstance(series.dtype, pd.CategoricalDtype):
            return self.choose(cond, series.astype(object), other).astype("category")
        return self.choose(cond, series, other)

    def drop_where(self, series: pd.Series, cond: Any, other: Any = np.nan) -> Any:
        """``Series.mask``."""
        return self.keep_where(series, self.negate(cond(series) if callable(cond) else cond), other)

    def stand_in(self, value: Any) -> Any:
        """Fill a column's gaps with one of its values, for a function that takes no gaps."""
        if not (isinstance(value, pd.Series) and self.hold(value) and value.hasnans):
            return value
        known = value.dropna()
        filled = value.fillna(known.iloc[0] if len(known) else value.dtype.type(0))
        return filled.astype(bool) if filled.dtype.kind == "b" else filled

    def _gaps_or_blank(self, value: Any) -> Flags:
        return self.gaps(value) | _is_blank(value)


def arithmetic(operation: Callable[..., Any], *operands: Any) -> Any:
    """NaN carries itself through arithmetic. Flags count as 0 and 1."""
    flags = (getattr(getattr(each, "dtype", None), "kind", "") == "b" for each in operands)
    numbers = (v.astype(float) if flag else v for v, flag in zip(operands, flags, strict=True))
    return operation(*numbers)


def as_number(value: Any) -> Any:
    """Turn flags with gaps into floats, which numpy understands."""
    return value.astype(float) if _is_nullable_flag(value) else value


def _is_nullable_flag(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.BooleanDtype)


def _is_blank(value: Any) -> bool:
    return value is None or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))
