"""The abstract model: the coefficients of the forward process X, from which the SPDE follows."""

import inspect
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .common import validation as check
from .common.arrays import Array, Values
from .common.parameters import value_at
from .drivers.base import Driver
from .drivers.paths import Paths
from .evaluation.coefficients import Coefficient, entries
from .evaluation.probing import regardless
from .evaluation.reading import Reader, Rows
from .evaluation.tracing import as_array

# The squares of the correlations may add up to this much more than 1, from rounding.
_CORRELATION_ROUNDING = 1e-12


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
            The default is 0.
        dimension: N, the count of X's axes. The default is 1.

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
        def rho(self) -> Values: ...
        @property
        def dimension(self) -> int: ...
    else:
        rho = 0.0
        dimension = 1

    @abstractmethod
    def mu(self, t: float, x: Values, v: Array) -> Values:
        r"""The drift :math:`\mu` of X, with N entries."""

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

        :math:`\tilde\sigma` multiplies the driver's Brownian motions, and has N rows of D entries.
        :math:`\hat\sigma` multiplies those that X has for itself, and has N rows of any one length.
        The default splits :meth:`sigma` by :meth:`correlations`, into :math:`\rho_k \sigma` and
        :math:`(1 - \sum \rho_k^2)^{1/2} \sigma`.
        """
        rhos = self.correlations(t)
        independent_share = 1 - sum(map(operator.mul, rhos, rhos))
        if not independent_share >= -_CORRELATION_ROUNDING:
            raise ValueError(f"rho must be within [-1, 1], squares adding to at most 1, got {rhos}")
        if len(rhos) != len(v) and any(rhos):
            raise ValueError(f"rho needs one entry for each of {len(v)} factors, got {rhos}")
        name = f"{type(self).__name__}.sigma"
        (given,) = entries(name, self.sigma(t, x, v), (1,))
        sigma = as_array(Coefficient.of(given, name), like=x)
        tilde = [sigma * rho for rho in rhos] if any(rhos) else [0.0] * len(v)
        hat = [sigma * math.sqrt(max(independent_share, 0.0))]
        return [tilde], [hat]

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
        return [0.0] * self.driver.factors  # ``v`` stays unread, for `defines`

    def correction(self, t: float, x: Values, v: Array) -> Values:
        r"""The coefficients of C, :math:`\sum_{p,q} \beta_{pq}\,\partial_{v_p}\tilde\sigma_{iq}`.

        There are N entries. By default this returns None, and the solver takes finite differences.
        """
        return None

    def _vanishes(self, name: str) -> bool:
        """Whether ``mu`` or ``discount`` is sure to be 0, so that a solve need not call it."""
        return False


def defines(model: Model, name: str) -> bool:
    """Whether a model's equation has a ``source`` or a ``gain``, as ``name`` says.

    The term is absent if the method returns zero without reading any of its arguments. The default
    does so, and therefore so does an override that only calls ``super()``. A subclass may also use
    the name for something else, which gets a warning.
    """
    method = getattr(model, name)
    if method is None:
        return False
    found = regardless(lambda unread: method(unread, unread, unread))
    if found and _is_zero(found[0]):
        return False
    try:
        inspect.signature(method).bind("t", "x", "v")
    except TypeError:
        check.warn(
            f"{type(model).__name__}.{name} is not a function of (t, x, v), so it is not taken as "
            f"the equation's {name}; make it one, or rename it"
        )
        return False
    return True


def _is_zero(value: Values) -> bool:
    """Whether a value is the number 0, or a list of zeros."""
    if type(value) in (list, tuple):
        return all(map(_is_zero, value))
    return type(value) in (int, float) and value == 0


# The step of a one-sided difference in V. The square root of the rounding error is about the best.
_DIFFERENCE_STEP = 3e-8


class Evaluation:
    """A model's coefficients at one time, on all nodes and paths. Each is computed when first used.

    Args:
        model: The model.
        t: The time.
        x: The grid's points, by axis and node. For a simulation, in which each path has one point,
            the shape is ``(N, paths)`` or ``(N, 1)``.
        v: The driver's state, of shape ``(D, paths)``.
        nodes: The count of the grid's nodes, or 1 for a simulation.
        reader: A reader of the model to share with other evaluations.
    """

    def __init__(
        self,
        model: Model,
        t: float,
        x: Array,
        v: Array,
        nodes: int = 1,
        reader: Reader | None = None,
    ) -> None:
        self.model = model
        self.t = t
        self.x = np.asarray(x) if nodes == 1 else np.reshape(x, (-1, nodes, 1))
        self.v = v
        self.nodes = nodes
        self._reader = reader or Reader(model)
        self._known: dict[str, Rows] = {}

    def mu(self) -> list[Coefficient]:
        """The drift, by axis."""
        if self.model._vanishes("mu"):
            return [Coefficient([])] * self.model.dimension
        return self._rows("mu")[0]

    def discount(self) -> Coefficient:
        """The rate of discount."""
        if self.model._vanishes("discount"):
            return Coefficient([])
        return self._rows("discount")[0][0]

    def diffusion(self) -> tuple[Rows, Rows]:
        """Sigma-tilde and sigma-hat, by axis and Brownian motion."""
        rows = self._rows("diffusion")
        dimension = len(rows) // 2
        return rows[:dimension], rows[dimension:]

    def source(self) -> Coefficient:
        """The source."""
        return self._rows("source")[0][0]

    def gain(self) -> list[Coefficient]:
        """The gain, by factor."""
        return self._rows("gain")[0]

    def correction(self) -> list[Coefficient]:
        """The coefficients of the first derivatives in C, by axis."""
        return self._rows("correction")[0]

    def gain_correction(self) -> Coefficient:
        """The coefficient of ``u`` itself in C, which comes from the gain."""
        return self._rows("gain_correction")[0][0]

    def numerical_correction(self) -> list[Coefficient]:
        """`correction` by finite differences, even if the model has a formula for it."""
        return self._derivatives_along_beta(lambda at: at.diffusion()[0])

    def covariance(self) -> Array:
        """The covariance matrix of the moves of X, per unit of time, of shape ``(N, N, ...)``."""
        loadings = [
            [entry.dense() for entry in tilde + hat]
            for tilde, hat in zip(*self.diffusion(), strict=True)
        ]
        products = [
            sum(p * q for p, q in zip(a, b, strict=True)) for a in loadings for b in loadings
        ]
        # Broadcasting against a factor gives even constant entries an axis for the paths.
        flat = np.array(np.broadcast_arrays(*products, self.v[0])[:-1])
        return flat.reshape(len(loadings), len(loadings), *flat.shape[1:])

    def _rows(self, name: str) -> Rows:
        if name not in self._known:
            self._known[name] = self._compute(name)
        return self._known[name]

    def _compute(self, name: str) -> Rows:
        if name == "gain_correction":
            return [self._derivatives_along_beta(lambda at: [at.gain()])]
        if name == "correction":
            return self._read(name) or [self.numerical_correction()]
        return self._read(name)

    def _derivatives_along_beta(self, rows_of: Callable[["Evaluation"], Rows]) -> list[Coefficient]:
        """For each row ``r``, the sum over ``p`` and ``q`` of ``beta[p][q] * d r[q] / d v[p]``."""
        rows = rows_of(self)
        beta = self._beta()
        sums = [Coefficient([]) for _ in rows]
        for q in range(len(self.v)):
            if not any(row[q].terms for row in rows):
                continue
            moved = self.v.copy()
            for p, beta_row in enumerate(beta):
                moved[p] += _DIFFERENCE_STEP * beta_row[q]
            restricted = self.model.driver.restrict(moved.reshape(len(moved), -1))
            moved_rows = rows_of(self._with_states(np.reshape(restricted, moved.shape)))
            for i, (moved_row, row) in enumerate(zip(moved_rows, rows, strict=True)):
                sums[i] += (moved_row[q] - row[q]) * (1 / _DIFFERENCE_STEP)
        return sums

    # A batch of steps overrides the next three methods.

    def _read(self, name: str) -> Rows:
        return self._reader.read(name, self.t, self.x, self.v) or []

    def _beta(self) -> list[list[Values]]:
        return self.model.driver.coefficients(self.t, self.v)[1]

    def _with_states(self, v: Array) -> "Evaluation":
        return Evaluation(self.model, self.t, self.x, v, self.nodes, self._reader)


# `separates` looks at this many paths, which is enough to show the range of each factor.
_SAMPLED_PATHS = 16

# Each factor is set to this many quantiles in turn, from its least to its greatest value.
_SAMPLED_QUANTILES = 7

# Meanwhile the other factors stay at this quantile. It is above the median, which may be 0.
_RESTING_QUANTILE = 4

# This many nodes, spread over the grid, show a dependence on x without the cost of a full grid.
_SAMPLED_NODES = 24

# Two functions are proportional if their ratio varies by less than this, which allows for rounding.
_PROPORTIONALITY_TOLERANCE = 1e-9


def separates(model: Model, paths: Paths, points: Array) -> bool:
    """Whether a model's noise has the form for which its driver supplies integrals over a step.

    That form is a coefficient of B_k that depends on factor k only through `Driver.scale`, to which
    it is proportional. This is tried at the first, the middle and the last step, on some of the
    grid's ``points`` and on states that span the range of the paths.
    """
    if paths.mean is None:
        return False
    samples = np.concatenate([paths.mean[..., :_SAMPLED_PATHS], paths.v[..., :_SAMPLED_PATHS]])
    v = _states_varying_each_factor(samples)
    scale = np.broadcast_to(model.driver.scale(v), v.shape)
    x = points[:, np.linspace(0, points.shape[1] - 1, _SAMPLED_NODES).astype(int)]
    middles = (paths.times[1:] + paths.times[:-1]) / 2
    reader = Reader(model, trace=False)
    has_gain = defines(model, "gain")
    for t in {middles[0], middles[len(middles) // 2], middles[-1]}:
        at = Evaluation(model, float(t), x, v, _SAMPLED_NODES, reader)
        for row in at.diffusion()[0] + ([at.gain()] if has_gain else []):
            for k, entry in enumerate(row):
                values = np.broadcast_to(entry.dense(), (_SAMPLED_NODES, v.shape[1]))
                varied = slice(k * _SAMPLED_QUANTILES, (k + 1) * _SAMPLED_QUANTILES)
                if not _proportional(values[:, varied], scale[k, varied]):
                    return False
    return True


def _states_varying_each_factor(samples: Array) -> Array:
    """States as columns, in one group for each factor, within which only that factor changes.

    ``samples`` has the shape ``(times, D, paths)``.
    """
    factors = samples.shape[1]
    ordered = np.sort(samples.swapaxes(0, 1).reshape(factors, -1), axis=1)
    quantiles = ordered[:, np.linspace(0, ordered.shape[1] - 1, _SAMPLED_QUANTILES).astype(int)]
    states = np.empty((factors, factors, _SAMPLED_QUANTILES))
    for k in range(factors):
        states[k] = quantiles[k, _RESTING_QUANTILE]
        states[k, k] = quantiles[k]
    return states.reshape(factors, -1)


def _proportional(rows: Array, scale: Array) -> bool:
    """Whether each row is a multiple of ``scale``. Cross-multiplying allows for zeros."""
    largest = np.argmax(np.abs(scale))
    reference = rows[:, [largest]]
    misfit = np.abs(rows * scale[largest] - reference * scale)
    return not np.any(misfit > _PROPORTIONALITY_TOLERANCE * np.abs(reference * scale[largest]))
