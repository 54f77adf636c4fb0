"""Try a function on stand-ins for its arguments, and learn whether it reads one at all."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")

_BINARY = "add sub mul truediv floordiv mod divmod pow matmul"
_OTHERS = "lt le eq ne gt ge neg pos abs round trunc floor ceil float int index complex bool hash"

#: Those of the innermost trial.
_reads: ContextVar[list[None]] = ContextVar("reads")


class Interruption(BaseException):
    """Ends a trial. It is no Exception, so that a function's own ``except`` lets it pass."""


class Read(Interruption):
    """A stand-in was used for what it cannot do. That fails the trial even if this is caught."""

    def __init__(self, reads: list[None] | None = None) -> None:
        (_reads.get([]) if reads is None else reads).append(None)


class _Opaque:
    """A value that can be passed on, and nothing else. It notes any attempt to use it."""

    def __init__(self, reads: list[None], secret: Any) -> None:
        self.reads, self.secret = reads, secret

    def __getattribute__(self, *_: Any) -> NoReturn:
        raise Read(object.__getattribute__(self, "reads"))


for _name in f"{_BINARY} r{_BINARY.replace(' ', ' r')} {_OTHERS} repr format len getitem".split():
    setattr(_Opaque, f"__{_name}__", _Opaque.__getattribute__)


def attempt(call: Callable[[], T]) -> list[T]:
    """A list of what ``call`` gives; empty if its arguments make it fail.

    A failure that does not repeat itself has another cause, and is raised.
    """
    try:
        return [call()]
    except Exception as failure:
        try:
            call()
        except (Exception, Interruption) as again:
            if type(again) is type(failure):
                return []
        raise


def behind(value: Any) -> Any:
    """The secret of a stand-in from `regardless`; None for anything else."""
    return object.__getattribute__(value, "secret") if type(value) is _Opaque else None


def regardless(call: Callable[[Any], T], secret: Any = None) -> list[T]:
    """A list of what ``call`` gives for any argument; empty if it looks at its argument."""
    reads: list[None] = []
    token = _reads.set(reads)
    try:
        found = attempt(lambda: call(_Opaque(reads, secret)))
    except Read:
        return []
    finally:
        _reads.reset(token)
    return [] if reads else found


def ignores(call: Callable[[Any], object]) -> bool:
    """Whether ``call`` is sure not to depend on its argument."""
    return bool(regardless(call))
