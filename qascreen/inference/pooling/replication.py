"""Test the list of some pooled cohorts in one more, from its summary alone."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from qascreen.core.arrays import Floats
from qascreen.core.response import usual_size
from qascreen.inference.estimates.shrinkage import Prior
from qascreen.inference.estimates.table import TRENDS, shrunk
from qascreen.inference.pooling.estimates import pooled_notes
from qascreen.inference.pooling.members import (
    Members,
    contrasts_of,
    first_analysis,
    total_subjects,
)
from qascreen.inference.pooling.pooled_tests import pooled_tests, tests_by_level
from qascreen.inference.pooling.ratios import gathered
from qascreen.inference.replication import (
    CohortComparison,
    Replicated,
    TestedFeatures,
    joined_p_value,
    replication_table,
)
from qascreen.methods.score.findings import at_levels, contrasts_of_one_level, contrasts_to_retest
from qascreen.methods.score.statistic import Contrasts, ScoreStatistics, two_sided


def replicated_in(members: Members, names: pd.Index, cohort: Hashable) -> Replicated:
    """Pool all the other cohorts, and test their kept set in this one."""
    new = members[cohort]
    others = {name: member for name, member in members.items() if name != cohort}
    scale = new.summary.scale
    taus = new.summary.analysis.taus

    # 1. Choose the list from the others alone.
    tests = pooled_tests(others, names)
    kept = tests.table.head(usual_size(total_subjects(others)))
    kept = kept.assign(rank=np.arange(1, len(kept) + 1))
    is_present = new.has_feature[kept.index]
    absent = kept["feature"][~is_present].tolist()
    kept = kept[is_present]

    # 2. Estimate each effect in the others, in the new cohort, and in all.
    levels = tests.levels[kept.index]
    ratios, units = gathered(members, kept.index.to_numpy(), levels)
    is_new = np.array([name == cohort for name in members])
    first = ratios.of_cohorts(~is_new).pooled(scale, random=False).slopes
    new_slopes = ratios.of_cohorts(is_new).pooled(scale, random=False).slopes
    expected = np.full(len(kept), np.nan)
    for level, table in enumerate(tests_by_level(others) if taus else [tests.table]):
        prior = Prior.fitted(table["z"].to_numpy())
        corrected = shrunk(first, prior, ratios.greatest_deviations).expected[0]
        expected[levels == level] = corrected[levels == level]
    comparison = CohortComparison(
        scale=scale,
        first=first,
        expected=expected,
        new=new_slopes,
        combined=ratios.pooled(scale, random=False).slopes,
    )

    # 3. Test each feature, and the list.
    if taus:
        new_statistics = at_levels(new.statistics, tests.levels)
        contrasts = contrasts_of_one_level()
    else:
        new_statistics = new.statistics
        contrasts = contrasts_of(members)
    p_values = _one_sided_p_values(kept, tests.statistics, new_statistics, contrasts)
    features = TestedFeatures(
        names=kept["feature"].to_numpy(),
        ranks=kept["rank"].to_numpy(),
        p_values=p_values,
        notes=pooled_notes(kept["pattern"].tolist(), new_slopes, scale),
        units=units,
        taus=kept["tau"].to_numpy() if taus else None,
    )
    return Replicated(
        table=replication_table(features, [comparison]),
        p_value=joined_p_value(p_values, weights=np.ones(len(p_values))),
        absent=absent,
        response=None,
        scale=scale,
        sizes=(new.summary.n, new.summary.events),
        taus=taus,
    )


def _one_sided_p_values(
    kept: pd.DataFrame, first: ScoreStatistics, new: ScoreStatistics, contrasts: Contrasts
) -> Floats:
    """Test each kept feature in the new cohort by the contrast that found it, in its direction.

    A factor of over two levels has no direction, and gets the usual test of its levels.
    """
    features = kept.index.to_numpy()
    rows = np.arange(len(features))
    first_z = first.z[features]
    new_z = new.z[features]
    is_trend = kept["pattern"].isin(TRENDS).to_numpy()
    chosen = contrasts_to_retest(contrasts, first_z, new_z, is_trend)

    z = new_z[rows, chosen]
    direction = np.sign(first_z[rows, chosen])
    return np.where(first.signed[features], ndtr(-direction * z), two_sided(z))


def left_out_in_turn(members: Members, names: pd.Index) -> Replicated:
    """Let each cohort test the kept set of all the others, and stack the results."""
    tables = []
    left_out = []
    p_values = {}
    absent = []
    for cohort in members:
        turn = replicated_in(members, names, cohort)
        tables.append(turn.table)
        left_out.extend([cohort] * len(turn.table))
        p_values[cohort] = turn.p_value
        absent.extend(turn.absent)

    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "left_out", left_out)
    return Replicated(
        table=table,
        p_value=pd.Series(p_values, name="p_value").rename_axis("left_out"),
        absent=list(dict.fromkeys(absent)),
        response=None,
        scale=first_analysis(members).scale,
        taus=first_analysis(members).taus,
    )
