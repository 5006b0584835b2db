"""The twins of `quantile.marginal.fit_levels` and `count_rare_levels`, for discrete features."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, Layout
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._block_fits import (
    compare_fit,
    plain_arguments,
    plain_layout,
    tiny_block,
)
from qascreen.numerics.compiled._inlining import inlined, inlined_sums
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.compiled.loops import fill
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK
from qascreen.numerics.quantile.measures import (
    Comparison,
    Features,
    Targets,
    Weights,
    blank_measures,
)


class Levels(NamedTuple):
    """Work arrays for the m levels of one feature."""

    numbers: Ints  # (n,) each row's level; unsigned, so that indexing needs no test for a negative
    quantiles: Floats  # (m,)
    wanted: Floats  # (m,) the weight that is still to come before the level's quantile
    base: Floats  # (n,)
    fitted: Floats  # (n,)


def fit_levels(features: Features, chosen: Ints, targets: Targets, weights: Weights) -> Floats:
    """Give the measures of each chosen feature's fit by levels, at each tau."""
    features, targets, weights = plain_arguments(features, targets, weights)
    n = features.x.shape[1]
    m = features.most_columns(chosen)
    levels = Levels(
        numbers=np.zeros(n, np.uint64),
        quantiles=np.zeros(m),
        wanted=np.zeros(m),
        base=np.zeros(n),
        fitted=np.zeros(n),
    )
    measures = blank_measures(len(chosen), targets)
    _fit_levels(features, plain(chosen, np.int64), targets, weights, levels, measures)
    return measures


@kernel
def _fit_levels(
    features: Features,
    chosen: Ints,
    targets: Targets,
    weights: Weights,
    levels: Levels,
    measures: Floats,
) -> None:
    layout = features.layout
    for place in range(len(chosen)):
        f = chosen[place]
        x = features.x[f]
        _number_levels(x, layout.points[f, : layout.counts[f]], levels.numbers)
        for t in range(len(targets.taus)):
            y = targets.y[t]
            w = weights.values[weights.sets[f], t]
            centre = weights.centres[weights.sets[f], t]
            fill(levels.base, centre)
            fill(levels.quantiles, centre)
            _find_quantiles(y, w, targets.ascending[t], targets.taus[t], layout.counts[f], levels)
            for i in range(len(y)):
                levels.fitted[i] = levels.quantiles[levels.numbers[i]]
            fit = Comparison(x, w, levels.base, levels.fitted)
            compare_fit(fit, y, targets.case_weights, targets.taus[t], measures[place, t])


@inlined
def _number_levels(x: Floats, values: Floats, numbers: Ints) -> None:
    """Number each row by its place among the rising `values`. A missing value is numbered 0."""
    for i in range(len(x)):
        numbers[i] = 0
    for level in range(1, len(values)):
        value = values[level]
        for i in range(len(x)):
            numbers[i] += np.uint64(x[i] >= value)


@inlined_sums
def _weigh_level(numbers: Ints, w: Floats, level: int) -> tuple[float, int]:
    """Sum the weights of one level's rows, and count those that are positive."""
    total = 0.0
    size = 0
    for i in range(len(w)):
        weight = w[i]
        weight = weight if numbers[i] == np.uint64(level) else 0.0
        total += weight
        size += 1 if weight > 0.0 else 0
    return total, size


@inlined
def _find_quantiles(
    y: Floats, w: Floats, ascending: Ints, tau: float, count: int, levels: Levels
) -> None:
    """Find the lower quantile of each level that has rows enough, in one walk up the response."""
    wanted = levels.wanted
    unfinished = 0
    for level in range(count):
        total, size = _weigh_level(levels.numbers, w, level)
        wanted[level] = 0.0
        if size >= SMALLEST_LEVEL:
            wanted[level] = total * (tau * (1.0 - QUANTILE_SLACK))
            unfinished += 1

    for place in range(len(y)):
        row = np.uint64(ascending[place])
        number = levels.numbers[row]
        if wanted[number] > 0.0:
            wanted[number] -= w[row]
            levels.quantiles[number] = y[row]
            if wanted[number] <= 0.0:
                unfinished -= 1
        if unfinished == 0:
            break


def count_rare_levels(x: Floats, layout: Layout, chosen: Ints, sets: Ints, weights: Floats) -> Ints:
    """Count each chosen feature's levels that have too few rows of positive weight at some tau."""
    rare = np.zeros(len(chosen), np.int64)
    _count_rare_levels(
        plain(x, float),
        plain_layout(layout),
        plain(chosen, np.int64),
        plain(sets, np.int64),
        plain(weights, float),
        rare,
    )
    return rare


@kernel
def _count_rare_levels(
    x: Floats, layout: Layout, chosen: Ints, sets: Ints, weights: Floats, rare: Ints
) -> None:
    n = x.shape[1]
    for place in range(len(chosen)):
        f = chosen[place]
        own_set = sets[f]
        for level in range(layout.counts[f]):
            value = layout.points[f, level]
            fewest = n
            for t in range(weights.shape[1]):
                size = 0
                for i in range(n):
                    counted = (x[f, i] == value) & (weights[own_set, t, i] > 0.0)
                    size += 1 if counted else 0
                fewest = min(fewest, size)
            if fewest < SMALLEST_LEVEL:
                rare[place] += 1


def warm_up() -> None:
    """Compile the kernels."""
    features, targets, weights = tiny_block(discrete=True)
    chosen = np.array([0])
    fit_levels(features, chosen, targets, weights)
    count_rare_levels(features.x, features.layout, chosen, weights.sets, weights.values)
