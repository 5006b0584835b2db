"""What a screening method declares, and what its fitter provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.methods.score.statistic import ScoreStatistics
from qascreen.run.options import Options

SCORED, EMPTY, CONSTANT, TOO_FEW, EXPLAINED = range(5)
SKIP_REASONS = {
    EMPTY: "empty: it has no values",
    CONSTANT: "constant",
    TOO_FEW: "too few rows or events to fit",
    EXPLAINED: "fixed by the covariates or strata",
}


class Tests(NamedTuple):
    """What a method with p-values finds of b features. A z is positive for a longer life."""

    p_value: Floats  # (b,) over all its levels
    z: Floats  # (b,) of the trend, at the best level if any were named
    trend: Floats  # (b,) the z of the overall trend, from which effects are shrunk
    subjects: Ints  # (b,) that have a value
    events: Ints  # (b,) among them
    # The score screen's, for t named levels.
    evidence: Floats | None = None  # (b,) -log10 p, which goes on where p is 0
    pattern: Ints | None = None  # (b,)
    level_z: Floats | None = None  # (b, t)
    level_pattern: Ints | None = None  # (b, t)
    statistics: ScoreStatistics | None = None  # formats up to 3 stored none
    sketch: Ints | None = None  # until the screen ends, and they give the redundancies
    # Cox's.
    log_ratio: Floats | None = None  # (b,)
    error: Floats | None = None  # (b,)


class Scores(NamedTuple):
    """The scores of b features at t levels. What a method does not compute is NaN."""

    utility: Floats  # (b, t)
    norm: Floats  # (b, t)
    r1: Floats  # (b, t)
    loss: Floats  # (b, t)
    skip: Ints  # (b,) SCORED, or why not
    fallbacks: Ints  # (b,) fits that went to HiGHS
    unsettled: Flags  # (b,) the iterations did not converge, or had no maximum to converge to
    extras: Floats = np.empty((0, 0))  # (b, e) the fitter's own. Format 1 stored none
    tests: Any = None  # its `Tests`, if it has p-values. Format 4 stored an array here

    @classmethod
    def of_utility(cls, utility: Floats, skip: Ints, tests: Tests | None = None) -> "Scores":
        """Wrap the (b,) or (b, t) utilities of a method that fits no quantiles."""
        b = len(skip)
        table = np.where((skip == SCORED)[:, None], np.column_stack([utility]), np.nan)
        blank = np.full(table.shape, np.nan, np.float32)
        flags = np.zeros(b, np.int32), np.zeros(b, bool)
        return cls(table, blank, blank, blank, skip, *flags, np.empty((b, 0)), tests)

    def extra(self, column: int) -> Floats:
        """Return one of the extras: NaN if the scores were stored without."""
        return self.extras[:, column] if self.extras.size else np.full(len(self.skip), np.nan)


class Fitter(ABC):
    """A screening method, set up for one response. It must pickle, and be safe across threads."""

    utility_name: str

    @abstractmethod
    def score(self, block: Block) -> Scores:
        """Score each feature. No score may depend on the rest of the block."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the microseconds that one feature takes, which sets the size of blocks."""

    @property
    def least_block(self) -> int:
        """The features that a block needs to repay its matrix products; 1 if it has none."""
        return 1

    @property
    def taus(self) -> tuple[float, ...]:
        """The levels that each have a column of utilities; none if one column serves."""
        return ()

    def merit(self, scores: Scores, features: Ints) -> Floats:
        """Combine several levels into one order."""
        return scores.utility[features].max(axis=1)

    @property
    def censor(self) -> str:
        """The censoring weights of its fitted curves."""
        return "none"


def _no_check(options: Options, response: Response) -> None:
    pass


@dataclass(frozen=True)
class Method:
    """What a method is called, what it takes, and how to set it up."""

    name: str  # the value of `method`
    title: str
    build: Callable[[Response, Options, Block | None], Fitter]
    options: Collection[str] = ()  # those that it uses, beside the ones that all methods do
    utilities: Collection[str] = ()  # the values of `utility` that it takes
    censors: Collection[str] = ()  # and those of `censor`
    designs: Collection[str] = ()  # the parts of `response.DESIGN` for which it allows
    check: Callable[[Options, Response], None] = _no_check
    claims: Callable[[Options], bool] = lambda options: True
    label: str = ""  # how a user asks for it, if not by name
    refined_by_cox: bool = False  # its second stage is a Cox model

    @property
    def asked(self) -> str:
        """How a user asks for it."""
        return self.label or f"method={self.name!r}"

    def uses(self, option: str, value: Any) -> bool:
        """Tell whether an option has an effect."""
        values = {"utility": self.utilities, "censor": self.censors}
        # horizon=None asks for no horizon, which every method can give.
        unlimited = option == "horizon" and value is None
        return unlimited or option in self.options or value in list(values.get(option, ()))


def skip_codes(present: Ints, constant: Flags, too_few: Flags) -> Ints:
    """Say for each feature whether it can be scored."""
    codes = np.where(too_few, TOO_FEW, SCORED).astype(np.int8)
    codes[constant] = CONSTANT
    codes[present == 0] = EMPTY
    return codes


def subjects_and_events(block: Block, response: Response) -> tuple[Ints, Ints]:
    """Count the subjects that have each feature, and their events or rarer answers."""
    counted, gapped = counted_rows(response), np.flatnonzero(block.present < len(response))
    subjects, events = (np.full(len(block.x), n) for n in (response.n_subjects, counted.sum()))
    if len(gapped):
        known = ~np.isnan(block.take(gapped).x)
        subjects[gapped] = response.count_subjects(known)
        events[gapped] = np.count_nonzero(known & counted, axis=1)
    return subjects, events


def fewest_rows(coefficients: int, available: int) -> int:
    """How many rows of positive weight a feature needs, of those `available` to one without gaps.

    A fit through a handful of rows is wild, and would top the ranking.
    """
    return max(coefficients + 1, min(10, available // 2))
