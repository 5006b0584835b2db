"""Datasets from a table, with a formula or with a separate response."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints
from qascreen.core.call import Call
from qascreen.core.checks import GIVEN_TAKES
from qascreen.core.features import Catalogue
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, listing, quoted, warn, warn_of
from qascreen.inputs.dataset import Dataset, Extras
from qascreen.inputs.design import FIELDS, OutcomeTerms, Simple
from qascreen.inputs.formula.expressions import ColumnName, Expression
from qascreen.inputs.formula.interactions import Interaction
from qascreen.inputs.formula.parser import MAX_COMPUTED_TERMS, Factor, Parser, Sides, Term
from qascreen.inputs.outcome.reading import Outcome, read_response, response_from_arrays
from qascreen.inputs.readers import Computed, FrameReader, TableSource
from qascreen.inputs.tables.columns import StrayText, is_categorical, read_column
from qascreen.inputs.tables.joined import is_annotated, open_table
from qascreen.inputs.tables.labels import labelled_numbers, warn_of_look_alikes
from qascreen.inputs.tables.table import Table, unique_positions


class Reading(NamedTuple):
    """A formula whose response has been read."""

    table: Table
    sides: Sides
    response: Response
    outcome: OutcomeTerms
    given: list[Term]
    undefined: list[str]  # the terms that gave NaN where their columns were present
    call: Call

    def simple(self, factor: Factor) -> Simple:
        """Turn a factor into something that can be evaluated on any table."""
        return _simple(factor, self.table)

    def factors_of(self, term: Term) -> list[Simple]:
        """List a term's factors in order of first mention; those from "." in the frame's."""
        factors = list(term) if isinstance(term, frozenset) else [term]
        mention = self.sides.factors
        factors.sort(key=lambda factor: (mention.get(factor, -1), hash(factor)))
        return [self.simple(factor) for factor in factors]

    def finish(self) -> None:
        """Give the warning about undefined terms, and stop sharing variables with the caller."""
        if self.undefined:
            warn(
                f"{listing(dict.fromkeys(self.undefined))} could not be computed for some rows "
                "(the logarithm of a negative number, say). Those rows count as missing."
            )
        for factor in chain(
            *self.outcome.terms.values(), self.sides.factors, _factors_in(self.given)
        ):
            if isinstance(factor, Expression):
                factor.detach()


def _parsed(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    given: Sequence[Any],
    extras: Extras,
    may_be_empty: bool = False,
    spent: Collection[int] = (),
) -> tuple[Table, Sides, list[Term], dict[str, Factor], dict[str, Any]]:
    """Find all that a call names, without reading any values."""
    if isinstance(data, str) and not isinstance(formula, str):
        raise ScreenError("The formula comes first, then the data: screen('y ~ .', data).")
    extras.check_layer(is_annotated(data))
    table = open_table(data, extras.layer)
    with table.refusing_ambiguity():
        named, vectors = _design_arguments(extras, table, scope)
        table.choose(extras.features)
        parser = Parser(formula, table, scope)
        sides = parser.parse(may_be_empty, [*_columns_of(named.values()), *spent])
        given_terms = [_given_term(name, given, table, scope) for name in given]
    if extras.features is not None and not any(token.text == "." for token in parser.tokens):
        raise ScreenError("features would be ignored: it says what . stands for. Write ~ . too.")
    for name, term in zip(given, given_terms, strict=True):
        if term in parser.in_response:
            raise ScreenError(f"given names {quoted(name)}, which is part of the response.")
    return table, sides, given_terms, named, vectors


def columns_named(
    formula: str, data: Any, scope: Mapping[str, Any], given: Sequence[Any], extras: Extras
) -> set[int]:
    """Check a formula, and find the columns of its response, its design and its given terms."""
    _, sides, held, _, _ = _parsed(formula, data, scope, given, extras)
    return {
        *_columns_of([*sides.response.values(), *sides.strata, *sides.cluster, *_factors_in(held)])
    }


def read_formula(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    given: Sequence[Any],
    extras: Extras,
    may_be_empty: bool = False,
    spent: Collection[int] = (),
) -> Reading:
    """Parse a formula, and read the response and the design. ``.`` leaves out what is `spent`."""
    table, sides, given_terms, named, vectors = _parsed(
        formula, data, scope, given, extras, may_be_empty, spent
    )
    undefined: list[str] = []
    factors = {name: [factor] for name, factor in (sides.response | named).items()}
    for part, written in (("strata", sides.strata), ("cluster", sides.cluster)):
        if written and part in extras.design:
            raise ScreenError(f"The formula has {part}(), and {part}= is passed too. Keep one.")
        factors.setdefault(part, written)
    outcome = _outcome_terms(factors, table)
    parts = outcome.parts(table, undefined, vectors)
    response = read_response(Outcome(**parts, survival=sides.survival))
    removed = tuple(str(table.labels[position]) for position in sides.removed)
    call = Call(formula, extras.arguments, removed)
    return Reading(table, sides, response, outcome, given_terms, undefined, call)


def dataset_from_formula(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    given: Sequence[Any],
    extras: Extras,
    spent: Collection[int] = (),
) -> Dataset:
    """Evaluate a formula on a table."""
    reading = read_formula(formula, data, scope, given, extras, spent=spent)
    terms = reading.sides.terms
    terms += [term for term in dict.fromkeys(reading.given) if term not in terms]
    positions = np.array([terms.index(term) for term in reading.given], int)

    catalogue, source, computed = _catalogued(
        reading.table, terms, reading.factors_of, reading.undefined
    )
    reading.finish()
    reader = FrameReader(catalogue, computed, reading.outcome, reading.response, extras.layer)
    reader.set_scale = getattr(data, "_set_scale", "")
    return Dataset(reading.response, catalogue, source, reader, positions, reading.call)


def read_terms(
    table: Table, names: Sequence[Any], scope: Mapping[str, Any] | None, argument: str
) -> tuple[Catalogue, TableSource]:
    """Open the columns or terms that an argument names."""

    def factors_of(term: Any) -> list[Simple]:
        return [_simple(factor, table) for factor in sorted(term, key=str)]

    with table.refusing_ambiguity():
        terms = [_given_term(name, names[:0], table, scope, argument) for name in names]
    return _catalogued(table, terms, factors_of, [])[:2]


def _catalogued(
    table: Table, terms: list[Any], factors_of: Callable[[Any], list[Simple]], undefined: list[str]
) -> tuple[Catalogue, TableSource, dict[int, Computed]]:
    computed: dict[int, Computed] = {}
    if set(map(type, terms)) != {int}:
        for at, term in enumerate(terms):
            if isinstance(term, frozenset):
                computed[at] = Interaction(factors_of(term))
            elif isinstance(term, Expression):
                computed[at] = term
        terms = [-1 if at in computed else term for at, term in enumerate(terms)]
    if len(computed) > MAX_COMPUTED_TERMS:
        raise ScreenError(
            f"The formula expands to {len(computed):,} terms besides plain columns; the limit is "
            f"{MAX_COMPUTED_TERMS:,}. Screen the columns first, then terms of those kept."
        )
    return *_read_features(table, np.fromiter(terms, int), computed, undefined), computed


def dataset_from_table(
    table: Table,
    y: Any,
    given: Sequence[Any],
    extras: Extras,
    matrix_names: pd.Index | None,
    covariates: pd.DataFrame | None = None,
) -> Dataset:
    """Take every column of a table as a feature, but for those that the design names."""
    with table.refusing_ambiguity():
        named, vectors = _design_arguments(extras, table, None)
        table.choose(extras.features)
        held = np.array([_given_term(name, given, table, None) for name in given], int)
    outcome = _outcome_terms({name: [factor] for name, factor in named.items()}, table)
    response = response_from_arrays(y, table.frame.index, 1, **vectors, **outcome.vectors(table))
    columns = np.union1d(np.setdiff1d(table.dotted, _columns_of(named.values())), held)
    catalogue, source = _read_features(table, columns, {}, [])
    reader = FrameReader(catalogue, {}, outcome, response, extras.layer, matrix_names, covariates)
    return Dataset(response, catalogue, source, reader, np.searchsorted(columns, held), Call())


def _simple(factor: Factor, table: Table) -> Simple:
    return ColumnName(table.labels[factor]) if isinstance(factor, int) else factor


def _outcome_terms(factors: Mapping[str, list[Factor]], table: Table) -> OutcomeTerms:
    terms = {FIELDS.get(k, k): [_simple(factor, table) for factor in v] for k, v in factors.items()}
    return OutcomeTerms({name: own for name, own in terms.items() if own})


def _design_arguments(
    extras: Extras, table: Table, scope: Mapping[str, Any] | None
) -> tuple[dict[str, Factor], dict[str, Any]]:
    """Sort the arguments into those that name a column or a term, and those that are vectors."""
    named: dict[str, Factor] = {}
    for what, value in extras.design.items():
        if not Extras.is_name(value):
            continue
        if (position := table.find(value)) is not None:
            named[what] = position
        elif scope is not None and str(value).endswith(")"):
            named[what] = Parser(value, table, scope).whole_factor()
        else:
            raise ScreenError(
                f"{what} takes a column's name or a vector. {table.no_such_column(value)}"
            )
    return named, {what: value for what, value in extras.design.items() if what not in named}


def _columns_of(factors: Iterable[Any]) -> list[int]:
    return [at for factor in factors for at in getattr(factor, "positions", [factor])]


def _factors_in(terms: Iterable[Term]) -> Iterable[Factor]:
    return chain(*(term if isinstance(term, frozenset) else [term] for term in terms))


def _given_term(
    name: Any,
    given: Sequence[Any],
    table: Table,
    scope: Mapping[str, Any] | None,
    argument: str = "given",
) -> Term:
    """Read an entry of `given`: a column's label or, beside a formula, a term such as C(stage)."""
    position = table.find(name)
    if position is not None:
        return position
    if len(given) == len(table):
        raise ScreenError(GIVEN_TAKES)
    parts = [part.strip() for part in re.split("[+,]", str(name).lstrip("~"))]
    if len(parts) > 1 and all(
        table.find(part) is not None or re.fullmatch(r"\w+\(.*\)", part) for part in parts
    ):
        raise ScreenError(f"given takes a list of names. Write given={parts}.")
    if scope is not None and isinstance(name, str) and re.fullmatch(r"[^()`]+\*[^()`]+", name):
        parts = [part.strip() for part in name.split("*")]
        raise ScreenError(f"given takes a list of terms. Write given={[*parts, ':'.join(parts)]}.")
    if scope is not None and isinstance(name, str) and re.fullmatch(r"[^`]+:[^`]+", name):
        return Parser(name, table, scope).whole_term()
    if scope is None or not isinstance(name, str) or not name.endswith((")", "`")):
        raise ScreenError(f"{argument}: {table.no_such_column(name)}")
    return Parser(name, table, scope).whole_factor()


def _read_features(
    table: Table, columns: Ints, computed: Mapping[int, Computed], undefined: list[str]
) -> tuple[Catalogue, TableSource]:
    """Catalogue the features. `columns` holds -1 for those that are `computed`."""
    if computed:
        plain = table.labels.tolist()
        labels = [computed[at].text if c < 0 else plain[c] for at, c in enumerate(columns.tolist())]
        unique_positions(labels, "term or column")
        names = pd.Index(labels, dtype=object, tupleize_cols=False)
    else:
        names = table.labels.take(columns)
    direct = table.where_numeric(columns)
    converted, levels, unusable, strays, factors = {}, {}, {}, {}, {}
    for at in np.flatnonzero(direct < 0).tolist():
        series, has_undefined = computed.get(at, ColumnName(names[at])).evaluate(table)
        if has_undefined:
            undefined.append(names[at])
        if isinstance(term := computed.get(at), Expression):
            series = term.with_reference_first(series)
        declared = at in computed and isinstance(series.dtype, pd.CategoricalDtype)
        if is_categorical(series.dtype) and not declared:
            factors[names[at]] = series
        try:
            column = read_column(series, names[at], any_number_of_levels=declared)
        except StrayText as error:
            strays[names[at]] = error
            continue
        converted[at] = column.values.copy()
        if column.levels is not None:
            levels[at] = column.levels
        if column.unusable:
            unusable[at] = column.unusable
    if strays:
        first, *others = strays
        also = f" So it is with {counted(len(others), 'other column')}: {listing(others, most=50)}."
        raise ScreenError(f"{strays[first]}{also if others else ''}")
    warn_of_look_alikes({names[at]: own for at, own in levels.items()})
    warn_of(labelled_numbers(factors))
    return Catalogue(names, levels, unusable), TableSource(table, direct, converted)
