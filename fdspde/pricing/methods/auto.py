"""The candidate methods for a price: those of the default, and those of `Auto`.

`pricing.contest` runs the candidates in order. Each forecasts its work after its first round, and
the one with the lowest forecast goes on. Work is counted in node-steps.
"""

import math
from typing import NamedTuple

import attrs

from ...drivers.noise import Sobol
from .full_monte_carlo import FullMonteCarlo
from .full_pde import FullPDE
from .method import Method
from .mixed_pde import MixedPDE

# A method that expects to finish within this work, which is under a tenth of a second, is not
# compared with the next one: finding out what that needs would take about as long.
_QUICK_WORK = 5e7

#: By default `MixedPDE` has no rival up to this work, which is some three seconds on two cores.
GRID_PATIENCE = 2e9

# Beyond that work, `MixedPDE` gives way only to a method that expects this many times less. Its own
# forecasts tend to be high, and its Greeks are free and smooth.
_GRID_FAVOUR = 3.0

# On several assets, longer sequences of Sobol's points gain little, and more of them give a
# steadier standard error.
_SCRAMBLES = 32


class Candidate(NamedTuple):
    """A method that may price a contract."""

    method: Method
    patience: float = _QUICK_WORK
    """The next candidate is tried too if this one expects to need more node-steps in all."""
    favour: float = 1.0
    """The method's forecast is divided by this before it is compared with the others'."""


#: The candidates if no method is given.
DEFAULT = (
    Candidate(MixedPDE(), patience=GRID_PATIENCE, favour=_GRID_FAVOUR),
    Candidate(FullPDE()),
    Candidate(FullMonteCarlo()),
)

#: The candidates for a `MultiAsset`, with `Auto` too. A grid in the spots gives every Greek, so it
#: is favoured as `MixedPDE` is on one asset. A grid on every path is the slowest by far, and is
#: tried only where the others fail, as with exercise under random volatility.
FOR_MULTI_ASSET = (
    Candidate(FullPDE(), patience=GRID_PATIENCE, favour=_GRID_FAVOUR),
    Candidate(FullMonteCarlo(noise=Sobol(_SCRAMBLES)), patience=math.inf),
    Candidate(MixedPDE()),
)


@attrs.frozen
class Auto:
    """Take the fastest sound method for the model and the contract.

    The candidates are :class:`FullPDE`, :class:`MixedPDE` and :class:`FullMonteCarlo`. Each
    forecasts its work from its first results, and the one with the lowest forecast goes on. A
    method that cannot do the contract, or fails its :attr:`~Result.audit`, drops out. Work is
    counted and not timed, so the same seed gives the same choice on any machine.
    :attr:`Result.method` names the method that was used.

    Example:
        >>> fd.price(model, put, fd.Auto()).method
        'FullPDE'
    """

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """The methods in the order in which they are tried.

        :meta private:
        """
        return Candidate(FullPDE()), Candidate(MixedPDE()), Candidate(FullMonteCarlo())
