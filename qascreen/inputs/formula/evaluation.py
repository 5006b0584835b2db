"""Evaluate an expression a step at a time.

Python's own `eval` would lose missing values in a comparison, and take ``x.median()`` afresh from
new rows. Here each step follows the rules of `missing.py`, and what a step learns from the training
rows as a whole is kept for later ones. There is no recursion, so a long sum is no deeper than a
short one.
"""

import ast
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags
from qascreen.inputs.formula.missing import (
    RowSelection,
    UserValue,
    arithmetic,
    for_numpy,
    is_nullable_boolean,
)
from qascreen.inputs.formula.steps import OPERATORS, operands, steps

Function = Callable[..., UserValue]

# A step that uses a function or a keyword of one of these names has said what a missing value
# becomes, so its result is not made missing again.
_TESTS_FOR_MISSING = {"isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
_FILLS_MISSING = {
    "fillna",
    "nan_to_num",
    "combine_first",
    "replace",
    "ffill",
    "bfill",
    "interpolate",
}
_SKIPS_MISSING = {"fmin", "fmax", "nansum", "nanmean", "nanmedian", "nanmin", "nanmax"}
_KEYWORDS_FOR_MISSING = {"fill_value", "na"}
HANDLES_MISSING = _TESTS_FOR_MISSING | _FILLS_MISSING | _SKIPS_MISSING | _KEYWORDS_FOR_MISSING

_LOGICAL_OPERATORS: dict[type[ast.AST], Function] = {
    ast.BitAnd: RowSelection.logical_and,
    ast.BitOr: RowSelection.logical_or,
    ast.Invert: RowSelection.logical_not,
}
# Each function that would mistake a missing value for true or false, and what stands in for it.
_REPLACEMENTS: list[tuple[Function, Function]] = [
    (np.where, RowSelection.if_else),
    (np.select, RowSelection.select),
    (np.logical_and, RowSelection.logical_and),
    (np.logical_or, RowSelection.logical_or),
    (np.logical_xor, RowSelection.logical_xor),
    (np.logical_not, RowSelection.logical_not),
    (pd.Series.where, RowSelection.where),
    (pd.Series.mask, RowSelection.mask),
]
# Besides scalars, these can be a summary of the rows, as a list of quantiles is.
_CONTAINERS = (
    np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical | list | tuple | dict
)


class Memory(NamedTuple):
    """What an expression learnt from the training rows, by the number of the step.

    Attributes
    ----------
    statistics : dict
        The result of each step that summarises the rows, such as ``x.median()``.
    transforms : dict
        The state of each call that learns from the rows, as a dict. For one of patsy's stateful
        transforms, such as ``center``, it is the object's attributes. For ``pd.cut`` and
        ``pd.qcut`` it is the arguments `inner_edges`, `dtype` and `right` of `_bin`.
    """

    statistics: dict[int, UserValue]
    transforms: dict[int, dict[str, UserValue]]


class Result(NamedTuple):
    """The result of a step."""

    value: UserValue
    missing: Flags  # (n,) for an accessor such as ``x.str``, those of the column behind it
    depends_on_rows: bool


class _Call(NamedTuple):
    """A function with its arguments."""

    function: Function
    arguments: list[UserValue]
    keywords: dict[str, UserValue]

    @classmethod
    def of(cls, node: ast.Call, values: Sequence[UserValue]) -> "_Call":
        """Sort the values of a call's operands, which come in the order of `operands`."""
        function = values[0]
        if isinstance(node.func, ast.Attribute):
            function = getattr(values[0], node.func.attr)
        first_named = 1 + len(node.args)
        names = [str(keyword.arg) for keyword in node.keywords]
        keywords = dict(zip(names, values[first_named:], strict=True))
        return cls(function, list(values[1:first_named]), keywords)


class Evaluation:
    """One pass over an expression. In `training` it fills the memory, and otherwise it reads it.

    `columns` and `variables` give the values of the names in the code.
    """

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        variables: Mapping[str, UserValue],
        rows: RowSelection,
        memory: Memory,
        training: bool,
    ) -> None:
        self.columns = columns
        self.namespace = {**variables, **columns}
        self.rows = rows
        self.memory = memory
        self.training = training

    def run(self, tree: ast.expr, column_steps: Mapping[int, str]) -> UserValue:
        """Evaluate a tree. `column_steps` names the column that some steps stand for."""
        number_of = {node: number for number, node in enumerate(steps(tree))}
        results: dict[ast.expr, Result] = {}
        pending = [tree]
        while pending:
            node = pending[-1]
            number = number_of[node]
            parts = operands(node)
            if number in self.memory.statistics:
                results[node] = self._constant(self.memory.statistics[number])
            elif number in column_steps:
                results[node] = self._column(column_steps[number])
            elif parts is None:
                results[node] = self._evaluate_whole(node, number)
            elif all(part in results for part in parts):
                inputs = [results.pop(part) for part in parts]
                value = self._evaluate_step(node, number, inputs)
                results[node] = self._result(value, number, inputs)
            else:
                # The step stays on the stack, and is met again once its operands are done.
                pending.extend(parts)
                continue
            pending.pop()
        return results[tree].value

    def _constant(self, value: UserValue) -> Result:
        return Result(value, self.rows.none_missing(), depends_on_rows=False)

    def _column(self, name: str) -> Result:
        column = self.columns[name]
        return Result(column, self.rows.missing_in(column), depends_on_rows=True)

    def _missing_in_any(self, inputs: Sequence[Result]) -> Flags:
        missing = self.rows.none_missing()
        for result in inputs:
            missing |= result.missing
        return missing

    def _result(self, value: UserValue, number: int, inputs: Sequence[Result]) -> Result:
        """Find where a step's value is missing, and remember it if it summarises the rows."""
        rows = self.rows
        depends_on_rows = any(result.depends_on_rows for result in inputs)
        if rows.is_per_row(value):
            if isinstance(value, pd.Series) and pd.api.types.infer_dtype(value) == "boolean":
                # Booleans may come as objects, with NaN among them.
                condition = rows.condition(value)
                value = rows.boolean_column(condition.is_true, condition.is_missing)
            return Result(value, rows.missing_in(value), depends_on_rows)

        is_list_of_columns = isinstance(value, list | tuple) and rows.any_per_row(value)
        is_plain_data = pd.api.types.is_scalar(value) or isinstance(value, _CONTAINERS)
        if is_list_of_columns or not is_plain_data:
            # The rows are still inside it, as they are in ``x.str`` or ``x.groupby(g)``.
            return Result(value, self._missing_in_any(inputs), depends_on_rows)

        if depends_on_rows and self.training:
            self.memory.statistics[number] = value
        return self._constant(value)

    def _evaluate_whole(self, node: ast.expr, number: int) -> Result:
        """Evaluate a step with no operands: a constant, a name, or code that is left to Python."""
        if isinstance(node, ast.Constant):
            return self._constant(node.value)
        if isinstance(node, ast.Name) and node.id in self.namespace:
            value = self.namespace[node.id]
            return Result(value, self.rows.missing_in(value), node.id in self.columns)

        code = compile(ast.Expression(node), "<formula>", "eval")
        value = eval(code, dict(self.namespace))

        names_used = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        inputs = [self._column(name) for name in self.columns if name in names_used]
        if isinstance(node, ast.ListComp) and inputs and len(value) == len(self.rows.index):
            value = pd.Series(value, self.rows.index)
        if not _mentions_missing_values(node):
            value = self.rows.masked(value, self._missing_in_any(inputs))
        return self._result(value, number, inputs)

    def _evaluate_step(self, node: ast.expr, number: int, inputs: Sequence[Result]) -> UserValue:
        """Evaluate a step from the results of its operands."""
        values = [result.value for result in inputs]
        match node:
            case ast.BinOp(op=op) | ast.UnaryOp(op=op):
                return self._apply_operator(type(op), values)
            case ast.Compare(ops=ops):
                return self._compare(ops, values)
            case ast.Call():
                return self._call(node, number, inputs)
            case ast.Attribute(attr=name):
                return self.rows.masked(getattr(values[0], name), inputs[0].missing)
            case ast.Subscript():
                container, key = values
                if is_nullable_boolean(key):
                    key = self.rows.condition(key).is_true
                return container[key]
            case ast.List():
                return values
            case _:
                return tuple(values)

    def _apply_operator(self, operator: type[ast.AST], values: Sequence[UserValue]) -> UserValue:
        if operator not in _LOGICAL_OPERATORS:
            return arithmetic(OPERATORS[operator], *values)
        # On integers, and away from the rows, & | and ~ keep the meaning that Python gives them.
        are_integers = all(np.asarray(value).dtype.kind in "iu" for value in values)
        if are_integers or not self.rows.any_per_row(values):
            return OPERATORS[operator](*values)
        return _LOGICAL_OPERATORS[operator](self.rows, *values)

    def _compare(self, operators: Sequence[ast.cmpop], values: Sequence[UserValue]) -> UserValue:
        """Evaluate a comparison. A chain such as ``1 < x < 3`` holds where all its links do."""
        links = []
        for i, operator in enumerate(operators):
            relation = OPERATORS[type(operator)]
            links.append(self.rows.compare(relation, values[i], values[i + 1]))
        return reduce(self.rows.logical_and, links)

    def _call(self, node: ast.Call, number: int, inputs: Sequence[Result]) -> UserValue:
        """Call a function or a method, and make its result missing where an operand is."""
        values = [result.value for result in inputs]
        call = _Call.of(node, values)
        owner = values[0] if isinstance(node.func, ast.Attribute) else None

        # 1. Some functions have rules of their own for missing values.
        replacement = self._replacement(call, owner)
        if replacement is not None:
            return replacement(*call.arguments, **call.keywords)
        if getattr(call.function, "__module__", "") in ("patsy.builtins", "patsy.categorical"):
            return call.function(*call.arguments, **call.keywords)  # I() and C() only wrap a value

        # 2. Call the function, in its trained form if it has one.
        missing = self._missing_in_any(inputs)
        trained = self._trained_form(call, number)
        name = _function_name(node, call)
        try:
            prepared = [value if value is owner else for_numpy(value) for value in values]
            result = _invoke(node, prepared, trained)
        except Exception:
            if not missing.any():
                raise
            # The missing values may be what it failed on, so it is tried again without them.
            prepare = for_numpy if name in HANDLES_MISSING else self.rows.filled
            result = _invoke(node, [prepare(value) for value in values], trained)

        # 3. The result is missing where an operand is, unless the call says otherwise.
        if _handles_missing_values(node, call):
            return result
        return self.rows.masked(result, missing)

    def _replacement(self, call: _Call, owner: UserValue) -> Function | None:
        """Return the method of `RowSelection` that stands in for a call, if there is one."""
        unbound = getattr(call.function, "__func__", call.function)
        for function, replacement in _REPLACEMENTS:
            if function is not unbound:
                continue
            if function is np.where and len(call.arguments) != 3:
                return None  # with one argument it finds positions, and chooses nothing
            if self.rows.is_per_row(owner):
                return partial(replacement, self.rows, owner)
            # np.select has its columns inside lists.
            if function is np.select or self.rows.any_per_row(call.arguments):
                return partial(replacement, self.rows)
        return None

    def _trained_form(self, call: _Call, number: int) -> Function | None:
        """Return the trained form of a function that would learn from any rows it is given."""
        transforms = self.memory.transforms
        transform_class = getattr(call.function, "__patsy_stateful_transform__", None)
        if transform_class is not None:
            if self.training and number not in transforms:
                transforms[number] = self._train_transform(transform_class, call)
            if number in transforms:
                transform = transform_class()
                vars(transform).update(transforms[number])
                return transform.transform
        elif _learns_bins(call):
            if self.training:
                transforms[number] = _train_bins(call)
            if number in transforms:
                return lambda x, *_, **__: _bin(x, **transforms[number])
        return None

    def _train_transform(self, transform_class: Function, call: _Call) -> dict[str, UserValue]:
        """Train one of patsy's stateful transforms on the complete rows, and return its state."""
        is_complete = ~self.rows.missing_in(*call.arguments)
        arguments = []
        for argument in call.arguments:
            if self.rows.is_per_row(argument):
                argument = for_numpy(argument)[is_complete]
            arguments.append(argument)
        transform = transform_class()
        transform.memorize_chunk(*arguments, **call.keywords)
        transform.memorize_finish()
        # patsy's objects refuse to be pickled, but their attributes do not.
        return dict(vars(transform))


def _invoke(node: ast.Call, values: Sequence[UserValue], trained: Function | None) -> UserValue:
    """Make a call on some values of its operands, through the trained function if there is one."""
    call = _Call.of(node, values)
    function = call.function if trained is None else trained
    return function(*call.arguments, **call.keywords)


def _function_name(node: ast.Call, call: _Call) -> str:
    if isinstance(node.func, ast.Attribute):
        return node.func.attr
    return getattr(call.function, "__name__", "")


def _handles_missing_values(node: ast.Call, call: _Call) -> bool:
    """Tell whether a call says for itself what a missing value becomes."""
    name = _function_name(node, call)
    if name in HANDLES_MISSING or not HANDLES_MISSING.isdisjoint(call.keywords):
        return True
    if name == "map" and not any(callable(argument) for argument in call.arguments):
        return True  # a look-up table may have an entry for NaN, and gives NaN if it has none
    lambdas = [argument for argument in node.args if isinstance(argument, ast.Lambda)]
    return any(_mentions_missing_values(function) for function in lambdas)


def _mentions_missing_values(code: ast.AST) -> bool:
    """Tell whether some code uses any of the names in `HANDLES_MISSING`."""
    for node in ast.walk(code):
        if isinstance(node, ast.Attribute) and node.attr in HANDLES_MISSING:
            return True
        if isinstance(node, ast.Name) and node.id in HANDLES_MISSING:
            return True
    return False


def _learns_bins(call: _Call) -> bool:
    """Tell whether a call cuts a column at edges that it takes from the column itself."""
    if call.function is pd.cut:
        bins = call.arguments[1] if len(call.arguments) > 1 else call.keywords.get("bins")
        return pd.api.types.is_integer(bins)
    return call.function is pd.qcut


def _train_bins(call: _Call) -> dict[str, UserValue]:
    """Run ``pd.cut`` or ``pd.qcut``, and return the arguments with which `_bin` repeats it."""
    keywords = call.keywords | {"retbins": True}
    binned, edges = call.function(*call.arguments, **keywords)
    return {"inner_edges": edges[1:-1], "dtype": binned.dtype, "right": keywords.get("right", True)}


def _bin(x: UserValue, inner_edges: UserValue, dtype: object, right: bool) -> pd.Series:
    """Put values in the bins of training. Those beyond its range fall in the outermost bins."""
    codes = np.searchsorted(inner_edges, x, side="left" if right else "right")
    index = getattr(x, "index", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), index)
    return pd.Series(codes, index)
