"""A rough driver, which is not Markov."""

from functools import lru_cache
from typing import NoReturn

import attrs
import numpy as np
from scipy import special

from .. import validation as check
from ..arrays import Array, matmul
from ..parameters import Parameter, value_at
from .base import Driver, checked_noise
from .paths import Paths


def _kernel_means(hurst: float, at: Array, times: Array) -> Array:
    """The mean of the kernel ``sqrt(2H) (t - s)^(H - 1/2)`` over each step, for t in ``at``."""
    primitive = np.maximum(at[:, None] - times, 0) ** (hurst + 0.5)
    return -np.diff(primitive) / np.diff(times) * (np.sqrt(2 * hurst) / (hurst + 0.5))


@lru_cache(maxsize=8)
def _loadings(hurst: float, times: tuple[float, ...]) -> Array:
    """Y at the times after the first, from the increments of B and of a second motion."""
    grid = np.array(times) - times[0]
    t, dt = grid[1:], np.diff(grid)
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    covariance = early ** (hurst + 0.5) * late ** (hurst - 0.5) * (2 * hurst / (hurst + 0.5))
    covariance *= special.hyp2f1(0.5 - hurst, 1, hurst + 1.5, early / late)
    explained = _kernel_means(hurst, t, grid)
    rest = covariance - matmul(explained * dt, explained.T)
    # Cholesky by hand: the rest is singular at H = 1/2, and LAPACK's bits depend on its threads.
    factor = np.zeros_like(rest)
    for j in range(len(t)):
        column = rest[j:, j] - (factor[j:, :j] * factor[j, :j]).sum(axis=1)
        if column[0] > 1e-13 * covariance[j, j]:
            factor[j:, j] = column / np.sqrt(column[0])
    return np.stack([explained, factor / np.sqrt(dt)], axis=2).reshape(len(t), -1)


@attrs.frozen(kw_only=True)
class RoughLognormal(Driver):
    r"""The exponential of a Riemann-Liouville process, sampled exactly on any time grid.

    .. math:: V_t = m(t) \exp(\eta Y_t - \tfrac12 \eta^2 t^{2H}), \qquad
              Y_t = \sqrt{2H} \int_0^t (t - s)^{H - 1/2} dB_s

    It is no diffusion, so it has no C and needs a stepper that does without, such as the default.
    A path costs the square of its count of steps.

    Args:
        mean: :math:`m`, a number or a function of time.
        hurst: H, above 0 and below 1.
        volatility: :math:`\eta`.

    Example:
        >>> driver = fd.RoughLognormal(mean=0.04, hurst=0.1, volatility=1.9)
    """

    mean: Parameter = check.field(check.function_or_number, minimum=0)
    hurst: float = check.field(check.number, above=0, maximum=0.99)
    volatility: float = check.field(check.number, minimum=0)
    lower = 0.0
    extra_motions = 1
    markov = False

    @property
    def v0(self) -> float:
        return value_at("mean", self.mean, 0.0, minimum=0)

    @property
    def order(self) -> float:
        return min(3 * self.hurst + 0.5, 1.0)  # Gassiat's weak rate for left-point sums

    @property
    def rough(self) -> bool:
        return self.hurst < 0.5

    def alpha(self, t: float, v: Array) -> NoReturn:
        raise NotImplementedError(
            "a rough driver has no alpha and beta, and so no C; use a stepper that needs none, "
            "such as Pathwise()"
        )

    beta = alpha

    def evolve(self, times: Array, dB: Array) -> Paths:
        times, dB = checked_noise(self, times, dB)
        loadings = _loadings(self.hurst, tuple(times.tolist()))
        y = np.zeros((len(times), dB.shape[2]))
        y[1:] = matmul(loadings, dB.reshape(-1, dB.shape[2]))
        mean = np.array([value_at("mean", self.mean, t, minimum=0) for t in times.tolist()])
        variance = self.volatility**2 * (times - times[0]) ** (2 * self.hurst)
        v = mean[:, None] * np.exp(self.volatility * y - variance[:, None] / 2)
        return Paths(times.copy(), v[:, None], dB[:, :1])

    def features(self, paths: Paths, index: int) -> Array:
        """V, and the forecasts of Y at three horizons that the past of B gives."""
        now, end = paths.times[index], paths.times[-1]
        ahead = now + (end - now) * np.array([0.03, 0.2, 1.0])
        weights = _kernel_means(self.hurst, ahead, paths.times[: index + 1])
        forecasts = matmul(weights, paths.dB[:index, 0])
        return np.concatenate([paths.v[index], np.exp(self.volatility * forecasts / 2)])
