"""Stop a task in a worker thread between two time steps.

Python cannot interrupt a thread, so long loops call `checkpoint` to ask whether they should go on.
"""

from concurrent.futures import CancelledError
from contextvars import ContextVar
from threading import Event

#: The signal for the present thread's task. Whoever runs the task sets it, for that thread alone.
stop_signal: ContextVar[Event | None] = ContextVar("stop_signal", default=None)


def checkpoint() -> None:
    """Raise `CancelledError` if the result of the present task is no longer wanted."""
    signal = stop_signal.get()
    if signal is not None and signal.is_set():
        raise CancelledError
