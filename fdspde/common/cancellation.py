"""A way to stop a long loop in a worker thread between two time steps."""

from concurrent.futures import CancelledError
from contextvars import ContextVar
from threading import Event

#: Set by whoever runs a task in a thread, and seen by that thread alone.
stop_signal: ContextVar[Event | None] = ContextVar("stop_signal", default=None)


def checkpoint() -> None:
    """Leave the task if its result is no longer wanted."""
    signal = stop_signal.get()
    if signal is not None and signal.is_set():
        raise CancelledError
