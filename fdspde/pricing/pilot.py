"""A small simulation that finds the scales of a problem. It is the same for every seed."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ..arrays import Array
from ..drivers.base import Driver
from ..drivers.noise import Sobol
from ..model import Evaluation, step_integrals
from ..simulation import own_motions
from ..times import indices, time_grid
from .controls import Controls
from .frame import Frame
from .spot_paths import spot_steps

_PATHS = 512

# Below this spread of the log spot, differences on the grid would drown in rounding.
_LEAST_SPREAD = 1e-5


@attrs.frozen(eq=False)
class Pilot:
    """Facts about ``x`` in the moving frame. Lengths are in ``y = log(x + shift)``, by asset."""

    finals: Array
    """Samples of ``x``, by maturity, asset and path."""
    shift: Array
    """Positive where the spot can reach zero, which the grid must then include."""
    core: Array
    """The width of the bulk at the first maturity."""
    spread: Array
    """The standard deviation at the last maturity, measured by quantiles."""
    reach: Array
    """The farthest that any path went from the start: down, and up."""
    pace: float
    """The fewest steps a year that follow the driver and keep one step's variance small."""
    touches: bool
    """Whether V reaches the edge of its domain."""
    lognormal: bool
    """Whether the coefficients are proportional to ``x``."""
    separates: bool
    """Whether the model can use the driver's step integrals."""
    controls: Controls
    own_motions: int


def _stiffness(driver: Driver, v: Array, t: float) -> float:
    """The fastest rate at which the drift pulls a factor back."""
    try:
        drift = driver.coefficients(t, v)[0]
    except NotImplementedError:
        return 0.0
    rates = []
    for k in range(len(v)):
        moved, step = v.copy(), 1e-4 * np.abs(v[k]).max() + 1e-9
        moved[k] += step
        rates.append(np.max(np.abs(driver.coefficients(t, moved)[0][k] - drift[k])) / step)
    return float(np.nan_to_num(max(rates), posinf=0))  # the driver reports a NaN, by name


def _elasticity(frame: Frame, spot: Array, v: Array, times: Sequence[float]) -> tuple[bool, Array]:
    """Whether the model is lognormal, and by how much each volatility grows towards zero."""
    ratios = np.geomspace(1e-3, 1e3, 61)
    x, lognormal, growth = (spot[:, None] * ratios)[..., None], True, np.ones(len(spot))
    for t in times:
        at = Evaluation(frame, t, x, v, len(ratios))
        shape = len(ratios), v.shape[1]
        tilde, hat = at.diffusion()
        lognormal &= bool(np.ptp(np.broadcast_to(at.discount().dense(), shape), axis=0).max() == 0)
        for i, mu in enumerate(at.mu()):
            rows = np.array(
                [np.broadcast_to(c.dense() / x[i], shape) for c in (mu, *tilde[i], *hat[i])]
            )
            lognormal &= bool(np.allclose(rows, rows[:, :1], rtol=1e-10, atol=1e-14))
            variance = (rows[1:] ** 2).sum(axis=(0, 2))
            growth[i] = max(growth[i], math.sqrt(variance[0] / max(variance[30], 1e-300)))
    return lognormal, growth


def run_pilot(frame: Frame, maturities: Sequence[float], dates: Sequence[float]) -> Pilot:
    """Simulate a few paths to the last maturity. The steps hit ``dates``."""
    driver, horizon = frame.driver, maturities[-1]
    spot = np.atleast_1d(np.array(frame.model.spot))
    start = np.reshape(np.array(driver.v0, dtype=float), (-1, 1))
    stiffness = _stiffness(driver, start, 0.0)
    steps = min(math.ceil(max(8, stiffness * horizon) * (1 if driver.order > 1 else 8)), 2048)
    times = time_grid(horizon, steps, [*maturities, *dates])
    motions, own = driver.factors + driver.extra_motions, own_motions(frame, 0.0, spot)
    noise = Sobol(2).increments(times, motions + own, range(_PATHS), seed=0)
    paths = driver.evolve(times, noise[:, :motions])
    walk = list(spot_steps(frame, paths, noise[:, motions:], spot))
    x = np.array([walk[0].start, *(step.settled for step in walk)])

    late = paths.v[-1, :, :8].copy()
    lognormal, steepness = _elasticity(
        frame, spot, late, np.linspace(0, horizon, 5)[1:] - horizon / 9
    )
    absorbed = (steepness > 1.5) & (x.min(axis=(0, 2)) < 0.2 * spot)
    shift = np.where(absorbed, 0.1 * spot, 0.0)
    y = np.log((x + shift[:, None]) / (spot + shift)[:, None])
    wanted = indices("maturity", maturities, times)
    first = next(i for i in wanted if i)
    q = np.quantile(y[[first, -1]], [0.025, 0.25, 0.5, 0.75, 0.975], axis=2)
    spread = np.maximum((q[4, 1] - q[0, 1]) / 3.92, _LEAST_SPREAD)
    core = np.maximum.reduce([(q[3, 0] - q[1, 0]) / 1.35, np.abs(q[2, 0]) / 2, spread / 50])

    near = np.array([step.variance * (step.start > 0.5 * spot[:, None]) for step in walk])
    burst = np.quantile(near.max(axis=1) / np.diff(times)[:, None], 0.99)
    stiffness = max(stiffness, _stiffness(driver, np.median(paths.v[-1], axis=1)[:, None], horizon))
    separates = (
        step_integrals(frame, paths, np.outer(spot, np.geomspace(0.3, 3, 9)))[0] is paths.mean
    )
    return Pilot(
        finals=x[wanted],
        shift=shift,
        core=core,
        spread=spread,
        reach=np.array([-y.min(axis=(0, 2)), y.max(axis=(0, 2))]),
        pace=max(stiffness, float(burst) / 0.15),
        touches=bool(
            np.any((paths.v[1:] == np.reshape(driver.lower, (-1, 1))).mean(axis=(0, 2)) > 1e-3)
        ),
        lognormal=lognormal,
        separates=separates,
        controls=Controls.sized(frame, paths, separates, stiffness),
        own_motions=own,
    )
