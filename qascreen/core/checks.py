"""Checks of single arguments, shared by every public function.

Each takes whatever the user passed, and raises a `ScreenError` that names the fix if it will not
do. Most return the value in the plain form that the rest of the package expects.
"""

import math
from collections.abc import Collection, Iterable
from datetime import timedelta
from numbers import Integral, Real
from typing import TypeGuard, cast

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.errors import ScreenError, listing, quoted

Seed = int | np.random.Generator | None

# Beyond these a call would not finish, or would not fit in memory, so the number is a slip.
MOST_DRAWS = 100_000
MOST_CELLS = 2_000_000_000

# So many repetitions are allowed however large each one is.
DRAWS_ALWAYS_ALLOWED = 1000

# An error lists this many valid words or levels, which is enough to show them all.
MOST_LISTED = 20

GIVEN_TAKES = (
    "given takes names of columns, such as given=['age', 'stage'], not their values. "
    "screen_matrix also takes a frame of covariates."
)


def is_number(value: object) -> TypeGuard[float]:
    """Tell whether a value is a real number other than NaN, True or False."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return not math.isnan(value)


def choice(name: str, value: object, valid: Collection[str]) -> str:
    """Insist that the argument called `name` is one of a few words."""
    if isinstance(value, str) and value in valid:
        return value
    raise ScreenError(
        f"{name}={quoted(value)} is not known. Use one of {listing(valid, MOST_LISTED)}."
    )


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Insist that the argument called `name` is an integer from `least` to `most`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ScreenError(f"{name} must be a whole number {bounds}, not {quoted(value)}.")


def draws(name: str, value: object, least: int, cells: int = 1) -> int:
    """Insist on a number of repetitions that can finish, if each holds so many `cells`."""
    affordable = max(MOST_CELLS // cells, DRAWS_ALWAYS_ALLOWED)
    return whole_number(name, value, least, min(MOST_DRAWS, affordable))


def levels(tau: object, otherwise: str = "") -> tuple[float, ...]:
    """Read one quantile level or several. `otherwise` is advice to add to the error."""
    if isinstance(tau, np.ndarray):
        tau = tau.tolist()
    given = _as_list(tau)
    if not given:
        raise ScreenError("tau is empty. Give at least one level, such as tau=0.5.")
    taus = []
    for level in given:
        if not _is_proportion(level):
            message = (
                f"tau must be a number strictly between 0 and 1, not {quoted(level)}. "
                f"The median is tau=0.5. {otherwise}"
            )
            raise ScreenError(message.strip())
        taus.append(float(level))
    if len(set(given)) < len(given):
        raise ScreenError(f"tau repeats a level: {listing(given, MOST_LISTED)}. Give each once.")
    return tuple(taus)


def one_level(tau: object) -> float:
    """Read exactly one quantile level."""
    taus = levels(tau)
    if len(taus) > 1:
        raise ScreenError(f"tau takes one level here, not {len(taus)}. Call once for each.")
    return taus[0]


def progress(mode: object) -> None:
    """Check the argument that says when a progress bar is to be shown."""
    if isinstance(mode, bool):
        return
    if not isinstance(mode, str) or mode != "auto":
        raise ScreenError(f"progress must be 'auto', True or False, not {quoted(mode)}.")


def cut_off(size: object, threshold: object, fdr: object = None) -> None:
    """Check the three ways to say how many features to keep, of which at most one may be used."""
    ways = {"size": size, "threshold": threshold, "fdr": fdr}
    used = [name for name, value in ways.items() if value is not None]
    if len(used) > 1:
        raise ScreenError(
            f"{' and '.join(used)} each say how many features to keep. Give only one."
        )
    if fdr is not None and not _is_proportion(fdr):
        raise ScreenError(
            f"fdr must be a number strictly between 0 and 1, such as 0.1, not {quoted(fdr)}."
        )
    if size is not None:
        whole_number("size", size, least=1)
    if threshold is not None and not is_number(threshold):
        raise ScreenError(f"threshold must be a number, not {quoted(threshold)}.")


def generator(seed: object) -> np.random.Generator:
    """Turn a seed into a random generator. numpy is the judge of what a seed may be."""
    try:
        return np.random.default_rng(cast(Seed, seed))
    except (TypeError, ValueError):
        raise ScreenError(
            "seed must be a whole number of at least 0, a numpy Generator or None, "
            f"not {quoted(seed)}."
        ) from None


def times(values: object, name: str = "times") -> Floats:
    """Read one time or several. A timedelta counts in days, as it does in a response."""
    given = [_in_days(value) for value in _as_list(values)]
    if not given or not all(is_number(value) for value in given):
        raise ScreenError(
            f"{name} must be a time or a list of them, such as [365, 1825], not {quoted(values)}."
        )
    return np.array(given, float)


def _is_proportion(value: object) -> TypeGuard[float]:
    """Tell whether a value is a number strictly between 0 and 1."""
    return is_number(value) and 0 < value < 1


def _as_list(values: object) -> list[object]:
    """List an argument that may be one value or several. A string is one value."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [values]


def _in_days(value: object) -> object:
    """Turn a timedelta into a number of days, and leave any other value as it is."""
    if isinstance(value, timedelta):
        return value / timedelta(days=1)
    return value
