"""Compare today's answers with those that a release recorded.

Answers are nested dicts and lists. Each figure in them has a path, such as
``all_plain-table/answer/p_value/3``.
"""

import gzip
import json
import math
import pickle
import re
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
ABSENT = "(absent)"
MOST_COLUMNS = 15  # in a failure's message


def read_answers(file_name):
    return json.loads(gzip.decompress((HERE / file_name).read_bytes()))


def read_pickle(file_name):
    return pickle.loads(gzip.decompress((HERE / file_name).read_bytes()))


def stored_again(thing):
    return pickle.loads(pickle.dumps(thing))


class Tolerance(NamedTuple):
    """Two numbers agree if they are within either distance."""

    relative: float
    absolute: float


class Difference(NamedTuple):
    path: str
    today: Any
    recorded: Any

    @property
    def size(self):
        """A change in anything but a number counts as larger than any other."""
        if is_finite(self.today) and is_finite(self.recorded):
            return abs(self.today - self.recorded)
        return math.inf


def is_number(value):
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_finite(value):
    return is_number(value) and math.isfinite(value)


def flat(value, path):
    """Map the path of each figure to its value."""
    if not isinstance(value, dict | list) or not value:
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    figures = {}
    for key, part in parts:
        figures.update(flat(part, f"{path}/{key}"))
    return figures


def agree(path, today, recorded, tolerance):
    if not (is_number(today) and is_number(recorded)):
        return today == recorded
    if math.isnan(recorded):
        return math.isnan(today)
    if re.search(r"[pq]_(value|weighted|overall)", path) and min(today, recorded) > 0:
        # An absolute tolerance would let the smallest p-values, which matter most, move freely.
        return math.isclose(
            math.log(today),
            math.log(recorded),
            rel_tol=tolerance.relative,
            abs_tol=tolerance.relative,
        )
    return math.isclose(today, recorded, rel_tol=tolerance.relative, abs_tol=tolerance.absolute)


def differences(name, today, recorded, tolerance):
    """List the figures that differ, and those that only one side has."""
    today = flat(today, name)
    recorded = flat(recorded, name)
    found = []
    for path in recorded | today:
        pair = Difference(path, today.get(path, ABSENT), recorded.get(path, ABSENT))
        if not agree(*pair, tolerance):
            found.append(pair)
    return found


def assert_none(found):
    """Fail with a line for each column that moved, which shows its largest difference."""
    __tracebackhide__ = True
    by_column = {}
    for difference in found:
        column = re.sub(r"(/\d+)+$", "", difference.path)
        by_column.setdefault(column, []).append(difference)
    lines = []
    for column, moved in by_column.items():
        worst = max(moved, key=lambda difference: difference.size)
        amount = f", by up to {worst.size:.3g}" if math.isfinite(worst.size) else ""
        lines.append(f"{column}: {len(moved)} moved{amount}. At {worst.path}:")
        lines.append(f"    recorded {worst.recorded!r}")
        lines.append(f"    today    {worst.today!r}")
    if lines:
        heading = f"{len(found)} figures moved, in {len(by_column)} columns."
        raise AssertionError("\n".join([heading, *lines[: 3 * MOST_COLUMNS]]))
