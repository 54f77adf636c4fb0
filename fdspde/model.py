"""The coefficients of the forward process X, from which the SPDE follows."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import Array, Values
from .coefficients import Coefficient, entries
from .drivers.base import Driver
from .drivers.paths import Paths
from .parameters import value_at

# About the square root of the rounding error, which is best for a one-sided difference.
_BUMP = 3e-8


class Model(ABC):
    r"""The process :math:`dX = \mu\,dt + \tilde\sigma\,dB + \hat\sigma\,d\hat B` beside a driver.

    A subclass gives ``driver``, :meth:`mu` and either :meth:`sigma` with ``rho`` (one dimension)
    or :meth:`diffusion` (any). They are plain NumPy functions of

    - ``t``, a float;
    - ``x``, with ``x[i]`` of shape ``(nodes, 1)``; for N = 1, ``x`` itself serves;
    - ``v``, with ``v[k]`` of shape ``(paths,)``; for D = 1, ``v`` itself serves.

    Several entries go in nested lists. Products of a function of ``x`` and one of ``v`` are
    recognised and never multiplied out.

    Attributes:
        driver: The :class:`Driver` of V.
        rho: The correlation of X with B, or one for each factor; numbers or functions of time.
            It is 0 unless a subclass says otherwise.
        dimension: N, which is 1 unless a subclass says otherwise.

    Example:
        >>> class Heat(fd.Model):
        ...     driver = fd.GeometricBrownian(v0=1, volatility=0.5)
        ...     rho = 0.3
        ...     def mu(self, t, x, v): return 0
        ...     def sigma(self, t, x, v): return v * (1 + x**2) ** 0.25
    """

    __slots__ = ()

    if TYPE_CHECKING:  # read-only, so that a subclass may use a field or a property

        @property
        def driver(self) -> Driver: ...
        @property
        def rho(self) -> Any: ...
        @property
        def dimension(self) -> int: ...
    else:
        rho = 0.0
        dimension = 1

    @abstractmethod
    def mu(self, t: float, x: Values, v: Array) -> Values:
        """The drift: N entries."""

    def sigma(self, t: float, x: Values, v: Array) -> Values:
        """The whole diffusion coefficient of a model with N = 1."""
        raise NotImplementedError(f"{type(self).__name__} must define sigma or diffusion")

    def correlations(self, t: float) -> list[float]:
        """The correlation of X with each of the driver's Brownian motions; by default ``rho``."""
        if self.rho is None:
            raise TypeError(f"{type(self).__name__} must define rho, even if it is 0")
        given = self.rho if isinstance(self.rho, list | tuple | np.ndarray) else [self.rho]
        return [value_at("rho", rho, t, -1, 1) for rho in given]

    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        r"""The pair :math:`(\tilde\sigma, \hat\sigma)`.

        The first has N rows of D entries, the second N rows of any one length.
        The default splits :meth:`sigma` by :meth:`correlations`.
        """
        rhos = self.correlations(t)
        rest = 1 - sum(rho * rho for rho in rhos)
        if not rest >= -1e-12:
            raise ValueError(f"rho must be within [-1, 1], squares adding to at most 1, got {rhos}")
        if len(rhos) != len(v) and any(rhos):
            raise ValueError(f"rho needs one entry for each of {len(v)} factors, got {rhos}")
        name = f"{type(self).__name__}.sigma"
        sigma = Coefficient.of(entries(name, self.sigma(t, x, v), (1,))[0], name)
        tilde = [sigma * rho for rho in rhos] if any(rhos) else [0.0] * len(v)
        return [tilde], [[sigma * math.sqrt(max(rest, 0.0))]]

    def discount(self, t: float, x: Values, v: Array) -> Values:
        """The rate ``c`` of a term ``-c u`` in L. The default is 0."""
        return 0.0

    def correction(self, t: float, x: Values, v: Array) -> Values:
        r"""The coefficients of C, :math:`\sum_{p,q} \beta_{pq}\,\partial_{v_p}\tilde\sigma_{iq}`.

        There are N entries. The default, None, has them taken numerically.
        """
        return None


class Evaluation:
    """A model's coefficients at one time and state: checked, split up, and computed when asked."""

    def __init__(self, model: Model, t: float, x: Any, v: Array, nodes: int = 1) -> None:
        self.model, self.t, self._x, self.v, self.nodes = model, t, x, v, nodes
        self._diffusion: Any = None

    @property
    def x(self) -> Any:
        """A copy for each of the model's functions, which may change it in place."""
        return self._x.copy()

    def _split(self, name: str, value: Values, *shape: int | None) -> Any:
        try:
            return self._convert(name, entries(name, value, shape))
        except ValueError as error:
            raise ValueError(f"{error} (at t={self.t:g})") from None

    def _convert(self, name: str, item: Any) -> Any:
        if type(item) is list:
            return [self._convert(name, entry) for entry in item]
        return Coefficient.of(item, name).checked(name, self.nodes, self.v.shape[1])

    def mu(self) -> list[Coefficient]:
        """The drift, by axis."""
        return self._split("mu", self.model.mu(self.t, self.x, self.v), self.model.dimension)

    def discount(self) -> Coefficient:
        """The rate of discount."""
        return self._split("discount", self.model.discount(self.t, self.x, self.v))

    def diffusion(self) -> tuple[list[list[Coefficient]], list[list[Coefficient]]]:
        """Sigma-tilde and sigma-hat, by axis and Brownian motion."""
        if self._diffusion is None:
            both = self.model.diffusion(self.t, self.x, self.v)
            if not isinstance(both, tuple | list) or len(both) != 2:
                raise ValueError("diffusion must return the pair (sigma_tilde, sigma_hat)")
            count = self.model.dimension
            tilde = self._split(
                "sigma_tilde (from sigma, volatility or diffusion)", both[0], count, len(self.v)
            )
            hat = self._split(
                "sigma_hat (from sigma, volatility or diffusion)", both[1], count, None
            )
            if len({len(row) for row in hat}) > 1:
                raise ValueError("the rows of sigma_hat in diffusion must have one length")
            self._diffusion = tilde, hat
        return self._diffusion

    def correction(self) -> list[Coefficient]:
        """The coefficients of C, by axis."""
        given = self.model.correction(self.t, self.x, self.v)
        if given is not None:
            return self._split("correction", given, self.model.dimension)
        return self.numerical_correction()

    def numerical_correction(self) -> list[Coefficient]:
        """C from differences of sigma-tilde along the columns of beta."""
        driver, tilde = self.model.driver, self.diffusion()[0]
        beta = driver.coefficients(self.t, self.v)[1]
        total = [Coefficient([]) for _ in tilde]
        for q in range(len(self.v)):
            if any(row[q].terms for row in tilde):
                moved = self.v.copy()
                for p, row in enumerate(beta):
                    moved[p] += _BUMP * row[q]
                bumped = self._at(driver.restrict(moved)).diffusion()[0]
                for i, (new, old) in enumerate(zip(bumped, tilde, strict=True)):
                    total[i] += (new[q] + -old[q]) * (1 / _BUMP)
        return total

    def covariance(self) -> Array:
        """The matrix ``a`` at a model's points, of shape ``(N, N, ...)``."""
        rows = [[c.dense() for c in (*a, *b)] for a, b in zip(*self.diffusion(), strict=True)]
        entries_ = [sum(p * q for p, q in zip(a, b, strict=True)) for a in rows for b in rows]
        flat = np.array(np.broadcast_arrays(*entries_, self.v[0])[:-1])
        return flat.reshape(len(rows), len(rows), *flat.shape[1:])

    def _at(self, v: Array) -> "Evaluation":
        return Evaluation(self.model, self.t, self._x, v, self.nodes)


def separates(model: Model, paths: Paths, points: Array) -> bool:
    """Whether sigma-tilde's column k over scale k stays the same when factor k changes."""
    if paths.mean is None:
        return False
    count = paths.v.shape[1]
    pool = (
        np.concatenate([paths.mean[:, :, :16], paths.v[:, :, :16]])
        .swapaxes(0, 1)
        .reshape(count, -1)
    )
    levels = np.sort(pool, axis=1)[:, np.linspace(0, pool.shape[1] - 1, 7).astype(int)]
    v: Array = np.repeat(levels[:, 4:5], levels.size, axis=1).reshape(count, count, -1)
    v[range(count), range(count)] = levels
    v = v.reshape(count, -1)
    scale = np.broadcast_to(model.driver.scale(v), v.shape)
    x = points[:, np.linspace(0, points.shape[1] - 1, 24).astype(int), None]
    middles = (paths.times[1:] + paths.times[:-1]) / 2
    for t in {middles[0], middles[len(middles) // 2], middles[-1]}:
        for row in Evaluation(model, float(t), x, v, x.shape[1]).diffusion()[0]:
            for k, entry in enumerate(row):
                own = slice(k * levels.shape[1], (k + 1) * levels.shape[1])
                sigma, f = (
                    np.broadcast_to(entry.dense(), (x.shape[1], v.shape[1]))[:, own],
                    scale[k, own],
                )
                largest = np.argmax(np.abs(f))
                misfit = np.abs(sigma * f[largest] - sigma[:, [largest]] * f)
                if np.any(misfit > 1e-9 * np.abs(sigma[:, [largest]] * f[largest])):
                    return False
    return True
