"""Several independent drivers joined into one, so that each keeps its own scheme and order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from ..common import validation as check
from ..common.arrays import Array, Values
from ..evaluation.coefficients import entries
from ..evaluation.overrides import built_in, keeps
from .base import Driver, Move, built_in_driver, checked_noise
from .innovations import Innovations
from .paths import Paths


def _drivers(name: str, value: object) -> tuple[Driver, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(f"{name} must be a non-empty list of drivers, got {check.show(value)}")
    return tuple(check.instance(name, driver, of=Driver) for driver in value)


@built_in_driver
@attrs.frozen
class Independent(Driver):
    """Several drivers on independent Brownian motions, each with its own scheme.

    Args:
        drivers: The parts, whose factors follow one another in this order.

    Example:
        >>> variance = fd.SquareRoot(v0=0.04, kappa=2, theta=0.04, volatility=0.3)
        >>> rate = fd.OrnsteinUhlenbeck(v0=0, kappa=0.05, volatility=0.01)
        >>> fd.Independent([variance, rate]).factors
        2
    """

    drivers: Sequence[Driver] = check.field(_drivers)

    _step_methods = (*Driver._step_methods, "alpha", "beta")

    def _parts(self) -> Iterator[tuple[Driver, slice]]:
        """Each part, with the rows of ``v`` that are its own factors."""
        start = 0
        for driver in self.drivers:
            yield driver, slice(start, start + driver.factors)
            start += driver.factors

    def _motions(self) -> Iterator[tuple[Driver, slice | list[int]]]:
        """Each part with its rows of ``dB``, where all extra motions follow all factors."""
        extra = self.factors
        for driver, own in self._parts():
            rows = [*range(own.start, own.stop), *range(extra, extra + driver.extra_motions)]
            yield driver, rows if driver.extra_motions else own  # a slice spares a copy
            extra += driver.extra_motions

    def _joined(self, name: str) -> tuple[float, ...]:
        """An attribute of the parts, with one entry for each factor."""
        parts = [np.broadcast_to(getattr(d, name), d.factors) for d in self.drivers]
        return tuple(np.concatenate(parts).tolist())

    @property
    def v0(self) -> tuple[float, ...]:
        return self._joined("v0")

    @property
    def factors(self) -> int:
        return sum(driver.factors for driver in self.drivers)

    @property
    def lower(self) -> tuple[float, ...]:
        return self._joined("lower")

    @property
    def order(self) -> float:
        return min(driver.order for driver in self.drivers)

    @property
    def extra_motions(self) -> int:
        return sum(driver.extra_motions for driver in self.drivers)

    @property
    def markov(self) -> bool:
        return all(driver.markov for driver in self.drivers)

    @property
    def rough(self) -> bool:
        return any(driver.rough for driver in self.drivers)

    @built_in
    def alpha(self, t: float, v: Array) -> Values:
        drifts = []
        for driver, own in self._parts():
            drift, _ = driver.coefficients(t, v[own])
            drifts += drift
        return drifts

    @built_in
    def beta(self, t: float, v: Array) -> Values:
        rows = []  # of a block diagonal matrix
        for driver, own in self._parts():
            _, block = driver.coefficients(t, v[own])
            rows += [[0.0] * own.start + row + [0.0] * (len(v) - own.stop) for row in block]
        return rows

    def score(self, t: float, v: Array) -> Values:
        return [
            s
            for d, own in self._parts()
            for s in entries("score", d.score(t, v[own]), (d.factors,))
        ]

    def scale(self, v: Array) -> Values:
        return np.concatenate(
            [np.broadcast_to(d.scale(v[own]), v[own].shape) for d, own in self._parts()]
        )

    def euler(self) -> Driver:
        return Independent([driver.euler() for driver in self.drivers])

    @cached_property
    def _features_are_v(self) -> bool:
        return all(keeps(driver, Driver, "features") for driver in self.drivers)

    def features(self, paths: Paths, index: int) -> Array:
        if self._features_are_v:
            return paths.v[index]  # every part has the default, so the paths need not be cut up
        return np.concatenate([d.features(paths.factors(own), index) for d, own in self._parts()])

    def innovations(self, times: Array, dB: Array) -> Innovations:
        """The innovations of the parts, side by side.

        :meta private:
        """
        if not self._keeps("evolve"):  # a subclass makes paths other than those of the parts
            return Driver.innovations(self, times, dB)
        times, dB = checked_noise(self, times, dB)
        shocks, variances = np.empty(dB.shape), np.empty(dB.shape)
        laws: list[Array | None] = [None] * dB.shape[1]
        paths = []
        for driver, rows in self._motions():
            part = driver.innovations(times, dB[:, rows])
            paths.append(part.paths)
            shocks[:, rows] = part.shocks
            variances[:, rows] = part.variances
            for row, law in zip(np.arange(len(laws))[rows].tolist(), part.laws, strict=True):
                laws[row] = law
        return Innovations(_side_by_side(paths), dB, shocks, variances, tuple(laws))

    def memory(self, steps: int) -> int:
        """The bytes that the parts need together.

        :meta private:
        """
        return sum(driver.memory(steps) for driver in self.drivers)

    @built_in
    def evolve(self, times: Array, dB: Array) -> Paths:
        times, dB = checked_noise(self, times, dB)
        return _side_by_side([d.evolve(times, dB[:, rows]) for d, rows in self._motions()])


def _side_by_side(parts: list[Paths]) -> Paths:
    """Paths with the factors of all parts. Missing step integrals become V's start and ``dB``."""
    columns = [[part.v for part in parts], [part.dB for part in parts]]
    if any(part.mean is not None for part in parts):
        columns.append([p.v[:-1] if p.mean is None else p.mean for p in parts])
        columns.append([p.dB if p.increment is None else p.increment for p in parts])
    return Paths(parts[0].times, *(np.concatenate(column, axis=1) for column in columns))


def advanced(driver: Driver, t: float, dt: float, v: Array, dB: Array) -> Move:
    """One step of a driver, in which each part of an `Independent` takes its own."""
    if isinstance(driver, Independent) and driver._keeps("advance"):
        parts = zip(driver._parts(), driver._motions(), strict=True)
        moves = [advanced(part, t, dt, v[own], dB[rows]) for (part, own), (_, rows) in parts]
        return Move(*map(np.concatenate, zip(*moves, strict=True)))
    moved = driver.advance(t, dt, v.copy(), dB.copy())
    if isinstance(moved, Move):
        return Move(*(np.reshape(array, v.shape) for array in moved))
    return Move(np.reshape(moved, v.shape), driver.restrict(v), dB[: len(v)])
