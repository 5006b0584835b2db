"""Each feature's evidence against its correlation with a lead, before and after the leads."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from qascreen.core.arrays import Floats, Ints
from qascreen.present.plots.drawing import thinned
from qascreen.present.plots.panels import Panels, panels_sharing_y
from qascreen.present.plots.style import (
    BLUE,
    GREY,
    LARGE_DOT,
    LONGEST_CROWDED_NAME,
    MOST_VECTOR_POINTS,
    OUTLINE_WIDTH,
    PLAIN,
    REFERENCE_GREY,
    SMALL_DOT,
    THIN,
    VERMILION,
    short,
)

OPACITY = 0.6
MEMBER_RING = 4  # points across
REACH = 1.06  # of the x axis, which leaves a point at a correlation of 1 whole

LEGEND_COLUMNS = 5
LEGEND_COLUMNS_OVER_ONE_PANEL = 3
LEGEND_GAP = 0.3  # font sizes, between a marker and its label
LEGEND_MARKER_SCALE = 1.3


class SignalEvidence(NamedTuple):
    """The evidence of p features, as -log10 of their p-values, and their ties to s signals."""

    leads: list[Hashable]  # (s,) their names
    sets: list[Ints]  # each signal's members, of which the first is its lead
    correlations: Floats  # (p, s) with each lead
    alone: Floats  # (p,)
    given_leads: Floats  # (p,)
    threshold: float  # that a lead had to pass


def plot_signals(ax: Panels | None, evidence: SignalEvidence) -> Panels:
    """Draw a panel for each signal. Echoes of a lead rise to the sides, and then fall flat."""
    count = len(evidence.leads)
    panels = panels_sharing_y(ax, count, "-log10 p")
    for signal, panel in enumerate(panels[:count]):
        _draw_features(panel, evidence, signal)
        _mark_set(panel, evidence, signal)
        _frame(panel, evidence, signal)

    if ax is None:
        owner = panels[0].figure
        place = "outside upper center"
        columns = LEGEND_COLUMNS_OVER_ONE_PANEL if count == 1 else LEGEND_COLUMNS
    else:
        owner = panels[0]
        place = "upper center"
        columns = 1
    owner.legend(
        *panels[0].get_legend_handles_labels(),
        loc=place,
        ncols=columns,
        handletextpad=LEGEND_GAP,
        markerscale=LEGEND_MARKER_SCALE,
        fontsize="small",
        frameon=False,
    )
    return ax if isinstance(ax, Axes) else panels


def _draw_features(ax: Axes, evidence: SignalEvidence, signal: int) -> None:
    """Draw every feature twice: alone, and with the leads held fixed."""
    x = evidence.correlations[:, signal]
    given = "given the lead" if len(evidence.leads) == 1 else "given the leads"
    for y, colour, label in ((evidence.alone, GREY, "alone"), (evidence.given_leads, BLUE, given)):
        drawn = thinned(x, y, np.flatnonzero(~np.isnan(y)))
        ax.plot(
            x[drawn],
            y[drawn],
            "o",
            color=colour,
            alpha=OPACITY,
            markersize=SMALL_DOT,
            markeredgewidth=0,
            rasterized=len(drawn) > MOST_VECTOR_POINTS,
            label=label,
        )


def _mark_set(ax: Axes, evidence: SignalEvidence, signal: int) -> None:
    """Ring the members of a signal's set, and mark its lead."""
    x = evidence.correlations[:, signal]
    members = evidence.sets[signal]
    others = thinned(x, evidence.alone, members[1:])
    ax.plot(
        x[others],
        evidence.alone[others],
        "o",
        color=VERMILION,
        fillstyle="none",
        markersize=MEMBER_RING,
        markeredgewidth=OUTLINE_WIDTH,
        label="in the set",
    )
    lead = members[0]
    ax.plot(1, evidence.alone[lead], "D", color=VERMILION, markersize=LARGE_DOT, label="lead")


def _frame(ax: Axes, evidence: SignalEvidence, signal: int) -> None:
    ax.axhline(
        evidence.threshold, color=REFERENCE_GREY, linestyle=":", linewidth=THIN, label="threshold"
    )
    ax.set_xlim(-REACH, REACH)
    lead = short(evidence.leads[signal], LONGEST_CROWDED_NAME)
    ax.set_xlabel(f"correlation with {lead}", **PLAIN)
    size = len(evidence.sets[signal])
    ax.set_title(f"signal {signal + 1}: a set of {size:,}", fontsize="medium")
