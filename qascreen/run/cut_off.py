"""The three ways to say how many features to keep, which every kind of result takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from qascreen.core.arrays import Floats, Ints


class CutOff(NamedTuple):
    """At most one of them is set."""

    size: int | None = None
    threshold: float | None = None
    fdr: float | None = None

    def kept(
        self, order: Ints, usual: Any, utility: Floats, q_values: Callable[[], Floats]
    ) -> Ints:
        """Keep some of the features in `order`: by default, those that `usual` indexes."""
        if self.fdr is not None:
            return order[q_values()[order] <= self.fdr]
        if self.threshold is not None:
            return order[utility[order] >= self.threshold]
        return order[usual if self.size is None else slice(self.size)]
