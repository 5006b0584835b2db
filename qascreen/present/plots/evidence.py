"""Why a feature was found: its contrasts, beside the curves that carry them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qascreen.core.arrays import MARGIN
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.inference.estimates.effects import GroupComparison, Splitter
from qascreen.methods.score.description import contrast_table
from qascreen.present.plots.drawing import caption
from qascreen.present.plots.group_curves import Window, comparison_title, draw_groups
from qascreen.present.plots.panels import Grid, Panels, count_panels, given_panels, new_panels
from qascreen.present.plots.request import Request
from qascreen.present.plots.style import (
    BLUE,
    GREY,
    PLAIN,
    REFERENCE_GREY,
    THIN,
    VERMILION,
    Size,
    better_outcome,
    short,
)
from qascreen.present.printing import p_text
from qascreen.run.record import USUAL_FDR
from qascreen.run.store import ColumnStore

MOST_FEATURES = 6
PANEL = Size(4.4, 4.4)
LEFT_MARGIN = 0.6  # inches, for the names of the contrasts

BAR_HEIGHT = 0.65  # of a row
FEWEST_ROWS = 6  # that the axis has room for, so that a few bars are not drawn fat
LEAST_REACH = 3  # of the axis of z, to each side
HEADROOM = 1.1  # the end of that axis, over the longest bar
WEAK_GREY = "0.75"
SHADE_GREY = "0.93"

SHAPE_WORDS = {
    "trend": "trend",
    "raw": "trend in the raw values",
    "bend": "U shape",
    "wave": "wave",
    "top": "high values only",
    "bottom": "low values only",
    "levels": "levels differ",
}
# Any other time weight goes by its own name.
TIME_WORDS = {"last": "last quarter", "lower": "lower tail", "upper": "upper tail"}

# The shares of the events between which a time weight does most, or after which it has turned.
SHADED_SHARES = {
    "early": (0, 1 / 3),
    "late": (1 / 2, 1),
    "crossing": (4 / 9, 1),
    "lower": (0, 1 / 4),
    "upper": (3 / 4, 1),
}


class _Evidence(NamedTuple):
    """What is drawn of one feature."""

    contrasts: pd.DataFrame  # those that have a weight
    strongest: int  # its row in that table
    comparisons: list[GroupComparison]  # each has a panel of curves
    p_value: float
    q_value: float

    @property
    def found(self) -> bool:
        """Whether it is a discovery. Otherwise no contrast is singled out."""
        return self.q_value <= USUAL_FDR


def plot_evidence(store: ColumnStore, ax: Panels | None, request: Request) -> Panels:
    """Draw a row of panels for each feature."""
    screening = store.screening
    if request.tau is not None:
        raise ScreenError("kind='evidence' shows every contrast, so it would ignore tau.")
    features = screening.order()[:1] if request.features is None else request.features
    if not 0 < len(features) <= MOST_FEATURES:
        raise ScreenError(f"kind='evidence' draws 1 to {MOST_FEATURES} features. Name so many.")

    rows = [_evidence_of(store, position, request.groups) for position in features.tolist()]
    most_comparisons = max(len(evidence.comparisons) for evidence in rows)
    grid = Grid(len(rows), 1 + most_comparisons)
    panels = _panels(ax, grid)

    window = Window(until=request.until)
    for (bars, *curve_panels), evidence in zip(panels.reshape(grid), rows, strict=True):
        _draw_contrasts(bars, evidence)
        _label_contrasts(bars, evidence, screening.response)
        for panel, comparison in zip(curve_panels, evidence.comparisons, strict=False):
            title = comparison_title(comparison)
            draw_groups(panel, comparison.groups, screening.response, title, window)
            remarks = _shade(panel, evidence, screening.response)
            if len(screening.given):
                remarks.append("curves are not adjusted for the covariates")
            caption(panel, remarks)
    return panels if ax is None else ax


def _evidence_of(store: ColumnStore, position: int, groups: object) -> _Evidence:
    """Find a feature's strongest contrast, and split the feature so that its shape can show."""
    feature = np.array([position])
    contrasts = contrast_table(store.screening, feature)
    contrasts = contrasts[contrasts["weight"] > 0].reset_index(drop=True)
    # A contrast of little weight needs a lead, as it does to give the feature its pattern.
    strongest = int(np.argmax(contrasts["z"] ** 2 + np.log(contrasts["weight"])))

    if groups is None:
        groups = "quarters" if contrasts["shape"][strongest] == "wave" else "thirds"
    comparisons = Splitter(store, groups, start=None).comparisons(feature)
    if len(comparisons) > 2:  # under an interaction, only the outer groups are drawn
        comparisons = [comparisons[0], comparisons[-1]]

    p_values, q_values = store.screening.required_tests("kind='evidence'", None)
    return _Evidence(contrasts, strongest, comparisons, p_values[position], q_values[position])


def _panels(ax: Panels | None, grid: Grid) -> np.ndarray:
    """Give a flat array with a panel for each cell of the grid."""
    count = grid.rows * grid.columns
    if ax is None:
        size = Size(LEFT_MARGIN + PANEL.width * grid.columns, PANEL.height * grid.rows)
        return new_panels(count, grid, size)
    if count_panels(ax) != count:
        raise ScreenError(f"kind='evidence' needs {grid.columns} Axes for each feature, or none.")
    return given_panels(ax)


def _draw_contrasts(ax: Axes, evidence: _Evidence) -> None:
    """Draw a bar for the z of each contrast, from the top down."""
    contrasts = evidence.contrasts
    colours = [BLUE if abs(z) > MARGIN else WEAK_GREY for z in contrasts["z"]]
    if evidence.found:
        colours[evidence.strongest] = VERMILION
    ax.barh(contrasts.index, contrasts["z"], BAR_HEIGHT, color=colours)
    names = list(map(_contrast_name, contrasts["shape"], contrasts["time_weight"]))
    ax.set_yticks(contrasts.index, names, fontsize="small")

    ax.axvline(0, color=REFERENCE_GREY, linewidth=THIN)
    for limit in (-MARGIN, MARGIN):
        ax.axvline(limit, color=GREY, linewidth=THIN, linestyle=":")
    reach = max(HEADROOM * contrasts["z"].abs().max(), LEAST_REACH)
    ax.set_xlim(-reach, reach)
    ax.set_ylim(max(len(contrasts), FEWEST_ROWS) - 0.4, -0.6)


def _contrast_name(shape: str, time_weight: str) -> str:
    if time_weight == "overall":
        return SHAPE_WORDS[shape]
    return f"{SHAPE_WORDS[shape]}, {TIME_WORDS.get(time_weight, time_weight)}"


def _label_contrasts(ax: Axes, evidence: _Evidence, response: Response) -> None:
    """Say what the bars mean, and give the feature's name and p-value."""
    key = "dotted: p = 0.05"
    verdict = f"p {p_text(evidence.p_value, '= ')}, q {p_text(evidence.q_value, '= ')}"
    if evidence.found:
        key = f"orange: the strongest; {key}"
    else:
        verdict += ": no clear evidence"
    meaning = _meaning_of_sign(evidence.contrasts, response)
    ax.set_xlabel(f"z of each contrast ({key})\n{meaning}", fontsize="small")
    ax.set_title(short(evidence.contrasts["feature"][0]), fontsize="medium", **PLAIN)
    caption(ax, [verdict])


def _meaning_of_sign(contrasts: pd.DataFrame, response: Response) -> str:
    if contrasts["variance"].isna().all():
        return "of a chi-squared test, so it has no sign"
    better = better_outcome(response.survival)
    if response.arm is not None:
        return f"right: the exposure does more for a {better} there"
    return f"right: {better} where the shape is high"


def _shade(ax: Axes, evidence: _Evidence, response: Response) -> list[str]:
    """Mark any part of follow-up that the strongest contrast looks at, and say what that is."""
    time_weight = evidence.contrasts["time_weight"][evidence.strongest]
    if not evidence.found or time_weight not in SHADED_SHARES:
        return []
    start, stop = np.quantile(response.time[response.event], SHADED_SHARES[time_weight])
    ax.axvspan(start, stop, color=SHADE_GREY, zorder=0)
    if time_weight == "crossing":
        return ["shaded: the crossing test sets this part against the rest"]
    return [f"shaded: where the {time_weight} test weighs most"]
