"""Run independent tasks on local processes, Dask, or any other `concurrent.futures` executor."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from queue import SimpleQueue
from typing import Any, Generic, TypeVar, cast

from attrs import frozen

from seqcal.util.errors import InputError
from seqcal.util.threads import available_threads

Task = TypeVar("Task")
Returned = TypeVar("Returned")

_CONNECT_SECONDS = 10.0
_CLUSTER_WORKERS = 256  # assumed of an executor that does not say how many it has
_ONE_AT_A_TIME = threading.Lock()
_THREAD_LIMITS = ("SEQCAL_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class WorkerLost(RuntimeError):
    """The process that ran a task ended before the task did."""


@frozen(eq=False)
class Finished(Generic[Returned]):
    """The end of the task at `index`: its `value`, or else the `error` that it ended with."""

    index: int
    value: Returned | None = None
    error: BaseException | None = None

    def result(self) -> Returned:
        """Return the value, or raise the error."""
        if self.error is not None:
            raise self.error
        return cast(Returned, self.value)


def _start_worker(threads: int, stop: Any) -> None:
    def watch() -> None:
        try:
            stop.poll(None)  # also returns if the parent is killed, so no orphan works on
        finally:
            os._exit(1)

    os.environ.update(dict.fromkeys(_THREAD_LIMITS, str(threads)))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to answer
    threading.Thread(target=watch, daemon=True).start()


class _Processes(Executor):
    """Spawned processes, each a pool of its own, so that a death costs one task and no more."""

    def __init__(self, workers: int, threads: int) -> None:
        self._drivers = ThreadPoolExecutor(workers, "seqcal-worker")
        self._max_workers = workers
        self._threads = threads
        self._idle: list[ProcessPoolExecutor] = []
        self._stop_signal, self._stop_button = multiprocessing.Pipe(duplex=False)

    def _take(self) -> ProcessPoolExecutor:
        try:
            return self._idle.pop()
        except IndexError:
            context = multiprocessing.get_context("spawn")  # a fork of a threaded process can hang
            return ProcessPoolExecutor(
                1, context, _start_worker, (self._threads, self._stop_signal)
            )

    def _drive(self, function: Callable[..., Returned], /, *args: Any, **kwargs: Any) -> Returned:
        pool = self._take()
        try:
            error = (future := pool.submit(function, *args, **kwargs)).exception()
        except BrokenExecutor as broken:  # it died while idle
            error = broken
        if isinstance(error, BrokenExecutor):
            pool.shutdown()
            raise WorkerLost("a worker process ended before its task did") from error
        self._idle.append(pool)
        return future.result()

    def submit(self, fn: Callable[..., Returned], /, *args: Any, **kwargs: Any) -> Future[Returned]:
        return self._drivers.submit(self._drive, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._drivers.shutdown(wait, cancel_futures=cancel_futures)
        while wait and self._idle:
            self._idle.pop().shutdown()

    def close(self, *, abandon: bool) -> None:
        """Wait for the tasks, or else end them now."""
        try:
            self.shutdown(not abandon, cancel_futures=abandon)
        finally:
            self._stop_button.send_bytes(b"stop")
            self.shutdown(cancel_futures=True)
            self._stop_button.close()
            self._stop_signal.close()


@contextmanager
def _local(workers: int | None) -> Iterator[Executor]:
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"the number of workers must be a whole number from 1 up, not {workers!r}")
    cores = available_threads()
    workers = workers or cores
    pool = _Processes(workers, threads=max(1, cores // workers))
    failed = True
    try:
        yield pool
        failed = False
    finally:
        pool.close(abandon=failed)


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            f"the scheduler at {address} needs Dask; install it with: pip install 'seqcal[dask]'"
        ) from error
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at '{address}' ({error}); start one with `dask scheduler` "
            "and give the address that it prints, such as tcp://127.0.0.1:8786"
        ) from error
    with client:
        if not client.nthreads():
            warnings.warn(
                f"the scheduler at {address} has no workers; tasks wait until one joins",
                stacklevel=2,
            )
        yield client.get_executor(pure=False)


@contextmanager
def open_executor(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """Give an executor of local processes, or of a Dask cluster.

    Local processes are spawned, so functions must be importable, and a script needs an
    `if __name__ == "__main__":` guard. If the block raises, unfinished tasks are ended at once.

    Parameters
    ----------
    workers
        How many local processes at most; by default one a core. They share the cores out as
        `SEQCAL_THREADS`.
    scheduler
        The address of a running Dask scheduler, to use instead. This needs the `dask` extra.
    """
    if workers is not None and scheduler is not None:
        raise InputError(
            "give a number of workers or a scheduler, not both: a cluster has its own workers"
        )
    with _local(workers) if scheduler is None else _dask(scheduler) as executor:
        yield executor


def is_local(executor: Executor) -> bool:
    """Say whether an executor's workers are sure to see this machine's files."""
    return type(executor) in (_Processes, ProcessPoolExecutor, ThreadPoolExecutor)


@contextmanager
def whole_process() -> Iterator[None]:
    """Keep other such tasks out of this process, and take the threads of its Dask worker, if any.

    BLAS thread limits and Matplotlib's settings belong to the process, so two tasks on threads of
    one process could change each other's results.
    """
    with _ONE_AT_A_TIME, ExitStack() as stack:
        if "distributed" in sys.modules and "SEQCAL_THREADS" not in os.environ:
            # Not on a worker, or on one that no longer says how many threads it has.
            with suppress(ValueError, AttributeError):
                worker = sys.modules["distributed"].get_worker()
                os.environ["SEQCAL_THREADS"] = str(worker.state.nthreads)
                stack.callback(os.environ.pop, "SEQCAL_THREADS")
        yield


def _outcomes(
    executor: Executor, function: Callable[[Task], Returned], tasks: Iterator[tuple[int, Task]]
) -> Iterator[tuple[Task, Finished[Returned]]]:
    done: SimpleQueue[Future[Returned]] = SimpleQueue()
    pending: dict[Future[Returned], tuple[int, Task]] = {}
    ahead = 2 * getattr(executor, "_max_workers", _CLUSTER_WORKERS)
    try:
        while True:
            while done.empty() and len(pending) < ahead and (entry := next(tasks, None)):
                try:
                    future = executor.submit(function, entry[1])
                except Exception as refusal:  # a broken pool, or a cluster that is gone
                    future = Future()
                    future.set_exception(refusal)
                pending[future] = entry
                future.add_done_callback(done.put)
            if not pending:
                return
            index, task = pending.pop(future := done.get())
            error = (
                CancelledError("the task was cancelled, or its scheduler was lost")
                if future.cancelled()
                else future.exception()
            )
            yield task, Finished(index, future.result() if error is None else None, error)
    finally:
        for future in pending:
            future.cancel()


def _lost(error: BaseException | None) -> bool:
    dask = sys.modules.get("distributed")  # loaded wherever one of its errors has arrived
    return isinstance(error, (WorkerLost, dask.KilledWorker) if dask else WorkerLost)


def as_finished(
    executor: Executor, function: Callable[[Task], Returned], tasks: Iterable[Task]
) -> Generator[Finished[Returned], None, None]:
    """Call `function` on each task, and yield one `Finished` for each as it ends.

    No task's error is raised here. A task whose worker is lost is tried once more, alone, after
    the others; if that worker is lost too, it ends with `WorkerLost`. A pool that breaks cannot be
    repaired, so local processes take over what it left. A task must thus be safe to repeat.
    `tasks` is drawn from only a little ahead of the workers, so they need not all fit in memory.
    """
    left: Iterator[tuple[int, Task]] = enumerate(tasks)
    lost: list[tuple[int, Task]] = []
    orphans: list[tuple[int, Task]] = []

    def until_broken() -> Iterator[tuple[int, Task]]:
        while not orphans and (entry := next(left, None)):
            yield entry

    def sort_out(tasks: Iterator[tuple[int, Task]], spare: bool) -> Iterator[Finished[Returned]]:
        for task, finished in _outcomes(executor, function, tasks):
            if isinstance(finished.error, BrokenExecutor) and not spare:
                orphans.append((finished.index, task))
            elif _lost(finished.error):
                lost.append((finished.index, task))
            else:
                yield finished

    with ExitStack() as stack:
        yield from sort_out(until_broken(), spare=False)
        if orphans:
            executor = stack.enter_context(_local(getattr(executor, "_max_workers", None)))
            yield from sort_out(chain(orphans, left), spare=True)
        # Alone, since a task can die of its neighbour's crash or of the memory that they share.
        for entry in lost:
            ((_, finished),) = _outcomes(executor, function, iter([entry]))
            if _lost(finished.error):
                error = WorkerLost(
                    "its worker died each time that it was tried. It may need more memory; or, if "
                    'every task fails so, the script lacks an `if __name__ == "__main__":` guard'
                )
                error.__cause__ = finished.error
                finished = Finished(finished.index, error=error)
            yield finished
