"""How many threads to use, and a pool of them."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Returned = TypeVar("Returned")

_POOL_NAME = "seqcal"


def available_threads() -> int:
    """Count the threads to use: `SEQCAL_THREADS`, or else the processors that may be used."""
    chosen = os.environ.get("SEQCAL_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keep threads between calls. A forked child inherits none of them, so it needs its own."""
    return ThreadPoolExecutor(threads, _POOL_NAME)


def thread_map(task: Callable[[Item], Returned], items: Sequence[Item]) -> list[Returned]:
    """Call a task on each item, on as many threads as there are to use."""
    threads = available_threads()
    # A task of the pool that waited for the pool could wait for ever.
    nested = threading.current_thread().name.startswith(_POOL_NAME)
    if nested or min(threads, len(items)) <= 1:
        return [task(item) for item in items]
    return list(_pool(threads, os.getpid()).map(task, items))


@cache
def _controller() -> Any:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread. More would slow small products, and round differently."""
    limit: AbstractContextManager[Any] = _controller().limit(limits=1, user_api="blas")
    return limit
