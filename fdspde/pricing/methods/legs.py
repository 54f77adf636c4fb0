"""Turn a contract into problems for the backward solver."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...arrays import Array
from ...boundaries import Dirichlet, LinearExtrapolation
from ...drivers.noise import Sobol
from ...events import Event
from ...grids import Grid
from ...smoothing import smooth
from ...solver import BackwardSolver, default_stepper, on_same_grid
from ...steppers.adi import ADI
from ...steppers.base import TimeStepper
from ...steppers.ito_taylor import ItoTaylor
from ...steppers.pathwise import Pathwise
from ..contracts.base import Barrier, Bermudan, European
from ..contracts.payoffs import Payoff
from .controls import Controls
from .decorrelation import Decorrelated
from .exercise import Exercise
from .frame import Frame
from .job import STEP_VARIANCE, Job, Resolution
from .layout import grid_of, lay_out
from .lognormal import InParts, Summed
from .spot_events import Dividends, KnockOut

EVERYWHERE = (-math.inf, math.inf)


class Leg(NamedTuple):
    """One solve, of which a price is the signed sum."""

    solver: BackwardSolver
    terminal: Array
    sign: float = 1.0
    corridor: tuple[float, float] = EVERYWHERE
    """Outside it the leg is worth its rebate today."""
    rebate: float = 0.0


def frame_of(solver: BackwardSolver) -> Frame:
    """The coordinates of a solver's grid."""
    assert isinstance(solver.model, Frame)
    return solver.model


def fitting_paths(job: Job, resolution: Resolution) -> int:
    """How many paths the exercise rule is fitted on."""
    return max(2048 >> 2 * (len(job.spot) - 1), 256) << 2 * resolution.rule


@attrs.frozen
class _Rebate:
    amount: float
    frame: Frame

    def __call__(self, t: float, x: Array, v: Array) -> float:
        return self.amount * self.frame.present(t)


@attrs.frozen(eq=False)
class Design:
    """A job, with the user's choices for the grid and the scheme."""

    job: Job
    stepper: TimeStepper | None
    nodes: int | None
    grid: Grid | None
    boundaries: Any
    as_in_paper: bool
    """Whether to do without smoothing and control variates."""

    @property
    def misses_crossings(self) -> bool:
        """Whether the user's stepper treats the noise as a smooth path."""
        return isinstance(self.stepper, Pathwise | ADI)

    @property
    def summed(self) -> bool:
        """Whether the pathwise steps commute, so that each period is solved as one."""
        default = self.stepper is None or type(self.stepper) is Pathwise
        return default and self.grid is None and self.job.commutes

    def parts(self, resolution: Resolution) -> int:
        """The parts of such a period's exponential. They are refined with the grid."""
        least = min(max(math.ceil(self.job.pilot.variance / STEP_VARIANCE), 3), 64)
        return least << (2 if self.nodes else resolution.space)

    def summing(self, solver: BackwardSolver, resolution: Resolution) -> BackwardSolver:
        """The solver for whole periods, if they can be summed."""
        if not self.summed:
            return solver
        return on_same_grid(solver, model=Summed(), stepper=InParts(self.parts(resolution)))

    @property
    def controls(self) -> Controls | None:
        """The control variates to use."""
        return None if self.as_in_paper else self.job.pilot.controls

    def stepper_for(self, walled: bool) -> TimeStepper:
        """The scheme for a grid that ends at a continuous barrier, or does not."""
        assets = len(self.job.spot)
        absorbing = assets == 1 and (walled or self.job.pilot.shift.any())
        return self.stepper or (ItoTaylor() if absorbing else default_stepper(assets))

    def node_count(self, resolution: Resolution) -> int:
        """The size of a grid, without building it."""
        if self.grid is not None:
            return self.grid.size
        contract = self.job.contract
        if isinstance(contract, Barrier):
            axes = lay_out(self.job, False, contract.corridor, walled=not contract.dates)
        else:
            axes = lay_out(self.job, True, EVERYWHERE, walled=False)
        return math.prod(self.nodes or axis.count(resolution) for axis in axes)

    def solver(
        self,
        resolution: Resolution,
        times: Array,
        barrier: Barrier | None = None,
        rebate: float = 0.0,
    ) -> BackwardSolver:
        """A solver with the dividends. A barrier holds its grid still, and may end it."""
        frame = attrs.evolve(self.job.frame, moving=barrier is None and self.grid is None)
        if self.job.pilot.matrix is not None and self.grid is None:
            frame = Decorrelated(**attrs.asdict(frame, recurse=False), matrix=self.job.pilot.matrix)
        edges = EVERYWHERE if barrier is None else barrier.corridor
        corridor = EVERYWHERE if barrier is None or barrier.dates else edges
        if self.grid is None:
            axes = lay_out(self.job, frame.moving, edges, walled=corridor == edges)
            grid, walls = grid_of(axes, resolution, self.nodes), [axis.walls for axis in axes]
        else:
            grid, walls = self.grid, [self._walls(self.grid, corridor)] * len(self.job.spot)
        paid = Dirichlet(_Rebate(rebate, frame) if rebate else 0.0)
        # A wall that is no barrier is zero, where the spot stays and the value is held.
        boundaries = [
            [
                LinearExtrapolation() if not wall else paid if wall in corridor else Dirichlet()
                for wall in pair
            ]
            for pair in walls
        ]
        if self.boundaries is not None and corridor != EVERYWHERE:
            raise ValueError("boundaries cannot be given for a continuous barrier, which sets them")
        events = (
            [Dividends.of(frame, grid, times, bool(walls[0][0]))] if frame.model.dividends else []
        )
        stepper = self.stepper_for(any(wall in corridor for wall in walls[0]))
        return BackwardSolver(frame, grid, stepper, self.boundaries or boundaries, events)

    @staticmethod
    def _walls(grid: Grid, corridor: tuple[float, float]) -> Any:
        for end, level in zip(grid.axes[0][[0, -1]], corridor, strict=True):
            if math.isfinite(level) and not math.isclose(end, level, rel_tol=1e-9):
                raise ValueError(f"grid must end at the barrier {level:g}, but ends at {end:g}")
        return tuple(level if math.isfinite(level) else None for level in corridor)

    def terminal(self, solver: BackwardSolver, payoffs: Sequence[Payoff], t: float) -> Array:
        """The payments at ``t`` on a solver's grid, one column each."""
        frame = frame_of(solver)
        job, grid = attrs.evolve(self.job, frame=frame), solver.grid
        if self.as_in_paper:
            return job.payments(payoffs, t, grid.points)
        if frame.dimension > 1:
            columns = [smooth(partial(job.payment, payoff, t), grid) for payoff in payoffs]
            return np.stack(columns, axis=1)
        (x,), (unit,) = grid.axes, frame.units(t)
        samples = np.interp(np.linspace(0, len(x) - 1, 4097), range(len(x)), x * unit)
        breaks = [point / unit for payoff in payoffs for point in payoff.breaks(samples)]
        return smooth(lambda x: job.payments(payoffs, t, x), grid, breaks)

    def european(self, resolution: Resolution, times: Array) -> tuple[BackwardSolver, Array, Array]:
        """A solver; the payments less a static hedge, by maturity, node and strike; its holdings.

        The hedge's price is known, so it is a control variate that costs nothing.
        """
        job = self.job
        # Only dividends tie a solver to its times.
        key = resolution if job.model.dividends else resolution._replace(time=0)
        if key not in job.memo:
            solver, payoffs = self.solver(resolution, times), job.payoff.split()
            valid = job.frame.plain and not job.model.dividends and self.grid is None
            holdings = job.holdings * (valid and not self.as_in_paper)
            paid = [self.terminal(solver, payoffs, t) for t in job.due]
            job.memo[key] = (
                solver,
                paid - (holdings @ frame_of(solver).coordinates(solver.grid.points)).swapaxes(1, 2),
                holdings,
            )
        return job.memo[key]

    def legs(self, resolution: Resolution, times: Array) -> tuple[list[list[Leg]], Array]:
        """The legs of each strike, and its holdings of the assets."""
        job, contract = self.job, self.job.contract
        payoffs = job.payoff.split()
        none = np.zeros((len(payoffs), len(job.spot)))
        if isinstance(contract, Barrier):
            return self._barrier(contract, resolution, times), none
        if isinstance(contract, European):
            solver, terminals, holdings = self.european(resolution, times)
            return [[Leg(solver, terminal)] for terminal in terminals[0].T], holdings[0]
        solver = self.solver(resolution, times)
        terminals = self.terminal(solver, payoffs, job.horizon).T
        return [
            [self._exercisable(solver, p, u, resolution, times)]
            for p, u in zip(payoffs, terminals, strict=True)
        ], none

    def _barrier(self, contract: Barrier, resolution: Resolution, times: Array) -> list[list[Leg]]:
        job, payoffs = self.job, self.job.payoff.split()
        rebate = contract.rebate if contract.knock == "out" else 0.0
        corridor = contract.corridor
        if contract.dates:
            solver = self.solver(resolution, times, contract)
            later = [date for date in job.live(contract.dates) if date > 0]
            solver = _with(
                solver, KnockOut.of(job.frame, solver.grid, later, corridor, rebate), first=True
            )
            corridor = corridor if 0 in job.live(contract.dates) else EVERYWHERE
        else:
            solver = self.solver(resolution, times, contract, rebate)
        terminals = self.terminal(solver, payoffs, job.horizon).T
        if contract.knock == "out":
            return [[Leg(solver, u, 1.0, corridor, rebate)] for u in terminals]
        # A knock-in is the plain option, less a knock-out that also cancels the rebate.
        plain = self.solver(resolution, times)
        refund = contract.rebate * job.frame.present(job.horizon)
        pairs = zip(self.terminal(plain, payoffs, job.horizon).T, terminals, strict=True)
        return [[Leg(plain, whole), Leg(solver, u - refund, -1.0, corridor)] for whole, u in pairs]

    def _exercisable(
        self,
        solver: BackwardSolver,
        payoff: Payoff,
        terminal: Array,
        resolution: Resolution,
        times: Array,
    ) -> Leg:
        contract, frame = self.job.contract, frame_of(solver)
        job = attrs.evolve(self.job, frame=frame)
        later = [t for t in getattr(contract, "dates", times.tolist()) if t > job.start]
        dates = [job.start, *later]
        if not any(math.isclose(time, job.horizon) for time, _ in job.model.dividends):
            dates = dates[:-1]
        degree = 3 + 2 * resolution.rule
        solver = _with(solver, Exercise(dates, job, payoff, degree, isinstance(contract, Bermudan)))
        # A stream of its own keeps the paths that are priced fresh.
        dB = Sobol(2).increments(
            times, job.motions, range(fitting_paths(job, resolution)), (job.seed, 0)
        )
        solver.solve(terminal, frame.driver.evolve(times, dB))
        return Leg(solver, terminal)


def _with(solver: BackwardSolver, event: Event, first: bool = False) -> BackwardSolver:
    return on_same_grid(
        solver, events=(event, *solver.events) if first else (*solver.events, event)
    )
