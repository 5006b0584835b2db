"""The top features' standing at each level."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.special import ndtri_exp

from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError
from qascreen.methods.score.findings import score_details
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import words
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.present.plots.drawing import PLAIN, WHOLE_NUMBERS, one_panel, short
from qascreen.run.lookup import ranking_level
from qascreen.run.store import ColumnStore

PROFILE = np.array([0.1, 0.25, 0.5, 0.75, 0.9])  # the levels of a map, as shares of the events
CLEAR = 3.0  # the z from which a cell's pattern is shown
SIGNS = {"rising": "↗", "falling": "↘", "U": "\N{UNION}", "hump": "\N{INTERSECTION}"}


def plot_quantiles(store: ColumnStore, ax: Any, features: Ints | None, tau: Any) -> Axes:
    """Map the top features' ranks at each level."""
    screening = store.screening
    if features is None:
        features = screening.order(ranking_level(screening, tau))[:20]
    if not screening.taus:
        return _plot_profile(store, ax, features)
    taus = np.array(screening.taus)
    levels = np.argsort(taus).tolist()
    ranks = np.column_stack([screening.ranks(each)[features] for each in levels])
    ax = one_panel(ax, (3.6 + 0.6 * len(taus), 1.3 + 0.24 * max(len(features), 6)))
    scale_top = max(len(screening.scored), 10)
    image = ax.imshow(ranks, cmap="cividis_r", norm=LogNorm(1, scale_top), aspect="auto")
    for (row, column), rank in np.ndenumerate(ranks):
        colour = "black" if rank**2 < scale_top else "white"
        ax.text(column, row, f"{rank:,}", ha="center", va="center", color=colour, fontsize="small")
    ax.set_xticks(range(len(taus)), [f"{tau:g}" for tau in taus[levels]])
    _name_rows(ax, store, features)
    ax.set(xlabel="quantile level, tau")
    ax.figure.colorbar(image, ax=ax, label="rank at that level", format=WHOLE_NUMBERS)
    return ax


def _plot_profile(store: ColumnStore, ax: Any, features: Ints) -> Axes:
    """For a screen over all levels, map the evidence at a few of them."""
    screening = store.screening
    if not screening.by_score_test:
        raise ScreenError(f"{screening.method.asked} has no levels to map. Use method='qasis'.")
    response = screening.response
    response.refuse("kind='quantiles'", ["arm"], 'Name levels, with utility="score".')
    taus = tuple((PROFILE * FollowUp(response).reached[-1]).tolist())
    fitter = ScoreFitter(response, screening.given_block, taus)
    scores, labels = fitter.score(store.block(features)), [f"{share:.0%}" for share in PROFILE]
    evidence = -ndtri_exp(-scores.utility * np.log(10) - np.log(2))
    patterns = words(score_details(scores).level_pattern, response.survival)
    ax, top = one_panel(ax, (6.4, 1.5 + 0.24 * max(len(features), 6))), max(evidence.max(), 3)
    image = ax.imshow(evidence, cmap="Blues", vmin=0, vmax=top, aspect="auto")
    for (row, column), value in np.ndenumerate(evidence):
        text = (
            f"{SIGNS.get(str(patterns[row, column]), '') * bool(value > CLEAR)} {value:.1f}".strip()
        )
        colour = "white" if value > 0.6 * top else "black"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    ax.set_xticks(range(len(labels)), labels)
    whole, outcome = ("events", "survival") if screening.response.survival else ("rows", "response")
    key = "   ".join(f"{sign} {word}" for word, sign in SIGNS.items())
    ax.set(xlabel=f"level, as a share of the {whole}\n{outcome}, as the feature rises:   {key}")
    _name_rows(ax, store, features)
    ax.figure.colorbar(image, ax=ax, label="evidence, as a z")
    return ax


def _name_rows(ax: Axes, store: ColumnStore, features: Ints) -> None:
    names = [short(name) for name in store.screening.names(features)]
    ax.set_yticks(range(len(features)), names, fontsize="small", **PLAIN)
    ax.set(ylabel="feature")
