"""Cut the features into blocks, run a task on each, and join the answers.

Only a few blocks are in memory at a time, so the data is never copied whole. Features that lie in
a Dask array are worked on where they are, and all others on this process's threads.
"""

import math
import sys
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qascreen.core.arrays import Flags, Ints, concatenate_records
from qascreen.core.features import Block, Catalogue, Inventory, Source, dense
from qascreen.numerics.compiled.choice import repeated
from qascreen.numerics.loading import extents_of, load_block
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, one_blas_thread, thread_count

if TYPE_CHECKING:
    from dask.array import Array as DaskArray
    from dask.delayed import Delayed
    from distributed import Client

# A block of this many values hides Python's cost for each call, and stays in the outer cache.
BLOCK_CELLS = 250_000

# A block is done soon enough for the bar to move, and for an interrupt to be seen.
BLOCK_MICROSECONDS = 200_000

# No block of several features has more values than this, however many a task asks for.
LARGEST_BLOCK = 1_000_000

# Gathering all the rows of some columns of a Dask array puts at most this many values on a worker.
CHUNK_CELLS = 8_000_000

# glibc gives freed memory back to the system, and then pays a page fault for each page of the next
# block's arrays. Having once freed an array of this size, it keeps all that are smaller.
RETAINED_BYTES = 30_000_000
np.empty(RETAINED_BYTES, np.int8)

# What a task returns: arrays, or records of arrays, that have a row for each feature.
Arrays = tuple

# What reading found in some features, and what the task made of them.
BlockAnswer = tuple[Inventory, Arrays]


@dataclass(frozen=True, eq=False)
class Task:
    """The work to be done on each block. It is pickled if it goes to a Dask worker."""

    function: Callable[[Block], Arrays]
    rows: Ints  # the rows of the data to read, in the order of the response
    cost: float  # rough microseconds for each feature
    label: str = "screening"  # for the progress bar
    least_block: int = 1  # features; work that multiplies matrices asks for more than one
    first_reading: bool = False  # whether to measure the features' extents too
    block_factor: int = 1  # times `BLOCK_CELLS`, for work that cuts a block up itself

    def __call__(self, values: np.ndarray, categorical: Flags) -> BlockAnswer:
        """Work on b features. `values` has shape (b, rows of the data), and `categorical` (b,)."""
        block, inventory = load_block(values, self.rows, categorical)
        if self.first_reading:
            inventory = inventory._replace(extents=extents_of(block))
        return inventory, self.function(block)


def run_blocks(
    task: Task, source: Source, catalogue: Catalogue, n_jobs: int, progress: bool | str | Progress
) -> BlockAnswer:
    """Run `task` over all the features of `source`, and join the answers in their order.

    `progress` is the user's argument of that name, or a bar that the caller has already made.
    """
    n_features = len(catalogue.names)
    bar = progress if isinstance(progress, Progress) else Progress(n_features, progress, task.label)

    with ExitStack() as stack:
        stack.enter_context(bar)
        if task.least_block > 1:
            # The task multiplies matrices, and BLAS's threads would compete with those here.
            stack.enter_context(one_blas_thread())

        # A Dask array, if there is one, holds the first features or all of them.
        answers: list[BlockAnswer] = []
        first_local = 0
        dask_array = source.dask_array
        if dask_array is not None:
            answers += _run_on_dask(task, dask_array, bar)
            first_local = dask_array.shape[1]

        if first_local < n_features:

            def run_block(positions: Ints) -> BlockAnswer:
                return task(source.read(positions), catalogue.categorical(positions))

            threads = thread_count(n_jobs)
            blocks = _cut(np.arange(first_local, n_features), _block_size(task), threads)
            answers += map_threads(
                run_block, blocks, threads, lambda positions: bar.advance(len(positions))
            )
        return concatenate_records(answers)


def _block_size(task: Task) -> int:
    """Choose how many features a block holds at most."""
    n_rows = len(task.rows)
    fits_in_cache = task.block_factor * BLOCK_CELLS // n_rows
    done_in_time = int(BLOCK_MICROSECONDS / task.cost)
    asked_for = min(task.least_block, LARGEST_BLOCK // n_rows)
    return max(min(fits_in_cache, done_in_time), asked_for, 1)


def _cut(positions: Ints, block_size: int, threads: int) -> list[Ints]:
    """Cut features into even blocks, as many for each thread, so that threads finish together."""
    blocks_per_thread = math.ceil(len(positions) / (block_size * threads))
    n_blocks = min(blocks_per_thread * threads, len(positions))
    return np.array_split(positions, n_blocks)


# Dask arrays


def _run_on_dask(task: Task, array: "DaskArray", bar: Progress) -> list[BlockAnswer]:
    """Run a task on each chunk of an array of shape (rows of the data, features).

    The active ``dask.distributed`` client does the work or, with none, Dask's own threads.
    """
    import dask

    array = _with_whole_columns(array)
    widths = list(array.chunks[1])
    block_size = _block_size(task)
    n_blocks = sum(math.ceil(width / block_size) for width in widths)

    # As a node of its own in the graph, the task is sent to each worker only once.
    shared_task = dask.delayed(task, traverse=False)
    run_chunk = dask.delayed(_run_chunk)
    chunks = array.to_delayed().ravel()
    jobs = [run_chunk(shared_task, chunk, block_size, n_blocks) for chunk in chunks]
    width_of_job = {job.key: width for job, width in zip(jobs, widths, strict=True)}

    def count_features(key: Hashable, *_: object) -> None:
        """Move the bar if the node that has finished is one of the jobs."""
        bar.advance(width_of_job.get(key, 0))

    client = _active_client()
    if client is not None:
        return _compute_on_cluster(client, jobs, bar)
    # Dask takes five callbacks: start, start_state, pretask, posttask and finish.
    callbacks = (None, None, None, count_features, None)
    return list(dask.compute(*jobs, callbacks=[callbacks]))


def _with_whole_columns(array: "DaskArray") -> "DaskArray":
    """Put all the rows of a column in one chunk, since a fit needs them together."""
    if array.numblocks[0] == 1:
        return array
    affordable_width = CHUNK_CELLS // array.shape[0]
    width = max(1, min(array.chunksize[1], affordable_width))
    return array.rechunk((-1, width), method="tasks")


def _active_client() -> "Client | None":
    """Find the user's Dask client. There can be none unless `distributed` has been imported."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        return distributed.get_client()
    except ValueError:
        return None


def _compute_on_cluster(
    client: "Client", jobs: list["Delayed"], bar: Progress
) -> list[BlockAnswer]:
    """Fetch each answer as soon as it is ready, and return them in the order of the jobs."""
    from distributed import as_completed

    futures = client.compute(jobs)
    try:
        answers = {}
        for future in as_completed(futures):
            inventory, arrays = future.result()
            answers[future.key] = (inventory, arrays)
            bar.advance(len(inventory.present))
        return [answers[future.key] for future in futures]
    finally:
        # After an error or an interrupt, the cluster must not work on.
        client.cancel(futures)


def _run_chunk(task: Task, chunk: np.ndarray, block_size: int, n_blocks: int) -> BlockAnswer:
    """Work through one chunk on a Dask worker. The whole array makes `n_blocks` blocks."""
    # A chunk with no columns gives one empty block, so that its answer has the usual form.
    starts = range(0, max(chunk.shape[1], 1), block_size)
    answers = []
    with repeated(n_blocks):
        for start in starts:
            columns = dense(chunk[:, start : start + block_size])
            categorical = np.zeros(columns.shape[1], bool)  # a Dask array holds only numbers
            answers.append(task(columns.T, categorical))
    return concatenate_records(answers)
