"""Jobs are shared among threads, and each knows that it is one of many."""

import threading

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from qascreen.core.features import Catalogue
from qascreen.inputs.tables.matrix import MatrixSource, as_matrix
from qascreen.numerics.compiled import choice
from qascreen.run.execution import blocks
from qascreen.run.execution.threads import map_threads


def ignore(job):
    """Stand in for a progress bar."""


def test_answers_keep_their_order_and_each_job_is_reported_once():
    reported = []
    assert map_threads(str, range(50), 3, reported.append) == [str(job) for job in range(50)]
    assert sorted(reported) == list(range(50))


def test_an_error_in_another_thread_reaches_the_caller():
    caller = threading.current_thread()
    both_have_started = threading.Barrier(2, timeout=30)

    def work(job):
        both_have_started.wait()
        if threading.current_thread() is not caller:
            raise KeyError(job)

    with pytest.raises(KeyError):
        map_threads(work, range(2), 2, ignore)


def test_every_thread_knows_how_often_its_job_is_repeated():
    all_have_started = threading.Barrier(3, timeout=30)

    def repeats(job):
        all_have_started.wait()
        return choice._repeats.get()

    assert map_threads(repeats, range(3), 3, ignore) == [3, 3, 3]
    assert choice._repeats.get() == 1


@pytest.mark.parametrize("convert", [np.asarray, lambda x: da.from_array(x, (-1, 20))])
def test_a_block_knows_how_many_blocks_there_are(rng, monkeypatch, convert):
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 10 * 5)
    source = MatrixSource(as_matrix(convert(rng.normal(size=(10, 40)))))
    catalogue = Catalogue(pd.RangeIndex(40), {}, {})

    def repeats(block):
        return (np.full(len(block.categorical), choice._repeats.get()),)

    task = blocks.Task(repeats, rows=np.arange(10), cost=1.0)
    _, (seen,) = blocks.run_blocks(task, source, catalogue, n_jobs=2, progress=False)
    assert seen.tolist() == [8] * 40
