"""Run marginal screens. One outcome is the case of many with one member.

Outcomes that can share each feature's shapes are screened in one pass over the data, a *round*.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.errors import ScreenError
from qascreen.inputs.dataset import Dataset
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.methods.registry import make_fitter
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import ScoreTest, SharedRows, score_together
from qascreen.numerics.loading import load_block
from qascreen.run.execution.blas import one_blas_thread
from qascreen.run.execution.blocks import run_blocks
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.task import Task
from qascreen.run.execution.threads import map_threads, thread_count
from qascreen.run.options import Options
from qascreen.run.preparation import checked_covariates, read_features
from qascreen.run.protocol import Scores, subjects_and_events
from qascreen.run.record import Screening, record

MOST_ROWS = 0.9  # of those of its round, that an outcome needs to share their shapes
ROUND_CELLS = 3_000_000  # rows times outcomes whose null models are held at once: about 500 MB
ANCHORS = 8  # features by whose values rows with the same outcome are put in order


class Plan(NamedTuple):
    """An outcome that is ready to be screened."""

    name: Hashable
    dataset: Dataset
    options: Options
    given: Block | None
    fitter: Any


def screen_marginally(dataset: Dataset, options: Options) -> Screening:
    """Score every feature with the method that the options ask for."""
    ((_, found),) = screen_each({"": (dataset, options)}, False)
    if isinstance(found, ScreenError):
        raise found
    return found


def screen_each(
    outcomes: Mapping[Hashable, tuple[Dataset, Options]], progress: bool | str
) -> Iterator[tuple[Hashable, Screening | ScreenError]]:
    """Yield each outcome's record, or why it has none."""
    kinds: dict[Hashable, list[Plan]] = defaultdict(list)
    for name, (dataset, options) in outcomes.items():
        try:
            given = checked_covariates(dataset, options)
            plan = Plan(
                name, dataset, options, given, make_fitter(dataset.response, options, given)
            )
            kinds[_kind(plan) if len(outcomes) > 1 else name].append(plan)
        except ScreenError as error:
            yield name, error
    with Progress(sum(map(len, kinds.values())), progress, "outcomes", "outcomes") as bar:
        for rows, plans in (each for kind in kinds.values() for each in _rounds(kind)):
            yield from _screen_round(rows, plans)
            bar.advance(len(plans))


def _kind(plan: Plan) -> Hashable:
    """Outcomes of one kind have the same features, levels, strata and covariates' functions."""
    response, catalogue = plan.dataset.response, plan.dataset.catalogue
    shares = isinstance(plan.fitter, ScoreFitter) and response.subject_fractions is None
    if not shares or response.arm is not None:
        return id(plan.fitter)
    levels = tuple((at, *own) for at, own in catalogue.levels.items())
    knots = SharedRows.knots(plan.given, response)
    return (*catalogue.names,), levels, (*plan.dataset.given,), response.stratum_names, knots


def _rounds(kind: list[Plan]) -> Iterator[tuple[Ints | None, list[Plan]]]:
    """Give as many outcomes as fit in memory, with the rows that they share unless they are one."""
    while kind:
        first, *others = sorted(kind, key=lambda plan: -len(plan.dataset.response))
        rows, members, kind = first.dataset.response.rows, [first], []
        for plan in others:
            both = np.union1d(rows, plan.dataset.response.rows)
            fits = len(plan.dataset.response) >= MOST_ROWS * len(both)
            rows = both if fits else rows
            (members if fits else kind).append(plan)
        count = min(-(-len(members) * len(rows) // ROUND_CELLS), len(members))
        for start in range(count):
            yield rows if members[1:] else None, members[start::count]


def _screen_round(shared: Ints | None, plans: list[Plan]) -> Iterator[tuple[Hashable, Any]]:
    _, first, options, given, fitter = plans[0]
    with ExitStack() as held:
        bar = Progress(len(first.catalogue.names), options.progress)
        held.callback(bar.__exit__)
        with ExitStack() as setting_up:
            if given is not None:  # only a null model takes long to set up
                held.enter_context(one_blas_thread())
                setting_up.enter_context(bar.setting_up())
            work: Callable[[Block], Any] = partial(_score_alone, fitter)
            if isinstance(fitter, ScoreFitter):
                tests = _score_tests(shared, plans)
                pairs = list(zip(plans, tests, strict=True))
                yield from (
                    (plan.name, test) for plan, test in pairs if isinstance(test, Exception)
                )
                pairs = [pair for pair in pairs if isinstance(pair[1], ScoreTest)]
                if not pairs:
                    return
                plans, work = [plan for plan, _ in pairs], _ScoreRound.of(pairs, shared)
            rows, cost = first.response.rows if shared is None else shared, fitter.cost
        cost *= 0.8 + 0.2 * len(plans)
        task = Task(work, rows, cost, least_block=fitter.least_block, first_reading=True)
        census, found = run_blocks(task, first.source, first.catalogue, options.n_jobs, bar)
    for plan, scores in zip(plans, found, strict=True):
        own = census if shared is None else census._replace(present=scores.tests.subjects)
        yield plan.name, _tried(record, *plan[1:], own, scores, screen_marginally, shared)


def _tried(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except ScreenError as error:
        return error


def _score_alone(fitter: Any, block: Block) -> tuple[Scores]:
    return (fitter.score(block),)


def _score_tests(rows: Ints | None, plans: list[Plan]) -> list[ScoreTest | ScreenError]:
    """Fit each outcome's null model."""
    (_, first, options, given, _), shared = plans[0], None
    if rows is not None:
        strata = np.zeros(len(rows), int)
        for response in (plan.dataset.response for plan in plans):
            if response.strata is not None:
                strata[rows.searchsorted(response.rows)] = response.strata
        given = given and load_block(first.source.read(first.given), rows, given.categorical)[0]
        shared = SharedRows.of(np.unique(strata, return_inverse=True)[1], given, first.response)

    def fit(plan: Plan) -> ScoreTest:
        response, among = plan.dataset.response, None
        if shared is not None and rows is not None:
            among = shared, rows.searchsorted(response.rows)
        test = ScoreTest(response, plan.given, plan.fitter.taus, among, partial(_anchors, plan))
        plan.fitter.null_fit = test.null_fit
        return test

    with Progress(len(plans), len(plans) > 1 and options.progress, "setting up", "outcomes") as bar:
        threads = thread_count(options.n_jobs)
        return map_threads(partial(_tried, fit), plans, threads, lambda _: bar.advance(1))


def _anchors(plan: Plan) -> Floats:
    """Read the features whose names come first, so that the order of the columns cannot matter."""
    names = [*map(str, plan.dataset.catalogue.names.tolist())]
    firsts = heapq.nsmallest(ANCHORS, range(len(names)), key=names.__getitem__)
    return read_features(plan.dataset, np.array(firsts)).x


@dataclass(frozen=True, eq=False)
class _ScoreRound:
    """Gives each outcome's `Scores` of a block."""

    fitters: list[ScoreFitter]
    tests: list[ScoreTest]
    counted: Floats | None  # (2 * outcomes, n) each one's subjects and events, among shared rows

    @classmethod
    def of(cls, pairs: list[tuple[Plan, Any]], rows: Ints | None) -> "_ScoreRound":
        fitters, tests = [plan.fitter for plan, _ in pairs], [test for _, test in pairs]
        if rows is None:
            return cls(fitters, tests, None)
        counted = np.zeros((len(pairs), 2, len(rows)), np.float32)
        for (subjects, events), fitter in zip(counted, fitters, strict=True):
            places = rows.searchsorted(fitter.response.rows)
            subjects[places], events[places] = 1.0, counted_rows(fitter.response)
        return cls(fitters, tests, counted.reshape(-1, len(rows)))

    def __call__(self, block: Block) -> tuple[Scores, ...]:
        counts: Any
        if self.counted is None:
            counts = [subjects_and_events(block, self.fitters[0].response)]
        else:
            counts = self.counted @ (block.x == block.x).T.astype(np.float32)
            counts = counts.round().astype(np.int64).reshape(-1, 2, len(block.x))
        each = zip(self.fitters, self.tests, score_together(self.tests, block), counts, strict=True)
        return tuple(
            fitter.scores_of(tested, subjects, events, test)
            for fitter, test, tested, (subjects, events) in each
        )
