"""Data whose active features are known. Examples 1 to 4 are from section 5 of the paper.

A design draws its features and then its outcome. The features `x` have shape (p, n), so that X1 of
the formulas is ``x[0]``. In the formulas, e is standard normal and E standard exponential.

The data that a seed gives must not change, so neither may the order of the draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from qascreen.core import checks
from qascreen.core.arrays import Floats

# The columns of a drawn outcome: "y", or "time" and "status".
OutcomeColumns = dict[str, np.ndarray]

# The largest n that may be asked for, which leaves memory for a hundred features.
MOST_ROWS = checks.MOST_CELLS // 100

# In the design "early", the features act on the hazard only up to this time.
EARLY_PERIOD = 0.12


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

    def active(self, tau: float | Sequence[float] | str | None = None) -> list[str]:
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
        at_any_level = tau is None or (isinstance(tau, str) and tau == "all")
        numbers = design.location
        if at_any_level or checks.levels(tau) != (0.5,):
            numbers += design.spread
        return [f"x{number}" for number in numbers]


class Design(NamedTuple):
    """How to draw one kind of data set."""

    n: int
    p: int
    features: Callable[[Generator, int, int], Floats]  # from n and p
    outcome: Callable[[Generator, Floats], OutcomeColumns]  # from the features
    location: tuple[int, ...] = (1, 2, 3, 4)  # the features that are active at every level
    spread: tuple[int, ...] = ()  # those that are active at every level but the median


# Features, which are all standard normal


def _independent(rng: Generator, n: int, p: int) -> Floats:
    return rng.standard_normal((p, n))


def _autoregressive(rng: Generator, n: int, p: int, *, rho: float) -> Floats:
    """Draw features with corr(Xi, Xj) = rho^|i - j|, as Xj = rho X(j-1) + sqrt(1 - rho^2) e."""
    x = rng.standard_normal((p, n))
    x[1:] *= np.sqrt(1 - rho**2)
    for j in range(1, p):
        x[j] += rho * x[j - 1]
    return x


def _common_factor(rng: Generator, n: int, p: int) -> Floats:
    """Draw Xj = (Z + e) / sqrt(2), for one factor Z that all share. X4 is Z itself."""
    factor = rng.standard_normal(n)
    x = np.sqrt(0.5) * (factor + rng.standard_normal((p, n)))
    x[3] = factor
    return x


# Complete outcomes


def _additive(rng: Generator, x: Floats, *, cauchy: bool = False) -> OutcomeColumns:
    """Example 1: Y = 5 g1(X1) + 3 g2(X2) + 4 g3(X3) + 6 g4(X4) + sqrt(1.74) e.

    With `cauchy`, e has Cauchy's distribution.
    """
    n = x.shape[1]
    g1 = x[0]
    g2 = (2 * x[1] - 1) ** 2
    wave = np.sin(2 * np.pi * x[2])
    g3 = wave / (2 - wave)
    sine = np.sin(2 * np.pi * x[3])
    cosine = np.cos(2 * np.pi * x[3])
    g4 = 0.1 * sine + 0.2 * cosine + 0.3 * sine**2 + 0.4 * cosine**3 + 0.5 * sine**3
    noise = rng.standard_cauchy(n) if cauchy else rng.standard_normal(n)
    return {"y": 5 * g1 + 3 * g2 + 4 * g3 + 6 * g4 + np.sqrt(1.74) * noise}


def _single_index(rng: Generator, x: Floats) -> OutcomeColumns:
    """Example 2: Y = 2 (X1 + 0.8 X2 + 0.6 X3 + 0.4 X4 + 0.2 X5) + exp(X20 + X21 + X22) e."""
    index = x[0] + 0.8 * x[1] + 0.6 * x[2] + 0.4 * x[3] + 0.2 * x[4]
    spread = np.exp(x[19:22].sum(axis=0))
    noise = rng.standard_normal(x.shape[1])
    return {"y": 2 * index + spread * noise}


def _quadratic(rng: Generator, x: Floats, *, a: float, b: float) -> OutcomeColumns:
    """Example 3: Y = 2 ((X1 + a)^2 + (X2 + b)^2) + 0.1 exp(X1 + X2 + X18 + ... + X30) e."""
    location = 2 * ((x[0] + a) ** 2 + (x[1] + b) ** 2)
    spread = 0.1 * np.exp(x[0] + x[1] + x[17:30].sum(axis=0))
    noise = rng.standard_normal(x.shape[1])
    return {"y": location + spread * noise}


def _hidden(rng: Generator, x: Floats) -> OutcomeColumns:
    """Y = 5 (X1 + X2 + X3) - 15 X4 / sqrt(2) + e, where X4's weight makes cov(Y, X4) = 0."""
    signal = 5 * x[:3].sum(axis=0) - 15 * np.sqrt(0.5) * x[3]
    noise = rng.standard_normal(x.shape[1])
    return {"y": signal + noise}


# Censored outcomes, with survival time T and censoring time C


def _observed(survival_time: Floats, censoring_time: Floats) -> OutcomeColumns:
    """Give what a study sees: the earlier of the two times, and whether that was the event."""
    is_event = survival_time <= censoring_time
    return {"time": np.minimum(survival_time, censoring_time), "status": is_event.astype(int)}


def _mixture_censored(rng: Generator, x: Floats) -> OutcomeColumns:
    """Example 4: T is Example 1's Y, and C is 0.4 N(-5, 4) + 0.1 N(5, 1) + 0.5 N(55, 1)."""
    survival_time = _additive(rng, x)["y"]
    means = np.array([-5, 5, 55])
    deviations = np.array([2, 1, 1])
    component = rng.choice(3, x.shape[1], p=[0.4, 0.1, 0.5])
    censoring_time = rng.normal(means[component], deviations[component])
    return _observed(survival_time, censoring_time)


def _study_end(rng: Generator, x: Floats) -> OutcomeColumns:
    """log T = 1.2 + 0.6 (X1 + X2 + X3) + 0.5 (X4^2 - 1) + 1.2 e, and C is uniform on (2, 10)."""
    n = x.shape[1]
    noise = rng.standard_normal(n)
    log_time = 1.2 + 0.6 * x[:3].sum(axis=0) + 0.5 * (x[3] ** 2 - 1) + 1.2 * noise
    censoring_time = rng.uniform(2, 10, size=(n,))
    return _observed(np.exp(log_time), censoring_time)


def _from_hazards(
    rng: Generator, x: Floats, *, survival_times: Callable[[Floats, Floats], Floats]
) -> OutcomeColumns:
    """Draw T from a model of the hazard, and C uniformly on (0, 3.5).

    `survival_times` takes X1 to X4, in shape (4, n), and two draws of E for each subject, in
    shape (2, n). Only one model uses the second draw.
    """
    n = x.shape[1]
    exponentials = rng.exponential(size=(2, n))
    censoring_time = rng.uniform(0, 3.5, size=(n,))
    return _observed(survival_times(x[:4], exponentials), censoring_time)


def _proportional_hazards(active: Floats, exponentials: Floats) -> Floats:
    """The hazard is exp(0.42 (X1 + ... + X4)) at all times."""
    log_hazard = 0.42 * active.sum(axis=0)
    return exponentials[0] * np.exp(-log_hazard)


def _u_shaped_hazards(active: Floats, exponentials: Floats) -> Floats:
    """The hazard is exp(0.3 ((X1^2 - 1) + ... + (X4^2 - 1))) at all times."""
    log_hazard = 0.3 * (active**2 - 1).sum(axis=0)
    return exponentials[0] * np.exp(-log_hazard)


def _crossing_hazards(active: Floats, exponentials: Floats) -> Floats:
    """T = m (E / m)^exp(0.35 (X1 + ... + X4)), so that every subject has the median m = log 2."""
    median = np.log(2)
    power = np.exp(0.35 * active.sum(axis=0))
    return median * (exponentials[0] / median) ** power


def _early_hazards(active: Floats, exponentials: Floats) -> Floats:
    """The hazard is exp(0.8 (X1 + ... + X4)) in the early period, and 1 after it."""
    log_hazard = 0.8 * active.sum(axis=0)
    early_time = exponentials[0] * np.exp(-log_hazard)
    late_time = EARLY_PERIOD + exponentials[1]
    return np.where(early_time < EARLY_PERIOD, early_time, late_time)


# The designs

_correlated = partial(_autoregressive, rho=0.8)


def _example_3(a: float, b: float) -> Design:
    return Design(
        n=400,
        p=5000,
        features=_correlated,
        outcome=partial(_quadratic, a=a, b=b),
        location=(1, 2),
        spread=tuple(range(18, 31)),
    )


def _hazard_design(survival_times: Callable[[Floats, Floats], Floats]) -> Design:
    outcome = partial(_from_hazards, survival_times=survival_times)
    return Design(n=300, p=2000, features=_independent, outcome=outcome)


DESIGNS = {
    "1a": Design(n=400, p=1000, features=_independent, outcome=_additive),
    "1b": Design(n=400, p=1000, features=_correlated, outcome=_additive),
    "1c": Design(n=400, p=1000, features=_correlated, outcome=partial(_additive, cauchy=True)),
    "2": Design(
        n=200,
        p=2000,
        features=_correlated,
        outcome=_single_index,
        location=(1, 2, 3, 4, 5),
        spread=(20, 21, 22),
    ),
    "3a": _example_3(a=0, b=0),
    "3b": _example_3(a=1, b=2),
    "4": Design(n=400, p=1000, features=_correlated, outcome=_mixture_censored),
    "study_end": Design(
        n=240, p=1000, features=partial(_autoregressive, rho=0.5), outcome=_study_end
    ),
    "hidden": Design(n=200, p=1000, features=_common_factor, outcome=_hidden),
    "hazards": _hazard_design(_proportional_hazards),
    "valley": _hazard_design(_u_shaped_hazards),
    "crossing": _hazard_design(_crossing_hazards),
    "early": _hazard_design(_early_hazards),
}


def example(
    name: str, n: int | None = None, p: int | None = None, seed: checks.Seed = None
) -> Example:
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
    checks.choice("name", name, DESIGNS)
    design = DESIGNS[name]
    n = design.n if n is None else checks.whole_number("n", n, least=1, most=MOST_ROWS)
    if p is None:
        p = design.p
    else:
        last_active = max(design.location + design.spread)
        p = checks.whole_number("p", p, least=last_active, most=checks.MOST_CELLS // n)

    rng = checks.generator(seed)
    x = design.features(rng, n, p)
    outcome = design.outcome(rng, x)

    feature_names = [f"x{number}" for number in range(1, p + 1)]
    data = pd.DataFrame(x.T, columns=feature_names, copy=False)
    for position, (column, values) in enumerate(outcome.items()):
        data.insert(position, column, values)
    formula = "y ~ ." if "y" in outcome else "Surv(time, status) ~ ."
    return Example(name, data, formula)
