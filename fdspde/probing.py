"""Learn whether a function reads one of its arguments."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")


class _Read(BaseException):
    """Not an Exception, so that a function's own ``except`` does not swallow it."""


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise _Read


class _Opaque:
    """A value that can be passed on, and nothing else. What it does not define fails anyway."""

    __getattribute__ = __eq__ = __ne__ = __hash__ = __bool__ = __repr__ = _refuse  # type: ignore[assignment]


def regardless(call: Callable[[Any], T]) -> list[T]:
    """A list of what ``call`` gives for any argument; empty if it looks at its argument."""
    try:
        return [call(_Opaque())]
    except (_Read, Exception):
        return []


def ignores(call: Callable[[Any], object]) -> bool:
    """Whether ``call`` is sure not to depend on its argument."""
    return bool(regardless(call))
