"""Turn the contrasts of some features into their utilities, trends and patterns."""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.methods.score.statistic import (
    BY_LEVEL,
    Contrasts,
    ScoreStatistics,
    evidence,
    patterns,
)
from qascreen.run.protocol import Tests


def findings(
    statistics: ScoreStatistics, contrasts: Contrasts, levels: int, subjects: Ints, events: Ints
) -> tuple[Floats, Tests]:
    """Return the (b, t) utilities of t named `levels`, or (b, 1) over all, and the tests."""
    z, signed = statistics.z.astype(float), statistics.signed[:, None]
    overall = evidence(statistics, contrasts)
    utilities, own, parts = overall[:, None], contrasts, [statistics]
    if levels:  # each is judged as a screen of its own
        own = Contrasts.of(True, overall_only=True)
        parts = [statistics._replace(z=each) for each in np.split(z[:, :-1], levels, axis=1)]
        utilities = np.column_stack([evidence(part, own) for part in parts])
    trends = np.column_stack([part.z[:, own.find("trend")] for part in parts]).astype(float)
    trends = np.where(signed, np.where(trends == trends, trends, 0.0), np.nan)
    codes = np.column_stack([patterns(own, part.z) for part in parts])
    codes = np.where(signed, codes, BY_LEVEL).astype(np.int8)
    best = np.arange(len(z)), utilities.argmax(axis=1)
    trend = np.where(signed[:, 0], z[:, contrasts.find("trend", levels)], np.nan)
    return utilities, Tests(
        10.0**-overall, trends[best], trend, subjects, events, overall, codes[best],
        trends[:, :levels], codes[:, :levels], statistics,
    )  # fmt: skip
