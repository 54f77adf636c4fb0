"""Which methods are tried, when the user names none."""

from typing import NamedTuple

import attrs

from .full_monte_carlo import FullMonteCarlo
from .full_pde import FullPDE
from .method import Method
from .mixed_pde import MixedPDE

# A method that expects to finish within this work, which is under a tenth of a second, is not
# compared with the next one: finding out what that needs would take about as long.
_QUICK_WORK = 5e7

# By default `MixedPDE` has no rival up to this work, which is some three seconds on two cores.
_SECONDS_OF_WORK = 2e9

# Beyond that it gives way only to a method that expects this many times less work. Its forecasts
# tend to be high, and its Greeks are free and smooth.
_FAVOUR = 3.0


class Candidate(NamedTuple):
    """A method that may price a contract."""

    method: Method
    patience: float = _QUICK_WORK
    """The next candidate is tried too if this one expects to need more node-steps in all."""
    favour: float = 1.0
    """Its forecast is divided by this before it is compared with the others'."""


#: The candidates if no method is given.
DEFAULT = (
    Candidate(MixedPDE(), _SECONDS_OF_WORK, _FAVOUR),
    Candidate(FullPDE()),
    Candidate(FullMonteCarlo()),
)


@attrs.frozen
class Auto:
    """Take the fastest sound method for the model and the contract.

    It tries :class:`FullPDE`, :class:`MixedPDE` and :class:`FullMonteCarlo`. Each forecasts its
    work from its first results, and the one with the lowest forecast goes on. One that cannot do
    the contract, or fails its :attr:`~Result.audit`, drops out. Work is counted and not timed, so
    the same seed gives the same choice on any machine. :attr:`Result.method` names it.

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
