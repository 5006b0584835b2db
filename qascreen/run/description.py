"""What a result says of a method that has nothing of its own to say."""

from collections.abc import Collection, Iterable
from typing import Any, ClassVar

from qascreen.core.arrays import Floats, Ints
from qascreen.run.store import ColumnStore


class Description:
    """The columns, the lines of the summary and the notices that depend on a screen's method."""

    meaning = ""  # of the table's columns, for a reader of the summary
    headings: ClassVar[dict[str, str]] = {}  # the reader's words for those columns
    call = ""  # the public function that made it, if that is not the usual one
    variant = ""  # added to the method's title
    unsettled_label = "Not converged"
    layout: Collection[str] = ()  # the columns of its table, if not all that there are

    def __init__(self, store: ColumnStore) -> None:
        self.store, self.screening, self.scores = store, store.screening, store.screening.scores
        self.fitter: Any = store.screening.fitter

    def columns(self, features: Ints, level: int | None) -> dict[str, Any]:
        """Return the method's own columns of the table. ``z`` is positive for a longer life."""
        return {}

    def headline(self, features: Ints) -> dict[str, Any]:
        """Return the columns of the summary, other than the p-values."""
        return {"utility": self.scores.utility[features, 0]}

    def facts(self) -> Iterable[tuple[str, str]]:
        """Give the summary's lines on the method."""
        yield "Utility", self.fitter.utility_name

    def notices(self) -> Iterable[str]:
        """Say why the ranking may not be what it seems."""
        return ()

    def noise(self, p_values: Floats) -> Floats | None:
        """Return the utilities that noise would pass with these chances, if they are known."""
        return None
