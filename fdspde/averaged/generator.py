"""The coefficients of the averaged equation at the nodes of a grid in x and V."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..arrays import Array
from ..drivers.base import Driver
from ..model import Model
from ..probing import ignores
from ..reading import Reader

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
    return f"it has {model.dimension} dimensions" if model.dimension > 1 else None


def nodes_of(axes: Sequence[Array]) -> Array:
    """The states of a grid in V as columns, with the last factor varying fastest."""
    if len(axes) == 1:
        return axes[0][None]
    return np.array([axes[0].repeat(len(axes[1])), np.tile(axes[1], len(axes[0]))])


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

    def __init__(self, model: Model, x: Array, axes: Sequence[Array]) -> None:
        self._driver, self._reader, self._x = model.driver, Reader(model, False), x[None, :, None]
        self.v = self._driver.restrict(nodes_of(axes))
        factors, paths = self.v.shape
        self.table = np.zeros((factors + 3, len(x), paths))
        self.dynamics = np.empty((factors, factors + 1, paths))
        parts: list[Callable[[float], None]] = [partial(self._row_at, k) for k in (0, 1)]
        parts += [self._driver_at, self._loadings_at]
        self._varying = [part for part in parts if not ignores(part)]

    @property
    def steady(self) -> bool:
        """Whether the tables hold for all times."""
        return not self._varying

    def move_to(self, t: float) -> None:
        """Evaluate again what reads the time."""
        for part in self._varying:
            part(t)

    def _driver_at(self, t: float) -> None:
        finite = np.isfinite(dynamics(self._driver, t, self.v, self.dynamics))
        if not finite.all():
            name, state = ("beta", "alpha")[finite[:, 1:].all().item()], finite.all(axis=(0, 1))
            raise ValueError(
                f"{type(self._driver).__name__}.{name} gave NaN or infinity at t={t:g} and "
                f"v={self.v[:, state.argmin()]}; if that is outside its domain, set `lower`"
            )

    def _row_at(self, row: int, t: float) -> None:
        found = self._reader.read(("discount", "mu")[row], t, self._x, self.v)
        self.table[row] = (found[0] if row else found).dense()

    def _loadings_at(self, t: float) -> None:
        (tilde,), (hat,) = self._reader.read("diffusion", t, self._x, self.v)
        for row, entry in zip(self.table[2:], tilde, strict=False):
            row[...] = entry.dense()
        own = [entry.dense() for entry in hat]
        self.table[-1] = own[0] if len(own) == 1 else np.sqrt(sum(c * c for c in own))
