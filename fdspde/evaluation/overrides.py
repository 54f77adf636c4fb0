"""Tell whether a subclass changes what a built-in method does.

The package has short cuts that hold only for its own methods: a compiled loop in place of
`Driver.advance`, or no drift at all in place of `AssetModel.mu`. A subclass that changes such a
method must lose the short cut, and a subclass that merely calls ``super()`` must keep it. Comparing
results at sample points could miss a change that acts elsewhere, such as a cap that is rarely
reached. So the method is called on stand-ins that cannot be read. If each arrives in its place at
the built-in method, and the stand-in which that returns comes back untouched, the override only
passes the call on. A branch on an argument's ``type``, or on mutable state, would escape notice.
"""

import inspect
from collections.abc import Callable, Collection
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Generic, ParamSpec, TypeVar

import attrs

from .probing import regardless

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@attrs.define
class _Trial(Generic[Result]):
    """The call that `keeps` waits for, and what that call returns."""

    method: Callable[..., object]
    instance: object
    arguments: dict[str, object]
    """A stand-in of its own for each parameter, by name."""
    result: Result

    def answers(self, method: object, args: tuple[object, ...], named: dict[str, object]) -> bool:
        """Whether this is the awaited call, with each stand-in in its own place."""
        if method is not self.method or not args or args[0] is not self.instance:
            return False
        given = dict(zip(_parameters(self.method), args[1:], strict=False)) | named
        if len(given) != len(args) - 1 + len(named) or given.keys() != self.arguments.keys():
            return False
        return all(given[name] is stand_in for name, stand_in in self.arguments.items())


_trial: ContextVar[_Trial | None] = ContextVar("trial", default=None)


def built_in(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a method that short cuts rely on, so that `keeps` can see a call arrive at it."""

    @wraps(method)
    def marked(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        trial = _trial.get()
        if trial is not None and trial.answers(marked, args, named):
            return trial.result
        return method(*args, **named)

    return marked


def keeps(instance: object, owner: type, *names: str, keywords: Collection[str] = ()) -> bool:
    """Whether the named methods of ``instance`` do just what those of the class ``owner`` do.

    The methods of ``owner`` must be marked with `built_in`. They are called with the ``keywords``,
    and with each other parameter that has no default.
    """
    if _trial.get() is not None:
        return False  # the method on trial asks about itself, so it does more than pass a call on
    for name in names:
        method = getattr(owner, name)
        required = [p for p, needed in _parameters(method).items() if needed and p not in keywords]
        trial = partial(_passes_on, instance, name, method, required, keywords)
        # There is one stand-in for the result, and one for each argument.
        if regardless(trial, count=1 + len(required) + len(keywords)) != [True]:
            return False
    return True


def _passes_on(
    instance: object,
    name: str,
    method: Callable[..., object],
    positional: list[str],
    keywords: Collection[str],
    result: object,
    *stand_ins: object,
) -> bool:
    """Whether the instance's method hands the stand-ins to ``method``, and returns its result."""
    arguments = dict(zip([*positional, *keywords], stand_ins, strict=True))
    named = {keyword: arguments[keyword] for keyword in keywords}
    token = _trial.set(_Trial(method, instance, arguments, result))
    try:
        return getattr(instance, name)(*stand_ins[: len(positional)], **named) is result
    finally:
        _trial.reset(token)


@cache
def _parameters(method: Callable[..., object]) -> dict[str, bool]:
    """A method's named parameters after ``self``, each with whether it must be given."""
    _, *parameters = inspect.signature(method).parameters.values()
    named = (p for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD)
    return {p.name: p.default is p.empty for p in named}
