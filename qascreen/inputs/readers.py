"""Read the features of a table: in training, and again in new data as they were in training."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Catalogue
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, listing, warn
from qascreen.inputs.dataset import Dataset, infinities_as_gaps
from qascreen.inputs.design import OutcomeTerms
from qascreen.inputs.formula.expressions import ColumnName, Expression
from qascreen.inputs.formula.interactions import Interaction
from qascreen.inputs.outcome.reading import (
    Outcome,
    read_response,
    response_from_arrays,
    stratum_names,
)
from qascreen.inputs.tables.columns import UNSEEN, distinct_values, reread_column
from qascreen.inputs.tables.joined import JoinedTable, is_annotated, open_table
from qascreen.inputs.tables.table import Table, is_table

Computed = Expression | Interaction


@dataclass(frozen=True, eq=False)
class TableSource:
    """Reads numeric columns from the table when asked. The rest were converted once."""

    table: Table
    columns: Ints  # each feature's position in the table, or -1
    converted: Mapping[int, Floats]

    @property
    def n_rows(self) -> int:
        return len(self.table)

    @property
    def dask_array(self) -> Any:
        return self.table.dask_array(self.columns)

    def read(self, positions: Ints) -> Floats:
        columns = self.columns[positions]
        direct = columns >= 0
        part = self.table.numbers(columns[direct])
        if direct.all():
            return part
        values = np.empty((len(positions), self.n_rows))
        values[direct] = part
        values[~direct] = [self.converted[position] for position in positions[~direct].tolist()]
        return values


@dataclass(eq=False)
class FrameReader:
    """Finds features in new tables by name, and computes terms as they were in training."""

    catalogue: Catalogue
    computed: Mapping[int, Computed]
    outcome: OutcomeTerms  # with no time, if there was no formula
    training: Response
    layer: str | None = None
    matrix_names: pd.Index | None = None  # if the features came as a matrix
    covariates: pd.DataFrame | None = None  # those of training, if they came apart
    set_scale: str = ""  # as in `Study`, if the features are the scores of gene sets

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "terms" in state:  # formats 1 and 2 packed these apart
            state["computed"], state["outcome"] = pickle.loads(state.pop("terms"))
        if not isinstance(state["outcome"], OutcomeTerms):  # and kept the time and status alone
            pairs = zip(("time", "event"), state["outcome"] or (), strict=False)
            state["outcome"] = OutcomeTerms({k: [term] for k, term in pairs if term is not None})
        vars(self).update(state)

    def features(self, newdata: Any, positions: Ints) -> tuple[Floats, pd.Index]:
        table, names = self._table(newdata), self.catalogue.names
        values = self._source(table, positions).read(positions)
        values = np.array(values, float).reshape(len(positions), len(table))
        unseen = (values == UNSEEN).any(axis=1) & self.catalogue.categorical(positions)
        if unseen.any():
            warn(
                f"The new data has levels of {listing(names[positions[unseen]])} that training "
                "did not. They are treated like a level with too few rows to fit."
            )
        return infinities_as_gaps(values, names[positions]), table.frame.index

    def own_levels(self, newdata: Any, position: int) -> Floats:
        series = self._series(self._table(newdata), position)
        codes = distinct_values(series)[0]
        return np.where(codes < 0, np.nan, codes)

    def products(self) -> dict[int, list[str]]:
        crossed = {at: t for at, t in self.computed.items() if isinstance(t, Interaction)}
        return {at: [factor.text for factor in term.factors] for at, term in crossed.items()}

    def design_terms(self) -> dict[str, list[str]]:
        return self.outcome.as_written()

    def absent(self, newdata: Any, positions: Ints) -> Flags:
        return self._absent(self._table(newdata), positions)

    def select(self, newdata: Any, positions: Ints) -> Any:
        table, names = self._table(newdata), self.catalogue.names
        self._refuse_absent(table, positions)
        features = newdata[0] if isinstance(newdata, tuple) else newdata
        if isinstance(table, JoinedTable) and not is_annotated(features):
            return table.source.select(
                np.array([table.require(name) for name in names[positions]], int)
            )
        columns = {at: self._series(table, at).array for at in positions.tolist()}
        kept = pd.DataFrame(columns, index=table.frame.index, copy=True)
        return kept.set_axis(names[positions], axis=1)

    def response(self, newdata: Any, y: Any, **design: Any) -> Response:
        table, training = self._table(newdata), self.training
        if "time" not in self.outcome.terms or y is not None:
            design = self.outcome.vectors(table) | design
            return response_from_arrays(y, table.frame.index, training.event_code, **design)
        parts = self.outcome.parts(table, [], design)
        return read_response(Outcome(**parts, survival=training.survival), training.event_code)

    def strata(self, newdata: Any, vector: Any) -> list[str]:
        table, terms = self._table(newdata), self.outcome.terms.get("strata", [])
        if vector is None and not (terms and all(_can_find(term, table) for term in terms)):
            return []
        return stratum_names(
            OutcomeTerms({"strata": terms}).parts(table, [], {"strata": vector})["strata"]
        )

    def unstratified(self) -> "FrameReader":
        terms = {part: own for part, own in self.outcome.terms.items() if part != "strata"}
        return replace(self, outcome=OutcomeTerms(terms))

    def source(self, data: Any) -> TableSource:
        if self.covariates is not None and not isinstance(data, tuple):
            has_them = is_table(data) and Table(data).find(self.covariates.columns[0]) is not None
            data = data if has_them else (data, self.covariates)
        table = self._table(data)
        table.is_training = True  # which the caller goes on to check, value by value
        return self._source(table, np.arange(len(self.catalogue.names)))

    def _source(self, table: Table, positions: Ints) -> TableSource:
        """Open some of the features."""
        catalogue, converted = self.catalogue, {}
        self._refuse_absent(table, positions)
        columns = np.full(len(catalogue.names), -1)
        for at, name in zip(positions.tolist(), catalogue.names[positions], strict=True):
            if not (at in self.computed or at in catalogue.levels or at in catalogue.unusable):
                columns[at] = table.require(name)
        columns = table.where_numeric(columns)
        for at in positions[columns[positions] < 0].tolist():
            converted[at] = np.full(len(table), np.nan)
            if at not in catalogue.unusable:
                series, name = self._series(table, at), catalogue.names[at]
                converted[at] = reread_column(series, name, catalogue.levels.get(at))
        return TableSource(table, columns, converted)

    def _absent(self, table: Table, positions: Ints) -> Flags:
        names = zip(positions.tolist(), self.catalogue.names[positions], strict=True)
        terms = (self.computed.get(at, ColumnName(name)) for at, name in names)
        return np.array([not _can_find(term, table) for term in terms], bool)

    def _refuse_absent(self, table: Table, positions: Ints) -> None:
        """Count what is lacking. A near name would be another gene, so none is offered."""
        positions = positions[~np.isin(positions, [*self.catalogue.unusable, *self.computed])]
        lacking = self.catalogue.names[positions[self._absent(table, positions)]]
        if len(lacking):
            cause = table.why_absent(lacking[0]) or (
                "If they were not measured, add them as missing: new.reindex(columns=old.columns)."
            )
            raise ScreenError(
                f"The new data has no column {listing(lacking, 3)}: {len(lacking):,} of the "
                f"{counted(len(positions), 'column')} needed. {cause}"
            )

    def _table(self, data: Any) -> Table:
        """Where there was no formula, an array of all the columns is read by position."""
        names = self.catalogue.names
        whole = isinstance(data, np.ndarray) and data.shape[1:] == names.shape
        if "time" not in self.outcome.terms and self.matrix_names is None and whole:
            data = pd.DataFrame(data, columns=names, copy=False)
        return open_table(data, self.layer, self.matrix_names)

    def _series(self, table: Table, position: int) -> pd.Series:
        if position in self.computed:
            return self.computed[position].evaluate(table).values
        return table.column(self.catalogue.names[position])


def _can_find(term: Any, table: Table) -> bool:
    """Tell whether a table has all the columns of a term."""
    if isinstance(term, Interaction):
        return all(_can_find(factor, table) for factor in term.factors)
    labels = term.columns.values() if isinstance(term, Expression) else [term.label]
    return all(table.find(label) is not None for label in labels)


def with_levels_in_use(dataset: Dataset) -> Dataset:
    """Forget the levels that only dropped rows have, so that they change nothing."""
    source, reader, catalogue = dataset.source, dataset.reader, dataset.catalogue
    rows = dataset.response.rows
    if not (isinstance(source, TableSource) and isinstance(reader, FrameReader)):
        return dataset
    levels, converted = dict(catalogue.levels), dict(source.converted)
    for at in catalogue.levels if len(rows) < source.n_rows else ():
        codes = converted[at]
        used = np.unique(codes[rows][codes[rows] == codes[rows]])
        if 0 < len(used) < len(levels[at]):
            levels[at] = levels[at][used.astype(int)]
            converted[at] = np.where(np.isin(codes, used), used.searchsorted(codes), np.nan)
    catalogue = replace(catalogue, levels=levels)
    source, reader = replace(source, converted=converted), replace(reader, catalogue=catalogue)
    return dataset._replace(catalogue=catalogue, source=source, reader=reader)
