"""Why a feature was found: its contrasts, beside the curves that carry them."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qascreen.core.arrays import MARGIN, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.inference.estimates.effects import Splitter
from qascreen.methods.score.description import contrast_table
from qascreen.present.plots.drawing import BLUE, GREY, PLAIN, VERMILION, one_panel, short
from qascreen.present.plots.survival import caption, draw_groups
from qascreen.present.printing import p_text
from qascreen.run.record import USUAL_FDR
from qascreen.run.store import ColumnStore

MOST_FEATURES = 6
SHAPES = {
    "trend": "trend",
    "raw": "trend in the raw values",
    "bend": "U shape",
    "wave": "wave",
    "top": "high values only",
    "bottom": "low values only",
    "levels": "levels differ",
}
TIMES = {"overall": "", "last": "last quarter", "lower": "lower tail", "upper": "upper tail"}
# The share of the events over which a time weight does most, or after which it has turned.
WINDOWS = {"early": (0, 1 / 3), "late": (1 / 2, 1), "crossing": (4 / 9, 1)}
WINDOWS |= {"lower": (0, 1 / 4), "upper": (3 / 4, 1)}
SHADED = {"crossing": "the crossing test sets this part against the rest"}


def plot_evidence(
    store: ColumnStore,
    ax: Any,
    features: Ints | None,
    tau: Any,
    groups: Any = None,
    until: Any = None,
) -> Any:
    """Draw a row of panels for each feature."""
    screening = store.screening
    if tau is not None:
        raise ScreenError("kind='evidence' shows every contrast, so it would ignore tau.")
    features = screening.order()[:1] if features is None else features
    if not 0 < len(features) <= MOST_FEATURES:
        raise ScreenError(f"kind='evidence' draws 1 to {MOST_FEATURES} features. Name so many.")
    rows = []
    for at in features:
        table = contrast_table(screening, np.array([at]))
        table = table[table["weight"] > 0].reset_index(drop=True)
        best = int(np.argmax(table["z"] ** 2 + np.log(table["weight"])))
        usual = "quarters" if table["shape"][best] == "wave" else "thirds"
        splitter = Splitter(store, usual if groups is None else groups, None)
        comparisons = splitter.comparisons(np.array([at]))
        rows.append((at, table, best, comparisons[:: max(len(comparisons) - 1, 1)]))
    axes = _axes(ax, len(rows), 1 + max(len(row[-1]) for row in rows))
    p_values, q_values = screening.required_tests("kind='evidence'", None)
    for (bars, *curves), (at, table, best, comparisons) in zip(axes, rows, strict=True):
        found, name = q_values[at] <= USUAL_FDR, short(table["feature"][0])
        _draw_contrasts(bars, table, best if found else None, screening.response)
        bars.set_title(name, fontsize="medium", **PLAIN)
        said = f"p {p_text(p_values[at], '= ')}, q {p_text(q_values[at], '= ')}"
        caption(bars, said + ": no clear evidence" * (not found))
        for panel, each in zip(curves, comparisons, strict=False):
            title = name if each.within is None else f"{short(name, 18)}: {each.within}"
            draw_groups(panel, each.groups, screening.response, title, None, until)
            lines = [_shade(panel, screening.response, table["time_weight"][best])] if found else []
            lines += ["curves are not adjusted for the covariates"] * bool(len(screening.given))
            caption(panel, "\n".join(filter(None, lines)))
    return axes.ravel() if ax is None else ax


def _axes(ax: Any, rows: int, columns: int) -> Any:
    if ax is None:
        figure = plt.figure(figsize=(0.6 + 4.4 * columns, 4.4 * rows), layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False)
        for each in axes.flat:
            each.spines[["top", "right"]].set_visible(False)
        return axes
    if np.size(ax) != rows * columns:
        raise ScreenError(f"kind='evidence' needs {columns} Axes for each feature, or none.")
    return np.array([*map(one_panel, np.ravel(ax))]).reshape(rows, columns)


def _draw_contrasts(ax: Axes, table: pd.DataFrame, best: int | None, response: Response) -> None:
    pairs = zip(table["shape"], table["time_weight"], strict=True)
    labels = [", ".join(filter(None, [SHAPES[s], TIMES.get(t, t)])) for s, t in pairs]
    colours = [
        VERMILION if k == best else BLUE if abs(z) > MARGIN else "0.75"
        for k, z in table["z"].items()
    ]
    ax.barh(table.index, table["z"], 0.65, color=colours)
    ax.set_yticks(table.index, labels, fontsize="small")
    ax.axvline(0, color="0.3", linewidth=0.8)
    for limit in (-MARGIN, MARGIN):
        ax.axvline(limit, color=GREY, linewidth=0.8, linestyle=":")
    reach = max(1.1 * table["z"].abs().max(), 3)
    ax.set(xlim=(-reach, reach), ylim=(max(len(table), 6) - 0.4, -0.6))
    better = "longer life" if response.survival else "larger response"
    meaning = f"right: {better} where the shape is high"
    if response.arm is not None:
        meaning = f"right: the exposure does more for a {better} there"
    if table["variance"].isna().all():
        meaning = "of a chi-squared test, so it has no sign"
    key = "orange: the strongest; " * (best is not None) + "dotted: p = 0.05"
    ax.set_xlabel(f"z of each contrast ({key})\n{meaning}", fontsize="small")


def _shade(ax: Axes, response: Response, time_weight: str) -> str:
    """Mark the part of follow-up that the strongest contrast looks at, and say what that is."""
    if time_weight not in WINDOWS:
        return ""
    start, stop = np.quantile(response.time[response.event], WINDOWS[time_weight])
    ax.axvspan(start, stop, color="0.93", zorder=0)
    return "shaded: " + SHADED.get(time_weight, f"where the {time_weight} test weighs most")
