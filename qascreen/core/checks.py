"""Checks of single arguments, shared by every public function."""

import math
from collections.abc import Collection, Iterable
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

from qascreen.errors import ScreenError, listing, quoted

MOST_DRAWS, MOST_CELLS = 100_000, 2_000_000_000
GIVEN_TAKES = (
    "given takes names of columns, such as given=['age', 'stage'], not their values. "
    "screen_matrix also takes a frame of covariates."
)


def choice(name: str, value: Any, valid: Collection[str]) -> str:
    """Insist on one of a few words."""
    if not isinstance(value, str) or value not in valid:
        raise ScreenError(
            f"{name}={quoted(value)} is not known. Use one of {listing(valid, most=20)}."
        )
    return value


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Insist on an integer within bounds."""
    if not (
        isinstance(value, Integral)
        and not isinstance(value, bool)
        and least <= int(value) <= (math.inf if most is None else most)
    ):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ScreenError(f"{name} must be a whole number {bounds}, not {quoted(value)}.")
    return int(value)


def draws(name: str, value: Any, least: int, cells: int = 1) -> int:
    """Insist on a number of repetitions that can finish, each of which holds some `cells`."""
    return whole_number(name, value, least, min(MOST_DRAWS, max(MOST_CELLS // cells, 1000)))


def is_number(value: Any) -> bool:
    """Tell whether a value is a real number other than NaN, True or False."""
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def levels(tau: Any, otherwise: str = "") -> tuple[float, ...]:
    """Read one quantile level or several."""
    tau = tau.tolist() if isinstance(tau, np.ndarray) else tau
    taus = list(tau) if isinstance(tau, Iterable) and not isinstance(tau, str) else [tau]
    if not taus:
        raise ScreenError("tau is empty. Give at least one level, such as tau=0.5.")
    for level in taus:
        if not (is_number(level) and 0 < level < 1):
            raise ScreenError(
                f"tau must be a number strictly between 0 and 1, not {quoted(level)}. "
                f"The median is tau=0.5. {otherwise}".strip()
            )
    if len(set(taus)) < len(taus):
        raise ScreenError(f"tau repeats a level: {listing(taus, most=20)}. Give each once.")
    return tuple(float(level) for level in taus)


def one_level(tau: Any) -> float:
    """Read exactly one quantile level."""
    taus = levels(tau)
    if len(taus) > 1:
        raise ScreenError(f"tau takes one level here, not {len(taus)}. Call once for each.")
    return taus[0]


def progress(mode: Any) -> None:
    """Check when a progress bar is to be shown."""
    if not (isinstance(mode, bool) or (isinstance(mode, str) and mode == "auto")):
        raise ScreenError(f"progress must be 'auto', True or False, not {quoted(mode)}.")


def cut_off(size: Any, threshold: Any, fdr: Any = None) -> None:
    """Check the three ways to say how many features to keep."""
    ways = {"size": size, "threshold": threshold, "fdr": fdr}
    named = [name for name, value in ways.items() if value is not None]
    if len(named) > 1:
        raise ScreenError(
            f"{' and '.join(named)} each say how many features to keep. Give only one."
        )
    if fdr is not None and not (is_number(fdr) and 0 < fdr < 1):
        raise ScreenError(
            f"fdr must be a number strictly between 0 and 1, such as 0.1, not {quoted(fdr)}."
        )
    if size is not None:
        whole_number("size", size, 1)
    if threshold is not None and not is_number(threshold):
        raise ScreenError(f"threshold must be a number, not {quoted(threshold)}.")


def generator(seed: Any) -> np.random.Generator:
    """Turn a seed into a random generator."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ScreenError(
            f"seed must be a whole number of at least 0, a numpy Generator or None, "
            f"not {quoted(seed)}."
        ) from None


def times(values: Any, name: str = "times") -> np.ndarray:
    """Read one time or several. A timedelta counts in days, as in a response."""
    listed = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    listed = [v / timedelta(days=1) if isinstance(v, timedelta) else v for v in listed]
    if not (listed and all(map(is_number, listed))):
        raise ScreenError(
            f"{name} must be a time or a list of them, such as [365, 1825], not {quoted(values)}."
        )
    return np.array(listed, float)
