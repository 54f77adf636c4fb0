"""Find out whether a function reads one of its arguments.

A model that does not read the time needs only one call for many time steps. To find out, we call it
with a stand-in that can be passed on but raises as soon as it is used. If the call returns, its
result holds for every value of that argument. Comparing the results at a few times could not prove
as much.
"""

from collections.abc import Callable
from typing import NoReturn, TypeVar

from ..common.arrays import Values

T = TypeVar("T")


class Interruption(BaseException):
    """Ends a call whose stand-in argument cannot do what is asked of it.

    The class does not derive from `Exception`, so that a user's ``except`` clause lets it pass.
    """


class _ArgumentUsed(Interruption):
    """The function under trial has used its `_Unreadable` argument."""


class _Unreadable:
    """A value that can only be passed on.

    Every use is recorded in ``uses`` too, in case the function catches the exception.
    """

    def __init__(self, uses: list[bool]) -> None:
        self.uses = uses

    def __getattribute__(self, *_: object) -> NoReturn:
        object.__getattribute__(self, "uses").append(True)
        raise _ArgumentUsed


def _forbid_operators() -> None:
    """Python looks special methods up on the class, without a call of ``__getattribute__``."""
    binary = ["add", "sub", "mul", "truediv", "floordiv", "mod", "divmod", "pow", "matmul"]
    reflected = [f"r{name}" for name in binary]
    comparisons = ["lt", "le", "eq", "ne", "gt", "ge"]
    unary = ["neg", "pos", "abs", "round", "trunc", "floor", "ceil"]
    conversions = ["float", "int", "index", "complex", "bool", "hash", "repr", "format"]
    for name in [*binary, *reflected, *comparisons, *unary, *conversions, "len", "getitem"]:
        setattr(_Unreadable, f"__{name}__", _Unreadable.__getattribute__)


_forbid_operators()


def attempt(call: Callable[[], T]) -> list[T]:
    """``[call()]``, or an empty list if the call fails because its arguments do not suit it.

    A failure that does not happen again on a second call has another cause, such as a lost
    connection, and is raised.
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


def regardless(call: Callable[..., T], count: int = 1) -> list[T]:
    """``[call(*arguments)]`` if the call uses none of so many arguments, and else an empty list."""
    uses: list[bool] = []
    try:
        found = attempt(lambda: call(*[_Unreadable(uses) for _ in range(count)]))
    except _ArgumentUsed:
        return []
    return [] if uses else found


def ignores(call: Callable[[Values], object]) -> bool:
    """Whether ``call`` is sure not to depend on its argument."""
    return bool(regardless(call))
