"""Copy an object of an attrs class or a dataclass with one field changed.

A user's own ``__init__`` may derive plain attributes from the fields, and a mere copy would keep
their old values. So the object is built again by its constructor, whose arguments are read from
the fields and attributes of the same names. That is trusted only if those arguments give the
object back. Failing that, an object with nothing derived is copied, and any other is refused.
"""

import copy
import dataclasses
import inspect
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import attrs
import cloudpickle
import numpy as np

Field: TypeAlias = "attrs.Attribute[object] | dataclasses.Field[object]"
Owner = TypeVar("Owner")

_ABSENT = object()


class NotRebuildable(ValueError):
    """A field cannot be changed, since the attributes that may depend on it cannot be renewed."""


def _all_fields(owner: object) -> Sequence[Field]:
    kind = type(owner)
    if attrs.has(kind):
        return attrs.fields(kind)
    return dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()


def fields_of(owner: object) -> dict[str, Field]:
    """The fields of an attrs class or a dataclass that are arguments of its constructor."""
    return {field.name: field for field in _all_fields(owner) if field.init}


def copied_with(owner: Owner, name: str, new: object) -> Owner:
    """A copy with another value in a field, which is not checked, and with nothing renewed."""
    other = copy.copy(owner)
    # attrs may copy only the fields. Cached properties are dropped, as they used the old value.
    for attribute, value in getattr(owner, "__dict__", {}).items():
        if _is_cached(owner, attribute):
            vars(other).pop(attribute, None)
        else:
            vars(other)[attribute] = value
    object.__setattr__(other, name, new)
    return other


def with_field(owner: Owner, name: str, new: object) -> Owner:
    """An object like ``owner`` with another value in a field. ValueError says if there is none."""
    field = fields_of(owner)[name]
    if convert := field.metadata.get("check"):
        new = convert(name, new, **field.metadata["limits"])
    call = _ConstructorCall.of(owner)
    if call and (other := call.changed(name, new)) is not None:
        return other
    # An argument that is kept under its own name is not derived, if it gives the object back.
    derived = sorted(_attributes(owner).keys() - (call.arguments if call else ()))
    # A constructor that leaves a field at its default is taken to have no use for it.
    if derived and not _same(getattr(owner, name), field.default):
        raise NotRebuildable(
            f"{name} of {type(owner).__name__} cannot be changed, since its own __init__ sets "
            f"{', '.join(derived)}, which would not follow; let __init__ take {name} by that name "
            "and keep each other argument under its own name, or declare the parameters as attrs "
            "fields and derive the rest in properties"
        )
    copied: Any = copied_with(owner, name, new)
    if attrs.has(type(copied)):
        attrs.validate(copied)
    return copied


@attrs.frozen(eq=False)
class _ConstructorCall:
    """Arguments with which an object's class gives the object back."""

    owner: Any
    arguments: dict[str, object]
    takes_any_keyword: bool
    left_out: dict[str, object]
    """Fields that were set after the constructor had left them at their defaults."""

    @classmethod
    def of(cls, owner: object) -> "_ConstructorCall | None":
        """The call that built an object, if one can be found."""
        fields, (named, takes_any_keyword) = fields_of(owner), _signature(owner)
        names = {_keyword(field): name for name, field in fields.items()}
        arguments = {key: getattr(owner, names.get(key, key), _ABSENT) for key in named}
        if takes_any_keyword:
            for key, name in names.items():
                if not _same(value := getattr(owner, name), fields[name].default):
                    arguments[key] = value
        arguments = {key: value for key, value in arguments.items() if value is not _ABSENT}
        if (twin := _built(type(owner), arguments)) is None:
            return None

        left_out = {}
        for name, field in fields.items():
            if not _same(getattr(owner, name), getattr(twin, name)):
                if not _same(getattr(twin, name), field.default):
                    return None
                left_out[name] = getattr(owner, name)
        # An argument that is no field was a guess, which only the attributes can confirm.
        attributes = _attributes(owner) if named - names.keys() else {}
        if not all(_same(value, getattr(twin, key, _ABSENT)) for key, value in attributes.items()):
            return None
        return cls(owner, arguments, takes_any_keyword, left_out)

    def changed(self, name: str, new: object) -> Any:
        """The object with a new value of a field, or None if the constructor does not set that."""
        key, kind = _keyword(fields_of(self.owner)[name]), type(self.owner)
        if key not in self.arguments and not self.takes_any_keyword:
            return None
        try:
            other = kind(**self.arguments | {key: new})
        except TypeError:
            if key in self.arguments:
                raise
            return None  # the constructor passes on a value of its own
        if not _same(getattr(other, name), new):
            return None
        for attribute, value in (self.left_out | _attributes(self.owner)).items():
            if attribute != name and (attribute in self.left_out or not hasattr(other, attribute)):
                object.__setattr__(other, attribute, value)
        return other


def _built(kind: type, arguments: dict[str, object]) -> object | None:
    """``kind(**arguments)``, or None. Keywords that the class supplies itself are removed."""
    try:
        return kind(**arguments)
    except Exception as error:  # the arguments are a guess, and a user's code may fail in any way
        for key in arguments:
            if f"multiple values for keyword argument '{key}'" in str(error):
                del arguments[key]
                return _built(kind, arguments)
        return None


def _keyword(field: Field) -> str:
    return getattr(field, "alias", None) or field.name


def _signature(owner: object) -> tuple[set[str], bool]:
    """The names of the arguments of an object's constructor, and whether it takes any others."""
    _self, *arguments = inspect.signature(type(owner).__init__).parameters.values()
    named = {one.name for one in arguments if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)}
    return named, any(one.kind is one.VAR_KEYWORD for one in arguments)


def _is_cached(owner: object, name: str) -> bool:
    return isinstance(getattr(type(owner), name, None), cached_property)


def _attributes(owner: object) -> dict[str, object]:
    """What an object keeps besides the fields that are arguments, and its cached properties."""
    names = [*getattr(owner, "__dict__", ()), *(field.name for field in _all_fields(owner))]
    given = fields_of(owner)
    kept = (name for name in names if name not in given and not _is_cached(owner, name))
    return {name: getattr(owner, name) for name in kept if hasattr(owner, name)}


def _same(one: Any, other: Any) -> bool:
    """Whether two values are equal, or else alike in all their contents, as two lambdas may be."""
    if one is other:
        return True
    with suppress(Exception):  # a user's value may refuse either comparison
        if np.array_equal(one, other):
            return True
    with suppress(Exception):
        return type(one) is type(other) and cloudpickle.dumps(one) == cloudpickle.dumps(other)
    return False
