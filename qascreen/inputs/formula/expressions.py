"""Terms that are Python expressions: trained once, then evaluated on any rows."""

import ast
import re
import warnings
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.errors import ScreenError, listing, quoted, warn, written
from qascreen.inputs.formula.evaluation import Evaluation, Memory, parse, steps
from qascreen.inputs.formula.gaps import Rows
from qascreen.inputs.formula.names import resolve, rewrite
from qascreen.inputs.formula.reuse import Sample, mentioned_columns, row_vectors
from qascreen.inputs.formula.scope import MISSING, kept_copy
from qascreen.inputs.formula.tokens import Formula
from qascreen.inputs.tables.columns import (
    decoded,
    distinct_values,
    is_categorical,
    is_date,
    numbers_in,
)
from qascreen.inputs.tables.table import Table, as_series, check_alignment

MAX_TOKENS = 1000  # in one expression


class Evaluated(NamedTuple):
    """The values of a term."""

    values: pd.Series
    undefined: bool = False  # it gave NaN for some rows whose columns were present


class ColumnName(NamedTuple):
    """A term that is just a column."""

    label: Any

    @property
    def text(self) -> str:
        return str(self.label)

    def evaluate(self, table: Table) -> Evaluated:
        """Fetch the column."""
        return Evaluated(table.column(self.label))


class Expression:
    """The Python expression in a range of a formula's tokens.

    The first evaluation is training: later ones reuse what it learnt, such as a median. Two
    expressions are equal if their code is.
    """

    contrast: Any = None  # the second argument of C(), which only a regression has a use for
    sample: Sample | None = None  # format 1 stored none
    reusable: bool | None = None  # not yet tried

    def __init__(
        self, formula: Formula, first: int, stop: int, table: Table, scope: Mapping[str, Any]
    ) -> None:
        self.text = formula.excerpt(first, stop)
        self.pointer = str(formula.error("", first, stop))
        if stop - first > MAX_TOKENS:
            raise self._error(f"One expression may have at most {MAX_TOKENS} parts. Make a column.")
        self.columns: dict[str, Any] = {}  # from placeholder to label
        placeholder = partial(self._placeholder, table=table)
        pieces = [
            rewrite(formula, place, table, scope, placeholder) for place in range(first, stop)
        ]
        self.code = " ".join(pieces)
        self.bound: dict[int, str] = {}  # the steps, such as ``df.time``, that stand for columns
        self.positions = set(map(table.require, self.columns.values()))
        self.variables = resolve(self.tree, formula, range(first, stop), table, scope, self.columns)
        self._bind_columns(table)
        self.mentions_text = any(formula.tokens[at].kind == "string" for at in range(first, stop))
        self.as_text = False  # text is not read as numbers, since that would merge levels
        self.memory: Memory | None = None
        self.fingerprint: Mapping[Any, int] = {}
        self.leftovers = row_vectors(self.variables, len(table))

    def __hash__(self) -> int:
        return hash(self._form)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._form == other._form

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(self).items()
            if key not in ("tree", "_form", "contrast")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "memory" in state:
            return
        # Format 1 kept patsy's transforms alone, in the order of their names in the code.
        self.bound, self.fingerprint, self.leftovers, self.as_text = {}, {}, [], False
        calls = sorted(
            (node.col_offset, number)
            for number, node in enumerate(steps(self.tree))
            if isinstance(node, ast.Call)
            and hasattr(
                self.variables.get(getattr(node.func, "id", "")), "__patsy_stateful_transform__"
            )
        )
        learnt = (vars(self).pop("transforms") or {}).values()
        self.memory = Memory(
            {}, {number: each for (_, number), each in zip(calls, learnt, strict=False)}
        )

    @cached_property
    def tree(self) -> ast.expr:
        """The code, parsed."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return parse(self.code)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error(
                "This is not a Python expression. A name with spaces or symbols needs backticks."
            ) from None

    @cached_property
    def _form(self) -> tuple[Any, ...]:
        """The code without its spacing, quoting or spare brackets."""
        return tuple(
            (
                type(node),
                *(
                    len(v) if isinstance(v, list) else repr(v)
                    for _, v in ast.iter_fields(node)
                    if not isinstance(v, ast.AST)
                ),
            )
            for node in ast.walk(self.tree)
        )

    @property
    def constants(self) -> list[Any]:
        """The values that the code spells out."""
        return [node.value for node in ast.walk(self.tree) if isinstance(node, ast.Constant)]

    def evaluate(self, table: Table, wide: bool = False) -> Evaluated:
        """Compute the term. With `wide`, it may be a frame of several columns."""
        index, training = table.frame.index, self.memory is None
        raw = {key: table.column(label) for key, label in self.columns.items()}
        inputs = {key: self._prepare(series) for key, series in raw.items()}
        if not training:
            self._check_reuse(table, inputs)
        values = self._compute(inputs, index, training)
        if values.ndim == 2 and not wide:
            raise self._error(
                f"This gives {values.shape[1]} columns, but a term is one feature. Each feature "
                "gets its own spline, so write it plainly and set degree= and knots=."
            )
        if training:
            if values.ndim == 1 and is_categorical(values.dtype) and _merges_text(raw, inputs):
                inputs, values = self._retrain_on_text(raw, inputs, values)
            self.sample = Sample.of(inputs, _one_column(values))
            self.fingerprint = table.fingerprint
        rows = Rows(index)
        says_nan = None in self.constants or re.search(r"\b(nan|NA)\b", self.code)
        new_gaps = rows.gaps(values) & ~rows.gaps(*inputs.values())
        return Evaluated(values, bool(self.columns) and not says_nan and bool(new_gaps.any()))

    def with_reference_first(self, values: pd.Series) -> pd.Series:
        """Put first the level that ``C(x, Treatment(...))`` names, for a screen to compare with."""
        reference = getattr(self.contrast, "reference", None)
        if reference is None:
            return values
        levels = values.cat.categories.tolist()
        if reference not in levels:
            if not (isinstance(reference, int) and -len(levels) <= reference < len(levels)):
                raise self._error(
                    f"The reference {quoted(reference)} is not among the levels, "
                    f"{listing(levels, 12)}."
                )
            reference = levels[reference]  # patsy's rule for a number that is no level
        return values.cat.reorder_categories(sorted(levels, key=lambda level: level != reference))

    def detach(self) -> None:
        """Stop sharing variables with the caller."""
        kept = {name: kept_copy(value) for name, value in self.variables.items()}
        self.variables = {name: value for name, value in kept.items() if value is not MISSING}

    def _error(self, message: str) -> ScreenError:
        return ScreenError(message + self.pointer)

    def _placeholder(self, position: int, table: Table) -> str:
        key = f"_column_{position}_"
        self.columns[key] = table.labels[position]
        return key

    def _bind_columns(self, table: Table) -> None:
        """Read ``df.time`` as the data's column where it is just that, so new data has its own."""
        spent = set()
        for number, owner, position, same in mentioned_columns(self.tree, self.variables, table):
            self.positions.add(position)
            if same:
                self.bound[number] = self._placeholder(position, table)
                spent.add(owner)
        needed = {n.id for n in ast.walk(self.tree) if isinstance(n, ast.Name) and n not in spent}
        self.variables = {name: value for name, value in self.variables.items() if name in needed}

    def _check_reuse(self, table: Table, inputs: dict[str, pd.Series]) -> None:
        """Say so if the term would mean something else on these rows than it did in training."""
        if table.is_training:
            return

        def compute(inputs: Mapping[str, pd.Series], index: pd.Index) -> pd.Series:
            return _one_column(self._compute(inputs, index, False))

        if self.reusable is None:
            sample = self.sample or Sample.of(inputs, compute(inputs, table.frame.index))
            reusable = sample.is_reproduced(compute)
            self.reusable = reusable if self.sample else None
        else:
            reusable = self.reusable
        if reusable or table.has_rows_of(self.fingerprint):
            return
        if self.leftovers:
            raise self._error(
                f"This term uses {quoted(self.leftovers[0])}, whose values belong to the training "
                "rows, so it cannot be computed for new ones. Make it a column of the data, and "
                "fit again."
            )
        warn(
            f"{quoted(self.text)} depends on the other rows passed with it, so on new data it does "
            "not mean what it did in training. Make it a column of the data, and fit again."
        )

    def _retrain_on_text(
        self, raw: dict[str, pd.Series], inputs: dict[str, pd.Series], values: pd.Series
    ) -> tuple[dict[str, pd.Series], pd.Series]:
        """Keep "1.1" and "1.10" apart as levels, unless the code needs them as numbers."""
        self.as_text, memory = True, self.memory
        texts = {key: self._prepare(series) for key, series in raw.items()}
        try:
            return texts, self._compute(texts, values.index, True)
        except ScreenError:
            self.as_text, self.memory = False, memory
            return inputs, values

    def _prepare(self, series: pd.Series) -> pd.Series:
        """Copy a column for the user's code: numbers as floats, which cannot wrap around."""
        kind = series.dtype.kind
        if kind == "b" or pd.api.types.infer_dtype(series) == "boolean":
            return series.astype(object).astype("boolean" if series.isna().any() else bool)
        expects_bytes = "decode" in self.code or bytes in map(type, self.variables.values())
        if kind not in "iufmM" and not expects_bytes:
            series = decoded(series)
        if kind in "mM" or is_categorical(series.dtype):
            return series.copy()
        numbers = (
            None
            if (self.mentions_text or self.as_text) and kind not in "iuf"
            else numbers_in(series)
        )
        if numbers is not None:
            return pd.Series(numbers, index=series.index, copy=True)
        try:
            return series.astype(object).mask(distinct_values(series)[0] < 0)
        except TypeError:  # lists and the like
            return series.copy()

    def _compute(self, inputs: Mapping[str, pd.Series], index: pd.Index, training: bool) -> Any:
        try:
            computed = self._run(inputs, index, training)
        except ScreenError:
            in_days = {
                k: v / pd.Timedelta(days=1) for k, v in inputs.items() if v.dtype.kind == "m"
            }
            if not in_days:
                raise
            computed = self._run({**inputs, **in_days}, index, training)
        return self._as_column(computed, index)

    def _run(self, inputs: Mapping[str, pd.Series], index: pd.Index, training: bool) -> Any:
        memory = Memory({}, {}) if training or self.memory is None else self.memory
        try:
            with np.errstate(all="ignore"):
                evaluation = Evaluation(inputs, self.variables, Rows(index), memory, training)
                computed = evaluation.run(self.tree, self.bound)
        except Exception as error:
            cause = error.__cause__ or error
            message = f"This could not be evaluated ({type(cause).__name__}: {cause})."
            for key, label in self.columns.items():
                message = message.replace(key, str(label))
            fix = "Check the types of the columns in it."
            if "truth value" in message:
                fix = "For and, or and not, write &, | and ~, with brackets: (a > 1) & (b > 1)."
            if dated := [self.columns[key] for key, own in inputs.items() if _is_text_date(own)]:
                converted = " - ".join(f"pd.to_datetime({written(label)})" for label in dated)
                fix = f"{listing(dated)} hold dates as text. For a duration, write {converted}."
            raise self._error(f"{message} {fix}") from None
        self.memory = memory
        return computed

    def _as_column(self, computed: Any, index: pd.Index) -> Any:
        from patsy.builtins import C

        box = computed if isinstance(computed, type(C(()))) else None
        computed = computed if box is None else box.data
        shape = getattr(computed, "shape", ())
        try:
            check_alignment(computed, index, "this term")
            if isinstance(shape, tuple) and len(shape) == 2 and shape[1] > 1:
                return pd.DataFrame(np.asarray(computed, float), index)
            values = as_series(computed, "This term")
            if len(values) != len(index):
                raise ScreenError(
                    f"This term has {len(values):,} values, but the data has {len(index):,} rows. "
                    "Make it a column of the data."
                )
            if box is not None:
                values, self.contrast = _declared(values, box.levels), _checked(box.contrast)
        except (ValueError, TypeError) as error:
            raise self._error(str(error)) from None
        return values.set_axis(index)


def _is_text_date(column: pd.Series) -> bool:
    first = column.dropna()[:1].tolist()
    return bool(first) and isinstance(first[0], str) and is_date(first[0])


def _one_column(values: Any) -> pd.Series:
    return values if values.ndim == 1 else values @ np.arange(1.0, values.shape[1] + 1)


def _merges_text(raw: Mapping[str, pd.Series], inputs: Mapping[str, pd.Series]) -> bool:
    """Tell whether reading some column as numbers made two of its values one."""
    return any(
        inputs[key].dtype.kind == "f" != series.dtype.kind
        and inputs[key].nunique() < len({str(v).strip() for v in distinct_values(series)[1]})
        for key, series in raw.items()
    )


def _checked(contrast: Any) -> Any:
    coded = hasattr(contrast, "code_without_intercept") or hasattr(contrast, "column_suffixes")
    if not (contrast is None or coded or np.ndim(contrast) == 2):
        raise ScreenError(
            "The second argument of C() is a contrast, such as Treatment('a'), Sum or Poly. "
            "To cross two factors, write C(a):C(b)."
        )
    return contrast


def _declared(values: pd.Series, levels: Any) -> pd.Series:
    if levels is None:
        return values.astype("category")
    if not (values.isin(levels) | values.isna()).all():
        raise ScreenError("Some values are not among the levels given. Add them, or drop levels=.")
    return values.astype(object).astype(pd.CategoricalDtype(levels))
