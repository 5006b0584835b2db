"""The weights that a whole screen teaches its contrasts, as its record keeps them.

`statistic/discoveries.py` has the mathematics.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints, take_from_record
from qascreen.methods.score.statistic import (
    Contrasts,
    Discoveries,
    ScoreStatistics,
    describe_weights,
)
from qascreen.run.record import Screening
from qascreen.run.scores import QValues


class LearntWeights(NamedTuple):
    """What a study taught of which contrasts its real features show."""

    counts: Floats | None  # of the real features that show each contrast
    trust: float  # the share of the weights that is learnt
    stored_words: str = ""  # format 4 stored what the weights said, in place of the counts


def contrasts_of(screening: Screening) -> Contrasts:
    """List what each feature of a score screen was tested for."""
    response = screening.response
    return Contrasts.of(response.survival, len(screening.taus), response.arm is not None)


def learnt_q_values(
    screening: Screening, statistics: ScoreStatistics, tested: Ints, p_values: Floats
) -> QValues:
    """Learn the weights from the `tested` features, and give their q-values under those."""
    if len(tested) < len(statistics.z):  # or else a large study is spared a copy
        statistics = take_from_record(statistics, tested)
    found = Discoveries.learnt(statistics, contrasts_of(screening), p_values)
    weights = None if found.counts is None else LearntWeights(found.counts, found.trust)
    return QValues(found.q_value, found.p_weighted, weights)


def learnt_weights(screening: Screening) -> LearntWeights | None:
    """Return what a screen with p-values learnt; None if it learnt nothing."""
    details = screening.discoveries().details
    return details if isinstance(details, LearntWeights) else None


def weights_in_words(screening: Screening) -> str:
    """Say which kinds of effect the study shows; nothing, if no weights were learnt."""
    weights = learnt_weights(screening)
    if weights is None:
        return ""
    if weights.counts is None:
        return weights.stored_words
    contrasts = contrasts_of(screening)
    shares = _as_discoveries(screening, weights).shares(contrasts)
    return describe_weights(contrasts, shares, screening.response.survival)


def weights_of_features(screening: Screening, statistics: ScoreStatistics) -> Floats:
    """Give the (b, c) weights that the other features taught for some features' contrasts."""
    contrasts = contrasts_of(screening)
    weights = learnt_weights(screening)
    if weights is not None:
        if weights.counts is None:
            return np.full(statistics.z.shape, np.nan)
        contrasts = _as_discoveries(screening, weights).weighed(statistics, contrasts)
    return contrasts.own_weights(statistics.z, statistics.raw_share)


def _as_discoveries(screening: Screening, weights: LearntWeights) -> Discoveries:
    found = screening.discoveries()
    return Discoveries(found.q_value, found.p_weighted, weights.counts, weights.trust)
