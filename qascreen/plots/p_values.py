"""The volcano and quantile-quantile plots of a screen's p-values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv

from ..arrays import Flags, Floats, Ints
from ..results.descriptions import describe
from ..results.summary import FALSE_DISCOVERY
from ..screening.lookup import ranking_level
from ..screening.record import Screening
from ..screening.store import ColumnStore
from .drawing import BLUE, GREY, NAMED, VERMILION, legend_above, name_points, one_panel, thinned


def plot_volcano(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Axes:
    """Draw the evidence against the signed trend. What lies high in the middle is no trend."""
    screening, level = store.screening, ranking_level(store.screening, tau)
    order, evidence, passing = _ordered(screening, level, "kind='volcano'")
    columns = describe(store).columns(order, level)
    outcome = "longer life" if screening.response.survival else "larger response"
    z, label = columns["z"], f"trend, z (right: higher values go with a {outcome})"
    if screening.response.arm is not None:
        label = f"interaction, z (right: at higher values, the exposure does more for a {outcome})"
    if "hazard_ratio" in columns:
        z = np.log(np.clip(columns["hazard_ratio"], 1e-300, 1e300))
        label = "log hazard ratio for one unit (right: a shorter life)"
    ax, trendless = one_panel(ax, (6.8, 4.4)), np.isnan(z)
    z = np.nan_to_num(z)
    _draw_points(ax, z, evidence, passing, _rate(screening))
    if trendless.any():
        ring: Any = {"color": "0.2", "markerfacecolor": "none", "label": "no trend to sign"}
        ax.plot(z[trendless], evidence[trendless], "D", markersize=6, **ring)
    reach = np.abs(z).max() or 1.0
    ax.set_xlim(-1.75 * reach, 1.75 * reach)
    ax.set(xlabel=label)
    named = _named(order, features)
    for side, places in ((-1, named[z[named] < 0]), (1, named[z[named] >= 0])):
        name_points(ax, screening.names(order[places]), z[places], evidence[places], side)
    legend_above(ax)
    return ax


def plot_qq(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Axes:
    """Draw the ordered p-values against those that independent noise would give."""
    screening = store.screening
    order, evidence, passing = _ordered(screening, ranking_level(screening, tau), "kind='qq'")
    ax, p = one_panel(ax, (6.0, 4.6)), len(order)
    expected = -np.log10((np.arange(p) + 0.5) / p)
    ranks = np.unique(np.geomspace(1, p, 200).round().astype(int))
    band = -np.log10(noise_band(ranks, p))
    ax.fill_between(expected[ranks - 1], band[0], band[2], color="0.9", label="noise, 95%")
    ax.plot([0, expected[0]], [0, expected[0]], color="0.3", linewidth=0.8)
    _draw_points(ax, expected, evidence, passing, _rate(screening))
    ax.set(xlabel="expected -log10 p", xlim=(0, 1.4 * max(expected[0], 0.5)))
    named = _named(order, features)
    name_points(ax, screening.names(order[named]), expected[named], evidence[named], 1)
    legend_above(ax)
    return ax


def noise_band(ranks: Ints, p: int) -> Floats:
    """Give the 97.5%, 50% and 2.5% points of the p-values at some ranks, of p null features."""
    return betaincinv(ranks, p + 1 - ranks, np.array([[0.975], [0.5], [0.025]]))


def _ordered(screening: Screening, level: int | None, who: str) -> tuple[Ints, Floats, Flags]:
    """List the tested features by p-value, with -log10 p and whether each is a discovery."""
    p_values, q_values = screening.required_tests(who, level)
    tested = ~np.isnan(p_values[screening.scored])
    features = screening.scored[tested]
    evidence = -np.log10(np.maximum(p_values[features], 1e-300))
    if screening.by_score_test:  # its utility goes on where a p-value is 0
        evidence = screening.merit(level)[tested]
    order = np.argsort(-evidence, kind="stable")
    return features[order], evidence[order], q_values[features[order]] <= _rate(screening)


def _rate(screening: Screening) -> float:
    return screening.options.fdr or FALSE_DISCOVERY


def _named(order: Ints, features: Ints | None) -> Ints:
    if features is None:
        return np.arange(min(NAMED, len(order)))
    return np.flatnonzero(np.isin(order, features))


def _draw_points(ax: Axes, x: Floats, y: Floats, passing: Flags, fdr: float) -> None:
    for chosen, colour, size, label in (
        (~passing, GREY, 2.5, "the rest"),
        (passing, BLUE, 4, f"q ≤ {fdr:g}"),
    ):
        rows = np.flatnonzero(chosen)
        drawn = thinned(x, y, rows)
        style: Any = {"markersize": size, "markeredgewidth": 0, "rasterized": len(drawn) > 5000}
        ax.plot(x[drawn], y[drawn], "o", color=colour, label=f"{label} ({len(rows):,})", **style)
    if passing.any() and not passing.all():
        line: Any = {"color": VERMILION, "linestyle": "--", "linewidth": 0.8}
        # Under learnt weights, some discoveries lie a little below it.
        ax.axhline(-np.log10(fdr * passing.mean()), label=f"{100 * fdr:g}% FDR", **line)
    ax.set(ylabel="-log10 p")
    ax.set_ylim(bottom=0, top=max(ax.get_ylim()[1], 1.08 * y.max()))
