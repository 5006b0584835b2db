"""Hold BLAS to one thread.

On small matrices its threads gain little, and on a busy machine they wait for one another at every
call. After one they spin for a while, on cores that a screen's own threads need. The limit belongs
to the whole process, so of overlapping calls the last to end lifts it.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limit, _holders = threading.Lock(), ExitStack(), 0


@cache
def _libraries() -> ThreadpoolController:
    """Look for them once, which takes as long as a small screen. numpy's is loaded by now."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Set the limit for a block or, as a decorator, for a function."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
