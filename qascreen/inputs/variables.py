"""Read variables that a screen did not use, such as a subgroup or other covariates.

Throughout, `argument` is the name of the user's argument that asked for them, for the errors.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from qascreen.core.features import Catalogue, Source
from qascreen.errors import ScreenError, quoted
from qascreen.inputs.arguments import Scope, by_label, factors_in, find_term
from qascreen.inputs.cataloguing import TableSource, open_terms
from qascreen.inputs.dataset import UserData
from qascreen.inputs.design import SimpleTerm
from qascreen.inputs.formula.expressions import Expression
from qascreen.inputs.formula.parser import Factor, Term
from qascreen.inputs.formula.scope import callers_scope
from qascreen.inputs.tables.table import Table, aligned_columns, suggestion


def named_variables(
    source: Source, catalogue: Catalogue, names: Sequence[Hashable], argument: str
) -> tuple[Catalogue, Source]:
    """Open some columns of the training table, or terms such as ``C(stage)``."""
    if not isinstance(source, TableSource):
        raise ScreenError(
            f"{argument}: X has no column {quoted(names[0])}."
            f"{suggestion(names[0], catalogue.names)} Pass the values themselves instead."
        )
    return _open_variables(source.table, names, callers_scope(), argument)


def passed_variables(
    vectors: Mapping[str, UserData], source: Source | None, rows: int, argument: str
) -> tuple[Catalogue, Source]:
    """Open some vectors, which must have a value for each of the training data's `rows`."""
    for name, values in vectors.items():
        if np.ndim(values) == 1 and len(values) != rows:
            raise ScreenError(
                f"{argument}: {quoted(name)} has {len(values):,} values, but the data that was "
                f"screened has {rows:,} rows. Give one value for each, or name a column."
            )

    # Only the training table knows the rows' labels. Without it, just their number is checked.
    training_rows = source.table.frame.index if isinstance(source, TableSource) else rows
    columns = aligned_columns(vectors, training_rows)
    frame = pd.DataFrame({name: column.array for name, column in columns.items()})
    return _open_variables(Table(frame), list(vectors), None, argument)


def _open_variables(
    table: Table, names: Sequence[Hashable], scope: Scope | None, argument: str
) -> tuple[Catalogue, Source]:
    """Find the columns or terms that an argument names, and open them as features."""

    def factors_of(term: Term) -> list[SimpleTerm]:
        factors = sorted(factors_in([term]), key=_fixed_order)
        return [by_label(factor, table) for factor in factors]

    with table.refusing_ambiguity():
        terms = [find_term(name, table, scope, argument) for name in names]
    features = open_terms(table, terms, factors_of)
    return features.catalogue, features.source


def _fixed_order(factor: Factor) -> tuple[str, str]:
    """Order an interaction's factors, which come as a set, in the same way in every run."""
    if isinstance(factor, Expression):
        return "expression", factor.text
    return "column", str(factor)
