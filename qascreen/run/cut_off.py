"""The three ways to say how many features to keep, which every kind of result takes."""

from collections.abc import Callable
from typing import NamedTuple

from qascreen.core.arrays import Flags, Floats, Ints


class CutOff(NamedTuple):
    """A number of features, a least utility or a false discovery rate. At most one is set."""

    size: int | None = None
    threshold: float | None = None
    fdr: float | None = None

    def kept(
        self, order: Ints, usual: slice | Flags, utility: Floats, q_values: Callable[[], Floats]
    ) -> Ints:
        """Keep some of the features in `order`, which is best first.

        With no cut-off set, it keeps those that `usual` picks out of `order`. The q-values are
        asked for only if they are needed, since a method may have none.
        """
        if self.fdr is not None:
            return order[q_values()[order] <= self.fdr]
        if self.threshold is not None:
            return order[utility[order] >= self.threshold]
        if self.size is not None:
            return order[: self.size]
        return order[usual]
