"""Call a model's functions, and get what they give on plain arrays.

The arguments can take three forms. On *traced* arrays products stay apart, which is fast. On
*plain* arrays of the same shapes they are multiplied out. *Flat* arrays list every pair of a node
and a path, for code that cannot broadcast. A function is called in the first form that works for
it. Tracing is built to be exact in every call, whatever branch that takes; as a second guard it is
used only for a function that gave the same on plain arrays for a few paths.
"""

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .arrays import Array, Values
from .coefficients import Coefficient, entries
from .tracing import Traced

# Traced and plain results may differ by this share of their size at a node, from rounding.
_AGREEMENT = 1e-9

_TILDE, _HAT = (f"sigma_{s} (from sigma, volatility or diffusion)" for s in ("tilde", "hat"))

#: By the id of a model: its functions that passed the guard and gave no field.
_sound: dict[int, set[str]] = {}

Leaf = Callable[[str, Values], Any]


def leaves(nested: Any) -> list[Any]:
    """The entries of nested lists, in order."""
    if type(nested) is not list:
        return [] if nested is None else [nested]
    found = []
    for item in nested:
        found += leaves(item) if type(item) is list else [item]
    return found


def mapped(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply a function to the matching entries of nested lists."""
    if type(first) is list:
        return [mapped(function, *items) for items in zip(first, *others, strict=True)]
    return None if first is None else function(first, *others)


def parsed(model: Any, name: str, value: Values, factors: int, leaf: Leaf) -> Any:
    """What one of a model's functions returned, as nested lists of ``leaf(its name, entry)``."""
    if name == "discount":
        return leaf(name, entries(name, value, ()))
    if name == "correction" and value is None:
        return None
    count = model.dimension
    if name != "diffusion":
        return [leaf(name, entry) for entry in entries(name, value, (count,))]
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise ValueError("diffusion must return the pair (sigma_tilde, sigma_hat)")
    tilde = [[leaf(_TILDE, e) for e in row] for row in entries(_TILDE, value[0], (count, factors))]
    hat = [[leaf(_HAT, e) for e in row] for row in entries(_HAT, value[1], (count, None))]
    if count > 1 and len(set(map(len, hat))) > 1:
        raise ValueError("the rows of sigma_hat in diffusion must have one length")
    return [tilde, hat]


def _entry(nodes: int, paths: int, finite: bool, name: str, value: Values) -> Coefficient:
    coefficient = Coefficient.of(value, name).checked(name, nodes, paths)
    if finite and not coefficient.finite():
        raise ValueError(f"{name} must be finite, but gave NaN or infinity")
    return coefficient


def _flat_entry(nodes: int, paths: int, name: str, value: Values) -> Coefficient:
    values = _entry(1, nodes * paths, True, name, value).dense()
    return Coefficient.of(values.reshape(nodes, paths) if values.ndim else values)


def _table(rows: list[Array], paths: int) -> Array:
    table = np.empty((len(rows), paths))
    for k, row in enumerate(rows):
        np.copyto(table[k], row)
    return table


def _agree(traced: Coefficient, plain: Coefficient) -> bool:
    a, b = traced.dense(), plain.dense()
    size = np.abs(b).max(axis=-1, keepdims=True) if b.ndim else abs(b)
    return bool((np.abs(a - b) <= _AGREEMENT * size).all())


class Reader:
    """Calls the functions of one model, and remembers the form that suits each."""

    def __init__(self, model: Any, trace: bool = True) -> None:
        self.model, self._trace = model, trace
        self._forms: dict[str, list[Callable[..., Any]]] = {}
        self._sound = _sound.get(id(model), set())
        if id(model) not in _sound:
            with suppress(TypeError):  # a model without weak references is checked anew each time
                weakref.finalize(model, _sound.pop, id(model), None)
                _sound[id(model)] = self._sound

    def read(self, name: str, t: float, x: Array, v: Array) -> Any:
        """The result of the function ``name``, as nested lists of finite coefficients."""
        if x.ndim < 3:
            return self._plain(name, t, x, v)
        if self._trace and name not in self._forms:
            self.separable(name, t, x, v)
        forms, error = self._forms.get(name, [Reader._plain, Reader._flat]), None
        for k, form in enumerate(forms):
            try:
                result = form(self, name, t, x, v)
            except Exception as failure:
                error = failure if error is None or form is Reader._plain else error
            else:
                self._forms[name] = forms[k:]
                return result
        assert error is not None
        raise error

    def table(self, t: float, x: Array, v: Array) -> Array:
        """For one node a path: a row for each entry of ``discount``, ``mu`` and ``diffusion``."""
        names, paths = ("discount", "mu", "diffusion"), v.shape[1]
        rows = list[Any]()
        for name in names:
            # A function may hand out one buffer again and again.
            self._call(name, t, x.copy(), v.copy(), lambda _, entry: rows.append(np.array(entry)))
        with suppress(TypeError, ValueError):
            if math.isfinite(np.add.reduce(table := _table(rows, paths), axis=None)):
                return table
        checked = leaves([self.read(name, t, x, v) for name in names])  # which names the fault
        return _table([coefficient.dense() for coefficient in checked], paths)

    def separable(self, name: str, t: float, x: Array, v: Array, again: bool = False) -> bool:
        """Whether a function passes the guard and gives no field, at ``t`` if ``again``."""
        if again or (name not in self._forms and name not in self._sound):
            self._guard(name, t, x, v)
        forms = self._forms.setdefault(name, [Reader.traced, Reader._plain, Reader._flat])
        return forms[0] is Reader.traced and name in self._sound

    def _guard(self, name: str, t: float, x: Array, v: Array) -> None:
        """Choose the forms by a trial on a few paths. The extreme ones take most branches."""
        few = v[:, [v[0].argmin(), v.shape[1] // 2, v[-1].argmax()]]

        def attempt(form: Callable[..., Any]) -> list[Coefficient] | None:
            try:
                return leaves(form(self, name, t, x, few))
            except Exception:
                return None

        def confirms(plain: list[Coefficient] | None) -> bool:
            if traced is None or plain is None:
                return False
            return len(traced) == len(plain) and all(map(_agree, traced, plain))

        traced, forms = attempt(Reader.traced), [Reader._plain, Reader._flat]
        plain = attempt(Reader._plain)
        if plain is None and (plain := attempt(Reader._flat)) is not None:
            forms = [Reader._flat]
        if confirms(plain) or confirms(attempt(Reader._column)):
            forms = [Reader.traced, *forms]
            if not any(c.has_field for c in traced or ()):
                self._sound.add(name)
        self._forms[name] = forms

    def traced(self, name: str, t: float, x: Array, v: Array, finite: bool = True) -> Any:
        """`read` on traced arrays, with no guard and nothing to fall back on."""
        leaf = partial(_entry, x.shape[1], v.shape[1], finite)
        return self._call(name, t, x.copy().view(Traced), v.copy().view(Traced), leaf)

    def _plain(self, name: str, t: float, x: Array, v: Array) -> Any:
        leaf = partial(_entry, x.shape[1] if x.ndim == 3 else 1, v.shape[1], True)
        return self._call(name, t, x.copy(), v.copy(), leaf)

    def _column(self, name: str, t: float, x: Array, v: Array) -> Any:
        """`_plain` with the one coordinate in place of ``x``, which serves as that for N = 1."""
        (column,) = x.copy()
        return self._call(name, t, column, v.copy(), partial(_entry, len(column), v.shape[1], True))

    def _flat(self, name: str, t: float, x: Array, v: Array) -> Any:
        nodes, paths = x.shape[1], v.shape[1]
        x, v = np.repeat(x[..., 0], paths, axis=1), np.tile(v, nodes)
        return self._call(name, t, x, v, partial(_flat_entry, nodes, paths))

    def _call(self, name: str, t: float, x: Array, v: Array, leaf: Leaf) -> Any:
        value = getattr(self.model, name)(t, x, v)
        try:
            return parsed(self.model, name, value, len(v), leaf)
        except ValueError as error:
            raise ValueError(f"{error} (at t={t:g})") from None
