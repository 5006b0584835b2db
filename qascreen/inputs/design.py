"""The terms that make an outcome and its design, so that new rows are read as training's were."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qascreen.errors import notice, quoted, warn_of, written
from qascreen.inputs.formula.expressions import ColumnName, Expression
from qascreen.inputs.outcome.durations import calendar_form, subtraction_of_dates
from qascreen.inputs.outcome.reading import Part
from qascreen.inputs.tables.columns import numbers_in
from qascreen.inputs.tables.table import Table, aligned_columns

Simple = ColumnName | Expression
GROUPS = ("strata", "cluster")  # each may cross several terms
FIELDS = {"interaction": "arm"}  # where an `Outcome` names an argument otherwise
ARGUMENTS = {"strata": "strata", "weights": "weights", "cluster": "cluster", "arm": "interaction"}


class OutcomeTerms(NamedTuple):
    """The terms of each field of an `Outcome`, as far as they came from columns."""

    terms: Mapping[str, list[Simple]]

    def parts(
        self, table: Table, undefined: list[str], vectors: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Evaluate them, beside any parts that came as `vectors`. See `part_of` for `undefined`."""
        parts = {
            FIELDS.get(name, name): [Part(values, name)]
            for name, values in aligned_columns(vectors, table.frame.index).items()
        }
        for name in [name for name in self.terms if name not in parts]:
            parts[name] = [part_of(term, table, undefined) for term in self.terms[name]]
        return {name: own if name in GROUPS else own[0] for name, own in parts.items()}

    def vectors(self, table: Table) -> dict[str, Any]:
        """Fetch the design's columns, by the names of the arguments that take them."""
        return {
            argument: self.terms[field][0].evaluate(table).values.rename(self.terms[field][0].text)
            for field, argument in ARGUMENTS.items()
            if field in self.terms
        }

    def as_written(self) -> dict[str, list[str]]:
        """Write the design's terms as a formula would, by the same names."""
        return {
            argument: [written(t.text) if isinstance(t, ColumnName) else t.text for t in terms]
            for field, argument in ARGUMENTS.items()
            if (terms := self.terms.get(field))
        }


def part_of(term: Simple, table: Table, undefined: list[str]) -> Part:
    """Evaluate a part of the response, adding its name to `undefined` if it gave new gaps."""
    values, has_undefined = term.evaluate(table)
    if has_undefined:
        undefined.append(term.text)
    if isinstance(term, Expression):
        values = term.with_reference_first(values)
        warn_of(_subtracted_digits(term, table))
    if isinstance(term, ColumnName) or len(term.columns) != 1:
        return Part(values, term.text)
    (label,) = term.columns.values()
    return Part(values, term.text, Part(table.column(label), str(label)), term.constants)


@notice("times look like dates")
def _subtracted_digits(term: Expression, table: Table) -> Iterator[str]:
    """The difference of 20190101 and 20181231 is no day."""
    names = [written(label) for label in term.columns.values()]
    if len(names) != 2 or not re.fullmatch(r"[^(),]*\(?[^(),]+-[^(),]+\)?[^(),]*", term.text):
        return
    columns = (numbers_in(table.column(label)) for label in term.columns.values())
    forms = {"" if own is None else calendar_form(own) for own in columns}
    if len(forms) == 1 and (form := forms.pop()):
        yield (
            f"{quoted(term.text)} subtracts dates that are written as numbers, which gives no "
            f"duration. Write {subtraction_of_dates(names[0], names[1], form)}."
        )
