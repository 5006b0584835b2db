"""Share jobs among threads, and keep BLAS from starting threads of its own.

No thread outlives the call that started it, so calls may overlap, and they work after a fork.
"""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Generic, TypeVar

from threadpoolctl import ThreadpoolController

from qascreen.numerics.compiled.choice import repeated

Job = TypeVar("Job")
Answer = TypeVar("Answer")

# Users limit threads through these, and joblib sets them in each of its worker processes.
_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


# How many threads


def thread_count(n_jobs: int) -> int:
    """Read `n_jobs` as scikit-learn does: -1 is every core, and -2 is all but one."""
    if n_jobs > 0:
        return int(n_jobs)
    return max(_available_cores() + 1 + int(n_jobs), 1)


def _available_cores() -> int:
    """Count the cores or, inside a joblib worker, those that have been allotted to it."""
    from joblib.parallel import get_active_backend

    limits = _limits_in_environment()
    if limits:
        return min(_machine_cores(), *limits)
    # joblib sets no limit for a worker that is a thread, and its fellows use the other cores.
    backend, _ = get_active_backend()
    if backend.nesting_level:
        return 1
    return _machine_cores()


def _limits_in_environment() -> list[int]:
    limits = []
    for variable in _LIMIT_VARIABLES:
        # OpenMP allows a list with a limit for each level of nesting, such as "4,2".
        outermost = os.environ.get(variable, "").partition(",")[0]
        if outermost.isdecimal() and int(outermost) > 0:
            limits.append(int(outermost))
    return limits


@cache
def _machine_cores() -> int:
    from joblib import cpu_count  # unlike os.cpu_count, it knows a container's limits

    return cpu_count()


# Sharing jobs


def map_threads(
    function: Callable[[Job], Answer],
    jobs: Sequence[Job],
    threads: int,
    finished: Callable[[Job], None],
) -> list[Answer]:
    """Apply `function` to each job, and return the answers in the order of the jobs.

    `finished` is told of each job once it is done, always in the calling thread. That thread
    works on jobs too, so an interrupt is seen within one job. Every job runs inside `repeated`,
    so that work which repays compiling does so at its first job.

    joblib's pool would not serve: it looks for answers only every 10 ms, which is as long as a
    whole screen of 5000 features.
    """
    queue = _JobQueue(function, jobs)
    n_extra_threads = min(threads, len(jobs)) - 1
    with ExitStack() as stack:
        if len(jobs) > 1:  # a lone job keeps the count of repeats that its caller gave
            stack.enter_context(repeated(len(jobs)))
        extra_threads = [_thread_in_this_context(queue.run_all) for _ in range(n_extra_threads)]
        try:
            for thread in extra_threads:
                thread.start()
            while queue.run_next():
                queue.report(finished)
        finally:
            queue.abandon()
            for thread in extra_threads:
                if thread.is_alive():
                    thread.join()
    if queue.errors:
        raise queue.errors[0]
    queue.report(finished)
    return [queue.answers[position] for position in range(len(jobs))]


def _thread_in_this_context(target: Callable[[], None]) -> threading.Thread:
    """Make a thread that sees the caller's context variables, such as the count of repeats."""
    context = contextvars.copy_context()
    return threading.Thread(target=context.run, args=(target,))


class _JobQueue(Generic[Job, Answer]):
    """Jobs that several threads take in turn. A deque's appends and pops need no lock."""

    def __init__(self, function: Callable[[Job], Answer], jobs: Sequence[Job]) -> None:
        self.answers: dict[int, Answer] = {}  # by the position of the job
        self.errors: list[BaseException] = []  # those that the extra threads met
        self._function = function
        self._waiting = deque(enumerate(jobs))
        self._unreported: deque[Job] = deque()

    def run_next(self) -> bool:
        """Run one job, or return False if none is waiting."""
        try:
            position, job = self._waiting.popleft()
        except IndexError:
            return False
        self.answers[position] = self._function(job)
        self._unreported.append(job)
        return True

    def run_all(self) -> None:
        """Run jobs until none is waiting. An error is kept for the calling thread to raise."""
        try:
            while self.run_next():
                pass
        except BaseException as error:
            self.errors.append(error)
            self.abandon()

    def report(self, finished: Callable[[Job], None]) -> None:
        """Tell `finished` of each job that has been done since the last report."""
        while self._unreported:
            finished(self._unreported.popleft())

    def abandon(self) -> None:
        """Drop the jobs that have not been started."""
        self._waiting.clear()


# The threads of BLAS


class _BlasLimit:
    """The limit of one thread, which belongs to the whole process.

    Of calls that overlap, the first to start sets it, and the last to end lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    def hold(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limit.close()


_blas_limit = _BlasLimit()


@cache
def _thread_pools() -> ThreadpoolController:
    """Find the loaded libraries, numpy's among them. That takes as long as a small screen."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, inside a ``with`` statement or a decorated function.

    On small matrices its threads gain little, and on a busy machine they wait for one another at
    every call. After a call they spin for a while, on cores that a screen's own threads need.
    """
    _blas_limit.hold()
    try:
        yield
    finally:
        _blas_limit.release()
