"""The twin of `quantile.inversion.ramp_sums`. It keeps one slope's rows in the cache."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled.decorators import kernel, vector_routine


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
    """Compile the kernel."""
    ones = np.ones((1, 1))
    ramp_sums(ones, ones, ones, ones)
