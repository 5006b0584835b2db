"""What the score screen keeps of each feature, and how that lies among a screen's extras."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints


class Verdict(NamedTuple):
    """The findings on b features. A screen that named no levels has t = 0."""

    utility: Floats  # (b,) over all its levels
    z: Floats  # (b,) at the best level
    pattern: Floats  # (b,)
    z_at: Floats  # (b, t)
    pattern_at: Floats  # (b, t)
    trend: Floats  # (b,) the z of the trend on location, from which effects are shrunk

    def packed(self) -> Floats:
        """Lay the fields side by side, with each level's z beside its pattern."""
        by_level = np.stack([self.z_at, self.pattern_at], axis=2).reshape(len(self.z), -1)
        return np.column_stack([self.utility, self.z, self.pattern, by_level, self.trend])

    @classmethod
    def unpacked(cls, extras: Floats, levels: int) -> "Verdict":
        """Read the fields again. Format 2 stored no `trend`, for which z stands in."""
        (utility, z, pattern), by_level = extras[:, :3].T, extras[:, 3 : 3 + 2 * levels]
        trend = extras[:, -1] if extras.shape[1] > 3 + 2 * levels else z
        return cls(utility, z, pattern, by_level[:, ::2], by_level[:, 1::2], trend)

    @classmethod
    def of_levels(
        cls, overall: Floats, utilities: Floats, z: Floats, patterns: Floats, trend: Floats
    ) -> "Verdict":
        """Gather the (b, t) findings at named levels."""
        best = np.arange(len(z)), utilities.argmax(axis=1)
        return cls(overall, z[best], patterns[best], z, patterns, trend)

    @classmethod
    def of_all_levels(cls, utility: Floats, z: Floats, pattern: Floats, trend: Floats) -> "Verdict":
        """Gather the findings of a screen that named no levels."""
        none = np.empty((len(z), 0))
        return cls(utility, z, pattern, none, none, trend)


class Tested(NamedTuple):
    """The answer for some features."""

    utility: Floats  # (b, t), or (b, 1) over all levels
    extras: Floats  # (b, e) a packed `Verdict`
    distinct: Ints  # (b,) values
    shapes: Ints  # (b,) that the given features and strata leave to test
