"""Simulate the spot along paths of the driver, for the pilot simulation and full Monte Carlo.

The log spot takes Euler's steps, with the coefficients at the step's middle time and starting spot.
V is at the step's start, unless the driver gives *step integrals*: its mean over the step, and the
integral of its volatility against dB. A model whose coefficients have the form that those assume
*separates*. With no leverage and no dependence on time, its step is exact given those integrals.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, padded
from ....common.cancellation import checkpoint
from ....drivers.paths import Paths
from ....evaluation.reading import Reader
from ....grids.times import indices, not_after
from ....kernels.spots import log_step
from ..frame import Frame
from .jump_paths import DrawnJump, step_jumps

#: A spot that falls to this share of its start stands for one that is absorbed at 0.
FLOOR = 1e-14


class SpotStep(NamedTuple):
    """One time step of simulated spots, in the frame's ``x``. Spots are ``(assets, paths)``."""

    place: int
    """The index of the step's end among the times."""
    start: Array
    end: Array
    """The spots at the step's end, before any dividend of that date."""
    settled: Array
    """The spots after the dividend. Without one, this is the very array ``end``."""
    variance: Array
    """The variance of the log spot over the step, without that of the jumps."""
    discount: Array
    """By path, the random part of the discount factor from today to the step's end."""
    earlier_discount: Array
    """By path, the random part of the discount factor from today to the step's start."""
    jumps: Sequence[DrawnJump] = ()
    """The jumps between ``start`` and ``end``."""

    @property
    def has_dividend(self) -> bool:
        """Whether the spot may drop at the step's end."""
        return self.settled is not self.end


def dividends_due(frame: Frame, times: Array) -> dict[int, float]:
    """The drop in ``x`` at each index of ``times`` that has a cash dividend."""
    due: dict[int, float] = {}
    for time, amount in frame.model.dividends:
        if times[0] < time and not_after(time, times[-1]):
            (i,) = indices("dividends", time, times)
            due[i] = due.get(i, 0.0) + amount / frame.units(time)[0]
    return due


def spot_steps(
    frame: Frame, paths: Paths, dW: Array, spot: Array, separates: bool
) -> Iterator[SpotStep]:
    """Walk the spots forward, one step at a time.

    Args:
        frame: The model.
        paths: The driver's paths.
        dW: By step, motion and path: the increments of the spots' own motions, then the jumps'.
        spot: Today's spot, by asset and perhaps by path.
        separates: Whether to use the driver's step integrals.
    """
    x = spot.reshape(len(spot), -1) + np.zeros(len(paths))
    floor = FLOOR * x
    discount = np.ones(len(paths))
    times = paths.times.tolist()
    dividends = dividends_due(frame, paths.times)
    jumps = step_jumps(frame.jumps, paths.times, dW) if frame.jumps else None
    reader = Reader(frame)
    for i, (v, dB) in enumerate(zip(*paths.integrals(separates), strict=True)):
        checkpoint()  # raises if the run has been cancelled
        dt = times[i + 1] - times[i]
        # Its rows are the rate of discount, the drifts, and the loadings on dB and on dW.
        table = reader.table((times[i] + times[i + 1]) / 2, x, v)
        move, variance = log_step(table, x, dt, padded(dB, lanes=1), padded(dW[i], lanes=1))
        drawn: Sequence[DrawnJump] = ()
        if jumps:
            jump_move, drawn = next(jumps)
            move += jump_move
        end = np.exp(move)
        end *= x
        np.maximum(end, floor, out=end)
        settled = np.maximum(end - dividends[i + 1], floor) if i + 1 in dividends else end
        earlier_discount = discount
        if not frame.known_rates:
            discount = discount * np.exp(-dt * table[0])
        yield SpotStep(i + 1, x, end, settled, variance, discount, earlier_discount, drawn)
        x = settled
