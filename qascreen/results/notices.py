"""The notices that a finished screen gives: one for each kind of trouble."""

from collections.abc import Iterable

import numpy as np

from ..errors import counted, listing
from ..inputs.dataset import infinities_notice
from ..outcome.response import MATCHED_SET, Response
from ..screening.record import describe_skipped
from ..screening.store import ColumnStore
from .descriptions import describe
from .follow_up import follow_up_notices
from .traps import trap_notices

FEWEST_CLUSTERS = 30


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
    yield from trap_notices(store)
    yield from design_notices(response)
    yield from describe(store).notices()
    yield from follow_up_notices(store)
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
    """Name the strata with no events, too few clusters, and a time when no one is at risk."""
    if response.cluster is not None:
        telling = len(np.unique(response.cluster[response.event]))
        if telling < FEWEST_CLUSTERS:
            yield (
                f"Only {counted(telling, 'cluster')} have events or responses. A variance summed "
                f"over fewer than {FEWEST_CLUSTERS} is unsteady, so p-values and intervals are "
                "rough. If the clusters are sites or batches, use strata() in place of cluster()."
            )
    if response.strata is not None and response.survival:
        idle = np.setdiff1d(response.strata, response.strata[response.event])
        # Among matched sets, one with no events is to be expected.
        if len(idle) and np.median(np.bincount(response.groups)) >= MATCHED_SET:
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
