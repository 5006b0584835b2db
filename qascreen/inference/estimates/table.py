"""The table of each feature's effect as it was seen, and as it should be in new patients."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from qascreen.core.arrays import Floats, Ints, with_limits
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.borrowing import borrowed
from qascreen.inference.estimates.shrinkage import ENOUGH_FOR_LIMITS, Prior, trust_in
from qascreen.inference.estimates.slopes import Scale, SlopeModel, Slopes, within
from qascreen.inference.estimates.units import measured, units_of
from qascreen.inference.groups import number_rows
from qascreen.methods.score.findings import score_details
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import words
from qascreen.numerics.grouped import divide_or_zero
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

TRENDS = ("rising", "falling")
RARE = 1 / 3  # the deviation, in its own unit, below which a feature's effects grow no more
HANDFUL = 4.5  # subjects, below which a note says that a ratio rests on them
DRIFTING = 0.01  # the p-value of proportional hazards, below which the note points to the periods


class Estimates(NamedTuple):
    """The slopes of b features."""

    seen: Slopes
    expected: Floats  # (3, b) with their limits
    wrong_sign: Floats
    subjects: Any = np.nan  # as in `subjects_behind`


def trends_of(screening: Screening, who: str) -> Floats:
    """Return the z of every feature's trend, for something that cannot do without."""
    tests, response = screening.scores.tests, screening.response
    if response.arm is not None and len(response.exposure_columns) > 1:
        raise ScreenError(
            f"{who} needs two arms or a dose: with more, no one ratio describes a feature. Use "
            "effects() or plot('forest'), or screen two arms at a time."
        )
    if tests is None or np.isnan(tests.p_value).all():
        raise ScreenError(
            f"{who} needs every feature's z, which this result lacks. Screen with "
            """tau="all", utility="score" or method="cox"."""
        )
    return tests.trend


def estimate(
    store: ColumnStore, positions: Ints, model: SlopeModel, drifts: Floats | None = None
) -> Estimates:
    """Fit some features, and shrink them by the spread of all."""
    screening, block = store.screening, store.block(positions)
    prior = Prior.fitted(trends_of(screening, "estimates()")[screening.scored])
    x = measured(block, units_of(screening, positions, block), screening.response)
    found = shrunk(model.slopes(x, drifts), prior, np.ma.masked_invalid(x).std(axis=1).filled(1.0))
    return found._replace(subjects=subjects_behind(x, screening.response) + 0 * found.seen.value)


def subjects_behind(x: Floats, response: Response) -> Floats:
    """Count the subjects on whom each slope rests, if that is a handful; else give NaN."""
    shares = (x == x) * (1.0 if response.subject_fractions is None else response.subject_fractions)
    centred = (
        np.nan_to_num(x)
        - divide_or_zero(np.nansum(x * shares, axis=1), shares.sum(axis=1))[:, None]
    )
    squares = divide_or_zero(centred * (x == x), np.abs(centred).max(axis=1, keepdims=True)) ** 2
    count = divide_or_zero((squares * shares).sum(axis=1) ** 2, (squares**2 * shares).sum(axis=1))
    return np.where(
        (count > 0) & (count < np.minimum(HANDFUL, shares.sum(axis=1) / 6)), count, np.nan
    )


def resting_on(subjects: float) -> str:
    """Put that in words."""
    return f"rests on about {counted(max(round(subjects), 1), 'subject')}"


def evident(patterns: Any, q_values: Floats, fdr: float = 0.1) -> list[str]:
    """Keep the patterns of the discoveries. Noise has a pattern too, which means nothing."""
    return np.where(q_values <= fdr, patterns, "").tolist()


def shrunk(seen: Slopes, prior: Prior, deviations: Floats | float = 1.0) -> Estimates:
    """Give the posteriors. A rare feature has a large error, but no larger a true effect."""
    noise = np.maximum(RARE / np.maximum(deviations, 1e-9), 1.0) + 0 * seen.error
    # Wald's z overstates a ratio that rests on a few events, which its p-value allows for.
    z = np.fmin(np.abs(seen.value / seen.error), -ndtri(seen.p_value / 2) + 1e-6)
    error = np.fmax(seen.error, np.abs(seen.value) / np.maximum(z, 1e-300))
    posterior = prior.posterior(
        np.nan_to_num(seen.value / error * noise), np.nan_to_num(noise, nan=1.0)
    )
    expected = error / noise * np.array([posterior.mean, *map(posterior.quantile, (0.025, 0.975))])
    # What the features cannot teach is left to a flat prior.
    trust, narrowing = trust_in(prior.features), trust_in(prior.features, ENOUGH_FOR_LIMITS)
    margins = narrowing * (expected - expected[0]) + (1 - narrowing) * with_limits(0 * error, error)
    expected = trust * expected[0] + (1 - trust) * seen.value + margins
    wrong_sign = narrowing * posterior.wrong_sign + (1 - narrowing) * ndtr(-z)
    return Estimates(seen, expected, np.where(np.isnan(seen.value), np.nan, wrong_sign))


def by_expected_effect(store: ColumnStore, positions: Ints | None) -> tuple[Ints, Floats]:
    """Order some features, or choose as many as were kept, by borrowing strength.

    Also returns what that adds to each one's expected z. Borrowing tells the order better than
    the size, so a feature gets at least the size that its place has without borrowing.
    """
    screening = store.screening
    z = trends_of(screening, "estimates()")
    (merit, gain) = np.zeros((2, len(screening.catalogue.names)))
    signed = screening.scored[np.isfinite(z[screening.scored])]
    if len(signed):
        found = borrowed(store, signed, z[signed])
        grid = np.linspace(0, np.abs(z[signed]).max(), 500)
        alone = np.interp(np.abs(z[signed]), grid, Prior.fitted(z[signed]).posterior(grid).mean)
        merit[signed] = np.abs(found).round(9)
        size = np.maximum(np.sort(alone)[np.argsort(np.argsort(merit[signed]))], np.abs(found))
        gain[signed] = size * np.sign(found * z[signed]) - alone
    among = screening.order() if positions is None else positions
    ordered = among[np.argsort(-merit[among], kind="stable")]
    ordered = ordered[: len(screening.kept())] if positions is None else ordered
    return ordered, gain[ordered]


def estimates_table(store: ColumnStore, positions: Ints, gain: Any = 0.0) -> pd.DataFrame:
    """Give a row for each feature. `gain` is added to its expected z, in the direction seen."""
    screening, block = store.screening, store.block(positions)
    trends_of(screening, "estimates()")
    adjustment, units = Adjustment.of(screening), units_of(screening, positions, block)
    p_values, q_values = screening.required_tests("estimates()", None)
    columns: dict[str, Any] = {
        "feature": screening.names(positions),
        "rank": screening.ranks()[positions],
        "p_value": p_values[positions],
        "q_value": q_values[positions],
        "pattern": (patterns := patterns_of(store, positions)),
    }
    drifts = np.full(len(positions), np.nan) if screening.response.survival else None
    for scale in Scale.all_of(screening.response):
        seen, expected, wrong_sign, subjects = estimate(
            store, positions, SlopeModel(adjustment, scale), drifts
        )
        expected = (
            expected + trust_in(len(screening.scored)) * gain * np.sign(seen.value) * seen.error
        )
        columns |= scale.columns(seen.interval) | scale.columns(expected, "expected")
        columns.setdefault("wrong_sign", wrong_sign)
        if screening.response.arm is not None:
            for end, rows in zip(("low", "high"), _ends(store, positions), strict=True):
                columns |= scale.columns(within(rows, adjustment, scale).interval, end)
    last: dict[str, Any] = {"unit": [unit.label for unit in units]}
    if drifts is not None:
        last["ph_p_value"] = drifts
    said = zip(
        notes(evident(patterns, q_values[positions]), seen, scale, drifts), subjects, strict=True
    )
    columns["note"] = [
        "; ".join(filter(None, [note, n == n and resting_on(n)])) for note, n in said
    ]
    return pd.DataFrame(columns | last)


def patterns_of(store: ColumnStore, positions: Ints) -> Any:
    """Look up the patterns or, after a method that names none, find them."""
    screening = store.screening
    survival = screening.response.survival
    if screening.by_score_test or not len(positions):
        return (
            words(score_details(screening.scores).pattern[positions], survival)
            if len(positions)
            else []
        )
    fitter = ScoreFitter(screening.response, screening.given_block)
    try:
        return words(score_details(fitter.score(store.block(positions))).pattern, survival)
    except ScreenError:  # the events carry the covariates' lines, but not their curves
        return np.full(len(positions), "", object)


def notes(patterns: Any, seen: Slopes, scale: Scale, steady: Floats | None = None) -> list[str]:
    """Say where one figure will not do."""
    figure = "ratio" if scale.is_ratio else "shift"

    def note(pattern: str, value: float, separated: float, steady: float) -> str:
        found = (
            [f"not a trend: one {figure} does not describe it"]
            if pattern not in ("", *TRENDS)
            else []
        )
        if np.isnan(value) and not found:
            found.append(f"no finite {figure}: see effects()")
        if separated == 1:
            found.append("separated: a weak prior keeps the ratio finite")
        if steady < DRIFTING:
            found.append("the ratio changes with time: see effects(periods=...)")
        return "; ".join(found)

    return [
        *map(
            note,
            patterns,
            seen.value,
            seen.separated,
            np.ones(len(patterns)) if steady is None else steady,
        )
    ]


def _ends(store: ColumnStore, positions: Ints) -> Any:
    """Flag the (2, b, n) rows in each feature's first group, and in its last."""
    screening, block = store.screening, store.block(positions)
    response, levels = screening.response, screening.catalogue.levels
    numbers = np.reshape(
        [
            number_rows(x, levels.get(at), response, 3)[0]
            for at, x in zip(positions, block.x, strict=True)
        ],
        block.x.shape,
    )
    return numbers == 0, numbers == numbers.max(axis=1, keepdims=True)
