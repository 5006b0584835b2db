"""Put the cohorts' ratios in one unit, and pool them through their likelihoods."""

from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.inference.estimates.slopes import ODDS, PRIOR_SPREAD, Scale
from qascreen.inference.estimates.units import NORMAL_SCORE
from qascreen.inference.meta_analysis import Meta, meta_analysis
from qascreen.inference.pooling.coding import like_alleles
from qascreen.inference.pooling.cohort_ratios import HIGHER, PER_ONE, Ratio
from qascreen.inference.pooling.members import Members
from qascreen.inference.pooling.profiles import GRID, Profiles

MOST_INFLATED = 0.16  # by which a Poisson count's deviance can exceed 1 on average


class CohortRatios(NamedTuple):
    """The slopes of b features in k cohorts. Every field is (k, b)."""

    values: Floats
    errors: Floats
    deviations: Floats
    support: Floats
    ample: Flags
    bounded: Flags  # the likelihood has a maximum
    lacking: Flags  # the cohort has the feature, but sent no ratio that can be used
    profiles: Profiles

    def of_cohorts(self, cohorts: Any) -> "CohortRatios":
        """Keep some of the cohorts."""
        return take_from_record(self, cohorts)

    @property
    def counted(self) -> Flags:
        """Flag those that say anything of the slope."""
        return np.abs(self.profiles.scores).max(axis=-1) > 1e-6

    def working(self, scale: Scale) -> tuple[Floats, Floats, Floats, Flags]:
        """Give estimates and errors whose weighted mean is the stacked fit, with their deviance.

        Where every cohort has enough events, they are its own, and the deviance is NaN. The last
        array flags the odds ratios that only the prior keeps finite.
        """
        few, profiles = np.sum(~self.ample & self.counted, axis=0) > 0, self.profiles
        values, errors, deviance = self.values.copy(), self.errors.copy(), np.full(len(few), np.nan)
        sides = np.sign(profiles.at(np.zeros(len(few)))[0]) * self.counted
        unbounded = ~self.bounded.any(axis=0) & (np.ptp(sides, axis=0) < 2) & few
        if not few.any():
            return values, errors, deviance, unbounded
        own, counted = take_from_record(profiles, (slice(None), few)), self.counted[:, few]
        # The prior is shared out among the cohorts, so that their sum holds it once.
        prior = counted * (unbounded[few] * (scale == ODDS) / PRIOR_SPREAD**2 / counted.sum(axis=0))
        own = own._replace(scores=own.scores - (prior * own.reach**2)[..., None] * GRID)
        slopes = own.maximum()
        score, information = own.at(slopes)
        information[~counted | (unbounded[few] & (scale != ODDS)) | (information <= 0)] = np.nan
        values[:, few], errors[:, few] = slopes + score / information, information**-0.5
        bartlett = 1 + np.minimum(1 / (4 * self.support[:, few]), MOST_INFLATED)
        deviance[few] = (own.deviances(slopes) / bartlett).sum(axis=0)
        return values, errors, deviance, unbounded & (scale == ODDS)

    def pooled(self, scale: Scale, random: bool) -> Meta:
        """Pool them."""
        values, errors, deviance, separated = self.working(scale)
        meta = meta_analysis(values, errors, random, deviance)
        slopes = meta.slopes._replace(separated=1.0 * separated)
        if len(self.values) == 1:  # a cohort's own error allows for more than its likelihood does
            slopes = slopes.normal(self.values[0], self.errors[0])._replace(
                separated=1.0 * separated
            )
        return meta._replace(slopes=slopes)


def gathered(members: Members, features: Ints) -> tuple[CohortRatios, list[str]]:
    """Fetch or fit the ratios of some features. Name their units too."""
    shape, summaries = (
        (len(members), len(features)),
        [m.with_ratios(features) for m in members.values()],
    )
    figures, reach, support = np.full((3, *shape), np.nan), np.ones(shape), np.full(shape, np.inf)
    ample, separated, lacking = np.ones(shape, bool), np.zeros(shape, bool), np.zeros(shape, bool)
    scores, units = np.full((*shape, len(GRID)), np.nan), []
    places, signs = np.swapaxes([(m.places, m.signs) for m in members.values()], 0, 1)[
        ..., features
    ]
    for f in range(len(features)):
        having = [k for k, at in enumerate(places[:, f]) if at >= 0]
        ratios = {k: own for k in having if (own := summaries[k].ratios.get(places[k, f]))}
        labels = [summaries[k].levels.get(places[k, f], [])[:: signs[k, f]] for k in ratios]
        unit, stretched = _in_one_unit(ratios)
        units.append(_against(labels) if labels and len(labels[0]) else unit)
        for k in having:
            if k not in stretched:
                lacking[k, f] = summaries[k].statistics.signed[places[k, f]]
                continue
            own, stretch = stretched[k]
            turned = signs[k, f] * stretch
            figures[:, k, f] = turned * own.value, stretch * own.error, own.deviation / stretch
            ample[k, f], separated[k, f], support[k, f] = own.ample, own.separated, own.support
            if own.scores is not None:
                reach[k, f], scores[k, f] = turned * own.reach, own.scores
    scores = np.where(scores == scores, scores, Profiles.normal(figures[0], figures[1]).scores)
    bounded = np.isfinite(figures[1]) & ~separated
    values, errors, deviations = figures
    return CohortRatios(
        values, errors, deviations, support, ample, bounded, lacking, Profiles(reach, scores)
    ), units


def _against(labels: list[Any]) -> str:
    """Name the two levels of a factor, as far as any cohort has told them."""
    told = [[each for each in own if each is not None] for own in zip(*labels, strict=True)]
    return " vs ".join(str(own[0]) if own else "a rare level" for own in told[::-1])


def _in_one_unit(
    ratios: dict[int, Ratio],
) -> tuple[str, dict[int, tuple[Ratio, float]]]:
    """Choose a unit. Give each ratio that can be put in it, with the factor that does so."""
    stepped = [own.unit.step == own.unit.step for own in ratios.values()]
    if not any(stepped):
        label = NORMAL_SCORE if ratios else ""
        return label, {k: (own, 1.0) for k, own in ratios.items()}
    ratios = {k: own.per_allele or own for k, own in ratios.items()}
    units = [own.unit for own in ratios.values()]
    labels, steps = {unit.label for unit in units}, {unit.step for unit in units}
    if np.isnan([*steps]).any():
        return NORMAL_SCORE, {k: (own, own.deviation) for k, own in ratios.items()}
    alleles = all(like_alleles(u.origin, u.origin + u.step) and u != HIGHER for u in units)
    if all(" vs " in label for label in labels) and not (alleles and len(steps) > 1):
        label = labels.pop() if len(labels) == 1 else HIGHER.label
        return label, {k: (own, 1.0) for k, own in ratios.items()}
    usable = {k: own for k, own in ratios.items() if own.unit != HIGHER}
    return PER_ONE.label, {k: (own, 1 / own.unit.step) for k, own in usable.items()}
