"""The twins of `quantile.inversion`. They keep one slope's rows in the cache."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled.decorators import kernel, vector_routine
from qascreen.numerics.quantile.inversion import Bisection


def ramp_sums(rises: Floats, starts: Floats, steepness: Floats, places: Floats) -> Floats:
    """Give ``sum_i rise_i clip((place - start_i) steepness_i, 0, 1)`` at (m, c) places."""
    sums = np.empty(places.shape)
    _fill(
        plain(rises, float),
        plain(starts, float),
        plain(steepness, float),
        plain(places, float),
        sums,
    )
    return sums


@kernel
def _fill(rises: Floats, starts: Floats, steepness: Floats, places: Floats, sums: Floats) -> None:
    for slope in range(places.shape[0]):
        for column in range(places.shape[1]):
            place = places[slope, column]
            sums[slope, column] = _ramp_sum(rises[slope], starts[slope], steepness[slope], place)


def bracket(
    rises: Floats, starts: Floats, steepness: Floats, wanted: Floats, search: Bisection
) -> Floats:
    """Give the (m, 2) places between which each of the `ramp_sums` reaches its `wanted` value."""
    ends = np.empty((len(wanted), 2))
    ramps = (plain(rises, float), plain(starts, float), plain(steepness, float))
    search = search._replace(scales=plain(search.scales, float))
    _bisect(ramps, plain(wanted, float), search, ends)
    return search.places(ends)


@kernel
def _bisect(
    ramps: tuple[Floats, Floats, Floats], wanted: Floats, search: Bisection, ends: Floats
) -> None:
    rises, starts, steepness = ramps
    for slope in range(len(wanted)):
        low = -1.0
        high = 1.0
        for _ in range(search.steps):
            middle = (low + high) / 2
            u = middle / (1 - abs(middle)) if search.is_unbounded else middle
            total = _ramp_sum(
                rises[slope], starts[slope], steepness[slope], search.scales[slope] * u
            )
            if total < wanted[slope]:
                low = middle
            else:
                high = middle
        ends[slope, 0] = low
        ends[slope, 1] = high


@vector_routine
def _ramp_sum(rises: Floats, starts: Floats, steepness: Floats, place: float) -> float:
    total = 0.0
    for i in range(len(rises)):
        share = (place - starts[i]) * steepness[i]
        share = share if share > 0.0 else 0.0
        share = share if share < 1.0 else 1.0
        total += rises[i] * share
    return total


def warm_up() -> None:
    """Compile the kernels."""
    ones = np.ones((1, 1))
    ramp_sums(ones, ones, ones, ones)
    bracket(ones, ones, ones, ones[0], Bisection(ones[0], steps=1))
