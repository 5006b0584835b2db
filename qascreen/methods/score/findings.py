"""Turn the contrasts of some features into their p-values, trends and patterns."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.methods.score.statistic import (
    BY_LEVEL,
    Contrasts,
    ScoreStatistics,
    evidence,
    patterns,
    strongest,
)
from qascreen.run.record import Screening
from qascreen.run.scores import Scores, Tests


class ScoreDetails(NamedTuple):
    """What the score test alone finds of b features, at t named levels."""

    evidence: Floats  # (b,) -log10 p of the whole test, which goes on where p rounds to 0
    pattern: Ints  # (b,) the code of what carried the evidence, at the best level
    level_z: Floats  # (b, t) of the trend
    level_pattern: Ints  # (b, t)
    statistics: ScoreStatistics | None  # formats up to 3 stored none
    sketch: Ints | None = None  # held until the screen ends, when it gives the redundancies


def has_score_details(scores: Scores) -> bool:
    """Tell whether the score test was run, as the ranking or apart from it."""
    return isinstance(scores.test_details or scores.details, ScoreDetails)


def score_details(scores: Scores) -> ScoreDetails:
    """Return what the score test found, whether it made the ranking or was run apart from it."""
    details = scores.test_details or scores.details
    assert isinstance(details, ScoreDetails)
    return details


def level_trends(screening: Screening, taus: tuple[float, ...]) -> Floats | None:
    """Give each feature's z at t levels and then over all, if the screen tested all of them."""
    if not has_score_details(screening.scores) or not set(taus) <= set(screening.taus):
        return None
    levels = [screening.taus.index(tau) for tau in taus]
    level_z = score_details(screening.scores).level_z[:, levels]
    return np.column_stack([level_z, screening.own_tests.trend])


class Findings(NamedTuple):
    """The verdict on b features."""

    utility: Floats  # (b, t) -log10 p at each named level, or (b, 1) over all levels
    z: Floats  # (b,) of the trend, at the best level
    trend: Floats  # (b,) the z of the trend over all of follow-up
    details: ScoreDetails

    def tests(self, subjects: Ints, events: Ints) -> Tests:
        """Put them in the form that every method with p-values has."""
        p_value = 10.0**-self.details.evidence
        return Tests(p_value=p_value, z=self.z, trend=self.trend, subjects=subjects, events=events)


def contrasts_of_one_level() -> Contrasts:
    """List what a feature is tested for at a named level: each shape, under one weight."""
    return Contrasts.of(True, overall_only=True)


def z_by_level(z: Floats, levels: int) -> list[Floats]:
    """Split (b, c) z by named level. The last column, the overall trend, belongs to none."""
    return np.split(z[:, :-1], levels, axis=1)


def at_levels(statistics: ScoreStatistics, levels: Ints) -> ScoreStatistics:
    """Keep for each feature the contrasts of one named level. `levels` is (b,)."""
    per_level = len(contrasts_of_one_level().shapes)
    columns = per_level * levels[:, None] + np.arange(per_level)
    by_contrast = {
        name: np.take_along_axis(getattr(statistics, name), columns, axis=1)
        for name in ("score", "variance", "skewness", "df", "z")
    }
    return statistics._replace(**by_contrast)


def contrasts_to_retest(
    contrasts: Contrasts, first_z: Floats, new_z: Floats, is_trend: Flags
) -> Ints:
    """Choose the contrast by which a new cohort tests each feature, from both cohorts' (b, c) z."""
    trend = contrasts.find("trend")
    chosen = strongest(contrasts, first_z)
    # A feature that was called a trend is tested as one, in its raw values if those found it.
    chosen[is_trend & (chosen != contrasts.find("raw"))] = trend
    # The new cohort may lack a contrast: a feature with two values there has no bend.
    chosen[np.isnan(new_z[np.arange(len(chosen)), chosen])] = trend
    return chosen


def findings(statistics: ScoreStatistics, contrasts: Contrasts, levels: int) -> Findings:
    """Judge some features by all their contrasts, and at each of so many named `levels`."""
    z = statistics.z.astype(float)
    overall = evidence(statistics, contrasts)
    if levels:  # each is judged as a screen of its own
        own_contrasts = contrasts_of_one_level()
        parts = [statistics._replace(z=each) for each in z_by_level(z, levels)]
    else:
        own_contrasts = contrasts
        parts = [statistics]
    if len(parts) > 1:
        utility = np.column_stack([evidence(part, own_contrasts) for part in parts])
    else:
        utility = overall[:, None]

    # A factor with over two levels has no direction. A trend that could not be tested counts as 0.
    has_direction = statistics.signed[:, None]
    trends = np.column_stack([part.z[:, own_contrasts.find("trend")] for part in parts])
    trends = np.where(np.isnan(trends), 0.0, trends.astype(float))
    trends = np.where(has_direction, trends, np.nan)
    codes = np.column_stack([patterns(own_contrasts, part.z) for part in parts])
    codes = np.where(has_direction, codes, BY_LEVEL).astype(np.int8)

    features = np.arange(len(z))
    best_level = utility.argmax(axis=1)
    overall_trend = z[:, contrasts.find("trend", levels)]
    return Findings(
        utility=utility,
        z=trends[features, best_level],
        trend=np.where(statistics.signed, overall_trend, np.nan),
        details=ScoreDetails(
            evidence=overall,
            pattern=codes[features, best_level],
            level_z=trends[:, :levels],
            level_pattern=codes[:, :levels],
            statistics=statistics,
        ),
    )
