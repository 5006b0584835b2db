"""The outcome as fitters take it, with the design of the study that observed it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.checks import is_number
from qascreen.core.subjects import earlier_spells, first_spells, overlap
from qascreen.errors import ScreenError, quoted

# The parts of a design, as errors name them.
DESIGN = {
    "strata": "strata",
    "entry": "delayed entry",
    "weights": "case weights",
    "competing": "competing risks",
    "cluster": "clusters",
    "arm": "interaction=",
}
MATCHED_SET = 8  # rows, below which a typical stratum is a matched set
LARGE_STRATUM = 30  # rows, from which a stratum ranks its features on its own


def usual_size(n: int, times: int = 1) -> int:
    """Give the paper's number of features to keep for n subjects: ``floor(n / log n)``."""
    return int(times * n / math.log(max(n, 2)))


@dataclass(frozen=True, eq=False)
class Response:
    """The rows in use, by rising time. At a tie events come first, and censorings last."""

    time: Floats
    event: Flags  # all True if the response is complete
    rows: Ints  # where each came from in the data
    label: str  # of the time
    survival: bool
    event_code: int = 1  # 2 for R's 1/2 coding
    dropped: int = 0  # rows with no response
    dropped_for_given: int = 0
    strata: Ints | None = None  # positions in `stratum_names`
    entry: Floats | None = None  # a row is at risk after its entry, up to and at its time
    weights: Floats | None = None  # all positive
    competing: Flags | None = None
    stratum_names: tuple[str, ...] = ()
    dropped_for_design: int = 0  # rows with no stratum, no weight or a weight of 0
    status_reading: str = ""  # which labels were read as what, as format 2 stored it
    status_codes: Ints | None = None  # each row's label, as a place in `status_labels`
    status_labels: tuple[str, ...] = ()
    cluster: Ints | None = None  # rows with the same number belong to one subject
    arm: Floats | None = None  # the exposure of `interaction`: a dose, or a place in `arm_levels`
    arm_levels: tuple[str, ...] = ()
    arm_name: str = ""
    joined_spells: int = 0  # rows that were joined to the next of their subject, as nothing changed

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "subject_numbers"}

    def __len__(self) -> int:
        return len(self.time)

    def subset(self, keep: Ints | Flags) -> "Response":
        """Keep some rows, which must stay in order."""
        by_row = ["time", "event", "rows", *self.design]
        by_row += [] if self.status_codes is None else ["status_codes"]
        return replace(self, **{name: getattr(self, name)[keep] for name in by_row})

    def between(self, start: float, stop: float = np.inf) -> tuple["Response", Ints]:
        """Keep the follow-up after `start` and up to `stop`, and list the rows that have some."""
        entered = True if self.entry is None else self.entry < stop
        rows = np.flatnonzero((self.time > start) & entered)
        part = self.subset(rows)
        within, entry, competing = part.time <= stop, part.entry, part.competing
        return replace(
            part,
            time=np.minimum(part.time, stop),
            event=part.event & within,
            entry=None if entry is None else np.maximum(entry, start),
            competing=None if competing is None else competing & within,
        ), rows

    def from_landmark(self, start: Any) -> tuple["Response", Ints]:
        """Do that for a user's `start`."""
        if not self.survival:
            raise ScreenError("start must be left out: only a Surv response has a follow-up.")
        if not is_number(start):
            raise ScreenError(f"start must be a time, such as 2, not {quoted(start)}.")
        later, rows = self.between(start)
        if not later.event.any():
            raise ScreenError(f"No event comes after start={start:g}. Start earlier.")
        return later, rows

    @property
    def unstratified(self) -> "Response":
        """The same rows, with no strata."""
        return replace(self, strata=None)

    @property
    def design(self) -> list[str]:
        """The parts of `DESIGN` that this study has."""
        return [part for part in DESIGN if getattr(self, part) is not None]

    def refuse(self, who: str, parts: Any, fix: str) -> None:
        """Stop if the study has any of `parts`, for which `who` cannot allow."""
        found = [DESIGN[part] for part in self.design if part in parts]
        if found:
            raise ScreenError(f"{who} cannot allow for {' or '.join(found)}. {fix}")

    @property
    def rows_read(self) -> int:
        """How many rows the data had."""
        dropped = self.dropped + self.dropped_for_given + self.dropped_for_design
        return len(self) + dropped + self.joined_spells

    @property
    def ended(self) -> Flags:
        """The rows with an event of either kind."""
        return self.event if self.competing is None else self.event | self.competing

    @property
    def case_weights(self) -> Floats:
        """The case weights, scaled to a mean of 1 over the subjects."""
        return np.ones(len(self)) if self.weights is None else self.weights / self.mean_weight

    @property
    def mean_weight(self) -> float:
        """The subjects' mean case weight."""
        if self.weights is None:
            return 1.0
        return float(np.average(self.weights, weights=self.subject_fractions))

    @property
    def stratum_numbers(self) -> Ints:
        """Each row's stratum, numbered from 0 with none empty."""
        if self.strata is None:
            return np.zeros(len(self), np.int64)
        return (np.cumsum(np.bincount(self.strata) > 0) - 1)[self.strata]

    @property
    def rank_pools(self) -> Ints:
        """Number the groups within which features are ranked: large strata, and all the rest."""
        groups = self.stratum_numbers
        if self.strata is None:
            return groups
        large = np.bincount(groups, self.subject_fractions)[groups] + 1e-6 >= LARGE_STRATUM
        return np.unique(np.where(large, groups, -1), return_inverse=True)[1]

    @property
    def cluster_numbers(self) -> Ints:
        """Each row's cluster, numbered from 0 with none empty. Without clusters, its own place."""
        if self.cluster is None:
            return np.arange(len(self))
        return np.unique(self.cluster, return_inverse=True)[1]

    @property
    def n_clusters(self) -> int:
        """How many independent units there are."""
        return len(self) if self.cluster is None else len(np.unique(self.cluster))

    @cached_property
    def subject_numbers(self) -> Ints:
        """Each row's subject, numbered from 0.

        If no cluster has two rows at risk at once, each is one subject. Otherwise clusters are
        families or the like, and a subject is a chain of spells that carry on from one another.
        """
        if self.cluster is None or self.entry is None:
            return np.arange(len(self))
        if not overlap(self.cluster, self.entry, self.time):
            return self.cluster_numbers
        return np.unique(first_spells(self.earlier_spells), return_inverse=True)[1]

    @property
    def n_subjects(self) -> int:
        """How many subjects there are."""
        return int(self.subject_numbers.max(initial=-1)) + 1

    @property
    def subject_fractions(self) -> Floats | None:
        """Each row's share of its subject's time at risk; None if every row is a whole subject."""
        if self.entry is None or self.n_subjects == len(self):
            return None
        durations = self.time - self.entry
        return durations / np.bincount(self.subject_numbers, durations)[self.subject_numbers]

    def count_subjects(self, present: Flags) -> Ints:
        """Count the subjects that have any of each of some (b, n) sets of rows."""
        if self.n_subjects == len(self):
            return np.count_nonzero(present, axis=1)
        order = np.argsort(self.subject_numbers, kind="stable")
        starts = np.searchsorted(self.subject_numbers[order], np.arange(self.n_subjects))
        return np.count_nonzero(np.logical_or.reduceat(present[:, order], starts, axis=1), axis=1)

    @property
    def earlier_spells(self) -> Ints:
        """The censored row of the same cluster from which each row carries on, or -1."""
        if self.cluster is None or self.entry is None:
            return np.full(len(self), -1)
        return earlier_spells(self.cluster, self.entry, self.time, self.ended, self.rows)

    @property
    def first_spells(self) -> Flags:
        """Flag the rows that carry on from no earlier row of the same subject."""
        return self._entered_before(np.ones(len(self), bool))

    @property
    def before_any_event(self) -> Flags:
        """Flag the rows that carry on from no event of the same subject."""
        return self._entered_before(self.event)

    def _entered_before(self, ending: Flags) -> Flags:
        """Clusters are taken for subjects, and not families, only if some row resumes another."""
        if self.cluster is None or self.entry is None or not self.resumed.any():
            return np.ones(len(self), bool)
        earliest = np.full(self.cluster.max() + 1, np.inf)
        np.minimum.at(earliest, self.cluster[ending], self.time[ending])
        return self.entry < earliest[self.cluster]

    @property
    def resumed(self) -> Flags:
        """Flag the rows at whose end another row of the same cluster starts."""
        if self.cluster is None or self.entry is None:
            return np.zeros(len(self), bool)
        return np.isin(self.cluster + 1j * self.time, self.cluster + 1j * self.entry)

    @property
    def resampling_units(self) -> Ints | None:
        """Number the groups of rows that a subsample must keep whole: clusters and matched sets."""
        groups = self.stratum_numbers
        if not (groups.any() and np.median(np.bincount(groups)) < MATCHED_SET):
            return None if self.cluster is None else self.cluster_numbers
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        sets, size = groups.max() + 1, groups.max() + 1 + len(self)
        links = coo_array((np.ones(len(self)), (groups, sets + self.cluster_numbers)), (size, size))
        return connected_components(links, directed=False)[1][groups].astype(np.int64)

    @property
    def arms(self) -> Floats:
        """The exposure; all 0 if there is none."""
        return np.zeros(len(self)) if self.arm is None else self.arm

    @property
    def exposure_columns(self) -> Floats:
        """An indicator for each arm but the first, or the standardised dose."""
        arms = self.arms
        if self.arm_levels:
            return (arms == np.unique(arms)[1:, None]).astype(float)
        return ((arms - arms.mean()) / (arms.std() or 1.0))[None]

    @property
    def floor(self) -> float:
        """What no quantile can lie below: 0 for survival times that never do."""
        return 0.0 if self.survival and self.time[0] >= 0 else -np.inf

    @property
    def dense_ranks(self) -> Ints:
        """Number the distinct times from 1, for libraries that refuse times below 0."""
        return np.cumsum(np.r_[True, self.time[1:] != self.time[:-1]])
