"""Tell whether a subclass changes what a built-in method does.

The package has short cuts that hold only for its own methods: a compiled loop in place of
`Driver.advance`, or no drift at all in place of `AssetModel.mu`. A subclass that changes such a
method must lose the short cut, and a subclass that merely calls ``super()`` must keep it. Comparing
results at sample points could miss a change that acts elsewhere, such as a cap that is rarely
reached. So the method is called on stand-ins that cannot be read. If they arrive at the built-in
method, and the stand-in which that returns comes back untouched, then no argument can make the two
methods differ.
"""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from typing import Generic, ParamSpec, TypeVar

import attrs

from .probing import regardless

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@attrs.define
class _Trial(Generic[Result]):
    """The call that `keeps` waits for, and what that call returns."""

    instance: object
    argument: object
    result: Result
    awaited: object = None

    def answers(self, method: object, given: tuple[object, ...]) -> bool:
        """Whether this is the awaited method, called on the instance with nothing but stand-ins."""
        if method is not self.awaited or given[0] is not self.instance:
            return False
        return all(argument is self.argument for argument in given[1:])


_trial: ContextVar[_Trial | None] = ContextVar("trial", default=None)


def built_in(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a method that short cuts rely on, so that `keeps` can see a call arrive at it."""

    @wraps(method)
    def marked(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        trial = _trial.get()
        if trial is not None and trial.answers(marked, (*args, *named.values())):
            return trial.result
        return method(*args, **named)

    return marked


def keeps(instance: object, owner: type, *names: str) -> bool:
    """Whether the named methods of ``instance`` do just what those of the class ``owner`` do.

    The methods of ``owner`` must be marked with `built_in`.
    """
    if _trial.get() is not None:
        return False  # the method on trial asks about itself, so it does more than pass a call on

    def all_pass_on(argument: object, result: object) -> bool:
        trial = _Trial(instance, argument, result)
        token = _trial.set(trial)
        try:
            for name in names:
                trial.awaited = getattr(owner, name)
                arguments = [argument] * _argument_count(owner, name)
                if getattr(instance, name)(*arguments) is not result:
                    return False
            return True
        finally:
            _trial.reset(token)

    # Each `regardless` supplies one stand-in, and gives an empty list if that was read.
    found = regardless(lambda argument: regardless(lambda result: all_pass_on(argument, result)))
    return found == [[True]]


@cache
def _argument_count(owner: type, name: str) -> int:
    """The count of a method's arguments besides ``self``."""
    return len(inspect.signature(getattr(owner, name)).parameters) - 1
