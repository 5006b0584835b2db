"""What a method finds of each feature, in the form that every method shares."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block, Unusable
from qascreen.core.response import Response
from qascreen.inputs.outcome.arms import counted_rows

# The values of `Scores.skip`.
SCORED, EMPTY, CONSTANT, TOO_FEW, EXPLAINED = range(5)
SKIP_REASONS = {
    EMPTY: Unusable("empty", "it has no values"),
    CONSTANT: Unusable("constant"),
    TOO_FEW: Unusable("too few rows or events to fit"),
    EXPLAINED: Unusable("fixed by the covariates or strata"),
}

# A fit through a handful of rows is wild, and would top the ranking.
FEWEST_ROWS = 10

# A named tuple that one method defines for itself, and that only that method reads.
Details = tuple[object, ...]


class Tests(NamedTuple):
    """What a method with p-values finds of b features. A z is positive for a longer life."""

    p_value: Floats  # (b,) over all of the method's levels
    z: Floats  # (b,) of the trend, at the best level if any were named
    trend: Floats  # (b,) the z of the overall trend, from which effects are shrunk
    subjects: Ints  # (b,) that have a value of the feature
    events: Ints  # (b,) among those subjects
    level_p_value: Floats | None = None  # (b, t) unless the utility is -log10 p, and so holds them


class QValues(NamedTuple):
    """The false discovery rates of some features."""

    q_value: Floats
    p_weighted: Floats  # the p-values to which Benjamini and Hochberg's rule was applied
    details: Details | None = None  # what the method learnt from the whole study, if anything


class Scores(NamedTuple):
    """The scores of b features at t levels. What a method does not compute is NaN."""

    utility: Floats  # (b, t) what the features are ranked by
    norm: Floats  # (b, t) the mean squared distance of the fitted quantile from the centre
    r1: Floats  # (b, t) the share of a constant's check loss that the feature removes
    loss: Floats  # (b, t) the check loss of the fit
    skip: Ints  # (b,) SCORED, or why the feature has no score
    fallbacks: Ints  # (b,) how many of its fits went to HiGHS
    unsettled: Flags  # (b,) its iterations did not converge, or had no maximum to converge to
    tests: Tests | None = None  # if the method has p-values
    details: Details | None = None  # each of its arrays has a row for each feature
    test_details: Details | None = None  # those of a test that was run apart from the ranking

    @classmethod
    def of_utility(cls, utility: Floats, skip: Ints) -> "Scores":
        """Wrap the (b,) or (b, t) utilities of a method that fits no quantiles."""
        by_level = np.column_stack([utility])
        is_scored = skip == SCORED
        not_computed = np.full(by_level.shape, np.nan, np.float32)
        return cls(
            utility=np.where(is_scored[:, None], by_level, np.nan),
            norm=not_computed,
            r1=not_computed,
            loss=not_computed,
            skip=skip,
            fallbacks=np.zeros(len(skip), np.int32),
            unsettled=np.zeros(len(skip), bool),
        )

    def overwrite(self, feature: int, source: "Scores") -> None:
        """Replace one feature's scores, in place, by those of a `source` of one feature.

        The tests and the details are left as they are.
        """
        for name in ("utility", "norm", "r1", "loss", "skip", "fallbacks", "unsettled"):
            getattr(self, name)[feature] = getattr(source, name)[0]


def skip_codes(present: Ints, constant: Flags, too_few: Flags) -> Ints:
    """Say for each feature whether it can be scored. The most basic reason wins."""
    codes = np.where(too_few, TOO_FEW, SCORED).astype(np.int8)
    codes[constant] = CONSTANT
    codes[present == 0] = EMPTY
    return codes


def fewest_rows(coefficients: int, available: int) -> int:
    """Give the number of rows of positive weight that a feature needs for a fit.

    `available` is how many a feature with no missing values has. In a tiny study, half will do.
    """
    return max(coefficients + 1, min(FEWEST_ROWS, available // 2))


def subjects_and_events(block: Block, response: Response) -> tuple[Ints, Ints]:
    """Count the subjects that have each feature, and their events or rarer answers."""
    is_event = counted_rows(response)
    subjects = np.full(len(block.x), response.n_subjects)
    events = np.full(len(block.x), is_event.sum())

    incomplete = np.flatnonzero(block.present < len(response))
    if len(incomplete):
        has_value = ~np.isnan(block.take(incomplete).x)
        subjects[incomplete] = response.count_subjects(has_value)
        events[incomplete] = np.count_nonzero(has_value & is_event, axis=1)
    return subjects, events
