"""Find the kinks and jumps of functions that are known only by their values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array

# Each round samples a bracket this often, and keeps a thirtieth of it. Five rounds then place a
# break within 1e-7 of the samples' spacing, where a kink's bend still stands out from rounding.
_SAMPLES_A_ROUND = 81
_ROUNDS = 5


def find_breaks(function: Callable[[Array], Array], samples: Array) -> list[float]:
    """Points where ``function`` is not smooth.

    It finds those that are a few ``samples`` apart, and may name a sharp but smooth point too.
    """
    rows = function(samples)[None]
    return locate_breaks(rows, samples, lambda _, points: function(points))[1].tolist()


def locate_breaks(
    values: Array, samples: Array, function: Callable[[Any, Array], Array]
) -> tuple[Any, Array]:
    """The same for several functions: which one has each break, and where.

    Args:
        values: By function and sample.
        samples: Increasing, and evenly spaced in some smooth coordinate.
        function: Takes a function's row and a point, for many such pairs, and gives their values.
    """
    varying = np.flatnonzero(values.min(axis=1) < values.max(axis=1))
    values = values[varying]
    bend = np.abs(values[:, 2:] - 2 * values[:, 1:-1] + values[:, :-2])
    bend -= 1e-11 * np.abs(values[:, 1:-1])  # rounding
    rows, places = np.nonzero(bend > 4 * np.minimum(_moved(bend, 3), _moved(bend, -3)).clip(0))
    here, last = bend[rows, places], bend.shape[1] - 1
    peaks = here >= bend[rows, np.maximum(places - 1, 0)]
    peaks &= (here > bend[rows, np.minimum(places + 1, last)]) | (places == last)
    rows, places = varying[rows[peaks]], places[peaks]
    lower, upper = samples[places], samples[places + 2]

    shares = np.linspace(0, 1, _SAMPLES_A_ROUND)
    for _ in range(_ROUNDS if len(rows) else 0):
        # The margin keeps a break off the ends, where it would not show.
        margin = (upper - lower) / 8
        lower, upper = (lower - margin).clip(samples[0]), (upper + margin).clip(max=samples[-1])
        points = lower[:, None] + (upper - lower)[:, None] * shares
        near = function(rows.repeat(len(shares)), points.ravel()).reshape(points.shape)
        peak = np.abs(near[:, 2:] - 2 * near[:, 1:-1] + near[:, :-2]).argmax(axis=1)
        lower, upper = lower + (upper - lower) * shares[[peak, peak + 2]]
    return rows, (lower + upper) / 2


def _moved(rows: Array, by: int) -> Array:
    """Each entry's neighbour some places away; near an end, the one on the other side."""
    if by > 0:
        return np.concatenate([rows[:, by:], rows[:, -2 * by : -by]], axis=1)
    return np.concatenate([rows[:, -by : -2 * by], rows[:, :by]], axis=1)
