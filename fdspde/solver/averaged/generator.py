"""Tabulate the coefficients of the averaged equation at the nodes of a grid in x and V.

The *averaged equation* is the PDE for ``U(t, x, v)``, the mean of ``u`` given V. It is
``-dU/dt = (G - c) U``, where ``c`` is the rate of discount and G the generator of the pair::

    dX = mu dt + sigma_tilde dB + sigma_hat dB_hat        dV = alpha dt + beta dB

A *loading* is an entry of ``sigma_tilde``, ``sigma_hat`` or ``beta``. V has D factors.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...common.arrays import Array
from ...drivers.base import Driver
from ...drivers.paths import Paths
from ...evaluation.probing import ignores
from ...evaluation.reading import Reader
from ...model import Model, defines

#: The grid has an axis for each factor, so each one more multiplies the work by about twenty.
MOST_FACTORS = 2


def why_unsuitable(model: Model) -> str | None:
    """What keeps a model off a grid in V, if anything does."""
    driver = model.driver
    if driver.rough or not driver.markov:
        return f"its driver {type(driver).__name__} is {'rough' if driver.rough else 'not Markov'}"
    if driver.extra_motions:
        return f"its driver {type(driver).__name__} has noise that alpha and beta do not describe"
    if driver.factors > MOST_FACTORS:
        return f"it has {driver.factors} factors"
    for name in ("source", "gain"):
        if defines(model, name):
            return f"it has a {name}"
    return f"it has {model.dimension} dimensions" if model.dimension > 1 else None


def nodes_of(axes: Sequence[Array]) -> Array:
    """The nodes of a grid in V, of shape ``(D, nodes)``, with the last factor varying fastest."""
    if len(axes) == 1:
        return axes[0][None]
    return np.array([axes[0].repeat(len(axes[1])), np.tile(axes[1], len(axes[0]))])


def constant_paths(times: Array, v: Array) -> Paths:
    """Paths that stay at the nodes ``v``. With them, an event sees nodes in V as paths."""
    return Paths(times, v[None].repeat(len(times), axis=0), np.zeros((len(times) - 1, *v.shape)))


def dynamics(driver: Driver, t: float, v: Array, out: Array | None = None) -> Array:
    """Each factor's ``alpha`` and then its row of ``beta``, of shape ``(D, 1 + D, nodes)``."""
    out = np.empty((len(v), len(v) + 1, v.shape[1])) if out is None else out
    for k, (drift, row) in enumerate(zip(*driver.coefficients(t, v), strict=True)):
        for q, entry in enumerate((drift, *row)):
            out[k, q] = entry
    return out


class Generator:
    """The tables that the kernel builds its matrices from. `move_to` fills them for a time.

    Args:
        model: Of one dimension.
        x: The nodes in x.
        axes: The nodes in each factor.
        added_drift: A function of time. ``added_drift(t) * x`` is added to ``mu``.

    Attributes:
        table: ``c``, ``mu``, the D entries of ``sigma_tilde``, and ``sigma_hat``, of shape
            ``(D + 3, nodes in x, nodes in V)``.
        dynamics: ``alpha`` and ``beta``, as the function `dynamics` gives them.
    """

    def __init__(
        self,
        model: Model,
        x: Array,
        axes: Sequence[Array],
        added_drift: Callable[[float], float] | None = None,
    ) -> None:
        self._model, self._added_drift = model, added_drift
        self._reader = Reader(model, trace=False)  # the tables need every product multiplied out
        self._x = x[None, :, None]
        self._v = model.driver.restrict(nodes_of(axes))  # raised to V's lower bound
        factors, columns = self._v.shape
        self.table = np.zeros((factors + 3, len(x), columns))
        self.dynamics = np.empty((factors, factors + 1, columns))
        # The parts of the tables that depend on the time, each after the function that fills it.
        self._varying: list[tuple[Callable[[float], None], Array]] = []
        for fill, part in (
            (self._fill_driver, self.dynamics),
            (self._fill_discount, self.table[0]),
            (self._fill_drift, self.table[1]),
            (self._fill_loadings, self.table[2:]),
        ):
            # `ignores` calls ``fill`` with an unreadable time. If that works, the part is now
            # filled for all times.
            if not ignores(fill):
                self._varying.append((fill, part))

    @property
    def steady(self) -> bool:
        """Whether the tables hold for all times."""
        return not self._varying

    def move_to(self, t: float) -> bool:
        """Evaluate again what reads the time, and say whether anything has changed."""
        changed = False
        for fill, part in self._varying:
            before = None if changed else part.tobytes()
            fill(t)
            changed = changed or before != part.tobytes()
        return changed

    def _fill_driver(self, t: float) -> None:
        driver = self._model.driver
        if not math.isfinite(dynamics(driver, t, self._v, self.dynamics).sum()):
            finite = np.isfinite(self.dynamics)
            name = "alpha" if finite[:, 1:].all() else "beta"
            state = self._v[:, finite.all(axis=(0, 1)).argmin()]
            raise ValueError(
                f"{type(driver).__name__}.{name} gave NaN or infinity at t={t:g} and v={state}; "
                "if that is outside its domain, set `lower`"
            )

    def _fill_discount(self, t: float) -> None:
        if not self._model._vanishes("discount"):
            self.table[:1] = self._reader.dense("discount", t, self._x, self._v)

    def _fill_drift(self, t: float) -> None:
        vanishes = self._model._vanishes("mu")
        self.table[1:2] = 0.0 if vanishes else self._reader.dense("mu", t, self._x, self._v)
        if self._added_drift:
            self.table[1] += self._added_drift(t) * self._x[0]

    def _fill_loadings(self, t: float) -> None:
        loadings, factors = self._reader.dense("diffusion", t, self._x, self._v), len(self._v)
        if len(loadings) == factors + 1:
            self.table[2:] = loadings
        else:  # X's own Brownian motions act as one with their total variance
            self.table[2:-1] = loadings[:factors]
            self.table[-1] = np.sqrt((loadings[factors:] ** 2).sum(axis=0))
