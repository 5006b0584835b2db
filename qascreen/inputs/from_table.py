"""Datasets from a table, with a formula or with a separate response.

A formula is read in three steps:

1. `_parse` finds the columns and terms that the call names, and reads no values.
2. `_read_outcome` evaluates the response and the design.
3. `dataset_from_formula` opens the features. `crq` builds a model matrix instead.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.call import Call
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing, notice, quoted, warn_of
from qascreen.inputs.aligning.study import set_scoring_of
from qascreen.inputs.arguments import (
    DesignArguments,
    Scope,
    by_label,
    columns_used,
    factors_in,
    find_design,
    find_given,
)
from qascreen.inputs.cataloguing import open_columns, open_terms
from qascreen.inputs.dataset import DataOptions, Dataset, UserData, check_layer
from qascreen.inputs.design import FIELD_OF_ARGUMENT, OutcomeTerms, SimpleTerm
from qascreen.inputs.formula.expressions import Expression
from qascreen.inputs.formula.parser import Factor, Parser, Sides, Term
from qascreen.inputs.gene_sets.scoring import SetScoring
from qascreen.inputs.outcome.reading import read_response, response_from_arrays
from qascreen.inputs.readers import FrameReader
from qascreen.inputs.row_labels import RowLabels
from qascreen.inputs.tables.joined import is_annotated, open_table
from qascreen.inputs.tables.table import Table


class _FormulaCall(NamedTuple):
    """What the user passed to a call that takes a formula."""

    formula: str
    data: UserData
    scope: Scope  # the caller's variables, which terms may use
    given: Sequence[Hashable]
    options: DataOptions


class _Parsed(NamedTuple):
    """The columns and terms that such a call names."""

    table: Table
    sides: Sides
    given: list[Term]
    design: DesignArguments


class FormulaReading(NamedTuple):
    """A formula whose response has been read, and whose right side is still to be evaluated."""

    table: Table
    sides: Sides
    response: Response
    outcome_terms: OutcomeTerms
    given: list[Term]
    undefined: list[str]  # the terms, so far, that gave NaN for a row whose columns are present
    call: Call

    def factors_of(self, term: Term) -> list[SimpleTerm]:
        """List a term's factors in order of first mention in the formula.

        Those that it does not mention, such as the columns of ``.``, come first.
        """

        def order(factor: Factor) -> tuple[int, int, str]:
            mention = self.sides.factors.get(factor, -1)
            if isinstance(factor, Expression):
                return mention, len(self.table.labels), factor.text
            return mention, factor, ""

        factors = sorted(factors_in([term]), key=order)
        return [by_label(factor, self.table) for factor in factors]

    def finish(self) -> None:
        """Warn of undefined terms, and stop sharing variables with the caller.

        Call this once every term has been evaluated.
        """
        warn_of(_undefined_terms(self.undefined))
        factors: list[Factor | SimpleTerm] = []
        for terms in self.outcome_terms.terms.values():
            factors.extend(terms)
        factors.extend(self.sides.factors)
        factors.extend(factors_in(self.given))
        for factor in factors:
            if isinstance(factor, Expression):
                factor.detach()


@notice("a term is undefined")
def _undefined_terms(terms: list[str]) -> Iterator[str]:
    if terms:
        yield (
            f"{listing(dict.fromkeys(terms))} could not be computed for some rows "
            "(the logarithm of a negative number, say). Those rows count as missing."
        )


def dataset_from_formula(
    formula: str,
    data: UserData,
    scope: Scope,
    given: Sequence[Hashable],
    options: DataOptions,
    spent: Collection[int] = (),
) -> Dataset:
    """Evaluate a formula on a table.

    ``.`` leaves out the `spent` columns, which are those that other outcomes of the call use.
    """
    passed = _FormulaCall(formula, data, scope, given, options)
    reading = _read_outcome(passed, _parse(passed, spent=spent))

    # A covariate that the formula does not name joins the features, at their end.
    terms = list(reading.sides.terms)
    given_positions = []
    for term in reading.given:
        if term not in terms:
            terms.append(term)
        given_positions.append(terms.index(term))

    features = open_terms(reading.table, terms, reading.factors_of)
    reading.undefined.extend(features.undefined)
    reading.finish()

    reader = FrameReader(
        catalogue=features.catalogue,
        computed_terms=features.computed_terms,
        outcome_terms=reading.outcome_terms,
        training_response=reading.response,
        row_labels=RowLabels.among([reading.table.frame, *options.design.values()]),
        layer=options.layer,
        set_scoring=set_scoring_of(data),
    )
    return Dataset(
        response=reading.response,
        catalogue=features.catalogue,
        source=features.source,
        reader=reader,
        given=np.array(given_positions, int),
        call=reading.call,
    )


def read_formula(
    formula: str,
    data: UserData,
    scope: Scope,
    given: Sequence[Hashable],
    options: DataOptions,
    may_be_empty: bool = False,
) -> FormulaReading:
    """Parse a formula, and read its response and design. `may_be_empty` allows ``y ~ 1``."""
    passed = _FormulaCall(formula, data, scope, given, options)
    return _read_outcome(passed, _parse(passed, may_be_empty=may_be_empty))


def columns_named(
    formula: str, data: UserData, scope: Scope, given: Sequence[Hashable], options: DataOptions
) -> set[int]:
    """Check a formula, and find the columns of its response, its design and its given terms."""
    parsed = _parse(_FormulaCall(formula, data, scope, given, options))
    sides = parsed.sides
    factors = [*sides.response.values(), *sides.strata, *sides.cluster, *factors_in(parsed.given)]
    return set(columns_used(factors))


class TableOrigin(NamedTuple):
    """How a table was made. The reader needs this to put new data together in the same way."""

    matrix_names: pd.Index | None  # if it was made from a matrix
    covariates: pd.DataFrame | None  # if they were passed apart, and joined to it
    set_scoring: SetScoring | None  # if its features are the scores of gene sets


def dataset_from_table(
    table: Table,
    y: UserData,
    given: Sequence[Hashable],
    options: DataOptions,
    origin: TableOrigin,
) -> Dataset:
    """Take every column of a table as a feature, but for those that the design names."""
    with table.refusing_ambiguity():
        design = find_design(options, table, scope=None)
        table.choose(options.features)
        given_columns = np.array(find_given(given, table, scope=None), int)

    outcome_terms = _outcome_terms(_by_field(design.factors), table)
    vectors = design.vectors | outcome_terms.design_vectors(table)
    response = response_from_arrays(y, table.frame.index, **vectors)

    is_feature = np.zeros(len(table.labels), bool)
    is_feature[np.fromiter(table.dotted, int)] = True
    is_feature[design.columns] = False
    is_feature[given_columns] = True
    columns = np.flatnonzero(is_feature)
    features = open_columns(table, columns)

    reader = FrameReader(
        catalogue=features.catalogue,
        computed_terms={},
        outcome_terms=outcome_terms,
        training_response=response,
        row_labels=RowLabels.among([table.frame, y, *options.design.values()]),
        layer=options.layer,
        matrix_names=origin.matrix_names,
        covariates=origin.covariates,
        set_scoring=origin.set_scoring,
    )
    return Dataset(
        response=response,
        catalogue=features.catalogue,
        source=features.source,
        reader=reader,
        given=np.searchsorted(columns, given_columns),
        call=Call(),
    )


def _parse(
    passed: _FormulaCall, *, may_be_empty: bool = False, spent: Collection[int] = ()
) -> _Parsed:
    """Find all that a call names, without reading any values."""
    options = passed.options
    if isinstance(passed.data, str) and not isinstance(passed.formula, str):
        raise ScreenError("The formula comes first, then the data: screen('y ~ .', data).")
    check_layer(options.layer, is_annotated(passed.data))
    table = open_table(passed.data, options.layer)

    with table.refusing_ambiguity():
        design = find_design(options, table, passed.scope)
        table.choose(options.features)
        parser = Parser(passed.formula, table, passed.scope)
        not_in_dot = [*design.columns, *spent]
        sides = parser.parse(may_be_empty, not_in_dot)
        given = find_given(passed.given, table, passed.scope)

    if options.features is not None and not any(token.text == "." for token in parser.tokens):
        raise ScreenError("features would be ignored: it says what . stands for. Write ~ . too.")
    for name, term in zip(passed.given, given, strict=True):
        if term in parser.in_response:
            raise ScreenError(f"given names {quoted(name)}, which is part of the response.")
    return _Parsed(table, sides, given, design)


def _read_outcome(passed: _FormulaCall, parsed: _Parsed) -> FormulaReading:
    """Evaluate the response, and the design that the formula and the arguments give together."""
    table = parsed.table
    sides = parsed.sides

    response = {name: [factor] for name, factor in sides.response.items()}
    factors = _by_field(response | parsed.design.factors)
    for field, in_formula in (("strata", sides.strata), ("cluster", sides.cluster)):
        if not in_formula:
            continue
        if field in passed.options.design:
            raise ScreenError(f"The formula has {field}(), and {field}= is passed too. Keep one.")
        factors[field] = in_formula
    outcome_terms = _outcome_terms(factors, table)

    undefined: list[str] = []
    outcome = outcome_terms.outcome(table, parsed.design.vectors, sides.survival, undefined)
    removed = tuple(str(table.labels[position]) for position in sides.removed)
    return FormulaReading(
        table=table,
        sides=sides,
        response=read_response(outcome),
        outcome_terms=outcome_terms,
        given=parsed.given,
        undefined=undefined,
        call=Call(passed.formula, passed.options.arguments(len(table)), removed),
    )


def _by_field(factors: Mapping[str, list[Factor]]) -> dict[str, list[Factor]]:
    """File the factors of each argument, of the call or of `Surv`, under an `Outcome`'s field."""
    return {FIELD_OF_ARGUMENT.get(name, name): of_name for name, of_name in factors.items()}


def _outcome_terms(factors: Mapping[str, list[Factor]], table: Table) -> OutcomeTerms:
    """Record each field's factors in a form that new tables can evaluate too."""
    terms = {}
    for field, of_field in factors.items():
        terms[field] = [by_label(factor, table) for factor in of_field]
    return OutcomeTerms(terms)
