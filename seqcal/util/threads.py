"""How many threads to use, and a pool of them."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from seqcal.util.arrays import Ints

Item = TypeVar("Item")
Returned = TypeVar("Returned")

_POOL_NAME = "seqcal"


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.stop = np.zeros(1, np.int64)


_OF_THREAD = _OfThread()


def stop_flag() -> Ints:
    """Return this thread's (1,) flag. Compiled loops cannot hear Ctrl-C, so they watch this."""
    return _OF_THREAD.stop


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


def _is_in_pool() -> bool:
    """A task of the pool that waited for the pool could wait for ever."""
    return threading.current_thread().name.startswith(_POOL_NAME)


def stoppable_map(task: Callable[[Item], Returned], items: Sequence[Item]) -> list[Returned]:
    """Call a task on each item in the pool, so that this thread is free to hear Ctrl-C.

    On that, or on an error, the running tasks get their `stop_flag` raised and are waited for.
    """
    if _is_in_pool():
        return [task(item) for item in items]
    lock, stopped = threading.Lock(), threading.Event()
    running: dict[int, Ints] = {}

    def watched(item: Item) -> Returned:
        with lock:
            running[threading.get_ident()] = flag = stop_flag()
            flag[0] = stopped.is_set()
        try:
            return task(item)
        finally:
            with lock:
                running.pop(threading.get_ident())[0] = 0

    pool = _pool(available_threads(), os.getpid())
    futures = [pool.submit(watched, item) for item in items]
    try:
        return [future.result() for future in futures]
    except BaseException:
        with lock:
            stopped.set()
            for flag in running.values():
                flag[0] = 1
        wait([future for future in futures if not future.cancel()])
        raise


def thread_map(task: Callable[[Item], Returned], items: Sequence[Item]) -> list[Returned]:
    """Call a task on each item, on as many threads as there are to use."""
    if min(available_threads(), len(items)) <= 1:
        return [task(item) for item in items]
    return stoppable_map(task, items)


@cache
def _controller() -> Any:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread. More would slow small products, and round differently."""
    limit: AbstractContextManager[Any] = _controller().limit(limits=1, user_api="blas")
    return limit
