"""Where a model's jumps alone make an option dearer than a surface has it.

Diffusion only adds to a vanilla's price. So if the jumps between two expiries, started from the
surface's own law at the first, pass the surface at the second, no leverage can fit both.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...grids.times import indices
from ...jumps.table import JumpTable
from ..market.dupire import Chain, ChainJumps, Coefficients
from ..market.fitting import COARSE, Equation, Options, chain_of
from ..market.quotes import leeway
from ..market.surface import VolSurface


class Overshoot(NamedTuple):
    """The quote that the jumps pass by most, with the wings weighted down."""

    maturity: float
    strike: float
    excess: float
    """In volatility. It is negative if they pass none."""


def overshoot(surface: VolSurface, table: JumpTable) -> Overshoot:
    """That of some jumps."""
    quotes, chain = surface._quotes, chain_of(surface._extent, COARSE)
    masses = Equation(surface._fit.sheet, chain).masses(surface._fit.parameters)
    alone, jumps = masses.copy(), ChainJumps(table, chain.x)
    for first, last in pairwise([0, *indices("maturities", surface.expiries, chain.times)]):
        period = Chain(chain.carry, chain.logs, chain.times[first : last + 1])
        period.add_jumps(jumps, ())
        alone[last, :, 0] = period.masses(Coefficients(np.zeros(1)), masses[first, :, 0])[-1]
    options = Options(chain, quotes.maturities, quotes.strikes)
    with np.errstate(invalid="ignore"):  # without diffusion, a price may be a little below 0
        excess = np.nan_to_num(options.vols(alone)[0]) - options.vols(masses)[0]
    worst = (excess / leeway(surface._distances)).argmax()
    return Overshoot(quotes.maturities[worst], quotes.strikes[worst], excess[worst])
