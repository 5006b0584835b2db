"""The unit in which a feature's effect is stated, in the first cohort and in any other."""

from typing import Any, Literal, NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.inference.groups import MOST_VALUES
from qascreen.numerics.ranks import normal_scores
from qascreen.run.record import Screening

NORMAL_SCORE = "per SD of normal score"
NEARLY_WHOLE = 0.05  # the mean distance from a whole number, within which dosages count alleles
GLANCE = 100  # rows, which mostly show that a feature has over two values


UnitKind = Literal["none", "two values", "count", "raw SD", "normal score"]


class Unit(NamedTuple):
    """A step of the feature's own or, with no `step`, a standard deviation of its normal score."""

    label: str
    origin: float = np.nan
    step: float = np.nan
    kind: UnitKind = "none"

    @classmethod
    def of(cls, x: Floats, levels: Any, response: Response, raw: bool = False) -> "Unit":
        """Choose it from a feature's values. A level or an allele means the same in any cohort."""
        known = x[x == x]
        values = np.unique(known[:GLANCE])
        values = values if len(values) > 2 and levels is None else np.unique(known)
        if levels is not None:
            names = levels[values.astype(int)]
            if len(values) != 2:
                return cls("")
            return cls(f"{names[1]} vs {names[0]}", values[0], values[1] - values[0], "two values")
        if len(values) == 2:
            return cls(
                f"{values[1]:g} vs {values[0]:g}", values[0], values[1] - values[0], "two values"
            )
        nearly_whole = len(known) and np.abs(known - known.round()).mean() < NEARLY_WHOLE
        if nearly_whole and 1 < len(np.unique(known.round())) <= MOST_VALUES:
            return cls("per 1", 0.0, 1.0, "count")
        if raw and len(values) > 2:
            shares = (
                None if response.subject_fractions is None else response.subject_fractions[x == x]
            )
            mean, count = np.average(known, weights=shares), response.count_subjects((x == x)[None])
            variance = np.average((known - mean) ** 2, weights=shares) / (1 - 1 / max(count[0], 2))
            return cls("per SD", mean, np.sqrt(variance), "raw SD")
        return cls(
            NORMAL_SCORE + " within strata" * (response.strata is not None), kind="normal score"
        )


def units_of(screening: Screening, positions: Ints, block: Block, raw: bool = False) -> list[Unit]:
    """Choose the units of some of a screen's features."""
    levels, pairs = screening.catalogue.levels, zip(positions.tolist(), block.x, strict=True)
    return [Unit.of(x, levels.get(at), screening.response, raw) for at, x in pairs]


def measured(block: Block, units: list[Unit], response: Response) -> Floats:
    """Put each feature in its unit. One that has none, or does not vary, is all gaps."""
    shares = response.subject_fractions
    out = np.where(
        block.x == block.x, normal_scores(block, response.stratum_numbers, shares), np.nan
    )
    for own, x, unit, categorical in zip(out, block.x, units, block.categorical, strict=True):
        known = x == x
        if not (unit.label and known.any() and np.ptp(x[known]) and np.ptp(own[known])):
            own[:] = np.nan
        elif np.isnan(unit.step):
            mass = np.ones(known.sum()) if shares is None else shares[known]
            own -= np.average(own[known], weights=mass)
            own /= np.sqrt(mass @ own[known] ** 2 / max(mass.sum() - 1, 1))
        else:
            own[:] = (x - unit.origin) / unit.step
            own[categorical & (own != 0) & (own != 1)] = np.nan
    return out
