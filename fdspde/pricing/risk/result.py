"""`Result`, which is what `price` returns: the user's view of a `Solution`.

This file holds the public names and their documentation. The other modules of the folder compute
the numbers, and `Result` only puts them into the shape of the contract's strikes and maturities.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array
from .. import display
from ..contracts.base import Contract
from ..errors import warn
from ..market.black_scholes import scalar_or_array
from ..methods.audit import Audit
from ..methods.grid.exercise_boundary import ExerciseBoundary
from ..models.base import AssetModel
from . import plots, profiles, sensitivities, tables
from .cash_flows import CashFlowTable, cash_flow_table
from .differences import time_derivative
from .implied import implied_vols, price_uncertainty
from .inputs import parse_index
from .profiles import SpotCurve
from .solution import Numbers, Solution
from .tables import Sensitivities

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate(NamedTuple):
    """A number, or an array of them, with its standard error.

    Example:
        >>> vega = fd.price(model, put, seed=0).sensitivity("v0")
        >>> round(vega.value), vega.stderr < 0.1
        (11, True)
    """

    value: Numbers
    """The estimate."""
    stderr: Numbers
    """The sampling error of the estimate."""


class Result:
    """A price with its errors and Greeks. :func:`price` makes it.

    Each number is a float, or an array by maturity and then by strike if those were sequences.
    What the first solve does not hold is computed when you ask for it, on the same paths, and kept.
    This goes for theta, vega and the sensitivities, and for anything at other spots, delta and
    gamma included, under a Monte-Carlo method or with several European strikes.

    Example:
        >>> result = fd.price(model, put, tolerance=0.003, seed=0)
        >>> lower = result.at(spot=95)
        >>> round(result.price, 2), round(result.delta, 2), round(lower.price, 1)
        (5.09, -0.44, 7.7)
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    def _by_assets(self, order: int, quantity: Callable[..., Array | None]) -> Numbers:
        return self._solution.by_assets(order, quantity)

    def _bound(self, order: int, error: Callable[..., Array | None]) -> Numbers | None:
        """`_by_assets` for a bound, which exists only under a tolerance."""
        return None if self._solution.tolerance is None else self._by_assets(order, error)

    @property
    def model(self) -> AssetModel:
        """The model that was priced."""
        return self._solution.problem.model

    @property
    def contract(self) -> Contract:
        """The contract that was priced."""
        return self._solution.problem.strip.contract

    @property
    def spot(self) -> Numbers | tuple[float, ...]:
        """The spot that the numbers are for."""
        points = self._solution.points
        return points[0] if self._solution.assets > 1 else scalar_or_array(np.squeeze(points))

    @property
    def price(self) -> Numbers:
        """The price today, in the currency of the spot."""
        return self._solution.shaped(self._solution.value())

    @property
    def stderr(self) -> Numbers:
        """The price's sampling error alone."""
        return self._solution.shaped(self._solution.stderr())

    @property
    def error(self) -> Any:
        """A 95% bound on the sampling, time, space, domain and exercise errors together.

        The bound is None if the method's settings were fixed, since one solve cannot know its bias.
        """
        error = self._solution.error()
        return None if error is None else self._solution.shaped(error)

    @property
    def implied_vol(self) -> Numbers:
        """The Black-Scholes volatility of a European call or put, at the model's forward.

        Where none exists it is NaN, and an :class:`AccuracyWarning` says why. There is also a
        warning where the time value is smaller than the price's error; tables leave those blank.
        """
        solution = self._solution
        volatility, reasons = implied_vols(solution, self.price, price_uncertainty(solution))
        for reason in reasons:
            warn(reason)
        return volatility

    @property
    def delta(self) -> Numbers:
        """The derivative in the spot. With several assets, a last axis runs over them."""
        return self._by_assets(1, self._solution.value)

    @property
    def delta_stderr(self) -> Numbers:
        """The sampling error of :attr:`delta`."""
        return self._by_assets(1, self._solution.stderr)

    @property
    def delta_error(self) -> Numbers | None:
        """A 95% bound on all errors of :attr:`delta` together, or None where :attr:`error` is."""
        return self._bound(1, self._solution.error)

    @property
    def gamma(self) -> Numbers:
        """The second derivative in the spot. Several assets give it two last axes."""
        return self._by_assets(2, self._solution.value)

    @property
    def gamma_stderr(self) -> Numbers:
        """The sampling error of :attr:`gamma`."""
        return self._by_assets(2, self._solution.stderr)

    @property
    def gamma_error(self) -> Numbers | None:
        """A 95% bound on all errors of :attr:`gamma` together, or None where :attr:`error` is."""
        return self._bound(2, self._solution.error)

    @property
    def theta(self) -> Numbers:
        """The change per year as time passes, with the spot and V held.

        For the model parameter of the same name, use ``sensitivity("theta")``.
        """
        return self._solution.shaped(time_derivative(self._solution).value)

    @property
    def theta_stderr(self) -> Numbers:
        """The sampling error of :attr:`theta`."""
        return self._solution.shaped(time_derivative(self._solution).stderr)

    @property
    def vega(self) -> Numbers:
        """The derivative in implied volatility, per 1.00 of it; divide by 100 for one point.

        Under :class:`LocalVol` and a model from :func:`calibrate`, all of the surface's quotes rise
        alike, and the model is fitted again. Under any other, the spot's volatility is scaled up,
        and the rise is that of the implied volatility at the forward, for the contract's maturity.
        With several assets, a last axis runs over them. See :doc:`/risk`.
        """
        return self._by_assets(1, lambda asset: sensitivities.vega(self._solution, asset).value)

    @property
    def vega_stderr(self) -> Numbers:
        """The sampling error of :attr:`vega`."""
        return self._by_assets(1, lambda asset: sensitivities.vega(self._solution, asset).stderr)

    @property
    def vega_error(self) -> Numbers | None:
        """A 95% bound on all errors of :attr:`vega` together, or None where :attr:`error` is."""
        return self._bound(1, lambda asset: sensitivities.vega(self._solution, asset).error)

    def sensitivity(self, name: str, index: ArrayLike | None = None) -> Estimate:
        """The derivative in an input of the model. See :doc:`/risk`.

        Args:
            name: A parameter, such as ``"v0"``, ``"rate"`` or ``"jumps.intensity"``;
                ``"dividends"``, for their amounts; ``"leverage"``, for a number added to it, which
                counts as 1 if there is none; ``"surface"``, for the quotes of one expiry, if the
                model follows a surface; or ``"quotes"``, for a single one of them.
                A :class:`MultiAsset` has ``"correlation"``, ``"vol_correlation"``, ``"rate"``,
                ``"leverage"`` by asset, and names such as ``"models.0.v0"``.
            index: Which entry of a sequence, pair of a correlation matrix, bucket of a
                :class:`Curve`, dividend, expiry or entry of the flattened ``vols``, counted from 0;
                ``(entry, bucket)`` in a sequence of curves. Without one, all move in parallel.
        """
        solution, positions = self._solution, parse_index(index)
        if name == "spot" and solution.assets > 1:  # without an index, the delta of every asset
            if not positions:
                return Estimate(self.delta, self.delta_stderr)
            chosen = positions[0] if len(positions) == 1 else positions
            return Estimate(np.take(self.delta, chosen, -1), np.take(self.delta_stderr, chosen, -1))
        answer = sensitivities.sensitivity(solution, name, positions)
        return Estimate(solution.shaped(answer.value), solution.shaped(answer.stderr))

    def sensitivities(self, *names: str) -> Sensitivities:
        """A table of each :meth:`sensitivity` with its errors, bucket by bucket.

        Args:
            names: As for :meth:`sensitivity`. By default all that the model has, but ``"quotes"``.
                That gives the vega to every quote of the surface, from one adjoint.
        """
        return Sensitivities(self._solution, sensitivities.sensitivity_rows(self._solution, names))

    def cash_flows(self, tolerance: float | None = None) -> CashFlowTable:
        """By date: the expected payment, its value today, and the chance that the contract ends.

        The terms are run along simulated spots, with this result's rule of exercise. The values add
        up to :attr:`price`. See :ref:`cash-flows`.

        Args:
            tolerance: The error to which each chance is simulated. An amount gets this share of the
                price, or of the payments' standard deviation if that is larger. By default 0.005,
                and less where a moment's more work gives that.
        """
        if tolerance is not None:
            tolerance = check.number("tolerance", tolerance, above=0, maximum=1)
        return cash_flow_table(self._solution, tolerance)

    def at(self, spot: ArrayLike) -> Result:
        """The result at other spots, with its own errors, from the same solve.

        Args:
            spot: A spot for each asset. A model of one asset also takes several spots, and each
                number then gains a first axis for them. The spots must be within three standard
                deviations of the model's, since the grid thins out beyond.
        """
        return Result(profiles.at_spots(self._solution, check.sequence("spot", spot, above=0)))

    @property
    def curve(self) -> SpotCurve:
        """The price over the spots that :meth:`at` serves."""
        return profiles.spot_curve(self._solution)

    def density(self, spots: ArrayLike) -> Estimate:
        """The density of the spot at maturity, under the forward measure, by one forward sweep.

        The contract must be European, on one asset, and priced by :class:`MixedPDE` or
        :class:`FullPDE`. With several maturities the first axis runs over them.

        Args:
            spots: Where the density is wanted.
        """
        solution = self._solution
        parts = profiles.density(solution, check.sequence("spots", spots, above=0))
        # The spots take the place of the strikes, which are the last axis of the price.
        has_strike_axis = isinstance(self.contract.columns().get("strike"), tuple)
        leading = solution.shape[:-1] if has_strike_axis else solution.shape
        value, stderr = (scalar_or_array(part.reshape(leading + np.shape(spots))) for part in parts)
        return Estimate(value, stderr)

    @property
    def exercise_boundary(self) -> ExerciseBoundary:
        """Where the fitted rule exercises, for a contract with early exercise on one asset.

        With several strikes, ``spot`` and ``volatility`` gain a first axis for them.
        """
        return profiles.exercise_boundary(self._solution)

    @property
    def method(self) -> str:
        """The name of the method that gave the price, such as ``"MixedPDE"``."""
        return type(self._solution.run.method).__name__

    @property
    def audit(self) -> Audit | None:
        """The simulation that checked the price at the model's spot, or None if it needed none.

        A grid's price needs one if it rests on trying the contract's terms, or on a continuous
        state. See :ref:`audit`.
        """
        if (audit := self._solution.audit) is None:
            return None
        audit = audit._replace(price=self._solution.problem.terms.sign * audit.price)
        parts = (np.reshape(part, self._solution.problem.strip.shape) for part in audit)
        return Audit(*(part.copy() if part.ndim else part.item() for part in parts))

    @property
    def seed(self) -> int:
        """The seed that repeats this result, also if none was given."""
        return self._solution.problem.seed

    @property
    def paths(self) -> int:
        """The paths simulated, over all resolutions; 0 for a method that draws none."""
        paths, _, _ = self._solution.run.size
        return paths

    @property
    def steps(self) -> int:
        """The time steps of the finest resolution."""
        _, steps, _ = self._solution.run.size
        return steps

    @property
    def nodes(self) -> int:
        """The nodes of the finest grid, over all axes; 0 for a method without one."""
        _, _, nodes = self._solution.run.size
        return nodes

    def to_dict(self) -> dict[str, list[float]]:
        """Plain columns with one row for each price, as ``pandas.DataFrame`` takes them."""
        return tables.price_columns(self._solution, all_greeks=True)

    def plot(self, kind: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the result with Matplotlib, and return the axes.

        Args:
            kind: ``"curve"``, the price over spots; ``"smile"``, implied volatility (or price) over
                strikes, with error bands; ``"boundary"``, where to exercise; or ``"field"``, the
                value u(t, x) along one path, which under :class:`FullPDE` is the median of V. By
                default the smile if there are several strikes, the boundary if there is early
                exercise, and otherwise the curve.
            ax: Axes to draw on. By default new ones.
        """
        return plots.plot(self._solution, kind, ax)

    def __repr__(self) -> str:
        columns = tables.price_columns(self._solution, all_greeks=False)
        return display.text(tables.caption(self._solution), columns)

    def _repr_html_(self) -> str:
        columns = tables.price_columns(self._solution, all_greeks=False)
        return display.html(tables.caption(self._solution), columns)
