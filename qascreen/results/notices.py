"""The notices that a finished screen gives: one for each kind of trouble."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..errors import counted, listing
from ..fitters.options import EVERY_LEVEL, Options
from ..fitters.score import ScoreFitter
from ..inputs.dataset import infinities_notice
from ..outcome.response import Response
from ..screening.record import describe_skipped
from .store import ColumnStore

FALSE_ALARMS = 0.005  # the chance that sound data names any feature as predicting follow-up
LARGEST_P = 1e-5  # a weaker link, among few features, is not worth a notice
FEWEST_LOST = 10  # censorings that it takes to tell


def notices(store: ColumnStore) -> Iterable[str]:
    """Say anything that the user should know before trusting the ranking."""
    screening = store.screening
    names, scores, response = screening.catalogue.names, screening.scores, screening.response
    if screening.skipped:
        yield (
            f"Skipped {counted(len(screening.skipped), 'column')} ({describe_skipped(screening)}). "
            "The result's `skipped` lists them all."
        )
    infinite = screening.census.infinite > 0
    if infinite.any():
        yield infinities_notice(names[infinite])
    if response.dropped_for_given:
        yield (
            f"Dropped {counted(response.dropped_for_given, 'row')} in which a given feature is "
            "missing or infinite. Impute it to keep them."
        )
    yield from design_notices(response)
    yield from screening.fitter.notices(store.findings)
    if screening.fitter.promotes_follow_up:
        yield from _follow_up_notices(store)
    overflowed = np.isinf(scores.utility).any(axis=1)
    if overflowed.any():
        yield (
            f"The utility of {listing(names[overflowed])} is too large to hold, so their order "
            "means nothing. Divide the response by a constant, or take its logarithm."
        )
    flat, taus = ~np.any(scores.utility[screening.scored] != 0, axis=0), screening.fitter.taus
    if flat.any() and not taus:
        yield "Every utility is 0, so the ranking means nothing. Check that the response varies."
    elif flat.any():
        yield (
            f"Every utility is 0 at tau={listing(np.array(taus)[flat])}, so the ranking means "
            "nothing. The response is probably too tied there: choose a tau away from its "
            "commonest value."
        )


def design_notices(response: Response) -> Iterable[str]:
    """Name the strata with no events, and a time at which no one is at risk."""
    if response.strata is not None and response.survival:
        idle = np.setdiff1d(response.strata, response.strata[response.event])
        if len(idle):
            yield (
                f"No events were seen in {'stratum' if len(idle) == 1 else 'strata'} "
                f"{listing(response.stratum_names[at] for at in idle)}, whose rows therefore add "
                "nothing. Merge small strata to use them."
            )
    if response.entry is not None:
        # Shifting each stratum past the one before lets one running maximum serve them all.
        groups, order = response.groups, np.lexsort((response.entry, response.groups))
        ranks = np.unique(np.r_[response.entry, response.time], return_inverse=True)[1]
        entries, exits = (ranks.reshape(2, -1) + groups * len(ranks))[:, order]
        emptied = (entries[1:] > np.maximum.accumulate(exits)[:-1]) & (np.diff(groups[order]) == 0)
        if emptied.any():
            yield (
                f"The risk set is empty just before {response.entry[order][1:][emptied][-1]:.5g}, "
                "though subjects enter later. Hazards are still compared soundly, but survival "
                "curves and quantiles cannot be carried across the gap. Start the time scale "
                "later: drop the rows that end before then."
            )


def _follow_up_notices(store: ColumnStore) -> Iterable[str]:
    """Test the kept features against censoring before the horizon, and against entry."""
    screening, response = store.screening, store.screening.response
    kept = np.array([at for at in screening.kept().tolist() if at in store.copies], int)
    horizon = store.weighting.horizons.max()
    lost = ~response.ended & (response.time < horizon)
    watched = replace(response, competing=None)
    trials = [replace(watched, event=lost)] if lost.sum() >= FEWEST_LOST else []
    if response.entry is not None and np.ptp(response.entry):
        # With time reversed, an entry is an event that is seen only from the exit on.
        every = np.ones(len(response), bool)
        trials.append(replace(watched, time=-response.entry, entry=-response.time, event=every))
    if not (trials and len(kept)):
        return
    block, utility = store.block(kept), np.zeros(len(kept))
    for trial in trials:
        scores = ScoreFitter(trial, Options(EVERY_LEVEL), None).score(block)
        utility = np.fmax(utility, scores.utility[:, 0])
    # A chance link to follow-up helps a feature to be kept, so all that were scored count as tests.
    named = kept[utility > -np.log10(min(FALSE_ALARMS / len(screening.scored), LARGEST_P))]
    if len(named):
        beran = "censor='beran', or " if response.entry is None else ""
        yield (
            f"Follow-up depends on {listing(screening.catalogue.names[named], most=10)}, among the "
            "kept features. Kaplan-Meier weights promote such a feature even if it has no effect "
            f'on survival. Use {beran}tau="all".'
        )
