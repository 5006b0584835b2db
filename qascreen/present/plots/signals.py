"""Each feature's evidence against its correlation with a lead, before and after the leads."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qascreen.core.arrays import Floats, Ints
from qascreen.present.plots.drawing import BLUE, GREY, PLAIN, VERMILION, panels, short, thinned


def plot_signals(
    ax: Any,
    leads: list[Any],
    sets: list[Ints],
    correlations: Floats,
    evidence: tuple[Floats, Floats],
    threshold: float,
) -> Any:
    """Draw a panel for each signal. Echoes of a lead rise to the sides, and then fall flat."""
    axes, alone = panels(ax, len(leads), "-log10 p"), evidence[0]
    after = "given the lead" + "s" * (len(leads) > 1)
    for number, (panel, lead, members) in enumerate(zip(axes, leads, sets, strict=False)):
        x = correlations[:, number]
        for y, colour, label in zip(evidence, (GREY, BLUE), ("alone", after), strict=True):
            drawn = thinned(x, y, np.flatnonzero(y == y))
            style: Any = {"markersize": 2.5, "markeredgewidth": 0, "rasterized": len(drawn) > 5000}
            panel.plot(x[drawn], y[drawn], "o", color=colour, alpha=0.6, label=label, **style)
        style = {"color": VERMILION, "markeredgewidth": 0.6, "fillstyle": "none", "markersize": 4}
        others = thinned(x, alone, members[1:])
        panel.plot(x[others], alone[others], "o", label="in the set", **style)
        panel.plot(1, alone[members[0]], "D", color=VERMILION, markersize=5, label="lead")
        panel.axhline(threshold, color="0.3", linestyle=":", linewidth=0.8, label="threshold")
        panel.set_xlim(-1.06, 1.06)
        panel.set_xlabel(f"correlation with {short(lead, 18)}", **PLAIN)
        panel.set_title(f"signal {number + 1}: a set of {len(members):,}", fontsize="medium")
    legend: Any = {"frameon": False, "fontsize": "small", "handletextpad": 0.3, "markerscale": 1.3}
    if ax is None:
        handles = axes[0].get_legend_handles_labels()
        columns = 3 if len(leads) == 1 else 5
        axes[0].figure.legend(*handles, loc="outside upper center", ncols=columns, **legend)
    else:
        axes[0].legend(loc="upper center", **legend)
    return ax if isinstance(ax, Axes) else axes
