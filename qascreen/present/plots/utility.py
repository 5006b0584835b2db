"""The utilities against their ranks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from qascreen.core.arrays import Floats, Ints
from qascreen.present.plots.drawing import (
    BLUE,
    GREY,
    NAMED,
    PLAIN,
    VERMILION,
    WHOLE_NUMBERS,
    legend_above,
    one_panel,
    short,
)
from qascreen.present.plots.p_values import noise_band
from qascreen.run.lookup import ranking_level
from qascreen.run.store import ColumnStore

FEW = 32  # features, up to which each is named along the axis
NAMES_AT = 0.66  # of the width of the axes


def plot_utility(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Axes:
    """Draw utility against rank, with the cut-off and the top names."""
    screening, level = store.screening, ranking_level(store.screening, tau)
    ax = one_panel(ax)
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
    noise = store.description.noise(noise_band(ranks[drawn], len(order)))
    if noise is not None:
        lower, middle, upper = noise
        ax.fill_between(ranks[drawn], lower, upper, color="0.9", zorder=0)
        ax.plot(ranks[drawn], middle, color="0.3", linewidth=0.8, zorder=1, label="noise")
    if values.max() > 1e4 * np.median(values) > 0 and noise is None:
        ax.set_yscale("log")
    taus, name = screening.taus, screening.utility_name
    if level is None and len(taus) > 1:
        name = f"combined utility over {len(taus)} levels"
    elif taus:
        name = f"utility ({name}) at tau = {taus[level or 0]:g}"
    ax.set(ylabel=name)
    legend_above(ax)
    if len(order) <= FEW:
        names = [short(name, 20) for name in screening.names(order)]
        ax.set_xticks(
            ranks, names, rotation=60, ha="right", rotation_mode="anchor", fontsize="small", **PLAIN
        )
        ax.vlines(ranks, min(values.min(), 0), values, color="0.8", linewidth=0.8, zorder=1)
        ax.set(xlabel="feature, by rank", xlim=(0.3, len(order) + 0.7))
        for label, at in zip(ax.get_xticklabels(), order, strict=True):
            label.set_fontweight("bold" if features is not None and at in features else "normal")
        return ax

    ax.set(xlabel="rank", xscale="log", xlim=(0.85, 1.2 * len(order)))
    ax.xaxis.set_major_formatter(StrMethodFormatter(WHOLE_NUMBERS))
    ax.xaxis.set_minor_formatter(NullFormatter())
    named = order[:NAMED] if features is None else features
    places = np.flatnonzero(np.isin(order, named))
    places = places[np.argsort(-values[places], kind="stable")]
    _list_names(ax, screening.catalogue.names[order[places]], ranks[places], values[places])
    return ax


def _list_names(ax: Axes, names: Any, ranks: Ints, values: Floats) -> None:
    """List names down the right-hand side, with a line to each point that lies to their left."""
    left, right = ax.get_xlim()
    leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (0, 0.5)}
    for row, (name, rank, value) in enumerate(zip(names, ranks, values, strict=True)):
        clear = rank < left * (right / left) ** NAMES_AT
        if not clear:  # its line would run through the other names
            ax.plot(rank, value, "o", color="0.2", markerfacecolor="none", markersize=8)
        ax.annotate(
            short(name) if clear else f"{short(name, 18)}, rank {rank:,}",
            (rank, value),
            (NAMES_AT, 0.96 - row * min(0.062, 0.9 / len(names))),
            textcoords="axes fraction",
            fontsize="small",
            va="center",
            bbox={"facecolor": ax.get_facecolor(), "edgecolor": "none", "alpha": 0.85, "pad": 1},
            arrowprops=leader if clear else None,
            **PLAIN,
        )
