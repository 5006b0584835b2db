"""Test a screen's kept features in a second cohort, each for the shape that was found."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, listing, warn
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.joint import JointModel
from qascreen.inference.estimates.slopes import HAZARD, Scale, SlopeModel, Slopes
from qascreen.inference.estimates.table import estimate, notes, patterns_of, trends_of
from qascreen.inference.estimates.units import measured, units_of
from qascreen.inference.meta_analysis import meta_analysis
from qascreen.inference.new_rows import new_cohort, warn_of_old_rows, warn_of_repeated_names
from qascreen.methods.score.statistic import ScoreTest, has_many_levels, strongest
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.p_values import benjamini_hochberg, cauchy_mean
from qascreen.run.store import ColumnStore

OVERALL = 0  # the first time weight: that of the log-rank test


class Replicated(NamedTuple):
    """The findings in a second cohort."""

    table: pd.DataFrame
    p_value: Any  # of the list; a Series, if each cohort of a pool was left out in turn
    absent: list[Any]
    response: Response | None  # None after a pool, which knows only the next
    scale: Scale
    sizes: tuple[int, int] = (0, 0)  # the new cohort's subjects and events


def replicate(
    store: ColumnStore,
    newdata: Any,
    y: Any,
    design: dict[str, Any],
    leads: dict[int, str] | None = None,
) -> Replicated:
    """Test the kept features one at a time, or some `leads`, with their patterns, together."""

    def model(adjustment: Adjustment, scale: Scale, block: Block) -> SlopeModel:
        return JointModel(adjustment, scale, block) if leads else SlopeModel(adjustment, scale)

    screening, kept = store.screening, np.array([*leads]) if leads else store.screening.kept()
    trends_of(screening, "replicate()")
    lacking = screening.reader.absent(newdata, kept)
    cohort = new_cohort(screening, newdata, y, design, kept[~lacking])
    lacking[~lacking] = cohort.features.present == 0
    kept, absent = kept[~lacking], screening.names(kept[lacking]).tolist()
    if not len(kept):
        raise ScreenError(
            f"The new data has none of the {counted(len(absent), 'kept feature')}"
            f"{f', such as {listing(absent, 3)}' if absent else ''}. Give its columns the names "
            "that the screen used, or keep more features."
        )
    if absent:
        warn(
            f"{len(absent):,} of the {len(absent) + len(kept):,} kept features are absent from the "
            f"new data, and were not tested: {listing(absent)}."
        )
    old, block = store.block(kept), cohort.features.take(np.flatnonzero(cohort.features.present))
    warn_of_old_rows(screening.response, old.x, cohort.response, block.x)
    columns_of_new = getattr(newdata, "var_names", getattr(newdata, "columns", ()))
    warn_of_repeated_names(screening.names(kept), screening.catalogue.names, columns_of_new)

    units, first = units_of(screening, kept, old), Adjustment.of(screening)
    second = first.on(cohort.response, cohort.given)
    x, columns = measured(block, units, cohort.response), dict[str, Any]()
    for scale in Scale.all_of(screening.response):
        seen, new = (
            estimate(store, kept, model(first, scale, old)),
            model(second, scale, block).slopes(x),
        )
        columns |= scale.columns(seen.seen.interval)
        columns[f"expected_{scale.short}"] = scale.shown(seen.expected[0])
        columns |= scale.columns(new.interval, "new") | {"p_value": np.nan, "q_value": np.nan}
        columns |= scale.columns(_combined(seen.seen, new).interval, "combined")
    sign, gap = np.sign(seen.seen.value), np.hypot(seen.seen.error, new.error)
    one_sided = np.where(sign * new.value > 0, new.p_value / 2, 1 - new.p_value / 2)
    one_sided[np.isnan(sign * new.value)] = np.nan

    # Each feature's part of the list's index is high for a short life, or for a small response.
    named = [leads[at] for at in kept.tolist()] if leads else patterns_of(store, kept)
    parts, when = x * (sign if scale == HAZARD else -sign)[:, None], np.full(len(kept), OVERALL)
    for f, part, residual in _other_shapes(old, block, first, second, named):
        parts[f], when[f] = part, residual
        one_sided[f] = one_sided_p_value(part, cohort.response, cohort.given, residual)
    table = pd.DataFrame({
        "feature": screening.names(kept),
        "rank": screening.ranks()[kept],
        **columns | {"p_value": one_sided, "q_value": benjamini_hochberg(one_sided)},
        "difference_p_value": 2 * ndtr(-np.abs(seen.seen.value - new.value) / gap),
        "note": notes(named, new, scale),
        "unit": [unit.label for unit in units],
    })  # fmt: skip
    return Replicated(table, _list_p_value(parts, when, second), absent, cohort.response, scale)


def one_sided_p_value(
    risk: Floats, response: Response, given: Block | None, residual: int = OVERALL
) -> float:
    """Test whether a higher risk goes with a higher residual, beyond what is given."""
    test = ScoreTest(response, given)
    found = test(Block(risk[None], np.zeros(1, bool), np.array([np.count_nonzero(risk == risk)])))
    return float(ndtr(float(found.z[0, test.contrasts.find("trend", residual)])))


def _other_shapes(old: Block, new: Block, first: Adjustment, second: Adjustment, named: Any) -> Any:
    """Yield the features that were no plain trend, each with its new values and its residual."""
    factors, scale = has_many_levels(old), Scale.of(first.response)
    for f in np.flatnonzero(factors).tolist():  # the first cohort's effects score the levels
        levels = np.unique(old.x[f][old.x[f] == old.x[f]])
        fit = SlopeModel(first, scale).fit(indicators(old.x[f])[None, 1:])
        effects = np.r_[0.0, np.nan_to_num(fit.coefficients[0]).clip(-5, 5)] * (
            1 if scale == HAZARD else -1
        )
        yield (
            f,
            _standard(
                np.where(np.isin(new.x[f], levels), effects @ (new.x[f] == levels[:, None]), np.nan)
            ),
            OVERALL,
        )
    if not first.curved:
        return
    with suppress(ScreenError):  # the new rows are too few for the covariates' curves
        before, after = (ScoreTest(each.response, each.given) for each in (first, second))
        z, contrasts = before(old).z, before.contrasts
        best, curved = strongest(contrasts, z), ~np.isin(named, ["rising", "falling"])
        for f in np.flatnonzero(curved & ~factors & ~has_many_levels(new)).tolist():
            shape = -np.sign(z[f, best[f]]) * after.shape(new.feature(f), best[f])
            part = np.where(new.x[f] == new.x[f], shape, np.nan)
            # A bend ties in pairs, which round-off would put in some order when it is ranked.
            yield f, _standard(part).round(9), contrasts.time_weights[best[f]]


def _standard(values: Floats) -> Floats:
    known = values[values == values]
    return values / known.std() if len(known) and np.ptp(known) else values * np.nan


def _list_p_value(parts: Floats, when: Ints, cohort: Adjustment) -> float:
    """Test the sum of the parts that share a residual, and join those tests by the Cauchy rule.

    A missing value counts as its feature's average, and a row with nothing but gaps is left out.
    """
    known, tests = parts == parts, []
    centred = parts - np.nansum(parts, axis=1)[:, None] / np.maximum(known.sum(axis=1), 1)[:, None]
    for residual in np.unique(when):
        own = known & (when == residual)[:, None]
        index = np.where(own.any(axis=0), np.where(own, centred, 0.0).sum(axis=0), np.nan)
        tests.append(
            [one_sided_p_value(index.round(12), *cohort[:2], residual), own.any(axis=1).sum()]
        )
    p_values, weights = np.reshape([each for each in tests if each[0] == each[0]], (-1, 2)).T
    if len(p_values) < 2:
        return float(p_values[0]) if len(p_values) else np.nan
    return float(10.0 ** -cauchy_mean(p_values[None], weights[None] / weights.sum())[0])


def _combined(first: Slopes, second: Slopes) -> Slopes:
    """Weigh each by its precision, where both are known."""
    values, errors = np.array([first[:2], second[:2]]).swapaxes(0, 1)
    return meta_analysis(values + 0 * values[::-1], errors + 0 * errors[::-1], False).slopes
