"""The operators L, B and C of the SPDE, on a grid and along a batch of paths.

The SPDE is ``-du = (L - C) u dt + sum_k B_k u dB_k``, for X with N axes and V with D factors.
`Operators` combines a model's coefficients with the grid's difference matrices. `Equation` holds
what the time steps of one batch of paths share, and makes `Operators` at any time and value of V.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..common.arrays import Array, Flags, Indices, Values
from ..common.caching import cached_method
from ..drivers.paths import Paths
from ..evaluation.batches import BatchEvaluation, BatchPart
from ..evaluation.coefficients import Coefficient
from ..evaluation.evaluation import Evaluation
from ..evaluation.reading import Reader, Rows
from ..evaluation.separability import separates
from ..evaluation.stepwise import Stepwise, stepwise
from ..model import Model, defines
from ..operators import Operator
from ..operators.algebra import WeightedSum
from .space import Space

#: The index of one step or time, or the increasing indices of a batch of them.
StepIndex: TypeAlias = int | Indices

# Steps whose lengths differ by less than this fraction of the horizon differ only by rounding.
_LENGTH_ROUNDING = 1e-15


class Operators:
    r"""The SPDE's operators at one time and one state of the driver, built when asked for.

    A stepper gets them from its :class:`Step`. Their rows on the boundary are zero, and they
    respect the boundary conditions. Below, ``a`` is the covariance matrix of X, ``c`` the
    :meth:`Model.discount` and ``h`` the :meth:`Model.gain`.

    Example:
        >>> class ExplicitEuler(fd.TimeStepper):
        ...     def propagator(self, step):
        ...         now = step.right
        ...         return 1 + step.dt * (now.L - now.C) + now.noise(step.dB)
    """

    def __init__(self, space: Space, evaluation: Evaluation, has_gain: bool) -> None:
        self._space = space
        self._evaluation = evaluation
        self._has_gain = has_gain

    @property
    @cached_method
    def L(self) -> Operator:
        r""":math:`\tfrac12 \sum a_{ij}\,\partial_{ij} + \sum \mu_i\,\partial_i - c`."""
        loadings = [tilde + hat for tilde, hat in zip(*self._evaluation.diffusion(), strict=True)]
        return self._generator(loadings, self._evaluation.mu())

    @property
    @cached_method
    def B(self) -> tuple[Operator, ...]:
        r""":math:`\sum_i \tilde\sigma_{ik}\,\partial_i + h_k` for each factor :math:`k`."""
        return tuple(map(self._assemble, zip(*self._noise_rows(), strict=True)))

    @property
    @cached_method
    def C(self) -> Operator:
        """The correction for taking the noise at the right end point of a step."""
        from_gain = [self._evaluation.gain_correction()] if self._has_gain else []
        return self._assemble(self._evaluation.correction() + from_gain)

    @property
    @cached_method
    def stratonovich(self) -> Operator:
        r""":math:`L - \tfrac12 \sum B_k^2`, in which only :math:`\hat\sigma` diffuses."""
        drift = [term * -0.5 for term in self._lower_order_of_squares(self._noise_rows())]
        for i, mu in enumerate(self._evaluation.mu()):
            drift[i] = mu + drift[i]
        _, hat = self._evaluation.diffusion()
        return self._generator(hat, drift)

    def noise(self, dB: Array) -> Operator:
        r""":math:`\sum B_k\,dB_k` for increments of shape ``(D, paths)``."""
        return self._assemble([_dot(row, dB) for row in self._noise_rows()])

    def noise_squared(self, dB: Array | None = None) -> Operator:
        r""":math:`(\sum B_k\,dB_k)^2`, or :math:`\sum B_k^2` without ``dB``.

        The square is expanded analytically, so it has the stencil of L.
        """
        rows = self._noise_rows()
        if dB is not None:
            rows = [[_dot(row, dB)] for row in rows]
        return self._assemble(self._lower_order_of_squares(rows), rows[: self._space.dimension])

    def _noise_rows(self) -> Rows:
        """The coefficients of each B_k as a column: a row for each axis, and one for any gain."""
        tilde, _ = self._evaluation.diffusion()
        return [*tilde, self._evaluation.gain()] if self._has_gain else tilde

    def _lower_order_of_squares(self, rows: Rows) -> list[Coefficient]:
        """The terms without second derivatives in the sum of the squares of the columns' operators.

        In one dimension, ``(s d + h)^2 = s^2 d^2 + (s s' + 2 s h) d + (s h' + h^2)``. The result
        lists the coefficients of the first derivatives, and then that of ``u`` if there is a gain.
        """
        dimension = self._space.dimension
        terms = []
        for i, row in enumerate(rows):
            total = Coefficient([])
            for axis in range(dimension):
                total += _dot(rows[axis], [self._space.gradient(entry, axis) for entry in row])
            if self._has_gain:
                total += _dot(row, rows[-1]) * (2.0 if i < dimension else 1.0)
            terms.append(total)
        return terms

    def _generator(self, loadings: Rows, drift: Sequence[Coefficient]) -> Operator:
        """The generator of ``dX = drift dt + loadings dW``, less the discount."""
        discount = self._evaluation.discount()
        return self._assemble(drift, loadings, second_order_scale=0.5, zeroth_order=-discount)

    def _assemble(
        self,
        first_order: Sequence[Coefficient],
        loadings: Sequence[Sequence[Coefficient]] = (),
        second_order_scale: float = 1.0,
        zeroth_order: Coefficient | None = None,
    ) -> Operator:
        """A differential operator from its coefficients.

        Args:
            first_order: The coefficient of the first derivative along each axis. One more entry,
                if there is one, comes from the gain and multiplies ``u`` itself.
            loadings: A matrix S with a row for each axis. The coefficients of the second
                derivatives are ``second_order_scale * S S'``.
            second_order_scale: See ``loadings``.
            zeroth_order: The coefficient of ``u`` itself, the gain aside.
        """
        space = self._space
        by_axes: dict[tuple[int, ...], Coefficient] = {
            (i,): first_order[i] for i in range(space.dimension)
        }
        if zeroth_order is not None:
            by_axes[()] = zeroth_order
        for i, j in combinations_with_replacement(range(len(loadings)), 2):
            scale = second_order_scale if i == j else 2 * second_order_scale
            by_axes[i, j] = _dot(loadings[i], loadings[j]) * scale
        weights = {space.stencil(*axes): weight for axes, weight in by_axes.items() if weight.terms}
        if len(first_order) > space.dimension and first_order[-1].terms:
            weights[space.gain_stencil()] = first_order[-1]
        return WeightedSum(space.size, weights)


def _dot(coefficients: Iterable[Coefficient], weights: Iterable[Values]) -> Coefficient:
    total = Coefficient([])
    for coefficient, weight in zip(coefficients, weights, strict=True):
        if coefficient.terms:
            total += coefficient * Coefficient.of(weight)
    return total


class Equation:
    """The SPDE along one batch of paths.

    Args:
        model: The model.
        space: The grid with its boundary conditions.
        paths: From the model's driver.
        kinked: For each time, whether the values may have kinks there.
        separable: Whether the model's noise is proportional to `Driver.scale`, so that a stepper
            may use the driver's integrals over a step. With None, a trial finds out when needed.

    Attributes:
        lengths: The length of each step.
        middles: The middle time of each step.
    """

    def __init__(
        self, model: Model, space: Space, paths: Paths, kinked: Flags, separable: bool | None
    ) -> None:
        self.model = model
        self.space = space
        self.paths = paths
        self.kinked = kinked
        self.times = np.asarray(paths.times, dtype=float)
        self.lengths = _step_lengths(self.times)
        self.middles = self.times[:-1] + self.lengths / 2
        self._separable = separable
        self._reader = Reader(model)
        self._has_gain = defines(model, "gain")
        self._latest_ends: dict[int, Operators] = {}

    def integrals(self) -> tuple[Array, Array]:
        """For each step, the value of V and the increments of B that stand for the whole step."""
        if self._separable is None:
            self._separable = separates(self.model, self.paths, self.space.points)
        return self.paths.integrals(self._separable)

    def evaluation(self, t: Values, v: Values) -> Evaluation:
        """The coefficients at ``t`` and ``v``. A `Stepwise` has a value for each of many steps."""
        x, nodes = self.space.points, self.space.size
        if type(t) is not Stepwise and type(v) is not Stepwise:
            return Evaluation(self.model, t, x, v, nodes, self._reader)
        times = t.by_step.tolist() if type(t) is Stepwise else [t] * len(v.by_step)
        by_step = v.by_step if type(v) is Stepwise else np.array([v] * len(times))
        states = np.ascontiguousarray(by_step.swapaxes(0, 1), dtype=float)
        return BatchEvaluation(self.model, times, x, states, nodes, self._reader)

    def operators(self, evaluation: Evaluation) -> Operators:
        """The operators with these coefficients."""
        return Operators(self.space, evaluation, self._has_gain)

    def ends(self, index: StepIndex) -> tuple[Operators, Operators]:
        """The operators at the earlier and the later end of a step, or of a batch of steps.

        Neighbouring steps have an end in common, at which the model is evaluated only once.
        """
        if isinstance(index, int):
            self._latest_ends = {
                i: self._latest_ends.get(i) or self.operators(self._at_time(i))
                for i in (index, index + 1)
            }
            return self._latest_ends[index], self._latest_ends[index + 1]
        times = np.union1d(index, index + 1)
        whole = self._at_time(times)
        earlier = np.searchsorted(times, index)
        return (
            self.operators(BatchPart(whole, as_slice(earlier))),
            self.operators(BatchPart(whole, as_slice(earlier + 1))),
        )

    def _at_time(self, index: StepIndex) -> Evaluation:
        return self.evaluation(select(self.times, index), select(self.paths.v, index))


def _step_lengths(times: Array) -> Array:
    """The lengths of the steps. Those that differ only by rounding are made equal, to batch."""
    rounding = _LENGTH_ROUNDING * max(abs(times.item(0)), abs(times.item(-1)))
    lengths = (times[1:] - times[:-1]).tolist()
    for i in range(1, len(lengths)):
        if abs(lengths[i] - lengths[i - 1]) < rounding:
            lengths[i] = lengths[i - 1]
    return np.array(lengths)


def select(by_step: NDArray[np.generic], index: StepIndex) -> Values:
    """The entry of an array for one step, or a `Stepwise` of its entries for a batch."""
    if isinstance(index, int):
        return by_step[index] if by_step.ndim > 1 else by_step.item(index)
    return stepwise(by_step[as_slice(index)])


def as_slice(indices: Indices) -> slice | Indices:
    """Increasing indices as a slice if they have no gaps, since slicing copies nothing."""
    first, last = indices.item(0), indices.item(-1)
    return slice(first, last + 1) if last - first < len(indices) else indices
