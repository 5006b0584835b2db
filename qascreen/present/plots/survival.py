"""Kaplan-Meier curves by group, with bands and the numbers at risk."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError, quoted
from qascreen.inference.estimates.effects import Comparison, Splitter
from qascreen.inference.groups import Group
from qascreen.present.plots.drawing import (
    BLUE,
    GREEN,
    PLAIN,
    VERMILION,
    one_panel,
    panel_grid,
    short,
)
from qascreen.present.printing import p_text
from qascreen.run.store import ColumnStore

COLOURS = [BLUE, GREEN, VERMILION, "#CC79A7", "#E69F00", "#56B4E9", "#8C8C8C", "#000000"]
MOST_TICKS = 150  # that mark censorings on one curve
LINE = 11  # points between the rows of the table


def plot_survival(
    store: ColumnStore,
    ax: Any,
    features: Ints | None,
    tau: Any,
    groups: Any = "thirds",
    start: Any = None,
    until: Any = None,
) -> Any:
    """Draw a panel for each top feature or, under an interaction, for each group of one."""
    screening, splitter = store.screening, Splitter(store, groups, start)
    if tau is not None:
        raise ScreenError(
            "kind='survival' shows every level, so it would ignore tau. Leave it out."
        )
    if features is None:
        count = 3 if ax is None else np.size(ax)
        features = screening.order()[: count if screening.response.arm is None else 1]
    comparisons = splitter.comparisons(features)
    if not len(features) or (ax is not None and np.size(ax) < len(comparisons)):
        raise ScreenError(
            "Survival curves need at least one feature, and an Axes for each panel "
            f"({len(comparisons)})."
        )
    axes = (
        survival_panels(len(comparisons), max(len(each.groups) for each in comparisons))
        if ax is None
        else [*map(one_panel, np.ravel(ax))]
    )
    for panel, each in zip(axes, comparisons, strict=False):
        title = (
            short(each.feature)
            if each.within is None
            else f"{short(each.feature, 18)}: {each.within}"
        )
        draw_groups(panel, each.groups, splitter.response, title, start, until)
        if screening.response.survival:
            caption(panel, _describe(splitter, each, until is not None))
    return axes if ax is None else ax


def _describe(splitter: Splitter, comparison: Comparison, cut_short: bool) -> str:
    """Give the last group's hazard ratio, and the p-value of all the groups."""
    fit, groups = splitter.fit(comparison), comparison.groups
    if fit is None or not fit.df[0]:
        return ""
    last, first = (short(groups[at].name, 14) for at in (-1, 0))
    between = "per unit" if splitter.by_dose else f"{last} vs {first}"
    text = describe_ratio(between, splitter.ratios(fit, len(groups))[-1], fit.p_value[0], fit.df[0])
    if text and len(np.setdiff1d(splitter.store.screening.given, comparison.position)):
        text = f"adjusted {text}; curves unadjusted"
    return text + ("; whole follow-up" if text and cut_short else "")


def describe_ratio(between: str, ratio: Floats, p_value: float, df: int) -> str:
    """Write a hazard ratio with its interval, over the p-value of all the groups."""
    value, lower, upper = ratio
    interval = f" ({lower:.2f} to {upper:.2f})" if np.isfinite(upper) else ""
    lines = [f"HR {between}: {value:.2f}{interval}"] if np.isfinite(value) else []
    if p_value == p_value:
        lines.append(f"{'overall ' if df > 1 else ''}p {p_text(p_value, '= ')}")
    return "\n".join(lines)


def caption(ax: Axes, text: str) -> None:
    """Write under the title, where no curve can run through it."""
    ax.set_title(ax.get_title(), fontsize="medium", pad=6 + LINE * len(text.splitlines()), **PLAIN)
    place: dict[str, Any] = {"ha": "center", "va": "bottom", "transform": ax.transAxes}
    ax.text(0.5, 1.01, text, fontsize="small", color="0.25", **place, **PLAIN)


def survival_panels(count: int, groups: int = 3) -> Any:
    """Make panels with room for a table under each."""
    return panel_grid(
        count, lambda rows, columns: (max(3.9 * columns, 5.2), (3.9 + 0.15 * groups) * rows)
    )


def draw_groups(
    ax: Axes,
    groups: list[Group],
    response: Response,
    title: str,
    start: Any = None,
    until: Any = None,
) -> None:
    """Draw each group's curve and band, and the table under the axis."""
    rising = response.competing is not None
    if start is None:
        start = min(response.time[0], 0.0) if response.survival else response.time[0]
        start = start if response.entry is None else response.entry.min()
    if until is not None and not (checks.is_number(until) and start < until < np.inf):
        raise ScreenError(f"until must be a time after {start:g}, not {quoted(until)}.")
    end, lines = response.time[-1] if until is None else until, []
    colours: Any = COLOURS[:3:2] if len(groups) == 2 else COLOURS
    if len(groups) > len(COLOURS):
        colours = colormaps["turbo"](np.linspace(0, 1, len(groups)))
    for group, colour in zip(groups, colours, strict=False):
        curve = group.curve
        times = np.r_[start, curve.times, curve.last]
        middle, lower, upper = (np.r_[0.0, v, np.r_[0.0, v][-1]] for v in curve[1:4])
        if not rising:
            middle, lower, upper = 1 - middle, 1 - upper, 1 - lower
        lines += ax.step(
            times, middle, where="post", color=colour, linewidth=1.6, label=short(group.label, 24)
        )
        lost = np.unique(censorings(group.response))
        lost = lost[:: len(lost) // MOST_TICKS + 1]
        heights = middle[np.searchsorted(curve.times, lost, side="right")]
        ax.scatter(lost, heights, 22, color=colour, marker="|", linewidths=0.8)
        ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.14, linewidth=0)
    label = "survival" if response.survival else "share above"
    label = "cumulative incidence" if rising else label
    ax.set_ylabel(label)
    ax.set_ylim(0, min(ax.get_ylim()[1] * 1.25, 1.02) if rising else 1.02)
    ticks = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(start, end)
    ticks = [tick for tick in ticks if start <= tick <= end]
    ax.set_xticks(ticks)
    ax.set_xlim(start - 0.06 * (end - start), end + (0.02 * (end - start) if until is None else 0))
    ax.set_xlabel(short(response.label), **PLAIN)
    ax.set_title(
        title if response.strata is None else f"{title}, strata balanced",
        fontsize="medium",
        **PLAIN,
    )
    if len(groups) <= 4:  # more would cover the curves, and the table's colours are a key too
        labels = [short(group.label, 24) for group in groups]
        legend = ax.legend(lines, labels, loc="best", fontsize="small", frameon=False)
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
        write(
            short(group.name, 18),
            0,
            "axes fraction",
            row,
            ha="right",
            color=colour,
        )
        for tick in ticks:
            write(
                f"{number_at_risk(group.response, tick):,}",
                tick,
                "data",
                row,
                ha="center",
                color=colour,
            )


def censorings(response: Response) -> Floats:
    """List the times at which a subject was lost. A row that another carries on is no loss."""
    return response.time[~response.ended & ~response.resumed]


def number_at_risk(response: Response, time: float) -> int:
    """Count as R's ``summary(survfit)`` does: at the first exit that is not before `time`."""
    later = response.time[response.time >= time]
    if response.entry is None or not len(later):
        return len(later)
    return int(np.count_nonzero((response.time >= time) & (response.entry < later[0])))
