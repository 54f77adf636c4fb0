"""Decide whether a subclass inherits what its parent declares.

A contract or a payoff may declare facts about its terms, such as the levels at which it jumps, and
the methods take those on trust. A fact about the parent's terms may be false of a subclass that
overrides them, so such a subclass loses the declaration, and the methods find the facts by trial.

The exception is an override that only calls ``super()`` on a built-in class. `delegates` recognises
that case by calling the override with stand-ins in place of its arguments. If it hands them to the
parent's method unread, and returns the result unread, then it agrees with that method on every
input, which no comparison on sample spots could show.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from contextvars import ContextVar
from functools import wraps
from typing import Generic, NamedTuple, ParamSpec, TypeVar

import attrs

from ...evaluation.probing import ignores

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Owner = TypeVar("Owner")


class _Call(NamedTuple):
    """A call of a built-in method. Stand-ins cannot be compared, so it holds their identities."""

    method: Callable[..., object]
    arguments: Mapping[str, int]


#: The calls that `delegates` has seen so far. It is None unless that function is at work.
_calls: ContextVar[list[_Call] | None] = ContextVar("calls", default=None)

#: The stand-in that a built-in method returns while its calls are recorded.
_stand_in_result: ContextVar = ContextVar("stand_in_result")


def recordable(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let `delegates` see the calls of a method. At any other time the method runs as written."""
    signature = inspect.signature(method)

    @wraps(method)
    def recorded(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        calls = _calls.get()
        if calls is None:
            return method(*args, **named)
        arguments = signature.bind(*args, **named).arguments
        arguments.update(arguments.pop("state", {}))
        calls.append(_Call(method, {name: id(value) for name, value in arguments.items()}))
        return _stand_in_result.get()

    return recorded


def delegates(
    instance: object, parent: type, method: str, positional: int, keywords: Collection[str] = ()
) -> bool:
    """Whether an object's method is sure to do just what the parent class's method does.

    Args:
        instance: An object of a subclass of ``parent``.
        parent: The answer can be True only if its method leads to a `recordable` one.
        method: The name of the method.
        positional: How many positional arguments the method takes.
        keywords: The names of its keyword arguments.
    """

    def same_call(stand_ins: Sequence[object]) -> bool:
        result, *arguments = stand_ins
        args = arguments[:positional]
        named = dict(zip(keywords, arguments[positional:], strict=True))
        calls: list[_Call] = []
        calls_token = _calls.set(calls)
        result_token = _stand_in_result.set(result)
        try:
            parents_result = getattr(parent, method)(instance, *args, **named)
            own_result = getattr(instance, method)(*args, **named)
        finally:
            _calls.reset(calls_token)
            _stand_in_result.reset(result_token)
        return own_result is parents_result is result and len(calls) == 2 and calls[0] == calls[1]

    return _holds_for_any_values(same_call, 1 + positional + len(keywords))


def _holds_for_any_values(test: Callable[[Sequence[object]], bool], count: int) -> bool:
    """Whether a test passes on ``count`` distinct stand-ins, and reads none of them."""
    if count == 0:
        return test(())
    verdicts = []

    def with_first(first: object) -> None:
        verdicts.append(_holds_for_any_values(lambda rest: test((first, *rest)), count - 1))

    return ignores(with_first) and all(verdicts)


def as_defined_by(cls: type, name: str, instance: object) -> object:
    """An object's attribute as one of its base classes defines it, whatever overrides that."""
    attribute = inspect.getattr_static(cls, name)
    if hasattr(attribute, "__get__"):  # a method or a property
        return attribute.__get__(instance, cls)
    return attribute


@attrs.frozen
class _InheritedFact(Generic[Owner]):
    """An attribute that has the declared value if the terms are unchanged, and else the default."""

    name: str
    declarer: type
    root: type
    """The abstract class, whose defaults declare nothing."""
    has_terms_of: Callable[[Owner, type], bool]

    def __get__(self, instance: Owner | None, cls: type) -> object:
        holds = instance is not None and self.has_terms_of(instance, self.declarer)
        return as_defined_by(self.declarer if holds else self.root, self.name, instance)


def guard_facts(
    cls: type,
    root: type,
    facts: Collection[str],
    terms: Collection[str],
    has_terms_of: Callable[[Owner, type], bool],
) -> None:
    """Make each fact that a new class inherits depend on its terms being those of the declarer.

    Args:
        cls: The new class.
        root: The abstract class that it derives from.
        facts: The attributes by which a class declares something.
        terms: The attributes that the facts are about.
        has_terms_of: Whether an object's terms are sure to be those of a given base class.
    """
    for name in facts:
        overridden = False
        for base in cls.__mro__:
            own = vars(base)
            if name in own and not isinstance(own[name], _InheritedFact):
                if overridden and base is not root:
                    setattr(cls, name, _InheritedFact(name, base, root, has_terms_of))
                break
            overridden = overridden or any(term in own for term in terms)
