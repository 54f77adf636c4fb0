"""The vega of a model without a surface: the derivative in its own implied volatility.

The spot's volatility is multiplied by a factor ``c``. With ``sigma`` the model's implied volatility
at the forward and for the contract's maturity, ``vega = (d price / dc) / (d sigma / dc)`` at
``c = 1``. The denominator comes from pricing a put that is struck at the forward.
"""

from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from ...common.caching import cached_method
from ..contracts.european import European
from ..contracts.payoffs import Put
from ..market import black_scholes
from ..methods.full_monte_carlo import FullMonteCarlo
from ..methods.full_pde import FullPDE
from ..methods.method import Answer
from ..methods.mixed_pde import MixedPDE
from ..models.forwards import discounts_and_forwards
from .differences import scaling_derivative
from .solution import Solution

# The put is priced to the same multiple of its default tolerance as the contract was, but to no
# less than this, so that it does not take far longer than the contract.
_LEAST_TOLERANCE_MULTIPLE = 0.02

# A coarser put would spoil the vega. A contract that was priced with fixed settings gets this too.
_MOST_TOLERANCE_MULTIPLE = 4.0

# If the asset has no model of its own, the put is simulated. A finer multiple would be too slow.
_SIMULATED_TOLERANCE_MULTIPLE = 25.0

# The implied volatility ignores the factor if d sigma / dc is below this, which is mere rounding.
_LEAST_RISE = 1e-6

# A rise of fewer standard errors than this may be noise, and is not divided by.
_LEAST_RISE_IN_STDERRS = 3


class _VolatilityRise(NamedTuple):
    """``d sigma / dc`` with its errors."""

    value: float
    stderr: float
    error: float


@attrs.frozen
class _PutOnOneAsset:
    """The payoff of a put on one of several assets."""

    asset: int
    strike: float

    def __call__(self, spot: Array) -> Array:
        return np.maximum(self.strike - spot[self.asset], 0)


@cached_method
def model_vega(solution: Solution, asset: int) -> Answer:
    """The derivative in an asset's implied volatility at the forward, by point and price."""
    in_factor = scaling_derivative(solution, (asset,))
    members = solution.problem.strip.members
    rises = [_volatility_rise(solution, asset, terms.maturity) for terms in members]
    rise, rise_stderr, rise_error = np.transpose(rises)
    vega = in_factor.value / rise
    # The two solves share their seed, so their noises are added as if they were fully correlated.
    return Answer(
        value=vega,
        stderr=(in_factor.stderr + np.abs(vega) * rise_stderr) / rise,
        error=(in_factor.error + np.abs(vega) * rise_error) / rise,
    )


@cached_method
def _volatility_rise(solution: Solution, asset: int, maturity: float) -> _VolatilityRise:
    if not maturity:  # an expired contract has a vega of 0, whatever that is divided by
        return _VolatilityRise(1.0, 0.0, 0.0)
    put, discounted_forward = _put_at_forward(solution, asset, maturity)
    # In units of the discounted forward, both the forward and the strike are 1.
    deviation = black_scholes.implied_deviation(-1, 1.0, 1.0, put.value() / discounted_forward)
    put_vega = discounted_forward * np.sqrt(maturity) * black_scholes.vega(1.0, 1.0, deviation)
    in_factor = scaling_derivative(put, (asset if put.assets > 1 else 0,))
    rise = _VolatilityRise(*((part / put_vega).item() for part in in_factor))
    if not rise.value > max(_LEAST_RISE, _LEAST_RISE_IN_STDERRS * rise.stderr):
        raise ValueError(
            f"vega needs a volatility that can be raised, but at maturity {maturity:g} the implied "
            f"volatility of this {type(solution.problem.model).__name__} ignores a factor on it"
        )
    return rise


def _put_at_forward(solution: Solution, asset: int, maturity: float) -> tuple[Solution, float]:
    """The solution for a put that is struck at an asset's forward, and the discounted forward."""
    frame = solution.problem.frame
    model = frame.parts[asset].model if frame.parts else frame.model
    if model.dimension > 1:
        forward = frame.spot[asset] * frame.growth(maturity)[asset]
        put = European(_PutOnOneAsset(asset, forward), maturity)
        solved = solution.solve_another(put, FullMonteCarlo(), _SIMULATED_TOLERANCE_MULTIPLE)
        return solved, forward * np.exp(-frame.interest(maturity))
    (discount,), (forward,), _ = discounts_and_forwards(model, model.spot, [maturity])
    put = European(Put(forward), maturity)
    on_grid = isinstance(solution.run.method, FullPDE) and model is frame.model
    method, multiple = FullPDE() if on_grid else MixedPDE(), _tolerance_multiple(solution)
    return solution.solve_another(put, method, multiple, model), forward * discount


def _tolerance_multiple(solution: Solution) -> float:
    if solution.tolerance is None:
        return _MOST_TOLERANCE_MULTIPLE
    finest = np.min(solution.tolerance / solution.survey.default_tolerance)
    return float(np.clip(finest, _LEAST_TOLERANCE_MULTIPLE, _MOST_TOLERANCE_MULTIPLE))
