"""Screen one outcome: score every feature on its own, a block at a time.

A method that ranks by something other than a p-value may have a test too, which is run on the same
blocks. The ranking never depends on it: if it cannot be fitted, the p-values are NaN.
"""

from contextlib import ExitStack
from functools import partial

import numpy as np

from qascreen.core.arrays import Ints
from qascreen.core.features import Block
from qascreen.errors import ScreenError, message_of
from qascreen.run.execution.blocks import Task, run_blocks
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import one_blas_thread
from qascreen.run.protocol import Fitter
from qascreen.run.record import Plan, Screening
from qascreen.run.scores import SCORED, Scores, Tests


def screen_marginally(plan: Plan, ranking_only: bool = False) -> Screening:
    """Set the fitter up, score all the blocks, and make the record.

    With `ranking_only`, a test that has no bearing on the ranking or the kept set is left out.
    """
    dataset = plan.dataset
    needs_p_values = not ranking_only or plan.options.fdr is not None
    test = None
    why_untested = ""

    with ExitStack() as until_done:
        bar = Progress(len(dataset.catalogue.names), plan.options.progress)
        until_done.callback(bar.__exit__)
        with ExitStack() as until_set_up:
            if plan.given is not None:
                # A null model of covariates can take long enough to need a word on the bar.
                until_done.enter_context(one_blas_thread())
                until_set_up.enter_context(bar.setting_up())
            plan.fitter.set_up(dataset)
            if plan.method.tests_apart and needs_p_values:
                try:
                    test = _test_of(plan)
                except ScreenError as error:
                    why_untested = message_of(error)

        fitters = [plan.fitter] if test is None else [plan.fitter, test]
        task = Task(
            function=partial(_score, fitters),
            rows=dataset.response.rows,
            cost=sum(fitter.cost for fitter in fitters),
            least_block=max(fitter.least_block for fitter in fitters),
            block_factor=min(fitter.block_factor for fitter in fitters),
            first_reading=True,
        )
        inventory, by_fitter = run_blocks(
            task, dataset.source, dataset.catalogue, plan.options.n_jobs, bar
        )

    scores = by_fitter[0]
    if test is not None:
        scores = _with_tests(scores, test.finish(by_fitter[1], dataset.given))
    elif why_untested:
        scores = _with_unknown_p_values(scores, inventory.present)
    return plan.record(inventory, scores, why_untested=why_untested)


def _test_of(plan: Plan) -> Fitter:
    test = plan.method.tester(plan.dataset.response, plan.options, plan.given)
    test.set_up(plan.dataset)
    return test


def _score(fitters: list[Fitter], block: Block) -> tuple[Scores, ...]:
    return tuple(fitter.score(block) for fitter in fitters)


def _with_tests(ranked: Scores, tested: Scores) -> Scores:
    """Add to a ranking the findings of a test, whose utility is -log10 p at each level."""
    assert tested.tests is not None
    p_value = np.where(tested.skip == SCORED, tested.tests.p_value, np.nan)
    tests = tested.tests._replace(p_value=p_value, level_p_value=10.0**-tested.utility)
    return ranked._replace(tests=tests, test_details=tested.details)


def _with_unknown_p_values(ranked: Scores, subjects: Ints) -> Scores:
    unknown = np.full(len(subjects), np.nan)
    tests = Tests(
        p_value=unknown,
        z=unknown,
        trend=unknown,
        subjects=subjects,
        events=np.zeros_like(subjects),
        level_p_value=np.full(ranked.utility.shape, np.nan),
    )
    return ranked._replace(tests=tests)
