"""Measure a stepper's weak error without any sampling."""

import numpy as np
from scipy.integrate import solve_ivp

from ..common.arrays import Array, Values
from ..drivers.base import Move
from ..drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..drivers.paths import Paths
from ..grids.base import UniformGrid, difference_weights
from ..model import Model
from ..solver.backward import BackwardSolver
from ..steppers.base import TimeStepper
from .report import require, running

_V0, _KAPPA, _THETA, _XI, _RHO, _MU, _WAVE = 0.5, 1.0, 0.4, 0.3, -0.6, 0.2, 2.0


class _Gaussian(Model):
    driver = OrnsteinUhlenbeck(v0=_V0, kappa=_KAPPA, theta=_THETA, volatility=_XI)
    rho = _RHO

    def mu(self, t: float, x: Values, v: Array) -> Values:
        return _MU

    def sigma(self, t: float, x: Values, v: Array) -> Values:
        return v


def _exact() -> float:
    """The mean of ``sin(k X_1) + cos(k X_1)``. The transform is ``exp(a + b v + c v²)``."""

    def riccati(_: float, y: Array) -> list[complex]:
        _, b, c = y
        pull, level = _KAPPA - 1j * _WAVE * _RHO * _XI, _KAPPA * _THETA
        return [
            1j * _WAVE * _MU + level * b + _XI**2 * (c + b * b / 2),
            2 * level * c - pull * b + 2 * _XI**2 * b * c,
            -(_WAVE**2) / 2 - 2 * pull * c + 2 * _XI**2 * c * c,
        ]

    a, b, c = solve_ivp(riccati, (0, 1), np.zeros(3, complex), rtol=1e-11, atol=1e-13).y[:, -1]
    transform = np.exp(a + b * _V0 + c * _V0**2)
    return float(transform.real + transform.imag)


def weak_error(stepper: TimeStepper, steps: int, nodes: int = 401) -> float:
    """The error in the mean of ``u`` on a problem with a closed form.

    The problem is ``dX = 0.2 dt + V dW`` with an Ornstein-Uhlenbeck V, a correlation of -0.6 and a
    smooth payoff. The mean is taken by quadrature at every step, so it has no sampling error.

    Args:
        stepper: The scheme.
        steps: Over one unit of time.
        nodes: An odd count of uniform nodes.

    Example:
        >>> from fdspde.testing import weak_error
        >>> abs(weak_error(fd.Pathwise(), steps=16)) < 1e-3
        True
    """
    levels = _V0 + 1.3 * np.cos(np.pi * np.arange(15) / 14)
    normals, masses = np.polynomial.hermite_e.hermegauss(9)
    times = np.linspace(0, 1, steps + 1)
    # One "path" for each level and normal. The mean is a polynomial in the level.
    v, dB = np.repeat(levels, len(normals))[None], np.tile(normals, len(levels))[None] / steps**0.5
    move = _Gaussian.driver.advance(0.0, 1 / steps, v, dB)
    assert isinstance(move, Move)
    spread = difference_weights(np.tile(levels, (v.size, 1)), move.v[0], 0).T
    grid = UniformGrid(-6, 6, nodes)
    (x,) = grid.axes
    values = np.repeat((np.sin(_WAVE * x) + np.cos(_WAVE * x))[:, None], len(levels), axis=1)
    solver = BackwardSolver(_Gaussian(), grid, stepper)
    for i in reversed(range(steps)):
        paths = Paths(
            times[i : i + 2], np.array([v, move.v]), dB[None], move.mean[None], move.increment[None]
        )
        u = solver.solve(values @ spread, paths, rough=i == steps - 1)
        values = u.reshape(nodes, len(levels), -1) @ (masses / masses.sum())
    return float(values[nodes // 2, len(levels) // 2]) - _exact()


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
        coarse, middle, fine = (weak_error(stepper, steps) for steps in (16, 32, 64))
    order = float(np.log2(abs((coarse - middle) / (middle - fine))))
    require(
        order > 0.3,
        stepper,
        f"it does not converge: the errors are {coarse:.2g}, {middle:.2g}, {fine:.2g}",
    )
    limit = fine + (fine - middle) / (2**order - 1)
    require(
        abs(limit) < 1e-3,
        stepper,
        f"it converges to a value that is off by {limit:.2g}; check the weights of L and B, "
        "that C goes with noise at the right end point and with no other, and that a function of "
        "step.generator matches exp to second order",
    )
    require(
        order > stepper.order - 0.3,
        stepper,
        f"it declares order {stepper.order}, but shows {order:.2f}",
    )
    return order
