"""Heston's model with several variances."""

from typing import Any

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...drivers.base import Driver
from ...drivers.independent import Independent
from ...drivers.square_root import SquareRoot
from .base import AssetModel, named, parameters
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class MultiFactorHeston(AssetModel):
    r"""Independent Heston variances that add up.

    .. math:: dS/S = (r - q)\,dt + \sum_k \sqrt{V_k}\,dW_k, \qquad
              dV_k = \kappa_k(\theta_k - V_k)\,dt + \xi_k \sqrt{V_k}\,dB_k

    Args:
        v0: The variances today.
        kappa: Like the next three, one entry for each factor: a number or a function of time.
        theta: The levels of reversion.
        vol_of_vol: The volatilities of the variances.
        rho: The correlation of each ``W_k`` with its ``B_k``.

    The other parameters are those of :class:`AssetModel`.

    Example:
        >>> model = fd.MultiFactorHeston(
        ...     spot=100, v0=[0.02, 0.03], kappa=[0.5, 4], theta=[0.03, 0.02],
        ...     vol_of_vol=[0.2, 0.5], rho=[-0.8, -0.3],
        ... )
    """

    v0: Any = check.field(check.sequence, minimum=0)
    kappa: Any = check.field(parameters, minimum=0)
    theta: Any = check.field(parameters, minimum=0)
    vol_of_vol: Any = check.field(parameters, minimum=0)
    rho: Any = check.field(parameters, minimum=-1, maximum=1)

    def __attrs_post_init__(self) -> None:
        AssetModel.__attrs_post_init__(self)
        for name in ("kappa", "theta", "vol_of_vol", "rho"):
            if len(getattr(self, name)) != len(self.v0):
                raise ValueError(
                    f"{name} has {len(getattr(self, name))} entries, but v0 has {len(self.v0)}"
                )

    @kept_driver
    def driver(self) -> Driver:
        factors = zip(self.v0, self.kappa, self.theta, self.vol_of_vol, strict=True)
        return Independent(
            [
                SquareRoot(v0=v0, kappa=kappa, theta=theta, volatility=named("vol_of_vol", xi))
                for v0, kappa, theta, xi in factors
            ]
        )

    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        spot, rho = self.levered(t, x), np.array(self.correlations(t))[:, None]
        own = np.sqrt(((1 - rho**2) * v).sum(axis=0))
        return [[spot * shared for shared in rho * np.sqrt(v)]], [[spot * own]]
