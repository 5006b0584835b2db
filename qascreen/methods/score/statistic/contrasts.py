"""What each feature is tested for: a contrast is a shape of the feature under a weight in time."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints

SHAPES = ("trend", "bend", "raw", "wave", "top", "bottom")
TREND, BEND, RAW, WAVE, TOP, BOTTOM = range(6)
# An uncensored outcome has its tails and its spread in their place. The last only names a pattern.
TIME_WEIGHTS = ("overall", "early", "late", "crossing", "last")
TAIL_WEIGHTS = ("overall", "lower", "upper", "spread")
OVERALL, EARLY, LATE, CROSSING, LAST = range(5)

# The weights favour a plain trend, so that the commonest effect costs little against its own test.
_OVERALL = {TREND: 0.52, BEND: 0.10, RAW: 0.07, WAVE: 0.02, TOP: 0.03, BOTTOM: 0.03}
_IN_TIME = {(TREND, EARLY): 0.09, (TREND, LATE): 0.03, (BEND, EARLY): 0.02, (TREND, LAST): 0.0}
_IN_TAILS = {(TREND, EARLY): 0.05, (TREND, LATE): 0.05, (BEND, EARLY): 0.01, (BEND, LATE): 0.01}
_REVERSING = {(TREND, CROSSING): 0.07, (BEND, CROSSING): 0.02}


class Contrasts(NamedTuple):
    """c pairs of a shape and a time weight, with their fixed weights in the Cauchy rule."""

    shapes: Ints
    time_weights: Ints
    weights: Floats  # (c,), or (b, c) once they are learnt

    @classmethod
    def of(cls, survival: bool, levels: int = 0, overall_only: bool = False) -> "Contrasts":
        """List those of a screen. After any named quantiles comes the overall trend, for its z."""
        table = {(s, t): w for t in range(levels or 1) for s, w in _OVERALL.items()}
        if levels:
            table[TREND, levels] = 0.0
        elif not overall_only:
            table |= (_IN_TIME if survival else _IN_TAILS) | _REVERSING
        weights = np.array([*table.values()])
        shapes, time_weights = np.array([*table]).T.copy()
        return cls(shapes, time_weights, weights / weights.sum())

    def find(self, shape: str, time_weight: int = OVERALL) -> int:
        """Find the place of one contrast."""
        own = (self.shapes == SHAPES.index(shape)) & (self.time_weights == time_weight)
        return int(np.flatnonzero(own)[0])

    def labels(self, survival: bool, taus: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Name each contrast's shape and time weight."""
        times: tuple[str, ...] = TIME_WEIGHTS if survival else TAIL_WEIGHTS
        times = (*(f"tau={tau:g}" for tau in taus), times[OVERALL]) if taus else times
        return np.array(SHAPES, object)[self.shapes], np.array(times, object)[self.time_weights]

    def own_weights(self, z: Floats, raw_share: Floats) -> Floats:
        """Give each of b features' weights, which add up to 1 over the contrasts that it has.

        A dosage is two values and a little noise, which ranks blow up, so that only its raw values
        see the carriers. `raw_share` is the share of the trend's weight that goes to them.
        """
        weights = np.where(z == z, self.weights, 0.0)
        moved = raw_share * self.weights[..., TREND] * (z[:, RAW] == z[:, RAW])
        weights[:, TREND] -= moved * (z[:, TREND] == z[:, TREND])
        weights[:, RAW] += moved
        return weights / np.maximum(np.einsum("fc->f", weights), 1e-300)[:, None]
