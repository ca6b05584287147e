"""Cap the BLAS thread pools for the length of a run.

On thin matrices a second thread gains little, and on a busy machine each call waits for it.
"""

import functools
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
#: Each pool that has been changed, and the count of threads that it had.
_capped: list[tuple[Any, int]] = []
#: The number of runs in progress.
_holders = 0
_BLAS_FILE = re.compile("blas|blis|mkl")


class _BlasController(ThreadpoolController):
    """Finds BLAS libraries only. Resolving every library's path can outlast a small run."""

    def _make_controller_from_path(self, filepath: str) -> None:
        if _BLAS_FILE.search(filepath.lower()):
            super()._make_controller_from_path(filepath)


@functools.cache
def _pools() -> list[Any]:
    return list(_BlasController().select(user_api="blas").lib_controllers)


@contextmanager
def limit_blas_threads(count: int | None) -> Iterator[None]:
    """Give each BLAS pool `count` threads within the context. None leaves them as they are.

    The setting is global, so of overlapping runs the first sets it and the last restores it.
    """
    global _holders
    with _lock:
        if _holders == 0 and count is not None:
            for pool in _pools():
                if (threads := pool.num_threads) != count:
                    _capped.append((pool, threads))
                    pool.set_num_threads(count)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _holders == 0 and _capped:
                pool, threads = _capped.pop()
                pool.set_num_threads(threads)
