"""What a cohort says of each feature's ratio, in a unit that other cohorts can match."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.inference.estimates.slopes import SlopeModel, Slopes
from qascreen.inference.estimates.units import NEARLY_WHOLE, Unit, measured, units_of
from qascreen.inference.pooling.coding import FEWEST_SUBJECTS, like_alleles
from qascreen.inference.pooling.profiles import profiles_of, tested_column
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.numerics.grouped import divide_or_zero
from qascreen.run.record import Screening

PER_ONE, HIGHER = Unit("per 1", 0.0, 1.0), Unit("higher vs lower", 0.0, 1.0)
AMPLE_EVENTS, AMPLE_OVER_SKEW = 30, 50  # for an estimate to be about normal: events, over skewness²
PARABOLIC = 200  # events over the kurtosis, from which the likelihood is a parabola far out too


class Ratio(NamedTuple):
    """One feature's slope in one cohort."""

    value: float
    error: float
    deviation: float  # of the feature, in its unit
    unit: Unit
    ample: bool = True  # the events are enough for the value and its error to stand for the fit
    separated: bool = False
    support: float = np.inf  # the events over the feature's kurtosis: for carriers, their own
    reach: float = np.nan  # with the next, its profile likelihood
    scores: Floats | None = None
    per_allele: "Ratio | None" = None  # of a feature that may be a dosage, if that is another


def cohort_ratios(
    model: SlopeModel, screening: Screening, positions: Ints, block: Block
) -> list[Ratio]:
    """Fit some features. No unit tells of a label or a value that few subjects have."""
    response, pairs = screening.response, []
    for x, factor, unit in zip(*block[:2], units_of(screening, positions, block), strict=True):
        pairs.append((unit, HIGHER) if factor else _shareable(unit, x, response))
    fitted, told = ([*each] for each in zip(*pairs, strict=True))
    found = _fitted(model, measured(block, fitted, response), told)
    ends = np.fmin.reduce(block.x, axis=1), np.fmax.reduce(block.x, axis=1)
    ranked = np.isnan([unit.step for unit in told]) & ~block.categorical
    if len(dosages := np.flatnonzero(ranked & like_alleles(*ends))):
        others = _fitted(model, block.x[dosages], [PER_ONE] * len(dosages))
        for f, other in zip(dosages, others, strict=True):
            found[f] = found[f]._replace(per_allele=other)
    return found


def _shareable(unit: Unit, x: Floats, response: Response) -> tuple[Unit, Unit]:
    """Give the unit to fit a number in, and the one to tell."""
    if " vs " not in unit.label:
        return unit, unit
    values = np.array([np.nanmin(x), np.nanmax(x)])
    if response.count_subjects(x == values[:, None]).min() >= FEWEST_SUBJECTS:
        return unit, unit
    if like_alleles(*values) and np.nanmean(np.abs(x - x.round())) < NEARLY_WHOLE:
        return PER_ONE, PER_ONE
    return unit, HIGHER


def _fitted(model: SlopeModel, x: Floats, units: list[Unit]) -> list[Ratio]:
    slopes, present = model.slopes(x), x == x
    events, tested = (present & counted_rows(model.response)).sum(axis=1), tested_column(model, x)
    rows, squares = present.sum(axis=1).clip(1), tested * tested
    second, third, fourth = ((each * squares).sum(axis=1) / rows for each in (1, tested, squares))
    support = events * divide_or_zero(second**2, fourth)
    ample = (events >= AMPLE_EVENTS) & (events * second**3 >= AMPLE_OVER_SKEW * third**2)
    ample &= slopes.separated == 0
    deviations = np.ma.masked_invalid(x).std(axis=1).filled(1.0)
    figures = zip(slopes.value.tolist(), slopes.error.tolist(), deviations.tolist(), strict=True)
    found = [Ratio(*own, unit) for own, unit in zip(figures, units, strict=True)]
    traced = np.flatnonzero((support > 0) & ~(ample & (support >= PARABOLIC)))
    if model.scale.is_ratio and len(traced):
        own = Slopes._make(each[traced] for each in slopes)
        for f, reach, scores in zip(
            traced, *profiles_of(model, x[traced], own, support[traced]), strict=True
        ):
            found[f] = found[f]._replace(
                ample=bool(ample[f]),
                separated=bool(slopes.separated[f] == 1),
                support=float(support[f]),
                reach=float(reach),
                scores=scores.astype(np.float32),
            )
    return found
