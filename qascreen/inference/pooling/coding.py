"""How a cohort codes each feature, as far as that can be told without telling of a patient."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.inference.estimates.units import NEARLY_WHOLE
from qascreen.inference.groups import MOST_VALUES
from qascreen.run.record import Screening

FEWEST_SUBJECTS = 5  # that must share a label or a value for it to leave the hospital
OVERSHOOT = 0.1  # by which an imputed dosage may lie outside 0 to 2


class Coding(NamedTuple):
    """That of b features. What does not apply, or may not be told, is NaN."""

    two_valued: Flags
    counted: Flags  # it has two or three values, or is near a few whole numbers
    untied: Flags  # it is not counted, and most rows lie between its least and greatest values
    low: Floats  # of a counted feature
    high: Floats
    share: Floats  # of the rows with the higher of two values
    frequency: Floats  # half the mean, of a feature that lies between 0 and 2 as alleles do
    deviation: Floats  # of such a feature

    @classmethod
    def of(cls, screening: Screening, positions: Ints) -> "Coding | None":
        """Describe some of a screen's features, unless an older release stored the screen."""
        if screening.census.extents is None:
            return None
        own, rows = (
            take_from_record(screening.census.extents, positions),
            screening.census.present[positions],
        )
        numeric = ~screening.catalogue.categorical(positions)
        two_valued = numeric & (own.next_least == own.most)
        whole = (own.off_whole < NEARLY_WHOLE) & (
            own.most.round() - own.least.round() < MOST_VALUES
        )
        whole &= own.most.round() > own.least.round()
        counted = two_valued | (numeric & (whole | (own.next_least == own.next_most)))
        alleles = numeric & like_alleles(own.least, own.most)
        shared = FEWEST_SUBJECTS * np.bincount(screening.response.subject_numbers).max()
        return cls(
            two_valued,
            counted,
            numeric & ~counted & ~(own.at_least + own.at_most > rows / 4),
            np.where(counted & (own.at_least >= shared), own.least, np.nan),
            np.where(counted & (own.at_most >= shared), own.most, np.nan),
            np.where(two_valued, own.at_most / rows, np.nan).astype(np.float32),
            np.where(alleles, own.mean / 2, np.nan),
            np.where(alleles, own.deviation, np.nan),
        )


def like_alleles(least: Floats | float, most: Floats | float) -> Flags:
    """Tell whether values lie where counts of an allele do."""
    return np.logical_and(least >= -OVERSHOOT, most <= 2 + OVERSHOOT)
