"""What the twins that fit a block of features share: their arguments, splines and measures."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.numerics.bases.splines import Layout
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._inlining import (
    inlined,
    inlined_sums,
)
from qascreen.numerics.quantile.measures import (
    BASE_LOSS,
    DROP,
    LOSS,
    NORM,
    Comparison,
    Features,
    Targets,
    Weights,
)


def plain_layout(layout: Layout) -> Layout:
    """Give a layout's arrays the form for which the kernels are compiled."""
    return Layout(
        discrete=plain(layout.discrete, bool),
        origins=plain(layout.origins, float),
        points=plain(layout.points, float),
        counts=plain(layout.counts, np.int64),
    )


def plain_arguments(
    features: Features, targets: Targets, weights: Weights
) -> tuple[Features, Targets, Weights]:
    """Give the arrays of these records the form for which the kernels are compiled."""
    features = Features(
        plain(features.x, float), plain_layout(features.layout), int(features.degree)
    )
    targets = Targets(
        taus=plain(targets.taus, float),
        y=plain(targets.y, float),
        ascending=plain(targets.ascending, np.int64),
        spreads=plain(targets.spreads, float),
        case_weights=plain(targets.case_weights, float),
    )
    weights = Weights(
        sets=plain(weights.sets, np.int64),
        values=plain(weights.values, float),
        centres=plain(weights.centres, float),
    )
    return features, targets, weights


def tiny_block(discrete: bool) -> tuple[Features, Targets, Weights]:
    """Make one feature and its targets, to compile a kernel with."""
    rows = np.arange(8)[None]
    values = rows.astype(float)
    layout = Layout(np.array([discrete]), np.zeros(1), np.array([[0.0, 1.0]]), np.array([2]))
    features = Features(values % 2, layout, degree=1)
    targets = Targets(np.array([0.5]), values - 3, rows, np.ones(1), np.ones(8))
    weights = Weights(np.array([0]), np.ones((1, 1, 8)), np.zeros((1, 1)))
    return features, targets, weights


@inlined
def write_splines(x: Floats, origin: float, knots: Floats, degree: int, design: Floats) -> int:
    """Write one feature's `b_splines` into the first rows of `design`, and count them.

    The last row of `design` must be spare.
    """
    n = len(x)
    last = len(knots) - 1
    lowest = knots[0]
    highest = knots[last]
    spare = len(design) - 1
    for i in range(n):
        shifted = x[i] - origin
        shifted = shifted if shifted > lowest else lowest  # so NaN counts as the lowest knot
        design[spare, i] = shifted if shifted < highest else highest

    # A tent on each knot. The two outer tents have one sloping side, and the other stays at 1.
    for j in range(last + 1):
        left = knots[max(j - 1, 0)]
        right = knots[min(j + 1, last)]
        rising_slope = 1.0 / (knots[j] - left)
        falling_slope = 1.0 / (right - knots[j])
        for i in range(n):
            rising = (design[spare, i] - left) * rising_slope if j > 0 else 1.0
            falling = (right - design[spare, i]) * falling_slope if j < last else 1.0
            height = rising if rising < falling else falling
            design[j, i] = height if height > 0.0 else 0.0

    # Cox and de Boor: each spline hands a part of itself to the next, and the rest stays.
    for d in range(2, degree + 1):
        count = last + d - 1
        for i in range(n):
            design[count, i] = 0.0
        for j in range(count - 1, -1, -1):
            left = knots[max(j - d + 1, 0)]
            right = knots[min(j + 1, last)]
            slope = 1.0 / (right - left)
            for i in range(n):
                design[j + 1, i] += design[j, i] * (design[spare, i] - left) * slope
                design[j, i] *= (right - design[spare, i]) * slope
    return last + degree


@inlined_sums
def compare_fit(fit: Comparison, y: Floats, case_weights: Floats, tau: float, out: Floats) -> None:
    """Write the measures of one fit, whose arrays are all (n,), as `compare_fits` defines them."""
    present = squares = loss = base_loss = drop = 0.0
    for i in range(len(y)):
        before = y[i] - fit.base[i]
        after = y[i] - fit.fitted[i]
        shift = fit.fitted[i] - fit.base[i]
        case_weight = case_weights[i]
        case_weight = 0.0 if np.isnan(fit.x[i]) else case_weight
        present += case_weight
        squares += case_weight * shift * shift

        weight = fit.weights[i]
        loss += weight * after * (tau - 1.0 if after < 0.0 else tau)
        base_loss += weight * before * (tau - 1.0 if before < 0.0 else tau)
        down = shift if shift < 0.0 else 0.0
        up = shift if shift > 0.0 else 0.0
        approach = before if before > down else down
        approach = approach if approach < up else up
        drop += weight * ((tau - 1.0) * up + tau * down + abs(approach))
    out[NORM] = squares / present
    out[LOSS] = loss
    out[BASE_LOSS] = base_loss
    out[DROP] = max(drop, 0.0)
