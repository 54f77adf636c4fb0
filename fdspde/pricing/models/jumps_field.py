"""The argument ``jumps``, which gives way where a subclass has its own thing of that name.

Subclasses that were written before models had jumps must keep working.
"""

import inspect
from typing import Any

import attrs

from ...common import validation as check
from ...jumps.base import Jumps

_FIELD = type(attrs.field())


@attrs.frozen
class _Own:
    """A subclass's own attribute, method or property, which the constructor cannot overwrite."""

    given: Any

    def __get__(self, model: Any, owner: Any = None) -> Any:
        bind = getattr(type(self.given), "__get__", None)
        return bind(self.given, model, owner) if bind else self.given

    def __set__(self, model: Any, value: Any) -> None:
        if value is not None and isinstance(self.given, property) and self.given.fset:
            self.given.fset(model, value)


def keep_own_jumps(cls: Any) -> None:
    """Call it on each new subclass. attrs makes one a second time, without what fields shadow."""
    written, field = vars(cls), getattr(attrs.fields(cls), "jumps", None)
    if field is None or field.converter is not _CONVERTER:
        return
    users = (vars(base) for base in cls.__mro__ if not base.__module__.startswith("fdspde."))
    for given in [names["jumps"] for names in users if "jumps" in names][:1]:
        if not (inspect.ismemberdescriptor(given) or type(given) is _Own):
            cls._own_jumps = (_Own(given),)  # in a tuple, so that it is not bound
    declared = "jumps" in inspect.get_annotations(cls) or type(written.get("jumps")) is _FIELD
    if "_own_jumps" in written and ("__attrs_attrs__" in written or not declared):
        (cls.jumps,) = cls._own_jumps


def law_of(value: Any) -> Jumps | None:
    """A model's ``jumps``, if they are ours."""
    return value if isinstance(value, Jumps) else None


def refuse_own_law(model: Any) -> None:
    """A law must be the argument, or a sensitivity could not move it."""
    if attrs.fields(type(model)).jumps.converter is _CONVERTER and hasattr(model, "_own_jumps"):
        _convert(model.jumps, model)


def _convert(value: Any, model: Any) -> Any:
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
    """The field."""
    return attrs.field(default=None, converter=_CONVERTER, eq=law_of)
