"""Decide what each word of an expression names. No column's name is ever run as code."""

import ast
from collections.abc import Callable, Collection, Mapping
from types import ModuleType
from typing import Any

import pandas as pd

from qascreen.inputs.formula.scope import MISSING, look_up
from qascreen.inputs.formula.tokens import Formula
from qascreen.inputs.tables.table import Table

GROUPINGS = {
    "strata": "strata() names columns, and is a term of its own: . + strata(site, sex).",
    "cluster": "cluster() names a column, and is a term of its own: . + cluster(patient).",
}
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for"}
_R_HABITS = {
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


def rewrite(
    formula: Formula,
    place: int,
    table: Table,
    scope: Mapping[str, Any],
    placeholder: Callable[[int], str],
) -> str:
    """Return a token as code, with a placeholder for any column that it names."""
    kind, text, _ = formula.tokens[place]
    following = formula.tokens[place + 1].text
    if kind == "name":
        return placeholder(required_column(formula, place, table))
    if habit := _R_HABITS.get("%in%" if (text, following) == ("%", "in") else text):
        raise formula.error(habit, place)
    if kind != "word" or following == "=" or text in _OPERATOR_WORDS or is_numeral(text):
        return text
    if "." in text and following == "(" and text in _R_FUNCTIONS:
        raise formula.error(f"{text} is R. {_R_FUNCTIONS[text]}", place)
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
            return ".".join([placeholder(position), *parts[length:]])
    return text


def resolve(
    tree: ast.AST,
    formula: Formula,
    places: range,
    table: Table,
    scope: Mapping[str, Any],
    columns: Collection[str],
) -> dict[str, Any]:
    """Look up every name that is not a column."""
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)} | set(columns)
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
