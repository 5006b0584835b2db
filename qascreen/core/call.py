"""What a user's call said of the data. Summaries print it, and nothing reads that text back."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from qascreen.errors import quoted

LONGEST_SHOWN = 200  # characters of a formula


class DataArgument(NamedTuple):
    """An argument that holds data or says where it lies, such as ``strata=``."""

    name: str
    column: Hashable | None  # None if the user passed the values themselves


@dataclass(frozen=True)
class Call:
    """The arguments of a call that describe its data."""

    formula: str | None = None  # in full; None for a matrix
    arguments: tuple[DataArgument, ...] = ()
    removed: tuple[str, ...] = ()  # the columns that the formula takes out with a minus

    def __str__(self) -> str:
        """Write the arguments as they would stand in the call."""
        if self.formula is None:
            return "X, y"
        formula = self.formula
        if len(formula) > LONGEST_SHOWN:
            formula = formula[: LONGEST_SHOWN - len("...")] + "..."
        parts = [repr(formula), "data"]
        for name, column in self.arguments:
            parts.append(f"{name}={'...' if column is None else quoted(column)}")
        return ", ".join(parts)
