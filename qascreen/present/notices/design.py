"""Notices about the outcome and the design of a study."""

import re
from collections.abc import Iterator

import numpy as np

from qascreen.core.response import MATCHED_SET
from qascreen.errors import counted, listing, notice, quoted, written
from qascreen.run.store import ColumnStore

FEWEST_CLUSTERS = 30
_TIME = re.compile(r"time|days|months|years|surv|follow|duration|\b(os|pfs|dfs|rfs|tte)\b", re.I)
_STATUS = re.compile(r"status|event|dead|death|died|cens|cnsr|relapse|^(os|pfs|dfs|rfs)$", re.I)
_NO_STATUS = re.compile(r"smok|marital|mut|performance|employ|\b(er|pr|her2|hpv|msi|node)\b", re.I)


@notice("rows were dropped")
def rows_without_covariates(store: ColumnStore) -> Iterator[str]:
    """Count them."""
    if dropped := store.screening.response.dropped_for_given:
        yield (
            f"Dropped {counted(dropped, 'row')} in which a covariate is missing or infinite. "
            "Impute it to keep them."
        )


@notice("`Surv` was forgotten")
def forgotten_surv(store: ColumnStore) -> Iterator[str]:
    """The response is named as a time, and a column of two values as its status."""
    screening, table = store.screening, getattr(store.reference, "table", None)
    response, name = screening.response, screening.response.label
    if response.survival or table is None or not _TIME.search(name.replace("_", " ")):
        return
    if len(np.unique(response.time)) <= 2:
        return
    named = [label for label in table.labels if isinstance(label, str) and _STATUS.search(label)]
    for label in named:
        chosen = label in screening.call.removed
        if chosen or label in name or _NO_STATUS.search(label.replace("_", " ")):
            continue
        if table.column(label).astype(str).nunique() in (2, 3):
            yield (
                f"{quoted(name)} was screened as an uncensored outcome, but the data has a column "
                f"{quoted(label)}. If some times are censored, write Surv({name}, "
                f"{written(label)}) ~ ... If none are, write ~ . - {written(label)}."
            )
            return


@notice("few clusters")
def few_clusters(store: ColumnStore) -> Iterator[str]:
    """A sandwich needs many."""
    response = store.screening.response
    if response.cluster is None:
        return
    if (telling := len(np.unique(response.cluster[response.event]))) < FEWEST_CLUSTERS:
        yield (
            f"Only {counted(telling, 'cluster')} have events or responses. A variance summed "
            f"over fewer than {FEWEST_CLUSTERS} is unsteady, so p-values and intervals are "
            "rough. If the clusters are sites or batches, use strata() in place of cluster()."
        )


@notice("a stratum has no events")
def strata_without_events(store: ColumnStore) -> Iterator[str]:
    """Among matched sets, that is to be expected."""
    response = store.screening.response
    if response.strata is None or not response.survival:
        return
    idle = np.setdiff1d(response.strata, response.strata[response.event])
    if len(idle) and np.median(np.bincount(response.stratum_numbers)) >= MATCHED_SET:
        yield (
            f"No events were seen in {'stratum' if len(idle) == 1 else 'strata'} "
            f"{listing(response.stratum_names[at] for at in idle)}, whose rows therefore add "
            "nothing. Merge small strata to use them."
        )


@notice("the risk set empties")
def empty_risk_set(store: ColumnStore) -> Iterator[str]:
    """No one is at risk at some time, though subjects enter later."""
    response = store.screening.response
    if response.entry is None:
        return
    # Shifting each stratum past the one before lets one running maximum serve them all.
    groups, order = response.stratum_numbers, np.lexsort((response.entry, response.stratum_numbers))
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
