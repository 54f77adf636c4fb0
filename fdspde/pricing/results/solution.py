"""Put questions to a finished estimator, solving again on the same paths where it must."""

from typing import Any

import attrs
import numpy as np

from ...arrays import Array
from ..contracts.base import American, Bermudan, European
from ..contracts.payoffs import Spike
from ..errors import warn
from ..estimation.estimator import Estimator, Summary
from ..estimation.runner import Runner
from ..market.black_scholes import invert, scalar_or_array
from ..methods.base import Sampler
from ..methods.expired import expired_values
from ..methods.job import Job, Query
from ..methods.layout import served
from ..methods.mixed_pde import MixedPDE
from ..methods.sweeps import Backward
from ..models.forwards import discounts_and_forwards
from .sensitivities import Difference

# A far strike is paid on paths too rare to have been drawn, which no spread over the drawn ones
# shows. So no error is claimed below this share of the tolerance.
_UNSEEN_SHARE = 0.05


@attrs.frozen(eq=False)
class Solution:
    """An estimator, read at one spot."""

    estimator: Estimator
    workers: int
    spot: tuple[float, ...]
    tolerance: Array | None
    """What it was refined to, if it was."""
    _summaries: dict[tuple[int, ...], Summary] = attrs.field(init=False, factory=dict)
    _exercised: list[Array] = attrs.field(init=False, factory=list)

    @property
    def job(self) -> Job:
        """What was priced."""
        return self.estimator.job

    @property
    def finest(self) -> Sampler:
        """The sampler with the finest grid."""
        samplers = self.estimator.samplers
        return samplers[max(samplers, key=lambda r: (r.space, r.time, r.rule))]

    @property
    def has_implied_volatility(self) -> bool:
        """Whether the contract is a European call or put."""
        return isinstance(self.job.contract, European) and self.job.payoff.quoted

    def holds(self, *derivative: int) -> bool:
        """Whether the first solve has the answer."""
        return self.finest.serves(Query((self.spot,), derivative))

    def _readings(self, query: Query, job: Job | None = None) -> list[Array]:
        estimator = self.estimator
        if job not in (None, self.job) or not self.finest.serves(query):
            with Runner(self.workers, progress=None) as runner:
                estimator = estimator.repeated(runner, job or self.job, query)
        return estimator.readings(query)

    def summary(self, *derivative: int) -> Summary:
        """The price, or its derivative along some assets."""
        if derivative not in self._summaries:
            query = Query((self.spot,), derivative)
            summary = self.estimator.summary(self._readings(query), exact=not derivative)
            if not derivative:
                self._exercised.append(self._exercise_value(query) > summary.value)
            self._summaries[derivative] = self._unless_exercised(summary, query)
        return self._summaries[derivative]

    def difference(self, jobs: Difference) -> Summary:
        """A weighted sum of the prices of several jobs, with weights that add up to 0."""
        query = Query((self.spot,))
        scaled = [[weight * part for part in self._readings(query, job)] for weight, job in jobs]
        summary = self.estimator.summary([np.sum(p, axis=0) for p in zip(*scaled, strict=True)])
        return self._unless_exercised(summary, None)

    def _exercise_value(self, query: Query) -> Any:
        """What exercise today pays. The solves leave that choice to this class."""
        contract = self.job.contract
        today = isinstance(contract, American) or (
            isinstance(contract, Bermudan) and not contract.dates[0]
        )
        return expired_values(self.job, query) if today else -np.inf

    def _unless_exercised(self, summary: Summary, query: Query | None) -> Summary:
        if not isinstance(self.job.contract, American | Bermudan):
            return summary
        if not self._exercised:
            self.summary()
        paid = self._exercise_value(query) if query else 0.0
        return summary._replace(value=np.where(self._exercised[0], paid, summary.value))

    def error(self) -> Array | None:
        """The bound on the price's error."""
        if self.tolerance is None:
            return None
        summary, contract = self.summary(), self.job.contract
        sampled = isinstance(contract, European) and np.repeat(
            np.greater(contract.maturities, 0), len(self.job.payoff.split())
        )
        return np.maximum(summary.error, _UNSEEN_SHARE * self.tolerance * sampled)

    def shaped(self, values: Array) -> Any:
        """One point's values, in the shape of the price."""
        return scalar_or_array(values[0].reshape(self.job.shape).copy())

    def floored(self, prices: Array) -> Array:
        """Noise may take the price of a far option below 0, which is then nearer the truth."""
        job = self.job
        signed = job.payoff.signed or getattr(job.contract, "rebate", 0) < 0
        return prices if signed else np.maximum(prices, 0.0)

    def implied(self, price: Any, noise: Any = 0.0, blank: bool = False) -> tuple[Any, list[str]]:
        """The implied volatility of a price that is known to within ``noise``, and complaints.

        With ``blank``, one that the noise leaves undetermined is NaN.
        """
        job = self.job
        if not self.has_implied_volatility:
            reason = "no implied volatility: it is defined for European calls and puts alone"
            return scalar_or_array(np.full(job.shape, np.nan)), [reason]
        *rows, doubt = discounts_and_forwards(job.model, self.spot[0], job.contract.maturities)
        column = job.shape[: len(job.shape) - len(job.payoff.shape)] + (1,) * len(job.payoff.shape)
        time, discount, forward = np.reshape([job.contract.maturities, *rows], (3, *column))
        volatility, reasons = invert(
            price / discount, job.payoff, forward, time, noise / discount, blank
        )
        return scalar_or_array(volatility), [doubt, *reasons] if doubt else reasons

    def served(self, point: tuple[float, ...], asset: int) -> Array:
        """The range of an asset's spot that can be read accurately, the others at ``point``."""
        grid, limits = getattr(self.estimator.method, "grid", None), served(self.job, point, asset)
        return limits if grid is None else np.clip(limits, *grid.axes[asset][[2, -3]])

    def _spots(self, count: int) -> Array:
        lowest, highest = self.served(self.spot, 0)
        return np.geomspace(lowest, highest, count)

    def curve(self) -> tuple[Array, Array, Array]:
        """Spots of the first asset, with their prices and standard errors."""
        spots = self._spots(101 if isinstance(self.finest, Backward) else 21)
        query = Query(tuple((spot, *self.spot[1:]) for spot in spots.tolist()))
        summary, shape = self.estimator.summary(self._readings(query), exact=True), self.job.shape
        prices = self.floored(np.maximum(summary.value, self._exercise_value(query)))
        return spots, prices.reshape(-1, *shape), summary.stderr.reshape(-1, *shape)

    def density(self, spots: tuple[float, ...]) -> tuple[Array, Array]:
        """The density and its standard error, by maturity and spot."""
        job, method = self.job, self.estimator.method
        smoothed = isinstance(method, MixedPDE) and getattr(method.stepper, "integrated", True)
        plain = isinstance(job.contract, European) and len(self.spot) == 1
        if not (smoothed and plain and job.contract.maturities[0]):
            raise ValueError(
                "density needs a European contract on one asset, a positive maturity, and "
                "MixedPDE with a stepper other than the paper's"
            )
        if min(spots) < 2 * job.pilot.shift[0]:
            warn(f"the density below {2 * job.pilot.shift[0]:g} is not resolved, as 0 absorbs")
        spikes = job.paying(Spike(spots, 1e-4 * job.pilot.core[0] * min(*spots, self.spot[0])))
        spikes = attrs.evolve(spikes, holdings=0 * spikes.holdings)
        summary = self.estimator.summary(self._readings(Query((self.spot,)), spikes))
        discount = discounts_and_forwards(job.model, self.spot[0], job.contract.maturities)[0][
            :, None
        ]
        shape = len(discount), -1
        return summary.value.reshape(shape) / discount, summary.stderr.reshape(shape) / discount

    def field(self) -> tuple[Array, Array, Array]:
        """Times, spots, and the value at each along one path."""
        sampler, spots = self.finest, self._spots(200)
        if not isinstance(sampler, Backward) or self.job.shape or len(self.spot) > 1:
            raise ValueError("kind='field' needs one strike and one asset, priced by MixedPDE")
        return sampler.times, spots, sampler.field(spots, self.job.seed)
