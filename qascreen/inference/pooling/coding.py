"""How a cohort codes each feature, as far as that can be told without telling of a patient."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.core.features import Extents
from qascreen.core.response import Response
from qascreen.errors import FEWEST_NAMED_SUBJECTS
from qascreen.inference.estimates.units import NEARLY_WHOLE
from qascreen.inference.groups import MOST_VALUES
from qascreen.run.record import Screening

OVERSHOOT = 0.1  # by which an imputed dosage may lie outside 0 to 2
MOST_AT_ENDS = 0.25  # the share of a continuous feature's rows that may tie at its two ends


class Coding(NamedTuple):
    """The coding of b features. Each array is (b,), or (k, b) for the k cohorts of a pool.

    A figure that does not apply, or that too few subjects share, is NaN. A factor has no flag set.
    """

    two_valued: Flags
    discrete: Flags  # it has two or three values, or lies near a few whole numbers
    continuous: Flags  # it is not discrete, and most rows lie strictly between its ends
    low: Floats  # the least value of a discrete feature
    high: Floats  # its greatest
    share_high: Floats  # the share of the rows that have the higher of two values
    frequency: Floats  # half the mean, of a feature that lies between 0 and 2 as alleles do
    deviation: Floats  # the standard deviation of such a feature

    @classmethod
    def of(cls, screening: Screening, positions: Ints) -> "Coding | None":
        """Describe some of a screen's features, unless an older release stored the screen."""
        if screening.inventory.extents is None:
            return None
        extents = take_from_record(screening.inventory.extents, positions)
        rows = screening.inventory.present[positions]
        numeric = ~screening.catalogue.categorical(positions)

        # The extents are in single precision, where distinct values may be rounded to one.
        two_valued = numeric & (extents.at_least + extents.at_most >= rows)
        has_middle = (extents.least < extents.next_least) & (extents.next_least < extents.most)
        three_valued = numeric & has_middle & (extents.next_least == extents.next_most)
        discrete = two_valued | three_valued | (numeric & _near_few_whole_numbers(extents))
        tied_at_ends = extents.at_least + extents.at_most > MOST_AT_ENDS * rows
        may_be_alleles = numeric & like_alleles(extents.least, extents.most)

        # The extents count rows, and one subject may have several.
        fewest_rows = FEWEST_NAMED_SUBJECTS * most_rows_of_a_subject(screening.response)
        may_tell_low = discrete & (extents.at_least >= fewest_rows)
        may_tell_high = discrete & (extents.at_most >= fewest_rows)
        return cls(
            two_valued=two_valued,
            discrete=discrete,
            continuous=numeric & ~discrete & ~tied_at_ends,
            low=np.where(may_tell_low, extents.least, np.nan),
            high=np.where(may_tell_high, extents.most, np.nan),
            share_high=np.where(two_valued, extents.at_most / rows, np.nan).astype(np.float32),
            frequency=np.where(may_be_alleles, extents.mean / 2, np.nan),
            deviation=np.where(may_be_alleles, extents.deviation, np.nan),
        )

    @classmethod
    def unknown(cls, features: int) -> "Coding":
        """Make the coding of features of which nothing is known."""
        no = np.zeros(features, bool)
        missing = np.full(features, np.nan, np.float32)
        return cls(
            two_valued=no,
            discrete=no,
            continuous=no,
            low=missing,
            high=missing,
            share_high=missing,
            frequency=missing,
            deviation=missing,
        )


def _near_few_whole_numbers(extents: Extents) -> Flags:
    """Flag the small counts, and the dosages that stand for such counts."""
    with np.errstate(over="ignore", invalid="ignore"):  # enormous values are held as infinite
        span = extents.most.round() - extents.least.round()
        # A small measurement is near 0, but its variance is far smaller still.
        is_near = extents.off_whole < np.minimum(NEARLY_WHOLE, extents.deviation**2)
    return is_near & (span > 0) & (span < MOST_VALUES)


def like_alleles(least: Floats | float, most: Floats | float) -> Flags:
    """Tell whether values lie where counts of an allele do."""
    return np.logical_and(least >= -OVERSHOOT, most <= 2 + OVERSHOOT)


def most_rows_of_a_subject(response: Response) -> int:
    """Give the most rows that any subject has, which turns a count of rows into a lower bound."""
    return int(np.bincount(response.subject_numbers).max())
