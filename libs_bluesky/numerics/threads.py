"""The package's one limit on the threads of linear algebra, and work spread over several cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")
Built = TypeVar("Built")

CORES = os.cpu_count() or 1
_MOST_THREADS = 4
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def limited_blas_threads() -> Iterator[None]:
    """Keep linear algebra, whose idle threads spin, to the thread that calls it.

    BLAS has only a setting for the whole process. Threads leave in any order, so the last one puts it back.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(ThreadpoolController().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def in_parallel(build: Callable[[Part], Built], parts: Sequence[Part]) -> list[Built]:
    """Return what ``build`` makes of each part, whose matrices are too small for BLAS's own threads to help."""
    if len(parts) < 2:
        return [build(part) for part in parts]
    with limited_blas_threads(), ThreadPoolExecutor(min(_MOST_THREADS, CORES)) as pool:
        try:
            built = pool.map(build, parts)
        except RuntimeError:
            # Python is exiting and starts no more threads, but a scan's last frames are still to be done.
            built = map(build, parts)
        return list(built)
