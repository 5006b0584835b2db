"""Turn numbers into labels, so that distinct numbers never share one."""

from collections.abc import Iterable

import numpy as np

USUAL_DIGITS = 6  # significant figures, as in the format "g"
CUT_POINT_DIGITS = 3  # enough for a quantile, whose later figures mean little
EXACT_DIGITS = 17  # which tell any two doubles apart


def distinct_labels(values: Iterable[float], *, cut_points: bool = False) -> list[str]:
    """Write some numbers with the usual significant figures, or as many more as tell them apart.

    `cut_points` start with fewer figures, and are never written with an exponent.

    Examples
    --------
    >>> distinct_labels([0.5, 2.0])
    ['0.5', '2']
    >>> distinct_labels([20240101.0, 20240115.0])
    ['20240101', '20240115']
    >>> distinct_labels([1.23412, 1.23456], cut_points=True)
    ['1.234', '1.235']
    """
    numbers = [float(value) for value in values]
    n_distinct = len(set(numbers))
    write = _as_cut_point if cut_points else _as_value
    fewest_digits = CUT_POINT_DIGITS if cut_points else USUAL_DIGITS
    for digits in range(fewest_digits, EXACT_DIGITS + 1):
        labels = [write(number, digits) for number in numbers]
        if len(set(labels)) >= n_distinct:
            break
    return labels


def _as_cut_point(number: float, digits: int) -> str:
    return np.format_float_positional(number, digits, fractional=False, trim="-")


def _as_value(number: float, digits: int) -> str:
    if digits > USUAL_DIGITS:
        # Large numbers that lie so close are codes or dates, which are known by their whole part.
        whole_digits = len(f"{abs(number):.0f}")
        if whole_digits <= EXACT_DIGITS:
            digits = max(digits, whole_digits)
    return f"{number:.{digits}g}"
