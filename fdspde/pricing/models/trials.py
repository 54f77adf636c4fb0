"""Find by trial how a model depends on the spot and on V, if its class has not declared that.

Each of these facts opens a short cut. A model that cannot be evaluated in a trial gets no short
cut, and if the fault is real, the solver meets it and names it. A *loading* is the coefficient of a
Brownian motion in the spot's equation, and a *state* is a value of V.
"""

from collections.abc import Sequence

import numpy as np

from ...common.arrays import Array
from ...drivers.noise import Sobol
from ...evaluation.probing import regardless
from ...evaluation.reading import Reader
from ...evaluation.separability import separates
from ...grids.times import time_grid
from .base import AssetModel
from .probes import OUT_OF_REACH, states, thinned, times_in_periods, within_reach

#: Multiples of the spot at which a model is read: 0.5% apart near 1, and out to 850 times.
RATIOS = np.exp(np.sinh(np.linspace(-5, 5, 201)) / 11)

# The multiples that stay within a factor of 5, where a volatility's dependence on V is tried.
_USUAL_MULTIPLES = RATIOS[28:-28]

# Two values that differ by less than this, relatively or absolutely, are equal but for rounding.
_RELATIVE_ROUNDING = 1e-10
_ABSOLUTE_ROUNDING = 1e-14

# So many paths and steps show the range of V.
_PATHS = 16
_STEPS = 8


def is_lognormal(model: AssetModel, horizon: float, dates: Sequence[float]) -> bool:
    """Whether drifts and loadings are proportional to the spots, and the discount ignores them."""
    reader = Reader(model, trace=False)
    # The assets move one at a time, since a coefficient may depend on their ratios.
    multiples = np.hstack([RATIOS ** column[:, None] for column in np.eye(model.dimension)])
    spots = np.reshape(model.spot, (-1, 1)) * multiples

    def trial(reach: float) -> bool:
        few = states(model.driver, reach)
        x, v = spots.repeat(few.shape[1], axis=1), np.tile(few, spots.shape[1])

        def ignores_spots(t: float) -> bool:
            rows = _relative_coefficients(reader, t, x, v).reshape(-1, spots.shape[1], few.shape[1])
            allowed = _RELATIVE_ROUNDING * np.abs(rows) + _ABSOLUTE_ROUNDING
            return bool((np.abs(rows - rows[:, :1]) <= allowed).all())

        # One call does for all times if the model never reads t. `regardless` is empty if it does.
        return all(
            regardless(ignores_spots) or map(ignores_spots, times_in_periods(horizon, dates))
        )

    try:
        return within_reach(trial)
    except OUT_OF_REACH:
        return False


def _relative_coefficients(reader: Reader, t: float, x: Array, v: Array) -> Array:
    """A row for the discount rate, and for each drift and loading over its asset's spot."""
    assets = len(x)
    discount, mu, loadings = (
        reader.dense(name, t, x, v)[:, 0] for name in ("discount", "mu", "diffusion")
    )
    shared, own = np.split(loadings, [assets * len(v)])
    by_asset = [rows.reshape(assets, -1, x.shape[1]) / x[:, None] for rows in (mu, shared, own)]
    return np.vstack([discount, *(rows.reshape(-1, x.shape[1]) for rows in by_asset)])


def is_separable(model: AssetModel, horizon: float, dates: Sequence[float]) -> bool:
    """Whether the loadings on the driver's motions are proportional to its `Driver.scale`.

    The model can then use the driver's integrals of that function over a step. The trial is at the
    states that a few paths reach, since a floor or a cap on V matters only if paths come to it.
    """
    driver = model.driver
    try:
        if np.isnan(driver.scale(states(driver, reach=0.0))).all():
            return False  # there are no step integrals
        times = time_grid(horizon, _STEPS, thinned(dates))
        motions = driver.factors + driver.extra_motions
        dB = Sobol(scrambles=2).increments(times, motions, range(_PATHS), seed=0)
        paths = driver.evolve(times, dB)
        return separates(model, paths, np.outer(model.spot, _USUAL_MULTIPLES))
    except OUT_OF_REACH:
        return False
