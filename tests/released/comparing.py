"""Compare today's answers with those that a release recorded.

Answers are nested dicts and lists. Each figure in them has a path, such as
``all_plain-table/answer/p_value/3``.
"""

import gzip
import io
import json
import math
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from scipy.stats import norm

from .program_1 import plain

HERE = Path(__file__).parent
ABSENT = "(absent)"
MOST_COLUMNS = 15  # in a failure's message


def read_answers(file_name):
    """Read a record, with the one respelling that reaches every release: <= in a group's label."""
    text = gzip.decompress((HERE / file_name).read_bytes()).decode()
    return json.loads(re.sub(r"(?<!q )\\u2264", "<=", text))


def read_pickle(file_name):
    return pickle.loads(gzip.decompress((HERE / file_name).read_bytes()))


def stored_again(thing):
    return pickle.loads(pickle.dumps(thing))


def packages_named(stored):
    """List the packages that a pickle imports from, and in full any module of qascreen's."""
    named = set()

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            package = module.partition(".")[0]
            named.add(module if package == "qascreen" else package)
            return super().find_class(module, name)

    Unpickler(io.BytesIO(stored)).load()
    return named


class Tolerance(NamedTuple):
    """Two numbers agree if they are within either distance."""

    relative: float
    absolute: float


STORED = Tolerance(relative=1e-10, absolute=1e-300)  # a figure that is read, and not computed
EXACT_FIT = Tolerance(relative=1e-6, absolute=1e-9)  # the simplex ends at the very optimum
CONVERGED = Tolerance(relative=3e-5, absolute=1e-7)  # two optimisers that stop at a gain of 1e-9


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


def assert_none(found, preface=""):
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
        heading = f"{preface}{len(found)} figures moved, in {len(by_column)} columns."
        raise AssertionError("\n".join([heading, *lines[: 3 * MOST_COLUMNS]]))


def old_differences(name, today, recorded, tolerance=None):
    """Compare with one of releases 2 to 4, on those parts of the record that were asked for."""
    if tolerance is None:
        # Newton's method has been rewritten since those releases, and the simplex has not.
        tolerance = EXACT_FIT if name.startswith(("paper", "crq", "refined")) else CONVERGED
    asked = {part: recorded[name][part] for part in today}
    return differences(name, plain(today), asked, tolerance)


# Figures that a fix has moved. Each scale takes one object's differences and says how far they go.


def on_own_scale(moved):
    return max(each.size for each in moved)


def on_log(moved):
    """For ratios and times: 0.1 is about 10%."""
    return max(abs(math.log(each.today / each.recorded)) for each in moved)


def on_z(moved):
    """For p-values and other chances: the change in the two-sided z that has that chance."""
    return max(abs(norm.isf(each.today / 2) - norm.isf(each.recorded / 2)) for each in moved)


def in_places(moved):
    """For a ranking: how many places a feature has risen or fallen."""
    today = {each.today: int(each.path.split("/")[-1]) for each in moved}
    recorded = {each.recorded: int(each.path.split("/")[-1]) for each in moved}
    if today.keys() != recorded.keys():
        return math.inf
    return max(abs(today[feature] - recorded[feature]) for feature in today)


def in_entries(moved):
    """For labels, and for figures that have come or gone: how many have changed."""
    return len(moved)


class Moved(NamedTuple):
    """Leave for some figures to differ from the record, up to a bound."""

    objects: str  # a regular expression for the object's name
    figures: str  # and one for the rest of the path
    scale: Callable
    bound: float
    words: str = ""  # and one that today's entry holds, or the recorded one if it has gone

    def covers(self, difference):
        if not re.fullmatch(f"({self.objects})/({self.figures})", difference.path):
            return False
        entry = difference.recorded if difference.today == ABSENT else difference.today
        if not re.search(self.words, str(entry)):
            return False
        takes_numbers = self.scale not in (in_places, in_entries)
        return takes_numbers == math.isfinite(difference.size)


def by_exemption(found, fixes):
    """Give each difference to the first exemption that covers it, or to None."""
    exemptions = [(fix, moved) for fix, listed in fixes.items() for moved in listed]
    groups = {}
    for difference in found:
        covering = (each for each in exemptions if each[1].covers(difference))
        groups.setdefault(next(covering, None), []).append(difference)
    return groups


def assert_within_bounds(found, fixes):
    """Check one object's differences. `fixes` maps each fix to the figures that it moved."""
    __tracebackhide__ = True
    groups = by_exemption(found, fixes)
    assert_none(groups.pop(None, []))
    for (fix, moved), covered in groups.items():
        distance = moved.scale(covered)
        if distance > moved.bound:
            allowed = f"{moved.bound} {moved.scale.__name__}"
            assert_none(covered, f"'{fix}' explains {allowed}, but not {distance:.3g}. ")


def assert_bounds_are_tight(found_by_object, fixes):
    """An exemption that is unused, or far too wide, would hide a later change."""
    furthest = {(fix, moved): 0 for fix, listed in fixes.items() for moved in listed}
    for found in found_by_object:
        groups = by_exemption(found, fixes)
        groups.pop(None, None)
        for (fix, moved), covered in groups.items():
            furthest[fix, moved] = max(furthest[fix, moved], moved.scale(covered))
    loose = {key: far for key, far in furthest.items() if far < key[1].bound / 1.5}
    assert not loose, loose
