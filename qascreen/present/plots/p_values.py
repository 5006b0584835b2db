"""The volcano and quantile-quantile plots of the p-values of a screen, a pool or an atlas."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import betaincinv

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.present.plots.drawing import (
    BLUE,
    GREY,
    NAMED,
    VERMILION,
    legend_above,
    name_points,
    one_panel,
    thinned,
)
from qascreen.run.lookup import ranking_level
from qascreen.run.record import USUAL_FDR
from qascreen.run.store import ColumnStore


class PValues(NamedTuple):
    """Some tests, in order of the p-values from which their q-values follow."""

    names: pd.Index
    evidence: Floats  # -log10 of those
    column: str  # that holds them in the table
    passing: Flags
    z: Floats
    z_label: str
    named: Ints
    fdr: float

    @classmethod
    def of(
        cls, names: pd.Index, utility: Floats, p_weighted: Floats, q_values: Floats, z: Floats,
        z_label: str, named: Any, fdr: float,
    ) -> "PValues":  # fmt: skip
        """Put them in order. The `utility` is -log10 p, and goes on where a p-value is 0."""
        weighted = np.where(p_weighted > 1e-300, -np.log10(np.fmax(p_weighted, 1e-300)), utility)
        learnt = not np.allclose(weighted, utility)
        evidence, column = (weighted, "p_weighted") if learnt else (utility, "p")
        order = np.argsort(-evidence, kind="stable")
        chosen = np.arange(len(order)) < NAMED if named is None else np.asarray(named)[order]
        passing, places = q_values[order] <= fdr, np.flatnonzero(chosen)
        return cls(names[order], evidence[order], column, passing, z[order], z_label, places, fdr)


def trend_label(survival: bool, interaction: bool) -> str:
    """Say what a positive z means."""
    outcome = "longer life" if survival else "larger response"
    if interaction:
        return f"interaction, z (right: at higher values, the exposure does more for a {outcome})"
    return f"trend, z (right: higher values go with a {outcome})"


def plot_volcano(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Axes:
    """Draw a screen's volcano."""
    return draw_volcano(_of_screen(store, features, tau, "kind='volcano'"), ax)


def plot_qq(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Axes:
    """Draw a screen's ordered p-values."""
    return draw_qq(_of_screen(store, features, tau, "kind='qq'"), ax)


def draw_volcano(points: PValues, ax: Any) -> Axes:
    """Draw the evidence against the signed trend. What lies high in the middle is no trend."""
    ax, trendless = one_panel(ax, (6.8, 4.4)), np.isnan(points.z)
    z, evidence, named = np.nan_to_num(points.z), points.evidence, points.named
    _draw_points(ax, z, points)
    if trendless.any():
        ring: Any = {"color": "0.2", "markerfacecolor": "none", "label": "no trend to sign"}
        ax.plot(z[trendless], evidence[trendless], "D", markersize=6, **ring)
    reach = np.abs(z).max() or 1.0
    ax.set(xlabel=points.z_label, xlim=(-1.75 * reach, 1.75 * reach))
    for side, places in ((-1, named[z[named] < 0]), (1, named[z[named] >= 0])):
        name_points(ax, points.names[places], z[places], evidence[places], side)
    legend_above(ax)
    return ax


def draw_qq(points: PValues, ax: Any) -> Axes:
    """Draw the ordered p-values against those that independent noise would give."""
    ax, p, named = one_panel(ax, (6.0, 4.6)), len(points.z), points.named
    expected = -np.log10((np.arange(p) + 0.5) / p)
    ranks = np.unique(np.geomspace(1, p, 200).round().astype(int))
    band = -np.log10(noise_band(ranks, p))
    ax.fill_between(expected[ranks - 1], band[0], band[2], color="0.9", label="noise, 95%")
    ax.plot([0, expected[0]], [0, expected[0]], color="0.3", linewidth=0.8)
    _draw_points(ax, expected, points)
    ax.set(xlabel="expected -log10 p", xlim=(0, 1.4 * max(expected[0], 0.5)))
    name_points(ax, points.names[named], expected[named], points.evidence[named], 1)
    legend_above(ax)
    return ax


def noise_band(ranks: Ints, p: int) -> Floats:
    """Give the 97.5%, 50% and 2.5% points of the p-values at some ranks, of p null features."""
    return betaincinv(ranks, p + 1 - ranks, np.array([[0.975], [0.5], [0.025]]))


def _of_screen(store: ColumnStore, features: Ints | None, tau: Any, who: str) -> PValues:
    screening, level = store.screening, ranking_level(store.screening, tau)
    (p_values, q_values), response = screening.required_tests(who, level), screening.response
    tested = ~np.isnan(p_values[screening.scored])
    at = screening.scored[tested]
    utility = -np.log10(np.maximum(p_values[at], 1e-300))
    utility = screening.merit(level)[tested] if screening.by_score_test else utility
    columns = store.description.columns(at, level)
    z, label = columns["z"], trend_label(response.survival, response.arm is not None)
    if "hazard_ratio" in columns:
        z = np.log(np.clip(columns["hazard_ratio"], 1e-300, 1e300))
        label = "log hazard ratio for one unit (right: a shorter life)"
    weighted, fdr = screening.discoveries(level).p_weighted[at], screening.options.fdr
    named = None if features is None else np.isin(at, features)
    names = screening.names(at)
    return PValues.of(names, utility, weighted, q_values[at], z, label, named, fdr or USUAL_FDR)


def _draw_points(ax: Axes, x: Floats, points: PValues) -> None:
    y, passing, fdr = points.evidence, points.passing, points.fdr
    for chosen, colour, size, label in (
        (~passing, GREY, 2.5, "the rest"),
        (passing, BLUE, 4, f"q ≤ {fdr:g}"),
    ):
        rows = np.flatnonzero(chosen)
        drawn = thinned(x, y, rows)
        style: Any = {"markersize": size, "markeredgewidth": 0, "rasterized": len(drawn) > 5000}
        ax.plot(x[drawn], y[drawn], "o", color=colour, label=f"{label} ({len(rows):,})", **style)
    height = -np.log10(fdr * max(passing.mean(), 1e-300))
    # A result of format 4 kept no weighted p-values, so no line may part its discoveries.
    if passing.any() and not passing.all() and np.array_equal(y >= height - 1e-9, passing):
        line: Any = {"color": VERMILION, "linestyle": "--", "linewidth": 0.8}
        ax.axhline(height, label=f"{100 * fdr:g}% FDR", **line)
    ax.set(ylabel=f"-log10 {points.column}")
    ax.set_ylim(bottom=0, top=max(ax.get_ylim()[1], 1.08 * y.max()))
