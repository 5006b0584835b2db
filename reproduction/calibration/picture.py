"""Draw the whole grid, with a point for each cell."""

from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .measure import FOUND_AT, LEVELS, LIMITS, Measured
from .studies import Cell

PICTURE = Path(__file__).parents[2] / "docs/calibration.png"
METHODS = {"all": 'tau="all"', "score": 'utility="score"', "cox": 'method="cox"'}
LOWEST_SHOWN = 0.1  # a logarithmic axis has no place for a rate of zero


class Worst(NamedTuple):
    """The numbers of the cells that do worst, by the measure of each panel."""

    at_first_level: list[int]
    at_second_level: list[int]
    in_power: list[int]


def save_picture(grid: list[Cell], found: list[Measured], worst: Worst) -> None:
    """Draw the false positives at two levels and the power, and write them into the manual."""
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")

    _scatter(left, grid, _rate_points(found, 0), worst.at_first_level)
    _label_rates(left, LEVELS[0], LIMITS[0], high_ticks=[10])
    left.set_ylabel("over nominal (the limit is dashed)")
    left.legend(frameon=False)

    _scatter(middle, grid, _rate_points(found, 1), worst.at_second_level)
    _label_rates(middle, LEVELS[1], LIMITS[1], high_ticks=[10, 100])

    ours, usual = np.transpose([measured.power for measured in found])
    _scatter(right, grid, np.column_stack([usual, ours]), worst.in_power)
    right.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    right.set(title=f"Power at {FOUND_AT}", xlabel="the usual test", ylabel="qascreen")
    figure.savefig(PICTURE, dpi=90)


def _rate_points(found: list[Measured], level_number: int) -> np.ndarray:
    """Give (cells, 2): each cell's number, and its rate at one of the levels."""
    rates = [measured.rates[level_number] for measured in found]
    return np.column_stack([np.arange(len(found)), np.maximum(rates, LOWEST_SHOWN)])


def _scatter(panel: Axes, grid: list[Cell], points: np.ndarray, numbered: list[int]) -> None:
    """Colour the cells' points by their method, and write the numbers of a few."""
    for method, label in METHODS.items():
        own = points[[cell["method"] == method for cell in grid]]
        panel.scatter(own[:, 0], own[:, 1], s=12, label=label)
    for place, number in enumerate(numbered):
        # The labels go right and left in turn, since the worst cells may be neighbours.
        offset = (4, 3) if place % 2 == 0 else (-18, 3)
        panel.annotate(str(number), points[number], offset, textcoords="offset points")


def _label_rates(panel: Axes, level: float, limit: float, high_ticks: list[int]) -> None:
    panel.axhline(1, color="grey", linewidth=0.8)
    panel.axhline(limit, color="firebrick", linewidth=0.8, linestyle="--")
    panel.set(yscale="log", xlabel="cell", title=f"False positives at {level:g}")
    ticks = [0.3, 1, limit, *high_ticks]
    labels = [f"{tick:g}" for tick in ticks]
    panel.set_yticks([LOWEST_SHOWN, *ticks], [f"≤ {LOWEST_SHOWN}", *labels])
