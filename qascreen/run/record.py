"""The record of a finished screen, from which a result is made."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints, take_from_record
from qascreen.core.call import Call
from qascreen.core.features import Block, Catalogue, Census, Source
from qascreen.core.response import Response, usual_size
from qascreen.errors import ScreenError, counted, listing
from qascreen.inputs.dataset import Dataset, Reader
from qascreen.methods.quantile.fitter import QuantileFitter
from qascreen.methods.quantile.method import quantile_fitter
from qascreen.methods.quantile.stepwise import StepwiseFitter
from qascreen.methods.registry import method_for
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import Discoveries, redundancies
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.run.cut_off import CutOff
from qascreen.run.options import Options
from qascreen.run.protocol import SCORED, SKIP_REASONS, Fitter, Method, Scores
from qascreen.storage.migrations import migrated


@dataclass(frozen=True, eq=False)
class Screening:
    """Everything a screen found. Features are known by their positions in the catalogue."""

    options: Options
    call: Call
    response: Response
    catalogue: Catalogue
    reader: Reader
    given: Ints
    given_block: Block | None
    fitter: Fitter
    census: Census
    scores: Scores
    procedure: Callable[[Dataset, Options], "Screening"]  # what made this, to repeat on subsamples
    taken: Mapping[int, int] = field(default_factory=dict)  # in order, with their knots
    path: pd.DataFrame | None = None  # of an iterative screen
    notices: tuple[str, ...] = ()
    fingerprinted: Ints | None = None  # the rows behind the census, if other outcomes shared them
    stored_lesson: str = ""  # what format 4 said of the weights that it learnt

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrated(state))

    @property
    def method(self) -> Method:
        """What the method declares."""
        return method_for(self.options)

    @property
    def censor(self) -> str:
        """The censoring weights of the fitted curves."""
        return self.fitter.censor

    def names(self, positions: Ints) -> pd.Index:
        """Name some features."""
        return self.catalogue.names[positions].rename("feature")

    @property
    def levels(self) -> range:
        """The numbers of the columns of utilities."""
        return range(self.scores.utility.shape[1])

    @cached_property
    def scored(self) -> Ints:
        """The candidates that have a score, in column order."""
        is_scored = self.scores.skip == SCORED
        is_scored[self.given] = False
        return np.flatnonzero(is_scored)

    @cached_property
    def skipped(self) -> dict[int, str]:
        """Why each of the other candidates has none."""
        skip, unusable = self.scores.skip, self.catalogue.unusable
        positions = np.setdiff1d(np.flatnonzero(skip != SCORED), self.given).tolist()
        return {at: unusable.get(at) or SKIP_REASONS[skip[at]] for at in positions}

    def merit(self, level: int | None = None) -> Floats:
        """What the scored features are ordered by, at a level number or over all levels."""
        if level is not None or len(self.levels) == 1:
            return self.scores.utility[self.scored, level or 0]
        return self.fitter.merit(self.scores, self.scored)

    @property
    def by_score_test(self) -> bool:
        """Whether it is a score screen, whose utility is -log10 p."""
        return isinstance(self.fitter, ScoreFitter)

    @property
    def subjects(self) -> Ints:
        """How many subjects have each feature."""
        return self.census.present if self.scores.tests is None else self.scores.tests.subjects

    def tests(self, level: int | None = None) -> tuple[Floats, Floats] | None:
        """Every feature's p-value and q-value, if the method has them."""
        if self.scores.tests is None:
            return None
        return self._p_values(level), self.discoveries(level).q_value

    def _p_values(self, level: int | None) -> Floats:
        if level is None or len(self.levels) == 1:
            return self.scores.tests.p_value
        return 10.0 ** -self.scores.utility[:, level]

    def discoveries(self, level: int | None = None) -> Discoveries:
        """Every feature's q-value, and what it follows from. They are stored with the record."""
        level = level if len(self.levels) > 1 else None
        if level not in self._discoveries:
            p_values, statistics = self._p_values(level), self.scores.tests.statistics
            tested, fitter = self.scored[~np.isnan(p_values[self.scored])], self.fitter
            if isinstance(fitter, ScoreFitter) and statistics is not None and not fitter.taus:
                own = take_from_record(
                    statistics._replace(score=None, variance=None, skewness=None), tested
                )
                found = Discoveries.learnt(own, fitter.contrasts, p_values[tested])
            else:
                found = Discoveries.plain(p_values[tested])
            every = np.full((2, len(p_values)), np.nan)
            every[:, tested] = found[:2]
            self._discoveries[level] = found._replace(q_value=every[0], p_weighted=every[1])
        return self._discoveries[level]

    @cached_property
    def _discoveries(self) -> dict[int | None, Discoveries]:
        return {}

    def order(self, level: int | None = None) -> Ints:
        """The scored features, best first. Ties keep column order."""
        if level not in self._orders:
            order = self.scored[np.argsort(-self.merit(level), kind="stable")]
            if self.taken:
                order = np.r_[list(self.taken), order[~np.isin(order, list(self.taken))]]
            self._orders[level] = order
        return self._orders[level]

    @cached_property
    def _orders(self) -> dict[int | None, Ints]:
        return {}

    def ranks(self, level: int | None = None) -> Ints:
        """The rank of every feature in the catalogue, from 1; 0 for one with no score."""
        ranks = np.zeros(len(self.catalogue.names), np.int64)
        ranks[self.order(level)] = np.arange(1, len(self.scored) + 1)
        return ranks

    def kept(
        self,
        size: int | None = None,
        threshold: float | None = None,
        level: int | None = None,
        fdr: float | None = None,
    ) -> Ints:
        """The top features, by this cut-off or else by that of the call."""
        if size is None and threshold is None and fdr is None:
            size, threshold, fdr = self.options.size, self.options.threshold, self.options.fdr
        utility = self.scores.utility
        return CutOff(size, threshold, fdr).kept(
            self.order(level),
            slice(usual_size(self.response.n_subjects)),
            utility.max(axis=1)
            if level is None and threshold is not None
            else utility[:, level or 0],
            lambda: self.required_tests("fdr=", level)[1],
        )

    def required_tests(self, who: str, level: int | None) -> tuple[Floats, Floats]:
        """Return `tests`, for something that cannot do without."""
        tests = self.tests(level)
        if tests is None or np.isnan(tests[0]).all():
            raise ScreenError(
                f'{who} needs p-values, which this result lacks. Screen with tau="all", '
                """utility="score" or method="cox", or see fit.significance()."""
            )
        return tests

    def with_notices(self, notices: tuple[str, ...]) -> "Screening":
        """Add the notices, keeping the orders that have been worked out."""
        noted = copy.copy(self)
        vars(noted)["notices"] = notices
        return noted

    def dataset(self, source: Source, rows: Ints) -> Dataset:
        """Make the data for the same screen on some of the rows."""
        part = self.response.subset(rows)
        return Dataset(part, self.catalogue, source, self.reader, self.given, self.call)

    def describer(
        self, position: int | None = None, tau: float | None = None
    ) -> QuantileFitter | None:
        """The fitter of one feature's curves, if the method has any.

        One that was taken in has its own knots. A screen that named no levels takes any `tau`.
        """
        fitter, response, options = self.fitter, self.response, self.options
        if position is not None and position in self.taken:
            options = replace(options, knots=self.taken[position])
        elif isinstance(fitter, ScoreFitter):
            fix = "Hold the strata fixed with given=, or use effects()."
            response.refuse("A fitted quantile", ["strata"], fix)
            response.refuse("A fitted quantile", ["arm"], "Use effects() or estimates().")
            taus = fitter.taus or ((tau,) if tau else FollowUp(response).describing_levels())
            options = replace(options, tau=taus, utility="r1", scale="rank")
        else:
            fitter = fitter.marginal if isinstance(fitter, StepwiseFitter) else fitter
            return fitter if isinstance(fitter, QuantileFitter) else None
        return quantile_fitter(response, options, self.given_block)


def record(
    dataset: Dataset,
    options: Options,
    given: Block | None,
    fitter: Fitter,
    census: Census,
    scores: Scores,
    procedure: Callable[[Dataset, Options], Screening],
    fingerprinted: Ints | None = None,
) -> Screening:
    """Make the record of a screen, in which some feature must have a score."""
    response, catalogue, _, reader, positions, call = dataset
    if (tests := scores.tests) is not None and tests.sketch is not None:
        tests.sketch[positions] = tests.sketch[scores.skip != SCORED] = 0
        tests.statistics.redundancy[:] = redundancies(tests.sketch, response.n_subjects)
        scores = scores._replace(tests=tests._replace(sketch=None))
    screening = Screening(
        options, call, response, catalogue, reader, positions, given, fitter, census, scores,
        procedure, fingerprinted=fingerprinted,
    )  # fmt: skip
    if not len(screening.scored):
        why = describe_skipped(screening) if screening.skipped else "every feature is given"
        raise ScreenError(
            f"No feature can be screened on these {counted(len(response), 'row')} "
            f"({why}). Add features that vary, or rows, or lower knots."
        )
    return screening


def describe_skipped(screening: Screening) -> str:
    """List the skipped columns by reason."""
    by_reason: dict[str, list[int]] = {}
    for position, reason in screening.skipped.items():
        by_reason.setdefault(reason.partition(":")[0], []).append(position)
    names = screening.catalogue.names
    return "; ".join(f"{reason}: {listing(names[at], most=3)}" for reason, at in by_reason.items())
