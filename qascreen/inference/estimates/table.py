"""The table of each feature's effect as it was seen, and as it should be in new patients."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from qascreen.core.arrays import Flags, Floats, Ints, with_limits
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.borrowing import borrowed
from qascreen.inference.estimates.shrinkage import ENOUGH_FOR_LIMITS, TINY, Prior, trust_in
from qascreen.inference.estimates.slopes import (
    SLOPES_ONLY,
    Diagnostics,
    Scale,
    SlopeModel,
    Slopes,
    within,
)
from qascreen.inference.estimates.units import measured, units_of
from qascreen.inference.groups import THIRDS, number_rows
from qascreen.methods.score.findings import has_score_details, score_details
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import words
from qascreen.numerics.grouped import divide_or_zero
from qascreen.run.protocol import Columns
from qascreen.run.record import USUAL_FDR, Screening
from qascreen.run.store import ColumnStore

TRENDS = ("rising", "falling")  # the patterns that one slope describes
LEVELS = "levels"  # the pattern of any factor that has over two
NOT_PROPORTIONAL = 0.01  # the p-value of proportional hazards below which a note says so

RARE = 1 / 3  # the deviation, in its own unit, below which a feature's effects grow no more
LEAST_DEVIATION = 1e-9  # stands for that of a constant feature in a division
Z_ROUND_OFF = 1e-6  # by which a z that is recovered from its own p-value may fall short

# A note says that a slope rests on a few subjects if they are fewer than both of these.
HANDFUL = 4.5
SMALL_FRACTION = 1 / 6  # of the subjects that have the feature

GRID_POINTS = 500  # at which a posterior mean is computed, and then interpolated
MERIT_DECIMALS = 9  # so that duplicates tie, and keep their order


class Estimates(NamedTuple):
    """The slopes of b features, before and after the correction for selection."""

    seen: Slopes
    expected: Floats  # (3, b) the posterior means, with their 95% limits
    wrong_sign: Floats  # (b,) the chance that the true slope is 0, or has the other sign
    subjects: Floats | float = np.nan  # (b,) as in `subjects_behind`
    ph_p_values: Floats | None = None  # (b,) of proportional hazards, if they were tested


# The table


def estimates_table(
    store: ColumnStore,
    positions: Ints,
    gain: Floats | float = 0.0,
    ends: Mapping[int, str] | None = None,
) -> pd.DataFrame:
    """Give a row for each feature. `gain` is added to its expected z, in the direction seen.

    `ends` words the effects on a low and a high quantile, by position, for some features' notes.
    """
    screening = store.screening
    response = screening.response
    block = store.block(positions)
    trends_of(screening, "estimates()")  # refuses a screen that has none
    adjustment = Adjustment.of(screening)
    p_values, q_values = screening.required_tests("estimates()", None)
    patterns = patterns_of(store, positions)
    columns: Columns = {
        "feature": screening.names(positions),
        "rank": screening.ranks()[positions],
        "p_value": p_values[positions],
        "q_value": q_values[positions],
        "pattern": patterns,
    }

    wanted = Diagnostics(proportionality=response.survival)
    trusted_gain = trust_in(len(screening.scored)) * gain
    for scale in Scale.all_of(response):
        found = estimate(store, positions, SlopeModel(adjustment, scale), wanted)
        expected = found.expected + trusted_gain * np.sign(found.seen.value) * found.seen.error
        columns.update(scale.columns(found.seen.interval))
        columns.update(scale.columns(expected, "expected"))
        columns.setdefault("wrong_sign", found.wrong_sign)
        if response.arm is not None:
            for end, rows in _outer_groups(store, positions).items():
                columns.update(scale.columns(within(rows, adjustment, scale).interval, end))

    # The notes are on the last scale, which is the one that a journal would print.
    instead = [(ends or {}).get(position, "") for position in positions.tolist()]
    noted = worth_noting(patterns, q_values[positions])
    columns["note"] = _table_notes(noted, found, scale, instead)
    columns["unit"] = [unit.label for unit in units_of(screening, positions, block)]
    if found.ph_p_values is not None:
        columns["ph_p_value"] = found.ph_p_values
    return pd.DataFrame(columns)


def trends_of(screening: Screening, who: str) -> Floats:
    """Return the z of every feature's trend, or refuse `who`, which cannot do without them."""
    response = screening.response
    if response.arm is not None and len(response.exposure_columns) > 1:
        raise ScreenError(
            f"{who} needs two arms or a dose: with more, no one ratio describes a feature. Use "
            "effects() or plot('forest'), or screen two arms at a time."
        )
    tests = screening.scores.tests
    if tests is None or np.isnan(tests.p_value).all():
        raise ScreenError(
            f"{who} needs every feature's z, which this result lacks. {screening.way_to_tests}"
        )
    return tests.trend


def _outer_groups(store: ColumnStore, positions: Ints) -> dict[str, Flags]:
    """Flag the (b, n) rows in each feature's lowest group, and those in its highest."""
    screening = store.screening
    block = store.block(positions)
    numbers = np.empty(block.x.shape, int)
    for j, position in enumerate(positions.tolist()):
        levels = screening.catalogue.levels.get(position)
        numbers[j], _ = number_rows(block.x[j], levels, screening.response, THIRDS)
    return {"low": numbers == 0, "high": numbers == numbers.max(axis=1, keepdims=True)}


# The correction for selection


def estimate(
    store: ColumnStore, positions: Ints, model: SlopeModel, wanted: Diagnostics = SLOPES_ONLY
) -> Estimates:
    """Fit some features, and shrink them by the spread of all."""
    screening = store.screening
    block = store.block(positions)
    prior = Prior.fitted(trends_of(screening, "estimates()")[screening.scored])
    x = measured(block, units_of(screening, positions, block), screening.response)
    fits = model.fit_each(x, wanted)

    deviations = np.ma.masked_invalid(x).std(axis=1).filled(1.0)
    subjects = subjects_behind(x, screening.response)
    return shrunk(fits.slopes, prior, deviations)._replace(
        subjects=np.where(np.isfinite(fits.slopes.value), subjects, np.nan),
        ph_p_values=fits.ph_p_values if wanted.proportionality else None,
    )


def shrunk(seen: Slopes, prior: Prior, deviations: Floats | float = 1.0) -> Estimates:
    """Give the posteriors of some slopes, under a prior for their z.

    `deviations` are the features' standard deviations, in their own units.
    """
    # 1. Wald's z overstates a ratio that rests on a few events, which its p-value allows for.
    z_from_p = -ndtri(seen.p_value / 2) + Z_ROUND_OFF
    z = np.fmin(np.abs(seen.value / seen.error), z_from_p)
    error = np.fmax(seen.error, np.abs(seen.value) / np.maximum(z, TINY))

    # 2. A rare feature has a large error, but no larger a true effect. So it is put on the z scale
    #    of a commoner one, where its noise is more than 1.
    noise = np.maximum(RARE / np.maximum(deviations, LEAST_DEVIATION), 1.0)
    noise = np.where(np.isfinite(seen.error), noise, np.nan)
    scaled_z = seen.value / error * noise
    posterior = prior.posterior(np.nan_to_num(scaled_z), np.nan_to_num(noise, nan=1.0))
    in_z = np.array([posterior.mean, posterior.quantile(0.025), posterior.quantile(0.975)])
    corrected = error / noise * in_z

    # 3. Few features estimate the prior poorly, so the answer then leans towards a flat prior's.
    trust = trust_in(prior.features)
    centre = trust * corrected[0] + (1 - trust) * seen.value
    trust_in_limits = trust_in(prior.features, ENOUGH_FOR_LIMITS)
    corrected_margins = corrected - corrected[0]
    flat_margins = with_limits(np.zeros_like(error), error)
    margins = trust_in_limits * corrected_margins + (1 - trust_in_limits) * flat_margins
    wrong_sign = trust_in_limits * posterior.wrong_sign + (1 - trust_in_limits) * ndtr(-z)
    return Estimates(seen, centre + margins, np.where(np.isnan(seen.value), np.nan, wrong_sign))


def by_expected_effect(store: ColumnStore, positions: Ints | None) -> tuple[Ints, Floats]:
    """Order some features by borrowing strength or, given None, choose as many as were kept.

    Also returns what the borrowing adds to each one's expected z.
    """
    screening = store.screening
    z = trends_of(screening, "estimates()")
    merit = np.zeros(len(z))
    gain = np.zeros(len(z))
    with_trend = screening.scored[np.isfinite(z[screening.scored])]
    if len(with_trend) and screening.method.tests_apart:
        # The paper's screen asks about its own levels, so a feature counts at the best of those.
        by_level = score_details(screening.scores).level_z[with_trend].T
        merits = [_merit_and_gain(store, with_trend, level_z)[0] for level_z in by_level]
        merit[with_trend] = np.max(merits, axis=0)
    elif len(with_trend):
        merit[with_trend], gain[with_trend] = _merit_and_gain(store, with_trend, z[with_trend])

    candidates = screening.order() if positions is None else positions
    ordered = candidates[np.argsort(-merit[candidates], kind="stable")]
    if positions is None:
        ordered = ordered[: len(screening.kept())]
    return ordered, gain[ordered]


def _merit_and_gain(store: ColumnStore, positions: Ints, z: Floats) -> tuple[Floats, Floats]:
    """Give each feature's expected |z| with borrowing, and how much that adds to its own."""
    with_borrowing = borrowed(store, positions, z)
    merit = np.abs(with_borrowing).round(MERIT_DECIMALS)
    grid = np.linspace(0, np.abs(z).max(), GRID_POINTS)
    alone = np.interp(np.abs(z), grid, Prior.fitted(z).posterior(grid).mean)

    # Borrowing tells the order better than the size, so a feature gets at least the size that its
    # place in the order has without borrowing.
    places = np.argsort(np.argsort(merit))
    size = np.maximum(np.sort(alone)[places], np.abs(with_borrowing))
    return merit, size * np.sign(with_borrowing * z) - alone


# Patterns and notes


def patterns_of(store: ColumnStore, positions: Ints) -> list[str] | np.ndarray:
    """Look up some features' patterns or, after a method that names none, find them."""
    screening = store.screening
    survival = screening.response.survival
    if not len(positions):
        return []
    if has_score_details(screening.scores):
        return words(score_details(screening.scores).pattern[positions], survival)

    fitter = ScoreFitter(screening.response, screening.given_block)
    try:
        scores = fitter.score(store.block(positions))
    except ScreenError:  # there are enough events for linear covariates, but not for splines
        return np.full(len(positions), "", object)
    return words(score_details(scores).pattern, survival)


def evident(patterns: ArrayLike, q_values: Floats, fdr: float = USUAL_FDR) -> list[str]:
    """Keep the patterns of the discoveries. Noise has a pattern too, which means nothing."""
    return np.where(q_values <= fdr, patterns, "").tolist()


def worth_noting(patterns: ArrayLike, q_values: Floats) -> list[str]:
    """Keep the evident patterns, and that of a factor, which has no slope whatever its evidence."""
    is_factor = np.asarray(patterns, object) == LEVELS
    return np.where(is_factor, LEVELS, evident(patterns, q_values)).tolist()


def subjects_behind(x: Floats, response: Response) -> Floats:
    """Count the subjects on whom each of (b, n) features' slopes rests; NaN if they are many.

    With d the deviations from the mean, the count is ``(sum d^2)^2 / sum d^4``. For a rare
    indicator, that is about the number of carriers.
    """
    present = ~np.isnan(x)
    weights = present.astype(float)
    if response.subject_fractions is not None:
        weights *= response.subject_fractions
    n_subjects = weights.sum(axis=1)
    means = divide_or_zero(np.nansum(x * weights, axis=1), n_subjects)

    # The deviations are scaled to at most 1, so that their fourth powers cannot overflow.
    deviations = np.where(present, x - means[:, None], 0.0)
    squares = divide_or_zero(deviations, np.abs(deviations).max(axis=1, keepdims=True)) ** 2
    sum_of_squares = (squares * weights).sum(axis=1)
    sum_of_fourths = (squares**2 * weights).sum(axis=1)
    count = divide_or_zero(sum_of_squares**2, sum_of_fourths)

    is_few = (count > 0) & (count < np.minimum(HANDFUL, SMALL_FRACTION * n_subjects))
    return np.where(is_few, count, np.nan)


def resting_on(subjects: float) -> str:
    """Put a count from `subjects_behind` in words."""
    return f"rests on about {counted(max(round(subjects), 1), 'subject')}"


def notes(
    patterns: Iterable[str],
    seen: Slopes,
    scale: Scale,
    ph_p_values: Floats | None = None,
    instead: Sequence[str] = (),
) -> list[str]:
    """Say of each feature why one figure will not do for it; an empty note if it will.

    `instead` has, for each feature, any phrase that does describe it.
    """
    figure = "ratio" if scale.is_ratio else scale.words
    found = []
    for j, pattern in enumerate(patterns):
        remarks = []
        if pattern == LEVELS:
            remarks.append(f"a factor has one {figure} for each level: see effects()")
        elif instead and instead[j]:
            remarks.append(f"not a trend: {instead[j]}")
        elif pattern and pattern not in TRENDS:
            remarks.append(f"not a trend: one {figure} does not describe it")
        elif np.isnan(seen.value[j]):
            remarks.append(f"no finite {figure}: see effects()")
        if seen.separated[j] == 1:
            remarks.append("separated: a weak prior keeps the ratio finite")
        if ph_p_values is not None and ph_p_values[j] < NOT_PROPORTIONAL:
            remarks.append("the ratio changes with time: see effects(periods=...)")
        found.append("; ".join(remarks))
    return found


def with_remark(note: str, remark: str) -> str:
    """Add to a note, which may be empty."""
    return f"{note}; {remark}" if note else remark


def _table_notes(
    patterns: list[str], found: Estimates, scale: Scale, instead: list[str]
) -> list[str]:
    """Give the usual notes, and say which slopes rest on a few subjects."""
    all_notes = notes(patterns, found.seen, scale, found.ph_p_values, instead)
    subjects = np.broadcast_to(found.subjects, len(all_notes))
    for j in np.flatnonzero(~np.isnan(subjects)):
        all_notes[j] = with_remark(all_notes[j], resting_on(subjects[j]))
    return all_notes
