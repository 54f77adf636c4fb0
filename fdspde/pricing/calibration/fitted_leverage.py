"""A leverage table that remembers how it was fitted, and so can follow a shift of its surface.

A vega to the quotes needs the derivative of the calibration. A price that has an adjoint takes the
calibration's own (`CalibrationAdjoint`). For any other, the fit is repeated on the surface and on a
shifted copy, both with the original paths and grids and a fixed count of iterations. No choice can
then jump between the two, so their difference is smooth in the shift.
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
from ..models.base import AssetModel
from .adjoint import CalibrationAdjoint
from .leverage_fit import LeverageFit
from .rounds import FitRecord

# A fit is smooth in its quotes, so a rise in volatility this small gives its derivative.
_RISE = 1e-5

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

    def table(self) -> LeverageTable:
        """The fitted leverage."""
        return self.surface._fit.spline.table(self.record.parameters)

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
    _adjoint: CalibrationAdjoint | None = None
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
        """The surface to which the leverage was fitted. The members below need one."""
        return self._origin.surface if self._origin else None

    def parameters(self) -> Array:
        """The parameters of the surface's spline that give the leverage."""
        assert self._origin is not None
        return self._origin.record.parameters

    def relative_error(self) -> float:
        """The error of the fit, as a share of a typical volatility."""
        assert self._origin is not None
        return self._origin.record.error / float(np.median(self._origin.surface._fit.vols))

    def adjoint(self, workers: int) -> CalibrationAdjoint:
        """The adjoint of the calibration, which is built only once."""
        assert self._origin is not None
        if (adjoint := self._adjoint) is None:
            model, surface, record = self._origin
            with Runner(workers) as runner:
                adjoint = CalibrationAdjoint(LeverageFit(model, surface), record, runner)
            vars(self)["_adjoint"] = adjoint
        return adjoint

    def derivative(self, expiry: float | None, workers: int) -> FitDerivative:
        """The derivative in one expiry's quotes, or in all. Each refit is made only once."""
        origin = self._origin
        assert origin is not None
        for shift in (expiry, _RISE), (None, 0.0):
            if shift not in self._refits:
                self._refits[shift] = origin.refit(*shift, workers)
        risen, plain = self._refits[expiry, _RISE], self._refits[None, 0.0]

        market = origin.surface._fit
        misfit = tracking_error(market, expiry, (risen.vols - plain.vols) / _RISE)
        return FitDerivative(
            direction=(risen.parameters - plain.parameters) / _RISE,
            misfit=misfit + _MOST_NOISE_PER_ERROR * self.relative_error(),
            noise=_NOISE_PER_ERROR * self.relative_error(),
        )


def _fields(table: LeverageTable) -> tuple[object, ...]:
    return attrs.astuple(table, recurse=False)


def _with_origin(fields: tuple[object, ...], origin: FitOrigin | None) -> FittedLeverage:
    table = FittedLeverage(*fields)
    vars(table).update(_origin=origin, _refits={})
    return table
