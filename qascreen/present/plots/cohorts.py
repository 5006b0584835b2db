"""A pool's forest plot: each feature's effect in each cohort, over a diamond for the pooled one."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qascreen.errors import ScreenError, listing
from qascreen.inference.estimates.slopes import Scale
from qascreen.present.plots.forest_rows import (
    NO_INTERVAL,
    Interval,
    Row,
    draw_intervals,
    frame_rows,
    intervals_in,
    write_figures,
)
from qascreen.present.plots.panels import Panels
from qascreen.present.plots.style import BLUE, GREY, short

DIAMOND_REACH = 0.35  # of a row, above and below its middle
LONGEST_UNIT = 26  # characters


def plot_cohorts(
    ax: Panels | None, pooled: pd.DataFrame, parts: pd.DataFrame, scale: Scale, model: str
) -> Axes:
    """Draw a heading, the cohorts and the pooled effect of each feature.

    `pooled` has a row for each feature. `parts` has one for each feature and cohort, or for each
    feature and subgroup of cohorts, in the same order of features.
    """
    pooled_intervals = intervals_in(pooled, scale)
    if np.isnan(pooled_intervals).all():
        reason = pooled["note"].iloc[0] if len(pooled) else "no feature was named"
        raise ScreenError(
            f"There is no pooled {scale.words} to draw for {listing(pooled['feature'])}: {reason}."
        )

    part_rows = _part_rows(parts, scale)
    n_parts = len(parts) // len(pooled)
    rows = []
    diamond_places = []
    for number, interval in enumerate(pooled_intervals):
        feature = pooled.iloc[number]
        rows.append(Row.heading(short(feature["feature"]), short(feature["unit"], LONGEST_UNIT)))
        rows += part_rows[number * n_parts : (number + 1) * n_parts]
        diamond_places.append(len(rows))
        rows.append(Row.of(_pooled_name(feature["i_squared"]), interval))

    ax = frame_rows(ax, rows, scale)
    lines = [row.interval for row in rows]
    for place in diamond_places:
        lines[place] = NO_INTERVAL
    draw_intervals(ax, lines, GREY)
    for place in diamond_places:
        _draw_diamond(ax, rows[place].interval, place)
    write_figures(ax, rows)
    ax.set_xlabel(f"{scale.words}, pooled with {model} effects (weights in brackets)")
    return ax


def _part_rows(parts: pd.DataFrame, scale: Scale) -> list[Row]:
    names = parts["cohort"] if "cohort" in parts else parts["subgroup"]
    intervals = intervals_in(parts, scale)
    rows = []
    for name, weight, interval in zip(names, parts["weight"], intervals, strict=True):
        rows.append(Row.of(f"{short(name)} ({weight:.0f}%)", interval))
    return rows


def _pooled_name(i_squared: float) -> str:
    if np.isnan(i_squared):
        return "pooled"
    return f"pooled, I² = {i_squared:.0f}%"


def _draw_diamond(ax: Axes, interval: Interval, place: int) -> None:
    across = [interval.lower, interval.value, interval.upper, interval.value]
    down = [place, place - DIAMOND_REACH, place, place + DIAMOND_REACH]
    ax.fill(across, down, color=BLUE)
