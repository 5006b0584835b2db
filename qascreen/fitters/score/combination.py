"""Join several chi-squared tests of a feature into one p-value.

The Cauchy rule (Liu and Xie, 2020) needs no knowledge of how the tests are correlated: a weighted
mean of Cauchy quantiles has a Cauchy tail. The utility is ``-log10 p``, and is found without
forming p, so strong features do not tie at 0.
"""

import math
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...jit.compiled import kernel, routine
from .scores import FRACTIONS, LAST_EVENTS, LEVELS, LOCATION, SPREAD
from .shapes import BEND, TREND
from .z_scores import Statistics

ON_LOCATION = (0.36, 0.10)  # the weights of the trend's test, and of all shapes'
ON_LOCATION_AND_SPREAD = (0.10, 0.06)
ON_EACH_LEVEL = (0.025, 0.015)
ALONE = (0.12, 0.06)  # the bend on location, and the trend on spread
ON_A_NAMED_LEVEL = (0.6, 0.4)

# Case weights and clusters correlate the z of different shapes, so each is tested alone, by these.
BY_SHAPE = np.array([0.75, 0.19, 0.06])
BY_SCORE = np.array([0.62, 0.16] + [0.044] * len(FRACTIONS))

LARGEST_P = 0.9  # a p-value near 1 has a quantile that could cancel any evidence
TINY_EXPONENT = 600.0  # a tail below exp(-this) is kept as a logarithm


def over_all_levels(found: Statistics, uneven: bool) -> Floats:
    """Return each feature's utility in the screen over all levels."""
    if uneven:
        tests, freedom = (each[:, :LAST_EVENTS] for each in _singles(found))
        return combined(tests, freedom, tuple(np.outer(BY_SCORE, BY_SHAPE).ravel()))
    alone = found.z[:, [BEND, TREND], [LOCATION, SPREAD]] ** 2 * ~found.unordered[:, None]
    tests, freedom = _pairs(found)
    weights = ON_LOCATION + ALONE + ON_LOCATION_AND_SPREAD + ON_EACH_LEVEL * len(FRACTIONS)
    return combined(_listed(tests, alone), _listed(freedom, alone > 0), weights)


def _listed(pairs: Any, alone: Any) -> Any:
    """List the tests, or their degrees of freedom, in the order of their weights."""
    together = pairs[:, LOCATION] + pairs[:, SPREAD]
    return np.hstack(
        [pairs[:, LOCATION], alone, together, pairs[:, LEVELS].reshape(len(pairs), -1)]
    )


def at_named_levels(found: Statistics, levels: int, uneven: bool) -> tuple[Floats, Floats]:
    """Return the (b, t) utilities at each level, and those of the levels together."""
    tests, freedom = (each[:, :levels] for each in (_singles if uneven else _pairs)(found))
    weights = tuple(BY_SHAPE) if uneven else ON_A_NAMED_LEVEL
    each = [combined(tests[:, t], freedom[:, t], weights) for t in range(levels)]
    return np.column_stack(each), combined(tests, freedom, weights * levels)


def _pairs(found: Statistics) -> tuple[Any, Any]:
    """Give the (b, k, 2) tests of the trend and of all shapes. A factor has the second twice."""
    total, alive, trend = found.total, found.alive, found.z[:, TREND]
    shapes, unordered = found.shapes[:, None], found.unordered[:, None]
    tests = np.stack([np.where(unordered, total, trend * trend), total], axis=2)
    return tests, np.stack([alive * np.where(unordered, shapes, 1), alive * shapes], axis=2)


def _singles(found: Statistics) -> tuple[Any, Any]:
    """Give the (b, k, 3) tests of each shape alone. A factor has that of all its levels thrice."""
    tests = found.z.transpose(0, 2, 1) ** 2
    freedom, factors = (tests > 0).astype(np.int64), found.unordered
    tests[factors] = found.total[factors, :, None]
    freedom[factors] = (found.alive * found.shapes[:, None])[factors, :, None]
    return tests, freedom


def combined(tests: Floats, freedom: Ints, weights: tuple[float, ...]) -> Floats:
    """Return the utility of each row of chi-squared tests. One with no freedom has no weight."""
    utility, shape = np.zeros(len(tests)), (len(tests), len(weights))
    tests, freedom = np.ascontiguousarray(tests), np.ascontiguousarray(freedom)
    _cauchy_rule(tests.reshape(shape), freedom.reshape(shape), np.array(weights), utility)
    return utility


@kernel
def _cauchy_rule(tests: Floats, freedom: Ints, weights: Floats, utility: Floats) -> None:
    for f in range(len(tests)):
        # The sum of quantiles is total * exp(scale).
        total = weight = scale = 0.0
        for t in range(len(weights)):
            if freedom[f, t] == 0:
                continue
            p, exponent = _tail(tests[f, t], freedom[f, t])
            if exponent > scale:
                total, scale = total * math.exp(scale - exponent), exponent
            if exponent:
                quantile = 1.0 / (math.pi * p)
            else:
                quantile = 1.0 / math.tan(math.pi * (p if p < LARGEST_P else LARGEST_P))
            total += weights[t] * quantile * (math.exp(exponent - scale) if scale else 1.0)
            weight += weights[t]
        if scale:
            utility[f] = (math.log(math.pi * total / weight) + scale) / math.log(10.0)
        elif weight:
            utility[f] = -math.log10(math.atan2(weight, total) / math.pi)


@routine
def _tail(statistic: float, freedom: int) -> tuple[float, float]:
    """Return the chi-squared tail as p and e, which stand for ``p exp(-e)``."""
    half = statistic / 2.0
    if half > TINY_EXPONENT:
        power = freedom / 2.0 - 1.0
        exponent = half - power * math.log(half) + math.lgamma(power + 1.0)
        if half <= 1.1 * power:  # hundreds of levels, and no evidence
            return 0.5, 0.0
        return 1.0 / (1.0 - power / half), exponent
    if freedom == 1:
        return math.erfc(math.sqrt(half)), 0.0
    odd = freedom & 1
    p = math.erfc(math.sqrt(half)) if odd else 0.0
    term = math.exp(-half) * (2.0 * math.sqrt(half / math.pi) if odd else 1.0)
    for j in range(freedom >> 1):
        p += term
        term *= half / (j + 1.0 + odd / 2.0)
    return p, 0.0
