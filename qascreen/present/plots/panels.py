"""Make the axes of a figure, or check those that the user gave."""

import math
from typing import NamedTuple, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from qascreen.errors import ScreenError
from qascreen.present.plots.style import PLAIN, Size

Panels: TypeAlias = Axes | np.ndarray  # one Axes, or an array of them

USUAL_SIZE = Size(6.4, 4.0)
MOST_COLUMNS = 3

# Panels that share a y axis, in inches.
SHARED_PANEL = Size(2.9, 2.5)
SHARED_MARGIN = Size(0.6, 0.5)
NARROWEST = 1.5  # panels' widths, so that a lone panel has room for its legend


class Grid(NamedTuple):
    """How panels are laid out."""

    rows: int
    columns: int

    @classmethod
    def holding(cls, count: int) -> "Grid":
        """Lay out so many panels. Four make a square."""
        columns = 2 if count == 4 else min(count, MOST_COLUMNS)
        return cls(math.ceil(count / columns), columns)


def one_panel(ax: Panels | None, size: Size = USUAL_SIZE) -> Axes:
    """Use the axes given, or make a figure of that size."""
    if ax is None:
        return new_panels(1, Grid(1, 1), size)[0]
    if not isinstance(ax, Axes):
        raise ScreenError("ax must be one matplotlib Axes, such as plt.subplots()[1].")
    return ax


def count_panels(ax: Panels) -> int:
    """Count the axes given."""
    return np.asarray(ax).size


def given_panels(ax: Panels) -> np.ndarray:
    """Check the axes given, and put them in a flat array."""
    return np.array([one_panel(each) for each in np.asarray(ax).flat])


def new_panels(count: int, grid: Grid, size: Size, share_y: bool = False) -> np.ndarray:
    """Make a figure, and return a flat array of panels in the first `count` cells of a grid."""
    figure = plt.figure(figsize=size, layout="constrained")
    cells = figure.subplots(grid.rows, grid.columns, sharey=share_y, squeeze=False).ravel()
    for panel in cells[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    for spare in cells[count:]:
        spare.remove()
    return cells[:count]


def panels_sharing_y(ax: Panels | None, count: int, y_label: str) -> np.ndarray:
    """Use the axes given, or make `count` panels that share a y axis. Returns a flat array."""
    if ax is None:
        grid = Grid.holding(count)
        width = SHARED_MARGIN.width + SHARED_PANEL.width * max(grid.columns, NARROWEST)
        height = SHARED_MARGIN.height + SHARED_PANEL.height * grid.rows
        panels = new_panels(count, grid, Size(width, height), share_y=True)
        labelled = panels[:: grid.columns]  # the first of each row
    else:
        panels = given_panels(ax)
        labelled = panels
    for panel in labelled:
        panel.set_ylabel(y_label, **PLAIN)
    return panels
