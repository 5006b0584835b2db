"""Test many outcomes in one pass over the data, which is called a *round*.

Most of the score test's work is in ranking each feature and taking the covariates out of its
shapes. Outcomes that have the same covariates, and nearly the same rows, share that work.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError, message_of
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import JointTest, SharedRows, Tested
from qascreen.numerics.loading import load_block
from qascreen.run.execution.blocks import Task, run_blocks
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, one_blas_thread, thread_count
from qascreen.run.record import Plan, Screening

LEAST_OVERLAP = 0.9  # the share of its round's rows that an outcome needs to have
ROUND_CELLS = 3_000_000  # rows times outcomes whose null models are held at once: about 500 MB
SHARED_WORK = 0.8  # the share of one outcome's work that the others in its round do not repeat

Plans = Mapping[Hashable, Plan]  # by the outcome's name


class Round(NamedTuple):
    """Outcomes that are screened in one pass."""

    plans: Plans
    shared_rows: Ints | None  # all the rows of the data that they use; None for a lone outcome


def sharing_key(plan: Plan) -> Hashable:
    """Give equal keys to outcomes with the same features, levels, strata and covariates."""
    response = plan.dataset.response
    has_spells = response.subject_fractions is not None
    if not plan.method.tests_contrasts or has_spells or response.arm is not None:
        return object()  # which is equal to no other
    catalogue = plan.dataset.catalogue
    return (
        tuple(catalogue.names),
        tuple((position, *levels) for position, levels in catalogue.levels.items()),
        tuple(plan.dataset.given),
        response.stratum_names,
        SharedRows.knots(plan.given, response),
    )


def rounds_of(plans: Plans) -> Iterator[Round]:
    """Split outcomes that have one key into rounds whose rows overlap, and that fit in memory."""
    waiting = sorted(plans, key=lambda name: -len(plans[name].dataset.response))
    while waiting:
        members, rows = _overlapping(waiting, plans)
        waiting = [name for name in waiting if name not in members]
        count = min(math.ceil(len(members) * len(rows) / ROUND_CELLS), len(members))
        for start in range(count):
            own = {name: plans[name] for name in members[start::count]}
            yield Round(own, rows if len(members) > 1 else None)


def _overlapping(names: list[Hashable], plans: Plans) -> tuple[list[Hashable], Ints]:
    """Gather the outcomes that have most of the first one's rows, and list all of their rows."""
    members = names[:1]
    rows_of = {name: plans[name].dataset.response.rows for name in names}
    is_used = np.zeros(max(rows.max() for rows in rows_of.values()) + 1, bool)
    is_used[rows_of[names[0]]] = True
    for name in names[1:]:
        own_rows = rows_of[name]
        n_together = np.count_nonzero(is_used) + np.count_nonzero(~is_used[own_rows])
        if len(own_rows) >= LEAST_OVERLAP * n_together:
            members.append(name)
            is_used[own_rows] = True
    return members, np.flatnonzero(is_used)


def _places(response: Response, rows: Ints) -> Ints:
    """Find the position of each of a response's rows among the rising `rows` of its round."""
    place_of_row = np.zeros(rows[-1] + 1, int)
    place_of_row[rows] = np.arange(len(rows))
    return place_of_row[response.rows]


def screen_together(
    plans: Plans, rows: Ints, failed: dict[Hashable, str]
) -> Iterator[tuple[Hashable, Screening]]:
    """Screen the outcomes of one round, and note in `failed` why any cannot be."""
    first = next(iter(plans.values()))
    dataset = first.dataset
    given = _covariates(first, rows)

    with ExitStack() as until_done:
        bar = Progress(len(dataset.catalogue.names), first.options.progress)
        until_done.callback(bar.__exit__)
        if given is None:
            plans = _with_null_models(plans, rows, given, failed)
        else:
            until_done.enter_context(one_blas_thread())
            with bar.setting_up():
                plans = _with_null_models(plans, rows, given, failed)
        if not plans:
            return

        share_of_one = SHARED_WORK + (1 - SHARED_WORK) * len(plans)
        task = Task(
            function=_SharedScoring.of([_fitter_of(plan) for plan in plans.values()], rows, given),
            rows=rows,
            cost=first.fitter.cost * share_of_one,
            least_block=first.fitter.least_block,
            first_reading=True,
        )
        inventory, found = run_blocks(
            task, dataset.source, dataset.catalogue, first.options.n_jobs, bar
        )

    for (name, plan), own in zip(plans.items(), found, strict=True):
        scores = _fitter_of(plan).scores_of(own.tested, own.subjects, own.events)
        own_inventory = inventory._replace(present=own.subjects)
        try:
            yield name, plan.record(own_inventory, scores, rows)
        except ScreenError as error:
            failed[name] = message_of(error)


def _fitter_of(plan: Plan) -> ScoreFitter:
    assert isinstance(plan.fitter, ScoreFitter)  # `sharing_key` lets no other share
    return plan.fitter


def _covariates(plan: Plan, rows: Ints) -> Block | None:
    """Read an outcome's covariates on all the rows of its round."""
    if plan.given is None:
        return None
    values = plan.dataset.source.read(plan.dataset.given)
    given, _ = load_block(values, rows, plan.given.categorical)
    return given


def _with_null_models(
    plans: Plans, rows: Ints, given: Block | None, failed: dict[Hashable, str]
) -> Plans:
    """Fit each outcome's null model on threads, and return the outcomes that have one."""
    shared = _shared_rows(plans, rows, given)
    refusals: dict[Hashable, str] = {}

    def fit(name: Hashable) -> None:
        dataset = plans[name].dataset
        places = _places(dataset.response, rows)
        try:
            _fitter_of(plans[name]).set_up_among(dataset, shared, places)
        except ScreenError as error:
            refusals[name] = message_of(error)

    options = next(iter(plans.values())).options
    progress = options.progress if len(plans) > 1 else False
    with Progress(len(plans), progress, "setting up", "outcomes") as bar:
        map_threads(fit, list(plans), thread_count(options.n_jobs), lambda _: bar.advance(1))

    # Threads finish in any order, but failures are listed in that of the outcomes.
    failed.update({name: refusals[name] for name in plans if name in refusals})
    return {name: plan for name, plan in plans.items() if name not in refusals}


def _shared_rows(plans: Plans, rows: Ints, given: Block | None) -> SharedRows:
    """Lay out the strata and the covariates on all the rows of a round."""
    strata = np.zeros(len(rows), int)
    for plan in plans.values():
        response = plan.dataset.response
        if response.strata is not None:
            strata[_places(response, rows)] = response.strata
    _, stratum_numbers = np.unique(strata, return_inverse=True)

    first = next(iter(plans.values()))
    return SharedRows.of(stratum_numbers, given, first.dataset.response)


class _Findings(NamedTuple):
    """What b features show for one outcome."""

    tested: Tested
    subjects: Ints  # (b,) that have both the outcome and the feature
    events: Ints  # (b,) among those


@dataclass(frozen=True, eq=False)
class _SharedScoring:
    """Gives each outcome's findings on a block that has all the rows of a round."""

    test: JointTest
    # These hold 0 and 1 as floats, so that one matrix product counts for all the outcomes.
    is_subject: Floats  # (outcomes, rows)
    is_event: Floats  # (outcomes, rows)

    @classmethod
    def of(cls, fitters: list[ScoreFitter], rows: Ints, given: Block | None) -> "_SharedScoring":
        is_subject = np.zeros((len(fitters), len(rows)), np.float32)
        is_event = np.zeros_like(is_subject)
        for outcome, fitter in enumerate(fitters):
            places = _places(fitter.response, rows)
            is_subject[outcome, places] = 1.0
            is_event[outcome, places] = counted_rows(fitter.response)
        test = JointTest([fitter.test for fitter in fitters], given)
        return cls(test, is_subject, is_event)

    def __call__(self, block: Block) -> tuple[_Findings, ...]:
        has_value = (~np.isnan(block.x)).astype(np.float32).T
        subjects = (self.is_subject @ has_value).round().astype(np.int64)
        events = (self.is_event @ has_value).round().astype(np.int64)
        return tuple(map(_Findings, self.test.test_block(block), subjects, events))
