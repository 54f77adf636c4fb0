"""The argument ``jumps`` of a model, which gives way where a subclass has its own of that name.

An earlier release had no such argument, so a subclass written then may use the name for an
attribute, a method or a property. Such a subclass must keep working.
"""

import inspect
from typing import Any

import attrs

from ...common import validation as check
from ...jumps.base import Jumps

# The class of what `attrs.field` returns, which attrs does not name in public.
_FIELD = type(attrs.field())


@attrs.frozen
class _Own:
    """A subclass's own attribute, method or property, which the constructor cannot overwrite."""

    given: object

    def __get__(self, model: object, owner: type | None = None) -> object:
        bind = getattr(type(self.given), "__get__", None)
        return bind(self.given, model, owner) if bind else self.given

    def __set__(self, model: object, value: object) -> None:
        if value is not None and isinstance(self.given, property) and self.given.fset:
            self.given.fset(model, value)


def keep_own_jumps(cls: Any) -> None:
    """Protect a new subclass's own ``jumps``, whether it is written there or in a base class.

    attrs makes a class with slots a second time, and drops whatever its fields shadow. So the first
    call puts the attribute aside as ``_own_jumps``, and the second puts it back.
    """
    if not _has_the_argument(cls):
        return
    written = vars(cls)
    defined = (vars(base)["jumps"] for base in cls.__mro__ if "jumps" in vars(base))
    for given in defined:
        if not inspect.ismemberdescriptor(given):  # which is only the argument's slot
            if type(given) is not _Own:
                cls._own_jumps = (_Own(given),)  # in a tuple, so that it is not bound
            break
    # If the subclass is about to make a field of its own, attrs must still find that as written.
    makes_field = "jumps" in inspect.get_annotations(cls) or type(written.get("jumps")) is _FIELD
    if "_own_jumps" in written and ("__attrs_attrs__" in written or not makes_field):
        (cls.jumps,) = cls._own_jumps


def _has_the_argument(cls: type) -> bool:
    """Whether a class has the field of `jumps_field`, and no field of its own in that place."""
    field = attrs.fields_dict(cls).get("jumps")
    return field is not None and field.converter is _CONVERTER


def law_of(value: object) -> Jumps | None:
    """A model's ``jumps`` if that is a law of jumps, and None if it is the subclass's own."""
    return value if isinstance(value, Jumps) else None


def refuse_own_law(model: Any) -> None:
    """Refuse a law that is a class attribute, since a sensitivity can move only an argument."""
    if hasattr(model, "_own_jumps") and _has_the_argument(type(model)):
        _convert(model.jumps, model)  # raises if that is a law


def _convert(value: object, model: object) -> object:
    """What the field stores for the argument ``jumps``."""
    (own,) = getattr(model, "_own_jumps", [None])
    if own is None:
        return value if value is None else check.instance("jumps", value, of=Jumps)
    if law_of(value):
        raise TypeError(
            f"jumps is an argument of {type(model).__name__}, which clashes with its own attribute "
            "of that name; remove or rename that, and pass the law when you make the model"
        )
    return None if hasattr(type(own.given), "__get__") else own.given


_CONVERTER = attrs.Converter(_convert, takes_self=True)


def jumps_field() -> Any:
    """The attrs field for the argument ``jumps``."""
    return attrs.field(default=None, converter=_CONVERTER, eq=law_of)
