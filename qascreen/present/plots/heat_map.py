"""The strongest features by outcomes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qascreen.present.plots.drawing import PLAIN, one_panel, short


def plot_heat_map(
    table: pd.DataFrame, outcomes: list[Hashable], ax: Any, top: int, fdr: float
) -> Axes:
    """Colour each pair by the z of its trend, with the sign that the table gives it."""
    table = table.assign(
        turn=table.groupby("outcome", sort=False).cumcount(), missed=~(table["q_value"] <= fdr)
    )
    features = table.sort_values(["missed", "turn", "p_value"])["feature"].drop_duplicates()[:top]
    shown = table[table["feature"].isin(features)]
    cells = (
        pd.Index(features).get_indexer(shown["feature"]),
        [outcomes.index(name) for name in shown["outcome"]],
    )
    z = np.full((len(features), len(outcomes)), np.nan)
    found = np.zeros((len(features), len(outcomes)), bool)
    z[cells], found[cells] = shown["z"], ~shown["missed"]
    # Those found for most outcomes come first, and the rest form a staircase.
    order = np.lexsort((np.nan_to_num(np.abs(z)).argmax(axis=1), -np.maximum(found.sum(axis=1), 1)))
    z, found, names = z[order], found[order], [short(name) for name in features.iloc[order]]

    width = min(0.5, 14 / len(outcomes))
    ax = one_panel(ax, (3.4 + width * len(outcomes), 1.9 + 0.21 * max(len(z), 6)))
    # A few huge z would leave all the rest white.
    reach = max(np.quantile(np.abs(np.nan_to_num(z)), 0.97), 4.0)
    image = ax.imshow(z, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    ax.set_facecolor("0.8")
    rows, columns = np.nonzero(found)
    ax.scatter(
        columns,
        rows,
        30 * width,
        np.where(np.abs(z[found]) > 0.6 * reach, "white", "black"),
        linewidths=0,
    )
    ax.set_yticks(range(len(z)), names, fontsize="small", **PLAIN)
    style: dict[str, Any] = {
        "rotation": 45 if width > 0.3 else 90,
        "ha": "right",
        "rotation_mode": "anchor",
    }
    ax.set_xticks(
        range(len(outcomes)), map(short, outcomes), fontsize=min(9, 55 * width), **style, **PLAIN
    )
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(f"● q ≤ {fdr:g}", fontsize="small", loc="right")
    label = "trend, z\n(blue: a longer life, or a larger response)"
    beyond = "both" if (np.abs(z) > reach).any() else "neither"
    ax.figure.colorbar(image, ax=ax, label=label, extend=beyond, aspect=30)
    return ax
