"""The abstract driver, which makes paths of the auxiliary process V from Brownian increments.

`Driver` has two default schemes, so that a subclass need give only its coefficients: Euler's, and
for a process with a lower bound the moment matching of `matching`. In this package a *state* is a
value of V, and its D components are the *factors*.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..common import buffers
from ..common import validation as check
from ..common.arrays import Array, Values
from ..common.cancellation import checkpoint
from ..evaluation.coefficients import entries
from ..evaluation.overrides import built_in, keeps
from ..kernels.euler import euler_steps
from . import matching
from .innovations import Innovations
from .noise import Noise, PseudoRandom
from .paths import Paths, checked_times


class Move(NamedTuple):
    """A step of a driver, with the *step integrals* Q and I of its :meth:`~Driver.scale` ``f``.

    They are given through a value of V and a Brownian increment that stand for the whole step::

        f(mean)**2 * dt = Q = ∫ f(V)² dt          f(mean) * increment = I = ∫ f(V) dB   (Itô)

    A model whose noise is proportional to ``f`` is then integrated by evaluating it at ``mean``.

    Example:
        >>> driver = fd.SquareRoot(v0=0.04, kappa=0, theta=0, volatility=0)
        >>> driver.advance(0.0, 0.5, np.array([[0.04]]), np.array([[0.3]])).mean
        array([[0.04]])
    """

    v: Array
    """The state at the end of the step, of shape ``(D, paths)``."""
    mean: Array
    """The state that gives ``Q``."""
    increment: Array
    """The increment that gives ``I``."""


class EulerForm(NamedTuple):
    """``dV = (a + b V + c V**2) dt + volatility V**power dB``, which has compiled Euler steps."""

    drift: tuple[float, float, float]
    """The constants ``a``, ``b`` and ``c``."""
    volatility: float
    power: float
    """0, 0.5 or 1."""


def _per_path(name: str, entry: Values, paths: int) -> Array | float:
    """An entry of a coefficient as one number, or as a flat array with one for each path."""
    value = np.asarray(entry, dtype=float)
    if value.size != 1 and (value.size != paths or value.shape[-1] != paths):
        raise ValueError(f"{name} has an entry of shape {value.shape} for {paths} paths")
    return value.reshape(-1) if value.size > 1 else value.item()


def _is_like(entry: Values, v: Array) -> bool:
    """Whether ``entry`` is a plain array of floats in the shape of ``v``."""
    return type(entry) is np.ndarray and entry.shape == v.shape and entry.dtype == float


class _DefaultOrder:
    """The order of the default scheme. Unlike a property, an instance may assign its own."""

    def __get__(self, driver: Driver | None, owner: type) -> float:
        if driver is not None and _matches_moments(driver):
            return matching.weak_order(driver)
        return 1


class Driver(ABC):
    """The auxiliary process ``dV = alpha(t, V) dt + beta(t, V) dB``, with D factors.

    A subclass gives ``v0``, :meth:`alpha`, :meth:`beta` and perhaps ``lower``. It is then stepped
    as a :class:`Diffusion` is, and works with every stepper. For another scheme, or another kind of
    process, replace :meth:`advance`. States have the shape ``(D, paths)``, so ``v[k]`` is factor
    ``k``.

    Attributes:
        v0: The state at the first time: a number, or one for each factor.
        lower: The least value of the state, or one for each factor.
        order: The weak order of the scheme, which ``tolerance=`` extrapolates with. It is 1 for a
            subclass that replaces :meth:`advance` and does not say otherwise.
        extra_motions: How many Brownian motions it draws besides the D that a model sees. Their
            increments follow the others in the ``dB`` that :meth:`advance` receives.
        markov: Whether the state says all about the future of V, so that there are ``alpha``,
            ``beta`` and the SPDE's operator C, which is built from ``beta``. True by default.
        rough: Whether the paths of V are rougher than Brownian motion. False by default.
        follows_coefficients: Set it to True in a class with a step of its own, if that step solves
            the equation that ``alpha`` and ``beta`` state. :class:`FullPDE` reads only those two,
            so it is otherwise not chosen for such a driver. The value counts for no subclass.

    Example:
        >>> class Drifting(fd.Driver):
        ...     v0 = 0.0
        ...     def alpha(self, t, v): return 1.0
        ...     def beta(self, t, v): return 0.0
        >>> Drifting().sample([0, 1, 2], paths=1, seed=0).v.ravel()
        array([0., 1., 2.])
    """

    __slots__ = ()

    follows_coefficients: ClassVar[bool | None] = None

    #: The built-in class that this class is, or stems from. `built_in_driver` sets it.
    _built_in_class: ClassVar[type[Driver]]

    #: The methods that must be those of that class for the step to follow ``alpha`` and ``beta``.
    _step_methods: ClassVar[tuple[str, ...]] = ("advance", "evolve", "restrict")

    if TYPE_CHECKING:  # read-only, so that a subclass may use a field or a property
        # A subclass may give v0 and lower as a number, or as any sequence.
        @property
        def v0(self) -> Any: ...
        @property
        def lower(self) -> Any: ...
        @property
        def order(self) -> float: ...
        @property
        def extra_motions(self) -> int: ...
        @property
        def markov(self) -> bool: ...
        @property
        def rough(self) -> bool: ...
    else:
        lower = -math.inf
        order = _DefaultOrder()
        extra_motions = 0
        markov = True
        rough = False

    @abstractmethod
    def alpha(self, t: float, v: Array) -> Values:
        """The drift: D entries."""

    @abstractmethod
    def beta(self, t: float, v: Array) -> Values:
        """The diffusion: D rows of D entries. ``[p][q]`` multiplies ``dB[q]`` in ``dV[p]``."""

    @property
    def factors(self) -> int:
        """D, the count of factors."""
        start = self.v0
        return 1 if isinstance(start, float) else int(np.size(start))

    @built_in
    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Array | Move:
        """The state at ``t + dt``, or a :class:`Move` that also holds the step integrals.

        The default is Euler's step with full truncation: V may pass ``lower``, but the coefficients
        are taken on it. If a driver with a ``lower`` keeps this default, :meth:`evolve` matches
        moments instead.
        """
        inside = self.restrict(v)
        drift, diffusion = self.coefficients(t, inside)
        result = np.array(v)
        for p, (rate, row) in enumerate(zip(drift, diffusion, strict=True)):
            result[p] += sum((b * dB[q] for q, b in enumerate(row) if np.any(b)), rate * dt)
        return result

    @built_in
    def scale(self, v: Array) -> Values:
        """The function ``f`` whose integrals a :class:`Move` holds, for each factor.

        NaN goes with a driver that supplies no integrals. That is the default, except for one
        factor with a ``lower``: there it is ``sqrt(v)``, or ``sqrt(v - lower)`` if ``lower < 0``.
        """
        if self.factors == 1 and _matches_moments(self):
            return np.sqrt(v - matching.origin(np.ravel(self.lower)[0]))
        return math.nan

    def euler(self) -> Driver:
        """This process under Euler's scheme. A driver that replaces its step stays as it is."""
        return Truncated(self) if _matches_moments(self) else self

    def _euler_form(self) -> EulerForm | None:
        """The equation in the form that has compiled Euler steps, if it has that form."""
        return None

    def _keeps(self, *methods: str) -> bool:
        """Whether these methods do just what those of the driver's built-in class do."""
        return keeps(self, self._built_in_class, *methods)

    def score(self, t: float, v: Array) -> Values:
        """The drift that B gains when time runs backward, from the density ``p`` of V.

        Only :meth:`well_posed` needs it.

        Entry ``k`` is ``sum over l of ∂_l (p beta[l][k]) / p``, a time ``t`` after V was ``v0``.
        """
        raise NotImplementedError(
            f"the well-posed form needs the density of V, and {type(self).__name__} "
            "does not define score(t, v)"
        )

    @built_in
    def features(self, paths: Paths, index: int) -> Array:
        """Variables for a regression on V's future at ``paths.times[index]``, as rows.

        The default is V itself, which is enough for a Markov process.
        """
        return paths.v[index]

    def innovations(self, times: Array, dB: Array) -> Innovations:
        """The paths of :meth:`evolve`, with each step's shocks of mean 0, for control variates.

        :meta private:
        """
        if not (_matches_moments(self) and self.factors + self.extra_motions == 1):
            return Innovations.plain(self.evolve(times, dB), dB)
        laws: list[Array] = []
        paths = self._matched_march(*checked_noise(self, times, dB), laws)
        return Innovations.integrals(paths, self.scale, np.stack(laws, axis=1))

    def memory(self, steps: int) -> int:
        """The bytes that :meth:`evolve` needs for so many steps, besides its paths.

        :meta private:
        """
        return 0

    @built_in
    def restrict(self, v: Array) -> Array:
        """``v`` moved into the domain of V: by default, raised to ``lower``."""
        lower = self.lower
        if isinstance(lower, float):
            return v if lower == -math.inf else np.maximum(v, lower)
        return np.maximum(v, np.reshape(lower, (-1, 1)))

    def coefficients(self, t: float, v: Array) -> tuple[list[Values], list[list[Values]]]:
        """:meth:`alpha` and :meth:`beta` as nested lists, of numbers or ``(paths,)`` arrays."""
        count, paths = v.shape
        drift = self.alpha(t, v.copy())
        diffusion = self.beta(t, v.copy())
        if count == 1 < paths and _is_like(drift, v) and _is_like(diffusion, v):
            return [drift[0]], [[diffusion[0]]]
        alpha, beta = f"{type(self).__name__}.alpha", f"{type(self).__name__}.beta"
        drift = entries(alpha, drift, (count,))
        diffusion = entries(beta, diffusion, (count, count))
        return (
            [_per_path(alpha, entry, paths) for entry in drift],
            [[_per_path(beta, entry, paths) for entry in row] for row in diffusion],
        )

    @built_in
    def evolve(self, times: Array, dB: Array) -> Paths:
        """The paths that increments of shape ``(steps, D + extra_motions, paths)`` give.

        Replace it for a process that is not Markov.
        """
        times, dB = checked_noise(self, times, dB)
        if _matches_moments(self):
            return self._matched_march(times, dB, laws=[])
        return self._march(self.advance, times, dB)

    def _matched_march(self, times: Array, dB: Array, laws: list[Array]) -> Paths:
        """Paths by moment matching. ``laws`` receives `Innovations.laws`, one step at a time."""
        with np.errstate(all="ignore"):  # coefficients are tried on the bound, where V may never be
            steps = matching.MatchedSteps(self, times, dB.shape[2], laws)

            def advance(t: float, dt: float, v: Array, increments: Array) -> Array | Move:
                move = Move(*steps(t, dt, v, increments))
                return move if len(v) == 1 else move.v  # only one factor has step integrals

            return self._march(advance, times, dB)

    def _march(
        self,
        advance: Callable[[float, float, Array, Array], Array | Move],
        times: Array,
        dB: Array,
    ) -> Paths:
        """Paths from a function that takes one step, with a check of each result."""
        start = check.sequence("v0", self.v0)
        v = np.empty((len(times), len(start), dB.shape[2]))
        # The paths record the restricted state, while the scheme goes on from the unrestricted one.
        v[0] = state = np.repeat(np.array(start)[:, None], dB.shape[2], axis=1)
        mean = increment = None
        for i, (t, dt) in enumerate(zip(times.tolist(), np.diff(times).tolist(), strict=False)):
            checkpoint()  # raises if the task was cancelled
            moved = advance(t, dt, state, dB[i])
            if isinstance(moved, Move):
                if mean is None or increment is None:
                    if np.isnan(self.scale(v[0])).any():
                        raise TypeError(f"{type(self).__name__} returns a Move, so it needs scale")
                    mean, increment = np.empty((2, *v[1:].shape))
                moved, mean[i], increment[i] = moved
            moved = np.asarray(moved)
            if moved.size != state.size:
                raise ValueError(
                    f"{type(self).__name__}.advance must return the shape {state.shape}, "
                    f"got {moved.shape}"
                )
            if not math.isfinite(moved.sum()):
                raise ValueError(self._not_finite_message(t, dt, self.restrict(state)))
            state = moved.reshape(state.shape)
            v[i + 1] = self.restrict(state)
        return Paths(times, v, dB[:, : len(start)], mean, increment)

    def _not_finite_message(self, t: float, dt: float, v: Array) -> str:
        """The message for a step that gave NaN or infinity. It names the method at fault."""
        with np.errstate(all="ignore"):
            drift, diffusion = zip(*(self.coefficients(s, v) for s in (t, t + dt / 2)), strict=True)
            sums = {
                "alpha": sum(map(sum, drift)),
                "beta": sum(sum(row) for rows in diffusion for row in rows),
            }
        name = next((name for name in sums if not np.all(np.isfinite(sums[name]))), "advance")
        return (
            f"{type(self).__name__}.{name} gave NaN or infinity at t={t:g}, for v from "
            f"{v.min():g} to {v.max():g}; if V left its domain, set `lower` or take more steps"
        )

    def sample(
        self, times: ArrayLike, paths: int, seed: int | None = None, noise: Noise | None = None
    ) -> Paths:
        """Draw paths.

        Args:
            times: Strictly increasing. V is ``v0`` at the first.
            paths: The count of paths.
            seed: Equal seeds give equal paths. None draws a fresh seed.
            noise: :class:`PseudoRandom` by default, or :class:`Sobol`.
        """
        grid = np.array(check.increasing("times", times, least=2))
        source = check.instance("noise", PseudoRandom() if noise is None else noise, of=Noise)
        wanted = range(check.integer("paths", paths, minimum=1))
        motions = self.factors + self.extra_motions
        return self.evolve(grid, source.increments(grid, motions, wanted, check.seed(seed)))

    def replay(self, times: ArrayLike, dB: ArrayLike, v: ArrayLike | None = None) -> Paths:
        """Paths from your own increments and, if you have them, your own states.

        Args:
            times: Strictly increasing.
            dB: Shape ``(steps, D, paths)``; for one factor also ``(steps, paths)``.
            v: The states, shaped like ``dB`` but with ``steps + 1`` rows. If None, the driver's
                scheme makes them from ``dB``.
        """
        grid = np.array(check.increasing("times", times, least=2))

        def shaped(name: str, given: ArrayLike, *wanted: int) -> Array:
            values = check.array(name, given)
            values = values[:, None] if values.ndim == 2 else values
            if values.ndim != 3 or values.shape[: len(wanted)] != wanted:
                shape = (*wanted, "paths")[:3]
                raise ValueError(f"{name} must have the shape {shape}, got {np.shape(given)}")
            return values

        if v is None:
            motions = self.factors + self.extra_motions
            return self.evolve(grid, shaped("dB", dB, len(grid) - 1, motions))
        increments = shaped("dB", dB, len(grid) - 1, self.factors)
        return Paths(grid, shaped("v", v, len(grid), *increments.shape[1:]), increments)

    def well_posed(self, paths: Paths, lead: float = 0.0) -> Paths:
        """Convert paths to the SPDE's well-posed form, for a driver that defines :meth:`score`.

        That form is driven by ``dB + score dt``, which is a Brownian motion in reversed time. In
        the result, ``dB`` holds its increments, and ``correction`` the integral of the score over
        each step, by the trapezoidal rule.

        Args:
            paths: Paths of this driver, sampled from time 0.
            lead: V starts from a point, where the score is singular. Either leave that time out
                with :meth:`Paths.since`, or start the density's clock ``lead`` before time 0.
        """
        if paths.times[0] + check.number("lead", lead, minimum=0) <= 0:
            raise ValueError(
                "the score is singular at t = 0: give a positive lead, or pass paths.since(t)"
            )
        scores = np.empty(paths.v.shape)
        name = f"{type(self).__name__}.score"
        for t, v, out in zip(paths.times.tolist(), paths.v, scores, strict=True):
            for k, entry in enumerate(entries(name, self.score(t + lead, v), (len(v),))):
                out[k] = _per_path(name, entry, len(paths))
        check.array(name, scores)  # raises unless all are finite
        correction = (scores[1:] + scores[:-1]) * np.diff(paths.times)[:, None, None] / 2
        forward = paths.dB if paths.correction is None else paths.dB - paths.correction
        return attrs.evolve(paths, dB=forward + correction, correction=correction)


DriverClass = TypeVar("DriverClass", bound=type[Driver])


def built_in_driver(cls: DriverClass) -> DriverClass:
    """Mark a class as the one with which `Driver._keeps` compares its subclasses."""
    cls._built_in_class = cls
    return cls


built_in_driver(Driver)


def _matches_moments(driver: Driver) -> bool:
    """Whether the driver has a lower bound and leaves its scheme to the default."""
    if not np.max(driver.lower) > -math.inf:
        return False
    return keeps(driver, Driver, "advance", "evolve", "restrict", "scale")


def checked_noise(driver: Driver, times: ArrayLike, dB: ArrayLike) -> tuple[Array, Array]:
    """A copy of ``times``, and ``dB`` as the kernels take it, if the two suit the driver."""
    grid = checked_times(times, least=2)
    if not (isinstance(dB, np.ndarray) and dB.dtype == float and math.isfinite(dB.sum())):
        dB = check.array("dB", dB)  # this copies, so a sound array is spared it
    noise = np.require(np.asarray(dB), requirements=["C", "W"])
    shape = len(grid) - 1, driver.factors + driver.extra_motions
    if noise.ndim != 3 or noise.shape[:2] != shape:
        raise ValueError(f"dB must have the shape {(*shape, 'paths')}, got {noise.shape}")
    return grid, noise


def one_factor_paths(
    driver: Driver, times: Array, dB: Array, v: Array, mean: Array, increment: Array
) -> Paths:
    """`Paths` from ``v``, ``mean`` and ``increment`` that lack the axis of the factors."""
    if not math.isfinite(v[-1].sum() + mean.sum() + increment.sum()):
        raise ValueError(f"{driver!r} gave NaN or infinity by t={times[-1]:g}: V overflowed")
    return Paths(times, v[:, None], dB[:, :1], mean[:, None], increment[:, None])


@built_in_driver
@attrs.frozen
class Truncated(Driver):
    """Another driver's process under Euler's scheme, with full truncation at its bound."""

    driver: Driver

    @property
    def v0(self) -> ArrayLike:
        return self.driver.v0

    @property
    def lower(self) -> ArrayLike:
        return self.driver.lower

    @property
    def extra_motions(self) -> int:
        return self.driver.extra_motions

    def alpha(self, t: float, v: Array) -> Values:
        return self.driver.alpha(t, v)

    def beta(self, t: float, v: Array) -> Values:
        return self.driver.beta(t, v)

    def score(self, t: float, v: Array) -> Values:
        return self.driver.score(t, v)

    def features(self, paths: Paths, index: int) -> Array:
        return self.driver.features(paths, index)

    @built_in
    def evolve(self, times: Array, dB: Array) -> Paths:
        times, dB = checked_noise(self, times, dB)
        if form := self.driver._euler_form():
            v = buffers.filled((len(times), dB.shape[2]), np.ravel(self.v0)[0])
            drift, lower = np.array(form.drift), float(self.driver.lower)
            euler_steps(np.diff(times), drift, form.volatility, form.power, lower, dB[:, 0], v)
            if math.isfinite(v[-1].sum()):  # or else the steps below say what failed
                return Paths(times, v[:, None], dB)
        return self._march(self.advance, times, dB)
