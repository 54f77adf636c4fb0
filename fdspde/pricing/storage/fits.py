"""What is stored of a fitted surface and of a calibrated leverage, and how they are put together.

The lasting record of a fit is its function, as a `LeverageTable`. A vega also needs the
coefficients of the spline behind that table, whose layout is private and may change. So the
coefficients are stored only as a shortcut that keeps every bit. If they do not give the table, they
are found again from it.
"""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...common import validation as check
from ...common.arrays import Array
from ...common.parameters import Parameter
from ..calibration.fitted_leverage import FitOrigin, FittedLeverage, _with_origin
from ..calibration.projector import SweepSettings
from ..calibration.rounds import FitRecord
from ..errors import warn
from ..market.curves import LeverageTable
from ..market.dupire_grids import Domain
from ..market.quotes import read_quotes
from ..market.surface import VolSurface, checked_market
from ..market.surface_fit import SurfaceFit, _units
from ..market.surface_scales import SurfaceScales
from ..market.vol_spline import VolSpline
from ..models.base import AssetModel

#: The type that a file gives a leverage with its calibration.
CALIBRATED_LEVERAGE = "CalibratedLeverage"

# Coefficients give a table if they meet it to this share, since machines round differently.
_SAME_TABLE = 1e-10

# A table is fitted under this weight of the spline's penalty, which only settles the coefficients
# that the table leaves open.
_STIFFNESS = 1e-10

# A spline gets a warning if it is further from the table than this share, as a root mean square.
# That is 2 bp of a volatility of 20%.
_CLOSE_TABLE = 1e-3


def surface_entries(surface: VolSurface) -> dict[str, object]:
    """The arguments of `surface` that restore a surface."""
    fit = surface._fit
    used = np.sort(fit.quotes.positions)
    return {
        "spot": surface.spot,
        "rate": surface.rate,
        "dividend_yield": surface.dividend_yield,
        "dividends": surface.dividends,
        "shape": fit.quotes.shape,
        "positions": used,
        **{name: _with_nulls(column.flat[used]) for name, column in surface.quotes.items()},
        "dropped": None if surface._dropped is None else surface._dropped.ravel().tolist(),
        "local_vol": fit.local_vol,
        "coefficients": fit.parameters,
        "smoothing": fit.stiffness,
    }


def _with_nulls(column: Array) -> list[float | None]:
    return [None if np.isnan(number) else number for number in column.tolist()]


def surface(
    spot: float,
    rate: Parameter,
    dividend_yield: Parameter,
    dividends: object,
    shape: list[int],
    positions: list[int],
    maturities: ArrayLike,
    strikes: ArrayLike,
    vols: ArrayLike,
    bid: ArrayLike,
    ask: ArrayLike,
    dropped: list[str] | None,
    local_vol: LeverageTable,
    coefficients: ArrayLike | None,
    smoothing: ArrayLike | None = None,
) -> VolSurface:
    """A surface with the fit that it had."""
    market, carry = checked_market(spot, maturities, rate, dividend_yield, dividends)
    quotes = read_quotes(maturities, strikes, vols, bid, ask)
    layout = tuple(check.integer("shape", length, minimum=1) for length in shape)
    places = np.array([check.integer("positions", place) for place in positions])
    if len(places) != len(quotes.vols) or places.max() >= np.prod(layout):
        raise ValueError("positions must have a place within shape for each quote")
    quotes = quotes._replace(positions=places[quotes.positions], shape=layout)

    spline = VolSpline(SurfaceScales.of(quotes, carry))
    parameters = _coefficients(spline, "local_vol", local_vol, coefficients)
    fit = SurfaceFit(quotes, spline, parameters, _units(quotes, quotes.distances(carry)))
    if smoothing is not None:
        stiffness = check.array("smoothing", smoothing, above=0)
        if stiffness.shape not in ((), quotes.expiries.shape):
            raise ValueError("smoothing must have an entry for each expiry")
        fit = attrs.evolve(fit, stiffness=stiffness if stiffness.ndim else float(stiffness))
    restored = VolSurface.__new__(VolSurface)
    vars(restored).update(market._asdict(), _fit=fit)
    if dropped is not None:
        reasons = [check.instance("dropped", reason, str) for reason in dropped]
        vars(restored)["_dropped"] = np.array(reasons, dtype=object).reshape(layout)
    return restored


def leverage_entries(table: FittedLeverage) -> tuple[str, dict[str, Any]]:
    """The stored type of a leverage that `calibrate` made, and the arguments that restore it."""
    entries = attrs.asdict(table, recurse=False)
    if table._origin is None:
        return LeverageTable.__name__, entries
    model, market, (coefficients, stiffness, settings, error) = table._origin
    return CALIBRATED_LEVERAGE, {
        "model": model,
        "surface": market,
        "error": error,
        "paths": settings.paths,
        "seed": [str(part) for part in settings.seed],  # many readers of JSON round a long integer
        "relative_step": settings.growth,
        "relative_spacing": settings.spacing,
        "log_range": tuple(settings.domain),
        "smoothing": stiffness,
        **entries,
        "coefficients": coefficients,
    }


def leverage(
    model: AssetModel,
    surface: VolSurface,
    error: float,
    paths: int,
    seed: list[str],
    relative_step: float,
    relative_spacing: float,
    log_range: ArrayLike,
    smoothing: float,
    times: ArrayLike,
    spots: ArrayLike,
    values: ArrayLike,
    coefficients: ArrayLike | None,
) -> FittedLeverage:
    """A leverage that can repeat its calibration for a vega, on the same paths and grids."""
    table = LeverageTable(times, spots, values)
    check.instance("model", model, AssetModel)
    spline = check.instance("surface", surface, VolSurface)._fit.spline
    settings = SweepSettings(
        paths=check.integer("paths", paths, minimum=1),
        seed=tuple(check.integer("seed", int(part)) for part in check.instance("seed", seed, list)),
        growth=check.number("relative_step", relative_step, above=0),
        spacing=check.number("relative_spacing", relative_spacing, above=0),
        domain=Domain(*check.increasing("log_range", log_range)),
    )
    record = FitRecord(
        parameters=_coefficients(spline, "leverage", table, coefficients),
        stiffness=check.number("smoothing", smoothing, above=0),
        settings=settings,
        error=check.number("error", error, minimum=0),
    )
    return _with_origin(attrs.astuple(table, recurse=False), FitOrigin(model, surface, record))


def _coefficients(
    spline: VolSpline, name: str, table: LeverageTable, stored: ArrayLike | None
) -> Array:
    """The coefficients with which a spline gives a table: the stored ones, or else the nearest."""
    check.instance(name, table, LeverageTable)
    wanted = np.array([table(t, spline.table_spots) for t in spline.times.tolist()])
    logs, count = np.log(check.array(name, wanted, above=0)).ravel(), int(np.prod(spline.shape))
    columns, weights = spline.basis(np.arange(len(spline.times)), spline.table_spots[None])
    rows = np.repeat(np.arange(len(logs)), columns.shape[-1])
    basis = sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(logs), count))

    given = check.array("coefficients", () if stored is None else stored)
    if given.shape == (count,) and np.abs(basis @ given - logs).max() < _SAME_TABLE:
        return given
    found = spsolve(sparse.csc_array(basis.T @ basis + spline.penalty(_STIFFNESS)), basis.T @ logs)
    if (gap := np.sqrt(np.mean((basis @ found - logs) ** 2))) > _CLOSE_TABLE:
        warn(f"this release's spline is {gap:.1%} from the stored {name}; fit the quotes again")
    return found
