"""Read some tokens as one factor, deciding what each word in them names.

A word names a column if it can, and otherwise a variable of the caller's. In an expression each
column is replaced by a placeholder, so that no column's name is ever run as code.
"""

import ast
from collections.abc import Hashable, Sized
from types import ModuleType

import numpy as np
import pandas as pd

from qascreen.errors import ScreenError
from qascreen.inputs.formula.expressions import Expression
from qascreen.inputs.formula.missing import UserValue
from qascreen.inputs.formula.scope import UNDEFINED, Scope, look_up
from qascreen.inputs.formula.steps import steps
from qascreen.inputs.formula.tokens import Formula, is_numeral
from qascreen.inputs.tables.conversion import as_series, check_alignment, is_table
from qascreen.inputs.tables.table import Table

Factor = int | Expression  # a column's position, or an expression

MAX_TOKENS = 1000  # in one expression, which Python's own parser must be able to take
MAX_DOTTED_PARTS = 20  # in a column's name, which bounds the look-ups that one word can cost

# The terms that describe the design, each with the advice to give when it is misused.
GROUPINGS = {
    "strata": "strata() names columns, and is a term of its own: . + strata(site, sex).",
    "cluster": "cluster() names a column, and is a term of its own: . + cluster(patient).",
}
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for"}

# What to tell someone who writes R.
_R_OPERATORS = {
    "^": "In an expression a power is written **, as in I(x**2).",
    "!": "Python has no !. Write a comparison, as in status == 0.",
    "$": "Name the column alone: time, not df$time. A name with $ in it needs backticks.",
    "%in%": "Python has no %in%. Write stage.isin(['III', 'IV']).",
}
_R_FUNCTIONS = {
    "surv": "Write Surv, with a capital.",
    **GROUPINGS,
    "frailty": "There are no random effects. Write cluster(id) for repeats, or strata(site).",
    "tt": "For an effect that changes with time, see the pattern, and effects(periods=...).",
    "pspline": 'tau="all" tests curves, and fits splines of what is given: name the column.',
    "offset": "A screen has no fixed coefficients. To allow for x, pass given='x'.",
    "as.factor": "Write C(x).",
    "as.numeric": "Write x.astype(float).",
    "as.integer": "Write x.astype(int).",
    "as.character": "Write x.astype(str).",
    "as.logical": "Write x != 0.",
    "is.na": "Write x.isna().",
    "is.finite": "Write np.isfinite(x).",
    "relevel": "Write C(x, Treatment('the reference level')).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "cut": "Write pd.cut(x, bins).",
    "mean": "Write x.mean().",
    "median": "Write x.median().",
    "sd": "Write x.std().",
    "rank": "Write x.rank(), or pass scale='rank'.",
    "quantile": "Write x.quantile(q).",
    "c": "Write a list, as in [1, 2].",
}


class FactorReader:
    """Reads the factors of one formula, against a table and the caller's variables."""

    def __init__(self, formula: Formula, table: Table, scope: Scope) -> None:
        self.formula = formula
        self.tokens = formula.tokens
        self.table = table
        self.scope = scope

    def read(self, first: int, stop: int) -> Factor:
        """Read a range of tokens as a column if it is one, and otherwise as an expression."""
        if stop <= first:
            raise self.formula.error("A value is missing here.", first)
        if stop - first == 1:
            position = self._lone_column(first)
            if position is not None:
                return position
        return self._expression(first, stop)

    def _lone_column(self, place: int) -> int | None:
        """Find the column that a whole factor of one token names. None means a variable."""
        kind, text, _ = self.tokens[place]
        if kind == "name":
            return self._quoted_column(place)
        if kind == "string" or is_numeral(text):
            name = text.strip("'\"")
            raise self.formula.error(
                f"This is a constant. For a column of that name, write `{name}`.", place
            )
        position = self.table.find(text)
        if position is not None:
            return position
        could_be_variable = text.replace(".", "_").isidentifier() and not text.startswith(".")
        if not could_be_variable:
            raise self.formula.error(self.table.no_such_column(text), place)
        return None

    def _quoted_column(self, place: int) -> int:
        """Find the column that a name in backticks or in ``Q(...)`` stands for."""
        label = self.formula.quoted_name(place)
        position = self.table.find(label)
        if position is None:
            raise self.formula.error(self.table.no_such_column(label), place)
        return position

    def _expression(self, first: int, stop: int) -> Expression:
        """Make an untrained expression of a range of tokens."""
        if stop - first > MAX_TOKENS:
            message = f"One expression may have at most {MAX_TOKENS} parts. Make a column."
            raise self.formula.error(message, first, stop)

        places = range(first, stop)
        columns: dict[str, Hashable] = {}
        pieces = [self._as_code(place, columns) for place in places]
        expression = Expression(
            text=self.formula.excerpt(first, stop),
            pointer=self.formula.pointer(first, stop),
            code=" ".join(pieces),
            columns=columns,
            has_string=any(self.tokens[place].kind == "string" for place in places),
            positions={self.table.require(label) for label in columns.values()},
        )
        expression.variables = self._look_up_variables(expression, places)
        self._find_column_steps(expression)
        for name, value in expression.variables.items():
            if _is_vector(value, len(self.table)):
                expression.row_variables.append(name)
        return expression

    # Columns

    def _placeholder(self, position: int, columns: dict[str, Hashable]) -> str:
        """Return the name that a column has in code, and add it to `columns`."""
        placeholder = f"_column_{position}_"
        columns[placeholder] = self.table.labels[position]
        return placeholder

    def _as_code(self, place: int, columns: dict[str, Hashable]) -> str:
        """Return a token as code. Any column that it names is added to `columns`."""
        kind, text, _ = self.tokens[place]
        following = self.tokens[place + 1].text
        if kind == "name":
            return self._placeholder(self._quoted_column(place), columns)

        operator = "%in%" if text == "%" and following == "in" else text
        if operator in _R_OPERATORS:
            raise self.formula.error(_R_OPERATORS[operator], place)
        is_keyword_argument = following == "="
        if kind != "word" or is_keyword_argument or text in _OPERATOR_WORDS or is_numeral(text):
            return text

        is_called = following == "("
        if is_called and "." in text and text in _R_FUNCTIONS:
            raise self.formula.error(f"{text} is R. {_R_FUNCTIONS[text]}", place)
        return self._word_as_code(text, is_called, columns)

    def _word_as_code(self, word: str, is_called: bool, columns: dict[str, Hashable]) -> str:
        """Decide whether the dots of a word belong to a column's name, or reach attributes.

        ``np.log`` is a module's function, ``OS.time`` may be a column, and ``OS.time.median`` is
        then a method of that column.
        """
        parts = word.split(".")
        if len(parts) > 1:
            module = look_up(parts[0], self.scope, is_called=False)
            is_in_module = isinstance(module, ModuleType) and parts[1] in dir(module)
            if is_in_module and (is_called or self.table.find(word) is None):
                return word

        # Take the longest run of parts that names a column. A part that is called never does.
        longest = len(parts) - 1 if is_called else len(parts)
        for length in range(min(longest, MAX_DOTTED_PARTS), 0, -1):
            position = self.table.find(".".join(parts[:length]))
            if position is None:
                continue
            attributes = parts[length:]
            if not attributes or hasattr(pd.Series, attributes[0]):
                return ".".join([self._placeholder(position, columns), *attributes])
        return word

    def _find_column_steps(self, expression: Expression) -> None:
        """Read ``df.time`` as the data's column where it is just that, so new data has its own.

        This covers ``df["time"]`` too, and a variable that is a Series with the column's name.
        """
        replaced_names = set()
        for number, node in enumerate(steps(expression.tree)):
            mention = _mention_of_column(node, expression.variables)
            if mention is None:
                continue
            name_node, frame, label = mention
            position = self.table.find(label) if isinstance(label, str | int) else None
            if position is None:
                continue
            if _has_same_column(frame, label, self.table.at(position)):
                expression.column_steps[number] = self._placeholder(position, expression.columns)
                expression.positions.add(position)
                replaced_names.add(name_node)
            elif name_node is not node:
                # Another frame's column of that name still keeps the data's out of the features.
                expression.positions.add(position)

        # A variable that served only to reach columns is not kept.
        needed = set()
        for part in ast.walk(expression.tree):
            if isinstance(part, ast.Name) and part not in replaced_names:
                needed.add(part.id)
        expression.variables = {
            name: value for name, value in expression.variables.items() if name in needed
        }

    # Variables

    def _look_up_variables(self, expression: Expression, places: range) -> dict[str, UserValue]:
        """Find the value of every name that is neither a column nor the code's own."""
        nodes = list(ast.walk(expression.tree))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        lambda_parameters = {node.arg for node in nodes if isinstance(node, ast.arg)}
        loop_variables = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        defined = lambda_parameters | loop_variables | set(expression.columns)
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        before_a_dot = {node.value for node in nodes if isinstance(node, ast.Attribute)}

        variables = {}
        for node in names:
            if node.id in defined:
                continue
            value = look_up(node.id, self.scope, is_called=node in called)
            # A misspelt column must not pass for the module `time` or the function `id`.
            is_bare_module = isinstance(value, ModuleType) and node not in before_a_dot
            is_bare_function = len(places) == 1 and callable(value)
            if value is UNDEFINED or is_bare_module or is_bare_function:
                raise self._unknown_name(node.id, places)
            variables[node.id] = value
        return variables

    def _unknown_name(self, name: str, places: range) -> ScreenError:
        """Make the error for a name that means nothing, pointing at its first mention."""
        mentions = [place for place in places if self.tokens[place].text.split(".")[0] == name]
        place = mentions[0] if mentions else places[0]
        word = self.tokens[place].text
        is_called = self.tokens[place + 1].text == "("
        if is_called and not self._begins_longer_label(word):
            advice = _R_FUNCTIONS.get(word, "Import it first.")
            return self.formula.error(f"No function {word!r} is defined. {advice}", place)
        return self.formula.error(self.table.no_such_column(word), place)

    def _begins_longer_label(self, word: str) -> bool:
        """Tell whether a word begins a column's name that looks like a call, as "mass (kg)"."""
        beginnings = (word + " ", word + "(")
        return any(str(label).startswith(beginnings) for label in self.table.labels)


def _mention_of_column(
    node: ast.expr, variables: Scope
) -> tuple[ast.Name, UserValue, Hashable] | None:
    """Recognise a step that takes a named column from a variable.

    Returns the variable's node, a table that holds the column, and the column's label.
    """
    if isinstance(node, ast.Name):
        series = variables.get(node.id)
        if isinstance(series, pd.Series):
            return node, {series.name: series}, series.name
        return None

    if not (isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.value, ast.Name)):
        return None
    frame = variables.get(node.value.id)
    if not is_table(frame):
        return None
    if isinstance(node, ast.Attribute):
        return node.value, frame, node.attr
    if isinstance(node.slice, ast.Constant):
        return node.value, frame, node.slice.value
    return None


def _has_same_column(frame: UserValue, label: Hashable, column: pd.Series) -> bool:
    """Tell whether ``frame[label]`` has the values of `column`, in the same rows."""
    try:
        check_alignment(frame[label], column.index, "")
        values = as_series(frame[label], "").array
    except (ScreenError, KeyError):
        return False
    return pd.Series(values).equals(pd.Series(column.array))


def _is_vector(value: UserValue, length: int) -> bool:
    """Tell whether a value is a collection, other than text, of the given length."""
    if isinstance(value, str) or not np.iterable(value):
        return False
    return isinstance(value, Sized) and len(value) == length
