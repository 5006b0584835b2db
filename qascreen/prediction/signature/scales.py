"""The scale of a signature's features: notices for rows that lie off it, and a way onto another."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, listing, warn
from qascreen.inference.groups import MOST_VALUES
from qascreen.inference.new_rows import COMPARED
from qascreen.prediction.signature.index import Index, Term

FEWEST_TO_TELL, FEWEST_TO_RESCALE = 3, 10  # rows
FAR = 1.5  # standard deviations between centres, beyond what sampling explains
WIDER = 3.0  # the factor between spreads, likewise
SHARE_OFF = 1 / 3  # of the features
QUARTILES_APART = 1.349
ABSURD = 50.0  # spreads from the centre
OTHER_UNIT = 6.0  # just under the days in a week, the nearest two units


class Training(NamedTuple):
    """What a signature keeps of its training values."""

    means: Floats  # NaN for a feature whose values are codes or counts of a few kinds
    deviations: Floats
    sample: Floats  # the first few features, by which a row is known again
    cuts: Floats  # the thirds of the index

    @classmethod
    def of(cls, index: Index, x: Floats, first: Flags) -> "Training":
        """Describe the values of an index's features, by each subject's `first` row."""
        moments = np.full((2, len(x)), np.nan)
        for f, (term, values) in enumerate(zip(index.terms, x, strict=True)):
            known = values[first & (values == values)]
            if term.shape != "levels" and len(np.unique(known)) > MOST_VALUES:
                moments[:, f] = known.mean(), known.std()
        return cls(moments[0], moments[1], x[:COMPARED].copy(), thirds(index(x)))


def thirds(index: Floats) -> Floats:
    """Find the two cuts between risk groups."""
    return np.quantile(index, [1 / 3, 2 / 3])


def rescale(index: Index, training: Training, x: Floats, given: int) -> tuple[Index, Training]:
    """Move each screened feature's limits and knots to where they fall among new values."""
    if x.shape[1] < FEWEST_TO_RESCALE:
        raise ScreenError(
            f"rescaled needs a cohort of at least {FEWEST_TO_RESCALE} rows to learn its scale "
            f"from, not {x.shape[1]}. Pass them all, and then predict for any one."
        )
    terms, means, deviations = list(index.terms), training.means.copy(), training.deviations.copy()
    for f in range(given, len(terms)):
        known = x[f][x[f] == x[f]]
        if np.isnan(means[f]) or len(known) < FEWEST_TO_TELL or not np.ptp(known):
            continue
        stretch = known.std() / deviations[f]
        shift = known.mean() - stretch * means[f]
        low, high = (shift + stretch * limit for limit in terms[f].limits)
        terms[f] = replace(terms[f], limits=(low, high), points=shift + stretch * terms[f].points)
        means[f], deviations[f] = known.mean(), known.std()
    return replace(index, terms=terms), training._replace(means=means, deviations=deviations)


def warn_of_strange_rows(index: Index, x: Floats, names: pd.Index, given: int) -> None:
    """Say if the screened features are missing, or lie far from where training had them."""
    if (off := _off_scale(index.terms[:given], x[:given])[1]).any():
        warn(
            f"{listing(names[:given][off])} lies far off its training scale in the new rows, so "
            "their risks mean little. Check its units."
        )
    x, names, terms = x[given:], names[given:], index.terms[given:]
    if not x.size:
        return
    blank_rows, blank = np.isnan(x).all(axis=0), np.isnan(x).all(axis=1)
    if blank_rows.any():
        warn(
            f"Every screened feature is missing in {counted(int(blank_rows.sum()), 'row')}. "
            "A missing value counts as the feature's average, so the features say nothing of "
            "those rows."
        )
    elif blank.any() and x.shape[1] >= FEWEST_TO_RESCALE:
        warn(
            f"{blank.sum():,} of the signature's {len(x):,} features have no values in the new "
            f"rows: {listing(names[blank])}. Each counts as its average, which weakens the risk."
        )

    judged, off = _off_scale(terms, x)
    if off.sum() > SHARE_OFF * judged:
        warn(
            f"The new rows lie far off the training scale in {off.sum():,} of "
            f"{counted(judged, 'feature')}, such as {listing(names[off], 3)}, so their "
            "risks mean little. For another platform or batch, use model.rescaled(new)."
        )


def warn_of_other_reference(reader: object, newdata: object) -> None:
    """Say if the scores of gene sets were ranked among other rows than training's were."""
    old, new = getattr(reader, "set_scale", ""), getattr(newdata, "_set_scoring", "")
    if old and new and old.has_other_reference(new, old.sets):
        warn(
            "These gene sets were scored among other rows than the training data's, so a sicker or "
            "healthier group is made to look average. Use gene_sets(new, sets, reference=train)."
        )


def warn_of_other_time_unit(training: Response, new: Response) -> None:
    """Say if both the events and the follow-up are far longer, or far shorter, than they were."""
    if not training.survival or min(training.time[0], new.time[0]) < 0:
        return
    old, now = (np.array([np.median(r.time[r.event]), r.time[-1]]) for r in (training, new))
    if (now > OTHER_UNIT * old).all() or (old > OTHER_UNIT * now).all():
        warn(
            f"The new rows' median event time is {now[0]:.4g}, against {old[0]:.4g} in training. "
            "If their times are in another unit, convert them: these figures mean nothing until "
            "then."
        )


def _off_scale(terms: list[Term], x: Floats) -> tuple[int, Flags]:
    """Count the features that can be judged, and flag those whose centre or spread is far off."""
    present = np.count_nonzero(x == x, axis=1)
    spread = np.array(
        [term.shape != "levels" and (np.diff(term.points) > 0).all() for term in terms], bool
    )
    judged = np.flatnonzero(spread & (present > 0))
    off = np.zeros(len(x), bool)
    if not len(judged):
        return 0, off
    old = np.array([terms[f].points for f in judged]).T
    ordered, count = np.sort(x[judged], axis=1), present[judged]
    new = ordered[
        np.arange(len(judged)), (np.array([[0.25], [0.5], [0.75]]) * (count - 1) + 0.5).astype(int)
    ]
    width = old[2] - old[0]
    moved = np.abs(new[1] - old[1]) * QUARTILES_APART / width > FAR + 4 / np.sqrt(count)
    stretch = np.log(np.maximum(new[2] - new[0], 1e-300) / width)
    stretched = (count >= FEWEST_TO_RESCALE) & (
        np.abs(stretch) > np.log(WIDER) + 3 / np.sqrt(count)
    )
    # Fewer rows than can show a spread may still lie beyond all reason.
    absurd = np.abs(new[1] - old[1]) > ABSURD * width
    off[judged] = np.where(count >= FEWEST_TO_TELL, moved | stretched, absurd)
    return len(judged), off
