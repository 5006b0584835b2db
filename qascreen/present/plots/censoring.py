"""The survival and censoring curves, and the weights that follow from them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.inference.curves import Curves
from qascreen.numerics.censoring.incidence import incidence
from qascreen.numerics.censoring.kaplan_meier import censoring_survival
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.present.plots.drawing import legend_above, mark_level
from qascreen.present.plots.group_curves import Steps, time_origin
from qascreen.present.plots.panels import Panels, one_panel
from qascreen.present.plots.request import Request
from qascreen.present.plots.style import BLUE, GREEN, MARKER_GREY, PLAIN, short
from qascreen.run.store import ColumnStore

SURVIVAL_WIDTH = 2.4
FOLLOWED_WIDTH = 1.2
WEIGHT_DOT = 3
TOP = 1.03  # of the axis of probabilities, which leaves a curve at 1 whole
WEIGHT_HEADROOM = 1.3  # the top of the axis of weights, over the largest


def plot_censoring(store: ColumnStore, ax: Panels | None, request: Request) -> Axes:
    """Draw the survival and censoring curves, and the weights that follow from them."""
    screening = store.screening
    response = screening.response
    if not response.survival or request.features is not None:
        raise ScreenError("kind='censoring' needs a Surv(time, status) response, and no features.")
    response.refuse("kind='censoring'", ["strata"], "Use kind='survival'.")

    ax = one_panel(ax)
    _draw_survival(ax, response)
    _draw_followed(ax, response)
    ax.set_xlabel(short(response.label), **PLAIN)
    ax.set(ylabel="probability", ylim=(0, TOP))
    if screening.censor == "none":
        legend_above(ax)
        return ax

    curves = Curves(store, request.tau)
    level = curves.levels[0] if screening.taus else curves.level
    mark_level(ax.axvline, curves.fitter.weighting, level)
    dots = _draw_weights(ax, curves.fitter.weighting, level)
    lines, _ = ax.get_legend_handles_labels()
    legend_above(ax, [*lines, dots])
    return ax


def _draw_survival(ax: Axes, response: Response) -> None:
    steps = Steps.of(incidence(response), time_origin(response)).complement()
    label = "survival, S" if response.competing is None else "1 - cumulative incidence"
    ax.step(
        steps.times, steps.estimate, where="post", color=BLUE, linewidth=SURVIVAL_WIDTH, label=label
    )


def _draw_followed(ax: Axes, response: Response) -> None:
    """Draw G, the chance of still being followed. Its value at a row holds up to that time."""
    followed = censoring_survival(response)
    times = np.r_[time_origin(response), response.time]
    heights = np.r_[followed[0], followed]
    ax.step(times, heights, where="pre", color=GREEN, linewidth=FOLLOWED_WIDTH, label="followed, G")


def _draw_weights(ax: Axes, weighting: Weighting, level: int) -> Line2D:
    """Draw the weights at one level against a second y axis, at the right."""
    weighed = weighting.weights[level] > 0
    times = weighting.y[level][weighed]
    weights = weighting.weights[level][weighed]

    right = ax.twinx()
    (dots,) = right.plot(
        times, weights, "o", color=MARKER_GREY, markersize=WEIGHT_DOT, label="weight"
    )
    right.set_ylabel(f"Kaplan-Meier weight at tau = {weighting.taus[level]:g}")
    right.set_ylim(0, WEIGHT_HEADROOM * weights.max())
    right.spines["top"].set_visible(False)
    return dots
