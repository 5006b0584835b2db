"""The top features' standing at each level."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.special import ndtri_exp

from qascreen.core.arrays import Floats, Ints
from qascreen.errors import ScreenError
from qascreen.methods.score.findings import score_details
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import words
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.present.plots.panels import Panels, one_panel
from qascreen.present.plots.request import Request
from qascreen.present.plots.style import PLAIN, WHOLE_NUMBERS, Size, short
from qascreen.run.lookup import ranking_level
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

USUAL_FEATURES = 20
FEWEST_ROWS = 6  # that a figure has room for, so that its colour bar can be read

# In inches.
CELL = Size(0.6, 0.24)
RANKS_MARGIN = Size(3.6, 1.3)
PROFILE_WIDTH = 6.4
PROFILE_MARGIN_HEIGHT = 1.5

FEWEST_RANKS = 10  # that the colours span

PROFILE = np.array([0.1, 0.25, 0.5, 0.75, 0.9])  # the levels of a map, as shares of the events
CLEAR = 3.0  # the z from which a cell's pattern is shown. The colours reach at least so far
DARK_FROM = 0.6  # of the colours' reach. A darker cell gets white text
SIGNS = {"rising": "↗", "falling": "↘", "U": "\N{UNION}", "hump": "\N{INTERSECTION}"}


def plot_quantiles(store: ColumnStore, ax: Panels | None, request: Request) -> Axes:
    """Map the top features at the screened levels or, after a screen over all, at a few."""
    screening = store.screening
    features = request.features
    if features is None:
        features = screening.order(ranking_level(screening, request.tau))[:USUAL_FEATURES]
    if screening.taus:
        return _plot_ranks(screening, ax, features)
    return _plot_profile(store, ax, features)


def _plot_ranks(screening: Screening, ax: Panels | None, features: Ints) -> Axes:
    """Map each feature's rank at each screened level."""
    levels = np.argsort(screening.taus).tolist()
    ranks = np.column_stack([screening.ranks(level)[features] for level in levels])
    width = RANKS_MARGIN.width + CELL.width * len(levels)
    ax = one_panel(ax, Size(width, RANKS_MARGIN.height + _height_of_rows(features)))

    last_rank = max(len(screening.scored), FEWEST_RANKS)
    image = ax.imshow(ranks, cmap="cividis_r", norm=LogNorm(1, last_rank), aspect="auto")
    for (row, column), rank in np.ndenumerate(ranks):
        is_dark = rank**2 >= last_rank  # past the middle of the log scale
        _write_in_cell(ax, row, column, f"{rank:,}", is_dark)

    ax.set_xticks(range(len(levels)), [f"{screening.taus[level]:g}" for level in levels])
    ax.set_xlabel("quantile level, tau")
    _name_rows(ax, screening, features)
    ax.figure.colorbar(image, ax=ax, label="rank at that level", format=WHOLE_NUMBERS)
    return ax


def _plot_profile(store: ColumnStore, ax: Panels | None, features: Ints) -> Axes:
    """Map each feature's evidence and pattern at the levels of `PROFILE`."""
    screening = store.screening
    if not screening.by_score_test:
        raise ScreenError(f"{screening.method.asked} has no levels to map. Use method='qasis'.")
    screening.response.refuse("kind='quantiles'", ["arm"], 'Name levels, with utility="score".')
    evidence, patterns = _profile(store, features)
    ax = one_panel(ax, Size(PROFILE_WIDTH, PROFILE_MARGIN_HEIGHT + _height_of_rows(features)))

    reach = max(evidence.max(), CLEAR)
    image = ax.imshow(evidence, cmap="Blues", vmin=0, vmax=reach, aspect="auto")
    for (row, column), z in np.ndenumerate(evidence):
        text = f"{z:.1f}"
        pattern = str(patterns[row, column])
        if z > CLEAR and pattern in SIGNS:
            text = f"{SIGNS[pattern]} {text}"
        _write_in_cell(ax, row, column, text, is_dark=bool(z > DARK_FROM * reach))

    ax.set_xticks(range(len(PROFILE)), [f"{share:.0%}" for share in PROFILE])
    ax.set_xlabel(_profile_label(screening.response.survival))
    _name_rows(ax, screening, features)
    ax.figure.colorbar(image, ax=ax, label="evidence, as a z")
    return ax


def _profile(store: ColumnStore, features: Ints) -> tuple[Floats, np.ndarray]:
    """Test b features at t levels. Give the (b, t) z of their two-sided p-values, and patterns."""
    response = store.screening.response
    taus = PROFILE * FollowUp(response).reached[-1]
    fitter = ScoreFitter(response, store.screening.given_block, tuple(taus.tolist()))
    scores = fitter.score(store.block(features))

    # The utility is -log10 p. The logarithm of p / 2 stays finite where p itself would be 0.
    log_tail = -scores.utility * np.log(10) - np.log(2)
    patterns = words(score_details(scores).level_pattern, response.survival)
    return -ndtri_exp(log_tail), patterns


def _profile_label(survival: bool) -> str:
    whole = "events" if survival else "rows"
    outcome = "survival" if survival else "response"
    key = "   ".join(f"{sign} {pattern}" for pattern, sign in SIGNS.items())
    return f"level, as a share of the {whole}\n{outcome}, as the feature rises:   {key}"


def _height_of_rows(features: Ints) -> float:
    return CELL.height * max(len(features), FEWEST_ROWS)


def _write_in_cell(ax: Axes, row: int, column: int, text: str, is_dark: bool) -> None:
    colour = "white" if is_dark else "black"
    ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")


def _name_rows(ax: Axes, screening: Screening, features: Ints) -> None:
    names = [short(name) for name in screening.names(features)]
    ax.set_yticks(range(len(features)), names, fontsize="small", **PLAIN)
    ax.set_ylabel("feature")
