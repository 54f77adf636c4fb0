"""Call a model's functions, check what they return, and convert it to coefficients.

The arguments ``x`` and ``v`` can take three forms, and a function gets the first that works for it.

1. On *traced* arrays, a product ``f(node) * g(path)`` keeps its factors apart, which is fast.
2. On *plain* arrays of the same shapes, the products are multiplied out.
3. *Flat* arrays list every pair of a node and a path, for code that cannot broadcast.

Tracing is built to be exact in every call, whatever branch the function takes. As a second guard,
a function is traced only if a trial on three paths gave the same result on plain arrays.

Throughout, ``v`` has the shape ``(D, paths)``, for D factors. For N axes, ``x`` has the shape
``(N, nodes, 1)`` on a grid, and ``(N, paths)`` or ``(N, 1)`` in a simulation.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ..common import buffers
from ..common.arrays import Array, Values
from ..model import Model
from .coefficients import Coefficient, Term, entries
from .probing import attempt
from .tracing import Traced

#: The result of one of a model's functions. ``diffusion`` has the N rows of sigma-tilde and then
#: the N rows of sigma-hat. A ``correction`` of None has no rows. Any other function has one row.
Rows: TypeAlias = list[list[Coefficient]]

# Two results agree if they differ by less than this fraction of the size of their terms at a node.
_ROUNDING_TOLERANCE = 1e-9

_TILDE = "sigma_tilde (from sigma, volatility or diffusion)"
_HAT = "sigma_hat (from sigma, volatility or diffusion)"


class Reader:
    """Calls the functions of one model, and remembers which form of the arguments suits each.

    Args:
        model: The model.
        trace: Whether to try traced arrays. They do not pay if the result is multiplied out anyway.
    """

    def __init__(self, model: Model, trace: bool = True) -> None:
        self.model = model
        self._trace = trace
        self._forms: dict[str, list[_Form]] = {}

    @cached_property
    def _passed(self) -> set[tuple[str, str]]:
        return _trials_passed_by(self.model)

    def read(self, name: str, t: float, x: Array, v: Array) -> Rows | None:
        """Call the function ``name``. The coefficients are finite and fit the nodes and paths.

        The result is None only for a ``correction`` that the model leaves to the solver.
        """
        on_grid = self._trace and x.ndim == 3
        forms = self._forms_of(name, t, x, v) if on_grid else [_on_plain, _on_flat]
        for k, form in enumerate(forms):
            if found := attempt(partial(self._read_finite, form, name, t, x, v)):
                del forms[:k]  # on a grid, later calls skip the forms that failed
                return found[0] or None
        # Every form failed. Raise the error of the arrays that the manual describes, if possible.
        return self._read_finite(_on_plain if _on_plain in forms else _on_flat, name, t, x, v)

    def dense(self, name: str, t: float, x: Array, v: Array) -> Array:
        """The entries of `read` multiplied out, in the shape ``(entries, nodes, paths)``."""
        return self._dense([name], t, x, v)

    def table(self, t: float, x: Array, v: Array) -> Array:
        """For a simulation: a row for each entry of ``discount``, ``mu`` and ``diffusion``."""
        return self._dense(["discount", "mu", "diffusion"], t, x, v)[:, 0]

    def can_batch(self, name: str, t: float, x: Array, v: Array) -> bool:
        """Whether V at several steps may be passed to `read_traced` as more paths.

        The function must be traceable, give only products, and treat each path on its own.
        """
        if self._forms_of(name, t, x, v)[0] is not _on_traced:
            return False
        if (name, "batch") not in self._passed:
            states = _trial_states(v)
            together = _flattened(self.read_traced(name, t, x, states))
            if any(coefficient.has_field for coefficient in together):
                return False
            shape = x.shape[1], states.shape[1]
            tables = [np.broadcast_to(coefficient.dense(), shape) for coefficient in together]
            for path in ([0], [-1]):
                alone = self._try(_on_traced, name, t, x, states[:, path])
                if not _all_agree(alone, [Coefficient.of(table[:, path]) for table in tables]):
                    return False
            self._passed.add((name, "batch"))
        return True

    def read_traced(self, name: str, t: float, x: Array, v: Array) -> Rows:
        """`read` on traced arrays, with no other form to fall back on and no check for NaN."""
        return _on_traced(self.model, name, t, x, v)

    def _read_finite(self, form: "_Form", name: str, t: float, x: Array, v: Array) -> Rows:
        rows = form(self.model, name, t, x, v)
        for i, row in enumerate(rows):
            if not all(map(Coefficient.finite, row)):
                label = _label(self.model, name, i)
                raise ValueError(f"{label} must be finite, but gave NaN or infinity (at t={t:g})")
        return rows

    def _try(
        self, form: "_Form", name: str, t: float, x: Array, v: Array
    ) -> list[Coefficient] | None:
        """The entries of a function's result in one form, or None if that form fails."""
        found = attempt(partial(self._read_finite, form, name, t, x, v))
        return _flattened(found[0]) if found else None

    def _forms_of(self, name: str, t: float, x: Array, v: Array) -> list["_Form"]:
        """The forms to try for a function on a grid, best first."""
        if name not in self._forms:
            if (name, "trace") in self._passed:
                self._forms[name] = [_on_traced, _on_plain, _on_flat]
            else:
                self._forms[name] = self._forms_by_trial(name, t, x, _trial_states(v))
        return self._forms[name]

    def _forms_by_trial(self, name: str, t: float, x: Array, v: Array) -> list["_Form"]:
        result_of = partial(self._try, name=name, t=t, x=x, v=v)
        traced = result_of(_on_traced)
        expected = result_of(_on_plain)
        untraced: list[_Form] = [_on_plain, _on_flat]
        if expected is None and (expected := result_of(_on_flat)) is not None:
            untraced = [_on_flat]
        if _all_agree(traced, expected) or _all_agree(traced, result_of(_on_column)):
            self._passed.add((name, "trace"))
            return [_on_traced, *untraced]
        return untraced

    def _dense(self, names: Sequence[str], t: float, x: Array, v: Array) -> Array:
        def stacked(values: list[Array]) -> Array:
            table = buffers.empty((len(values), _count_nodes(x), v.shape[1]))
            for k, value in enumerate(values):
                np.copyto(table[k], value)
            return table

        def unchecked() -> Array:
            values: list[Array] = []
            for name in names:
                result = getattr(self.model, name)(t, x.copy(), v.copy())
                for row in _split(self.model, name, result, len(v)):
                    values += map(np.array, row)
            return stacked(values)

        # Most calls succeed on plain arrays, and need not pass through coefficients.
        if (found := attempt(unchecked)) and math.isfinite(np.add.reduce(found[0], axis=None)):
            return found[0]
        rows = [row for name in names for row in self.read(name, t, x, v) or []]
        return stacked([coefficient.dense() for coefficient in _flattened(rows)])


#: Calls a model's function, given by name, at ``(t, x, v)`` with the arguments in one form.
_Form: TypeAlias = Callable[[Model, str, float, Array, Array], Rows]


def _on_traced(model: Model, name: str, t: float, x: Array, v: Array) -> Rows:
    return _call(model, name, t, x.copy().view(Traced), buffers.copied(v).view(Traced), x.shape[1])


def _on_plain(model: Model, name: str, t: float, x: Array, v: Array) -> Rows:
    return _call(model, name, t, x.copy(), v.copy(), _count_nodes(x))


def _on_column(model: Model, name: str, t: float, x: Array, v: Array) -> Rows:
    """Plain arrays with ``x[0]`` for ``x``. For N = 1, traced arrays act as either of the two."""
    (column,) = x.copy()
    return _call(model, name, t, column, v.copy(), len(column))


def _on_flat(model: Model, name: str, t: float, x: Array, v: Array) -> Rows:
    nodes, paths = _count_nodes(x), v.shape[1]

    def unflattened(coefficient: Coefficient) -> Coefficient:
        values = coefficient.dense()
        return Coefficient.of(values.reshape(nodes, paths) if values.ndim else values)

    flat_x = (x * np.ones(paths)).reshape(len(x), -1)
    rows = _call(model, name, t, flat_x, np.tile(v, nodes), nodes=1)
    return [[*map(unflattened, row)] for row in rows]


def _count_nodes(x: Array) -> int:
    return x.shape[1] if x.ndim == 3 else 1


def _call(model: Model, name: str, t: float, x: Array, v: Array, nodes: int) -> Rows:
    """Call a function, which may overwrite ``x`` and ``v``, and check the shapes of its result."""
    factors, paths = v.shape
    result = getattr(model, name)(t, x, v)
    try:
        rows = _split(model, name, result, factors)
        for i, row in enumerate(rows):
            label = _label(model, name, i)
            for k, entry in enumerate(row):
                row[k] = Coefficient.of(entry, label).checked(label, nodes, paths)
    except ValueError as error:
        raise ValueError(f"{error} (at t={t:g})") from None
    return rows


def _split(model: Model, name: str, result: Values, factors: int) -> list[list[Values]]:
    """Arrange the entries of a function's result in new lists, as `Rows` describes."""
    if name in ("discount", "source"):
        return [[entries(name, result, ())]]
    if name == "gain":
        return [entries(name, result, (factors,))]
    if name == "correction" and result is None:
        return []
    dimension = model.dimension
    if name != "diffusion":
        return [entries(name, result, (dimension,))]
    if not isinstance(result, (tuple, list)) or len(result) != 2:
        raise ValueError("diffusion must return the pair (sigma_tilde, sigma_hat)")
    tilde = entries(_TILDE, result[0], (dimension, factors))
    hat = entries(_HAT, result[1], (dimension, None))
    if dimension > 1 and len(set(map(len, hat))) > 1:
        raise ValueError("the rows of sigma_hat in diffusion must have one length")
    return tilde + hat


def _label(model: Model, name: str, row: int) -> str:
    """What an error message calls one row of a function's result."""
    if name != "diffusion":
        return name
    return _TILDE if row < model.dimension else _HAT


def _flattened(rows: Rows) -> list[Coefficient]:
    return [coefficient for row in rows for coefficient in row]


def _trial_states(v: Array) -> Array:
    """V on three paths. Two are extreme, since those are likeliest to take another branch."""
    return v[:, [v[0].argmin(), v.shape[1] // 2, v[-1].argmax()]]


def _all_agree(first: list[Coefficient] | None, second: list[Coefficient] | None) -> bool:
    """Whether two trials both succeeded, and gave the same entries but for rounding."""
    if first is None or second is None:
        return False
    return len(first) == len(second) and all(map(_agree, first, second))


def _agree(first: Coefficient, second: Coefficient) -> bool:
    magnitudes: list[Term] = [
        (None if node is None else abs(node), np.abs(path), None if field is None else abs(field))
        for node, path, field in first.terms + second.terms
    ]
    size = np.atleast_1d(Coefficient(magnitudes).dense()).max(axis=-1, keepdims=True)
    return bool((np.abs(first.dense() - second.dense()) <= _ROUNDING_TOLERANCE * size).all())


_passed_by_model_id: dict[int, set[tuple[str, str]]] = {}


def _trials_passed_by(model: Model) -> set[tuple[str, str]]:
    """The pairs of a function's name and a trial that it has passed, shared by all readers.

    A price takes a new reader for each block of paths, and repeating the trials would cost more
    than a small block does. The key is the model's id, because a model need not be hashable.
    """
    passed = _passed_by_model_id.get(id(model))
    if passed is None:
        passed = set()
        with suppress(TypeError):  # a model that allows no weak reference is tried anew each time
            weakref.finalize(model, _passed_by_model_id.pop, id(model), None)
            _passed_by_model_id[id(model)] = passed
    return passed
