"""Simulate the spot itself, for the pilot run and for full Monte Carlo."""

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
from .jump_paths import Leap, step_jumps

#: A spot that falls to this share of its start stands for one that is absorbed at 0.
FLOOR = 1e-14


class SpotStep(NamedTuple):
    """A step in the frame's ``x``, with the assets as rows."""

    place: int
    """Of the step's end among the times."""
    start: Array
    end: Array
    """Before that date's dividend."""
    settled: Array
    """After it."""
    variance: Array
    """Of the logarithm."""
    discount: Array
    """The random part of the discount factor at the end."""
    earlier_discount: Array
    """The same at the start."""
    leaps: Sequence[Leap] = ()
    """The jumps between ``start`` and ``end``. They are no part of ``variance``."""


def dividends_due(frame: Frame, times: Array) -> dict[int, float]:
    """The drop in ``x`` at each index of ``times`` that has one."""
    due: dict[int, float] = {}
    for time, amount in frame.model.dividends:
        if times[0] < time and not_after(time, times[-1]):
            (i,) = indices("dividends", time, times)
            due[i] = due.get(i, 0.0) + amount / frame.units(time)[0]
    return due


def spot_steps(
    frame: Frame, paths: Paths, dW: Array, spot: Array, separates: bool
) -> Iterator[SpotStep]:
    """Euler's scheme in the logarithm, which is exact given the path if there is no leverage.

    ``spot`` is by asset, and perhaps by path.
    """
    x = spot.reshape(len(spot), -1) + np.zeros(len(paths))
    floor, due = FLOOR * x, dividends_due(frame, paths.times)
    times, discount, reader = paths.times.tolist(), np.ones(len(paths)), Reader(frame)
    jumps = frame.jumps and step_jumps(frame.jumps, paths.times, dW)
    for i, (v, dB) in enumerate(zip(*paths.integrals(separates), strict=True)):
        checkpoint()
        dt, table = times[i + 1] - times[i], reader.table((times[i] + times[i + 1]) / 2, x, v)
        move, variance = log_step(table, x, dt, padded(dB, 1), padded(dW[i], 1))
        jumped, leaps = next(jumps) if jumps else (None, [])
        end = np.exp(move if jumped is None else move + jumped)
        np.maximum(np.multiply(end, x, out=end), floor, out=end)
        settled = np.maximum(end - due[i + 1], floor) if i + 1 in due else end
        earlier, discount = (
            discount,
            discount if frame.known_rates else discount * np.exp(-dt * table[0]),
        )
        yield SpotStep(i + 1, x, end, settled, variance, discount, earlier, leaps)
        x = settled
