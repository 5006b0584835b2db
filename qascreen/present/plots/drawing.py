"""What all figures share: colours, panels, and names that stay plain text."""

import math
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qascreen.core.arrays import Floats, Ints
from qascreen.errors import ScreenError

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#8C8C8C"
WHOLE_NUMBERS = "{x:,.0f}"
RATIO_TICKS = [
    (1.1, 1.25, 1.5, 2, 3),
    (1.25, 1.5, 2, 3, 4),
    (1.5, 2, 3, 5, 10),
    (2, 5, 10, 25, 100),
    (10, 100, 1e3, 1e4),
]
CELLS = 500  # along each axis; one point stands for all that share a cell
NAMED = 8  # the top features that a figure names
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def short(name: Any, most: int = 28) -> str:
    """Cut the middle out of a long name: both ends tend to tell names apart."""
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def one_panel(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """Use the axes given, or make a figure."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise ScreenError("ax must be one matplotlib Axes, such as plt.subplots()[1].")
    return ax


def panel_grid(
    count: int, size: Callable[[int, int], tuple[float, float]], sharey: bool = False
) -> Any:
    """Make a flat array of panels, in a figure whose `size` follows from its rows and columns."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=size(rows, columns), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=sharey, squeeze=False)
    for each in grid.flat[:count]:
        each.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.flat[:count]


def panels(ax: Any, count: int, y_label: str) -> Any:
    """Use the axes given, or make `count` panels that share a y axis. Returns a flat array."""
    if ax is not None:
        axes = labelled = np.array([one_panel(each) for each in np.ravel(ax)])
    else:
        axes = panel_grid(
            count, lambda rows, columns: (0.6 + 2.9 * max(columns, 1.5), 0.5 + 2.5 * rows), True
        )
        labelled = np.array([each for each in axes if each.get_subplotspec().is_first_col()])
    for each in labelled:
        each.set_ylabel(y_label, **PLAIN)
    return axes


def thinned(x: Floats, y: Floats, rows: Ints) -> Ints:
    """Keep one of some points wherever several would be drawn over each other."""
    if not len(rows):
        return rows
    across, up = ((v[rows] - v[rows].min()) / (np.ptp(v[rows]) or 1) * CELLS for v in (x, y))
    return rows[np.unique(across.round() * (CELLS + 1) + up.round(), return_index=True)[1]]


def draw_curve(ax: Axes, x: Any, discrete: bool, curve: Callable[[Any], Any], **style: Any) -> None:
    """Draw a function across the range of `x`, or as a dash at each value if it is discrete."""
    if discrete:
        values = np.unique(x[x == x])
        ax.plot(values, curve(values), "_", markersize=18, markeredgewidth=2.5, **style)
        if len(values) < 8:
            ax.set_xticks(values)
            ax.margins(x=0.15)
    else:
        grid = np.linspace(np.nanmin(x), np.nanmax(x), 300)
        ax.plot(grid, curve(grid), linewidth=2, **style)


def label_feature(ax: Axes, name: Any, levels: pd.Index | None) -> None:
    """Label the x axis with a feature's name, and its ticks with any levels."""
    ax.set_xlabel(short(name), **PLAIN)
    if levels is not None:
        crowded = sum(len(str(level)) for level in levels) > 24
        labels = [short(level, 12) for level in levels]
        ax.set_xticks(
            range(len(levels)), labels, rotation=90 if crowded else 0, fontsize="small", **PLAIN
        )
        ax.set_xlim(-0.5, len(levels) - 0.5)


def legend_above(ax: Axes, **style: Any) -> None:
    """Put the legend over the axes, at the right: an axis offset is written at the left."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}
    spacing: dict[str, Any] = {"columnspacing": 1.0, "handletextpad": 0.4, "handlelength": 1.6}
    ax.legend(ncols=5, frameon=False, fontsize="small", **spacing, **place, **style)


def name_points(ax: Axes, names: Any, x: Floats, y: Floats, side: int, out: float = 0.31) -> None:
    """Name points, highest first, in a column `out` to the left (-1) or right (1) of the middle."""
    ax.autoscale_view()
    in_axes = ax.transScale + ax.transLimits
    gap, above = min(0.058, 0.9 / max(len(names), 1)), 1.02
    leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (int(side < 0), 0.5)}
    for row, (name, across, up) in enumerate(zip(names, x, y, strict=True)):
        above = max(min(in_axes.transform((across, up))[1], above - gap), gap * (len(names) - row))
        ax.annotate(
            short(name, 18), (across, up), (0.5 + out * side, above), textcoords="axes fraction",
            fontsize="small", ha="right" if side < 0 else "left", va="center", arrowprops=leader,
            bbox={"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 0.5}, **PLAIN,
        )  # fmt: skip


def mark_levels(line: Any, weighting: Any, levels: list[int]) -> None:
    """Draw the centre and any horizon of each level, naming each kind once."""
    for values, name, colour, style in (
        (weighting.centres[levels], "centre", GREY, ":"),
        (weighting.horizons[levels], "horizon", VERMILION, "--"),
    ):
        for number, value in enumerate(values[np.isfinite(values)]):
            label = None if number else name
            line(value, color=colour, linestyle=style, linewidth=1.1, label=label)


def effect_axis(ax: Axes, axis: str, values: Floats, is_ratio: bool) -> None:
    """Frame some effects and no effect. Ratios get a log scale, with plain numbers at its ticks."""
    values = values[np.isfinite(values) & ((values > 0) | (not is_ratio))]
    # Past a million, a ratio says only that the data cannot bound it.
    ends = np.r_[np.log(values.clip(1e-6, 1e6)) if is_ratio else values, -0.1, 0.1]
    limits = np.array([ends.min(), ends.max()]) + np.ptp(ends) * np.array([-0.06, 0.06])
    if not is_ratio:
        ax.set(**{f"{axis}lim": limits})
        return
    ax.set(**{f"{axis}scale": "log", f"{axis}lim": np.exp(limits)})
    for above in RATIO_TICKS:  # the finest that leave each label its room
        ticks = np.sort(np.r_[1 / np.array(above), 1, above])
        ticks = ticks[(np.log(ticks) >= limits[0]) & (np.log(ticks) <= limits[1])]
        if np.diff(np.log(ticks)).min(initial=np.inf) > np.ptp(limits) / 12:
            break
    getattr(ax, f"set_{axis}ticks")(
        ticks, [f"{tick:.3g}" if tick >= 1 else f"{tick:.2g}" for tick in ticks]
    )
    getattr(ax, f"set_{axis}ticks")([], minor=True)
