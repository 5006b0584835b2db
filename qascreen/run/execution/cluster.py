"""Run a task on the chunks of a Dask array, where they live."""

import sys
from typing import Any

import numpy as np

from qascreen.core.arrays import concatenate_records
from qascreen.core.features import dense
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.task import Answer, Task

CHUNK_CELLS = 8_000_000  # the most that gathering the rows of some columns may put on one worker


def run_chunks(task: Task, array: Any, size: int, bar: Progress) -> list[Answer]:
    """Use the active ``dask.distributed`` client or, with none, Dask's own threads."""
    import dask

    if array.numblocks[0] > 1:  # a fit needs all the rows of its column
        width = max(1, min(array.chunksize[1], CHUNK_CELLS // array.shape[0]))
        array = array.rechunk((-1, width), method="tasks")
    shared = dask.delayed(task, traverse=False)
    jobs = [dask.delayed(_run_chunk)(shared, chunk, size) for chunk in array.to_delayed().ravel()]
    client = _active_client()
    if client is None:
        widths = {job.key: width for job, width in zip(jobs, array.chunks[1], strict=True)}
        # Dask's five callbacks: start, start_state, pretask, posttask and finish.
        counter = None, None, None, lambda key, *_: bar.advance(widths.get(key, 0)), None
        return list(dask.compute(*jobs, callbacks=[counter]))

    from distributed import as_completed

    futures = client.compute(jobs)
    try:
        answers = {}
        for future in as_completed(futures):
            answers[future.key] = census, _ = future.result()
            bar.advance(len(census[0]))
        return [answers[future.key] for future in futures]
    finally:
        client.cancel(futures)


def _active_client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed and distributed.get_client()
    except ValueError:
        return None


def _run_chunk(task: Task, chunk: Any, size: int) -> Answer:
    answers = []
    for start in range(0, max(chunk.shape[1], 1), size):
        values = dense(chunk[:, start : start + size])
        answers.append(task(values.T, np.zeros(values.shape[1], bool)))
    return concatenate_records(answers)
