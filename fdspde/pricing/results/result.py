"""What :func:`price` returns."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ... import validation as check
from ...arrays import Array
from ..contracts.base import American, Barrier, Bermudan
from ..errors import warn
from ..market.black_scholes import scalar_or_array
from ..methods.exercise import ExerciseBoundary
from ..methods.sweeps import Backward
from . import display, plots, sensitivities
from .solution import Solution


class Estimate(NamedTuple):
    """A number, or an array of them, with its standard error.

    Example:
        >>> vega = fd.price(model, put, seed=0).sensitivity("v0")
        >>> round(vega.value), vega.stderr < 0.1
        (11, True)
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
        (5.09, -0.44, 7.7)
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._estimator = solution, solution.estimator
        self._job, self._spot = solution.job, solution.spot
        self._kept: dict[str, Any] = {}

    def _by_asset(self, order: int, part: str) -> Any:
        assets = len(self._spot)
        values = [
            self._solution.shaped(getattr(self._solution.summary(*sorted(axes)), part))
            for axes in np.ndindex(*(assets,) * order)
        ]
        if assets == 1:
            return values[0]
        return np.stack(values, axis=-1).reshape(*self._job.shape, *(assets,) * order)

    def _difference(self, jobs: sensitivities.Difference) -> Estimate:
        summary = self._solution.difference(jobs)
        return Estimate(self._solution.shaped(summary.value), self._solution.shaped(summary.stderr))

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
        return self._solution.shaped(self._solution.floored(self._solution.summary().value))

    @property
    def stderr(self) -> Any:
        """The price's sampling error alone."""
        return self._solution.shaped(self._solution.summary().stderr)

    @property
    def error(self) -> Any:
        """A 95% bound on the sampling, time, space, domain and exercise errors together.

        It is None if the method's settings were fixed, since one solve cannot know its bias.
        """
        error = self._solution.error()
        return None if error is None else self._solution.shaped(error)

    @property
    def _band(self) -> Any:
        return 2 * self.stderr if self.error is None else self.error

    @property
    def implied_vol(self) -> Any:
        """The Black-Scholes volatility of a European call or put, at the model's forward.

        Where none exists it is NaN, and an :class:`AccuracyWarning` says why. There is also a
        warning where the time value is smaller than the price's error; tables leave those blank.
        """
        volatility, reasons = self._solution.implied(self.price, self._band)
        for reason in reasons:
            warn(reason)
        return volatility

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
        """The second derivative in the spot. Several assets give it two last axes."""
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
        contract = self.contract
        knocked = isinstance(contract, Barrier) and contract.knock == "out" and not contract.dates
        knocked = knocked and not contract.corridor[0] < point[0] < contract.corridor[1]
        for asset, level in enumerate(point if contract.maturities[-1] and not knocked else ()):
            lowest, highest = self._solution.served(point, asset)
            if level != self._job.spot[asset] and not lowest <= level <= highest:
                raise ValueError(
                    f"spot={check.show(spot)} is outside the range that this solve serves "
                    f"accurately, {lowest:.6g} to {highest:.6g}; price a model with that spot"
                )
        return Result(attrs.evolve(self._solution, spot=point))

    @property
    def curve(self) -> SpotCurve:
        """The price over the spots that :meth:`at` serves."""
        if "curve" not in self._kept:
            self._kept["curve"] = SpotCurve(*self._solution.curve())
        return self._kept["curve"]

    def density(self, spots: ArrayLike) -> Estimate:
        """The density of the spot at maturity, under the forward measure, by one forward sweep.

        It is for a European contract on one asset under :class:`MixedPDE`. With several
        maturities the first axis runs over them.

        Args:
            spots: Where the density is wanted.
        """
        parts = self._solution.density(check.sequence("spots", spots, above=0))
        shape = np.shape(self.contract.maturity) + np.shape(spots)
        return Estimate(*(scalar_or_array(part.reshape(shape)) for part in parts))

    @property
    def exercise_boundary(self) -> ExerciseBoundary:
        """Where the fitted rule exercises, for a Bermudan or American option on one asset.

        With several strikes, ``spot`` and ``volatility`` gain a first axis for them.
        """
        sampler = self._solution.finest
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
        if self._solution.has_implied_volatility:
            columns["implied_vol"] = self._solution.implied(self.price, self._band, blank=True)[0]
        assets = range(len(self._spot))
        for name, order in (("delta", 1), ("gamma", 2)):
            for i in assets:
                if greeks or self._solution.holds(*(i,) * order):
                    columns[name + f"_{i}" * (len(assets) > 1)] = self._solution.shaped(
                        self._solution.summary(*(i,) * order).value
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
            return plots.field(*self._solution.field(), ax)
        if not job.payoff.shape:
            raise ValueError("kind='smile' needs a sequence of strikes")
        band = self._band
        lines, label = [self.price - band, self.price, self.price + band], "price"
        if self._solution.has_implied_volatility:
            lost = np.isnan(self._solution.implied(self.price, band, blank=True)[0])
            lines = [np.where(lost, np.nan, 100 * self._solution.implied(x)[0]) for x in lines]
            label = "implied volatility (%)"
        return plots.smile(self.contract.payoff.strike, job.contract.maturities, lines, label, ax)

    def _caption(self) -> str:
        grid = f", {self.nodes:,} nodes" if self.nodes else ""
        method = type(self._estimator.method).__name__
        spot = ", ".join(f"{spot:g}" for spot in self._spot)
        return f"{method} at spot {spot}: {self.paths:,} paths, {self.steps:,} steps{grid}"

    def __repr__(self) -> str:
        return display.text(self._caption(), self._columns(greeks=False))

    def _repr_html_(self) -> str:
        return display.html(self._caption(), self._columns(greeks=False))
