"""The tables of a pool's ratios: over all cohorts, and by cohort or by groups of them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError, listing, quoted
from qascreen.inference.estimates.second_look import UNCORRECTED
from qascreen.inference.estimates.shrinkage import Prior
from qascreen.inference.estimates.slopes import Scale
from qascreen.inference.estimates.table import evident, notes, shrunk
from qascreen.inference.meta_analysis import meta_analysis
from qascreen.inference.pooling.members import Members
from qascreen.inference.pooling.ratios import CohortRatios, gathered
from qascreen.numerics.p_values import benjamini_hochberg

NO_MAXIMUM = "no finite ratio here, but its likelihood counts"
NO_ONE_RATIO = "no one ratio describes over two levels or arms: see each cohort's effects()"


class PooledEstimates:
    """The ratios of some rows of a pool's table."""

    def __init__(self, members: Members, table: pd.DataFrame, rows: Ints, random: bool) -> None:
        self.members, self.table, self.rows, self.random = members, table, table.iloc[rows], random
        self.scale: Scale = next(iter(members.values())).summary.scale
        self.ratios, self.units = gathered(members, self.rows.index.to_numpy())
        self.meta = self.ratios.pooled(self.scale, random)

    def overall(self) -> pd.DataFrame:
        """Give a row for each feature."""
        meta, scale, prior = self.meta, self.scale, Prior.fitted(self.table["z"].to_numpy())
        found = shrunk(meta.slopes, prior, np.fmax.reduce(self.ratios.deviations))
        table = self.rows[["feature", "cohorts", "p_value", "q_value", "pattern"]].assign(
            **scale.columns(meta.slopes.interval),
            i_squared=meta.i_squared,
            heterogeneity_p_value=meta.heterogeneity_p_value,
            **scale.columns(found.expected, "expected"),
            with_ratio=self.ratios.counted.sum(axis=0),
            unit=self.units,
            note=self._notes(self.ratios, [*self.members], meta.slopes),
            rank=self.rows["rank"],
            wrong_sign=found.wrong_sign,
        )
        if self.random:
            p_values = np.r_[meta.slopes.p_value, np.ones(len(self.table))][: len(self.table)]
            table["p_value"] = meta.slopes.p_value
            table["q_value"] = benjamini_hochberg(p_values)[: len(table)]
        return table.reset_index(drop=True)

    def by(self, by: Any) -> pd.DataFrame:
        """Give a row for each feature and cohort, or each group of cohorts."""
        members, scale, features = self.members, self.scale, self.rows.index.to_numpy()
        labels, tables, groups = _groups(by, [*members]), [], []
        subjects = np.array([m.counts(m.summary.present)[features] for m in members.values()])
        events = np.array([m.counts(m.summary.own_events)[features] for m in members.values()])
        values, errors, *_ = self.ratios.working(scale)
        for label in dict.fromkeys(labels):
            own = np.array([each == label for each in labels])
            ratios = self.ratios.of_cohorts(own)
            slopes = ratios.pooled(scale, self.random).slopes
            groups.append(meta_analysis(values[own], errors[own], self.random).slopes[:2])
            said = self._notes(ratios, [k for k, v in zip(members, own, strict=True) if v], slopes)
            counts = np.isnan(slopes.value) & ratios.counted.any(axis=0)
            said = [NO_MAXIMUM if own else note for own, note in zip(counts, said, strict=True)]
            tables.append(pd.DataFrame({
                "feature": self.rows["feature"].to_numpy(),
                "cohort" if isinstance(by, str) else "subgroup": [label] * len(features),
                "n": subjects[own].sum(axis=0),
                "events": events[own].sum(axis=0),
                **scale.columns(slopes.interval),
                "p_value": slopes.p_value,
                "weight": 100 * self.meta.weights[own].sum(axis=0),
                "heterogeneity_p_value": np.nan,
                "unit": self.units,
                "note": ["; ".join(filter(None, [note, UNCORRECTED])) for note in said],
            }))  # fmt: skip
        between = self.meta
        if len(tables) < len(members):
            values, errors = np.swapaxes(groups, 0, 1)
            between = meta_analysis(values, errors, False)
        table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
        table["heterogeneity_p_value"] = np.repeat(between.heterogeneity_p_value, len(tables))
        return table

    def _notes(self, ratios: CohortRatios, cohorts: list[Hashable], slopes: Any) -> list[str]:
        found, patterns = [], self.rows["pattern"].tolist()
        for f, note in enumerate(
            notes(evident(patterns, self.rows["q_value"]), slopes, self.scale)
        ):
            note = NO_ONE_RATIO if patterns[f] == "levels" else note.replace(": see effects()", "")
            absent = [k for k, lacks in zip(cohorts, ratios.lacking[:, f], strict=True) if lacks]
            found.append(
                f"no ratio from {listing(absent)}: pool fit.with_data(data), or "
                "fit.without_patients() made while it has its data"
                if absent
                else note
            )
        return found


def _groups(by: Any, cohorts: list[Hashable]) -> list[Hashable]:
    """Label each cohort's group."""
    if isinstance(by, str) and by == "cohort":
        return cohorts
    if not isinstance(by, Mapping | pd.Series):
        raise ScreenError(
            f'by takes "cohort", or a mapping from each cohort to its group, such as '
            f"{{{quoted(cohorts[0])}: 'Europe', ...}}; not {quoted(by)}."
        )
    if wrong := [name for name in (*cohorts, *by.keys()) if (name in by) != (name in cohorts)]:
        raise ScreenError(
            f"by must give a group to each of {listing(cohorts, 20)}, and to nothing else. Check "
            f"{listing(wrong)}."
        )
    return [by[name] for name in cohorts]
