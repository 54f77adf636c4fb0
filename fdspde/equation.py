"""The SPDE's operators on a grid, and the view of one time step that a stepper gets."""

from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import numpy as np

from .arrays import Array
from .coefficients import Coefficient
from .drivers.paths import Paths
from .model import Evaluation, Model, separates
from .operators import Operator
from .operators.algebra import WeightedSum
from .space import Space

# The early state stays this near the mean, so that both halves of a step keep some variance.
_EARLY_REACH = 0.35

T = TypeVar("T")
Rows = Sequence[Sequence[Coefficient]]


def _once(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember a property. Before Python 3.12 functools' version makes all threads take turns."""

    @wraps(method)
    def remembered(self: Any) -> T:
        key = "_" + method.__name__
        if key not in self.__dict__:
            self.__dict__[key] = method(self)
        return self.__dict__[key]

    return remembered


def _dot(a: Iterable[Coefficient], b: Iterable[Any]) -> Coefficient:
    products = (p * q for p, q in zip(a, b, strict=True) if p.terms)
    return sum(products, Coefficient([]))


class Operators:
    r"""The SPDE's operators at one time and one state of the driver, built when asked for.

    A stepper gets them from its :class:`Step`. Their rows on the boundary are zero, and they
    respect the boundary conditions.

    Example:
        >>> class ExplicitEuler(fd.TimeStepper):
        ...     def propagator(self, step):
        ...         now = step.right
        ...         return 1 + step.dt * (now.L - now.C) + now.noise(step.dB)
    """

    def __init__(self, model: Model, space: Space, t: float, v: Array) -> None:
        self._space = space
        self._model = Evaluation(model, t, space.x(), v, space.size)

    @property
    @_once
    def L(self) -> Operator:
        r""":math:`\tfrac12 \sum a_{ij}\,\partial_{ij} + \sum \mu_i\,\partial_i - c`."""
        rows = [[*a, *b] for a, b in zip(*self._model.diffusion(), strict=True)]
        return self._generator(rows, self._model.mu())

    @property
    @_once
    def B(self) -> tuple[Operator, ...]:
        r""":math:`\sum_i \tilde\sigma_{ik}\,\partial_i` for each factor :math:`k`."""
        return tuple(self._build(first=column) for column in zip(*self._tilde, strict=True))

    @property
    @_once
    def C(self) -> Operator:
        """The correction for taking the noise at the right end point of a step."""
        return self._build(first=self._model.correction())

    @property
    @_once
    def stratonovich(self) -> Operator:
        r""":math:`L - \tfrac12 \sum B_k^2`, in which only :math:`\hat\sigma` diffuses."""
        shifts = self._convection(self._tilde)
        drift = [mu + shift * -0.5 for mu, shift in zip(self._model.mu(), shifts, strict=True)]
        return self._generator(self._model.diffusion()[1], drift)

    def noise(self, dB: Array) -> Operator:
        r""":math:`\sum B_k\,dB_k` for increments of shape ``(D, paths)``."""
        return self._build(first=[_dot(row, dB) for row in self._tilde])

    def noise_squared(self, dB: Array | None = None) -> Operator:
        r""":math:`(\sum B_k\,dB_k)^2`, or :math:`\sum B_k^2` without ``dB``.

        The square is expanded analytically, so it has the stencil of L.
        """
        rows = self._tilde if dB is None else [[_dot(row, dB)] for row in self._tilde]
        return self._build(first=self._convection(rows), second=rows)

    @property
    def _tilde(self) -> Rows:
        return self._model.diffusion()[0]

    def _convection(self, rows: Rows) -> list[Coefficient]:
        """The first-order part of the sum of squares of the columns' operators."""
        gradient = self._space.gradient
        return [
            sum(
                (_dot(along, [gradient(c, j) for c in row]) for j, along in enumerate(rows)),
                Coefficient([]),
            )
            for row in rows
        ]

    def _generator(self, rows: Rows, drift: Sequence[Coefficient]) -> Operator:
        return self._build(drift, rows, 0.5, -self._model.discount())

    def _build(
        self,
        first: Sequence[Coefficient],
        second: Rows = (),
        factor: float = 1.0,
        zeroth: Coefficient | None = None,
    ) -> Operator:
        weights: dict[tuple[int, ...], Any] = {(i,): c for i, c in enumerate(first)}
        weights[()] = zeroth
        for i, j in combinations_with_replacement(range(len(second)), 2):
            weights[i, j] = _dot(second[i], second[j]) * (factor if i == j else 2 * factor)
        kept = {
            self._space.stencil(*axes): c
            for axes, c in weights.items()
            if c is not None and c.terms
        }
        return WeightedSum(self._space.size, kept)


class Step:
    """One time step of a batch of paths, from ``t + dt`` back to ``t``.

    Attributes:
        t: The earlier time.
        dt: The step's length.
        v: The driver at ``t`` and at ``t + dt``, of shape ``(2, D, paths)``.
        dB: The increments of B, of shape ``(D, paths)``. In the well-posed form: those of the
            backward Brownian motion, less the drift correction.
        dimension: N.
        rough: Whether ``u`` comes straight from the terminal values or an event, and so may have
            kinks that a scheme should damp.

    Example:
        >>> class DampedTheta(fd.TimeStepper):
        ...     def propagator(self, step):
        ...         theta, L = 1 if step.rough else 0.5, step.dt * step.mean.L
        ...         explicit = 1 + (1 - theta) * L + step.mean.noise(step.increment)
        ...         return (1 - theta * L).inverse @ explicit
    """

    def __init__(self, equation: "Equation", index: int, rough: bool) -> None:
        self._equation, self._index = equation, index
        self.t, end = equation.times[index : index + 2]
        self.dt = end - self.t
        self.v = equation.v[index : index + 2]
        self.dB = equation.dB[index]
        self.dimension = equation.space.dimension
        self.rough = rough

    def at(self, t: float, v: Array) -> Operators:
        """The operators at any time and state."""
        return Operators(self._equation.model, self._equation.space, t, v)

    @property
    def left(self) -> Operators:
        """The operators at ``t``."""
        return self._equation.operators(self._index)

    @property
    def right(self) -> Operators:
        """The operators at ``t + dt``."""
        return self._equation.operators(self._index + 1)

    @property
    @_once
    def mean(self) -> Operators:
        """The operators that stand for the whole step.

        ``dt * mean.L`` is the integral of L, and ``mean.noise(increment)`` the forward Itô integral
        of B, which needs no C. They use the driver's step integrals if the model separates as the
        driver expects, and the left end point if not.
        """
        return self.at(self.t + self.dt / 2, self._equation.integrals()[0][self._index])

    @property
    @_once
    def early(self) -> Operators:
        """The operators that stand for the first half of the step; ``2 mean - early`` for the rest.

        The noise can move only the later variance, which matters where L and B do not commute.
        """
        mean = self._equation.integrals()[0][self._index]
        reach = _EARLY_REACH * np.abs(mean)
        return self.at(self.t + self.dt / 2, mean + np.clip(self.v[0] - mean, -reach, reach))

    @property
    def increment(self) -> Array:
        """The increments that go with :attr:`mean`."""
        return self._equation.integrals()[1][self._index]

    @property
    @_once
    def generator(self) -> Operator:
        """The step's advection and diffusion: its exponential solves the SPDE along the path.

        Its square is of the size of ``dt``, so an approximation of the exponential must be right
        to second order. Implicit Euler is not, and converges to a wrong value.
        """
        return self.dt * self.mean.stratonovich + self.mean.noise(self.increment)


class Equation:
    """What the steps of one batch of paths share."""

    def __init__(self, model: Model, space: Space, paths: Paths, separable: bool | None) -> None:
        self._separable = separable
        self.model, self.space, self._paths = model, space, paths
        self.times: list[float] = paths.times.tolist()
        self.v, self.dB = paths.v, paths.dB
        self._integrals: tuple[Array, Array] | None = None
        self._recent: dict[int, Operators] = {}

    def integrals(self) -> tuple[Array, Array]:
        """The states and increments that stand for the steps."""
        if self._integrals is None:
            if self._separable is None:
                self._separable = separates(self.model, self._paths, self.space.points)
            self._integrals = self._paths.integrals(self._separable)
        return self._integrals

    def operators(self, index: int) -> Operators:
        """The operators at a time, which two neighbouring steps share."""
        if index not in self._recent:
            self._recent = {i: kept for i, kept in self._recent.items() if abs(i - index) == 1}
            self._recent[index] = Operators(
                self.model, self.space, self.times[index], self.v[index]
            )
        return self._recent[index]
