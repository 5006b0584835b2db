"""A signature's figures: survival by risk group, calibration, and the AUC over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qascreen.core.arrays import Floats, with_limits
from qascreen.core.response import Response
from qascreen.inference.groups import grouped, plain_labels, split
from qascreen.numerics.regression.adjusted import Baseline
from qascreen.present.plots.drawing import BLUE, GREY, PLAIN, one_panel, short
from qascreen.present.plots.survival import caption, describe_ratio, draw_groups, survival_panels

EVENTS_PER_GROUP, MOST_GROUPS = 10, 10


def plot_risk_groups(
    ax: Any, risk: Floats, response: Response, cuts: Floats | None, covariates: bool
) -> Axes:
    """Draw survival by thirds of the training rows' risk: their own, or new rows at those cuts."""
    ax = survival_panels(1)[0] if ax is None else one_panel(ax)
    includes = "the risk includes the covariates" * covariates
    if cuts is None:
        draw_groups(ax, split(risk, None, response), response, "cross-validated risk")
        caption(ax, includes)
        return ax
    numbers = np.searchsorted(cuts, risk)
    groups = grouped(numbers, plain_labels(["low", "middle", "high"]), response)
    draw_groups(ax, groups, response, "risk, cut at the training thirds")
    if response.survival and len(groups) > 1:
        columns = 1.0 * (numbers == np.unique(numbers)[1:, None])
        fit = Baseline.cox(response, columns[:0]).fit(columns[None])
        ratio = np.exp(with_limits(fit.coefficients[0, -1], fit.errors[0, -1]))
        between = f"{groups[-1].label} vs {groups[0].label}"
        includes = (
            f"{describe_ratio(between, ratio, fit.p_value[0], fit.df[0])}\n{includes}".strip()
        )
    caption(ax, includes)
    return ax


def plot_calibration(ax: Any, chance: Floats, response: Response, time: float) -> Axes:
    """Set the predicted chance of the event by a time against that seen, in groups of rows."""
    ax = one_panel(ax, (4.8, 4.6))
    count = int(
        np.clip(response.event[response.time <= time].sum() / EVENTS_PER_GROUP, 3, MOST_GROUPS)
    )
    numbers = np.searchsorted(np.quantile(chance, np.arange(1, count) / count), chance)
    points = []
    for _, _, rows, _, curve in grouped(numbers, plain_labels(range(count)), response):
        at = np.searchsorted(curve.times, time, side="right")
        seen = [np.r_[0.0, each][at] for each in (curve.estimate, curve.lower, curve.upper)]
        if curve.last >= time or seen[0] > 1 - 1e-9:
            points.append([np.average(chance[rows], weights=response.case_weights[rows]), *seen])
    predicted, seen, lower, upper = np.reshape(points, (-1, 4)).T
    top = min(1.0, 1.08 * np.nanmax(np.r_[predicted, seen, upper, 0.01]))
    ax.plot([0, top], [0, top], ":", color="0.3", linewidth=0.9, label="as predicted")
    ax.vlines(predicted, lower, upper, color=BLUE, linewidth=1)
    ax.plot(predicted, seen, "o-", color=BLUE, clip_on=False, label="groups of equal size, 95%")
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="predicted", ylabel="observed")
    ax.set_title(
        f"Chance of the event by {short(response.label)} = {time:g}", fontsize="medium", **PLAIN
    )
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax


def plot_auc(ax: Any, table: pd.DataFrame, label: str, has_baseline: bool) -> Axes:
    """Draw the time-dependent AUC, beside the baseline's."""
    ax = one_panel(ax)
    ax.plot(table.index, table["auc"], "o-", color=BLUE, markersize=3, label="signature")
    if has_baseline:
        ax.plot(
            table.index,
            table["baseline_auc"],
            "s--",
            color=GREY,
            markersize=3,
            label="covariates alone",
        )
    ax.axhline(0.5, color="0.3", linestyle=":", linewidth=0.9, label="chance")
    ax.set_xlabel(short(label), **PLAIN)
    ax.set(ylabel="AUC for the event by that time", ylim=(min(0.45, ax.get_ylim()[0]), 1))
    ax.legend(loc="best", fontsize="small", frameon=False)
    return ax
