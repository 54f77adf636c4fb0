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

from ..common.arrays import Array, Values
from .coefficients import Coefficient, entries
from .probing import attempt
from .tracing import Traced

# Traced and plain results may differ by this share of their terms at a node, from rounding.
_AGREEMENT = 1e-9

_TILDE, _HAT = (f"sigma_{s} (from sigma, volatility or diffusion)" for s in ("tilde", "hat"))

#: By the id of a model: the pairs of a function's name and a trial that it has passed.
_passed: dict[int, set[tuple[str, str | float]]] = {}

Leaf = Callable[[str, Values], Any]
#: A method of `Reader` that calls a function with the arguments in one form.
Form = Callable[..., Any]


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
    if name in ("discount", "source"):
        return leaf(name, entries(name, value, ()))
    if name == "correction" and value is None:
        return None
    count = factors if name == "gain" else model.dimension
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


def _table(rows: list[Array], *shape: int) -> Array:
    table = np.empty((len(rows), *shape))
    for k, row in enumerate(rows):
        np.copyto(table[k], row)
    return table


def _agree(ours: Coefficient, theirs: Coefficient) -> bool:
    terms = [[f if f is None else abs(f) for f in term] for term in ours.terms + theirs.terms]
    size = np.atleast_1d(Coefficient([(n, p, f) for n, p, f in terms]).dense())
    misfit = np.abs(ours.dense() - theirs.dense())
    return bool((misfit <= _AGREEMENT * size.max(axis=-1, keepdims=True)).all())


def _same(ours: list[Coefficient] | None, theirs: list[Coefficient] | None) -> bool:
    if ours is None or theirs is None:
        return False
    return len(ours) == len(theirs) and all(map(_agree, ours, theirs))


def _few(v: Array) -> Array:
    """Three of the states. The extreme ones take most branches."""
    return v[:, [v[0].argmin(), v.shape[1] // 2, v[-1].argmax()]]


class Reader:
    """Calls the functions of one model, and remembers the forms that suit each."""

    def __init__(self, model: Any, trace: bool = True) -> None:
        self.model, self._trace = model, trace
        self._forms: dict[str, list[Form]] = {}
        self._passed = _passed.get(id(model), set())
        if id(model) not in _passed:
            with suppress(TypeError):  # a model without weak references is tried anew each time
                weakref.finalize(model, _passed.pop, id(model), None)
                _passed[id(model)] = self._passed

    def read(self, name: str, t: float, x: Array, v: Array) -> Any:
        """The result of the function ``name``, as nested lists of finite coefficients."""
        traceable = self._trace and x.ndim == 3
        forms = self._chosen(name, t, x, v) if traceable else [Reader._plain, Reader._flat]
        for k, form in enumerate(forms):
            if found := attempt(partial(form, self, name, t, x, v)):
                del forms[:k]
                return found[0]
        # Raise the fault as the arrays that the manual describes bring it out.
        return (Reader._plain if Reader._plain in forms else Reader._flat)(self, name, t, x, v)

    def dense(self, name: str, t: float, x: Array, v: Array) -> Array:
        """The entries of `read` multiplied out, by entry, node and path. It suits a small grid."""
        shape = x.shape[1] if x.ndim == 3 else 1, v.shape[1]

        def unchecked() -> Array:
            rows: list[Array] = []
            self._call(name, t, x.copy(), v.copy(), lambda _, e: rows.append(np.asarray(e)))
            return _table(rows, *shape)

        if (found := attempt(unchecked)) and math.isfinite(np.add.reduce(found[0], axis=None)):
            return found[0]
        checked = leaves(self.read(name, t, x, v))  # which names any fault
        return _table([coefficient.dense() for coefficient in checked], *shape)

    def table(self, t: float, x: Array, v: Array) -> Array:
        """For one node a path: a row for each entry of ``discount``, ``mu`` and ``diffusion``."""
        names, paths = ("discount", "mu", "diffusion"), v.shape[1]

        def unchecked() -> Array:
            rows: list[Array] = []
            for name in names:
                self._call(name, t, x.copy(), v.copy(), lambda _, e: rows.append(np.array(e)))
            return _table(rows, paths)

        if (found := attempt(unchecked)) and math.isfinite(np.add.reduce(found[0], axis=None)):
            return found[0]
        checked = leaves([self.read(name, t, x, v) for name in names])  # which names any fault
        return _table([coefficient.dense() for coefficient in checked], paths)

    def batches(self, name: str, t: float, x: Array, v: Array) -> bool:
        """Whether a function can be traced, gives no field, and treats each path on its own."""
        if self._chosen(name, t, x, v)[0] is not Reader.traced:
            return False
        if (name, "batches") not in self._passed:
            few = _few(v)
            whole = leaves(self.traced(name, t, x, few))
            if any(coefficient.has_field for coefficient in whole):
                return False
            columns = [np.broadcast_to(c.dense(), (x.shape[1], 3)) for c in whole]
            for k in ([0], [2]):
                alone = self._values(Reader.traced, name, t, x, few[:, k])
                if not _same(alone, [Coefficient.of(values[:, k]) for values in columns]):
                    return False
            self._passed.add((name, "batches"))
        return True

    def traces_at(self, name: str, t: float, x: Array, v: Array) -> bool:
        """Whether a function can be traced at one more time, where it may take another branch."""
        if (name, t) not in self._passed and self._trial(name, t, x, v):
            self._passed.add((name, t))
        return (name, t) in self._passed

    def _trial(self, name: str, t: float, x: Array, v: Array) -> bool:
        """Choose the forms for a function by a few paths, and say whether it can be traced."""
        values = partial(self._values, name=name, t=t, x=x, v=_few(v))
        forms: list[Form] = [Reader._plain, Reader._flat]
        traced, plain = values(Reader.traced), values(Reader._plain)
        if plain is None and (plain := values(Reader._flat)) is not None:
            forms = [Reader._flat]
        agrees = _same(traced, plain) or _same(traced, values(Reader._column))
        self._forms[name] = [Reader.traced, *forms] if agrees else forms
        (self._passed.add if agrees else self._passed.discard)((name, "traced"))
        return agrees

    def _chosen(self, name: str, t: float, x: Array, v: Array) -> list[Form]:
        if name not in self._forms and (name, "traced") not in self._passed:
            self._trial(name, t, x, v)
        return self._forms.setdefault(name, [Reader.traced, Reader._plain, Reader._flat])

    def _values(
        self, form: Form, name: str, t: float, x: Array, v: Array
    ) -> list[Coefficient] | None:
        found = attempt(partial(form, self, name, t, x, v))
        return leaves(found[0]) if found else None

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
        nodes, paths = x.shape[1] if x.ndim == 3 else 1, v.shape[1]
        x, v = (x * np.ones(paths)).reshape(len(x), -1), np.tile(v, nodes)
        return self._call(name, t, x, v, partial(_flat_entry, nodes, paths))

    def _call(self, name: str, t: float, x: Array, v: Array, leaf: Leaf) -> Any:
        value = getattr(self.model, name)(t, x, v)
        try:
            return parsed(self.model, name, value, len(v), leaf)
        except ValueError as error:
            raise ValueError(f"{error} (at t={t:g})") from None
