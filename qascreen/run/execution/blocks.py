"""Cut the features into blocks, run a task on each, and join the answers."""

from contextlib import ExitStack

import numpy as np

from qascreen.core.arrays import Ints, concatenate_records
from qascreen.core.features import Catalogue, Census, Source
from qascreen.numerics.compiled.choice import repeated
from qascreen.run.execution.blas import one_blas_thread
from qascreen.run.execution.cluster import run_chunks
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.task import Answer, Arrays, Task
from qascreen.run.execution.threads import map_threads, thread_count

BLOCK_CELLS = 250_000  # enough to hide Python's cost, and few enough to stay in the outer cache
BLOCK_MICROSECONDS = 200_000  # and are done soon enough for a bar to move or an interrupt to land
LARGEST_BLOCK = 1_000_000  # cells, however many features a task asks for

# glibc gives freed memory back to the system, and then pays a page fault for each page of the next
# block's arrays. Having once freed an array of this size, it keeps all that are smaller.
np.empty(30_000_000, np.int8)


def run_blocks(
    task: Task, source: Source, catalogue: Catalogue, n_jobs: int, progress: bool | str | Progress
) -> tuple[Census, Arrays]:
    """Run `task` over all the features of `source`, wherever they live. A bar may be open."""
    p, remote = len(catalogue.names), source.dask_array
    size = min(BLOCK_CELLS // len(task.rows), int(BLOCK_MICROSECONDS / task.cost))
    size = max(size, min(task.least_block, LARGEST_BLOCK // len(task.rows)), 1)

    def run_block(positions: Ints) -> Answer:
        with repeated(p // len(positions)):
            return task(source.read(positions), catalogue.categorical(positions))

    with ExitStack() as held:
        bar = progress if isinstance(progress, Progress) else Progress(p, progress, task.label)
        held.enter_context(bar)
        if task.least_block > 1:  # the threads are ours
            held.enter_context(one_blas_thread())
        answers: list[Answer] = [] if remote is None else run_chunks(task, remote, size, bar)
        local = np.arange(0 if remote is None else remote.shape[1], p)
        if len(local):
            threads = thread_count(n_jobs)
            rounds = -(-len(local) // (size * threads))  # so threads finish together
            answers += map_threads(
                run_block,
                np.array_split(local, min(rounds * threads, len(local))),
                threads,
                lambda positions: bar.advance(len(positions)),
            )
        return concatenate_records(answers)
