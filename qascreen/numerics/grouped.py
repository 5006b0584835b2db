"""Sums, means and running totals within groups of rows, such as strata or clusters."""

import math

import numpy as np

from qascreen.core.arrays import Floats, Ints

FEW_GROUPS = 8  # up to which a product with their indicators is the quickest way to sum by group


def divide_or_zero(above: Floats, below: Floats) -> Floats:
    """Divide, giving 0 where the denominator is not positive."""
    return above / np.where(below > 0, below, np.inf)


def as_matrix(values: Floats) -> Floats:
    """Reshape (..., n) values to (m, n), as a writeable array of float64 in C order."""
    matrix = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    return np.require(matrix, float, ["C", "W"])


def sum_by_group(values: Floats, groups: Ints, size: int) -> Floats:
    """Sum finite (..., n) values to (..., size), by the (n,) number of each one's group."""
    matrix = as_matrix(values)
    shape = (*values.shape[:-1], size)
    if size <= FEW_GROUPS:
        indicators = groups[:, None] == np.arange(size)
        return (matrix @ indicators.astype(float)).reshape(shape)
    # Each row of the matrix gets bins of its own, so that one call sums them all.
    bins = groups + size * np.arange(len(matrix))[:, None]
    sums = np.bincount(bins.ravel(), matrix.ravel(), size * len(matrix))
    return sums.astype(float, copy=False).reshape(shape)  # with no values, numpy gives integers


def group_means(values: Floats, weights: Floats, groups: Ints) -> Floats:
    """Give each of (..., n) values the weighted mean of its group.

    If there is only one group the result is (..., 1), which broadcasts against the values.
    """
    size = groups.max() + 1
    if size == 1:
        total = np.einsum("...i,...i", values, weights)
        return divide_or_zero(total, weights.sum(axis=-1))[..., None]
    totals = sum_by_group(values * weights, groups, size)
    means = divide_or_zero(totals, sum_by_group(weights, groups, size))
    if size > FEW_GROUPS:
        return np.take(means, groups, axis=-1)
    indicators = np.arange(size)[:, None] == groups
    by_row = as_matrix(means) @ indicators.astype(float)
    return by_row.reshape(*means.shape[:-1], len(groups))


@np.errstate(over="ignore", invalid="ignore")  # the padding, which is thrown away, may overflow
def accumulate_in_runs(operation: np.ufunc, values: Floats, starts: Ints) -> Floats:
    """Take running sums or products along the last axis, starting afresh at each of `starts`.

    `operation` is `np.add` or `np.multiply`, and `starts` rise from 0. No run's values ever meet
    another's, so a run of small values loses nothing beside one of large values.
    """
    if len(starts) <= 1:
        return operation.accumulate(values, axis=-1)
    count = values.shape[-1]
    lengths = np.diff(starts, append=count)
    out = np.empty_like(values)
    # Runs of about one length are padded to the same power of two, and taken together.
    widths = 2 ** np.ceil(np.log2(lengths)).astype(int)
    for width in np.unique(widths):
        chosen = widths == width
        steps = np.arange(width)
        places = np.minimum(starts[chosen, None] + steps, count - 1)
        is_inside = steps < lengths[chosen, None]
        running = operation.accumulate(values[..., places], axis=-1)
        out[..., places[is_inside]] = running[..., is_inside]
    return out
