"""The nodes and the times on which a density that starts at the spot is solved forward.

Such a density is narrow at first and widens with time. So the nodes crowd around the spot, and the
steps grow in proportion to the time.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...grids.stretching import Stretch
from ...grids.times import Span, TimeGrid
from ...jumps.table import JumpTable
from .carry import Carry
from .dupire import DupireSolver
from .surface_scales import SurfaceScales

# Dates closer than this share of the horizon are one date, so that no step is mere rounding.
_SAME_DATE = 1e-11

# By default the nodes reach up to this multiple of the farthest quote's log moneyness.
_REACH_OVER_QUOTES = 1.5

# The nodes reach up at least so many standard deviations, beyond which no probability shows.
_LEAST_DEVIATIONS = 9.0

# The nodes reach up to no larger logarithm than this, since rounding would spoil the prices.
_LARGEST_LOG = 30.0

# The nodes reach this many times as far down as up, because the volatility is often higher below.
_DOWNWARD_REACH = 1.5


class Domain(NamedTuple):
    """The ends of a grid, as logarithms of a node over the spot."""

    lowest: float
    highest: float


class Fineness(NamedTuple):
    """The resolution of a `DupireSolver`."""

    spacing: float
    """The gap between two nodes, as a share of their distance from the spot."""
    growth: float
    """The length of a step, as a share of its time."""
    soonest: float
    """The earliest time that is resolved, as a share of the surface's first period."""


#: A fit iterates on this grid, where the derivatives in all parameters are cheap.
COARSE = Fineness(spacing=0.06, growth=0.2, soonest=0.3)

#: A fit measures the error of the coarse grid against this one, which is good to about 0.1 bp.
FINE = Fineness(spacing=0.012, growth=0.04, soonest=0.1)

#: The derivatives behind a vega are taken on this grid, which gives them to about 0.1%.
MEDIUM = Fineness(spacing=0.025, growth=0.08, soonest=0.15)


def log_nodes(stretch: Stretch, domain: Domain, spacing: float, parts: int = 1) -> Array:
    """Nodes that cover a domain, at whole multiples of ``spacing`` in a stretched coordinate.

    The centre of the stretch is thus a node. Each cell is then cut into ``parts``.
    """
    first, last = stretch(domain) / spacing
    multiples = np.arange(parts * np.floor(first), parts * np.ceil(last) + 1)
    return stretch.inverse(spacing / parts * multiples)


def graded_times(
    dates: Collection[float], offset: float, growth: float, start: float = 0.0
) -> Array:
    """Times that hit the dates, with steps of at most about ``growth * (t + offset)``.

    Between two dates they are evenly spaced in ``log(t + offset)``.
    """
    knots = np.unique([start, *dates])
    knots = knots[np.diff(knots, prepend=-np.inf) > _SAME_DATE * knots[-1]]
    logs = np.log(knots + offset)
    counts = np.ceil(np.diff(logs) / growth).astype(int)
    spans = list(map(Span, logs[1:].tolist(), counts.tolist()))
    times = np.exp(TimeGrid(logs[0], spans).times()) - offset
    times[np.append(0, counts.cumsum())] = knots  # exactly, in spite of rounding
    return times


def wide_domain(scales: SurfaceScales, horizon: float) -> Domain:
    """A domain whose ends no price of a surface feels, up to a horizon."""
    quoted = np.abs(scales.quoted_logs()).max()
    reach = max(_REACH_OVER_QUOTES * quoted, _LEAST_DEVIATIONS * float(scales.deviations(horizon)))
    reach = min(reach, _LARGEST_LOG)
    return Domain(-_DOWNWARD_REACH * reach, reach)


def solver_for(
    scales: SurfaceScales,
    fineness: Fineness,
    *,
    domain: Domain | None = None,
    dates: Collection[float] = (),
    carry: Carry | None = None,
    jumps: JumpTable | None = None,
) -> DupireSolver:
    """A solver that runs up to the last expiry of a surface.

    Args:
        scales: The scales of the surface.
        fineness: The resolution.
        domain: The ends of the nodes. By default `wide_domain`.
        dates: More times to hit.
        carry: The spot's carry, if it is a model's and not the surface's.
        jumps: The law of the spot's jumps, if it has any.
    """
    carry, last = carry or scales.carry, scales.expiries[-1]
    soonest = fineness.soonest * scales.period_ends[0]
    stretch = Stretch.around(0.0, float(scales.deviations(soonest)))
    logs = log_nodes(stretch, domain or wide_domain(scales, last), fineness.spacing)

    maturities = [*scales.period_ends, *scales.expiries]
    dividends = [t for t, _ in carry.drops(last)]
    all_dates = [*maturities, *scales.row_times, *dividends, *dates]
    # With this offset the steps have nearly their full share of the time from `soonest` on.
    times = graded_times(all_dates, soonest / 4, fineness.growth)
    return DupireSolver(carry, logs, times, jumps, maturities)
