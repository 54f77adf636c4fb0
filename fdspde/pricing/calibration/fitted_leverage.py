"""A leverage table that remembers how it was fitted, and so can follow a shift of its surface.

A vega to the quotes needs the derivative of the calibration. The fit is repeated on the surface
and on a shifted copy, both with the original paths and grids and a fixed count of iterations. No
choice can then jump between the two, so their difference is smooth in the shift.
"""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from ..estimation.runner import Runner
from ..market.curves import LeverageTable
from ..market.quote_shifts import FitDerivative, tracking_error
from ..market.surface import VolSurface
from ..market.surface_fit import RISE
from ..models.base import AssetModel
from .leverage_fit import LeverageFit
from .rounds import FitRecord

# A repeated fit has so many iterations. Each leaves a third or less of what a shift calls for.
_ITERATIONS = 5

# The paths of a fit leave a noise in its derivative that they cannot show. As a share of the rise,
# its standard error is about this multiple of the fit's error over the volatility.
_NOISE_PER_ERROR = 1.5

# The bound on that noise, which a vega adds to its error, is this multiple.
_MOST_NOISE_PER_ERROR = 5.0


class _Refit(NamedTuple):
    parameters: Array
    vols: Array
    """The model's volatilities at the quotes, before the last iteration."""


class FitOrigin(NamedTuple):
    """What it takes to repeat a fit on the same paths, steps and nodes."""

    model: AssetModel
    surface: VolSurface
    record: FitRecord

    def table(self, change: Array | float = 0.0) -> LeverageTable:
        """The fitted leverage, with a change in its parameters."""
        return self.surface._fit.spline.table(self.record.parameters + change)

    def refit(self, expiry: float | None, rise: float, workers: int) -> _Refit:
        """Repeat the fit, with one expiry's quotes or all of them raised."""
        market, record = self.surface._fit, self.record
        risen = market.shifted(expiry, rise) if rise else market
        fit = LeverageFit(self.model, self.surface, risen)
        # To a first approximation the leverage moves as the local volatility does.
        parameters = record.parameters + (risen.parameters - market.parameters)
        with Runner(workers) as runner:
            for _ in range(_ITERATIONS):
                model = fit.model(parameters)
                projection = fit.projector.extrapolated(model, record.settings, runner)
                measurement = fit.measure(parameters, projection)
                parameters, _ = measurement.improved(parameters, record.stiffness, steps=1)
        return _Refit(parameters, measurement.vols)


class FittedLeverage(LeverageTable):
    """A table with its `FitOrigin`. It equals and prints as a plain table.

    A table that `attrs.evolve` makes from it has other values, and so has no origin.
    """

    _origin: FitOrigin | None = None
    _refits: dict[tuple[float | None, float], _Refit]

    @classmethod
    def of(cls, origin: FitOrigin) -> "FittedLeverage":
        """The leverage that a fit found."""
        return _with_origin(_fields(origin.table()), origin)

    def __reduce__(self) -> tuple[Callable[..., "FittedLeverage"], tuple[object, ...]]:
        return _with_origin, (_fields(self), self._origin)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LeverageTable) and _fields(self) == _fields(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = LeverageTable.__hash__

    def __repr__(self) -> str:
        return repr(LeverageTable(*_fields(self)))

    @property
    def surface(self) -> VolSurface | None:
        """The surface to which the leverage was fitted. The two methods below need one."""
        return self._origin.surface if self._origin else None

    def derivative(self, expiry: float | None, workers: int) -> FitDerivative:
        """The derivative in one expiry's quotes, or in all. Each refit is made only once."""
        origin = self._origin
        assert origin is not None
        for shift in (expiry, RISE), (None, 0.0):
            if shift not in self._refits:
                self._refits[shift] = origin.refit(*shift, workers)
        risen, plain = self._refits[expiry, RISE], self._refits[None, 0.0]

        market = origin.surface._fit
        relative_error = origin.record.error / float(np.median(market.vols))
        misfit = tracking_error(market, expiry, (risen.vols - plain.vols) / RISE)
        return FitDerivative(
            direction=(risen.parameters - plain.parameters) / RISE,
            misfit=misfit + _MOST_NOISE_PER_ERROR * relative_error,
            noise=_NOISE_PER_ERROR * relative_error,
        )

    def with_change(self, change: Array) -> LeverageTable:
        """A plain table with a change in the fitted parameters."""
        assert self._origin is not None
        return self._origin.table(change)


def _fields(table: LeverageTable) -> tuple[object, ...]:
    return attrs.astuple(table, recurse=False)


def _with_origin(fields: tuple[object, ...], origin: FitOrigin | None) -> FittedLeverage:
    table = FittedLeverage(*fields)
    vars(table).update(_origin=origin, _refits={})
    return table
