"""Decide what each feature of a table holds, and open the features for reading.

A table may have many thousands of numeric columns. Those are never copied here, nor looked at one
by one. Only the others are: text, factors and computed terms, which are converted to floats once.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Catalogue
from qascreen.errors import ScreenError, counted, listing, warn_of
from qascreen.inputs.dataset import UserData
from qascreen.inputs.design import SimpleTerm
from qascreen.inputs.formula.expressions import ColumnName, Expression
from qascreen.inputs.formula.interactions import Interaction
from qascreen.inputs.formula.parser import MAX_COMPUTED_TERMS, Term
from qascreen.inputs.tables.columns import Column, StrayText, is_categorical, read_column
from qascreen.inputs.tables.labels import labelled_numbers, warn_of_look_alikes
from qascreen.inputs.tables.table import Table, unique_positions

ComputedTerm = Expression | Interaction

NO_COLUMN = -1  # in place of a position, for a feature that is no numeric column of the table


@dataclass(frozen=True, eq=False)
class TableSource:
    """A `Source` that reads numeric columns from the table when asked, and holds the others."""

    table: Table
    columns: Ints  # each feature's position in the table, or `NO_COLUMN`
    converted: Mapping[int, Floats]  # the values of the features that have `NO_COLUMN`

    @property
    def n_rows(self) -> int:
        return len(self.table)

    @property
    def dask_array(self) -> UserData:
        return self.table.dask_array(self.columns)

    def read(self, positions: Ints) -> Floats:
        """Return the (features, rows) values of some features. They may be a view of the data."""
        columns = self.columns[positions]
        in_table = columns != NO_COLUMN
        if in_table.all():
            return self.table.numbers(columns)

        values = np.empty((len(positions), self.n_rows))
        values[in_table] = self.table.numbers(columns[in_table])
        for row in np.flatnonzero(~in_table).tolist():
            values[row] = self.converted[positions[row]]
        return values


class TableFeatures(NamedTuple):
    """Some features of a training table, opened for reading."""

    catalogue: Catalogue
    source: TableSource
    computed_terms: dict[int, ComputedTerm]  # by position, those that are no plain column
    undefined: list[str]  # the terms that gave NaN for a row whose columns are present


def open_columns(table: Table, columns: Ints) -> TableFeatures:
    """Make a feature of each of some columns."""
    return _open(table, columns, table.labels.take(columns), {})


def open_terms(
    table: Table, terms: Sequence[Term], factors_of: Callable[[Term], list[SimpleTerm]]
) -> TableFeatures:
    """Make a feature of each term. `factors_of` puts an interaction's factors in order."""
    if set(map(type, terms)) == {int}:
        # The usual formula, "~ .", has thousands of plain columns and nothing else.
        return open_columns(table, np.fromiter(terms, int, len(terms)))

    labels = table.labels.tolist()
    columns = []
    names = []
    computed_terms: dict[int, ComputedTerm] = {}
    for position, term in enumerate(terms):
        if isinstance(term, int):
            columns.append(term)
            names.append(labels[term])
            continue
        computed = Interaction(factors_of(term)) if isinstance(term, frozenset) else term
        computed_terms[position] = computed
        columns.append(NO_COLUMN)
        names.append(computed.text)

    if len(computed_terms) > MAX_COMPUTED_TERMS:
        raise ScreenError(
            f"The formula expands to {len(computed_terms):,} terms besides plain columns; the "
            f"limit is {MAX_COMPUTED_TERMS:,}. Screen the columns first, then terms of those kept."
        )
    unique_positions(names, "term or column")  # refuses repeats
    index = pd.Index(names, dtype=object, tupleize_cols=False)
    return _open(table, np.array(columns, int), index, computed_terms)


def _open(
    table: Table, columns: Ints, names: pd.Index, computed_terms: dict[int, ComputedTerm]
) -> TableFeatures:
    """Catalogue the features, and convert those that are no numeric column."""
    numeric_columns = table.where_numeric(columns)
    read: dict[int, Column] = {}
    undefined = []
    with_stray_text: dict[Hashable, StrayText] = {}
    factors_of_the_table = {}

    for position in np.flatnonzero(numeric_columns == NO_COLUMN).tolist():
        name = names[position]
        term = computed_terms.get(position, ColumnName(name))
        series, has_undefined = term.evaluate(table)
        if has_undefined:
            undefined.append(name)
        if isinstance(term, Expression):
            series = term.with_reference_first(series)

        # Who writes C(site) wants a factor, however many levels it has.
        asked_for = position in computed_terms and isinstance(series.dtype, pd.CategoricalDtype)
        if is_categorical(series.dtype) and not asked_for:
            factors_of_the_table[name] = series
        try:
            read[position] = read_column(series, name, any_number_of_levels=asked_for)
        except StrayText as error:
            with_stray_text[name] = error
    _refuse_stray_text(with_stray_text)

    catalogue = _catalogue_of(names, read)
    warn_of_look_alikes({names[position]: levels for position, levels in catalogue.levels.items()})
    warn_of(labelled_numbers(factors_of_the_table))

    converted = {position: column.values.copy() for position, column in read.items()}
    source = TableSource(table, numeric_columns, converted)
    return TableFeatures(catalogue, source, computed_terms, undefined)


def _catalogue_of(names: pd.Index, read: Mapping[int, Column]) -> Catalogue:
    """Gather the levels of the factors, and the reasons why some columns cannot be screened."""
    levels = {}
    unusable = {}
    for position, column in read.items():
        if column.levels is not None:
            levels[position] = column.levels
        if column.unusable:
            unusable[position] = column.unusable
    return Catalogue(names, levels, unusable)


def _refuse_stray_text(errors: Mapping[Hashable, StrayText]) -> None:
    """Give the first column's error and name the others, so that all can be corrected at once."""
    if not errors:
        return
    first, *others = errors
    message = str(errors[first])
    if others:
        count = counted(len(others), "other column")
        message += f" So it is with {count}: {listing(others, most=50)}."
    raise ScreenError(message)
