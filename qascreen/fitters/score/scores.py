"""The scores of the response. Each has mean 0 under the null, and is high for a short life.

Over all levels they are location, spread, five levels and, for a survival time, the last events.
At named levels they are those levels, and then location. The first, or each named level, *leads*:
it comes with its null law in each row, which `few_rows.py` needs.
"""

from typing import NamedTuple

from ...arrays import Floats

LOCATION, SPREAD, FIRST_LEVEL = range(3)
FRACTIONS = (0.1, 0.25, 0.5, 0.75, 0.9)  # the levels, as shares of the events
LAST_EVENTS = FIRST_LEVEL + len(FRACTIONS)  # it helps to name the pattern, and is in no test
LEVELS = slice(FIRST_LEVEL, LAST_EVENTS)


class RowScores(NamedTuple):
    """k scores, m of which lead, on each of some sets of the n rows."""

    values: Floats  # (sets, k, n)
    variances: Floats | None = None  # (sets, m, n) if a model gives them
    jumps: Floats | None = None  # and then the third cumulant over the variance
