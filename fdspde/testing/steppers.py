"""Measure a time stepper's weak error without any sampling, and check its order.

Sampling noise would hide the small errors that show an order. So the test problem is one whose mean
can be taken by quadrature at each step, and whose exact answer is known::

    dX = mu dt + V dW,    dV = kappa (theta - V) dt + xi dB,    d<W, B> = rho dt

This is the model of Stein and Stein, with the correlation of Schöbel and Zhu. The terminal value is
``sin(k X) + cos(k X)`` at time 1, whose mean follows from the characteristic function of X.
"""

import numpy as np
from scipy.integrate import solve_ivp

from ..common.arrays import Array, Values
from ..common.richardson import richardson_weight
from ..drivers.base import Move
from ..drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..drivers.paths import Paths
from ..grids.differences import difference_weights
from ..grids.lines import UniformGrid
from ..model import Model
from ..solver.backward import BackwardSolver
from ..steppers.base import TimeStepper
from .report import require, running

# V starts here, so that X diffuses over about a radian of the terminal value.
_V0 = 0.5

# V reverts to this level, theta, which is not its start, so that its drift matters.
_LONG_RUN_V = 0.4

# The speed of reversion, kappa, is on the scale of the problem's unit of time.
_REVERSION = 1.0

# The volatility of V, xi, is large enough for the terms in it to show.
_VOL_OF_VOL = 0.3

# The drift of X is not 0, so that a wrong weight of the first derivative shows.
_DRIFT = 0.2

# The correlation is strong, so that a wrong weight of the noise term shows.
_CORRELATION = -0.6

# The wave number k of the terminal value, which the default grid resolves well.
_WAVE_NUMBER = 2.0

# The grid in X ends this far from 0, where the boundary no longer matters to the value there.
_X_REACH = 6

# The mean is a smooth function of V, and is kept at this odd count of Chebyshev points around v0.
_V_POINTS = 15

# The quadrature's points reach this far from v0, which is over six standard deviations of V.
_V_REACH = 1.3

# The mean over one step's Brownian increment is a Gauss-Hermite rule with this many points.
_HERMITE_POINTS = 9

# A scheme is tried with these counts of steps. Three errors show an order and a limit.
_STEP_COUNTS = (16, 32, 64)

# Below this observed order a scheme is taken not to converge.
_LEAST_ORDER = 0.3

# The observed order may fall short of the declared one by this much.
_ORDER_SLACK = 0.3

# The limit of the errors may be this far from 0, as the error in space remains in it.
_LIMIT_TOLERANCE = 1e-3


class _GaussianVolatility(Model):
    """The test problem."""

    driver = OrnsteinUhlenbeck(v0=_V0, kappa=_REVERSION, theta=_LONG_RUN_V, volatility=_VOL_OF_VOL)
    rho = _CORRELATION

    def mu(self, t: float, x: Values, v: Array) -> Values:
        return _DRIFT

    def sigma(self, t: float, x: Values, v: Array) -> Values:
        return v


def _exact_mean() -> float:
    """The mean of the terminal value, from X = 0.

    The mean of ``exp(i k X)`` is ``exp(a + b v0 + c v0**2)``, where ``a``, ``b`` and ``c`` solve
    Riccati equations in the time that is left.
    """
    k, v0, xi = _WAVE_NUMBER, _V0, _VOL_OF_VOL
    reversion = _REVERSION - 1j * k * _CORRELATION * xi
    inflow = _REVERSION * _LONG_RUN_V

    def riccati(_: float, y: Array) -> list[complex]:
        _, b, c = y
        return [
            1j * k * _DRIFT + inflow * b + xi**2 * (c + b * b / 2),
            2 * inflow * c - reversion * b + 2 * xi**2 * b * c,
            -(k**2) / 2 - 2 * reversion * c + 2 * xi**2 * c * c,
        ]

    a, b, c = solve_ivp(riccati, (0, 1), np.zeros(3, complex), rtol=1e-11, atol=1e-13).y[:, -1]
    transform = np.exp(a + b * v0 + c * v0**2)
    return float(transform.real + transform.imag)


def weak_error(stepper: TimeStepper, steps: int, nodes: int = 401) -> float:
    """The error in the mean of ``u`` on a problem with a closed form.

    The problem is ``dX = 0.2 dt + V dW`` with an Ornstein-Uhlenbeck V, a correlation of -0.6 and a
    smooth payoff. The mean is taken by quadrature at every step, so it has no sampling error.

    Args:
        stepper: The scheme.
        steps: The count of steps over one unit of time.
        nodes: An odd count of uniform nodes.

    Example:
        >>> from fdspde.testing import weak_error
        >>> abs(weak_error(fd.Pathwise(), steps=16)) < 1e-3
        True
    """
    v_points = _V0 + _V_REACH * np.cos(np.pi * np.arange(_V_POINTS) / (_V_POINTS - 1))
    normals, masses = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS)

    # Each step has a one-step "path" for each pair of a starting V and a Brownian increment.
    v = np.repeat(v_points, _HERMITE_POINTS)[None]
    dB = np.tile(normals, _V_POINTS)[None] / steps**0.5
    move = _GaussianVolatility.driver.advance(0.0, 1 / steps, v, dB)
    assert isinstance(move, Move)
    start_and_end = np.array([v, move.v])
    # This matrix interpolates from the Chebyshev points to where each of those paths ends.
    to_path_ends = difference_weights(np.tile(v_points, (v.size, 1)), move.v[0], order=0).T

    grid = UniformGrid(-_X_REACH, _X_REACH, nodes)
    (x,) = grid.axes
    terminal = np.sin(_WAVE_NUMBER * x) + np.cos(_WAVE_NUMBER * x)
    means = np.repeat(terminal[:, None], _V_POINTS, axis=1)  # of u given V: (nodes, _V_POINTS)
    solver = BackwardSolver(_GaussianVolatility(), grid, stepper)
    times = np.linspace(0, 1, steps + 1)
    for i in reversed(range(steps)):
        paths = Paths(
            times[i : i + 2], start_and_end, dB[None], move.mean[None], move.increment[None]
        )
        # Only the step from the terminal value allows for kinks. The others continue that solve.
        u = solver.solve(means @ to_path_ends, paths, rough=i == steps - 1)
        means = u.reshape(nodes, _V_POINTS, _HERMITE_POINTS) @ (masses / masses.sum())
    return float(means[nodes // 2, _V_POINTS // 2]) - _exact_mean()


def check_stepper(stepper: TimeStepper) -> float:
    """Check that a scheme converges to the right limit, at the order that it declares.

    Args:
        stepper: The scheme.

    Returns:
        The observed weak order; see :func:`weak_error`.

    Example:
        >>> from fdspde.testing import check_stepper
        >>> round(check_stepper(fd.CrankNicolson()))
        1
    """
    with running(stepper):
        coarse, middle, fine = (weak_error(stepper, steps) for steps in _STEP_COUNTS)
    order = float(np.log2(abs((coarse - middle) / (middle - fine))))
    require(
        order > _LEAST_ORDER,
        stepper,
        f"it does not converge: the errors are {coarse:.2g}, {middle:.2g}, {fine:.2g}",
    )
    limit = middle + richardson_weight(order) * (fine - middle)
    require(
        abs(limit) < _LIMIT_TOLERANCE,
        stepper,
        f"it converges to a value that is off by {limit:.2g}; check the weights of L and B, "
        "that C goes with noise at the right end point and with no other, and that a function of "
        "step.generator matches exp to second order",
    )
    require(
        order > stepper.order - _ORDER_SLACK,
        stepper,
        f"it declares order {stepper.order}, but shows {order:.2f}",
    )
    return order
