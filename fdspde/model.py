"""The coefficients of the forward process X, from which the SPDE follows."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .common import validation as check
from .common.arrays import Array, Values
from .common.parameters import value_at
from .drivers.base import Driver
from .drivers.paths import Paths
from .evaluation.coefficients import Coefficient, entries
from .evaluation.reading import Reader
from .evaluation.tracing import Traced, TracedProduct

# About the square root of the rounding error, which is best for a one-sided difference.
_BUMP = 3e-8


class Model(ABC):
    r"""The process :math:`dX = \mu\,dt + \tilde\sigma\,dB + \hat\sigma\,d\hat B` beside a driver.

    A subclass gives ``driver``, :meth:`mu` and either :meth:`sigma` with ``rho`` (one dimension)
    or :meth:`diffusion` (any). It may add :meth:`discount`, :meth:`source` and :meth:`gain`. They
    are plain NumPy functions of

    - ``t``, a float;
    - ``x``, with ``x[i]`` of shape ``(nodes, 1)``; for N = 1, ``x`` itself serves;
    - ``v``, with ``v[k]`` of shape ``(paths,)``; for D = 1, ``v`` itself serves.

    Several entries go in nested lists. Products of a function of ``x`` and one of ``v`` are
    recognised and never multiplied out. A function may change its arguments in place, but must not
    count on how often it is called: one that does not read ``t`` is called once for many steps.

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
        given = self.rho if isinstance(self.rho, (list, tuple, np.ndarray)) else [self.rho]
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
        given = Coefficient.of(entries(name, self.sigma(t, x, v), (1,))[0], name)
        sigma = TracedProduct.of(given) if type(x) in (Traced, TracedProduct) else given.dense()
        tilde = [sigma * rho for rho in rhos] if any(rhos) else [0.0] * len(v)
        return [tilde], [[sigma * math.sqrt(max(rest, 0.0))]]

    def discount(self, t: float, x: Values, v: Array) -> Values:
        """The rate ``c`` of a term ``-c u`` in L. The default is 0."""
        return 0.0

    def source(self, t: float, x: Values, v: Array) -> Values:
        """The ``f`` of a term ``f dt`` in ``-du``, such as a running payment. The default is 0."""
        return 0.0

    def gain(self, t: float, x: Values, v: Array) -> Values:
        r"""The ``h`` of a term :math:`\sum h_k u\,dB_k` in ``-du``: D entries, by default 0.

        Each :math:`B_k` becomes :math:`B_k + h_k`, and C gains the matching term by itself.
        """
        return [0.0] * len(v)

    def correction(self, t: float, x: Values, v: Array) -> Values:
        r"""The coefficients of C, :math:`\sum_{p,q} \beta_{pq}\,\partial_{v_p}\tilde\sigma_{iq}`.

        There are N entries. The default, None, has them taken numerically.
        """
        return None

    def _vanishes(self, name: str) -> bool:
        """Whether ``mu`` or ``discount`` is sure to be 0, so that a solve need not call it."""
        return False


def defines(model: Model, name: str) -> bool:
    """Whether a model has its own ``source`` or ``gain``. It may use the name for another thing."""
    given = getattr(model, name)
    if given is None or getattr(given, "__func__", None) is getattr(Model, name):
        return False
    try:
        inspect.signature(given).bind("t", "x", "v")
    except TypeError:
        check.warn(
            f"{type(model).__name__}.{name} is not a function of (t, x, v), so it is not taken as "
            f"the equation's {name}; make it one, or rename it"
        )
        return False
    return True


class Evaluation:
    """A model's coefficients at one time and state: checked, split up, and computed when asked.

    ``x`` has the shape ``(N, nodes, 1)``, or ``(N, paths)`` or ``(N, 1)`` for one node a path.
    """

    def __init__(
        self, model: Model, t: Any, x: Any, v: Array, nodes: int = 1, reader: Reader | None = None
    ) -> None:
        self.model, self.t, self.v, self.nodes = model, t, v, nodes
        self.x = np.asarray(x) if nodes == 1 else np.reshape(x, (-1, nodes, 1))
        self._reader = reader or Reader(model)
        self._known: dict[str, Any] = {}

    def _read(self, name: str) -> Any:
        return self._reader.read(name, self.t, self.x, self.v)

    def _get(self, name: str) -> Any:
        if name not in self._known:
            self._known[name] = self._read(name)
        return self._known[name]

    def mu(self) -> list[Coefficient]:
        """The drift, by axis."""
        if self.model._vanishes("mu"):
            return [Coefficient([])] * self.model.dimension
        return self._get("mu")

    def discount(self) -> Coefficient:
        """The rate of discount."""
        return Coefficient([]) if self.model._vanishes("discount") else self._get("discount")

    def diffusion(self) -> tuple[list[list[Coefficient]], list[list[Coefficient]]]:
        """Sigma-tilde and sigma-hat, by axis and Brownian motion."""
        tilde, hat = self._get("diffusion")
        return tilde, hat

    def source(self) -> Coefficient:
        """The source."""
        return self._get("source")

    def gain(self) -> list[Coefficient]:
        """The gain, by factor."""
        return self._get("gain")

    def gain_correction(self) -> Coefficient:
        """The term of C that has no derivative."""
        if "gain_correction" not in self._known:
            (self._known["gain_correction"],) = self._along_beta(lambda at: [at.gain()])
        return self._known["gain_correction"]

    def correction(self) -> list[Coefficient]:
        """The coefficients of C, by axis."""
        self._known["correction"] = self._get("correction") or self.numerical_correction()
        return self._known["correction"]

    def numerical_correction(self) -> list[Coefficient]:
        """C from differences of sigma-tilde along the columns of beta."""
        return self._along_beta(lambda at: at.diffusion()[0])

    def _along_beta(self, rows_of: Callable[["Evaluation"], Any]) -> list[Coefficient]:
        """For each row, the sum of its entries' derivatives along their columns of beta."""
        rows, beta = rows_of(self), self._beta()
        total = [Coefficient([]) for _ in rows]
        for q in range(len(self.v)):
            if any(row[q].terms for row in rows):
                moved = self.v.copy()
                for p, row in enumerate(beta):
                    moved[p] += _BUMP * row[q]
                restricted = self.model.driver.restrict(moved.reshape(len(moved), -1))
                bumped = rows_of(self._at(np.reshape(restricted, moved.shape)))
                for i, (new, old) in enumerate(zip(bumped, rows, strict=True)):
                    total[i] += (new[q] - old[q]) * (1 / _BUMP)
        return total

    def _beta(self) -> list[list[Any]]:
        return self.model.driver.coefficients(self.t, self.v)[1]

    def covariance(self) -> Array:
        """The matrix ``a`` at a model's points, of shape ``(N, N, ...)``."""
        rows = [[c.dense() for c in (*a, *b)] for a, b in zip(*self.diffusion(), strict=True)]
        entries_ = [sum(p * q for p, q in zip(a, b, strict=True)) for a in rows for b in rows]
        flat = np.array(np.broadcast_arrays(*entries_, self.v[0])[:-1])
        return flat.reshape(len(rows), len(rows), *flat.shape[1:])

    def _at(self, v: Array) -> "Evaluation":
        return type(self)(self.model, self.t, self.x, v, self.nodes, self._reader)


def separates(model: Model, paths: Paths, points: Array) -> bool:
    """Whether the coefficients of B_k, over scale k, stay the same when factor k changes."""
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
    reader, gains = Reader(model, trace=False), defines(model, "gain")
    for t in {middles[0], middles[len(middles) // 2], middles[-1]}:
        at = Evaluation(model, float(t), x, v, x.shape[1], reader)
        for row in at.diffusion()[0] + ([at.gain()] if gains else []):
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
