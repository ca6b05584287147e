"""Cap the BLAS thread pools for the length of a run.

On thin matrices a second thread gains little, and on a busy machine each call waits for it.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def limit_blas_threads(count: int | None) -> Iterator[None]:
    """The cap is global, so of overlapping runs the first sets it and the last lifts it."""
    global _holders
    with _lock:
        if _holders == 0 and count is not None:
            _limit.enter_context(_pools().limit(limits=count, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()
