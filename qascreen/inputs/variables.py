"""Read variables that a screen did not use, such as a subgroup or other covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.features import Catalogue, Source
from qascreen.errors import ScreenError, quoted
from qascreen.inputs.formula.scope import callers_scope
from qascreen.inputs.from_table import read_terms
from qascreen.inputs.readers import TableSource
from qascreen.inputs.tables.table import Table, aligned_columns, suggestion


def named_variables(
    source: Source, catalogue: Catalogue, names: Sequence[Any], argument: str
) -> tuple[Catalogue, Source]:
    """Open some columns of the training table, or terms such as ``C(stage)``."""
    if not isinstance(source, TableSource):
        raise ScreenError(
            f"{argument}: X has no column {quoted(names[0])}."
            f"{suggestion(names[0], catalogue.names)} Pass the values themselves instead."
        )
    return read_terms(source.table, names, callers_scope(), argument)


def passed_variables(
    vectors: dict[Any, Any], source: Source | None, rows: int, argument: str
) -> tuple[Catalogue, Source]:
    """Open some vectors, which must have a value for each row of the training data."""
    for name, values in vectors.items():
        if np.ndim(values) == 1 and len(values) != rows:
            raise ScreenError(
                f"{argument}: {quoted(name)} has {len(values):,} values, but the data that was "
                f"screened has {rows:,} rows. Give one value for each, or name a column."
            )
    index = source.table.frame.index if isinstance(source, TableSource) else rows
    columns = {name: each.array for name, each in aligned_columns(vectors, index).items()}
    return read_terms(Table(pd.DataFrame(columns)), list(vectors), None, argument)
