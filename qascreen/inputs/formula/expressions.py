"""The factors that terms are made of: a plain column, or a Python expression.

An expression is trained once, and can then be evaluated on any rows. `names.py` makes one from the
tokens of a formula.
"""

import ast
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.stored import Unopened
from qascreen.errors import ScreenError, listing, quoted, warn, written
from qascreen.inputs.formula.evaluation import Evaluation, Memory
from qascreen.inputs.formula.missing import RowSelection, UserValue
from qascreen.inputs.formula.reuse import Sample
from qascreen.inputs.formula.scope import detached
from qascreen.inputs.formula.steps import parse
from qascreen.inputs.tables.columns import (
    decoded,
    distinct_values,
    is_categorical,
    is_date,
    numbers_in,
)
from qascreen.inputs.tables.conversion import as_series, check_alignment
from qascreen.inputs.tables.table import Table

Inputs = Mapping[str, pd.Series]  # the columns of an expression, by placeholder


class Evaluated(NamedTuple):
    """The values of a term."""

    values: pd.Series
    undefined: bool = False  # it gave NaN for some rows whose columns were present


class ColumnName(NamedTuple):
    """A term that is just a column."""

    label: Hashable

    @property
    def text(self) -> str:
        """The term as it is written."""
        return str(self.label)

    def evaluate(self, table: Table) -> Evaluated:
        """Fetch the column."""
        return Evaluated(table.column(self.label))


@dataclass(eq=False, repr=False)
class Expression:
    """A term that is Python code, such as ``log(age)`` or ``I(x > x.median())``.

    The first evaluation is training: later ones reuse what it learnt, such as the median. Two
    expressions are equal if their code is. The attributes below are all that is stored.

    Attributes
    ----------
    text : str
        The term as the user wrote it.
    pointer : str
        The lines that follow an error, and show where the term stands in the formula.
    code : str
        The term as Python, with a placeholder such as ``_column_3_`` for each column.
    columns : dict
        From each placeholder to the label of its column.
    has_string : bool
        Whether the code has a string in it. Its text columns are then not read as numbers.
    positions : set of int
        Where the columns that the term mentions lie in the training table.
    variables : dict
        The value of every other name in the code: the user's data, functions and modules.
    column_steps : dict
        From the number of each step that stands for a column, as ``df.time`` may, to a placeholder.
    row_variables : list of str
        The variables that have an entry for each training row, and so suit no other rows.
    keeps_text : bool
        Whether text columns stay text because reading them as numbers would merge levels.
    memory : Memory, or None before training
        What the steps learnt from the training rows.
    sample : Sample or None
        A few training rows, on which to try whether the term depends on the other rows.
    is_reusable : bool, or None until new data is met
        Whether the term passed that trial.
    training_fingerprint : dict
        The training table's `fingerprint`.
    """

    text: str
    pointer: str
    code: str
    columns: dict[str, Hashable]
    has_string: bool
    positions: set[int] = field(default_factory=set)
    variables: dict[str, UserValue] = field(default_factory=dict)
    column_steps: dict[int, str] = field(default_factory=dict)
    row_variables: list[str] = field(default_factory=list)
    keeps_text: bool = False
    memory: Memory | None = None
    sample: Sample | None = None
    is_reusable: bool | None = None
    training_fingerprint: Mapping[Hashable, int] = field(default_factory=dict)

    # The second argument of C(). Every evaluation sets it afresh, so it is not a stored field.
    contrast = None

    def __getstate__(self) -> dict[str, UserValue]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __hash__(self) -> int:
        return hash(self._structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._structure == other._structure

    @cached_property
    def tree(self) -> ast.expr:
        """The code, parsed."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # such as Python's about an odd escape in a string
                return parse(self.code)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error(
                "This is not a Python expression. A name with spaces or symbols needs backticks."
            ) from None

    @cached_property
    def _structure(self) -> tuple[Hashable, ...]:
        """The code without its spacing, quoting or spare brackets.

        `ast.dump` would serve, but it recurses, and a long sum would overflow the stack.
        """
        structure: list[Hashable] = []
        for node in ast.walk(self.tree):
            structure.append(type(node).__name__)
            for _, value in ast.iter_fields(node):
                if isinstance(value, list):
                    structure.append(len(value))
                elif not isinstance(value, ast.AST):
                    structure.append(repr(value))
        return tuple(structure)

    @property
    def constants(self) -> list[object]:
        """The values that the code spells out."""
        return [node.value for node in ast.walk(self.tree) if isinstance(node, ast.Constant)]

    def evaluate(self, table: Table, wide: bool = False) -> Evaluated:
        """Compute the term. With `wide`, it may be a frame of several columns."""
        self._refuse_unopened_variables()
        index = table.frame.index
        training = self.memory is None
        raw = {name: table.column(label) for name, label in self.columns.items()}
        inputs = self._prepare_all(raw)
        if not training:
            self._check_reuse(table, inputs)

        values = self._compute(inputs, index, training)
        if values.ndim == 2 and not wide:
            raise self._error(
                f"This gives {values.shape[1]} columns, but a term is one feature. Each feature "
                "gets its own spline, so write it plainly and set degree= and knots=."
            )

        if training:
            is_factor = values.ndim == 1 and is_categorical(values.dtype)
            if is_factor and _merges_text(raw, inputs):
                inputs, values = self._retrain_on_text(raw, inputs, values)
            self.sample = Sample.of(inputs, _as_one_column(values))
            self.training_fingerprint = table.fingerprint
        return Evaluated(values, self._is_undefined_somewhere(inputs, values))

    def with_reference_first(self, values: pd.Series) -> pd.Series:
        """Put first the level that ``C(x, Treatment(...))`` names, for a screen to compare with."""
        reference = getattr(self.contrast, "reference", None)
        if reference is None:
            return values
        levels = values.cat.categories.tolist()
        if reference in levels:
            place = levels.index(reference)
        elif isinstance(reference, int) and -len(levels) <= reference < len(levels):
            place = reference  # patsy takes a number that is no level for a position
        else:
            raise self._error(
                f"The reference {quoted(reference)} is not among the levels, {listing(levels, 12)}."
            )
        first = levels.pop(place)
        return values.cat.reorder_categories([first, *levels])

    def detach(self) -> None:
        """Stop sharing variables with the caller, who may edit them later."""
        self.variables = detached(self.variables)

    def _error(self, message: str) -> ScreenError:
        return ScreenError(message + self.pointer)

    def _refuse_unopened_variables(self) -> None:
        for value in self.variables.values():
            if isinstance(value, Unopened):
                raise self._error(value.reason)

    # Preparing the columns

    def _prepare_all(self, raw: Inputs) -> Inputs:
        return {name: self._prepare(column) for name, column in raw.items()}

    def _prepare(self, column: pd.Series) -> pd.Series:
        """Copy a column for the user's code, with numbers as floats, which cannot wrap around."""
        kind = column.dtype.kind
        if kind == "b" or pd.api.types.infer_dtype(column) == "boolean":
            dtype = "boolean" if column.isna().any() else bool
            return column.astype(object).astype(dtype)

        is_number = kind in "iuf"
        is_time = kind in "mM"
        if not (is_number or is_time or self._expects_bytes()):
            column = decoded(column)
        if is_time or is_categorical(column.dtype):
            return column.copy()

        if is_number or not (self.has_string or self.keeps_text):
            numbers = numbers_in(column)
            if numbers is not None:
                return pd.Series(numbers, index=column.index, copy=True)
        try:
            codes, _ = distinct_values(column)
        except TypeError:  # the values cannot be hashed, as lists cannot
            return column.copy()
        return column.astype(object).mask(codes < 0)  # blank text becomes NaN

    def _expects_bytes(self) -> bool:
        """Tell whether the code deals with bytes itself, so that they must not be decoded."""
        uses_bytes = any(type(value) is bytes for value in self.variables.values())
        return uses_bytes or "decode" in self.code

    def _retrain_on_text(
        self, raw: Inputs, inputs: Inputs, values: pd.Series
    ) -> tuple[Inputs, pd.Series]:
        """Keep "1.1" and "1.10" apart as levels, unless the code needs them as numbers.

        Returns the inputs and values to go on with, which in that case are those passed in.
        """
        memory_of_numbers = self.memory
        self.keeps_text = True
        text_inputs = self._prepare_all(raw)
        try:
            return text_inputs, self._compute(text_inputs, values.index, training=True)
        except ScreenError:
            self.keeps_text = False
            self.memory = memory_of_numbers
            return inputs, values

    # Running the code

    def _compute(self, inputs: Inputs, index: pd.Index, training: bool) -> pd.Series | pd.DataFrame:
        """Run the code. If it fails on durations, as ``log`` does, give it them in days."""
        try:
            computed = self._run(inputs, index, training)
        except ScreenError:
            durations = [name for name, column in inputs.items() if column.dtype.kind == "m"]
            if not durations:
                raise
            in_days = {name: inputs[name] / pd.Timedelta(days=1) for name in durations}
            computed = self._run({**inputs, **in_days}, index, training)

        try:
            return self._as_columns(computed, index)
        except (ValueError, TypeError) as error:
            raise self._error(str(error)) from None

    def _run(self, inputs: Inputs, index: pd.Index, training: bool) -> UserValue:
        """Evaluate the tree once. What it learns is kept only if it succeeds."""
        memory = self.memory
        if training or memory is None:
            memory = Memory(statistics={}, transforms={})
        evaluation = Evaluation(inputs, self.variables, RowSelection(index), memory, training)
        try:
            with np.errstate(all="ignore"):  # undefined values get a notice of their own
                computed = evaluation.run(self.tree, self.column_steps)
        except Exception as error:
            raise self._error(self._explain_failure(error, inputs)) from None
        self.memory = memory
        return computed

    def _explain_failure(self, error: Exception, inputs: Inputs) -> str:
        """Say what the user's code raised, in the user's own names, and how to mend it."""
        cause = error if error.__cause__ is None else error.__cause__
        message = f"This could not be evaluated ({type(cause).__name__}: {cause})."
        for placeholder, label in self.columns.items():
            message = message.replace(placeholder, str(label))

        dates = [self.columns[name] for name in inputs if _holds_dates_as_text(inputs[name])]
        if dates:
            difference = " - ".join(f"pd.to_datetime({written(label)})" for label in dates)
            advice = f"{listing(dates)} hold dates as text. For a duration, write {difference}."
        elif "truth value" in message:
            advice = "For and, or and not, write &, | and ~, with brackets: (a > 1) & (b > 1)."
        else:
            advice = "Check the types of the columns in it."
        return f"{message} {advice}"

    def _as_columns(self, computed: UserValue, index: pd.Index) -> pd.Series | pd.DataFrame:
        """Turn what the code gave into a column on the table's rows, or a frame of several."""
        from patsy.builtins import C

        # C() returns its arguments in a box, whose class patsy does not export.
        box = None
        if isinstance(computed, type(C(()))):
            box = computed
            computed = box.data

        check_alignment(computed, index, "this term")
        shape = getattr(computed, "shape", ())
        if isinstance(shape, tuple) and len(shape) == 2 and shape[1] > 1:
            return pd.DataFrame(np.asarray(computed, float), index)

        values = as_series(computed, "This term")
        if len(values) != len(index):
            raise ScreenError(
                f"This term has {len(values):,} values, but the data has {len(index):,} rows. "
                "Make it a column of the data."
            )
        if box is not None:
            values = _as_categorical(values, box.levels)
            _check_contrast(box.contrast)
            self.contrast = box.contrast
        return values.set_axis(index)

    # Checking the result

    def _is_undefined_somewhere(self, inputs: Inputs, values: pd.Series | pd.DataFrame) -> bool:
        """Tell whether the term is missing where its columns are not, without meaning to be."""
        asks_for_missing = None in self.constants or re.search(r"\b(nan|NA)\b", self.code)
        if asks_for_missing or not self.columns:
            return False
        rows = RowSelection(values.index)
        newly_missing = rows.missing_in(values) & ~rows.missing_in(*inputs.values())
        return bool(newly_missing.any())

    def _check_reuse(self, table: Table, inputs: Inputs) -> None:
        """Say so if the term would mean something else on these rows than it did in training."""
        if table.is_training or self._passes_trial(inputs, table.frame.index):
            return
        if table.has_rows_of(self.training_fingerprint):
            return
        if self.row_variables:
            raise self._error(
                f"This term uses {quoted(self.row_variables[0])}, whose values belong to the "
                "training rows, so it cannot be computed for new ones. Make it a column of the "
                "data, and fit again."
            )
        warn(
            f"{quoted(self.text)} depends on the other rows passed with it, so on new data it does "
            "not mean what it did in training. Make it a column of the data, and fit again."
        )

    def _passes_trial(self, inputs: Inputs, index: pd.Index) -> bool:
        """Tell whether the term gives a row the same value, whatever rows come with it."""

        def compute(inputs: Inputs, index: pd.Index) -> pd.Series:
            return _as_one_column(self._compute(inputs, index, training=False))

        if self.sample is None:
            # The first storage format has no sample, so the trial uses the rows at hand.
            return Sample.of(inputs, compute(inputs, index)).is_reproduced(compute)
        if self.is_reusable is None:
            self.is_reusable = self.sample.is_reproduced(compute)
        return self.is_reusable


def _holds_dates_as_text(column: pd.Series) -> bool:
    """Tell from its first value whether a column holds dates that are written as text."""
    present = column.dropna()
    if present.empty:
        return False
    first = present.iloc[0]
    return isinstance(first, str) and is_date(first)


def _as_one_column(values: pd.Series | pd.DataFrame) -> pd.Series:
    """Sum several columns with unequal weights, so that a change in any of them shows."""
    if values.ndim == 1:
        return values
    return values @ np.arange(1.0, values.shape[1] + 1)


def _merges_text(raw: Inputs, inputs: Inputs) -> bool:
    """Tell whether reading some column as numbers made two of its values one."""
    for name, column in raw.items():
        became_numbers = inputs[name].dtype.kind == "f" and column.dtype.kind != "f"
        if became_numbers:
            _, distinct = distinct_values(column)
            spellings = {str(value).strip() for value in distinct}
            if inputs[name].nunique() < len(spellings):
                return True
    return False


def _as_categorical(values: pd.Series, levels: UserValue) -> pd.Series:
    """Make the factor that ``C(values, levels=levels)`` stands for."""
    if levels is None:
        return values.astype("category")
    is_allowed = values.isin(levels) | values.isna()
    if not is_allowed.all():
        raise ScreenError("Some values are not among the levels given. Add them, or drop levels=.")
    return values.astype(object).astype(pd.CategoricalDtype(levels))


def _check_contrast(contrast: UserValue) -> None:
    """Refuse a second argument of ``C()`` that is neither a contrast of patsy's nor a matrix."""
    is_coding = hasattr(contrast, "code_without_intercept")  # such as Treatment or Sum
    is_contrast_matrix = hasattr(contrast, "column_suffixes")
    if contrast is None or is_coding or is_contrast_matrix or np.ndim(contrast) == 2:
        return
    raise ScreenError(
        "The second argument of C() is a contrast, such as Treatment('a'), Sum or Poly. "
        "To cross two factors, write C(a):C(b)."
    )
