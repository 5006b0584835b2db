"""What a screening method must provide."""

from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..features import Block

SCORED, EMPTY, CONSTANT, TOO_FEW = range(4)
SKIP_REASONS = {
    EMPTY: "empty: it has no values",
    CONSTANT: "constant",
    TOO_FEW: "too few rows or events to fit",
}


class Scores(NamedTuple):
    """The scores of b features at t levels. What a method does not compute is NaN."""

    utility: Floats  # (b, t)
    norm: Floats  # (b, t)
    r1: Floats  # (b, t)
    loss: Floats  # (b, t)
    skip: Ints  # (b,) SCORED, or why not
    fallbacks: Ints  # (b,) fits that went to HiGHS
    unsettled: Flags  # (b,) the iterations did not converge, or had no maximum to converge to

    @classmethod
    def of_utility(cls, utility: Floats, skip: Ints) -> "Scores":
        """Wrap the (b,) utilities of a method that has no levels."""
        column = np.where(skip == SCORED, utility, np.nan)[:, None]
        blank, b = np.full_like(column, np.nan), len(skip)
        return cls(column, blank, blank, blank, skip, np.zeros(b, np.int32), np.zeros(b, bool))


class Fitter(Protocol):
    """A screening method, set up for one response. It must pickle, and be safe across threads."""

    @property
    def utility_name(self) -> str:
        """What the utility is, in a few words."""

    @property
    def cost(self) -> float:
        """Roughly the microseconds that one feature takes, which sets the size of blocks."""

    def score(self, block: Block) -> Scores:
        """Score each feature. No score may depend on the rest of the block."""


def skip_codes(present: Ints, constant: Flags, too_few: Flags) -> Ints:
    """Say for each feature whether it can be scored."""
    codes = np.where(too_few, TOO_FEW, SCORED).astype(np.int8)
    codes[constant] = CONSTANT
    codes[present == 0] = EMPTY
    return codes


def fewest_rows(coefficients: int, available: int) -> int:
    """How many rows of positive weight a feature needs, of those `available` to one without gaps.

    A fit through a handful of rows is wild, and would top the ranking.
    """
    return max(coefficients + 1, min(10, available // 2))
