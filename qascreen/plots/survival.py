"""Kaplan-Meier curves by group, with bands and the numbers at risk."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..arrays import Ints
from ..errors import ScreenError
from ..outcome.response import Response
from ..results.groups import Group, split_features
from ..results.store import ColumnStore
from .drawing import BLUE, GREEN, PLAIN, VERMILION, one_panel, panel_grid, short

COLOURS = [BLUE, GREEN, VERMILION, "#CC79A7", "#E69F00", "#56B4E9", "#8C8C8C", "#000000"]
LINE = 11  # points between the rows of the table


def plot_survival(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Any:
    """Draw a panel for each of the top features."""
    screening = store.screening
    if tau is not None:
        raise ScreenError(
            "kind='survival' shows every level, so it would ignore tau. Leave it out."
        )
    if features is None:
        features = screening.order()[: 3 if ax is None else np.size(ax)]
    if not len(features) or (ax is not None and np.size(ax) < len(features)):
        raise ScreenError("Survival curves need at least one feature, and an Axes for each.")
    groups = split_features(store, features)
    axes = (
        survival_panels(len(features), max(map(len, groups)))
        if ax is None
        else [*map(one_panel, np.ravel(ax))]
    )
    for panel, own, name in zip(axes, groups, screening.names(features), strict=False):
        draw_groups(panel, own, screening.response, short(name))
    return axes if ax is None else ax


def survival_panels(count: int, groups: int = 3) -> Any:
    """Make panels with room for a table under each."""
    return panel_grid(
        count, lambda rows, columns: (max(3.9 * columns, 5.2), (3.6 + 0.15 * groups) * rows)
    )


def draw_groups(ax: Axes, groups: list[Group], response: Response, title: str) -> None:
    """Draw each group's curve and band, and the table under the axis."""
    rising = response.competing is not None
    start = min(response.time[0], 0.0) if response.survival else response.time[0]
    start = start if response.entry is None else response.entry.min()
    colours: Any = COLOURS[:3:2] if len(groups) == 2 else COLOURS
    if len(groups) > len(COLOURS):
        colours = colormaps["turbo"](np.linspace(0, 1, len(groups)))
    for group, colour in zip(groups, colours, strict=False):
        curve = group.curve
        times = np.r_[start, curve.times, curve.last]
        middle, lower, upper = (np.r_[0.0, v, np.r_[0.0, v][-1]] for v in curve[1:4])
        if not rising:
            middle, lower, upper = 1 - middle, 1 - upper, 1 - lower
        ax.step(
            times, middle, where="post", color=colour, linewidth=1.6, label=short(group.label, 24)
        )
        ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.14, linewidth=0)
    label = "survival" if response.survival else "share above"
    label = "cumulative incidence" if rising else label
    ax.set_ylabel(label)
    ax.set_ylim(0, min(ax.get_ylim()[1] * 1.25, 1.02) if rising else 1.02)
    end = response.time[-1]
    ticks = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(start, end)
    ticks = [tick for tick in ticks if start <= tick <= end]
    ax.set_xticks(ticks)
    ax.set_xlim(start - 0.06 * (end - start), end + 0.02 * (end - start))
    ax.set_xlabel(short(response.label), **PLAIN)
    ax.set_title(
        title if response.strata is None else f"{title}, strata balanced",
        fontsize="medium",
        **PLAIN,
    )
    if len(groups) <= 4:  # more would cover the curves, and the table's colours are a key too
        labels = [short(group.label, 24) for group in groups]
        legend = ax.legend(ax.lines[-len(groups) :], labels, fontsize="small", frameon=False)
        for text in legend.get_texts():
            text.set(**PLAIN)
    _tabulate(ax, groups, colours, ticks)


def _tabulate(ax: Axes, groups: list[Group], colours: Any, ticks: list[float]) -> None:
    def write(text: str, x: float, frame: str, row: int, **style: Any) -> None:
        place: dict[str, Any] = {
            "xycoords": (frame, "axes fraction"),
            "textcoords": "offset points",
        }
        shift = (-10 if style["ha"] == "right" else 0, -34 - LINE * row)
        ax.annotate(text, (x, 0), shift, va="top", fontsize="small", **place, **style, **PLAIN)

    write("Number at risk", 0, "axes fraction", 0, ha="left", fontweight="bold")
    for row, (group, colour) in enumerate(zip(groups, colours, strict=False), 1):
        time, entry = group.response.time, group.response.entry
        write(
            short(group.label.partition(" (")[0], 18),
            0,
            "axes fraction",
            row,
            ha="right",
            color=colour,
        )
        for tick in ticks:
            count = np.count_nonzero((time >= tick) & (True if entry is None else entry <= tick))
            write(f"{count:,}", tick, "data", row, ha="center", color=colour)
