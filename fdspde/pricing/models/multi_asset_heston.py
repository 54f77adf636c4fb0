"""Several assets on one Heston variance."""

from functools import lru_cache
from typing import Any

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...drivers.base import Driver
from ...drivers.square_root import SquareRoot
from .base import OneFactorModel, parameters
from .kept_driver import kept_driver

Matrix = tuple[tuple[float, ...], ...]


def _correlation(name: str, value: Any) -> Matrix:
    matrix = check.array(name, value, minimum=-1 - 1e-7, maximum=1 + 1e-7)
    square = matrix.ndim == 2 and len(matrix) == matrix.shape[1]
    if not (square and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError(f"{name} must be symmetric with a unit diagonal, got {check.show(matrix)}")
    return tuple(map(tuple, matrix.tolist()))


@lru_cache(maxsize=64)
def _own_loadings(correlation: Matrix, rho: tuple[float, ...]) -> list[list[float]]:
    """A square root of the correlation that is left once the variance's noise is taken out."""
    values, vectors = np.linalg.eigh(np.array(correlation) - np.outer(rho, rho))
    if values[0] < -1e-7:
        raise ValueError(
            f"correlation={correlation} together with rho={rho} is not positive semi-definite "
            f"(it leaves the eigenvalue {values[0]:.3g})"
        )
    return ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T).tolist()


@attrs.frozen(kw_only=True)
class MultiAssetHeston(OneFactorModel):
    r"""Several assets that share one Heston variance.

    .. math:: dS_i/S_i = (r - q_i)\,dt + c_i \sqrt V dW_i, \qquad
              dV = \kappa(\theta - V)\,dt + \xi \sqrt V dB

    Args:
        spot: One entry for each asset.
        scale: The factors :math:`c_i`.
        rho: The correlation of each asset with the variance.
        correlation: The matrix of the assets' correlations. Together with ``rho`` it must be
            positive semi-definite.

    The other parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.MultiAssetHeston(
        ...     spot=[100, 95], scale=[1, 1.4], correlation=[[1, 0.5], [0.5, 1]],
        ...     v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=[-0.6, -0.3],
        ... )
    """

    spot: Any = check.field(check.sequence, above=0)
    scale: Any = check.field(check.sequence, minimum=0)
    rho: Any = check.field(parameters, minimum=-1, maximum=1)
    correlation: Any = check.field(_correlation)

    def __attrs_post_init__(self) -> None:
        for name in ("scale", "rho", "correlation"):
            if len(getattr(self, name)) != len(self.spot):
                raise ValueError(
                    f"{name} has {len(getattr(self, name))} entries, but spot has {len(self.spot)}"
                )
        OneFactorModel.__attrs_post_init__(self)
        _own_loadings(self.correlation, tuple(self.correlations(0.0)))

    @kept_driver
    def driver(self) -> Driver:
        return SquareRoot(**self._dynamics())

    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        rho, root = tuple(self.correlations(t)), np.sqrt(v[0])
        sigma = [self.levered(t, x[i]) * (scale * root) for i, scale in enumerate(self.scale)]
        own = _own_loadings(self.correlation, rho)
        return (
            [[s * shared] for s, shared in zip(sigma, rho, strict=True)],
            [[s * loading for loading in row] for s, row in zip(sigma, own, strict=True)],
        )
