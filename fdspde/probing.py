"""Learn whether a function reads one of its arguments."""

from collections.abc import Callable
from typing import Any, NoReturn


class _Read(BaseException):
    """Not an Exception, so that a function's own ``except`` does not swallow it."""


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise _Read


class _Opaque:
    """A value that can be passed on, and nothing else. What it does not define fails anyway."""

    __getattribute__ = __eq__ = __ne__ = __hash__ = __bool__ = __repr__ = _refuse  # type: ignore[assignment]


def ignores(call: Callable[[Any], object]) -> bool:
    """Whether ``call`` is sure not to depend on its argument: it runs without looking at it."""
    try:
        call(_Opaque())
    except (_Read, Exception):
        return False
    return True
