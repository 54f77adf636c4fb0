"""Several drivers whose Brownian motions are correlated, each under its own scheme.

The solver needs independent motions. So the joint driver takes independent increments ``dZ``, and
hands the parts their own, ``dB = mixing(t, V) @ dZ``.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate

import attrs
import numpy as np

from ..common import buffers
from ..common.arrays import Array, Values, matmul
from ..common.cancellation import checkpoint
from .base import Driver, checked_noise
from .independent import Independent, advanced
from .innovations import Innovations
from .paths import Paths


@attrs.frozen(eq=False)
class JointPaths(Paths):
    """Paths whose ``dB`` are the independent increments."""

    parts: tuple[Paths, ...] = attrs.field(kw_only=True, repr=False)
    """The paths of each part, as its own driver made them."""

    def factors(self, rows: slice) -> Paths:
        """The paths of the part that has these factors."""
        starts = accumulate((part.v.shape[1] for part in self.parts), initial=0)
        return dict(zip(starts, self.parts, strict=False))[rows.start]

    def between(self, first: int, last: int) -> Paths:
        arrays = self.times[first : last + 1], self.v[first : last + 1], self.dB[first:last]
        return JointPaths(*arrays, parts=tuple(part.between(first, last) for part in self.parts))


def mixed(matrix: Array, increments: Array) -> Array:
    """``matrix @ increments`` on each path. The matrix's last axis has one entry, or one a path."""
    if matrix.shape[2] == 1:
        return matmul(np.ascontiguousarray(matrix[..., 0]), np.ascontiguousarray(increments))
    return np.einsum("ijp,jp->ip", matrix, increments)


@attrs.frozen
class Correlated(Independent):
    """Drivers whose motions are mixed from independent ones. Extra motions stay independent."""

    mixing: Callable[[float, Array], Array] = attrs.field(kw_only=True)
    """Takes the time and V, and gives a matrix of the shape ``(D, D, paths or 1)``."""
    stepped: Sequence[bool] = attrs.field(kw_only=True)
    """For each part, whether its rows of the mixing depend on V, so that it goes step by step."""

    def beta(self, t: float, v: Array) -> Values:
        mixing = self.mixing(t, v)
        own = Independent.beta(self, t, v)
        return [
            [sum(entry * mixing[k, q] for k, entry in enumerate(row)) for q in range(len(v))]
            for row in own
        ]

    def scale(self, v: Array) -> Values:
        return np.nan  # the parts' step integrals are not against the independent motions

    def score(self, t: float, v: Array) -> Values:
        return Driver.score(self, t, v)

    def euler(self) -> Driver:
        return attrs.evolve(self, drivers=[driver.euler() for driver in self.drivers])

    def innovations(self, times: Array, dB: Array) -> Innovations:
        """:meta private:"""
        return Innovations.plain(self.evolve(times, dB), dB)

    def evolve(self, times: Array, dB: Array) -> Paths:
        times, dB = checked_noise(self, times, dB)
        factors, today, (steps, _, paths) = self.factors, np.reshape(self.v0, (-1, 1)), dB.shape
        own = [buffers.empty((steps, d.factors + d.extra_motions, paths)) for d in self.drivers]
        rows = [rows for _, rows in self._motions()]
        for i, t in enumerate(((times[1:] + times[:-1]) / 2).tolist()):
            increments = _with_factors_mixed(self.mixing(t, today), dB[i])
            for noise, own_rows in zip(own, rows, strict=True):
                noise[i] = increments[own_rows]
        parts = [d.evolve(times, noise) for d, noise in zip(self.drivers, own, strict=True)]
        v = buffers.empty((steps + 1, factors, paths))
        np.concatenate([part.v for part in parts], axis=1, out=v)
        if any(self.stepped):
            parts = self._step_by_step(parts, v, dB)
        return JointPaths(times, v, dB[:, :factors], parts=tuple(parts))

    def _step_by_step(self, parts: list[Paths], v: Array, dB: Array) -> list[Paths]:
        """The parts' paths, with the `stepped` ones made again under the mixing of each step.

        Their rows of ``v`` are overwritten.
        """
        times = parts[0].times
        layout = list(zip(self._parts(), self._motions(), self.stepped, strict=True))
        stepped = [(driver, own, rows) for (driver, own), (_, rows), wanted in layout if wanted]
        own_dB, mean, increment = np.empty((3, *v[1:].shape))
        state = v[0].copy()  # a scheme goes on from values that may be past the bound of V
        for i, (t, dt) in enumerate(zip(times.tolist(), np.diff(times).tolist(), strict=False)):
            checkpoint()  # raises if the task was cancelled
            increments = _with_factors_mixed(self.mixing(t + dt / 2, v[i]), dB[i])
            own_dB[i] = increments[: len(state)]
            for driver, own, rows in stepped:
                moved = advanced(driver, t, dt, state[own], increments[rows])
                state[own], mean[i, own], increment[i, own] = moved
                v[i + 1, own] = driver.restrict(state[own])
        again = Paths(times, v, own_dB, mean, increment)
        pairs = zip(parts, layout, strict=True)
        return [again.factors(own) if wanted else part for part, ((_, own), _, wanted) in pairs]


def _with_factors_mixed(matrix: Array, dB: Array) -> Array:
    """One step's increments, in which those of the factors have been `mixed`."""
    factors = mixed(matrix, dB[: len(matrix)])
    return factors if len(dB) == len(matrix) else np.concatenate([factors, dB[len(matrix) :]])
