"""The pricer's own warnings and exceptions, which a caller may want to tell from others."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..common import validation

#: A warning's message and category.
Notice = tuple[str, type[Warning]]

_held: ContextVar[list[Notice] | None] = ContextVar("held warnings", default=None)


class AccuracyWarning(UserWarning):
    """A number is less accurate than was asked for, or than it looks.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", fd.AccuracyWarning)  # fail instead
    """


class Unsuitable(ValueError):
    """A method cannot price this contract under this model, though another may."""


class Interrupted(KeyboardInterrupt):
    """The Ctrl-C that stopped :func:`price`.

    Attributes:
        result: The estimate from the paths that had finished, or None if they were too few.

    Example:
        >>> try:
        ...     result = fd.price(model, put)
        ... except fd.Interrupted as stop:
        ...     result = stop.result
    """

    # The result is a `Result`, whose module imports this one.
    def __init__(self, result: Any = None) -> None:
        super().__init__("the estimate so far is this exception's .result")
        self.result = result


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's own line of code, unless warnings are held."""
    if (held := _held.get()) is None:
        validation.warn(message, category)
    else:
        held.append((message, category))


@contextmanager
def held_warnings(held: list[Notice]) -> Iterator[None]:
    """A context in which `warn` adds to a list. Unlike `catch_warnings`, it is safe on threads."""
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)
