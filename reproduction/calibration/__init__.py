"""The calibration grid: do p-values hold, and keep their power, when options are combined?

A cell of the grid is one choice on each axis, such as the kind of response or of weights.

- `studies` names the axes, and draws a study for any cell.
- `cells` chooses the cells to run.
- `screens` screens a study, and `usual_tests` tests it as a statistician would.
- `measure` counts the false positives and the power over the studies of one cell.
- `report` runs every cell and prints the tables, and `picture` draws them.
- `quantiles` measures the tests and intervals of named levels, in the cells of `quantile_cells`.
  `copies` draws those of their studies in which the features have an effect.
- `false_discoveries` is a smaller grid of its own, for q-values among correlated features.
"""
