"""Add up the cohorts' score tests, and judge the sums as one screen's tests are judged."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qascreen.core.arrays import Floats, Ints, take_from_record
from qascreen.inference.pooling.members import (
    Members,
    contrasts_of,
    first_analysis,
    stacked_codings,
)
from qascreen.methods.score.findings import at_levels, contrasts_of_one_level, findings
from qascreen.methods.score.statistic import (
    BY_LEVEL,
    Contrasts,
    Discoveries,
    ScoreStatistics,
    added,
    describe_weights,
    evidence,
    patterns,
    words,
)
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.p_values import benjamini_hochberg
from qascreen.run.scores import QValues


class PooledTests(NamedTuple):
    """The joint evidence of some cohorts."""

    table: pd.DataFrame  # best first. Its index is each feature's number among the pooled features
    statistics: ScoreStatistics  # of every pooled feature, in order of number, at its level
    learnt_weights: str | None  # in words, if the q-values learnt any from the features
    levels: Ints  # of every pooled feature, the named level with most evidence; or else 0


def pooled_tests(members: Members, names: pd.Index) -> PooledTests:
    """Test each feature over the cohorts that have it.

    For each contrast z = sum_k U_k / sqrt(sum_k V_k), where U_k is the score of cohort k and V_k
    its variance. A feature that none of these cohorts has is left out of the table. After screens
    at named levels, the p-value is over all of those, and the rest is of the feature's best level.
    """
    contrasts = contrasts_of(members)
    survival = first_analysis(members).outcome.survival
    has_feature = np.array([member.has_feature for member in members.values()])
    subjects = np.array([member.subjects for member in members.values()])
    events = np.array([member.events for member in members.values()])

    of_cohorts = [member.statistics for member in members.values()]
    pooled = added(_stacked(of_cohorts), events, has_feature)
    utility = evidence(pooled, contrasts)
    p_values = 10.0**-utility

    tested = np.flatnonzero(has_feature.any(axis=0))
    taus = first_analysis(members).taus
    levels = np.zeros(len(names), int)
    if taus:
        levels = findings(pooled, contrasts, len(taus)).utility.argmax(axis=1)
        pooled = at_levels(pooled, levels)
        of_cohorts = [at_levels(statistics, levels) for statistics in of_cohorts]
        contrasts = contrasts_of_one_level()
        q_values = QValues(benjamini_hochberg(p_values[tested]), p_values[tested])
        learnt_weights = None
    else:
        own = take_from_record(pooled, tested)
        q_values, learnt_weights = _learnt_q_values(own, contrasts, p_values[tested], survival)

    # A factor of over two levels has no direction, and so no trend.
    trend = np.where(pooled.signed, pooled.z[:, contrasts.find("trend")], np.nan)
    cochran = _cochran_p_values(members, _stacked(of_cohorts), events)
    heterogeneity = np.where(pooled.signed, cochran, np.nan)
    pattern_codes = np.where(pooled.signed, patterns(contrasts, pooled.z), BY_LEVEL)
    columns = {
        "feature": names,
        "cohorts": has_feature.sum(axis=0),
        "n": subjects.sum(axis=0),
        "events": events.sum(axis=0),
        "z": trend,
        "p_value": p_values,
        "heterogeneity_p_value": heterogeneity,
        "pattern": words(pattern_codes, survival),
        "utility": utility,
    }
    if taus:
        columns["tau"] = np.array(taus)[levels]
    table = pd.DataFrame(columns).iloc[tested]
    table = table.assign(q_value=q_values.q_value, p_weighted=q_values.p_weighted)
    best_first = np.argsort(-utility[tested], kind="stable")
    return PooledTests(table.iloc[best_first], pooled, learnt_weights, levels)


def tests_by_level(members: Members) -> list[pd.DataFrame]:
    """Give a table for each named level, indexed by the numbers of the tested features."""
    analysis = first_analysis(members)
    has_feature = np.array([member.has_feature for member in members.values()])
    events = np.array([member.events for member in members.values()])
    pooled = added(
        _stacked([member.statistics for member in members.values()]), events, has_feature
    )
    found = findings(pooled, contrasts_of(members), len(analysis.taus))

    tested = np.flatnonzero(has_feature.any(axis=0))
    tables = []
    for level in range(len(analysis.taus)):
        p_values = 10.0 ** -found.utility[tested, level]
        columns = {
            "z": found.details.level_z[tested, level],
            "p_value": p_values,
            "q_value": benjamini_hochberg(p_values),
            "pattern": words(found.details.level_pattern[tested, level], analysis.outcome.survival),
        }
        tables.append(pd.DataFrame(columns, tested))
    return tables


def _learnt_q_values(
    pooled: ScoreStatistics, contrasts: Contrasts, p_values: Floats, survival: bool
) -> tuple[QValues, str | None]:
    """Give the q-values under weights that the features teach, and those weights in words."""
    discoveries = Discoveries.learnt(pooled, contrasts, p_values)
    weights = discoveries.shares(contrasts)
    in_words = None if weights is None else describe_weights(contrasts, weights, survival)
    return QValues(discoveries.q_value, discoveries.p_weighted), in_words


def _stacked(of_cohorts: list[ScoreStatistics]) -> ScoreStatistics:
    """Stack the cohorts' statistics along a new first axis, in double precision."""
    by_field = zip(*of_cohorts, strict=True)
    return ScoreStatistics._make(np.array(field, float) for field in by_field)


def _cochran_p_values(members: Members, by_cohort: ScoreStatistics, events: Ints) -> Floats:
    """Test that each feature's slope is the same in all cohorts, by Cochran's Q.

    With z_k the z of cohort k, and r_k the root of its information about the slope,

        Q = sum_k z_k^2 - (sum_k r_k z_k)^2 / sum_k r_k^2.

    The slope is per allele, or per step between two values, if the feature is such a count in all
    cohorts. Otherwise it is per normal score. `by_cohort` is (k, b, c), and `events` is (k, b).
    """
    coding, _ = stacked_codings(members)
    contrasts = contrasts_of(members)
    lacks_feature = events == 0

    # 1. Choose each feature's slope, and with it the contrast that tests that slope.
    is_binary = (coding.two_valued | lacks_feature).all(axis=0)
    binary_deviations = np.sqrt(coding.share_high * (1 - coding.share_high))
    deviations = np.where(is_binary, binary_deviations, coding.deviation)
    deviations_known = (~np.isnan(deviations) | lacks_feature).all(axis=0)
    is_count = coding.discrete.any(axis=0) & deviations_known
    contrast = np.where(is_count, contrasts.find("raw"), contrasts.find("trend"))
    features = np.arange(len(contrast))
    z = by_cohort.z[:, features, contrast]
    variances = by_cohort.variance[:, features, contrast]
    has_z = ~np.isnan(z)

    # 2. Find the information. The events stand for the variances if some cohort sent only a z.
    lacks_a_variance = (np.isnan(variances) & has_z).any(axis=0)
    variances = np.where(lacks_a_variance, events, variances)
    # The raw contrast is of the standardised feature, so its deviation restores the feature's unit.
    roots = np.sqrt(variances) * np.where(is_count, deviations, 1.0)
    roots = np.where(has_z, np.nan_to_num(roots), 0.0)

    # 3. Take from the sum of squares what a common slope explains.
    explained = divide_or_zero(np.nansum(z * roots, axis=0) ** 2, (roots**2).sum(axis=0))
    q = np.maximum(np.nansum(z**2, axis=0) - explained, 0)
    df = has_z.sum(axis=0) - 1.0
    return chdtrc(np.where(df > 0, df, np.nan), q)
