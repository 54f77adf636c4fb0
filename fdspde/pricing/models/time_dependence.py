"""The times that a grid must hit for a model's coefficients to be smooth between them."""

from ...breaks import find_time_breaks
from ..market.curves import Curve, LeverageTable
from .base import AssetModel


def model_dates(model: AssetModel, horizon: float, rates: bool = True) -> list[float]:
    """The times before ``horizon`` at which a parameter jumps or bends, or a dividend is paid."""
    dates = [time for time, _ in model.dividends]
    for function in model.time_functions():
        tabled = isinstance(function, Curve | LeverageTable)
        dates += function.times if tabled else find_time_breaks(function, horizon)
    return sorted(time for time in dates if time < horizon)
