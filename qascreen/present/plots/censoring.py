"""The survival and censoring curves, and the weights that follow from them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError
from qascreen.inference.curves import Curves
from qascreen.numerics.censoring.incidence import incidence
from qascreen.numerics.censoring.kaplan_meier import censoring_survival
from qascreen.present.plots.drawing import (
    BLUE,
    GREEN,
    PLAIN,
    legend_above,
    mark_levels,
    one_panel,
    short,
)
from qascreen.run.store import ColumnStore


def plot_censoring(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Axes:
    """Draw the survival and censoring curves, and the weights that follow from them."""
    screening, response = store.screening, store.screening.response
    if not response.survival or features is not None:
        raise ScreenError("kind='censoring' needs a Surv(time, status) response, and no features.")
    response.refuse("kind='censoring'", ["strata"], "Use kind='survival'.")
    ax, curve = one_panel(ax), incidence(response)
    start = min(response.time[0], 0) if response.entry is None else response.entry.min()
    name = "survival, S" if response.competing is None else "1 - cumulative incidence"
    survival = 1 - np.r_[0, curve.estimate, curve.estimate[-1]]
    ax.step(
        np.r_[start, curve.times, curve.last],
        survival,
        where="post",
        color=BLUE,
        linewidth=2.4,
        label=name,
    )
    followed = censoring_survival(response)
    followed = np.r_[followed[0], followed]
    ax.step(
        np.r_[start, response.time],
        followed,
        where="pre",
        color=GREEN,
        linewidth=1.2,
        label="followed, G",
    )
    ax.set_xlabel(short(response.label), **PLAIN)
    ax.set(ylabel="probability", ylim=(0, 1.03))
    handles = ax.get_legend_handles_labels()[0]
    if screening.censor != "none":
        curves = Curves(store, tau)
        fitter, level = curves.fitter, curves.levels[0] if screening.taus else curves.level
        mark_levels(ax.axvline, fitter.weighting, [level])
        y, w = fitter.weighting.y[level], fitter.weighting.weights[level]
        right = ax.twinx()
        dots = right.plot(y[w > 0], w[w > 0], "o", color="0.2", markersize=3, label="weight")
        name = f"Kaplan-Meier weight at tau = {fitter.weighting.taus[level]:g}"
        right.set(ylabel=name, ylim=(0, 1.3 * w.max()))
        right.spines["top"].set_visible(False)
        handles = [*ax.get_legend_handles_labels()[0], *dots]
    legend_above(ax, handles=handles)
    return ax
