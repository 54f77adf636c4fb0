"""A small simulation that finds the scales of a problem. It is the same for every seed."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ...arrays import Array
from ...coefficients import Coefficient, Coordinates
from ...drivers.base import Driver
from ...drivers.noise import Sobol
from ...drivers.paths import Paths
from ...model import Evaluation, separates
from ...simulation import own_motions
from ...times import indices, time_grid
from .controls import Controls
from .decorrelation import decorrelating
from .frame import Frame
from .spot_paths import spot_steps

_PATHS = 512

# With longer steps than these, the error does not yet fall regularly.
_REVERSION_PER_STEP = 1.25
_AGITATION_PER_STEP = 10

# Below this spread of the log spot, differences on the grid would drown in rounding.
_LEAST_SPREAD = 1e-5


@attrs.frozen(eq=False)
class Pilot:
    """Facts about ``x`` in the moving frame. Lengths are in ``y = log(x + shift)``, by asset."""

    finals: Array
    """Samples of ``x``, by maturity, asset and path."""
    matrix: Array | None
    """What decorrelates several lognormal assets. The lengths are then in those coordinates."""
    shift: Array
    """Positive where the spot can reach zero, which the grid must then include."""
    core: Array
    """The width of the bulk at the first maturity."""
    spread: Array
    """The standard deviation at the last maturity, measured by quantiles."""
    reach: Array
    """The farthest that any path went from the start: down, and up."""
    pace: float
    """The fewest steps a year that follow the driver."""
    burst: float
    """A high quantile of the instantaneous variance."""
    variance: float
    """The same for the variance up to the horizon."""
    touches: bool
    """Whether V reaches the edge of its domain."""
    lognormal: bool
    """Whether the coefficients are proportional to ``x``."""
    fields: bool
    """Whether some coefficient is no sum of products of functions of ``x`` and of ``v``."""
    separates: bool
    """Whether the model can use the driver's step integrals."""
    controls: Controls
    own_motions: int


def _stiffness(driver: Driver, v: Array, t: float) -> Array:
    """The rate at which the drift pulls each factor back from one state."""
    step = 1e-4 * np.abs(v[:, 0]) + 1e-9
    try:
        drift = driver.coefficients(t, v + np.diag(step, 1)[:-1])[0]
    except NotImplementedError:
        return np.zeros(len(v))
    rows = np.array([np.broadcast_to(row, len(v) + 1) for row in drift])
    # The driver's first step reports a NaN, by name.
    return np.nan_to_num(np.abs(rows.diagonal(1) - rows[:, 0]) / step, posinf=0)


def _agitation(driver: Driver, paths: Paths) -> float:
    """The fastest rate at which its noise moves a bounded factor by its own mean height."""
    heights = (paths.v - np.reshape(driver.lower, (-1, 1))).mean(axis=(0, 2))
    try:
        beta = driver.coefficients(float(paths.times[-1]) / 2, paths.v.mean(axis=(0, 2))[:, None])[
            1
        ]
    except NotImplementedError:
        return 0.0
    return float(
        np.max(np.square(beta).sum(axis=1) / np.maximum(heights, 1e-100) ** 2 * (heights > 1e-8))
    )


def _dependence_on_spot(
    frame: Frame, spot: Array, v: Array, times: Array
) -> tuple[bool, bool, Array]:
    """Whether the model is lognormal; whether it has fields; each volatility's growth near 0."""
    ratios = np.exp(np.sinh(np.linspace(-5, 5, 201)) / 11)
    nodes = [Coefficient.of(level * ratios[:, None]) for level in spot]
    x = nodes[0] if len(nodes) == 1 else Coordinates(nodes)
    lognormal, fields, growth = True, False, np.ones(len(spot))
    for t in times.tolist():
        at = Evaluation(frame, t, x, v, len(ratios))
        lognormal &= at.discount().dense().ndim < 2
        for i, (mu, tilde, hat) in enumerate(zip(at.mu(), *at.diffusion(), strict=True)):
            rows = np.zeros((1 + len(tilde) + len(hat), len(ratios), v.shape[1]))
            for row, entry in zip(rows, (mu, *tilde, *hat), strict=True):
                row += entry.dense() / nodes[i].dense()
                fields |= any(field is not None for _, _, field in entry.terms)
            lognormal &= bool(np.all(np.abs(rows - rows[:, :1]) <= 1e-10 * np.abs(rows) + 1e-14))
            low, usual = (rows[1:, [0, len(ratios) // 2]] ** 2).sum(axis=(0, 2))
            growth[i] = max(growth[i], math.sqrt(low / max(usual, 1e-300)))
    return lognormal, fields, growth


def run_pilot(frame: Frame, maturities: Sequence[float], dates: Sequence[float]) -> Pilot:
    """Simulate a few paths to the last maturity. The steps hit ``dates``."""
    driver, horizon = frame.driver, maturities[-1]
    spot = np.atleast_1d(np.array(frame.model.spot))
    start = np.reshape(np.array(driver.v0, dtype=float), (-1, 1))
    stiffness = _stiffness(driver, start, 0.0)
    steps = min(math.ceil(max(8, stiffness.max() * horizon) * (1 if driver.order > 1 else 8)), 2048)
    times = time_grid(horizon, steps, [*maturities, *dates])
    motions, own = driver.factors + driver.extra_motions, own_motions(frame, 0.0, spot)
    noise = Sobol(2).increments(times, motions + own, range(_PATHS), seed=0)
    paths = driver.evolve(times, noise[:, :motions])
    separable = separates(frame, paths, np.outer(spot, np.geomspace(0.1, 10, 24)))
    walk = list(spot_steps(frame, paths, noise[:, motions:], spot, separable))
    x = np.array([walk[0].start, *(step.settled for step in walk)])

    late = paths.v[-1, :, :8].copy()
    lognormal, fields, steepness = _dependence_on_spot(
        frame, spot, late, np.linspace(0, horizon, 5)[1:] - horizon / 9
    )
    absorbed = (steepness > 1.5) & (x.min(axis=(0, 2)) < 0.2 * spot)
    shift = np.where(absorbed, 0.1 * spot, 0.0)
    y = np.log((x + shift[:, None]) / (spot + shift)[:, None])
    matrix = decorrelating(y[-1]) if lognormal and len(spot) > 1 else None
    y = y if matrix is None else np.einsum("ij,sjp->sip", matrix, y)
    wanted = indices("maturity", maturities, times)
    first = next(i for i in wanted if i)
    q = np.quantile(y[[first, -1]], [0.025, 0.25, 0.5, 0.75, 0.975], axis=2)
    spread = np.maximum((q[4, 1] - q[0, 1]) / 3.92, _LEAST_SPREAD)
    core = np.maximum.reduce([(q[3, 0] - q[1, 0]) / 1.35, np.abs(q[2, 0]) / 2, spread / 50])

    near = np.array([step.variance * (step.start > 0.5 * spot[:, None]) for step in walk])
    burst = np.quantile(near.max(axis=1) / np.diff(times)[:, None], 0.99)
    stiffness = np.maximum(
        stiffness, _stiffness(driver, np.median(paths.v[-1], axis=1)[:, None], horizon)
    )
    return Pilot(
        finals=x[wanted],
        matrix=matrix,
        shift=shift,
        core=core,
        spread=spread,
        reach=np.array([-y.min(axis=(0, 2)), y.max(axis=(0, 2))]),
        pace=max(
            float(stiffness.max()) / _REVERSION_PER_STEP,
            _agitation(driver, paths) / _AGITATION_PER_STEP,
        ),
        burst=float(burst),
        variance=float(np.quantile(near.max(axis=1).sum(axis=0), 0.99)),
        touches=bool(
            np.any((paths.v[1:] == np.reshape(driver.lower, (-1, 1))).mean(axis=(0, 2)) > 1e-3)
        ),
        lognormal=lognormal and frame.model.leverage is None,
        fields=fields,
        separates=separable,
        controls=Controls.sized(frame, paths, separable, stiffness),
        own_motions=own,
    )
