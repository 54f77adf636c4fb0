"""A leverage that knows how it was fitted, and so can follow its surface."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from ..estimation.runner import Runner
from ..market.curves import LeverageTable
from ..market.quote_shifts import RISE, FitDerivative, misfit_of
from ..market.surface import VolSurface
from ..models.base import AssetModel
from .leverage import LeverageFit
from .rounds import Outcome, repeat

# The turns of a repeated fit. Each leaves a third or less of what a shift of the surface calls for.
_TURNS = 5

# The paths of a fit leave a noise in its derivative that they cannot show. As a share of the rise,
# it is about the first multiple of the fit's error as a share of the volatility, and below the
# second.
_NOISE, _MOST_NOISE = 1.5, 5.0


class Origin(NamedTuple):
    """What it takes to repeat a fit on the same paths, steps and nodes."""

    model: AssetModel
    surface: VolSurface
    outcome: Outcome


class FittedLeverage(LeverageTable):
    """A table with its `Origin`. It equals a plain table, and one made from it has no origin."""

    _origin: Origin | None = None
    _fits: dict[Any, tuple[Array, Array]]

    @classmethod
    def of(cls, origin: Origin) -> "FittedLeverage":
        """The leverage that a fit found."""
        sheet = origin.surface._fit.sheet
        return _restored(_values(sheet.table(origin.outcome.parameters)), origin)

    def __reduce__(self) -> Any:
        return _restored, (_values(self), self._origin)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LeverageTable) and _values(self) == _values(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = LeverageTable.__hash__

    def __repr__(self) -> str:
        return repr(LeverageTable(*_values(self)))

    @property
    def surface(self) -> VolSurface | None:
        """What it was fitted to."""
        return self._origin and self._origin.surface

    def _fitted(self, expiry: float | None, rise: float, workers: int) -> tuple[Array, Array]:
        """The parameters of a repeated fit, and the volatilities that it gives the quotes."""
        assert self._origin is not None
        model, surface, outcome = self._origin
        if (expiry, rise) not in self._fits:
            risen = surface._shifted(expiry, rise) if rise else surface
            start = outcome.parameters + (risen._fit.parameters - surface._fit.parameters)
            with Runner(workers) as runner:
                fit = LeverageFit(model, surface, risen)
                self._fits[expiry, rise] = repeat(fit, outcome, start, _TURNS, runner)
        return self._fits[expiry, rise]

    def move(self, expiry: float | None, workers: int) -> FitDerivative:
        """How it follows a rise in one expiry's quotes, or in all. Each fit is made only once."""
        assert self._origin is not None
        _, surface, outcome = self._origin
        risen, plain = self._fitted(expiry, RISE, workers), self._fitted(None, 0.0, workers)
        share = outcome.measure.error / float(np.median(surface._fitted))
        misfit = misfit_of(surface, expiry, risen[1] - plain[1])
        return FitDerivative(
            (risen[0] - plain[0]) / RISE, misfit + _MOST_NOISE * share, _NOISE * share
        )

    def moved(self, change: Array) -> LeverageTable:
        """The table with a change in its parameters."""
        assert self._origin is not None
        _, surface, outcome = self._origin
        return surface._fit.sheet.table(outcome.parameters + change)


def _values(table: LeverageTable) -> tuple[Any, ...]:
    return attrs.astuple(table, recurse=False)


def _restored(values: tuple[Any, ...], origin: Origin | None) -> FittedLeverage:
    table = FittedLeverage(*values)
    vars(table).update(_origin=origin, _fits={})
    return table
