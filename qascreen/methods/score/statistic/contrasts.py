"""What each feature is tested for: a contrast is a shape of the feature under a weight in time.

Steps 2, 3 and 6 of docs/method.md define the time weights, the shapes, and the weight that each
contrast has in a feature's p-value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.grouped import divide_or_zero

SHAPES = ("trend", "bend", "raw", "wave", "top", "bottom")
TREND, BEND, RAW, WAVE, TOP, BOTTOM = range(len(SHAPES))

TIME_WEIGHTS = ("overall", "early", "late", "crossing", "last")
OVERALL, EARLY, LATE, CROSSING, LAST = range(len(TIME_WEIGHTS))
# An uncensored outcome has no time. Its two tails and its spread take the same places.
TAIL_WEIGHTS = ("overall", "lower", "upper", "spread")

# The fixed weights in the Cauchy rule. They favour a plain trend, so that the commonest effect
# loses little against a test that looks for nothing else.
_WEIGHT_OF_SHAPE = {TREND: 0.52, BEND: 0.10, RAW: 0.07, WAVE: 0.02, TOP: 0.03, BOTTOM: 0.03}
_WEIGHTS_IN_TIME = {
    (TREND, EARLY): 0.09,
    (TREND, LATE): 0.03,
    (BEND, EARLY): 0.02,
    (TREND, LAST): 0.0,  # only helps to name a pattern
    (TREND, CROSSING): 0.07,
    (BEND, CROSSING): 0.02,
}
_WEIGHTS_IN_TAILS = {
    (TREND, EARLY): 0.05,
    (TREND, LATE): 0.05,
    (BEND, EARLY): 0.01,
    (BEND, LATE): 0.01,
    (TREND, CROSSING): 0.07,
    (BEND, CROSSING): 0.02,
}


class Contrasts(NamedTuple):
    """c pairs of a shape and a time weight, with their weights in the Cauchy rule.

    The first six are the six shapes, in the order of `SHAPES`, under the first time weight.
    """

    shapes: Ints  # (c,) positions in `SHAPES`
    time_weights: Ints  # (c,) positions among the null model's residuals
    weights: Floats  # (c,), or (b, c) once they are learnt for each of b features

    @classmethod
    def of(cls, survival: bool, levels: int = 0, overall_only: bool = False) -> "Contrasts":
        """List the contrasts of a screen.

        A screen at some named quantile `levels` has all six shapes at each of them. After those
        comes the overall trend, which has no weight and only supplies the column `z`.
        """
        table = {}
        for time_weight in range(max(levels, 1)):
            for shape, weight in _WEIGHT_OF_SHAPE.items():
                table[shape, time_weight] = weight
        if levels:
            table[TREND, levels] = 0.0
        elif not overall_only:
            table.update(_WEIGHTS_IN_TIME if survival else _WEIGHTS_IN_TAILS)

        weights = np.array(list(table.values()))
        return cls(
            shapes=np.array([shape for shape, _ in table]),
            time_weights=np.array([time_weight for _, time_weight in table]),
            weights=weights / weights.sum(),
        )

    def find(self, shape: str, time_weight: int = OVERALL) -> int:
        """Find the position of one contrast."""
        has_shape = self.shapes == SHAPES.index(shape)
        has_time_weight = self.time_weights == time_weight
        return int(np.flatnonzero(has_shape & has_time_weight)[0])

    def by_shape(self) -> Iterator[tuple[int, Ints, Ints]]:
        """Yield each shape, the positions of its contrasts, and their time weights."""
        for shape in range(len(SHAPES)):
            positions = np.flatnonzero(self.shapes == shape)
            yield shape, positions, self.time_weights[positions]

    def labels(self, survival: bool, taus: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Name each contrast's shape, and its time weight."""
        if taus:
            time_names = [f"tau={tau:g}" for tau in taus]
            time_names.append(TIME_WEIGHTS[OVERALL])
        else:
            time_names = list(TIME_WEIGHTS if survival else TAIL_WEIGHTS)
        shape_labels = np.array(SHAPES, object)[self.shapes]
        time_labels = np.array(time_names, object)[self.time_weights]
        return shape_labels, time_labels

    def own_weights(self, z: Floats, raw_share: Floats) -> Floats:
        """Give b features their (b, c) weights, which add up to 1 over the contrasts of each.

        A feature lacks the contrasts whose `z` is NaN. `raw_share` is the (b,) share of the
        trend's weight that goes to the raw values. It is large for a dosage, which is two values
        and a little noise: ranks magnify the noise, and only the raw values show the carriers.
        """
        is_tested = ~np.isnan(z)
        weights = np.where(is_tested, self.weights, 0.0)
        moved = np.where(is_tested[:, RAW], raw_share * self.weights[..., TREND], 0.0)
        weights[:, TREND] -= np.where(is_tested[:, TREND], moved, 0.0)
        weights[:, RAW] += moved
        totals = np.einsum("fc->f", weights)  # `sum` is slow along so short an axis
        return divide_or_zero(weights, totals[:, None])
