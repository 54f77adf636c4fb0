"""Decide whether a subclass inherits what its parent declares.

A contract or a payoff may declare facts such as the spots at which it jumps, and the pricing
methods take those on trust. Such a fact is about the *terms*, the attributes that say what is paid,
and may be false of a subclass that overrides them. So that subclass loses the declaration, and the
fact is found by trial.

The exception is an override that only calls ``super()`` on a built-in class, which
`evaluation.overrides.keeps` recognises.
"""

import inspect
from collections.abc import Callable, Collection
from typing import Generic, TypeVar

import attrs

Owner = TypeVar("Owner")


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
    """The base class that declared the fact."""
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
