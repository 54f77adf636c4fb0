"""The SPDE's operators on a grid, and the view of one time step that a stepper gets."""

from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from itertools import accumulate, combinations_with_replacement
from typing import Any, TypeVar

import numpy as np

from ..common.arrays import Array
from ..drivers.paths import Paths
from ..evaluation.batches import BatchEvaluation, SomeSteps
from ..evaluation.coefficients import Coefficient
from ..evaluation.reading import Reader
from ..evaluation.stepwise import Stepwise, stepwise
from ..model import Evaluation, Model, defines, separates
from ..operators import Operator
from ..operators.algebra import WeightedSum
from .space import Space

# The early state stays this near the mean, so that both halves of a step keep some variance.
_EARLY_REACH = 0.35

# Steps whose lengths differ by less than this share of the horizon differ only by rounding.
_ROUNDING = 1e-15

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
    total = Coefficient([])
    for p, q in zip(a, b, strict=True):
        if p.terms:
            total += p * Coefficient.of(q)
    return total


def _run(index: Any) -> Any:
    """Increasing indices, as a slice if they have no gaps: that copies nothing."""
    return slice(index[0], index[-1] + 1) if index[-1] - index[0] < len(index) else index


def _take(by_time: Array, index: Any) -> Any:
    """The entry for one step, or a `Stepwise` for an array of them."""
    if type(index) is int:
        return by_time[index] if by_time.ndim > 1 else by_time.item(index)
    return stepwise(by_time[_run(index)])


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

    def __init__(self, space: Space, evaluation: Evaluation, gains: bool = False) -> None:
        self._space, self._model, self._gains = space, evaluation, gains

    @property
    @_once
    def L(self) -> Operator:
        r""":math:`\tfrac12 \sum a_{ij}\,\partial_{ij} + \sum \mu_i\,\partial_i - c`."""
        rows = [[*a, *b] for a, b in zip(*self._model.diffusion(), strict=True)]
        return self._generator(rows, self._model.mu())

    @property
    @_once
    def B(self) -> tuple[Operator, ...]:
        r""":math:`\sum_i \tilde\sigma_{ik}\,\partial_i + h_k` for each factor :math:`k`."""
        return tuple(map(self._build, zip(*self._loadings, strict=True)))

    @property
    @_once
    def C(self) -> Operator:
        """The correction for taking the noise at the right end point of a step."""
        gained = [self._model.gain_correction()] if self._gains else []
        return self._build(self._model.correction() + gained)

    @property
    @_once
    def stratonovich(self) -> Operator:
        r""":math:`L - \tfrac12 \sum B_k^2`, in which only :math:`\hat\sigma` diffuses."""
        shifts = [shift * -0.5 for shift in self._lower_order(self._loadings)]
        for i, mu in enumerate(self._model.mu()):
            shifts[i] = mu + shifts[i]
        return self._generator(self._model.diffusion()[1], shifts)

    def noise(self, dB: Array) -> Operator:
        r""":math:`\sum B_k\,dB_k` for increments of shape ``(D, paths)``."""
        return self._build([_dot(row, dB) for row in self._loadings])

    def noise_squared(self, dB: Array | None = None) -> Operator:
        r""":math:`(\sum B_k\,dB_k)^2`, or :math:`\sum B_k^2` without ``dB``.

        The square is expanded analytically, so it has the stencil of L.
        """
        rows = self._loadings if dB is None else [[_dot(row, dB)] for row in self._loadings]
        return self._build(self._lower_order(rows), rows[: self._space.dimension])

    @property
    def _loadings(self) -> Rows:
        """The coefficients of the B_k: a row for each axis, and then the gain if there is one."""
        tilde = self._model.diffusion()[0]
        return [*tilde, self._model.gain()] if self._gains else tilde

    def _lower_order(self, rows: Rows) -> list[Coefficient]:
        """For each row, its part of the sum of the columns' squares, second derivatives aside."""
        gradient, axes = self._space.gradient, rows[: self._space.dimension]
        parts = [
            sum(
                (_dot(along, [gradient(c, j) for c in row]) for j, along in enumerate(axes)),
                Coefficient([]),
            )
            for row in rows
        ]
        if self._gains:
            for i, row in enumerate(rows):
                parts[i] += _dot(row, rows[-1]) * (2.0 if i < len(axes) else 1.0)
        return parts

    def _generator(self, rows: Rows, drift: Sequence[Coefficient]) -> Operator:
        return self._build(drift, rows, 0.5, -self._model.discount())

    def _build(
        self,
        first: Sequence[Coefficient],
        second: Rows = (),
        factor: float = 1.0,
        zeroth: Coefficient | None = None,
    ) -> Operator:
        """``first`` has an entry for each axis, and may have one more that stems from the gain."""
        space = self._space
        weights: dict[tuple[int, ...], Any] = {(i,): first[i] for i in range(space.dimension)}
        weights[()] = zeroth
        for i, j in combinations_with_replacement(range(len(second)), 2):
            weights[i, j] = _dot(second[i], second[j]) * (factor if i == j else 2 * factor)
        kept = {space.stencil(*axes): c for axes, c in weights.items() if c is not None and c.terms}
        if len(first) > space.dimension and first[-1].terms:
            kept[space.gain_stencil()] = first[-1]
        return WeightedSum(space.size, kept)


class Step:
    """One time step of a batch of paths, from ``t + dt`` back to ``t``.

    Its numbers and arrays may stand for many steps at once. They then act as each step's own in
    arithmetic and in NumPy's elementwise functions; for anything else, such as ``math.sqrt(dt)``,
    the solver calls the stepper again for fewer steps. So a stepper must keep no state.

    Attributes:
        t: The earlier time.
        dt: The step's length.
        dimension: N.

    Example:
        >>> class DampedTheta(fd.TimeStepper):
        ...     def propagator(self, step):
        ...         theta, L = 1 if step.rough else 0.5, step.dt * step.mean.L
        ...         explicit = 1 + (1 - theta) * L + step.mean.noise(step.increment)
        ...         return (1 - theta * L).inverse @ explicit
    """

    def __init__(self, equation: "Equation", index: Any) -> None:
        """``index`` is the step's place among the times, or an array of them for a batch."""
        self._equation, self._index = equation, index
        self.t, self.dt = _take(equation.times, index), _take(equation.lengths, index)
        self.dimension = equation.space.dimension

    @property
    def v(self) -> Array:
        """The driver at ``t`` and at ``t + dt``, of shape ``(2, D, paths)``."""
        both = self._equation.v[np.add.outer(self._index, [0, 1])]
        return both if type(self._index) is int else stepwise(both)

    @property
    def dB(self) -> Array:
        """The increments of B, of shape ``(D, paths)``.

        In the well-posed form: those of the backward Brownian motion, less the drift correction.
        """
        return _take(self._equation.dB, self._index)

    @property
    def rough(self) -> bool:
        """Whether ``u`` comes straight from the terminal values or an event.

        It may then have kinks that a scheme should damp.
        """
        return bool(_take(self._equation.rough, self._index + 1))

    def at(self, t: float, v: Array) -> Operators:
        """The operators at any time and state."""
        return self._equation.at(t, v)

    @property
    def left(self) -> Operators:
        """The operators at ``t``."""
        return self._ends[0]

    @property
    def right(self) -> Operators:
        """The operators at ``t + dt``."""
        return self._ends[1]

    @property
    @_once
    def _ends(self) -> list[Operators]:
        return self._equation.ends(self._index)

    @property
    @_once
    def mean(self) -> Operators:
        """The operators that stand for the whole step.

        ``dt * mean.L`` is the integral of L, and ``mean.noise(increment)`` the forward Itô integral
        of B, which needs no C. They use the driver's step integrals if the model separates as the
        driver expects, and the left end point if not.
        """
        return self.at(self._middle, _take(self._equation.integrals()[0], self._index))

    @property
    @_once
    def early(self) -> Operators:
        """The operators that stand for the first half of the step; ``2 mean - early`` for the rest.

        A shock moves V, and so changes the diffusion after it but not that before. Where L and B do
        not commute, a scheme of order 2 must keep that order of events.
        """
        rows = self._index if type(self._index) is int else _run(self._index)
        mean = self._equation.integrals()[0][rows]
        reach = _EARLY_REACH * np.abs(mean)
        v = mean + np.minimum(np.maximum(self._equation.v[rows] - mean, -reach), reach)
        early = self.at(self._middle, v if type(rows) is int else stepwise(v))
        if isinstance(self.mean._model, BatchEvaluation):
            self.mean._model.companion = early._model
        return early

    @property
    @_once
    def _middle(self) -> float:
        return _take(self._equation.middles, self._index)

    @property
    def increment(self) -> Array:
        """The increments that go with :attr:`mean`."""
        return _take(self._equation.integrals()[1], self._index)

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

    def __init__(
        self, model: Model, space: Space, paths: Paths, rough: Array, separable: bool | None
    ) -> None:
        self.model, self.space, self.rough = model, space, rough
        self._paths, self._separable, self._reader = paths, separable, Reader(model)
        self.times, self.v, self.dB = np.asarray(paths.times, dtype=float), paths.v, paths.dB
        slack = _ROUNDING * max(abs(self.times[0]), abs(self.times[-1]))
        lengths = (self.times[1:] - self.times[:-1]).tolist()
        self.lengths = np.array([*accumulate(lengths, lambda a, b: a if abs(a - b) < slack else b)])
        self.middles = self.times[:-1] + self.lengths / 2
        self._gains = defines(model, "gain")
        self._integrals: tuple[Array, Array] | None = None
        self._recent: dict[int, Operators] = {}

    def integrals(self) -> tuple[Array, Array]:
        """The states and increments that stand for the steps."""
        if self._integrals is None:
            if self._separable is None:
                self._separable = separates(self.model, self._paths, self.space.points)
            self._integrals = self._paths.integrals(self._separable)
        return self._integrals

    def evaluation(self, t: Any, v: Any) -> Evaluation:
        """The coefficients at a time and a state, either of which may be a `Stepwise`."""
        x, nodes = self.space.points, self.space.size
        if type(t) is not Stepwise and type(v) is not Stepwise:
            return Evaluation(self.model, t, x, v, nodes, self._reader)
        t, v = BatchEvaluation.arguments(t, v)
        return BatchEvaluation(self.model, t, x, v, nodes, self._reader)

    def at(self, t: Any, v: Any) -> Operators:
        """The operators there."""
        return Operators(self.space, self.evaluation(t, v), self._gains)

    def ends(self, index: Any) -> list[Operators]:
        """The operators at both ends of a step or a batch. Neighbouring steps share them."""
        if type(index) is int:
            self._recent = {i: self._recent.get(i) or self._at_time(i) for i in (index, index + 1)}
            return list(self._recent.values())
        times = np.union1d(index, index + 1)
        whole, left = self._at_time(times)._model, np.searchsorted(times, index)
        parts = (SomeSteps(whole, _run(left + end)) for end in (0, 1))
        return [Operators(self.space, part, self._gains) for part in parts]

    def _at_time(self, index: Any) -> Operators:
        return self.at(_take(self.times, index), _take(self.v, index))
