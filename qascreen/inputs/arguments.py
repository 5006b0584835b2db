"""Find the columns and terms that arguments name, as in ``given=["age"]`` or ``strata="site"``.

A `scope` holds the caller's variables, which a term such as ``log(age)`` may use. Where it is None,
as in `screen_matrix`, an argument can name only a column.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from qascreen.core.checks import GIVEN_TAKES
from qascreen.errors import ScreenError, listing
from qascreen.inputs.dataset import DataOptions, UserData, names_in
from qascreen.inputs.design import SimpleTerm
from qascreen.inputs.formula.expressions import ColumnName, Expression
from qascreen.inputs.formula.parser import Factor, Parser, Term
from qascreen.inputs.outcome.reading import CROSSED
from qascreen.inputs.tables.table import Table

Scope = Mapping[str, object]

_CALL = re.compile(r"\w+\(.*\)")  # log(age)
_CROSSING = re.compile(r"[^()`]+\*[^()`]+")  # age*sex
_INTERACTION = re.compile(r"[^`]+:[^`]+")  # age:sex
_COMPARISON = re.compile(r"[^<>=!]\s*([<>]|[=!]=)")  # age > 65
_RATIO_OR_POWER = re.compile(r"/|\*\*")  # 1 / chance, age**2
_WORD = re.compile(r"(?<![\w.])[^\W\d][\w.]*")


class DesignArguments(NamedTuple):
    """The parts of the design that were passed as arguments, by the arguments' names."""

    factors: dict[str, list[Factor]]  # those that name columns or terms
    vectors: dict[str, UserData]  # those that hold the values themselves

    @property
    def columns(self) -> list[int]:
        """The positions of the columns that they read."""
        return columns_used(chain.from_iterable(self.factors.values()))


def find_design(options: DataOptions, table: Table, scope: Scope | None) -> DesignArguments:
    """Sort the design's arguments into those that name something, and those that are vectors."""
    design = DesignArguments(factors={}, vectors={})
    for argument, value in options.design.items():
        names = names_in(value, len(table))
        if not names:
            design.vectors[argument] = value
        elif len(names) > 1 and argument not in CROSSED:
            raise ScreenError(f"{argument} takes one variable, not {listing(names)}. Choose one.")
        else:
            design.factors[argument] = [
                _find_factor(name, table, scope, argument) for name in names
            ]
    return design


def _find_factor(name: Hashable, table: Table, scope: Scope | None, argument: str) -> Factor:
    """Find the column or the expression that a part of the design names."""
    position = table.find(name)
    if position is not None:
        return position
    text = str(name)
    if scope is not None and (text.endswith((")", "`")) or _is_bare_expression(text, table)):
        return Parser(text, table, scope).whole_factor()
    pieces = _names_in_one_string(name, table)
    if pieces and argument in CROSSED:
        raise ScreenError(f"{argument} takes a list of names. Write {argument}={pieces}.")
    raise ScreenError(f"{argument} takes a column's name or a vector. {table.no_such_column(name)}")


def _is_bare_expression(text: str, table: Table) -> bool:
    """Tell an expression that no ``I()`` surrounds, such as "age > 65", from a misspelt name."""
    if _COMPARISON.search(text):
        return True
    words = _WORD.findall(text)
    are_columns = bool(words) and all(table.find(word) is not None for word in words)
    return are_columns and _RATIO_OR_POWER.search(text) is not None


def find_given(given: Sequence[Hashable], table: Table, scope: Scope | None) -> list[Term]:
    """Find the covariates that a screen's ``given=`` lists."""
    # With an entry for each row, what was passed is probably one covariate's values.
    if len(given) == len(table) and any(table.find(name) is None for name in given):
        raise ScreenError(GIVEN_TAKES)
    return [find_term(name, table, scope, "given") for name in given]


def find_term(name: Hashable, table: Table, scope: Scope | None, argument: str) -> Term:
    """Find a column by its label or, with a `scope`, parse a term such as ``C(stage)``."""
    position = table.find(name)
    if position is not None:
        return position
    pieces = _names_in_one_string(name, table)
    if pieces:
        raise _several_terms_error(argument, "names", pieces, crossed=pieces)
    if scope is not None and isinstance(name, str):
        if _is_bare_expression(name, table):
            return Parser(name, table, scope).whole_factor()
        if _CROSSING.fullmatch(name):  # "age*sex" stands for three terms
            factors = [factor.strip() for factor in name.split("*")]
            terms = [*factors, ":".join(factors)]
            raise _several_terms_error(argument, "terms", terms, crossed=factors)
        if _INTERACTION.fullmatch(name):
            return Parser(name, table, scope).whole_term()
        if name.endswith((")", "`")):
            return Parser(name, table, scope).whole_factor()
    raise ScreenError(f"{argument}: {table.no_such_column(name)}")


def _names_in_one_string(name: Hashable, table: Table) -> list[str]:
    """Split "age + sex", "~ age + sex" or "age, sex". Any other name gives an empty list."""
    pieces = re.split("[+,]", str(name).lstrip("~"))
    pieces = [piece.strip() for piece in pieces]
    if len(pieces) == 1:
        return []
    if all(table.find(piece) is not None or _CALL.fullmatch(piece) for piece in pieces):
        return pieces
    return []


def _several_terms_error(
    argument: str, noun: str, terms: list[str], crossed: list[str]
) -> ScreenError:
    """Show what to write for several terms in one string: a list, or for `by` their crossing."""
    if argument == "by":
        return by_takes_one(crossed)
    return ScreenError(f"{argument} takes a list of {noun}. Write {argument}={terms}.")


def by_takes_one(names: Iterable[str]) -> ScreenError:
    """Make the error for a ``by=`` of several variables."""
    crossed = ":".join(f"C({name})" for name in names)
    return ScreenError(f"by takes one variable. To cross two, write by={crossed!r}.")


def factors_in(terms: Iterable[Term]) -> list[Factor]:
    """List the factors of some terms: several for an interaction, and one for any other."""
    factors: list[Factor] = []
    for term in terms:
        if isinstance(term, frozenset):
            factors.extend(term)
        else:
            factors.append(term)
    return factors


def columns_used(factors: Iterable[Factor]) -> list[int]:
    """List the positions of the columns that some factors read."""
    positions: list[int] = []
    for factor in factors:
        if isinstance(factor, Expression):
            positions.extend(factor.positions)
        else:
            positions.append(factor)
    return positions


def by_label(factor: Factor, table: Table) -> SimpleTerm:
    """Replace a column's position by its label, which holds in any table."""
    if isinstance(factor, Expression):
        return factor
    return ColumnName(table.labels[factor])
