"""The top features' fitted quantiles over their data."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.inference.curves import Curves
from qascreen.methods.quantile.fitter import Curve
from qascreen.numerics.bases.basis import LevelBasis
from qascreen.present.plots.drawing import (
    BLUE,
    GREEN,
    VERMILION,
    draw_curve,
    label_feature,
    mark_levels,
    panels,
    short,
)
from qascreen.run.store import ColumnStore


def plot_curves(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Any:
    """Draw the top features' fitted quantiles over their data."""
    screening, curves = store.screening, Curves(store, tau)
    if features is None:
        features = screening.order(curves.ranked_at)[: 6 if ax is None else np.size(ax)]
    if not len(features) or (ax is not None and np.size(ax) < len(features)):
        raise ScreenError("Curves need at least one feature, and an Axes for each.")
    adjusted = ", adjusted" if len(screening.given) else ""
    axes = panels(ax, len(features), short(screening.response.label) + adjusted)
    for panel, position, fit in zip(axes, features.tolist(), curves.each(features), strict=False):
        _draw_feature(panel, curves, position, *fit)
    if ax is None:
        handles = axes[0].get_legend_handles_labels()
        style = {"ncols": min(3 * len(axes), 7), "fontsize": "small", "frameon": False}
        growth = max(1.0, len(screening.response) / 300) ** 0.35  # crowded points are drawn small
        legend = axes[0].figure.legend(
            *handles, loc="outside upper center", markerscale=growth, **style
        )
        for handle, label in zip(legend.legend_handles, handles[1], strict=True):
            if label.startswith("tau"):  # a factor's dashes are not, and would cover their labels
                handle.set_markersize(handle.get_markersize() / growth)
    else:
        axes[0].legend(loc="best", fontsize="x-small")
    return axes if ax is None else ax


def _draw_feature(ax: Axes, fits: Curves, position: int, x: Floats, curves: list[Curve]) -> None:
    screening, fitter, levels = fits.store.screening, fits.fitter_of(position), fits.levels
    response, weighting = screening.response, fitter.weighting
    discrete = isinstance(curves[0].basis, LevelBasis)

    # With covariates, their part of the fit is held at its mean and taken off the points.
    given_means, y = np.zeros(len(levels)), response.time
    if len(screening.given):
        parts = np.array([curve.given_coefficients @ fitter.given_design for curve in curves])
        given_means, middle = parts.mean(axis=1), parts[len(parts) // 2]
        y = y - middle + middle.mean()

    spread_x = x
    if discrete:
        gap = np.diff(np.unique(x[x == x])).min()
        spread_x = x + 0.2 * gap * np.sin(np.arange(len(x)) ** 2.0)
    _draw_rows(ax, spread_x, y, response, curves[len(curves) // 2].weights)

    taus = weighting.taus[levels]
    shades = colormaps["plasma"](0.8 * np.argsort(np.argsort(taus)) / max(len(taus) - 1, 1))
    for curve, mean, tau, shade in zip(curves, given_means, taus, shades, strict=True):
        colour = BLUE if len(levels) == 1 else shade
        shifted = replace(curve, centre=curve.centre + mean)
        draw_curve(ax, x, discrete, shifted.predict, color=colour, label=f"tau = {tau:g}")
    mark_levels(ax.axhline, weighting, levels if len(levels) == 1 else [])
    _frame_the_data(ax, y, weighting.centres[levels])
    label_feature(ax, screening.catalogue.names[position], screening.catalogue.levels.get(position))


def _draw_rows(ax: Axes, x: Floats, y: Floats, response: Response, weights: Floats) -> None:
    """Draw the events over the other rows, each with an area in proportion to its weight."""
    crowding = min(1.0, (300 / len(x)) ** 0.35)
    style: dict[str, Any] = {"rasterized": len(x) > 5000, "alpha": 0.6 * crowding**0.5}
    for rows, marker, colour, name in (
        (~response.ended, "^", GREEN, "censored"),
        (response.ended & ~response.event, "x", VERMILION, "competing"),
    ):
        if rows.any():
            ax.plot(
                x[rows], y[rows], marker, color=colour, label=name, markersize=3.5 * crowding,
                markerfacecolor="none", markeredgewidth=0.6, zorder=1, **style,
            )  # fmt: skip
    seen, name = response.event, "event" if response.survival else "observed"
    if np.ptp(weights[seen & (x == x)]) > 1e-9:
        name += " (area: weight)"
    areas = 10 * crowding**2 * np.clip(weights[seen], 0.3, 30)
    ax.scatter(x[seen], y[seen], areas, "0.25", linewidths=0, label=name, zorder=1.5, **style)


def _frame_the_data(ax: Axes, y: Floats, centres: Floats) -> None:
    """Keep a heavy tail or a wild curve from flattening the rest. Count any points that hides."""
    lower, upper = np.quantile(np.r_[y, centres], [0.25, 0.75])
    reach = 10 * (upper - lower)
    inside = (y >= min(lower, centres.min()) - reach) & (y <= max(upper, centres.max()) + reach)
    if not reach > 0:
        return
    shown = np.r_[y[inside], centres]
    margin = np.ptp(shown) / 20
    ax.set_ylim(shown.min() - margin, shown.max() + margin)
    if not inside.all():
        ax.set_title(
            f"{np.count_nonzero(~inside)} beyond the axis", loc="right", fontsize="x-small"
        )
