"""The two ways through the SPDE: backward for every spot, or forward for every strike."""

import numpy as np

from ...arrays import Array, matmul
from ...drivers.paths import Paths
from .base import Sampler
from .exercise import Exercise, ExerciseBoundary
from .expired import expired_values
from .job import Query, Resolution
from .legs import Design, frame_of
from .lognormal import periods


def _holding_values(holdings: Array, query: Query) -> Array:
    """What static holdings add to each price at each point."""
    if not query.derivative:
        return (holdings @ query.spots).T[..., None]
    slope = holdings[:, query.derivative[0]] * (len(query.derivative) == 1)
    return slope[None, :, None]


class _Sweep(Sampler):
    """What the two share: the controls, and the merging of steps that commute."""

    def __init__(self, design: Design, times: Array) -> None:
        super().__init__(design.job, times)
        self.controls, self._summed = design.controls, design.summed
        self._separates, self._due = design.job.pilot.separates, design.job.due

    def condense(self, paths: Paths) -> Paths:
        return periods(self.frame, self._separates, paths, self._due) if self._summed else paths


class Backward(_Sweep):
    """Its outputs are ``u`` at every node of every leg."""

    def __init__(self, design: Design, resolution: Resolution, times: Array) -> None:
        super().__init__(design, times)
        self.legs, self._holdings = design.legs(resolution, times)
        self.nodes = self.legs[0][-1].solver.grid.shape
        self._solves = [
            (design.summing(leg.solver, resolution), leg.terminal)
            for legs in self.legs
            for leg in legs
        ]

    def values(self, paths: Paths, dW: Array) -> Array:
        solved = [solver.solve(terminal, paths) for solver, terminal in self._solves]
        return solved[0] if len(solved) == 1 else np.concatenate(solved)

    def read(self, values: Array, query: Query) -> Array:
        spots, start = query.spots, 0
        prices = np.zeros((spots.shape[1], len(self.legs), values.shape[1]))
        for k, legs in enumerate(self.legs):
            for leg in legs:
                grid = leg.solver.grid
                alive = (spots[0] > leg.corridor[0]) & (spots[0] < leg.corridor[1])
                if alive.any():
                    weights = frame_of(leg.solver).reading(grid, spots[:, alive], query.derivative)
                    prices[alive, k] += leg.sign * (weights @ values[start : start + grid.size])
                prices[~alive, k] += 0.0 if query.derivative else leg.rebate
                start += grid.size
        return prices + _holding_values(self._holdings, query)

    def serves(self, query: Query) -> bool:
        return True

    def field(self, spots: Array, seed: int) -> Array:
        """The first price's value along one path, in the money of its time, by time and spot."""
        paths = self.frame.driver.sample(self.times, 1, seed)
        total = np.zeros((len(self.times), len(spots)))
        for leg in self.legs[0]:
            frame, (x,) = frame_of(leg.solver), leg.solver.grid.axes
            values = (
                leg.solver.solve(leg.terminal, paths, self.times)[..., 0] + self._holdings[0, 0] * x
            )
            for t, u, row in zip(self.times, values, total, strict=True):
                row += leg.sign * np.interp(spots, frame.spots(t, x), u) / frame.present(t)
        return total

    def boundaries(self) -> list[ExerciseBoundary]:
        """The exercise boundary of each strike."""
        events = [event for (leg, *_) in self.legs for event in leg.solver.events]
        return [event.boundary(self.times) for event in events if isinstance(event, Exercise)]


class Forward(_Sweep):
    """Its outputs are the conditional probabilities of the nodes, at each maturity."""

    def __init__(self, design: Design, resolution: Resolution, times: Array, query: Query) -> None:
        super().__init__(design, times)
        job, self._query = design.job, query
        solver, self._terminals, holdings = design.european(resolution, times)
        self._solver, self.nodes = design.summing(solver, resolution), solver.grid.shape
        self._holdings = holdings.reshape(-1, len(job.spot))
        self._starts = (
            frame_of(solver).reading(solver.grid, query.spots, query.derivative).toarray()
        )
        # A maturity of 0 pays the payoff itself, which the grid would have smoothed.
        self._expired = expired_values(job, query) if not job.contract.maturities[0] else None

    def values(self, paths: Paths, dW: Array) -> Array:
        due = paths.times[1:] if self._summed else self._due
        masses = [self._solver.adjoint(start, paths, due) for start in self._starts]
        return (masses[0] if len(masses) == 1 else np.array(masses)).reshape(-1, len(paths))

    def read(self, values: Array, query: Query) -> Array:
        masses = values.reshape(len(query.points), *self._terminals.shape[:2], -1)
        prices = np.array(
            [
                np.concatenate(
                    [
                        matmul(paid.T, mass)
                        for paid, mass in zip(self._terminals, point, strict=True)
                    ]
                )
                for point in masses
            ]
        )
        prices += _holding_values(self._holdings, query)
        if self._expired is not None:
            prices[:, : self._expired.shape[1]] = self._expired[..., None]
        return prices

    def serves(self, query: Query) -> bool:
        return query == self._query
