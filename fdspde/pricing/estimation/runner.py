"""Run tasks on threads or on the user's executor, and hand their results back in order."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

import cloudpickle

from ... import validation as check
from ...cancellation import stop_signal

# How often a waiting caller wakes, so that Ctrl-C gets through on every platform.
_POLL_SECONDS = 0.1

# A run shorter than this shows no bar, unless asked to.
_QUIET_SECONDS = 1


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


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _watched() -> bool:
    """Whether someone sees the output, on a terminal or in a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Runner:
    """The workers and the progress bar of one call. Leaving it stops all of its work."""

    def __init__(
        self, workers: int | None = None, executor: Any = None, progress: bool | None = False
    ) -> None:
        if workers is not None and executor is not None:
            raise ValueError("give workers or executor, not both")
        self.workers = _cores() if workers is None else check.integer("workers", workers, minimum=1)
        self._window = 2 * self.workers
        if hasattr(executor, "get_executor"):  # a Dask client
            self._window = 4 * max(sum(executor.nthreads().values()), self.workers)
            executor = executor.get_executor(pure=False)
        elif executor is not None:
            check.instance("executor", executor, of=Executor)
            self._window = 4 * getattr(executor, "_max_workers", 16)
        self._given: Executor | None = executor
        self._progress = None if progress is None else check.flag("progress", progress)

    def __enter__(self) -> "Runner":
        self._stop = threading.Event()
        self._pending: deque[Future[Any]] = deque()
        self._pool = self._given or ThreadPoolExecutor(self.workers, "fdspde")
        self._bar: Any = None
        if self._progress or (self._progress is None and _watched()):
            from tqdm.auto import tqdm  # slow to import

            # Without its monitor, which is a thread that would outlive the call.
            bar = type("Bar", (tqdm,), {"monitor_interval": 0})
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
        if self._given is None:
            self._pool.shutdown()
        if self._bar is not None:
            self._bar.close()

    def map(
        self, tasks: Iterable[tuple[Any, Callable[[], Any], float]], work: float, light: bool
    ) -> Iterator[Any]:
        """For each ``(label, task, work)``, in order, the label and the task's result.

        Only a few tasks are under way at a time, so memory does not grow with their count. Light
        tasks are mostly Python, which threads would only slow down, so they take turns.
        """
        if self._bar is not None:
            self._bar.total = self._bar.n + work
        window = 1 if light and self._given is None else self._window
        waiting, labels = iter(tasks), deque[Any]()
        while True:
            for label, task, cost in islice(waiting, window - len(self._pending)):
                self._pending.append(self._pool.submit(_run, _Parcel(task, self._stop)))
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
            yield label, self._pending.popleft().result()
            if self._bar is not None:
                self._bar.update(min(cost, self._bar.total - self._bar.n))
