"""Learn whether a function reads one of its arguments."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")

_BINARY = "add sub mul truediv floordiv mod divmod pow matmul"
_OTHERS = "lt le eq ne gt ge neg pos abs round trunc floor ceil float int index complex bool hash"


class _Read(BaseException):
    """Not an Exception, so that a function's own ``except Exception`` does not swallow it."""


class _Opaque:
    """A value that can be passed on, and nothing else. It notes any attempt to use it."""

    def __init__(self, reads: list[None]) -> None:
        self.reads = reads

    def __getattribute__(self, *_: Any) -> NoReturn:
        object.__getattribute__(self, "reads").append(None)
        raise _Read


for _name in f"{_BINARY} r{_BINARY.replace(' ', ' r')} {_OTHERS} repr format len getitem".split():
    setattr(_Opaque, f"__{_name}__", _Opaque.__getattribute__)


def regardless(call: Callable[[Any], T]) -> list[T]:
    """A list of what ``call`` gives for any argument; empty if it looks at its argument."""
    reads: list[None] = []
    try:
        result = call(_Opaque(reads))
    except (_Read, Exception):
        return []
    return [] if reads else [result]


def ignores(call: Callable[[Any], object]) -> bool:
    """Whether ``call`` is sure not to depend on its argument."""
    return bool(regardless(call))
