"""The argument ``jumps``, which gives way where a subclass has its own thing of that name.

Subclasses that were written before models had jumps must keep working.
"""

import inspect
from typing import Any

import attrs

from ... import validation as check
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
    written = vars(cls)
    if "jumps" in written and not inspect.ismemberdescriptor(written["jumps"]):
        cls._own_jumps = (_Own(written["jumps"]),)  # in a tuple, so that it is not bound
    if "__attrs_attrs__" in written:
        is_field = not attrs.fields(cls).jumps.inherited
    else:  # it may be about to become one
        is_field = "jumps" in inspect.get_annotations(cls) or type(written.get("jumps")) is _FIELD
    if "_own_jumps" in written and not is_field:
        (cls.jumps,) = cls._own_jumps


def law_of(value: Any) -> Jumps | None:
    """A model's ``jumps``, if they are ours."""
    return value if isinstance(value, Jumps) else None


def _convert(value: Any, model: Any) -> Any:
    own = getattr(model, "_own_jumps", [None])[0]
    if own is None:
        return value if value is None else check.instance("jumps", value, of=Jumps)
    if law_of(value) and value is not own.given:
        raise TypeError(f"{type(model).__name__} has its own jumps, so it takes no such argument")
    return None if hasattr(type(own.given), "__get__") else own.given


def jumps_field() -> Any:
    """The field."""
    converter = attrs.Converter(_convert, takes_self=True)
    return attrs.field(default=None, converter=converter, eq=law_of)
