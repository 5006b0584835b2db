"""Terms that are Python expressions: rewritten so that no column name is code, run by patsy."""

import ast
import warnings
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Flags
from ..errors import ScreenError
from .columns import distinct_values, is_categorical, numbers_in
from .scope import MISSING, kept_copy, look_up
from .tables import Table, as_series, check_alignment, is_table
from .tokens import Formula

MAX_TOKENS = 1000  # in one expression

_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for"}
# An expression that uses one of these deals with gaps itself.
_GAP_AWARE = {
    *("isna", "isnull", "isnan", "notna", "notnull", "isfinite"),
    *("fillna", "nan_to_num", "combine_first", "fmin", "fmax"),
}
_R_HABITS = {
    "^": "In an expression a power is written **, as in I(x**2).",
    "!": "Python has no !. Write a comparison, as in status == 0.",
    "$": "Name the column alone: time, not df$time. A name with $ in it needs backticks.",
    "%in%": "Python has no %in%. Write stage.isin(['III', 'IV']).",
}
_R_FUNCTIONS = {
    "surv": "Write Surv, with a capital.",
    "strata": "To adjust for a column, pass given=.",
    "c": "Write a list, as in [1, 2].",
}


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

    The first evaluation trains patsy's stateful transforms, such as ``center``; later ones reuse
    them. Two expressions are equal if their code is.
    """

    def __init__(
        self, formula: Formula, first: int, stop: int, table: Table, scope: Mapping[str, Any]
    ) -> None:
        self.text = formula.excerpt(first, stop)
        self.pointer = str(formula.error("", first, stop))
        if stop - first > MAX_TOKENS:
            raise self._error(f"One expression may have at most {MAX_TOKENS} parts. Make a column.")
        self.columns: dict[str, Any] = {}  # from placeholder to label
        pieces = [self._rewrite(formula, place, table, scope) for place in range(first, stop)]
        tree = self._parse(" ".join(pieces))
        self.variables = self._resolve(tree, formula, range(first, stop), table, scope)
        found = map(table.find, self._labels_used(tree))
        self.positions = {position for position in found if position is not None}
        self.gap_aware = any(
            getattr(node, "attr", getattr(node, "id", None)) in _GAP_AWARE
            for node in ast.walk(tree)
        )
        self.mentions_text = any(formula.tokens[at].kind == "string" for at in range(first, stop))
        self.transforms: dict[str, dict[str, Any]] | None = None

    def __hash__(self) -> int:
        return hash(self.code)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.code == other.code

    def evaluate(self, table: Table) -> Evaluated:
        """Compute the term. It is missing wherever a column that it uses is."""
        inputs = {key: self._prepare(table.column(label)) for key, label in self.columns.items()}
        gaps = np.zeros(len(table), bool)
        for values in inputs.values():
            gaps |= values.isna().to_numpy()
        if self.gap_aware:
            gaps[:] = False
        try:
            computed = self._run(inputs, gaps)
        except ScreenError:
            if not any(values.dtype.kind == "m" for values in inputs.values()):
                raise
            in_days = {
                k: v / pd.Timedelta(days=1) for k, v in inputs.items() if v.dtype.kind == "m"
            }
            computed = self._run(inputs | in_days, gaps)
        values = self._as_column(computed, table)
        undefined = bool(self.columns) and bool((values.isna().to_numpy() & ~gaps).any())
        return Evaluated(values.mask(gaps) if gaps.any() else values, undefined)

    def detach(self) -> None:
        """Stop sharing variables with the caller."""
        kept = {name: kept_copy(value) for name, value in self.variables.items()}
        self.variables = {name: value for name, value in kept.items() if value is not MISSING}

    def _error(self, message: str) -> ScreenError:
        return ScreenError(message + self.pointer)

    def _rewrite(self, formula: Formula, place: int, table: Table, scope: Mapping[str, Any]) -> str:
        """Return a token as code, with a placeholder for any column that it names."""
        kind, text, _ = formula.tokens[place]
        following = formula.tokens[place + 1].text
        if kind == "name":
            return self._placeholder(required_column(formula, place, table), table)
        if habit := _R_HABITS.get("%in%" if (text, following) == ("%", "in") else text):
            raise formula.error(habit, place)
        if kind != "word" or following == "=" or text in _OPERATOR_WORDS or is_numeral(text):
            return text
        parts = text.split(".")
        if len(parts) > 1:
            module = look_up(parts[0], False, scope)
            is_attribute = isinstance(module, ModuleType) and parts[1] in dir(module)
            if is_attribute and (following == "(" or table.find(text) is None):
                return text
        # The longest run of dotted parts that names a column; a called last part never does.
        for length in range(min(len(parts) - (following == "("), 20), 0, -1):
            position = table.find(".".join(parts[:length]))
            if position is not None and (length == len(parts) or hasattr(pd.Series, parts[length])):
                return ".".join([self._placeholder(position, table), *parts[length:]])
        return text

    def _placeholder(self, position: int, table: Table) -> str:
        key = f"_column_{position}_"
        self.columns[key] = table.labels[position]
        return key

    def _parse(self, code: str) -> ast.AST:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(f"({code})", mode="eval")
            for node in ast.walk(tree):
                # Float powers overflow at once, where 9**9**9 in integers would run for hours.
                if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
                    node.right = ast.BinOp(node.right, ast.Mult(), ast.Constant(1.0))
            self.code = ast.unparse(tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error(
                "This is not a Python expression. A name with spaces or symbols needs backticks."
            ) from None
        return tree

    def _resolve(
        self, tree: ast.AST, formula: Formula, places: range, table: Table, scope: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Look up every name that is not a column."""
        nodes = list(ast.walk(tree))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        local = {node.arg for node in nodes if isinstance(node, ast.arg)} | set(self.columns)
        local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        dotted = {node.value for node in nodes if isinstance(node, ast.Attribute)}
        variables = {}
        for node in names:
            if node.id in local:
                continue
            value = variables[node.id] = look_up(node.id, node in called, scope)
            # A misspelt column must not pass for the module `time` or the function `id`.
            bare_module = isinstance(value, ModuleType) and node not in dotted
            if value is MISSING or bare_module or (len(places) == 1 and callable(value)):
                at = next(
                    (at for at in places if formula.tokens[at].text.partition(".")[0] == node.id),
                    places[0],
                )
                word = formula.tokens[at].text
                if formula.tokens[at + 1].text == "(" and not suggests_spaces(word, table):
                    fix = _R_FUNCTIONS.get(word, "Import it first.")
                    raise formula.error(f"No function {word!r} is defined. {fix}", at)
                raise formula.error(table.no_such_column(word), at)
        return variables

    def _labels_used(self, tree: ast.AST) -> Iterator[Any]:
        """List the columns named outright, or through a frame as in ``df["time"]``."""
        yield from self.columns.values()
        for node in ast.walk(tree):
            owner = getattr(getattr(node, "value", None), "id", "")
            if is_table(self.variables.get(owner)):
                if isinstance(node, ast.Attribute):
                    yield node.attr
                elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
                    yield node.slice.value

    def _prepare(self, series: pd.Series) -> pd.Series:
        """Copy a column for the user's code: numbers as floats, which cannot wrap around."""
        kind = series.dtype.kind
        if kind == "b" or pd.api.types.infer_dtype(series) == "boolean":
            return series.astype(object).astype("boolean" if series.isna().any() else bool)
        if kind in "mM" or is_categorical(series.dtype):
            return series.copy()
        numbers = None if self.mentions_text and kind not in "iuf" else numbers_in(series)
        if numbers is not None:
            return pd.Series(numbers, index=series.index, copy=True)
        try:
            return series.astype(object).mask(distinct_values(series)[0] < 0)
        except TypeError:  # lists and the like
            return series.copy()

    def _run(self, inputs: dict[str, pd.Series], gaps: Flags) -> Any:
        import patsy

        state: dict[str, Any] = {}
        try:
            factor = patsy.EvalFactor(f"({self.code})")  # bare, it would indent a leading ~
            passes = factor.memorize_passes_needed(state, patsy.EvalEnvironment([self.variables]))
            with np.errstate(all="ignore"):
                if self.transforms is None:
                    for number in range(passes):
                        complete = {key: values[~gaps] for key, values in inputs.items()}
                        factor.memorize_chunk(state, number, complete)
                        factor.memorize_finish(state, number)
                # patsy's objects refuse to pickle, so only what they learnt is kept.
                learnt = self.transforms or {k: vars(t) for k, t in state["transforms"].items()}
                for key, transform in state["transforms"].items():
                    vars(transform).update(learnt[key])
                computed = factor.eval(state, inputs)
        except Exception as error:
            cause = error.__cause__ or error
            message = f"This could not be evaluated ({type(cause).__name__}: {cause})."
            for key, label in self.columns.items():
                message = message.replace(key, str(label))
            raise self._error(message + " Check the types of the columns in it.") from None
        self.transforms = learnt
        return computed

    def _as_column(self, computed: Any, table: Table) -> pd.Series:
        from patsy.builtins import C

        box = computed if isinstance(computed, type(C(()))) else None
        computed = computed if box is None else box.data
        shape = getattr(computed, "shape", ())
        if isinstance(shape, tuple) and len(shape) == 2 and shape[1] > 1:
            raise self._error(
                f"This gives {shape[1]} columns, but a term is one feature. Each feature gets its "
                "own spline, so write it plainly and set degree= and knots=."
            )
        try:
            check_alignment(computed, table.frame.index, "this term")
            values = as_series(computed, "This term")
            if len(values) != len(table):
                raise ScreenError(
                    f"This term has {len(values):,} values, but the data has {len(table):,} rows. "
                    "Make it a column of the data."
                )
            if box is not None:
                values = _declared(values, box.levels)
        except (ValueError, TypeError) as error:
            raise self._error(str(error)) from None
        return values.set_axis(table.frame.index)


def _declared(values: pd.Series, levels: Any) -> pd.Series:
    if levels is None:
        return values.astype("category")
    if not (values.isin(levels) | values.isna()).all():
        raise ScreenError("Some values are not among the levels given. Add them, or drop levels=.")
    return values.astype(object).astype(pd.CategoricalDtype(levels))


def is_numeral(text: str) -> bool:
    """Tell a number from a name that starts with a digit, such as 200012_x_at."""
    return not text.strip("0123456789.eE+-") and text.lstrip(".")[:1].isdigit()


def suggests_spaces(word: str, table: Table) -> bool:
    """Tell whether a word begins some longer column name, such as "mass (kg)"."""
    return any(str(label).startswith((word + " ", word + "(")) for label in table.labels)


def required_column(formula: Formula, place: int, table: Table) -> int:
    """Find the column that a quoted name stands for."""
    label = formula.quoted_name(place)
    position = table.find(label)
    if position is None:
        raise formula.error(table.no_such_column(label), place)
    return position
