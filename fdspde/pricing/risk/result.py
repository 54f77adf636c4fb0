"""What :func:`price` returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array
from .. import display
from ..errors import warn
from ..market.black_scholes import scalar_or_array
from ..methods.audit import Audit
from ..methods.grid.exercise_boundary import ExerciseBoundary
from ..methods.method import Answer
from ..methods.today import opening
from . import plots
from .differences import in_time
from .risk import Risk
from .shifts import restored
from .solution import Solution
from .table import Sensitivities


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
    That is so for theta, vega and the sensitivities, and for anything at other spots, delta and
    gamma included, under a Monte-Carlo method or with several European strikes.

    Example:
        >>> result = fd.price(model, put, tolerance=0.003, seed=0)
        >>> round(result.price, 2), round(result.delta, 2), round(result.at(spot=95).price, 1)
        (5.09, -0.44, 7.7)
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._run = solution, solution.run
        self._problem, self._strip = solution.problem, solution.problem.strip
        self._assets = self._problem.frame.dimension
        self._kept: dict[str, Any] = {}

    def _derivatives(self, order: int, part: Callable[..., Array | None]) -> Any:
        """A part of the solution for each derivative of an order."""
        axes = (self._assets,) * order
        values = [part(*sorted(derivative)) for derivative in np.ndindex(*axes)]
        if values[0] is None:
            return None
        shape = self._solution.shape + axes * (self._assets > 1)
        return scalar_or_array(np.moveaxis(np.array(values), 0, -1).reshape(shape))

    def _estimate(self, answer: Answer) -> Estimate:
        return Estimate(*map(self._solution.shaped, answer[:2]))

    @property
    def model(self) -> Any:
        """The model that was priced."""
        return self._problem.model

    @property
    def contract(self) -> Any:
        """The contract that was priced."""
        return self._strip.contract

    @property
    def spot(self) -> Any:
        """The spot that the numbers are for."""
        points = self._solution.points
        return points[0] if self._assets > 1 else scalar_or_array(np.squeeze(points))

    @property
    def price(self) -> Any:
        """The price today, in the currency of the spot."""
        return self._derivatives(0, self._solution.value)

    @property
    def stderr(self) -> Any:
        """The price's sampling error alone."""
        return self._derivatives(0, self._solution.stderr)

    @property
    def error(self) -> Any:
        """A 95% bound on the sampling, time, space, domain and exercise errors together.

        It is None if the method's settings were fixed, since one solve cannot know its bias.
        """
        return self._derivatives(0, self._solution.error)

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
        return self._derivatives(1, self._solution.value)

    @property
    def delta_stderr(self) -> Any:
        """Its sampling error."""
        return self._derivatives(1, self._solution.stderr)

    @property
    def delta_error(self) -> Any:
        """A 95% bound on all of its errors together, like :attr:`error`; None where that is."""
        return self._derivatives(1, self._solution.error)

    @property
    def gamma(self) -> Any:
        """The second derivative in the spot. Several assets give it two last axes."""
        return self._derivatives(2, self._solution.value)

    @property
    def gamma_stderr(self) -> Any:
        """Its sampling error."""
        return self._derivatives(2, self._solution.stderr)

    @property
    def gamma_error(self) -> Any:
        """A 95% bound on all of its errors together, like :attr:`error`; None where that is."""
        return self._derivatives(2, self._solution.error)

    def _theta(self) -> Estimate:
        if not self._strip.maturities[0]:
            raise ValueError("theta does not exist at a maturity of 0")
        if "theta" not in self._kept:
            self._kept["theta"] = in_time(self._solution)
        return self._estimate(self._kept["theta"])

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

    @property
    def _risk(self) -> Risk:
        if "risk" not in self._kept:
            self._kept["risk"] = Risk(self._solution)
        return self._kept["risk"]

    def _vega(self, part: int) -> Any:
        return self._derivatives(1, lambda asset: self._risk.vega()[asset][part])

    @property
    def vega(self) -> Any:
        """The derivative in implied volatility, per 1.00 of it; divide by 100 for one point.

        Under :class:`LocalVol` and a model from :func:`calibrate`, all of the surface's quotes rise
        alike, and the model is fitted again. Under any other, the spot's volatility is scaled up,
        and the rise is that of the implied volatility at the forward, for the contract's maturity.
        With several assets, a last axis runs over them. See :doc:`/risk`.
        """
        return self._vega(0)

    @property
    def vega_stderr(self) -> Any:
        """Its sampling error."""
        return self._vega(1)

    @property
    def vega_error(self) -> Any:
        """A 95% bound on all of its errors together, like :attr:`error`; None where that is."""
        return None if self._solution.tolerance is None else self._vega(2)

    def sensitivity(self, name: str, index: Any = None) -> Estimate:
        """The derivative in an input of the model, by differences on common random numbers.

        Args:
            name: A parameter, such as ``"v0"``, ``"rate"`` or ``"jumps.intensity"``;
                ``"dividends"``, for their amounts; ``"leverage"``, for a number added to it, which
                counts as 1 if there is none; or ``"surface"``, for the quotes of a model that has
                one.
            index: Which entry of a sequence, pair of a correlation matrix, bucket of a
                :class:`Curve`, dividend or expiry, counted from 0; ``(entry, bucket)`` in a
                sequence of curves. With no bucket, dividend or expiry, all are shifted in parallel.
        """
        index = restored(index)
        if name == "spot":
            delta = Estimate(self.delta, self.delta_stderr)
            return (
                delta
                if index is None
                else Estimate(*(np.take(part, index, axis=-1) for part in delta))
            )
        return self._estimate(self._risk.answer(name, index))

    def sensitivities(self, *names: str) -> Sensitivities:
        """A table of each :meth:`sensitivity` with its errors, bucket by bucket.

        Args:
            names: As for :meth:`sensitivity`. By default all that the model has.
        """
        prices = {name: column for name, column in self._labels().items() if len(set(column)) > 1}
        bounded = self._solution.tolerance is not None
        return Sensitivities(self._caption(), self._risk.rows(names), prices, bounded)

    def at(self, spot: ArrayLike) -> "Result":
        """The result at other spots, with its own errors, from the same solve.

        Args:
            spot: One for each asset; or several of a lone asset, and then each number gains a first
                axis for them. They must be within three standard deviations of the model's, since
                the grid thins out beyond.
        """
        given, frame = check.sequence("spot", spot, above=0), self._problem.frame
        if self._assets > 1 and len(given) != self._assets:
            raise ValueError(f"spot must have {self._assets} entries, got {len(given)}")
        points = (given,) if self._assets > 1 else tuple((level,) for level in given)
        # Where the contract ends today, no grid is needed.
        alive = opening(self._strip.members[-1], frame, np.transpose(points)).alive
        for point in (point for point, needed in zip(points, alive, strict=True) if needed):
            for asset, level in enumerate(point):
                lowest, highest = self._solution.served(point, asset)
                if level != frame.spot[asset] and not lowest <= level <= highest:
                    raise ValueError(
                        f"spot={check.show(np.squeeze(point))} is outside the range that this "
                        f"solve serves accurately, {lowest:.6g} to {highest:.6g}; price a model "
                        "with that spot"
                    )
        return Result(attrs.evolve(self._solution, points=points))

    @property
    def curve(self) -> SpotCurve:
        """The price over the spots that :meth:`at` serves."""
        if "curve" not in self._kept:
            self._kept["curve"] = SpotCurve(*self._solution.curve())
        return self._kept["curve"]

    def density(self, spots: ArrayLike) -> Estimate:
        """The density of the spot at maturity, under the forward measure, by one forward sweep.

        It is for a European contract on one asset under :class:`MixedPDE` or :class:`FullPDE`.
        With several maturities the first axis runs over them.

        Args:
            spots: Where the density is wanted.
        """
        parts = self._solution.density(check.sequence("spots", spots, above=0))
        rest = self._solution.shape[: len(self._solution.shape) - np.ndim(self._strikes)]
        shape = rest + np.shape(spots)
        return Estimate(*(scalar_or_array(part.reshape(shape)) for part in parts))

    @property
    def _strikes(self) -> Any:
        return self._strip.contract.columns().get("strike")

    @property
    def _has_boundary(self) -> bool:
        return self._strip.members[0].exercisable and self._assets == 1

    @property
    def exercise_boundary(self) -> ExerciseBoundary:
        """Where the fitted rule exercises, for a contract with early exercise on one asset.

        With several strikes, ``spot`` and ``volatility`` gain a first axis for them.
        """
        if not (found := self._run.boundaries() if self._has_boundary else []):
            raise ValueError(
                "exercise_boundary needs a live Bermudan or American option on one asset"
            )
        times, volatility, spot = zip(*found, strict=True)
        shape = (*self._strip.shape, *spot[0].shape)
        return ExerciseBoundary(times[0], np.reshape(volatility, shape), np.reshape(spot, shape))

    @property
    def method(self) -> str:
        """The name of the method that gave the price, such as ``"MixedPDE"``."""
        return type(self._run.method).__name__

    @property
    def audit(self) -> Audit | None:
        """The simulation that checked the price at the model's spot, or None if it needed none.

        A grid's price needs one if it rests on trying the contract's terms, or on a continuous
        state. See :ref:`audit`.
        """
        if (audit := self._solution.audit) is None:
            return None
        parts = (part.reshape(self._strip.shape) for part in audit)
        return Audit(*(part.copy() if part.ndim else part.item() for part in parts))

    @property
    def seed(self) -> int:
        """The seed that repeats this result, also if none was given."""
        return self._problem.seed

    @property
    def paths(self) -> int:
        """The paths simulated, over all resolutions; 0 for a method that draws none."""
        return self._run.size[0]

    @property
    def steps(self) -> int:
        """The time steps of the finest resolution."""
        return self._run.size[1]

    @property
    def nodes(self) -> int:
        """The nodes of the finest grid, over all axes; 0 for a method without one."""
        return self._run.size[2]

    def _labels(self) -> dict[str, Any]:
        """Columns that say which price each row is for."""
        labels = {"maturity": self._strip.maturities[-1]} | self._strip.contract.columns()
        if len(self._solution.points) > 1:
            labels = {"spot": tuple(self.spot)} | labels
        grids = np.meshgrid(*map(np.ravel, labels.values()), indexing="ij")
        return {name: grid.ravel().tolist() for name, grid in zip(labels, grids, strict=True)}

    def _columns(self, greeks: bool) -> dict[str, Any]:
        solution = self._solution
        columns = self._labels() | {"price": self.price, "stderr": self.stderr}
        if self.error is not None:
            columns["error"] = self.error
        if solution.quoted:
            columns["implied_vol"] = solution.implied(self.price, self._band, blank=True)[0]
        for name, order in (("delta", 1), ("gamma", 2)):
            for i in range(self._assets):
                if greeks or solution.holds(*(i,) * order):
                    columns[name + f"_{i}" * (self._assets > 1)] = solution.value(*(i,) * order)
        return {name: np.ravel(column).tolist() for name, column in columns.items()}

    def to_dict(self) -> dict[str, list[float]]:
        """Plain columns with one row for each price, as ``pandas.DataFrame`` takes them."""
        return self._columns(greeks=True)

    def plot(self, kind: str | None = None, ax: Any = None) -> Any:
        """Draw the result with Matplotlib, and return the axes.

        Args:
            kind: ``"curve"``, the price over spots; ``"smile"``, implied volatility (or price) over
                strikes, with error bands; ``"boundary"``, where to exercise; or ``"field"``, the
                value u(t, x) along one path, which under :class:`FullPDE` is the median of V.
                By default the smile if there are several strikes,
                the boundary if there is early exercise, and otherwise the curve.
            ax: Axes to draw on. By default new ones.
        """
        smiles = bool(np.ndim(self._strikes))
        if kind is None:
            kind = "smile" if smiles else "boundary" if self._has_boundary else "curve"
        check.choice("kind", kind, among=("curve", "smile", "boundary", "field"))
        if kind == "curve":
            return plots.curve(self.curve, ax)
        if kind == "boundary":
            return plots.boundary(self.exercise_boundary, ax)
        if kind == "field":
            return plots.field(*self._solution.field(), ax)
        if not smiles or len(self._solution.points) > 1:
            raise ValueError("kind='smile' needs a sequence of strikes, at one spot")
        band = self._band
        lines, label = [self.price - band, self.price, self.price + band], "price"
        if self._solution.quoted:
            lost = np.isnan(self._solution.implied(self.price, band, blank=True)[0])
            lines = [np.where(lost, np.nan, 100 * self._solution.implied(x)[0]) for x in lines]
            label = "implied volatility (%)"
        return plots.smile(self._strikes, self._strip.maturities, lines, label, ax)

    def _caption(self) -> str:
        grid = f", {self.nodes:,} nodes" if self.nodes else ""
        (point, *more), audit = self._solution.points, self._solution.audit
        place = f"{1 + len(more)} spots" if more else "spot " + ", ".join(f"{s:g}" for s in point)
        paths = f"{self.paths:,} paths, " if self.paths else ""
        caption = f"{self.method} at {place}: {paths}{self.steps:,} steps{grid}"
        if audit is None:
            return caption
        verdict = "audited to" if audit.agrees.all() else "FAILED an audit to"
        return f"{caption}; {verdict} {audit.error.max():.2g}"

    def __repr__(self) -> str:
        return display.text(self._caption(), self._columns(greeks=False))

    def _repr_html_(self) -> str:
        return display.html(self._caption(), self._columns(greeks=False))
