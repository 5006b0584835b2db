"""Cut the features into blocks, run a task on each, and join the answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Flags, Ints
from ..features import Block, Catalogue, Census, Source, load_block
from .progress import Progress
from .threads import map_threads, thread_count

BLOCK_CELLS = 250_000  # enough to hide Python's cost, and few enough to stay in the outer cache
BLOCK_MICROSECONDS = 200_000  # and are done soon enough for a bar to move or an interrupt to land

Arrays = tuple[Any, ...]
Answer = tuple[Arrays, Arrays]  # the census of some features, and the task's arrays for them


@dataclass(frozen=True, eq=False)
class Task:
    """Work on one block, whose answer is a tuple of arrays with a row for each feature."""

    function: Callable[[Block], Arrays]
    rows: Ints  # of the data, in the order of the response
    cost: float  # rough microseconds for each feature
    label: str = "screening"

    @property
    def block_size(self) -> int:
        """How many features to hand over at once."""
        return max(1, min(BLOCK_CELLS // len(self.rows), int(BLOCK_MICROSECONDS / self.cost)))

    def __call__(self, values: Any, categorical: Flags) -> Answer:
        block, census = load_block(values, self.rows, categorical)
        return census, self.function(block)


def join(answers: Sequence[Answer]) -> tuple[Census, Arrays]:
    """Put the answers for consecutive blocks end to end."""
    census, arrays = (
        tuple(np.concatenate(pieces) for pieces in zip(*part, strict=True))
        for part in zip(*answers, strict=True)
    )
    return Census(*census), arrays


def run_blocks(
    task: Task, source: Source, catalogue: Catalogue, n_jobs: int, progress: bool | str
) -> tuple[Census, Arrays]:
    """Run `task` over all the features of `source`, wherever they live."""
    p = len(catalogue.names)
    with Progress(p, progress, task.label) as bar:
        if (dask_array := getattr(source, "dask_array", None)) is not None:
            from .cluster import run_chunks

            return join(run_chunks(task, dask_array, bar))
        threads = thread_count(n_jobs)
        rounds = -(-p // (task.block_size * threads))  # so that the threads finish together
        blocks = np.array_split(np.arange(p), min(rounds * threads, p))
        answers = map_threads(
            lambda positions: task(source.read(positions), catalogue.categorical(positions)),
            blocks,
            threads,
            lambda positions: bar.advance(len(positions)),
        )
        return join(answers)
