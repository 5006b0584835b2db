"""Test a screen's kept features in a second cohort."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ...arrays import Floats
from ...errors import ScreenError, counted, listing, warn
from ...features import Block
from ...fitters.options import EVERY_LEVEL, Options
from ...fitters.protocol import SCORED
from ...fitters.score import ScoreFitter
from ...outcome.response import Response
from ...screening.record import benjamini_hochberg
from ..new_rows import new_cohort, warn_of_old_rows
from ..store import ColumnStore
from .estimates import Scale, estimate, notes, patterns_of, trends_of
from .slopes import Slopes, slopes, units


class Replicated(NamedTuple):
    """The findings in a second cohort."""

    table: pd.DataFrame
    p_value: float
    absent: list[Any]
    response: Response
    scale: Scale


def replicate(store: ColumnStore, newdata: Any, y: Any, design: dict[str, Any]) -> Replicated:
    """Do the work of `ScreenResult.replicate`."""
    screening, kept = store.screening, store.screening.kept()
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
    block = cohort.features.take(np.flatnonzero(cohort.features.present))
    warn_of_old_rows(screening.response, store.block(kept).x, cohort.response, block.x)

    first, x = estimate(store, kept), units(block, cohort.response)
    second, sign = slopes(x, cohort.response, cohort.given), np.sign(first.seen.value)
    one_sided = np.where(sign * second.value > 0, second.p_value / 2, 1 - second.p_value / 2)
    one_sided[np.isnan(sign * second.value)] = np.nan
    q_values, tested = one_sided.copy(), ~np.isnan(one_sided)
    q_values[tested] = benjamini_hochberg(one_sided[tested])
    gap = (first.seen.value - second.value) / np.hypot(first.seen.error, second.error)
    scale = Scale.of(screening.response)
    table = pd.DataFrame({
        "feature": screening.names(kept),
        "rank": screening.ranks()[kept],
        **scale.columns(first.seen.interval),
        f"expected_{scale.short}": scale.shown(first.expected[0]),
        **scale.columns(second.interval, "new"),
        "p_value": one_sided,
        "q_value": q_values,
        **scale.columns(_combined(first.seen, second).interval, "combined"),
        "difference_p_value": 2 * ndtr(-np.abs(gap)),
        "note": notes(patterns_of(store, kept), second, scale),
    })  # fmt: skip
    # High for a short life, or for a small response, as the first cohort had it.
    index = np.nansum(x * (sign if scale.is_ratio else -sign)[:, None], axis=0)
    p_value = one_sided_p_value(index, cohort.response, cohort.given)
    return Replicated(table, p_value, absent, cohort.response, scale)


def one_sided_p_value(risk: Floats, response: Response, given: Block | None) -> float:
    """Test whether a higher risk goes with a shorter life, beyond what is given."""
    fitter = ScoreFitter(response, Options(EVERY_LEVEL), given)
    scores = fitter.score(Block(risk[None], np.zeros(1, bool), np.array([len(risk)])))
    trends: Any = fitter.trends(scores)
    return float(ndtr(trends[0])) if scores.skip[0] == SCORED else np.nan


def _combined(first: Slopes, second: Slopes) -> Slopes:
    """Weigh each by its precision."""
    variance = 1 / (first.error**-2 + second.error**-2)
    value = variance * (first.value / first.error**2 + second.value / second.error**2)
    return Slopes(value, np.sqrt(variance), 2 * ndtr(-np.abs(value) / np.sqrt(variance)))
