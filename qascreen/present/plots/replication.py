"""Each kept feature's effect in a second cohort, against that in the first."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qascreen.inference.replication import Replicated
from qascreen.present.plots.drawing import (
    BLUE,
    GREY,
    NAMED,
    PLAIN,
    VERMILION,
    effect_axis,
    name_points,
    one_panel,
    panel_grid,
    short,
)
from qascreen.present.printing import p_text
from qascreen.run.record import USUAL_FDR


def plot_turns(found: Replicated, ax: Any) -> Any:
    """Draw a panel for each cohort that was left out."""
    table, count = found.table, len(found.p_value)
    axes = panel_grid(count, lambda r, c: (4.4 * c, 4.3 * r)) if ax is None else np.ravel(ax)
    for panel, (name, p_value) in zip(axes, found.p_value.items(), strict=False):
        own = table[[each == name for each in table["left_out"]]]
        plot_replication(found._replace(table=own, p_value=p_value), panel)
        panel.set_xlabel(f"{found.scale.words} in the other cohorts")
        panel.set_ylabel(f"{found.scale.words} in {short(name)}", **PLAIN)
    return axes


def plot_replication(found: Replicated, ax: Any) -> Axes:
    """Draw the new effects with their intervals, and where they were expected to lie."""
    table, scale, ax = found.table, found.scale, one_panel(ax, (5.6, 5.2))
    first, new = table[scale.name], table[f"new_{scale.short}"]
    none, passing = 1.0 if scale.is_ratio else 0.0, table["q_value"] <= USUAL_FDR
    ax.vlines(first, table["new_lower"], table["new_upper"], color="0.85", linewidth=0.8, zorder=1)
    for chosen, colour, label in (
        (passing, BLUE, f"q ≤ {USUAL_FDR:g} in the new cohort"),
        (~passing, GREY, "the rest"),
    ):
        label += f" ({chosen.sum()})"
        ax.plot(first[chosen], new[chosen], "o", color=colour, markersize=5, label=label)
    expected = table[f"expected_{scale.short}"]
    ax.plot(first, expected, "_", color=VERMILION, markersize=8, label="corrected for selection")

    for axis in "xy":
        effect_axis(ax, axis, np.r_[first, new], scale.is_ratio)
    ax.plot(
        ax.get_xlim(), ax.get_xlim(), ":", color="0.3", linewidth=0.9, label="as first estimated"
    )
    ax.axhline(none, color="0.3", linewidth=0.6)
    ax.axvline(none, color="0.3", linewidth=0.6)
    name = scale.words
    named = table[first.notna() & new.notna()].head(NAMED).sort_values(new.name, ascending=False)
    above = named[first.name] > none
    # The names go towards the middle, which kept features leave free.
    for side, rows in ((-1, named[above]), (1, named[~above])):
        name_points(ax, rows["feature"], rows[first.name], rows[new.name], side, -0.2)
    units = table["unit"].unique() if "unit" in table else []
    ax.set_xlabel(f"{name} in the screen" + (f", {units[0]}" if len(units) == 1 else ""), **PLAIN)
    ax.set_ylabel(f"{name} in the new cohort")
    ax.set_title(f"The list as a whole: p {p_text(found.p_value, '= ')}", fontsize="medium")
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax
