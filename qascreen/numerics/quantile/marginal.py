"""Fit every feature of a block on its own, at every quantile level."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, aligned_zeros
from qascreen.jit.compiled import by_reference, kernel, vector_routine
from qascreen.jit.instructions import choose, larger, smaller
from qascreen.jit.loops import fill
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, Layout, level_numbers, spline_design
from qascreen.numerics.quantile.shortlist import Shortlist, shortlist, solve_on_shortlist
from qascreen.numerics.quantile.simplex import REDUNDANT, Workspace, solve, workspace

QUANTILE_SLACK = 1e-12  # lets a sum of weights reach tau in spite of rounding

NORM, LOSS, DROP, BASE_LOSS = range(4)  # the last axis of a block's measures


class Targets(NamedTuple):
    """What the features are fitted to, at each of t levels."""

    taus: Floats  # (t,)
    y: Floats  # (t, n) the response, less its centre
    ascending: Ints  # (t, n) the rows in order of y
    spreads: Floats  # (t,) see `simplex.local_spread`
    shares: Floats = np.empty(0)  # (n,) the case weights. Format 1 stored none


class Weights(NamedTuple):
    """Row weights for a block. Features that need none of their own share set 0."""

    sets: Ints  # (b,) the set that each feature uses
    values: Floats  # (s, t, n) 0 where the feature is missing
    centres: Floats  # (s, t) the centre of the set's rows, on the scale of `Targets.y`


def fit_block(
    x: Floats, layout: Layout, usable: Flags, degree: int, targets: Targets, weights: Weights
) -> Floats:
    """Return the (b, t, 4) measures of the usable features: NaN where no fit was proven."""
    n, room = x.shape[1], layout.points.shape[1]
    measures = np.full((len(x), len(targets.taus), 4), np.nan)
    splines = np.flatnonzero(usable & ~layout.discrete)
    if len(splines):
        width = int(layout.counts[splines].max()) + degree - 1
        room_to_work = aligned_zeros(width + 1, n), workspace(width, n), shortlist(width, n)
        _fit_splines(x, splines, layout, degree, targets, weights, *room_to_work, measures)
    discrete = np.flatnonzero(usable & layout.discrete)
    if len(discrete):
        scratch = np.zeros(n, np.int64), np.zeros((3, room)), np.zeros((2, n))
        _fit_levels(x, discrete, layout, targets, weights, *scratch, measures)
    return measures


@kernel
def _fit_splines(
    x: Floats,
    features: Ints,
    layout: Layout,
    degree: int,
    targets: Targets,
    weights: Weights,
    design: Floats,
    arrays: Workspace,
    near: Shortlist,
    measures: Floats,
) -> None:
    base, work = design[len(design) - 1], by_reference(arrays)
    for f in features:
        points, count = layout.points[f], layout.counts[f]
        width = spline_design(x[f], layout.origins[f], points, count, degree, design)
        for t in range(len(targets.taus)):
            y, w, tau = targets.y[t], weights.values[weights.sets[f], t], targets.taus[t]
            spread = targets.spreads[t]
            proven = solve_on_shortlist(design, width, degree, y, w, tau, spread, work, near)
            proven = proven or solve(design, width, y, w, tau, spread, work)
            for j in range(width):
                proven &= work.anchors[j] != REDUNDANT
            if proven:
                fill(base, weights.centres[weights.sets[f], t])
                measure(x[f], targets.shares, y, w, tau, base, work.fitted, measures[f, t])


@kernel
def _fit_levels(
    x: Floats,
    features: Ints,
    layout: Layout,
    targets: Targets,
    weights: Weights,
    numbers: Ints,
    by_level: Floats,
    by_row: Floats,
    measures: Floats,
) -> None:
    base, fitted = by_row[0], by_row[1]
    for f in features:
        level_numbers(x[f], layout.points[f], layout.counts[f], numbers)
        for t in range(len(targets.taus)):
            y, w, tau = targets.y[t], weights.values[weights.sets[f], t], targets.taus[t]
            centre = weights.centres[weights.sets[f], t]
            level_quantiles(numbers, y, w, targets.ascending[t], tau, centre, by_level)
            for i in range(len(y)):
                fitted[i] = by_level[0, np.uint64(numbers[i])]
            fill(base, centre)
            measure(x[f], targets.shares, y, w, tau, base, fitted, measures[f, t])


def count_unfitted(x: Floats, layout: Layout, sets: Ints, weights: Floats) -> Floats:
    """Find the share of each discrete feature's contrasts lost to levels too rare to fit."""
    lost, discrete = np.zeros(len(x), np.float32), np.flatnonzero(layout.discrete)
    if len(discrete):
        _count_unfitted(x, discrete, layout, sets, weights, lost)
    return lost


@kernel
def _count_unfitted(
    x: Floats, features: Ints, layout: Layout, sets: Ints, weights: Floats, lost: Floats
) -> None:
    for f in features:
        values, count, rare = x[f], layout.counts[f], 0
        for level in range(count):
            value, fewest = layout.points[f, level], len(values)
            for t in range(weights.shape[1]):
                w, size = weights[sets[f], t], 0
                for i in range(len(values)):
                    size += (values[i] == value) & (w[i] > 0.0)
                fewest = min(fewest, size)
            rare += fewest < SMALLEST_LEVEL
        lost[f] = min(rare / max(count - 1, 1), 1.0)


@kernel
def level_quantiles(
    numbers: Ints, y: Floats, w: Floats, order: Ints, tau: float, centre: float, by_level: Floats
) -> None:
    """Put each level's lower weighted quantile in the first of the three rows of `by_level`."""
    quantiles, wanted, sizes = by_level[0], by_level[1], by_level[2]
    fill(quantiles, centre)
    fill(wanted, 0.0)
    fill(sizes, 0.0)
    for i in range(len(y)):
        level = np.uint64(numbers[i])
        wanted[level] += w[i]
        sizes[level] += w[i] > 0.0
    unfinished = 0
    for j in range(len(wanted)):
        wanted[j] *= tau * (1.0 - QUANTILE_SLACK) if sizes[j] >= SMALLEST_LEVEL else 0.0
        unfinished += wanted[j] > 0.0
    for row in order:
        level = np.uint64(numbers[row])
        if wanted[level] > 0.0:
            wanted[level] -= w[row]
            quantiles[level] = y[row]
            unfinished -= wanted[level] <= 0.0
            if unfinished == 0:
                return


@kernel
def measure(
    x: Floats,
    shares: Floats,
    y: Floats,
    w: Floats,
    tau: float,
    base: Floats,
    fitted: Floats,
    out: Floats,
) -> None:
    """Compare a fit with the `base` fit that ignores `x`, on the rows where `x` is present."""
    out[NORM], out[LOSS], out[DROP], out[BASE_LOSS] = _sums(x, shares, y, w, tau, base, fitted)


@vector_routine
def _sums(
    x: Floats, shares: Floats, y: Floats, w: Floats, tau: float, base: Floats, fitted: Floats
) -> tuple[float, float, float, float]:
    present = squares = loss = drop = base_loss = 0.0
    for i in range(len(y)):
        before, after, shift = y[i] - base[i], y[i] - fitted[i], fitted[i] - base[i]
        here = choose(np.isnan(x[i]), 0.0, shares[i])
        present += here
        squares += here * shift * shift
        loss += w[i] * larger(tau * after, (tau - 1.0) * after)
        base_loss += w[i] * larger(tau * before, (tau - 1.0) * before)
        # The row's own fall in loss, from terms no larger than the shift: a response of 1e17
        # would swallow it in a difference of losses.
        down, up = smaller(shift, 0.0), larger(shift, 0.0)
        drop += w[i] * ((tau - 1.0) * up + tau * down + abs(smaller(larger(before, down), up)))
    return squares / present, loss, max(drop, 0.0), base_loss
