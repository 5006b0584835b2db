"""The outcome as methods take it, with the design of the study that observed it."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qascreen.core import subjects
from qascreen.core.arrays import Flags, Floats, Ints, standard_deviation
from qascreen.core.checks import is_number
from qascreen.errors import ScreenError, quoted

# The fields of `Response` that make up a design, with the words that errors use for them.
DESIGN = {
    "strata": "strata",
    "entry": "delayed entry",
    "weights": "case weights",
    "competing": "competing risks",
    "cluster": "clusters",
    "arm": "interaction=",
}

# If the median stratum has fewer rows than this, the strata are taken for matched sets.
MATCHED_SET = 8

# A stratum of at least this many subjects ranks its features on its own.
LARGE_STRATUM = 30

# The fractions of a subject's spells may add up to a little less than 1, by round-off.
SUBJECT_COUNT_TOLERANCE = 1e-6


def usual_size(n: int, times: int = 1) -> int:
    """Give the paper's number of features to keep for n subjects: ``floor(times * n / log n)``."""
    return int(times * n / math.log(max(n, 2)))


@dataclass(frozen=True, eq=False)
class Response:
    """The n rows in use, by rising time.

    At a tie, events come first, then competing events, and censorings last. Every array has shape
    (n,). A part of the design that the study lacks is None.
    """

    time: Floats  # or the value, for a response that is no survival time
    event: Flags  # all True if the response is complete
    rows: Ints  # where each row came from in the data
    label: str  # the name of the time
    survival: bool  # whether it was given as a Surv
    event_code: int = 1  # what marked an event in the data: 2 for R's 1/2 coding
    dropped: int = 0  # rows with no response
    dropped_for_given: int = 0  # rows with a missing covariate
    strata: Ints | None = None  # positions in `stratum_names`
    entry: Floats | None = None  # a row is at risk after its entry, up to and at its time
    weights: Floats | None = None  # case weights as they were given, all positive
    competing: Flags | None = None  # the rows that ended in a competing event
    stratum_names: tuple[str, ...] = ()
    stratum_variables: tuple[str, ...] = ()  # the columns or terms that the strata cross
    dropped_for_design: int = 0  # rows with a missing part of the design, or a weight of 0
    status_reading: str = ""  # which labels were read as what, as format 2 stored it
    status_codes: Ints | None = None  # each row's label, as a position in `status_labels`
    status_labels: tuple[str, ...] = ()  # of the column that the status was computed from
    cluster: Ints | None = None  # rows with the same number belong to one subject or family
    arm: Floats | None = None  # the exposure of `interaction`: a dose, or a place in `arm_levels`
    arm_levels: tuple[str, ...] = ()  # empty for a dose
    arm_name: str = ""
    joined_spells: int = 0  # rows that were joined to the next of their subject, as nothing changed

    def __len__(self) -> int:
        return len(self.time)

    def __getstate__(self) -> dict[str, object]:
        """Leave the cached subject numbers out of a pickle."""
        state = dict(vars(self))
        state.pop("subject_numbers", None)
        return state

    # Parts of the study

    def subset(self, keep: Ints | Flags) -> "Response":
        """Keep some rows, which must stay in order of time."""
        names = ["time", "event", "rows", *self.design]
        if self.status_codes is not None:
            names.append("status_codes")
        kept = {name: getattr(self, name)[keep] for name in names}
        return replace(self, **kept)

    def between(self, start: float, stop: float = np.inf) -> tuple["Response", Ints]:
        """Keep the follow-up in (start, stop], and give the positions of the rows that have some.

        A row that outlasts `stop` is censored there.
        """
        at_risk = self.time > start
        if self.entry is not None:
            at_risk &= self.entry < stop
        kept = np.flatnonzero(at_risk)
        part = self.subset(kept)

        ends_within = part.time <= stop
        entry = None if part.entry is None else np.maximum(part.entry, start)
        competing = None if part.competing is None else part.competing & ends_within
        window = replace(
            part,
            time=np.minimum(part.time, stop),
            event=part.event & ends_within,
            entry=entry,
            competing=competing,
        )
        return window, kept

    def from_landmark(self, start: object) -> tuple["Response", Ints]:
        """Check a user's landmark time, and keep the follow-up after it, as `between` does."""
        if not self.survival:
            raise ScreenError("start must be left out: only a Surv response has a follow-up.")
        if not is_number(start):
            raise ScreenError(f"start must be a time, such as 2, not {quoted(start)}.")
        later, kept = self.between(start)
        if not later.event.any():
            raise ScreenError(f"No event comes after start={start:g}. Start earlier.")
        return later, kept

    @property
    def unstratified(self) -> "Response":
        """The same rows, with no strata."""
        return replace(self, strata=None)

    # The design as a whole

    @property
    def design(self) -> list[str]:
        """The parts of `DESIGN` that this study has."""
        return [part for part in DESIGN if getattr(self, part) is not None]

    def refuse(self, who: str, parts: Collection[str], fix: str) -> None:
        """Raise an error if the study has any of these `parts` of `DESIGN`.

        `who` names the function or option that cannot allow for them, and `fix` says what to do.
        """
        found = [DESIGN[part] for part in self.design if part in parts]
        if found:
            raise ScreenError(f"{who} cannot allow for {' or '.join(found)}. {fix}")

    @property
    def rows_read(self) -> int:
        """How many rows the data had."""
        dropped = self.dropped + self.dropped_for_given + self.dropped_for_design
        return len(self) + dropped + self.joined_spells

    # Times and events

    @property
    def ended(self) -> Flags:
        """The rows with an event of either kind: the one of interest, or a competing one."""
        if self.competing is None:
            return self.event
        return self.event | self.competing

    @property
    def floor(self) -> float:
        """The least that a quantile can be: 0 for survival times of which none is negative."""
        if self.survival and self.time[0] >= 0:
            return 0.0
        return -np.inf

    @property
    def dense_ranks(self) -> Ints:
        """Number the distinct times from 1, for libraries that refuse times below 0."""
        is_new_time = np.r_[True, self.time[1:] != self.time[:-1]]
        return np.cumsum(is_new_time)

    # Case weights

    @property
    def case_weights(self) -> Floats:
        """The case weights, scaled to a mean of 1 over the subjects. Without any, all are 1."""
        if self.weights is None:
            return np.ones(len(self))
        return self.weights / self.mean_weight

    @property
    def mean_weight(self) -> float:
        """The mean case weight, in which a subject counts once however many spells it has."""
        if self.weights is None:
            return 1.0
        return float(np.average(self.weights, weights=self.subject_fractions))

    # Strata

    @property
    def stratum_numbers(self) -> Ints:
        """Each row's stratum, numbered from 0 with none empty. Without strata, all are 0."""
        if self.strata is None:
            return np.zeros(len(self), np.int64)
        is_occupied = np.bincount(self.strata) > 0
        new_numbers = np.cumsum(is_occupied) - 1
        return new_numbers[self.strata]

    @property
    def rank_pools(self) -> Ints:
        """Number from 0 the pools of rows within which features are ranked.

        Each large stratum is a pool, and all the small strata together make one more.
        """
        strata = self.stratum_numbers
        if self.strata is None:
            return strata
        sizes = np.bincount(strata, self.subject_fractions)
        is_large = sizes + SUBJECT_COUNT_TOLERANCE >= LARGE_STRATUM
        pools = np.where(is_large[strata], strata, -1)
        return _numbered_from_zero(pools)

    # Clusters

    @property
    def cluster_numbers(self) -> Ints:
        """Each row's cluster, numbered from 0 with none empty. Without clusters, its position."""
        if self.cluster is None:
            return np.arange(len(self))
        return _numbered_from_zero(self.cluster)

    @property
    def n_clusters(self) -> int:
        """How many independent units there are: clusters, or else rows."""
        if self.cluster is None:
            return len(self)
        return len(np.unique(self.cluster))

    @property
    def resampling_units(self) -> Ints | None:
        """Number the sets of rows that a subsample must keep whole: clusters and matched sets.

        It is None if every row may be drawn on its own.
        """
        strata = self.stratum_numbers
        is_matched = strata.any() and np.median(np.bincount(strata)) < MATCHED_SET
        if is_matched:
            return _linked_sets(strata, self.cluster_numbers)
        if self.cluster is None:
            return None
        return self.cluster_numbers

    # Subjects, who may have several spells of follow-up (see subjects.py)

    @cached_property
    def subject_numbers(self) -> Ints:
        """Each row's subject, numbered from 0.

        If no cluster has two rows at risk at once, each is one subject. Otherwise clusters are
        families or the like, and a subject is a chain of spells that carry on from one another.
        """
        if self.cluster is None or self.entry is None:
            return np.arange(len(self))
        if not subjects.overlap(self.cluster, self.entry, self.time):
            return self.cluster_numbers
        start_of_chain = subjects.first_spells(self.earlier_spells)
        return _numbered_from_zero(start_of_chain)

    @property
    def n_subjects(self) -> int:
        """How many subjects there are."""
        return int(self.subject_numbers.max(initial=-1)) + 1

    @property
    def subject_fractions(self) -> Floats | None:
        """Each row's fraction of its subject's time at risk; None if every row is a subject."""
        if self.entry is None or self.n_subjects == len(self):
            return None
        durations = self.time - self.entry
        subject_totals = np.bincount(self.subject_numbers, durations)
        return durations / subject_totals[self.subject_numbers]

    def count_subjects(self, present: Flags) -> Ints:
        """Count the subjects with at least one row in each of b sets of rows.

        `present` has shape (b, n), and the counts have shape (b,).
        """
        if self.n_subjects == len(self):
            return np.count_nonzero(present, axis=1)
        by_subject = np.argsort(self.subject_numbers, kind="stable")
        starts = np.searchsorted(self.subject_numbers[by_subject], np.arange(self.n_subjects))
        subject_is_present = np.logical_or.reduceat(present[:, by_subject], starts, axis=1)
        return np.count_nonzero(subject_is_present, axis=1)

    @property
    def earlier_spells(self) -> Ints:
        """The censored row of the same cluster from which each row carries on, or -1."""
        if self.cluster is None or self.entry is None:
            return np.full(len(self), -1)
        return subjects.earlier_spells(self.cluster, self.entry, self.time, self.ended, self.rows)

    @property
    def resumed(self) -> Flags:
        """Flag the rows at whose end another row of the same cluster starts."""
        if self.cluster is None or self.entry is None:
            return np.zeros(len(self), bool)
        return subjects.resumed(self.cluster, self.entry, self.time)

    @property
    def first_spells(self) -> Flags:
        """Flag the rows that carry on from no earlier row of the same subject."""
        every_row = np.ones(len(self), bool)
        return self._entered_before_end_of(every_row)

    @property
    def before_any_event(self) -> Flags:
        """Flag the rows that carry on from no event of the same subject."""
        return self._entered_before_end_of(self.event)

    def _entered_before_end_of(self, flagged: Flags) -> Flags:
        """Flag the rows that entered before any `flagged` row of their cluster had ended.

        If no row resumes another, the clusters are taken for families, whose members do not
        follow on from one another. Every row is then flagged.
        """
        if self.cluster is None or self.entry is None or not self.resumed.any():
            return np.ones(len(self), bool)
        earliest_end = np.full(self.cluster.max() + 1, np.inf)
        np.minimum.at(earliest_end, self.cluster[flagged], self.time[flagged])
        return self.entry < earliest_end[self.cluster]

    # The exposure of `interaction=`

    @property
    def arms(self) -> Floats:
        """Each row's arm or dose; all 0 if there is no exposure."""
        if self.arm is None:
            return np.zeros(len(self))
        return self.arm

    @property
    def exposure_columns(self) -> Floats:
        """Code the exposure, in shape (columns, n).

        Arms have an indicator for each but the first. A dose is standardised, and is one column.
        """
        arms = self.arms
        if self.arm_levels:
            later_arms = np.unique(arms)[1:]
            return (arms == later_arms[:, None]).astype(float)
        return standardised(arms)[None, :]


def standardised(values: Floats) -> Floats:
    """Give a vector mean 0 and, unless it is constant, standard deviation 1."""
    centred = values - values.mean()
    deviation = standard_deviation(values)
    if deviation == 0:
        return centred
    return centred / deviation


def _numbered_from_zero(labels: Ints) -> Ints:
    """Replace each label by its position among the sorted distinct labels."""
    _, positions = np.unique(labels, return_inverse=True)
    return positions


def _linked_sets(matched_sets: Ints, clusters: Ints) -> Ints:
    """Number the smallest units of rows that split neither a matched set nor a cluster.

    They are the connected components of a graph with a node for each matched set and for each
    cluster, in which every row joins its set to its cluster.
    """
    # Few studies need these, and they are slow to import.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n_rows = len(matched_sets)
    n_sets = matched_sets.max() + 1
    n_nodes = n_sets + n_rows  # there are at most as many clusters as rows
    cluster_nodes = n_sets + clusters
    edges = coo_array((np.ones(n_rows), (matched_sets, cluster_nodes)), shape=(n_nodes, n_nodes))
    _, component_of_node = connected_components(edges, directed=False)
    return component_of_node[matched_sets].astype(np.int64)
