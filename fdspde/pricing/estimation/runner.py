"""Run tasks on threads or on the user's executor, and hand their results back in order."""

import math
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from itertools import chain, islice
from typing import Any

import cloudpickle

from ...common import validation as check
from ...common.cancellation import stop_signal
from .cores import usable_cores

# How often a waiting caller wakes, so that Ctrl-C gets through on every platform.
_POLL_SECONDS = 0.1

# A run shorter than this shows no bar, unless asked to.
_QUIET_SECONDS = 1

# Tasks handed over for each worker, so that none idles. An executor's may have far to travel.
_AHEAD_ON_THREADS, _AHEAD_ON_EXECUTOR = 2, 4

# The workers of an executor that does not tell.
_UNKNOWN_SIZE = 16


class _Parcel:
    """A task that pickles even if it holds a lambda, or a class from a script."""

    def __init__(self, task: Callable[[], Any], signal: threading.Event | None = None) -> None:
        self._task, self._signal = task, signal

    def __reduce__(self) -> Any:
        return _unpack, (cloudpickle.dumps(self._task),)

    def __call__(self) -> Any:
        token = stop_signal.set(self._signal)
        try:
            return self._task()
        finally:
            stop_signal.reset(token)


def _unpack(data: bytes) -> _Parcel:
    return _Parcel(cloudpickle.loads(data))


def _run(parcel: _Parcel) -> Any:
    return parcel()


def _capacity(executor: Any) -> tuple[int, int]:
    """How many tasks an executor or a Dask client runs at once, and on how many machines."""
    client = getattr(executor, "_client", executor)
    if hasattr(client, "nthreads"):
        threads = client.nthreads()
        hosts = {address.rpartition(":")[0] for address in threads}
        # A cluster that scales on demand starts with none.
        return sum(threads.values()) or _UNKNOWN_SIZE, len(hosts) or 1
    return getattr(executor, "_max_workers", None) or _UNKNOWN_SIZE, 1


def _watched() -> bool:
    """Whether someone sees the output, on a terminal or in a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Runner:
    """The workers and the progress bar of one call. Leaving it stops all of its work.

    Attributes:
        workers: The count of threads on this machine, for when there is no executor.
        size: How many tasks can run at once: the executor's own size, or else ``workers``.
        memory_limit: The bytes that the tasks on one machine may take together.
    """

    def __init__(
        self,
        workers: int | None = None,
        executor: Any = None,
        progress: bool | None = False,
        memory_limit: float = math.inf,
    ) -> None:
        if workers is not None and executor is not None:
            raise ValueError("give workers or executor, not both")
        self.workers = (
            usable_cores() if workers is None else check.integer("workers", workers, minimum=1)
        )
        self.size, self._machines = (self.workers, 1) if executor is None else _capacity(executor)
        self.memory_limit = memory_limit
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        elif executor is not None:
            check.instance("executor", executor, of=Executor)
        self._given: Executor | None = executor
        self._progress = None if progress is None else check.flag("progress", progress)

    def __enter__(self) -> "Runner":
        self._stop = threading.Event()
        self._pending: deque[Future[Any]] = deque()
        self._threads: Executor | None = None
        self._bar: Any = None
        if self._progress or (self._progress is None and _watched()):
            from tqdm.auto import tqdm  # slow to import
            from tqdm.std import TqdmDefaultWriteLock

            # The bar has no monitor, which is a thread that would outlive the call. It takes only
            # tqdm's lock for threads: making the one for processes would fix the start method of
            # multiprocessing for the whole program.
            bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
            bar.set_lock(TqdmDefaultWriteLock.th_lock)
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = bar(
                total=1,
                bar_format=layout,
                delay=0 if self._progress else _QUIET_SECONDS,
                leave=False,
            )
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for future in self._pending:
            future.cancel()
        if self._threads is not None:
            self._threads.shutdown()
        if self._bar is not None:
            self._bar.close()

    def map(
        self,
        tasks: Iterable[tuple[Any, Callable[[], Any], float]],
        work: float,
        light: bool,
        task_bytes: float = 0.0,
        local: bool = False,
    ) -> Iterator[Any]:
        """For each ``(label, task, work)``, in order, the label and the task's result.

        Only a few tasks are under way at a time, so memory does not grow with their count.

        Args:
            tasks: May be a generator.
            work: Of all of them, for the progress bar.
            light: They are mostly Python, which threads would only slow down.
            task_bytes: The most memory that one needs. No more run at once than fit, but one does.
            local: They change objects of this process, so an executor must not get them.
        """
        if self._bar is not None:
            self._bar.total = self._bar.n + work
        window = self.size * (_AHEAD_ON_EXECUTOR if self._given else _AHEAD_ON_THREADS)
        if task_bytes * self.size > self.memory_limit * self._machines:
            window = max(int(self.memory_limit / task_bytes), 1) * self._machines
        waiting = iter(tasks)
        first = list(islice(waiting, 2))
        waiting = chain(first, waiting)
        alone = light or min(self.size, window, len(first)) <= 1
        if alone if self._given is None else local:
            results: Iterator[Any] = ((label, task(), cost) for label, task, cost in waiting)
        else:
            results = self._submitted(waiting, window)
        for label, result, cost in results:
            yield label, result
            if self._bar is not None:
                self._bar.update(min(cost, self._bar.total - self._bar.n))

    def _submitted(self, waiting: Iterator[Any], window: int) -> Iterator[Any]:
        pool = self._given or self._threads
        if pool is None:
            pool = self._threads = ThreadPoolExecutor(self.workers, "fdspde")
        labels = deque[Any]()
        while True:
            for label, task, cost in islice(waiting, window - len(self._pending)):
                self._pending.append(pool.submit(_run, _Parcel(task, self._stop)))
                labels.append((label, cost))
            if not self._pending:
                return
            while not self._pending[0].done():
                for future in self._pending:
                    if future.done():
                        future.result()  # an error need not wait for its turn
                running = [future for future in self._pending if not future.done()]
                wait(running, _POLL_SECONDS, FIRST_COMPLETED)
            label, cost = labels.popleft()
            yield label, self._pending.popleft().result(), cost
