"""The coefficients of the averaged equation at the nodes of a grid in x and V."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...common.arrays import Array
from ...drivers.base import Driver
from ...drivers.paths import Paths
from ...evaluation.probing import ignores
from ...evaluation.reading import Reader
from ...model import Model, defines

#: The grid has an axis for each factor, so each one more multiplies the work by about twenty.
MOST_FACTORS = 2


def obstacle(model: Model) -> str | None:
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
    """The states of a grid in V as columns, with the last factor varying fastest."""
    if len(axes) == 1:
        return axes[0][None]
    return np.array([axes[0].repeat(len(axes[1])), np.tile(axes[1], len(axes[0]))])


def constant_paths(times: Array, v: Array) -> Paths:
    """Paths that stay at the states ``v``. With them, an event sees nodes in V as paths."""
    return Paths(times, v[None].repeat(len(times), axis=0), np.zeros((len(times) - 1, *v.shape)))


def dynamics(driver: Driver, t: float, v: Array, out: Array | None = None) -> Array:
    """For each factor its drift and then its loadings, by state."""
    out = np.empty((len(v), len(v) + 1, v.shape[1])) if out is None else out
    for k, (drift, row) in enumerate(zip(*driver.coefficients(t, v), strict=True)):
        for q, entry in enumerate((drift, *row)):
            out[k, q] = entry
    return out


class Generator:
    """The tables that the kernel builds its matrices from. They hold for one time.

    Attributes:
        v: The states that the model sees: the nodes in V, moved into the driver's domain.
        table: The rate of discount, the drift of x and its loadings, by node in x and in V.
        dynamics: See `dynamics`.
    """

    def __init__(
        self,
        model: Model,
        x: Array,
        axes: Sequence[Array],
        growth: Callable[[float], float] | None = None,
    ) -> None:
        """``growth`` is a function of time that is added to the drift of the returns."""
        self._growth = growth
        self._driver, self._reader, self._x = model.driver, Reader(model, False), x[None, :, None]
        self.v = self._driver.restrict(nodes_of(axes))
        factors, paths = self.v.shape
        self.table = np.zeros((factors + 3, len(x), paths))
        self.dynamics = np.empty((factors, factors + 1, paths))
        parts: list[tuple[Callable[[float], None], Array]] = [
            (self._driver_at, self.dynamics),
            (partial(self._fill, "discount", self.table[:1]), self.table[:1]),
            (self._drift_at, self.table[1:2]),
            (partial(self._fill, "diffusion", self.table[2:]), self.table[2:]),
        ]
        self._varying = [(part, table) for part, table in parts if not ignores(part)]

    @property
    def steady(self) -> bool:
        """Whether the tables hold for all times."""
        return not self._varying

    def move_to(self, t: float) -> bool:
        """Evaluate again what reads the time, and say whether anything has changed."""
        changed = False
        for part, table in self._varying:
            before = None if changed else table.tobytes()
            part(t)
            changed = changed or before != table.tobytes()
        return changed

    def _driver_at(self, t: float) -> None:
        if not math.isfinite(dynamics(self._driver, t, self.v, self.dynamics).sum()):
            finite = np.isfinite(self.dynamics)
            name, state = ("beta", "alpha")[finite[:, 1:].all().item()], finite.all(axis=(0, 1))
            raise ValueError(
                f"{type(self._driver).__name__}.{name} gave NaN or infinity at t={t:g} and "
                f"v={self.v[:, state.argmin()]}; if that is outside its domain, set `lower`"
            )

    def _drift_at(self, t: float) -> None:
        self._fill("mu", self.table[1:2], t)
        if self._growth:
            self.table[1] += self._growth(t) * self._x[0]

    def _fill(self, name: str, rows: Array, t: float) -> None:
        """Evaluate one of the model's functions. Its own noises share the last row."""
        entries = self._reader.dense(name, t, self._x, self.v)
        rows[: len(entries)] = entries[: len(rows)]
        if len(entries) > len(rows):
            rows[-1] = np.sqrt((entries[len(rows) - 1 :] ** 2).sum(axis=0))
