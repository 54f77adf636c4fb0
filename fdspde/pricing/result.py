"""What :func:`price` returns."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import validation as check
from ..arrays import Array
from . import display, plots, sensitivities
from .black_scholes import invert, scalar_or_array
from .contracts import American, Barrier, Bermudan, European
from .errors import warn
from .estimator import Estimator, Summary
from .exercise import ExerciseBoundary
from .job import Job, Query
from .layout import served
from .methods.base import Sampler
from .methods.mixed_pde import MixedPDE
from .methods.sweeps import Backward
from .payoffs import Call, Function, Put, Spike
from .runner import Runner


class Estimate(NamedTuple):
    """A number, or an array of them, with its standard error.

    Example:
        >>> vega = fd.price(model, put, seed=0).sensitivity("v0")
        >>> round(vega.value), vega.stderr < 0.1
        (10, True)
    """

    value: Any
    """The estimate."""
    stderr: Any
    """Its sampling error."""


class SpotCurve(NamedTuple):
    """The price over a range of spots, which is the first axis of each array.

    Example:
        >>> curve = fd.price(model, put, seed=0).curve
        >>> bool(np.all(np.diff(curve.price) < 0))
        True
    """

    spot: Array
    """The spots; with several assets, those of the first, the others being held."""
    price: Array
    """The prices."""
    stderr: Array
    """Their sampling errors."""


class Result:
    """A price with its errors and Greeks. :func:`price` makes it.

    Each number is a float, or an array by maturity and then by strike if those were sequences.
    What the first solve does not hold is computed when you ask for it, on the same paths, and kept.
    That is so for theta and the sensitivities, and for anything at other spots, delta and gamma
    included, under a Monte-Carlo method or with several European strikes.

    Example:
        >>> result = fd.price(model, put, tolerance=0.003, seed=0)
        >>> round(result.price, 2), round(result.delta, 2), round(result.at(spot=95).price, 1)
        (5.09, -0.44, 7.6)
    """

    def __init__(
        self, estimator: Estimator, workers: int, spot: tuple[float, ...], tolerance: Array | None
    ) -> None:
        self._estimator, self._job, self._workers = estimator, estimator.job, workers
        self._spot, self._tolerance = spot, tolerance
        self._kept: dict[Any, Any] = {}

    def _readings(self, query: Query, job: Job | None = None) -> list[Array]:
        estimator = self._estimator
        if job not in (None, self._job) or not estimator.terms[0].samplers[0].serves(query):
            with Runner(self._workers, progress=None) as runner:
                estimator = estimator.repeated(runner, job or self._job, query)
        return estimator.readings(query)

    def _summary(self, *derivative: int) -> Summary:
        if derivative not in self._kept:
            readings = self._readings(Query((self._spot,), derivative))
            self._kept[derivative] = self._estimator.summary(readings, exact=not derivative)
        return self._kept[derivative]

    def _shaped(self, values: Array) -> Any:
        return scalar_or_array(values[0].reshape(self._job.shape).copy())

    def _floored(self, prices: Array) -> Array:
        """Noise may take the price of a far option below 0, which is then nearer the truth."""
        signed = isinstance(self._job.payoff, Function) or getattr(self.contract, "rebate", 0) < 0
        return prices if signed else np.maximum(prices, 0.0)

    def _by_asset(self, order: int, part: str) -> Any:
        assets = len(self._spot)
        values = [
            self._shaped(getattr(self._summary(*sorted(axes)), part))
            for axes in np.ndindex(*(assets,) * order)
        ]
        if assets == 1:
            return values[0]
        return np.stack(values, axis=-1).reshape(*self._job.shape, *(assets,) * order)

    def _difference(self, jobs: sensitivities.Difference) -> Estimate:
        query = Query((self._spot,))
        scaled = [
            [weight * reading for reading in self._readings(query, job)] for weight, job in jobs
        ]
        summary = self._estimator.summary(
            [np.sum(parts, axis=0) for parts in zip(*scaled, strict=True)]
        )
        return Estimate(self._shaped(summary.value), self._shaped(summary.stderr))

    @property
    def model(self) -> Any:
        """The model that was priced."""
        return self._job.model

    @property
    def contract(self) -> Any:
        """The contract that was priced."""
        return self._job.contract

    @property
    def spot(self) -> Any:
        """The spot that the numbers are for."""
        return self._spot[0] if len(self._spot) == 1 else self._spot

    @property
    def price(self) -> Any:
        """The price today, in the currency of the spot."""
        return self._shaped(self._floored(self._summary().value))

    @property
    def stderr(self) -> Any:
        """The price's sampling error alone."""
        return self._shaped(self._summary().stderr)

    @property
    def error(self) -> Any:
        """A 95% bound on the sampling, time, space, domain and exercise errors together.

        It is None if the method's settings were fixed, since one solve cannot know its bias.
        """
        summary = self._summary()
        complete = self._tolerance is not None and len(summary.biases) == len(self._estimator.plan)
        return self._shaped(summary.error) if complete else None

    @property
    def implied_vol(self) -> Any:
        """The Black-Scholes volatility of a European call or put, at the model's forward.

        Where none exists it is NaN, and an :class:`AccuracyWarning` says why.
        """
        volatility, reasons = self._implied(self.price)
        for reason in reasons:
            warn(reason)
        return volatility

    def _implied(self, price: Any) -> tuple[Any, list[str]]:
        job, frame = self._job, self._job.frame
        if not (isinstance(job.contract, European) and isinstance(job.payoff, Call | Put)):
            reason = "no implied volatility: it is defined for European calls and puts alone"
            return scalar_or_array(np.full(job.shape, np.nan)), [reason]
        rows = []
        for t in job.contract.maturities:
            paid = sum(
                amount / frame.growth(time)[0] for time, amount in job.model.dividends if time <= t
            )
            rows.append(
                (t, frame.present(t), max(self._spot[0] - paid, 1e-300) * frame.growth(t)[0])
            )
        column = np.shape(job.contract.maturity) + (1,) * len(job.payoff.shape)
        time, discount, forward = np.transpose(rows).reshape(3, *column)
        noise = 2 * self.stderr if self.error is None else self.error
        volatility, reasons = invert(price / discount, job.payoff, forward, time, noise / discount)
        return scalar_or_array(volatility), reasons

    @property
    def delta(self) -> Any:
        """The derivative in the spot. With several assets, a last axis runs over them."""
        return self._by_asset(1, "value")

    @property
    def delta_stderr(self) -> Any:
        """Its sampling error."""
        return self._by_asset(1, "stderr")

    @property
    def gamma(self) -> Any:
        """The second derivative in the spot. With several assets, the last two axes run over them."""
        return self._by_asset(2, "value")

    @property
    def gamma_stderr(self) -> Any:
        """Its sampling error."""
        return self._by_asset(2, "stderr")

    def _theta(self) -> Estimate:
        if not self._job.contract.maturities[0]:
            raise ValueError("theta does not exist at a maturity of 0")
        if "theta" not in self._kept:
            self._kept["theta"] = self._difference(sensitivities.in_time(self._job))
        return self._kept["theta"]

    @property
    def theta(self) -> Any:
        """The change per year as time passes, with the spot and V held.

        For the model parameter of the same name, use ``sensitivity("theta")``.
        """
        return self._theta().value

    @property
    def theta_stderr(self) -> Any:
        """Its sampling error."""
        return self._theta().stderr

    def sensitivity(self, name: str, index: Any = None) -> Estimate:
        """The derivative in a model parameter, by differences on common random numbers.

        Args:
            name: Such as ``"v0"``, ``"rho"`` or ``"rate"``. A curve is shifted in parallel.
            index: Which entry of a sequence, or which pair of a correlation matrix.
        """
        if name == "spot":
            delta = Estimate(self.delta, self.delta_stderr)
            return (
                delta
                if index is None
                else Estimate(*(np.take(part, index, axis=-1) for part in delta))
            )
        return self._difference(sensitivities.in_parameter(self._job, name, index))

    def _served(self) -> Array:
        grid = getattr(self._estimator.method, "grid", None)
        limits = served(self._job)
        if grid is not None:
            ends = np.array([axis[[0, -1]] for axis in grid.axes]).T
            limits = np.clip(limits, *(ends + np.outer([0.05, -0.05], ends[1] - ends[0])))
        return np.array(
            [np.minimum(limits[0], self._job.spot), np.maximum(limits[1], self._job.spot)]
        )

    def at(self, spot: ArrayLike) -> "Result":
        """The result at another spot, with its own errors, from the same solve.

        Args:
            spot: One for each asset, within three standard deviations of the model's. Farther
                ones are refused, since the grid thins out there.
        """
        point = check.sequence("spot", spot, above=0)
        if len(point) != len(self._spot):
            raise ValueError(
                f"spot must have {len(self._spot)} entries, got {len(point)}; see curve for many"
            )
        lowest, highest = self._served()
        contract = self.contract
        knocked = isinstance(contract, Barrier) and contract.knock == "out" and not contract.dates
        knocked = knocked and not contract.corridor[0] < point[0] < contract.corridor[1]
        if (
            contract.maturities[-1]
            and not knocked
            and not np.all((lowest <= point) & (point <= highest))
        ):
            raise ValueError(
                f"spot={check.show(spot)} is outside the range that this solve serves accurately, "
                f"{check.show(lowest.round(6))} to {check.show(highest.round(6))}; price a model with that spot"
            )
        return Result(self._estimator, self._workers, point, self._tolerance)

    @property
    def curve(self) -> SpotCurve:
        """The price over the spots that :meth:`at` serves."""
        if "curve" not in self._kept:
            free = isinstance(self._finest(), Backward)
            spots = np.geomspace(*self._served()[:, 0], 101 if free else 21)
            query = Query(tuple((spot, *self._spot[1:]) for spot in spots.tolist()))
            summary = self._estimator.summary(self._readings(query), exact=True)
            parts = self._floored(summary.value), summary.stderr
            self._kept["curve"] = SpotCurve(
                spots, *(part.reshape(-1, *self._job.shape) for part in parts)
            )
        return self._kept["curve"]

    def density(self, spots: ArrayLike) -> Estimate:
        """The density of the spot at maturity, under the forward measure, by one forward sweep.

        It is for a European contract on one asset under :class:`MixedPDE`. With several
        maturities the first axis runs over them.

        Args:
            spots: Where the density is wanted.
        """
        job, method = self._job, self._estimator.method
        smoothed = isinstance(method, MixedPDE) and (
            method.stepper is None or method.stepper.integrated
        )
        if not (
            smoothed
            and isinstance(job.contract, European)
            and len(self._spot) == 1
            and job.contract.maturities[0]
        ):
            raise ValueError(
                "density needs a European contract on one asset, a positive maturity, and MixedPDE "
                "with a stepper other than the paper's"
            )
        where = check.sequence("spots", spots, above=0)
        spike = Spike(where, 1e-4 * job.pilot.core[0] * min(*where, self._spot[0]))
        dense = job.paying(spike)
        dense = attrs.evolve(dense, holdings=0 * dense.holdings)
        summary = self._estimator.summary(self._readings(Query((self._spot,)), dense))
        discount = np.array([[job.frame.present(t)] for t in job.contract.maturities])
        shape = np.shape(job.contract.maturity) + np.shape(spots)
        parts = (
            part.reshape(len(discount), -1) / discount for part in (summary.value, summary.stderr)
        )
        return Estimate(*(scalar_or_array(part.reshape(shape)) for part in parts))

    @property
    def exercise_boundary(self) -> ExerciseBoundary:
        """Where the fitted rule exercises, for a Bermudan or American option on one asset.

        With several strikes, ``spot`` and ``volatility`` gain a first axis for them.
        """
        sampler = self._finest()
        exercisable = isinstance(self.contract, American | Bermudan)
        if not (exercisable and isinstance(sampler, Backward) and len(self._spot) == 1):
            raise ValueError(
                "exercise_boundary needs a live Bermudan or American option on one asset"
            )
        times, volatility, spot = zip(*sampler.boundaries(), strict=True)
        shape = (*self._job.shape, *spot[0].shape)
        return ExerciseBoundary(times[0], np.reshape(volatility, shape), np.reshape(spot, shape))

    @property
    def seed(self) -> int:
        """The seed that repeats this result, also if none was given."""
        return self._job.seed

    @property
    def paths(self) -> int:
        """The paths simulated, over all resolutions."""
        return sum(term.paths for term in self._estimator.terms)

    @property
    def steps(self) -> int:
        """The time steps of the finest resolution."""
        return max(len(term.samplers[0].times) - 1 for term in self._estimator.terms)

    @property
    def nodes(self) -> int:
        """The nodes of the finest grid, over all axes; 0 for a method without one."""
        return max(math.prod(term.samplers[0].nodes or [0]) for term in self._estimator.terms)

    def _columns(self, greeks: bool) -> dict[str, Any]:
        job = self._job
        columns = {
            "maturity": np.reshape(self.contract.maturity, (-1,) + (1,) * len(job.payoff.shape))
        }
        if hasattr(job.payoff, "strike"):
            columns["strike"] = job.payoff.strike
        columns |= {"price": self.price, "stderr": self.stderr}
        if self.error is not None:
            columns["error"] = self.error
        if isinstance(job.contract, European) and isinstance(job.payoff, Call | Put):
            columns["implied_vol"] = self._implied(self.price)[0]
        assets = range(len(self._spot))
        for name, order in (("delta", 1), ("gamma", 2)):
            for i in assets:
                if greeks or self._estimator.terms[0].samplers[0].serves(
                    Query((self._spot,), (i,) * order)
                ):
                    columns[name + f"_{i}" * (len(assets) > 1)] = self._shaped(
                        self._summary(*(i,) * order).value
                    )
        arrays = np.broadcast_arrays(*columns.values())
        return {name: array.ravel().tolist() for name, array in zip(columns, arrays, strict=True)}

    def to_dict(self) -> dict[str, list[float]]:
        """Plain columns with one row for each price, as ``pandas.DataFrame`` takes them."""
        return self._columns(greeks=True)

    def plot(self, kind: str | None = None, ax: Any = None) -> Any:
        """Draw the result with Matplotlib, and return the axes.

        Args:
            kind: ``"curve"``, the price over spots; ``"smile"``, implied volatility (or price) over
                strikes, with error bands; ``"boundary"``, where to exercise; or ``"field"``, the
                value u(t, x) along one path. By default the smile if there are several strikes,
                the boundary if there is early exercise, and otherwise the curve.
            ax: Axes to draw on. By default new ones.
        """
        job = self._job
        if kind is None:
            exercisable = isinstance(self.contract, American | Bermudan) and len(self._spot) == 1
            kind = "smile" if job.payoff.shape else "boundary" if exercisable else "curve"
        check.choice("kind", kind, among=("curve", "smile", "boundary", "field"))
        if kind == "curve":
            return plots.curve(self.curve, ax)
        if kind == "boundary":
            return plots.boundary(self.exercise_boundary, ax)
        if kind == "field":
            return plots.field(*self._field(), ax)
        if not job.payoff.shape:
            raise ValueError("kind='smile' needs a sequence of strikes")
        band = 2 * self.stderr if self.error is None else self.error
        lines, label = [self.price - band, self.price, self.price + band], "price"
        if "implied_vol" in self._columns(greeks=False):
            lines, label = (
                [100 * self._implied(line)[0] for line in lines],
                "implied volatility (%)",
            )
        return plots.smile(job.payoff.strike, job.contract.maturities, lines, label, ax)  # type: ignore[attr-defined]

    def _finest(self) -> Sampler:
        samplers = self._estimator.samplers
        return samplers[max(samplers, key=lambda r: (r.space, r.time, r.rule))]

    def _field(self) -> tuple[Array, Array, Array]:
        sampler = self._finest()
        if not isinstance(sampler, Backward) or self._job.shape or len(self._spot) > 1:
            raise ValueError("kind='field' needs one strike and one asset, priced by MixedPDE")
        spots = np.geomspace(*self._served()[:, 0], 200)
        return sampler.times, spots, sampler.field(spots, self.seed)

    def _caption(self) -> str:
        grid = f", {self.nodes:,} nodes" if self.nodes else ""
        method = type(self._estimator.method).__name__
        spot = ", ".join(f"{spot:g}" for spot in self._spot)
        return f"{method} at spot {spot}: {self.paths:,} paths, {self.steps:,} steps{grid}"

    def __repr__(self) -> str:
        return display.text(self._caption(), self._columns(greeks=False))

    def _repr_html_(self) -> str:
        return display.html(self._caption(), self._columns(greeks=False))
