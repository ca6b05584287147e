"""Cap the BLAS thread pools for the length of a run.

On thin matrices a second thread gains little, and on a busy machine each call waits for it.
"""

import functools
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0
_BLAS_FILE = re.compile("blas|blis|mkl")


class _BlasController(ThreadpoolController):
    """Its parent resolves the path of every loaded library, which can outlast a small run."""

    def _make_controller_from_path(self, filepath: str) -> None:
        if _BLAS_FILE.search(filepath.lower()):
            super()._make_controller_from_path(filepath)


@functools.cache
def _pools() -> ThreadpoolController:
    return _BlasController()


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
