"""Sums and means within groups of rows."""

from typing import Any

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.sweep import as_lines

FEW_GROUPS = 8  # up to which a product with their indicators is the quickest way to sum by group


def divide_or_zero(above: Floats, below: Floats) -> Floats:
    """Divide, giving 0 where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)


def sum_by_group(values: Floats, places: Ints, size: int) -> Floats:
    """Add up the last axis of some finite `values` by place."""
    lines = as_lines(values)
    if size <= FEW_GROUPS:
        sums: Any = lines @ (places[:, None] == np.arange(size)).astype(float)
    else:
        cells = places + size * np.arange(len(lines))[:, None]
        sums = np.bincount(cells.ravel(), lines.ravel(), size * len(lines))
    return sums.astype(float, copy=False).reshape(*values.shape[:-1], size)


def group_means(values: Floats, mass: Floats, groups: Ints) -> Floats:
    """Give each row the weighted mean of its group, along the last axis."""
    size = groups.max() + 1
    if size == 1:
        return divide_or_zero(np.einsum("...i,...i", values, mass), mass.sum(axis=-1))[..., None]
    means = divide_or_zero(
        sum_by_group(values * mass, groups, size), sum_by_group(mass, groups, size)
    )
    if size > FEW_GROUPS:
        return np.take(means, groups, axis=-1)
    spread = as_lines(means) @ (np.arange(size)[:, None] == groups).astype(float)
    return spread.reshape(*means.shape[:-1], len(groups))
