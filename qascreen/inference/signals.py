"""Reduce a screen's discoveries to independent signals, by screening again given their leads."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from qascreen.core.arrays import Flags, Floats, Ints, concatenate_records
from qascreen.core.features import Block
from qascreen.errors import ScreenError, listing
from qascreen.inputs.outcome.arms import check_arms
from qascreen.methods.score.findings import ScoreDetails
from qascreen.numerics.bases.basis import indicators
from qascreen.run.execution.blas import one_blas_thread
from qascreen.run.execution.task import Task
from qascreen.run.options import EVERY_LEVEL
from qascreen.run.protocol import Fitter
from qascreen.run.scores import SCORED, Scores
from qascreen.run.store import ColumnStore

FAMILY_WISE = 0.05  # the chance that noise gives a signal
# A lead is chosen again among the features that ever had this -log10 p, and this share of the best.
RIVAL_EVIDENCE, RIVAL_SHARE = 2.0, 1 / 3
TIED = 1e-4  # the share of their -log10 p within which features cannot be told apart
FEWEST_LEFT = 0.5  # the share of the events that must have all the leads
SWAPS = 3  # for each lead, after which the leads are taken as they are


class Scan(NamedTuple):
    """Every feature's test, given some leads."""

    evidence: Floats  # (p,) -log10 p; NaN where there is no test
    pattern: Ints  # (p,)

    @classmethod
    def of(cls, scores: Scores) -> "Scan":
        """Take it from the scores of some features."""
        tests = scores.tests
        assert tests is not None
        if isinstance(scores.details, ScoreDetails):
            evidence = scores.details.evidence
            pattern = scores.details.pattern
        else:  # Cox's p-value may be too small to hold
            far = np.where(tests.z == tests.z, -log_ndtr(-np.abs(tests.z)), scores.utility[:, 0])
            near = -np.log10(np.maximum(tests.p_value, 1e-300))
            evidence = np.where(near >= 300, np.fmax(far / np.log(10), 300), near)
            pattern = np.zeros(len(near), np.int8)
        return cls(np.where(scores.skip == SCORED, evidence, np.nan), pattern)

    @property
    def best(self) -> int:
        """The feature with the most evidence. Of duplicates, it is the first."""
        evidence = np.nan_to_num(self.evidence)
        return int(np.argmax(evidence >= evidence.max() * (1 - TIED)))


class Found(NamedTuple):
    """The outcome of a search."""

    leads: list[int]  # strongest first
    scans: list[Scan]  # for each lead, given the others
    alone: Scan  # the screen's own
    left: Scan  # given all the leads
    stopped: str  # why the search ended while a further feature may pass


class _CannotJoin(ScreenError):
    """The rows that have all the leads cannot carry their model, or it never settles."""


@dataclass(frozen=True, eq=False)
class _Conditional:
    """Scans a block on the rows that have all the leads."""

    fitter: Any
    rows: Ints | None

    def __call__(self, block: Block) -> Scan:
        return Scan.of(
            self.fitter.score(block if self.rows is None else block.take_rows(self.rows))
        )


class Search:
    """Forward selection, in which each lead is then chosen again given the others."""

    def __init__(self, store: ColumnStore) -> None:
        screening = store.screening
        if not (screening.options.tau == EVERY_LEVEL or screening.options.method == "cox"):
            raise ScreenError(
                "signals() needs one p-value for each feature, over all of follow-up. Screen with "
                'tau="all" or method="cox".'
            )
        screening.required_tests("signals()", None)
        self.store, self.threshold = store, np.log10(len(screening.scored) / FAMILY_WISE)
        self.candidates = np.isin(np.arange(len(screening.catalogue.names)), screening.scored)
        self._whole = {frozenset[int](): self._among(Scan.of(screening.scores), [])}
        self._partial: dict[frozenset[int], tuple[Scan, Flags]] = {}

    @one_blas_thread()
    def run(self, limit: int) -> Found:
        """Search, for up to `limit` signals."""
        leads: list[int] = []
        left, stopped, passed_over = self._scan([]), "", list[int]()
        while self._passes(left, left.best):
            if len(leads) == limit or len(self._whole) + len(passed_over) > 3 * limit + 2:
                stopped = f"the search met its limit of {limit}. For more, pass limit={2 * limit}"
                break
            try:
                more = self._chosen_again([*leads, left.best])
                leads, left = more, self._scan(more)
            except _CannotJoin:
                passed_over.append(left.best)
                self.candidates[left.best] = False
                left = self._scan(leads)
        if passed_over:
            names = listing(self.store.screening.catalogue.names[passed_over])
            stopped = f"{stopped}. Also, " * bool(stopped) + (
                f"{names} passed beside the leads, but had to be left out: too few subjects or "
                "events have those and the leads together"
            )
        scans = {lead: self._given_others(leads, lead) for lead in leads}
        leads.sort(key=lambda lead: -scans[lead].evidence[lead])
        return Found(
            leads, [scans[lead] for lead in leads], self._whole[frozenset()], left, stopped
        )

    def _passes(self, scan: Scan, feature: int) -> bool:
        return bool(scan.evidence[feature] > self.threshold)

    def _chosen_again(self, leads: list[int]) -> list[int]:
        """Put better features in the leads' places, and drop those that fail, until all stand.

        Leads with missing values are tested on different rows, so this could go round in a circle.
        """
        events, tried = self.store.screening.response.event, set[frozenset[int]]()
        known = ~np.isnan(self.store.block(np.array(leads)).x[:, events])
        if len(leads) > 1 and known.all(axis=0).sum() < FEWEST_LEFT * known.sum(axis=1).max():
            raise _CannotJoin
        while (key := frozenset(leads)) not in self._whole and key not in tried:
            tried.add(key)
            strengths = []
            for lead in leads:
                scan = self._given_others(leads, lead)
                strengths.append(np.nan_to_num(scan.evidence[lead]))
                better = strengths[-1] < scan.evidence[scan.best] * (1 - TIED)
                if better and self._passes(scan, scan.best) and len(tried) <= SWAPS * len(leads):
                    leads = [scan.best if each == lead else each for each in leads]
                    break
            else:
                if min(strengths) > self.threshold:
                    return leads
                leads = [each for each in leads if each != leads[np.argmin(strengths)]]
        raise _CannotJoin

    def _scan(self, leads: list[int]) -> Scan:
        """Test every feature."""
        if (key := frozenset(leads)) not in self._whole:
            self._whole[key] = self._among(Scan(*self.store.run(self._task(leads))), leads)
        return self._among(self._whole[key], leads)

    def _given_others(self, leads: list[int], lead: int) -> Scan:
        """Test the features that could rival a lead. The rest are too weak for it to matter."""
        others = [each for each in leads if each != lead]
        if (key := frozenset(others)) in self._whole:
            return self._scan(others)
        rivals = np.isin(np.arange(len(self.candidates)), leads)
        for evidence, _ in self._whole.values():
            rivals |= evidence >= max(RIVAL_EVIDENCE, RIVAL_SHARE * np.fmax.reduce(evidence))
        latest = next(reversed(self._whole.values()))
        known, done = self._partial.get(key, (latest, rivals & False))
        scan = Scan(*(np.where(done, old, new) for old, new in zip(known, latest, strict=True)))
        if len(at := np.flatnonzero(rivals & ~done)):
            scan.evidence[at], scan.pattern[at] = self.store.run(self._task(others), at)
        self._partial[key] = self._among(scan, others), rivals | done
        return self._partial[key][0]

    def _among(self, scan: Scan, leads: list[int]) -> Scan:
        evidence = np.where(self.candidates, scan.evidence, np.nan)
        evidence[leads] = np.nan
        return Scan(evidence, scan.pattern)

    def _task(self, leads: list[int]) -> Task:
        """Set up the screen's own method, with the leads among the covariates."""
        held = self.store.block(np.array(sorted(leads)))
        rows = np.flatnonzero((held.x == held.x).all(axis=0))
        try:
            fitter = self._fitter(leads, held, rows)
        except ScreenError as error:
            raise _CannotJoin(str(error)) from None
        read, places = self.store.rows_to_read(rows)
        scan = _Conditional(fitter, places)
        return Task(scan, read, fitter.cost, "finding signals", fitter.least_block)

    def _fitter(self, leads: list[int], held: Block, rows: Ints) -> Fitter:
        screening, response = self.store.screening, self.store.screening.response
        if not response.event[rows].any():
            raise ScreenError("No uncensored row has all the leads.")
        given = concatenate_records(
            [each for each in (screening.given_block, held) if each is not None]
        )
        given, response = given.take_rows(rows), response.subset(rows)
        check_arms(response)
        if response.arm is not None and not screening.by_score_test:
            # The score test frees a feature of the leads before it multiplies by the exposure.
            given = given.joined(_products(held.take_rows(rows), response.exposure_columns))
        options = replace(screening.options, given=(*screening.options.given, *leads))
        fitter = screening.method.fitter(response, options, given)
        fitter.set_up()
        return fitter


def _products(leads: Block, exposure: Floats) -> Block:
    pairs = zip(leads.x, leads.categorical, strict=True)
    lines = np.vstack([indicators(x)[1:] if factor else x - x.mean() for x, factor in pairs])
    x = (lines[:, None] * exposure).reshape(-1, lines.shape[1])
    return Block(x, np.zeros(len(x), bool), np.full(len(x), x.shape[1]))


def credible_set(scan: Scan, lead: int, coverage: float) -> tuple[Ints, Floats]:
    """Weigh each feature by 1 / p. List the fewest that hold the `coverage`, with their weights."""
    evidence = np.nan_to_num(scan.evidence, nan=-np.inf)
    weights = 10.0 ** (evidence - evidence.max())
    order, weights = np.argsort(-evidence, kind="stable"), weights / weights.sum()
    last = order[min(int(np.cumsum(weights[order]).searchsorted(coverage)), len(order) - 1)]
    members = order[(evidence[order] >= evidence[last] * (1 - TIED)) & (order != lead)]
    return np.r_[lead, members], weights[np.r_[lead, members]]
