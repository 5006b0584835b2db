"""Put the cohorts' ratios in one unit, and pool them through their likelihoods."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.inference.estimates.slopes import ODDS, PRIOR_SPREAD, Scale, Slopes
from qascreen.inference.estimates.units import NORMAL_SCORE, Unit
from qascreen.inference.meta_analysis import Meta, meta_analysis
from qascreen.inference.pooling.coding import like_alleles
from qascreen.inference.pooling.cohort_ratios import (
    HIGHER,
    PER_ONE,
    Ratio,
    compares_two_values,
    is_per_normal_score,
)
from qascreen.inference.pooling.cohort_summary import ratio_in
from qascreen.inference.pooling.members import ABSENT, Members
from qascreen.inference.pooling.profiles import GRID, Profiles

FLAT_SCORE = 1e-6  # a likelihood whose score stays below this is flat, but for round-off
MOST_INFLATED = 0.16  # by which a Poisson count's deviance can exceed 1 on average


class WorkingEstimates(NamedTuple):
    """Estimates of k cohorts whose mean, weighted by precision, is the fit of them all stacked."""

    values: Floats  # (k, b)
    errors: Floats  # (k, b)
    deviance: Floats  # (b,) which stands for Cochran's Q; NaN where the estimates are the cohorts'
    separated: Flags  # (b,) it is an odds ratio that only the prior keeps finite


class CohortRatios(NamedTuple):
    """The slopes of b features in k cohorts, in a common unit. Every array starts with (k, b).

    The fields that have no comment are those of a `Ratio`.
    """

    values: Floats
    errors: Floats
    deviations: Floats
    support: Floats
    ample: Flags
    bounded: Flags  # the likelihood has a maximum
    lacking: Flags  # the cohort has the feature, but sent no ratio that can be used
    profiles: Profiles  # as they were traced, or else the parabolas of the values and errors

    def of_cohorts(self, cohorts: Flags) -> "CohortRatios":
        """Keep the flagged cohorts."""
        return take_from_record(self, cohorts)

    @property
    def informative(self) -> Flags:
        """Whether each cohort's likelihood says anything of each slope."""
        # A slope in the outcome's own units may have an error of any size.
        has_parabola = self.ample & np.isfinite(self.values + self.errors)
        return has_parabola | (np.abs(self.profiles.scores).max(axis=-1) > FLAT_SCORE)

    @property
    def greatest_deviations(self) -> Floats:
        """Each feature's standard deviation in the cohort where it varies most."""
        return np.fmax.reduce(self.deviations)

    def pooled(self, scale: Scale, random: bool) -> Meta:
        """Pool the cohorts' slopes, with fixed or `random` effects."""
        working = self.working_estimates(scale)
        meta = meta_analysis(working.values, working.errors, random, working.deviance)
        slopes = meta.slopes
        if len(self.values) == 1:  # a cohort's own error allows for more than its likelihood does
            slopes = Slopes.normal(self.values[0], self.errors[0])
        slopes = slopes._replace(separated=working.separated.astype(float))
        return meta._replace(slopes=slopes)

    def working_estimates(self, scale: Scale) -> WorkingEstimates:
        """Give the cohorts' own estimates where all have enough events, and else working ones."""
        n_features = self.values.shape[1]
        values = self.values.copy()
        errors = self.errors.copy()
        deviance = np.full(n_features, np.nan)
        separated = np.zeros(n_features, bool)

        few_events = np.flatnonzero((~self.ample & self.informative).any(axis=0))
        if len(few_events):
            part = take_from_record(self, (slice(None), few_events))
            working = part._from_likelihoods(scale)
            values[:, few_events] = working.values
            errors[:, few_events] = working.errors
            deviance[few_events] = working.deviance
            separated[few_events] = working.separated
        return WorkingEstimates(values, errors, deviance, separated)

    def _from_likelihoods(self, scale: Scale) -> WorkingEstimates:
        """Add up the cohorts' log likelihoods l_k.

        The pooled slope b solves sum_k l_k'(b) = 0. With I_k = -l_k''(b), the working estimate of
        cohort k is b + l_k'(b) / I_k, and its variance is 1 / I_k. The deviance is

            2 sum_k (max l_k - l_k(b)) / (1 + min(1 / (4 e_k), MOST_INFLATED)),

        where e_k is the support. That divisor is Bartlett's correction for few events.
        """
        profiles = self.profiles
        informative = self.informative

        # 1. The sum has no maximum if no cohort has one, and none pulls against the others.
        scores_at_zero, _ = profiles.at(np.zeros(informative.shape[1]))
        pulls_up = (informative & (scores_at_zero > 0)).any(axis=0)
        pulls_down = (informative & (scores_at_zero < 0)).any(axis=0)
        unbounded = np.asarray(~self.bounded.any(axis=0) & ~(pulls_up & pulls_down))

        # 2. Such an odds ratio gets a weak prior, as in a screen. Any other gets no estimate.
        if scale == ODDS:
            separated = unbounded
            usable = informative
            # The prior is shared out among the cohorts, so that their sum holds it once.
            precision = PRIOR_SPREAD**-2 / informative.sum(axis=0)
            profiles = profiles.with_prior(np.where(informative & unbounded, precision, 0.0))
        else:
            separated = np.zeros_like(unbounded)
            usable = informative & ~unbounded

        # 3. Find the maximum, and take one Newton step from it in each cohort.
        slopes = profiles.maximum()
        scores, information = profiles.at(slopes)
        information = np.where(usable & (information > 0), information, np.nan)
        bartlett = 1 + np.minimum(1 / (4 * self.support), MOST_INFLATED)
        return WorkingEstimates(
            values=slopes + scores / information,
            errors=information**-0.5,
            deviance=(profiles.deviances(slopes) / bartlett).sum(axis=0),
            separated=separated,
        )


def gathered(members: Members, features: Ints, levels: Ints) -> tuple[CohortRatios, list[str]]:
    """Fetch or fit the cohorts' ratios of some pooled features. Name their units too.

    `levels` gives the number of each feature's level. It is ignored if the cohorts named none.
    """
    summaries = [member.with_ratios(features) for member in members.values()]
    places = np.array([member.places[features] for member in members.values()])
    signs = np.array([member.signs[features] for member in members.values()])

    converted = {}  # by cohort and feature
    lacking = np.zeros(places.shape, bool)
    units = []
    for f in range(len(features)):
        having = np.flatnonzero(places[:, f] != ABSENT).tolist()
        sent = {}
        labels = []
        for k in having:
            place = places[k, f]
            if place in summaries[k].fitted:
                sent[k] = ratio_in(summaries[k], place, levels[f])
                labels.append(summaries[k].levels.get(place, [])[:: signs[k, f]])

        unit, in_unit = _in_one_unit(sent)
        is_factor = len(labels) > 0 and len(labels[0]) > 0
        units.append(_levels_compared(labels) if is_factor else unit)
        for k in having:
            if k in in_unit:
                converted[k, f] = in_unit[k].rescaled(signs[k, f])
            else:
                # A factor of over two levels has no ratio to send, so none is lacking.
                lacking[k, f] = summaries[k].statistics.signed[places[k, f]]
    return _as_arrays(converted, lacking), units


def _as_arrays(ratios: Mapping[tuple[int, int], Ratio], lacking: Flags) -> CohortRatios:
    """Lay out ratios by cohort and feature. Where there is none, the likelihood is flat."""
    shape = lacking.shape
    values = np.full(shape, np.nan)
    errors = np.full(shape, np.nan)
    deviations = np.full(shape, np.nan)
    support = np.full(shape, np.inf)
    ample = np.ones(shape, bool)
    separated = np.zeros(shape, bool)
    reach = np.ones(shape)
    traced_scores = np.full((*shape, len(GRID)), np.nan)
    for cell, ratio in ratios.items():
        values[cell] = ratio.value
        errors[cell] = ratio.error
        deviations[cell] = ratio.deviation
        support[cell] = ratio.support
        ample[cell] = ratio.ample
        separated[cell] = ratio.separated
        if ratio.scores is not None:
            reach[cell] = ratio.reach
            traced_scores[cell] = ratio.scores

    parabolas = Profiles.normal(values, errors)
    scores = np.where(np.isnan(traced_scores), parabolas.scores, traced_scores)
    return CohortRatios(
        values=values,
        errors=errors,
        deviations=deviations,
        support=support,
        ample=ample,
        bounded=np.isfinite(errors) & ~separated,
        lacking=lacking,
        profiles=Profiles(reach, scores),
    )


def _levels_compared(labels_by_cohort: list[pd.Index]) -> str:
    """Write "second vs first" for a factor's two levels, as far as any cohort has told them."""
    names = []
    for labels_of_level in zip(*labels_by_cohort, strict=True):
        told = [label for label in labels_of_level if label is not None]
        names.append(str(told[0]) if told else "a rare level")
    return " vs ".join(reversed(names))


def _in_one_unit(ratios: dict[int, Ratio]) -> tuple[str, dict[int, Ratio]]:
    """Choose a unit for one feature's ratios, which are keyed by cohort, and convert them to it.

    A ratio that cannot be converted is left out.
    """
    if not ratios:
        return "", {}
    if all(is_per_normal_score(ratio.unit) for ratio in ratios.values()):
        return NORMAL_SCORE, ratios

    # Some cohort counts in steps, so a dosage is taken per allele.
    ratios = {k: ratio.per_allele or ratio for k, ratio in ratios.items()}
    units = [ratio.unit for ratio in ratios.values()]

    # Beside a true measurement, the only unit in common is the standard deviation.
    if any(is_per_normal_score(unit) for unit in units):
        return NORMAL_SCORE, {k: ratio.rescaled(ratio.deviation) for k, ratio in ratios.items()}

    # Two values pool as higher against lower, unless they are genotypes: 2 vs 0 is twice 1 vs 0.
    has_other_steps = len({unit.step for unit in units}) > 1
    is_genotype = has_other_steps and all(_may_count_alleles(unit) for unit in units)
    if all(compares_two_values(unit) for unit in units) and not is_genotype:
        labels = {unit.label for unit in units}
        label = labels.pop() if len(labels) == 1 else HIGHER.label
        return label, ratios

    # A few values that no cohort takes for counts are per the first cohort's standard deviation.
    common = PER_ONE
    if not any(unit.kind == "count" for unit in units):
        common = next((unit for unit in units if unit.kind == "raw SD"), PER_ONE)
    converted = {}
    for k, ratio in ratios.items():
        if ratio.unit != HIGHER:  # whose step was withheld
            converted[k] = ratio.rescaled(common.step / ratio.unit.step)
    return common.label, converted


def _may_count_alleles(unit: Unit) -> bool:
    return unit != HIGHER and bool(like_alleles(unit.origin, unit.origin + unit.step))
