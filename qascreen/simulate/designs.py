"""Data whose active features are known. Examples 1 to 4 are from section 5 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from qascreen.core import checks
from qascreen.core.arrays import Floats

Outcome = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Example:
    """One draw from a design.

    Attributes
    ----------
    name : str
    data : pandas.DataFrame
        ``y``, or ``time`` and ``status``; then ``x1``, ``x2``, ...
    formula : str
        The formula that screens it.

    Examples
    --------
    >>> import qascreen as qa
    >>> drawn = qa.simulate.example("1b", p=20, seed=0)
    >>> drawn.formula, drawn.active(0.5)
    ('y ~ .', ['x1', 'x2', 'x3', 'x4'])
    """

    name: str
    data: pd.DataFrame = field(repr=False)
    formula: str

    def active(self, tau: Any = None) -> list[str]:
        """List the features that a quantile of the response depends on.

        Parameters
        ----------
        tau : float, sequence of float or "all", optional
            The level, or several. By default, the features active at any level.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import qascreen as qa
        >>> qa.simulate.example("hazards", p=50, seed=0).active()
        ['x1', 'x2', 'x3', 'x4']
        """
        design = DESIGNS[self.name]
        every = tau is None or (isinstance(tau, str) and tau == "all")
        at_median = not every and checks.levels(tau) == (0.5,)
        numbers = design.location + (() if at_median else design.spread)
        return [f"x{number}" for number in numbers]


class Design(NamedTuple):
    """A recipe. Its functions hold X with a row for each feature, so that X1 is ``x[0]``."""

    n: int
    p: int
    features: Callable[[Generator, int, int], Floats]
    outcome: Callable[[Generator, Floats], Outcome]
    location: tuple[int, ...] = (1, 2, 3, 4)  # the features active at every level
    spread: tuple[int, ...] = ()  # and those active at every level but the median


def _autoregressive(rho: float, rng: Generator, n: int, p: int) -> Floats:
    x = rng.standard_normal((p, n))
    x[1:] *= np.sqrt(1 - rho**2)
    for j in range(1, p if rho else 0):
        x[j] += rho * x[j - 1]
    return x


def _common_factor(rng: Generator, n: int, p: int) -> Floats:
    z = rng.standard_normal(n)
    x = np.sqrt(0.5) * (z + rng.standard_normal((p, n)))
    x[3] = z
    return x


def _additive(rng: Generator, x: Floats, cauchy: bool = False) -> Outcome:
    wave = np.sin(2 * np.pi * x[2])
    sine = np.sin(2 * np.pi * x[3])
    cosine = np.cos(2 * np.pi * x[3])
    g3 = wave / (2 - wave)
    g4 = 0.1 * sine + 0.2 * cosine + 0.3 * sine**2 + 0.4 * cosine**3 + 0.5 * sine**3
    noise = (rng.standard_cauchy if cauchy else rng.standard_normal)(x.shape[1])
    return {"y": 5 * x[0] + 3 * (2 * x[1] - 1) ** 2 + 4 * g3 + 6 * g4 + np.sqrt(1.74) * noise}


def _index(rng: Generator, x: Floats) -> Outcome:
    index = x[0] + 0.8 * x[1] + 0.6 * x[2] + 0.4 * x[3] + 0.2 * x[4]
    return {"y": 2 * index + np.exp(x[19:22].sum(axis=0)) * rng.standard_normal(x.shape[1])}


def _complex(first: float, second: float, rng: Generator, x: Floats) -> Outcome:
    spread = 0.1 * np.exp(x[0] + x[1] + x[17:30].sum(axis=0))
    location = 2 * ((x[0] + first) ** 2 + (x[1] + second) ** 2)
    return {"y": location + spread * rng.standard_normal(x.shape[1])}


def _censored(time: Floats, censoring: Floats) -> Outcome:
    return {"time": np.minimum(time, censoring), "status": (time <= censoring).astype(int)}


def _mixture_censored(rng: Generator, x: Floats) -> Outcome:
    time = _additive(rng, x)["y"]
    part = rng.choice(3, len(time), p=[0.4, 0.1, 0.5])
    return _censored(time, rng.normal(np.array([-5, 5, 55])[part], np.array([2, 1, 1])[part]))


def _study_end(rng: Generator, x: Floats) -> Outcome:
    noise = rng.standard_normal(x.shape[1])
    log_time = 1.2 + 0.6 * x[:3].sum(axis=0) + 0.5 * (x[3] ** 2 - 1) + 1.2 * noise
    return _censored(np.exp(log_time), rng.uniform(2, 10, size=(len(log_time),)))


def _hidden(rng: Generator, x: Floats) -> Outcome:
    signal = 5 * x[:3].sum(axis=0) - 15 * np.sqrt(0.5) * x[3]
    return {"y": signal + rng.standard_normal(x.shape[1])}


def _from_hazards(life: Callable[..., Floats], rng: Generator, x: Floats) -> Outcome:
    draws = rng.exponential(size=(2, x.shape[1]))
    return _censored(life(x[:4], *draws), rng.uniform(0, 3.5, size=(len(x[0]),)))


def _hazards(z: Floats, e: Floats, _: Floats) -> Floats:
    return e * np.exp(-0.42 * z.sum(axis=0))


def _valley(z: Floats, e: Floats, _: Floats) -> Floats:
    return e * np.exp(-0.3 * (z**2 - 1).sum(axis=0))


def _crossing(z: Floats, e: Floats, _: Floats) -> Floats:
    return np.log(2) * (e / np.log(2)) ** np.exp(0.35 * z.sum(axis=0))


def _early(z: Floats, e: Floats, later: Floats) -> Floats:
    first = e * np.exp(-0.8 * z.sum(axis=0))
    return np.where(first < 0.12, first, 0.12 + later)


_INDEPENDENT = partial(_autoregressive, 0.0)
_CORRELATED = partial(_autoregressive, 0.8)
_EXAMPLE_3 = (1, 2), tuple(range(18, 31))
DESIGNS = {
    "1a": Design(400, 1000, _INDEPENDENT, _additive),
    "1b": Design(400, 1000, _CORRELATED, _additive),
    "1c": Design(400, 1000, _CORRELATED, partial(_additive, cauchy=True)),
    "2": Design(200, 2000, _CORRELATED, _index, (1, 2, 3, 4, 5), (20, 21, 22)),
    "3a": Design(400, 5000, _CORRELATED, partial(_complex, 0, 0), *_EXAMPLE_3),
    "3b": Design(400, 5000, _CORRELATED, partial(_complex, 1, 2), *_EXAMPLE_3),
    "4": Design(400, 1000, _CORRELATED, _mixture_censored),
    "study_end": Design(240, 1000, partial(_autoregressive, 0.5), _study_end),
    "hidden": Design(200, 1000, _common_factor, _hidden),
    "hazards": Design(300, 2000, _INDEPENDENT, partial(_from_hazards, _hazards)),
    "valley": Design(300, 2000, _INDEPENDENT, partial(_from_hazards, _valley)),
    "crossing": Design(300, 2000, _INDEPENDENT, partial(_from_hazards, _crossing)),
    "early": Design(300, 2000, _INDEPENDENT, partial(_from_hazards, _early)),
}


def example(name: str, n: int | None = None, p: int | None = None, seed: Any = None) -> Example:
    """Draw one data set from a design.

    Parameters
    ----------
    name : str
        "1a", "1b", "1c", "2", "3a", "3b" and "4" are the paper's examples. "study_end" ends while
        many are alive, and in "hidden" the fourth feature matters only jointly with the first
        three. In "hazards" the hazards are proportional, in "valley" U-shaped, in "crossing" they
        cross, and in "early" they differ only at first.
    n, p : int, optional
        Rows and features. By default the design's own.
    seed : int or numpy Generator, optional

    Returns
    -------
    Example

    Examples
    --------
    >>> import qascreen as qa
    >>> drawn = qa.simulate.example("2", seed=1)
    >>> drawn.data.shape, len(drawn.active(0.5)), len(drawn.active(0.75))
    ((200, 2001), 5, 8)
    """
    design = DESIGNS[checks.choice("name", name, DESIGNS)]
    n = design.n if n is None else checks.whole_number("n", n, 1, checks.MOST_CELLS // 100)
    fewest = max(design.location + design.spread)
    p = design.p if p is None else checks.whole_number("p", p, fewest, checks.MOST_CELLS // n)
    rng = checks.generator(seed)
    x = design.features(rng, n, p)
    outcome = design.outcome(rng, x)
    data = pd.DataFrame(x.T, columns=[f"x{number}" for number in range(1, p + 1)], copy=False)
    for place, (column, values) in enumerate(outcome.items()):
        data.insert(place, column, values)
    return Example(name, data, "y ~ ." if "y" in outcome else "Surv(time, status) ~ .")
