"""What a contract's layers add to the work of a sweep, in node-steps."""

from collections.abc import Sequence
from typing import NamedTuple

from ....kernels.states import STENCIL
from ..survey.schedule import ScheduleDate

# The work of evaluating the terms in one scenario.
_TERMS_WORK = 20.0

# The work of finding one weight with which a date interpolates between the later layers.
_BUILDING_WORK = 5.0

# The work of applying one such weight.
_ENTRY_WORK = 0.3

# Python's work on searching one layer for its breaks, and on its averages.
_LAYER_WORK = 1e5

# The terms are evaluated at this many points in each cell, to be averaged over it.
_POINTS_A_CELL = 3

# The settlement of so few layers is lost in Python's work on a date.
_FEW_LAYERS = 16


class LayerCosts(NamedTuple):
    """The counts of a contract's layers, and the work of its dates on one grid in the spot."""

    mean: float = 1.0
    """The mean count of layers over time."""
    most: int = 1
    """The largest count of layers."""
    each_column: float = 0.0
    """The work of all dates for each path, or each node in V."""
    once: float = 0.0
    """The work of building the dates' matrices."""

    @classmethod
    def of(cls, dates: Sequence[ScheduleDate], nodes: int) -> "LayerCosts":
        """The costs of a schedule on a grid of so many nodes."""
        layer_years = each_column = once = start = 0.0
        for date in dates:
            period, count = date.period, len(date.layers)
            layer_years, start = layer_years + count * (date.t - start), date.t
            entries = STENCIL ** len(date.after.axes) if date.after else 0
            points = nodes if period.declared else nodes * _POINTS_A_CELL
            building = count * points * (_TERMS_WORK + _BUILDING_WORK * entries)
            if period.reads_v:
                each_column += building
            elif date.layers.axes or entries > 1 or count > _FEW_LAYERS:
                each_column += count * nodes * _ENTRY_WORK * entries
                once += building + (0 if period.declared else count * _LAYER_WORK)
        return cls(layer_years / start, max(len(date.layers) for date in dates), each_column, once)
