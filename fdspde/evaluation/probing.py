"""Find out whether a function reads one of its arguments.

A model that does not read the time needs only one call for many time steps. To find out, we call it
with a stand-in that can be passed on, but raises on arithmetic, comparison, conversion or access to
an attribute. Unlike a comparison of the results at a few times, this cannot miss a rare date.

To return the stand-in, as ``lambda t: t`` does, counts as using it. Two things go unnoticed:

- The function may store the stand-in. So the call under trial must return what it computes, or
  itself use it, say by converting it to floats.
- ``type(t)``, ``callable(t)`` and ``t is None`` do not touch the stand-in, though ``isinstance``
  with a class of numbers does. What is learned holds only for the branch that the stand-in took.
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
    """``[call()]``, or an empty list if the call fails twice with the same type of exception.

    Such a failure is put down to arguments that do not suit the function. Any other has some other
    cause, such as a lost connection, and is raised. The list lets the result itself be None.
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
    """``[call(*stand_ins)]`` for ``count`` stand-ins; empty if the call uses one, or fails."""
    uses: list[bool] = []
    try:
        found = attempt(lambda: call(*[_Unreadable(uses) for _ in range(count)]))
    except _ArgumentUsed:
        return []
    return [] if uses or _holds_stand_in(found) else found


def _holds_stand_in(value: object) -> bool:
    """Whether a value is a stand-in, or has one within nested lists and tuples."""
    if type(value) is list or type(value) is tuple:
        return any(map(_holds_stand_in, value))
    return type(value) is _Unreadable


def ignores(call: Callable[[Values], object]) -> bool:
    """Whether ``call`` runs to its end on a stand-in, and does not return it."""
    return bool(regardless(call))
