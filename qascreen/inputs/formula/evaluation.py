"""Evaluate an expression a step at a time.

Python's own `eval` would lose gaps in a comparison, and take ``x.median()`` afresh from new rows.
Here each step follows the rules of `gaps.py`, and what a step learns from the training rows as a
whole is kept for later ones. There is no recursion, so a long sum is no deeper than a short one.
"""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags
from qascreen.inputs.formula.gaps import Rows, arithmetic, as_number

# A step that calls one of these has said what a gap becomes.
GAP_AWARE = {
    *("isna", "isnull", "isnan", "notna", "notnull", "isfinite"),
    *("fillna", "nan_to_num", "combine_first", "fmin", "fmax", "replace", "ffill", "bfill"),
    *("interpolate", "nansum", "nanmean", "nanmedian", "nanmin", "nanmax", "fill_value", "na"),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.MatMult: operator.matmul, ast.USub: operator.neg,
    ast.UAdd: operator.pos, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.Invert: operator.invert, ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt,
    ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: Rows.both, ast.BitOr: Rows.either, ast.Invert: Rows.negate,
}  # fmt: skip
_RULES: list[tuple[Any, Callable[..., Any]]] = [
    (np.where, Rows.choose), (np.select, Rows.select), (np.logical_and, Rows.both),
    (np.logical_or, Rows.either), (np.logical_xor, Rows.differ), (np.logical_not, Rows.negate),
    (pd.Series.where, Rows.keep_where), (pd.Series.mask, Rows.drop_where),
]  # fmt: skip
_STATISTICS = (
    np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical | list | tuple | dict
)


class Value(NamedTuple):
    """The result of a step."""

    data: Any
    gaps: Flags  # also of the rows behind an accessor, such as ``x.str``
    varies: bool  # it comes from the columns


class Memory(NamedTuple):
    """What training learnt, by the number of the step."""

    statistics: dict[int, Any]
    transforms: dict[int, Any]


def parse(code: str) -> ast.expr:
    """Read an expression."""
    tree = ast.parse(f"({code})", mode="eval").body
    for node in list(ast.walk(tree)):
        # Float powers overflow at once, where 9**9**9 in integers would run for hours.
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            one = ast.copy_location(ast.Constant(1.0), node)
            node.right = ast.copy_location(ast.BinOp(node.right, ast.Mult(), one), node)
    return tree


def operands(node: ast.expr) -> list[ast.expr] | None:
    """List what a step needs first; None for a step that is left to Python as a whole."""
    parts: list[ast.expr]
    match node:
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            parts = [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            parts = [operand]
        case ast.Compare(left, ops, rights) if all(type(op) in _OPERATORS for op in ops):
            parts = [left, *rights]
        case ast.Call(function, arguments, keywords) if all(each.arg for each in keywords):
            owner = function.value if isinstance(function, ast.Attribute) else function
            parts = [owner, *arguments, *(each.value for each in keywords)]
        case ast.Attribute(owner):
            parts = [owner]
        case ast.Subscript(owner, key):
            parts = [owner, key]
        case ast.List(items) | ast.Tuple(items):
            parts = items
        case _:
            return None
    return None if any(isinstance(part, ast.Starred) for part in parts) else parts


def steps(tree: ast.expr) -> Iterator[ast.expr]:
    """List the steps, each before its operands. Their places here are their numbers."""
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(operands(node) or [])


class Evaluation:
    """One pass over an expression. In `training`, it fills the memory."""

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        variables: Mapping[str, Any],
        rows: Rows,
        memory: Memory,
        training: bool,
    ) -> None:
        self.columns, self.names, self.rows = columns, {**variables, **columns}, rows
        self.memory, self.training = memory, training

    def run(self, tree: ast.expr, bound: Mapping[int, str]) -> Any:
        """Evaluate. The steps in `bound` stand for columns."""
        numbers = {node: number for number, node in enumerate(steps(tree))}
        values: dict[ast.expr, Value] = {}
        waiting = [tree]
        while waiting:
            node = waiting[-1]
            number, parts = numbers[node], operands(node)
            if number in self.memory.statistics:
                values[node] = Value(self.memory.statistics[number], self.rows.gaps(), False)
            elif number in bound:
                column = self.columns[bound[number]]
                values[node] = Value(column, self.rows.gaps(column), True)
            elif unmet := [part for part in parts or [] if part not in values]:
                waiting += unmet
                continue
            elif parts is None:
                values[node] = self._whole(node, number)
            else:
                inputs = [values.pop(part) for part in parts]
                values[node] = self._result(self._step(node, number, inputs), number, inputs)
            waiting.pop()
        return values[tree].data

    def _result(self, data: Any, number: int, inputs: list[Value]) -> Value:
        rows, varies = self.rows, any(each.varies for each in inputs)
        if rows.hold(data):
            if isinstance(data, pd.Series) and pd.api.types.infer_dtype(data) == "boolean":
                data = rows.flags(*rows.truth(data))
            return Value(data, rows.gaps(data), varies)
        holds_rows = isinstance(data, list | tuple) and any(map(rows.hold, data))
        if holds_rows or not (pd.api.types.is_scalar(data) or isinstance(data, _STATISTICS)):
            return Value(data, self._gaps_of(inputs), varies)
        if varies and self.training:
            self.memory.statistics[number] = data
        return Value(data, rows.gaps(), False)

    def _gaps_of(self, inputs: list[Value]) -> Flags:
        return reduce(operator.or_, (each.gaps for each in inputs), self.rows.gaps())

    def _whole(self, node: ast.expr, number: int) -> Value:
        if isinstance(node, ast.Constant):
            return Value(node.value, self.rows.gaps(), False)
        used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        if isinstance(node, ast.Name) and node.id in self.names:
            data = self.names[node.id]
            return Value(data, self.rows.gaps(data), node.id in self.columns)
        data = eval(compile(ast.Expression(node), "<formula>", "eval"), dict(self.names))
        columns = [self.columns[name] for name in used & set(self.columns)]
        inputs = [Value(each, self.rows.gaps(each), True) for each in columns]
        if isinstance(node, ast.ListComp) and columns and len(data) == len(self.rows.index):
            data = pd.Series(data, self.rows.index)
        if not _mentions(node, GAP_AWARE):
            data = self.rows.masked(data, self._gaps_of(inputs))
        return self._result(data, number, inputs)

    def _step(self, node: ast.expr, number: int, inputs: list[Value]) -> Any:
        rows, data = self.rows, [each.data for each in inputs]
        match node:
            case ast.BinOp(op=op) | ast.UnaryOp(op=op):
                if type(op) not in _LOGIC:
                    return arithmetic(_OPERATORS[type(op)], *data)
                whole = all(np.asarray(each).dtype.kind in "iu" for each in data)
                if whole or not any(map(rows.hold, data)):
                    return _OPERATORS[type(op)](*data)
                return _LOGIC[type(op)](rows, *data)
            case ast.Compare(ops=ops):
                pairs = zip(ops, data, data[1:], strict=False)
                return reduce(
                    rows.both, [rows.compare(_OPERATORS[type(op)], a, b) for op, a, b in pairs]
                )
            case ast.Call():
                return self._call(node, number, inputs)
            case ast.Attribute(attr=name):
                return rows.masked(getattr(data[0], name), inputs[0].gaps)
            case ast.Subscript():
                key = rows.truth(data[1])[0] if as_number(data[1]) is not data[1] else data[1]
                return data[0][key]
        return data if isinstance(node, ast.List) else tuple(data)

    def _call(self, node: ast.Call, number: int, inputs: list[Value]) -> Any:
        rows, data = self.rows, [each.data for each in inputs]
        method = node.func.attr if isinstance(node.func, ast.Attribute) else None
        keys = [str(each.arg) for each in node.keywords]

        def split(values: list[Any]) -> tuple[Any, list[Any], dict[str, Any]]:
            function = values[0] if method is None else getattr(values[0], method)
            stop = len(values) - len(keys)
            return function, values[1:stop], dict(zip(keys, values[stop:], strict=True))

        function, arguments, keywords = split(data)
        name = method or getattr(function, "__name__", "")
        owner = [data[0]] if method and rows.hold(data[0]) else []
        for known, rule in _RULES:
            applies = getattr(function, "__func__", function) is known
            on_rows = owner or any(map(rows.hold, arguments)) or known is np.select
            if applies and on_rows and (known is not np.where or len(arguments) == 3):
                return rule(rows, *owner, *arguments, **keywords)
        if getattr(function, "__module__", "") in ("patsy.builtins", "patsy.categorical"):
            return function(*arguments, **keywords)

        gaps, apply = self._gaps_of(inputs), self._learnt(function, number, arguments, keywords)

        def attempt(prepare: Callable[[Any], Any]) -> Any:
            own, arguments, keywords = split([prepare(each) for each in data])
            return (apply or own)(*arguments, **keywords)

        try:
            result = attempt(lambda each: each if method and each is data[0] else as_number(each))
        except Exception:
            if not gaps.any():
                raise
            result = attempt(as_number if name in GAP_AWARE else rows.stand_in)
        lookup = name == "map" and not any(map(callable, arguments))
        lambdas = [each for each in node.args if isinstance(each, ast.Lambda)]
        aware = GAP_AWARE & {name, *keys} or any(_mentions(each, GAP_AWARE) for each in lambdas)
        return result if aware or lookup else rows.masked(result, gaps)

    def _learnt(
        self, function: Any, number: int, arguments: list[Any], keywords: dict[str, Any]
    ) -> Callable[..., Any] | None:
        """Return the trained form of a function that would learn from whatever rows it is given."""
        transforms, rows = self.memory.transforms, self.rows
        if kind := getattr(function, "__patsy_stateful_transform__", None):
            transform = kind()
            if number not in transforms:
                if not self.training:
                    return None
                complete = ~rows.gaps(*arguments)
                known = [as_number(a)[complete] if rows.hold(a) else a for a in arguments]
                transform.memorize_chunk(*known, **keywords)
                transform.memorize_finish()
                transforms[number] = vars(transform)  # patsy's objects refuse to pickle
            vars(transform).update(transforms[number])
            return transform.transform
        bins = arguments[1] if len(arguments) > 1 else keywords.get("bins")
        if function is pd.qcut or (function is pd.cut and pd.api.types.is_integer(bins)):
            if self.training:
                binned, edges = function(*arguments, **keywords | {"retbins": True})
                transforms[number] = edges[1:-1], binned.dtype, keywords.get("right", True)
            if number in transforms:
                return lambda x, *_, **__: _bin(x, *transforms[number])
        return None


def _bin(x: Any, inner_edges: Any, dtype: Any, right: bool) -> Any:
    codes = np.searchsorted(inner_edges, x, side="left" if right else "right")
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical.from_codes(codes, dtype=dtype)
    return pd.Series(codes, getattr(x, "index", None))


def _mentions(node: ast.AST, names: set[str]) -> bool:
    return any(getattr(each, "attr", getattr(each, "id", None)) in names for each in ast.walk(node))
