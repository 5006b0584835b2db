"""What a screen by fitted curves notes of each feature, beside its utility."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.run.scores import Scores

# The values of `CurveDetails.own_horizon`.
USUAL = 0  # the feature was fitted under the study's horizon
LOWERED = 1  # part of its range is not followed that far, so it has a lower one
BELOW_CENTRE = 2  # and that one lies below the overall quantile


class CurveDetails(NamedTuple):
    """The notes on b features."""

    unfitted_rows: Ints | Floats  # (b,) that lie in levels too rare to fit
    own_horizon: Ints  # (b,)


def curve_details(scores: Scores) -> CurveDetails:
    """Return the notes in some scores. An iterative screen keeps none, nor did format 1."""
    if isinstance(scores.details, CurveDetails):
        return scores.details
    nothing = np.zeros(len(scores.skip), np.int8)
    return CurveDetails(unfitted_rows=nothing, own_horizon=nothing)
