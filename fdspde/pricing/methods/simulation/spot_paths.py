"""Simulate the spot along paths of the driver, for the pilot simulation and full Monte Carlo.

The log spot takes Euler's steps, with the coefficients at the step's middle time and starting spot.
V is at the step's start, unless the driver gives *step integrals*: its mean over the step, and the
integral of its volatility against dB. A model whose coefficients have the form that those assume
*separates*. With no leverage and no dependence on time, its step is exact given those integrals.

The assets of a `MultiAsset` each take their own model's steps, on correlated increments.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....common import buffers
from ....common.arrays import Array, padded
from ....common.cancellation import checkpoint
from ....drivers.correlated import mixed
from ....drivers.paths import Paths
from ....evaluation.reading import Reader
from ....grids.times import indices, not_after
from ....kernels.spots import log_step
from ..frame import Frame
from .jump_paths import JUMP_MOTIONS, DrawnJump, step_jumps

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
        spot: Today's spot, by asset. It may differ by path, except under a `MultiAsset`.
        separates: Whether to use the driver's step integrals.
    """
    if frame.facts.parts:
        start = spot.ravel().tolist()
        return (steps.joined(start) for steps in steps_by_asset(frame, paths, dW, [start]))
    return _steps(frame, paths, dW, spot, separates)


class AssetSteps(NamedTuple):
    """One time step of each asset of a `MultiAsset`, from each of its starting spots."""

    place: int
    by_start: dict[tuple[int, float], SpotStep]
    """The steps, by the asset's index and its spot today."""

    def joined(self, start: Sequence[float]) -> SpotStep:
        """The step of all assets from one spot each. It leaves out their `SpotStep.jumps`."""
        steps = [self.by_start[key] for key in enumerate(start)]
        end = settled = np.concatenate([step.end for step in steps])
        if any(step.has_dividend for step in steps):
            settled = np.concatenate([step.settled for step in steps])
        return steps[0]._replace(
            start=np.concatenate([step.start for step in steps]),
            end=end,
            settled=settled,
            variance=np.concatenate([step.variance for step in steps]),
            jumps=(),
        )


def steps_by_asset(
    frame: Frame, paths: Paths, dW: Array, starts: Sequence[Sequence[float]]
) -> Iterator[AssetSteps]:
    """Walk the assets of a `MultiAsset` forward from several starts, which have a spot for each.

    An asset's path does not depend on the others' spots, so the starts share what they can.
    """
    couplings, parts, times = frame.couplings, frame.parts, paths.times
    own = buffers.empty((len(parts), len(dW), 1, len(paths)))
    for i, t in enumerate(((times[1:] + times[:-1]) / 2).tolist()):
        independent = buffers.stacked([paths.dB[i], dW[i, : len(parts)]])
        own[:, i, 0] = mixed(couplings(t, paths.v[i]).spots, independent)
    walks, for_jumps = {}, dW[:, len(parts) :]
    for i, (part, noise) in enumerate(zip(parts, own, strict=True)):
        if part.jumps:
            noise = np.concatenate([noise, for_jumps[:, :JUMP_MOTIONS]], axis=1)
            for_jumps = for_jumps[:, JUMP_MOTIONS:]
        driven, merged = paths.factors(couplings.rows[i]), not couplings.states_rho[i]
        for spot in {start[i] for start in starts}:
            today = np.array([spot])
            walks[i, spot] = _steps(part, driven, noise, today, part.facts.separates, merged)
    for steps in zip(*walks.values(), strict=True):
        yield AssetSteps(steps[0].place, dict(zip(walks, steps, strict=True)))


def _coefficients(
    frame: Frame, merged: bool
) -> Callable[[float, Array, Array], tuple[Array, Array]]:
    """A function of ``(t, x, v)`` that gives the first two arguments of `log_step`.

    If ``merged``, the own motions of one asset act as one.
    """
    model = frame.model
    if frame.known_rates and frame.moving and model._has_one_volatility():
        # x has no drift, so sigma is all that is needed. That halves Python's work on a step.
        reader, (stretch,) = Reader(model), frame.stretch or (1.0,)

        def from_sigma(t: float, x: Array, v: Array) -> tuple[Array, Array]:
            spots = x * frame.units(t)[0]
            shares = stretch * np.array([0.0, 0.0, *model._shares_of_sigma(t, len(v))])
            return shares[:, None] * reader.dense("sigma", t, spots, v)[0], spots

        return from_sigma
    reader = Reader(frame)

    def from_all(t: float, x: Array, v: Array) -> tuple[Array, Array]:
        table, own = reader.table(t, x, v), 2 + len(v)
        if merged:
            table[own] = np.sqrt((table[own:] ** 2).sum(axis=0))
        return table[: own + 1] if merged else table, x

    return from_all


def _steps(
    frame: Frame, paths: Paths, dW: Array, spot: Array, separates: bool, merged: bool = False
) -> Iterator[SpotStep]:
    """`spot_steps` for any other model. `_coefficients` explains ``merged``."""
    x = spot.reshape(len(spot), -1) + np.zeros(len(paths))
    floor = FLOOR * x
    discount = np.ones(len(paths))
    times = paths.times.tolist()
    dividends = dividends_due(frame, paths.times)
    jumps = step_jumps(frame.jumps, paths.times, dW) if frame.jumps else None
    coefficients = _coefficients(frame, merged)
    for i, (v, dB) in enumerate(zip(*paths.integrals(separates), strict=True)):
        checkpoint()  # raises if the run has been cancelled
        dt = times[i + 1] - times[i]
        table, at = coefficients((times[i] + times[i + 1]) / 2, x, v)
        move, variance = log_step(table, at, dt, padded(dB, lanes=1), padded(dW[i], lanes=1))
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
