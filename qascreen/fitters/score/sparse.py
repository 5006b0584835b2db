"""The trend test of a feature that only a few rows carry.

The sandwich can never give k carriers a z above sqrt(k), and the pooled variance is far too bold,
since a sum of a few skewed scores is not normal. Events are counts, though, so their likelihood
ratio under a Poisson law has a sound tail. It uses each row's own exposure, so it holds when
follow-up depends on the feature.
"""

import numpy as np

from ...arrays import Floats, Ints
from ...jit.compiled import kernel, routine
from .response_scores import COUNTS, NORMAL, ResponseScores

SPARSE = 0.8  # the share of rows at one value, from which a feature counts as sparse
WORTH_SHARPENING = 1.5  # below this z, the two tests tell the same story
MOST_STEPS = 60


def sharpen(x: Floats, trends: Floats, features: Ints, scores: ResponseScores, z: Floats) -> None:
    """Replace the (b, m) `z` of some features, whose unit trends are in `trends`."""
    if len(features):
        _sharpen(x, trends, features, *scores, np.zeros((2, x.shape[1])), z)


@kernel
def _sharpen(
    x: Floats,
    trends: Floats,
    features: Ints,
    values: Floats,
    laws: Ints,
    observed: Floats,
    expected: Floats,
    scratch: Floats,
    z: Floats,
) -> None:
    for f in features:
        for k in range(len(laws)):
            size = 0.0
            if laws[k] == COUNTS:
                size = _count_test(x[f], trends[f], observed[k], expected[k], scratch)
            elif laws[k] == NORMAL:
                size = _normal_test(trends[f], values[k], expected[k])
            if size > WORTH_SHARPENING:
                z[f, k] = size if z[f, k] > 0.0 else -size


@routine
def _normal_test(trend: Floats, score: Floats, variances: Floats) -> float:
    """Normal scores have normal sums, however few they are."""
    total = own = pooled = 0.0
    for i in range(len(trend)):
        total += trend[i] * score[i]
        own += trend[i] * trend[i] * variances[i]
        pooled += score[i] * score[i] / (len(trend) - 1)
    return abs(total) / np.sqrt(own if own > pooled else pooled)


@routine
def _count_test(
    x: Floats, trend: Floats, observed: Floats, expected: Floats, scratch: Floats
) -> float:
    """Return the root deviance of the Poisson model with rates ``expected * exp(s trend)``."""
    centred, rates, n = scratch[0], scratch[1], len(x)
    events = exposure = mean = 0.0
    for i in range(n):
        rates[i] = expected[i] if x[i] == x[i] else 0.0
        events += observed[i] if x[i] == x[i] else 0.0
        exposure, mean = exposure + rates[i], mean + rates[i] * trend[i]
    if not (events > 0.0 and exposure > 0.0):
        return 0.0
    target = variance = widest = squares = 0.0
    for i in range(n):
        centred[i] = trend[i] - mean / exposure if x[i] == x[i] else 0.0
        rates[i] *= events / exposure
        target += centred[i] * observed[i]
        variance += centred[i] * centred[i] * rates[i]
        widest = abs(centred[i]) if abs(centred[i]) > widest else widest
        squares += (observed[i] - rates[i]) ** 2 if x[i] == x[i] else 0.0
    if not target * target > variance > 0.0:
        return 0.0
    s = gain = 0.0
    for _ in range(MOST_STEPS):
        total = slope = curvature = 0.0
        for i in range(n):
            rate = rates[i] * np.exp(s * centred[i])
            total += rate - rates[i]
            slope, curvature = slope + rate * centred[i], curvature + rate * centred[i] * centred[i]
        gain, step = s * target - total, (target - slope) / curvature
        if not step * (target - slope) > 1e-8:
            break
        # An exponential runs far past its tangent, so no rate may grow over e^2-fold in a step.
        s += step if abs(step) * widest < 2.0 else 2.0 / widest * step / abs(step)
    # Residuals that vary more than counts would show that the given features' model is off.
    return np.sqrt(2.0 * gain * (events / squares if squares > events else 1.0))
