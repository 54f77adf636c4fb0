"""Run tasks on threads or on the user's executor, and hand their results back in order.

The caller adds up the results in that fixed order, so a seed gives the same bits whoever runs the
tasks. Only a few tasks are under way at a time, which bounds the memory, and an error or Ctrl-C
stops the rest.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import chain, islice
from typing import Generic, Protocol, TypeVar

import cloudpickle

from ...common import buffers
from ...common import validation as check
from ...common.cancellation import stop_signal
from ...common.progress import ProgressBar
from .cores import usable_cores

Label = TypeVar("Label")
Result = TypeVar("Result")

# A waiting caller wakes this often, so that Ctrl-C gets through on every platform.
_POLL_SECONDS = 0.1

# This many tasks are handed over for each thread, so that none idles.
_TASKS_PER_THREAD = 2

# An executor's worker gets more, since its tasks may have far to travel.
_TASKS_PER_EXECUTOR_WORKER = 4

# An executor that does not tell its count of workers is assumed to have this many.
_ASSUMED_WORKERS = 16


class DaskClient(Protocol):
    """The part of Dask's client that is needed to run tasks on it."""

    def get_executor(self, *, pure: bool) -> Executor: ...


class _PortableTask(Generic[Result]):
    """A task that pickles even if it holds a lambda, or a class from a script.

    In this process it also carries the signal that stops it. A pickled copy has none.
    """

    def __init__(self, task: Callable[[], Result], stop: threading.Event | None = None) -> None:
        self._task = task
        self._stop = stop

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return _unpickled, (cloudpickle.dumps(self._task),)

    def run(self) -> Result:
        token = stop_signal.set(self._stop)
        try:
            return self._task()
        finally:
            stop_signal.reset(token)


def _unpickled(data: bytes) -> _PortableTask[object]:
    return _PortableTask(cloudpickle.loads(data))


def _run(task: _PortableTask[Result]) -> Result:
    return task.run()


def _keeping(memory: float, task: Callable[[], Result]) -> Result:
    """Run a task, and keep the memory of its large arrays for the thread's next one."""
    buffers.keep(memory)
    return task()


def _capacity(executor: Executor | DaskClient) -> tuple[int, int]:
    """How many tasks an executor or a Dask client runs at once, and on how many machines."""
    client = getattr(executor, "_client", executor)  # Dask's own executor knows its client
    if hasattr(client, "nthreads"):
        threads = client.nthreads()
        hosts = {address.rpartition(":")[0] for address in threads}
        # A cluster that scales on demand starts with no workers.
        return sum(threads.values()) or _ASSUMED_WORKERS, len(hosts) or 1
    return getattr(executor, "_max_workers", None) or _ASSUMED_WORKERS, 1


class Runner:
    """The workers and the progress bar of one call, as a context. Leaving it stops all its work.

    Args:
        workers: The count of threads, by default one for each usable core.
        executor: Runs the tasks in place of those threads.
        progress: Whether to show a bar. With None, a long run shows one to a terminal or notebook.
        memory_limit: The bytes that the tasks on one machine may take together.

    Attributes:
        workers: The count of threads on this machine, for when there is no executor.
        size: How many tasks can run at once: the executor's own size, or else ``workers``.
    """

    def __init__(
        self,
        workers: int | None = None,
        executor: Executor | DaskClient | None = None,
        progress: bool | None = False,
        memory_limit: float = math.inf,
    ) -> None:
        if workers is not None and executor is not None:
            raise ValueError("give workers or executor, not both")
        if workers is None:
            workers = usable_cores()
        self.workers = check.integer("workers", workers, minimum=1)
        self.memory_limit = memory_limit
        self.size, self._machines = (self.workers, 1) if executor is None else _capacity(executor)
        self._executor: Executor | None = None
        if executor is not None:
            if hasattr(executor, "get_executor"):
                self._executor = executor.get_executor(pure=False)
            else:
                self._executor = check.instance("executor", executor, of=Executor)
        self._bar = ProgressBar(progress)

    @property
    def has_executor(self) -> bool:
        """Whether the user's executor runs the tasks."""
        return self._executor is not None

    def __enter__(self) -> "Runner":
        self._stop = threading.Event()
        self._pending: deque[Future] = deque()
        self._threads: Executor | None = None  # started by the first tasks that need them
        self._bar.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for future in self._pending:
            future.cancel()
        if self._threads is not None:
            self._threads.shutdown()
        buffers.keep()
        self._bar.__exit__()

    def map(
        self,
        tasks: Iterable[tuple[Label, Callable[[], Result], float]],
        work: float,
        light: bool,
        task_bytes: float = 0.0,
        local: bool = False,
    ) -> Iterator[tuple[Label, Result]]:
        """For each ``(label, task, work)``, in order, give the label and the task's result.

        Args:
            tasks: The tasks. A generator is read only as far as needed.
            work: The work of all of them, for the progress bar.
            light: Whether the tasks are mostly Python, which threads would only slow down.
            task_bytes: The most memory that a task needs. No more tasks run at once than fit in the
                limit, but at least one does.
            local: Whether the tasks change objects of this process, so no executor may get them.
        """
        self._bar.expect(work)
        most_pending = self._most_pending(task_bytes)
        if self._executor is None:  # only the runner's own threads are sure to free it again
            tasks = ((label, partial(_keeping, task_bytes, task), w) for label, task, w in tasks)
        remaining = iter(tasks)
        first_two = list(islice(remaining, 2))
        remaining = chain(first_two, remaining)
        if self._executor is None:
            in_this_thread = light or min(self.size, most_pending, len(first_two)) <= 1
        else:
            in_this_thread = local

        results: Iterator[tuple[Label, Result, float]]
        if in_this_thread:
            results = ((label, task(), task_work) for label, task, task_work in remaining)
        else:
            results = self._on_workers(remaining, most_pending)
        for label, result, task_work in results:
            yield label, result
            self._bar.advance(task_work)

    def _most_pending(self, task_bytes: float) -> int:
        """How many tasks may have been handed over, and not yet collected, at any time."""
        if task_bytes * self.size > self.memory_limit * self._machines:
            return max(int(self.memory_limit / task_bytes), 1) * self._machines
        per_worker = _TASKS_PER_THREAD if self._executor is None else _TASKS_PER_EXECUTOR_WORKER
        return self.size * per_worker

    def _on_workers(
        self, tasks: Iterator[tuple[Label, Callable[[], Result], float]], most_pending: int
    ) -> Iterator[tuple[Label, Result, float]]:
        """Keep the workers supplied, and give each task's label, result and work in order."""
        pool = self._executor or self._threads
        if pool is None:
            pool = self._threads = ThreadPoolExecutor(self.workers, "fdspde")
        labels: deque[tuple[Label, float]] = deque()
        while True:
            for label, task, work in islice(tasks, most_pending - len(self._pending)):
                self._pending.append(pool.submit(_run, _PortableTask(task, self._stop)))
                labels.append((label, work))
            if not self._pending:
                return
            self._wait_for_oldest()
            label, work = labels.popleft()
            yield label, self._pending.popleft().result(), work

    def _wait_for_oldest(self) -> None:
        """Wait until the oldest task is done, but raise a later task's error at once."""
        while not self._pending[0].done():
            for future in self._pending:
                if future.done():
                    future.result()
            running = [future for future in self._pending if not future.done()]
            wait(running, _POLL_SECONDS, FIRST_COMPLETED)
