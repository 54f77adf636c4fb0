"""A batch of paths of V and its Brownian motion: what a driver makes and a solver follows."""

from __future__ import annotations

import math

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..common import validation as check
from ..common.arrays import Array
from ..grids.times import indices


def checked_times(times: ArrayLike, least: int) -> Array:
    """A copy of ``times``, which must increase strictly."""
    # An array that is already sound is spared the general check, which is slow for many times.
    if isinstance(times, np.ndarray) and times.dtype == float and times.ndim == 1:
        increases = len(times) >= least and (times[1:] > times[:-1]).all()
        if increases and math.isfinite(times[-1] - times[0]):
            return np.array(times)
    return np.array(check.increasing("times", times, least=least))


@attrs.frozen(eq=False)
class Paths:
    """Paths of ``(V, B)``, as :meth:`Driver.sample` and :meth:`Driver.replay` return them.

    ``len(paths)`` is their count.

    Attributes:
        times: Shape ``(steps + 1,)``.
        v: The values of V's D factors, of shape ``(steps + 1, D, paths)``.
        dB: The Brownian increments, of shape ``(steps, D, paths)``.
        mean: The value of V that stands for each step, in the shape of ``dB``. For the driver's
            :meth:`~Driver.scale` ``f``, the step integral ``∫ f(V)² dt`` is ``f(mean)**2 * dt``.
            None if the driver supplies no step integrals.
        increment: Likewise, ``∫ f(V) dB`` is ``f(mean) * increment``.
        correction: None, except after :meth:`Driver.well_posed`. Then ``dB`` belongs to a Brownian
            motion in reversed time, and ``dB - correction`` to the forward one.

    Example:
        >>> driver = fd.GeometricBrownian(v0=1, drift=0, volatility=0.2)
        >>> driver.sample(fd.time_grid(1, 8), paths=100, seed=0).v.shape
        (9, 1, 100)
    """

    times: Array
    v: Array = attrs.field(repr=lambda v: f"<shape {v.shape}>")
    dB: Array = attrs.field(repr=False)
    mean: Array | None = attrs.field(default=None, repr=False)
    increment: Array | None = attrs.field(default=None, repr=False)
    correction: Array | None = attrs.field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        self._store("times", checked_times(self.times, least=1))
        self._store("v", self.v)
        if self.v.ndim != 3 or len(self.v) != len(self.times):
            wanted = len(self.times), "D", "paths"
            raise ValueError(f"v must have the shape {wanted}, got {self.v.shape}")
        for name in ("dB", "mean", "increment", "correction"):
            if name == "dB" or getattr(self, name) is not None:
                self._store(name, getattr(self, name))
                if (shape := getattr(self, name).shape) != self.v[1:].shape:
                    raise ValueError(f"{name} must have the shape {self.v[1:].shape}, got {shape}")

    def _store(self, name: str, given: Array) -> None:
        """Keep an array read-only: models and events see it, and a write would corrupt the rest."""
        is_float_array = type(given) is np.ndarray and given.dtype == float
        array = given.view() if is_float_array else check.array(name, given)
        array.flags.writeable = False
        object.__setattr__(self, name, array)

    def __len__(self) -> int:
        return self.v.shape[2]

    def integrals(self, separates: bool) -> tuple[Array, Array]:
        """The value of V and the Brownian increment that stand for each step.

        A model ``separates`` if its noise is proportional to `Driver.scale`. Any other would get a
        biased drift from ``mean`` and ``increment``, so it gets V at the step's start and ``dB``.

        :meta private:
        """
        if separates and self.mean is not None and self.increment is not None:
            return self.mean, self.increment
        return self.v[:-1], self.dB

    def factors(self, rows: slice) -> Paths:
        """The paths of some of the factors.

        :meta private:
        """
        arrays = attrs.asdict(self, recurse=False)
        times = arrays.pop("times")
        return Paths(times, **{name: a[:, rows] for name, a in arrays.items() if a is not None})

    def since(self, t: float) -> Paths:
        """The part of the paths from the time ``t`` on."""
        (first,) = indices("t", t, self.times)
        return self.between(first, len(self.dB))

    def between(self, first: int, last: int) -> Paths:
        """The part of the paths from ``times[first]`` to ``times[last]``."""
        arrays = attrs.asdict(self, recurse=False).items()
        ends = {"times": last + 1, "v": last + 1}
        return Paths(**{k: a[first : ends.get(k, last)] for k, a in arrays if a is not None})
