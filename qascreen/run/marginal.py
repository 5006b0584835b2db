"""Screen one outcome: score every feature on its own, a block at a time."""

from contextlib import ExitStack
from functools import partial

from qascreen.core.features import Block
from qascreen.run.execution.blocks import Task, run_blocks
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import one_blas_thread
from qascreen.run.protocol import Fitter
from qascreen.run.record import Plan, Screening
from qascreen.run.scores import Scores


def screen_marginally(plan: Plan) -> Screening:
    """Set the fitter up, score all the blocks, and make the record."""
    dataset = plan.dataset
    fitter = plan.fitter

    with ExitStack() as until_done:
        bar = Progress(len(dataset.catalogue.names), plan.options.progress)
        until_done.callback(bar.__exit__)
        if plan.given is None:
            fitter.set_up(dataset)
        else:  # a null model of covariates can take long enough to need a word on the bar
            until_done.enter_context(one_blas_thread())
            with bar.setting_up():
                fitter.set_up(dataset)

        task = Task(
            function=partial(_score, fitter),
            rows=dataset.response.rows,
            cost=fitter.cost,
            least_block=fitter.least_block,
            first_reading=True,
        )
        inventory, (scores,) = run_blocks(
            task, dataset.source, dataset.catalogue, plan.options.n_jobs, bar
        )

    return plan.record(inventory, scores)


def _score(fitter: Fitter, block: Block) -> tuple[Scores]:
    return (fitter.score(block),)
