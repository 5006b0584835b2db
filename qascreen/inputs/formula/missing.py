"""R's rules for missing values: a row's result is missing only if it depends on a missing value.

A column of numbers or text marks a missing value with NaN. A column of booleans that has one is of
pandas' nullable type. Most methods of `RowSelection` are one step of an expression, such as
``a & b``.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags

# What the user's code names or computes: a column, a number, a function, a module, or anything.
UserValue: TypeAlias = Any


class Condition(NamedTuple):
    """A condition that is true, false or unknown in each row."""

    is_true: Flags  # (n,) False where it is unknown
    is_missing: Flags  # (n,)

    @property
    def is_false(self) -> Flags:
        return ~(self.is_true | self.is_missing)


class RowSelection:
    """The rows that an expression is evaluated on."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index

    # Finding and marking missing values

    def is_per_row(self, value: UserValue) -> bool:
        """Tell whether a value has an entry for each row."""
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.index is self.index or value.index.equals(self.index)
        if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
            return value.shape[:1] == self.index.shape
        return False

    def any_per_row(self, values: Iterable[UserValue]) -> bool:
        """Tell whether any of some values has an entry for each row."""
        return any(self.is_per_row(value) for value in values)

    def none_missing(self) -> Flags:
        """Return flags that mark no row."""
        return np.zeros(len(self.index), bool)

    def missing_in(self, *values: UserValue) -> Flags:
        """Flag the rows in which any of some columns, matrices or lists of them is missing."""
        missing = self.none_missing()
        for value in values:
            if self.is_per_row(value):
                is_missing = np.asarray(pd.isna(value))
                if is_missing.ndim == 1:
                    missing |= is_missing
                else:
                    missing |= is_missing.reshape(len(missing), -1).any(axis=1)
            elif isinstance(value, list | tuple):
                columns = [item for item in value if self.is_per_row(item)]
                missing |= self.missing_in(*columns)
        return missing

    def masked(self, value: UserValue, missing: Flags) -> UserValue:
        """Make a result missing in some rows. One that is not per row is left as it is."""
        if not (missing.any() and self.is_per_row(value)):
            return value
        if value.ndim > 1:
            frame = pd.DataFrame(value, self.index)
            return frame.mask(pd.Series(missing, self.index), axis=0)
        series = pd.Series(value, self.index)
        if series.dtype.kind == "b":
            series = series.astype("boolean")
        return series.mask(missing)

    def filled(self, value: UserValue) -> UserValue:
        """Fill a column's missing values with one of its others, for a function that takes none.

        The caller makes the result missing in those rows, so the filler does not matter.
        """
        if not (isinstance(value, pd.Series) and self.is_per_row(value) and value.hasnans):
            return value
        known = value.dropna()
        filler = known.iloc[0] if len(known) > 0 else value.dtype.type(0)
        filled = value.fillna(filler)
        return filled.astype(bool) if filled.dtype.kind == "b" else filled

    def _missing_with_scalars(self, value: UserValue) -> Flags:
        """Flag the rows in which a value is missing. A bare NaN or None is missing in all."""
        if _is_missing_scalar(value):
            return np.ones(len(self.index), bool)
        return self.missing_in(value)

    # Logic

    def condition(self, value: UserValue) -> Condition:
        """Read a column or a single value as a condition on each row."""
        missing = self._missing_with_scalars(value)
        is_true = np.zeros(len(missing), bool)
        if self.is_per_row(value):
            is_true[~missing] = np.asarray(value)[~missing].astype(bool)
        elif not missing.all():
            is_true = np.broadcast_to(value, missing.shape).astype(bool)
        return Condition(is_true, missing)

    def boolean_column(self, is_true: Flags, missing: Flags) -> pd.Series:
        """Make a column of a condition."""
        return self.masked(pd.Series(is_true, self.index), missing)

    def logical_and(self, left: UserValue, right: UserValue) -> pd.Series:
        """Compute ``&``, which is false if either side is false, even if the other is missing."""
        first = self.condition(left)
        second = self.condition(right)
        is_true = first.is_true & second.is_true
        is_false = first.is_false | second.is_false
        return self.boolean_column(is_true, ~(is_true | is_false))

    def logical_or(self, left: UserValue, right: UserValue) -> pd.Series:
        """Compute ``|``, which is true if either side is true, even if the other is missing."""
        first = self.condition(left)
        second = self.condition(right)
        is_true = first.is_true | second.is_true
        is_false = first.is_false & second.is_false
        return self.boolean_column(is_true, ~(is_true | is_false))

    def logical_xor(self, left: UserValue, right: UserValue) -> pd.Series:
        """Compute the exclusive or, which is missing if either side is."""
        first = self.condition(left)
        second = self.condition(right)
        missing = first.is_missing | second.is_missing
        return self.boolean_column(first.is_true ^ second.is_true, missing)

    def logical_not(self, value: UserValue) -> pd.Series:
        """Compute ``~``, which is missing where its operand is."""
        condition = self.condition(value)
        return self.boolean_column(~condition.is_true, condition.is_missing)

    def compare(
        self, relation: Callable[..., UserValue], left: UserValue, right: UserValue
    ) -> UserValue:
        """Compute a comparison such as ``<``, which is missing if either side is."""
        result = relation(for_numpy(left), for_numpy(right))
        if not self.is_per_row(result) or result.ndim > 1:
            return result
        is_true = self.condition(result).is_true
        return self.boolean_column(is_true, self.missing_in(left, right, result))

    # Choices. The arguments are named as in the function that each method stands in for, since
    # the user may pass them by name.

    def if_else(self, test: UserValue, yes: UserValue, no: UserValue) -> pd.Series:
        """Compute ``ifelse`` or ``np.where``. The branch that a row does not take is ignored."""
        condition = self.condition(test)
        missing_in_branch = np.where(
            condition.is_true, self._missing_with_scalars(yes), self._missing_with_scalars(no)
        )
        chosen = np.where(condition.is_true, self._branch(yes, no), self._branch(no, yes))
        return self.masked(pd.Series(chosen, self.index), condition.is_missing | missing_in_branch)

    def _branch(self, branch: UserValue, other: UserValue) -> UserValue:
        """Prepare a branch for ``np.where``. The rows in which it is missing are masked later."""
        if _is_missing_scalar(branch):
            branch = other  # a bare NaN would turn the other branch into numbers or text
        if is_nullable_boolean(branch):
            return self.condition(branch).is_true
        return branch

    def select(
        self, condlist: Iterable[UserValue], choicelist: Iterable[UserValue], default: UserValue = 0
    ) -> UserValue:
        """Compute ``np.select``: the choice that goes with the first condition to hold."""
        cases = list(zip(condlist, choicelist, strict=True))
        result = default
        for test, choice in reversed(cases):
            result = self.if_else(test, choice, result)
        return result

    def where(self, series: pd.Series, cond: UserValue, other: UserValue = np.nan) -> pd.Series:
        """Compute ``Series.where``, which keeps the values where a condition holds."""
        if callable(cond):
            cond = cond(series)
        if callable(other):
            other = other(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return self.if_else(cond, series.astype(object), other).astype("category")
        return self.if_else(cond, series, other)

    def mask(self, series: pd.Series, cond: UserValue, other: UserValue = np.nan) -> pd.Series:
        """Compute ``Series.mask``, which replaces the values where a condition holds."""
        if callable(cond):
            cond = cond(series)
        return self.where(series, self.logical_not(cond), other)


def arithmetic(operation: Callable[..., UserValue], *operands: UserValue) -> UserValue:
    """Apply an arithmetic operator, with booleans as 0 and 1. NaN carries itself through."""
    numbers = []
    for operand in operands:
        dtype = getattr(operand, "dtype", None)
        is_boolean = getattr(dtype, "kind", "") == "b"
        numbers.append(operand.astype(float) if is_boolean else operand)
    return operation(*numbers)


def for_numpy(value: UserValue) -> UserValue:
    """Turn nullable booleans into floats, which numpy understands. Leave all else as it is."""
    return value.astype(float) if is_nullable_boolean(value) else value


def is_nullable_boolean(value: object) -> bool:
    """Tell whether a value is a column of pandas' booleans, which may be missing."""
    return isinstance(getattr(value, "dtype", None), pd.BooleanDtype)


def _is_missing_scalar(value: object) -> bool:
    return value is None or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))
