"""The four figures of a screen. Each takes the store, axes, features and a level number."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from ..arrays import Floats, Ints
from ..censoring.kaplan_meier import kaplan_meier
from ..drawing import (
    BLUE,
    GREEN,
    GREY,
    PLAIN,
    VERMILION,
    draw_curve,
    label_feature,
    one_panel,
    panels,
    short,
)
from ..errors import ScreenError
from ..fitters.conditional import ConditionalFitter
from ..fitters.quantile import QuantileFitter
from ..solvers.basis import LevelBasis
from .marginal import fitted_curve, quantile_fitter
from .store import ColumnStore

_WHOLE_NUMBERS = "{x:,.0f}"
_NAMED = 8
_NAMES_AT = 0.66  # of the width of the axes


def plot_utility(store: ColumnStore, ax: Any, features: Ints | None, level: int | None) -> Axes:
    """Draw utility against rank, with the cut-off and the top names."""
    screening, ax = store.screening, one_panel(ax)
    order, kept = screening.order(level), screening.kept(level=level)
    values = screening.merit(level)[np.searchsorted(screening.scored, order)]
    ranks, is_kept = np.arange(1, len(order) + 1), np.isin(order, kept)
    # On a log axis the far ranks overlap, so a few thousand points draw them all.
    drawn = np.unique(np.geomspace(1, len(order), 3000).round().astype(int) - 1)
    for chosen, colour, size, label in (
        (drawn[is_kept[drawn]], BLUE, 4.5, f"kept ({len(kept):,})"),
        (drawn[~is_kept[drawn]], GREY, 2.5, f"not kept ({len(order) - len(kept):,})"),
    ):
        if len(chosen):
            ax.plot(ranks[chosen], values[chosen], "o", color=colour, markersize=size, label=label)
    if 0 < len(kept) < len(order) and is_kept[: len(kept)].all():
        ax.axvline(len(kept) + 0.5, color=VERMILION, linestyle="--", linewidth=1, label="cut-off")
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(StrMethodFormatter(_WHOLE_NUMBERS))
    ax.xaxis.set_minor_formatter(NullFormatter())
    if len(order) < 30:
        ax.set_xticks([rank for rank in (1, 2, 3, 5, 10, 20) if rank <= len(order)])
        ax.set_xticks(ranks, minor=True)
    room_for_names = 1.4 * min(len(order), _NAMED) ** (1 / _NAMES_AT)
    ax.set_xlim(0.85, max(1.2 * len(order), room_for_names))
    if values.max() > 1e4 * np.median(values) > 0:
        ax.set_yscale("log")
    taus = screening.options.tau
    if level is None and len(taus) > 1:
        name = f"combined utility over {len(taus)} levels"
    elif screening.options.method == "qasis":
        name = f"utility ({screening.utility_name}) at tau = {taus[level or 0]:g}"
    else:
        name = screening.utility_name
    ax.set(xlabel="rank", ylabel=name)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0.2)

    named = order[:_NAMED] if features is None else features
    places = np.flatnonzero(np.isin(order, named))
    places = places[np.argsort(-values[places], kind="stable")]
    _name_points(ax, screening.catalogue.names[order[places]], ranks[places], values[places])
    return ax


def _name_points(ax: Axes, names: Any, ranks: Ints, values: Floats) -> None:
    """List names down the right-hand side, with a line to each point that lies to their left."""
    left, right = ax.get_xlim()
    leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (0, 0.5)}
    for row, (name, rank, value) in enumerate(zip(names, ranks, values, strict=True)):
        clear = rank < left * (right / left) ** _NAMES_AT
        if not clear:  # its line would run through the other names
            ax.plot(rank, value, "o", color="0.2", markerfacecolor="none", markersize=8)
        ax.annotate(
            short(name) if clear else f"{short(name, 18)}, rank {rank:,}",
            (rank, value),
            (_NAMES_AT, 0.96 - row * min(0.062, 0.9 / len(names))),
            textcoords="axes fraction",
            fontsize="small",
            va="center",
            bbox={"facecolor": ax.get_facecolor(), "edgecolor": "none", "alpha": 0.85, "pad": 1},
            arrowprops=leader if clear else None,
            **PLAIN,
        )


def plot_curves(store: ColumnStore, ax: Any, features: Ints | None, level: int | None) -> Any:
    """Draw the top features' fitted quantiles over their data."""
    screening = store.screening
    if features is None:
        features = screening.order(level)[: 6 if ax is None else np.size(ax)]
    if not len(features) or (ax is not None and np.size(ax) < len(features)):
        raise ScreenError("Curves need at least one feature, and an Axes for each.")
    quantile_fitter(store, int(features[0]))
    adjusted = ", adjusted" if len(screening.given) else ""
    axes = panels(ax, len(features), short(screening.response.label) + adjusted)
    levels = list(range(len(screening.options.tau))) if level is None else [level]
    for panel, position in zip(axes, features.tolist(), strict=False):
        _draw_feature(panel, store, position, levels)
    if ax is None:
        handles = axes[0].get_legend_handles_labels()
        style = {"ncols": min(3 * len(axes), 5), "fontsize": "small", "frameon": False}
        axes[0].figure.legend(*handles, loc="outside upper center", **style)
    else:
        axes[0].legend(fontsize="x-small")
    return axes if ax is None else ax


def _draw_feature(ax: Axes, store: ColumnStore, position: int, levels: list[int]) -> None:
    screening, fitter = store.screening, quantile_fitter(store, position)
    response, weighting = screening.response, fitter.weighting
    x = store.block(np.array([position])).x[0]
    curves = [fitted_curve(store, position, level) for level in levels]
    discrete = isinstance(curves[0].basis, LevelBasis)

    # With given features, their part of the fit is held at its mean and taken off the points.
    given_means, y = np.zeros(len(levels)), response.time
    if isinstance(fitter, ConditionalFitter):
        parts = np.array([curve.given_coefficients @ fitter.given_design for curve in curves])
        given_means, middle = parts.mean(axis=1), parts[len(parts) // 2]
        y = y - middle + middle.mean()

    spread_x = x
    if discrete:
        gap = np.diff(np.unique(x[x == x])).min()
        spread_x = x + 0.2 * gap * np.sin(np.arange(len(x)) ** 2.0)
    points: dict[str, Any] = {"markersize": 3, "alpha": 0.6, "rasterized": len(x) > 5000}
    seen = response.event
    name = "event" if response.survival else "observed"
    ax.plot(spread_x[seen], y[seen], "o", color="0.35", markeredgewidth=0, label=name, **points)
    if not seen.all():
        points.update(markersize=4, markerfacecolor="none", markeredgewidth=0.7)
        ax.plot(spread_x[~seen], y[~seen], "^", color=GREEN, label="censored", **points)

    taus = weighting.taus[levels]
    shades = colormaps["plasma"](0.8 * np.argsort(np.argsort(taus)) / max(len(taus) - 1, 1))
    for curve, mean, tau, shade in zip(curves, given_means, taus, shades, strict=True):
        colour = BLUE if len(levels) == 1 else shade
        shifted = replace(curve, centre=curve.centre + mean)
        draw_curve(ax, x, discrete, shifted.predict, color=colour, label=f"tau = {tau:g}")
    _mark_levels(ax.axhline, fitter, levels)
    _frame_the_data(ax, y, weighting.centres[levels])
    label_feature(ax, screening.catalogue.names[position], screening.catalogue.levels.get(position))


def _mark_levels(line: Any, fitter: QuantileFitter, levels: list[int]) -> None:
    """Draw the centre and any horizon of each level, naming each kind once."""
    weighting = fitter.weighting
    for values, name, colour, style in (
        (weighting.centres[levels], "centre", GREY, ":"),
        (weighting.horizons[levels], "horizon", VERMILION, "--"),
    ):
        for number, value in enumerate(values[np.isfinite(values)]):
            line(value, color=colour, linestyle=style, linewidth=1.1, label="_" * number + name)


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


def plot_quantiles(store: ColumnStore, ax: Any, features: Ints | None, level: int | None) -> Axes:
    """Map the top features' ranks at each level."""
    screening = store.screening
    features = screening.order(level)[:20] if features is None else features
    quantile_fitter(store, int(screening.scored[0]))
    taus = np.array(screening.options.tau)
    levels = np.argsort(taus).tolist()
    ranks = np.column_stack([screening.ranks(each)[features] for each in levels])
    ax = one_panel(ax, (3.6 + 0.6 * len(taus), 1.3 + 0.24 * max(len(features), 6)))
    scale_top = max(len(screening.scored), 10)
    image = ax.imshow(ranks, cmap="cividis_r", norm=LogNorm(1, scale_top), aspect="auto")
    for (row, column), rank in np.ndenumerate(ranks):
        colour = "black" if rank**2 < scale_top else "white"
        ax.text(column, row, f"{rank:,}", ha="center", va="center", color=colour, fontsize="small")
    ax.set_xticks(range(len(taus)), [f"{tau:g}" for tau in taus[levels]])
    names = [short(name) for name in screening.catalogue.names[features]]
    ax.set_yticks(range(len(features)), names, fontsize="small", **PLAIN)
    ax.set(xlabel="quantile level, tau", ylabel="feature")
    ax.figure.colorbar(image, ax=ax, label="rank at that level", format=_WHOLE_NUMBERS)
    return ax


def plot_censoring(store: ColumnStore, ax: Any, features: Ints | None, level: int | None) -> Axes:
    """Draw the survival and censoring curves, and the weights that follow from them."""
    screening, level = store.screening, level or 0
    response, fitter = screening.response, screening.fitter
    if not response.survival or features is not None:
        raise ScreenError("kind='censoring' needs a Surv(time, status) response, and no features.")
    ax = one_panel(ax)
    times = np.unique(response.time)
    steps = np.r_[min(times[0], 0), times]
    for of_censoring, colour, width, name in (
        (False, BLUE, 2.4, "survival, S"),
        (True, GREEN, 1.2, "followed, G"),
    ):
        curve = np.r_[1, kaplan_meier(response, of_censoring)]
        ax.step(steps, curve, where="post", color=colour, linewidth=width, label=name)
    ax.set_xlabel(short(response.label), **PLAIN)
    ax.set(ylabel="probability", ylim=(0, 1.03))
    handles = ax.get_legend_handles_labels()[0]
    if isinstance(fitter, QuantileFitter) and screening.censor != "none":
        _mark_levels(ax.axvline, fitter, [level])
        y, w = fitter.weighting.y[level], fitter.weighting.weights[level]
        right = ax.twinx()
        dots = right.plot(y[w > 0], w[w > 0], "o", color="0.2", markersize=3, label="weight")
        name = f"Kaplan-Meier weight at tau = {fitter.weighting.taus[level]:g}"
        right.set(ylabel=name, ylim=(0, 1.3 * w.max()))
        right.spines["top"].set_visible(False)
        handles = [*ax.get_legend_handles_labels()[0], *dots]
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    ax.legend(handles=handles, ncols=5, frameon=False, fontsize="small", columnspacing=1, **place)
    return ax


PLOTS = {
    "utility": plot_utility,
    "curves": plot_curves,
    "quantiles": plot_quantiles,
    "censoring": plot_censoring,
}
