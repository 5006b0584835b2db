"""Find the columns and terms that arguments name, as in ``given=["age"]`` or ``strata="site"``.

A `scope` holds the caller's variables, which a term such as ``log(age)`` may use. Where it is None,
as in `screen_matrix`, an argument can name only a column.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from qascreen.core.checks import GIVEN_TAKES
from qascreen.errors import ScreenError
from qascreen.inputs.dataset import DataOptions, UserData, is_name
from qascreen.inputs.design import SimpleTerm
from qascreen.inputs.formula.expressions import ColumnName, Expression
from qascreen.inputs.formula.parser import Factor, Parser, Term
from qascreen.inputs.tables.table import Table

Scope = Mapping[str, object]

_CALL = re.compile(r"\w+\(.*\)")  # log(age)
_CROSSING = re.compile(r"[^()`]+\*[^()`]+")  # age*sex
_INTERACTION = re.compile(r"[^`]+:[^`]+")  # age:sex


class DesignArguments(NamedTuple):
    """The parts of the design that were passed as arguments, by the arguments' names."""

    factors: dict[str, Factor]  # those that name a column or a term
    vectors: dict[str, UserData]  # those that hold the values themselves


def find_design(options: DataOptions, table: Table, scope: Scope | None) -> DesignArguments:
    """Sort the design's arguments into those that name something, and those that are vectors."""
    design = DesignArguments(factors={}, vectors={})
    for argument, value in options.design.items():
        if not is_name(value):
            design.vectors[argument] = value
            continue
        position = table.find(value)
        if position is not None:
            design.factors[argument] = position
        elif scope is not None and str(value).endswith(")"):
            design.factors[argument] = Parser(value, table, scope).whole_factor()
        else:
            raise ScreenError(
                f"{argument} takes a column's name or a vector. {table.no_such_column(value)}"
            )
    return design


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
    _refuse_list_in_one_string(name, table)
    if scope is not None and isinstance(name, str):
        _refuse_crossing(name)
        if _INTERACTION.fullmatch(name):
            return Parser(name, table, scope).whole_term()
        if name.endswith((")", "`")):
            return Parser(name, table, scope).whole_factor()
    raise ScreenError(f"{argument}: {table.no_such_column(name)}")


def _refuse_list_in_one_string(name: Hashable, table: Table) -> None:
    """Stop at "age + sex", "~ age + sex" or "age, sex", and give the list to write."""
    pieces = re.split("[+,]", str(name).lstrip("~"))
    pieces = [piece.strip() for piece in pieces]
    if len(pieces) == 1:
        return
    if all(table.find(piece) is not None or _CALL.fullmatch(piece) for piece in pieces):
        raise ScreenError(f"given takes a list of names. Write given={pieces}.")


def _refuse_crossing(name: str) -> None:
    """Stop at "age*sex", which stands for three terms, and give the list to write."""
    if _CROSSING.fullmatch(name):
        factors = [factor.strip() for factor in name.split("*")]
        terms = [*factors, ":".join(factors)]
        raise ScreenError(f"given takes a list of terms. Write given={terms}.")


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
