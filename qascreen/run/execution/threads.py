"""Share jobs among threads. Nothing outlives a call, so calls may overlap and survive a fork."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

Job = TypeVar("Job")
Answer = TypeVar("Answer")

_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


@cache
def _cores() -> int:
    from joblib import cpu_count  # unlike os.cpu_count, it knows a container's limits

    return cpu_count()


def _available() -> int:
    """Count the cores, or inside a joblib worker its share of them."""
    from joblib.parallel import get_active_backend

    # joblib gives a worker process its share through these variables, and a thread none.
    limits = [os.environ.get(name, "").partition(",")[0] for name in _LIMITS]
    shares = [int(limit) for limit in limits if limit.isdecimal() and int(limit) > 0]
    if not shares and get_active_backend()[0].nesting_level:
        return 1
    return min([_cores(), *shares])


def thread_count(n_jobs: int) -> int:
    """Read `n_jobs` as scikit-learn does: -1 is every core, -2 all but one."""
    return int(n_jobs) if n_jobs > 0 else max(_available() + 1 + int(n_jobs), 1)


def map_threads(
    function: Callable[[Job], Answer],
    jobs: Sequence[Job],
    threads: int,
    finished: Callable[[Job], None],
) -> list[Answer]:
    """Apply `function` to each job. `finished` is told of each, in the calling thread.

    The caller works too, so an interrupt is seen within one job. joblib's pool looks for answers
    only every 10 ms, which is as long as a whole screen of 5000 features.
    """
    answers: list[Any] = [None] * len(jobs)
    waiting, done = deque(enumerate(jobs)), deque[Job]()
    errors: list[BaseException] = []

    def work_one() -> bool:
        try:
            number, job = waiting.popleft()
        except IndexError:
            return False
        answers[number] = function(job)
        done.append(job)
        return True

    def help_out() -> None:
        try:
            while work_one():
                pass
        except BaseException as error:
            errors.append(error)
            waiting.clear()

    def report() -> None:
        while done:
            finished(done.popleft())

    helpers = [threading.Thread(target=help_out) for _ in range(min(threads, len(jobs)) - 1)]
    try:
        for helper in helpers:
            helper.start()
        while work_one():
            report()
    finally:
        waiting.clear()
        for helper in helpers:
            if helper.is_alive():
                helper.join()
    if errors:
        raise errors[0]
    report()
    return answers
