"""Choose a sheet so that the forward equation gives some implied volatilities.

The variance in the equation is the sheet's square times a known function: 1 for a local volatility,
and for a leverage the model's own variance given the spot. The fit is by Gauss-Newton on a coarse
chain, whose error a fine chain measures and takes out of the targets.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...common.arrays import Array
from ...grids.times import indices
from .black_scholes import implied_deviation, vega
from .carry import Carry
from .dupire import Chain, Coefficients, graded_times, stretched
from .local_vol_table import Extent, Sampling, Sheet

# A misfit pulls hardest at so many of its units, and less and less beyond, so that a wrong quote
# does not drag its neighbours along.
_OUTLIER = 30.0

# A step changes no parameter, which is a logarithm, by more than this; and is halved so often.
_LONGEST_STEP, _HALVINGS = 1.0, 4

# The iteration ends once a step gains less than this share of the objective.
_LEAST_GAIN = 0.02

# The targets whose derivatives are multiplied at a time.
_BLOCK = 500

# The chains reach so many times as far as the farthest knot, and at least so many deviations.
_DOMAIN, _LEAST_DOMAIN, _FARTHEST = 1.5, 9.0, 30.0


class Fineness(NamedTuple):
    """The resolution of a chain."""

    spacing: float
    """Of the nodes, as a share of their distance from the spot."""
    growth: float
    """The steps, as a share of their time."""
    soonest: float
    """The share of the first period from which on those two hold."""


COARSE, FINE = Fineness(0.06, 0.2, 0.3), Fineness(0.012, 0.04, 0.1)


def chain_of(
    extent: Extent,
    fineness: Fineness,
    dates: Any = (),
    horizon: float = 0.0,
    carry: Carry | None = None,
    domain: tuple[float, float] | None = None,
) -> Chain:
    """A chain up to the last expiry that hits the dates.

    It spans ``domain``, in ``log(x / spot)``. By default it is wide enough for the horizon.
    """
    carry = carry or extent.carry
    ends, last = extent.period_ends(), extent.expiries[-1]
    soon = fineness.soonest * ends[0]
    far = np.abs(np.sinh(extent.reach) * np.sqrt(extent.variances)).max()
    far = min(
        max(_DOMAIN * far, _LEAST_DOMAIN * float(extent.deviations(max(horizon, last)))), _FARTHEST
    )
    logs = stretched(float(extent.deviations(soon)), *domain or (-1.5 * far, far), fineness.spacing)
    dates = [*ends, *extent.expiries, *extent.row_times(), *dict(carry.drops(last)), *dates]
    return Chain(carry, logs, graded_times(dates, soon / 4, fineness.growth))


class Options:
    """The implied volatilities that a chain gives to some options, which are in order of expiry."""

    def __init__(self, chain: Chain, maturities: Array, strikes: Array) -> None:
        self._chain, self._roots = chain, np.sqrt(maturities)
        expiries, first, self._expiry = np.unique(maturities, True, True)
        self._strikes = strikes / chain.carry.units(expiries)[self._expiry]
        self._calls = strikes > chain.carry.forwards(expiries)[self._expiry]
        parts = zip(*(np.split(a, first[1:]) for a in (self._strikes, self._calls)), strict=True)
        self._readings = [chain.reading(*part) for part in parts]
        self._places = indices("maturities", expiries, chain.times)

    @cached_property
    def _payoffs(self) -> list[Array]:
        """By expiry, option and node."""
        at_nodes = self._chain.node_prices(np.eye(len(self._chain.x)))
        return [reading @ at_nodes for reading in self._readings]

    def _prices(self, expiry: int, state: Array) -> Array:
        if state.shape[1] > 1:  # one product is then far quicker than sums down each column
            return self._payoffs[expiry] @ state
        return self._readings[expiry] @ self._chain.node_prices(state)

    def vols(self, states: Any) -> tuple[Array, Array]:
        """The volatilities and their derivatives, from the states of `Chain.march`."""
        chain, prices, bonds, assets = self._chain, list[Array](), [], []
        for place, state in enumerate(states):
            for _ in range(self._places.count(place)):
                prices.append(self._prices(len(prices), state))
                bonds.append(state[:, 0].sum())
                assets.append((state[:, 0] * chain.x).sum())
        # The chain's own bond and forward cancel what noise a simulation has left in them.
        values, discounts = np.concatenate(prices), np.array(bonds)[self._expiry]
        values[:, 0] /= discounts
        forwards = np.divide(assets, bonds)[self._expiry]
        deviations = implied_deviation(2 * self._calls - 1, forwards, self._strikes, values[:, 0])
        vegas = vega(forwards, self._strikes, deviations) * self._roots
        slopes = np.divide(values[:, 0] > 0, vegas, out=np.zeros(len(vegas)), where=vegas > 1e-200)
        values *= (slopes / discounts)[:, None]
        return deviations / self._roots, values[:, 1:]


class Equation:
    """The forward equation under a sheet, on one chain.

    Attributes:
        base: The coefficients where the sheet is 1.
    """

    def __init__(self, sheet: Sheet, chain: Chain) -> None:
        self.chain, self._sampling = chain, Sampling(sheet, chain)
        self.base = Coefficients(np.ones((1, 1)))

    def _coefficients(self, parameters: Array) -> Coefficients:
        squares = self._sampling.values(parameters) ** 2
        return self.base._replace(variance=self.base.variance * squares)

    def march(self, parameters: Array, derivatives: bool = False) -> Any:
        """The chain's states."""
        dependence = self._sampling.dependence(parameters) if derivatives else None
        return self.chain.march(self._coefficients(parameters), dependence)

    def masses(self, parameters: Array) -> Array:
        """The same without derivatives, as one array."""
        return self.chain.masses(self._coefficients(parameters))[..., None]


class Targets(NamedTuple):
    """Options in order of expiry, with the volatility wanted and the misfit that counts as 1."""

    maturities: Array
    strikes: Array
    vols: Array
    units: Array


class Fitter:
    """Fits a sheet to targets.

    Args:
        sheet: The functions to choose from.
        targets: What they should give.
        carry: That of the spot, if it is not the one that the sheet was made for.
        dates: More times for the chains to hit.
        domain: The ends of the chains, as `chain_of` takes them.
    """

    def __init__(
        self,
        sheet: Sheet,
        targets: Targets,
        carry: Carry | None = None,
        dates: Any = (),
        domain: tuple[float, float] | None = None,
    ) -> None:
        self.sheet, self.targets = sheet, targets
        self.coarse, self.fine = (
            Equation(sheet, chain_of(sheet.extent, fineness, dates, carry=carry, domain=domain))
            for fineness in (COARSE, FINE)
        )
        self._coarse_options, self._fine_options = (
            Options(equation.chain, *targets[:2]) for equation in (self.coarse, self.fine)
        )
        self._bias = np.zeros(len(targets.vols))

    def vols(self, parameters: Array, masses: Array | None = None) -> Array:
        """The volatilities on the fine chain. Later fits allow for the coarse one's error."""
        masses = self.fine.masses(parameters) if masses is None else masses
        vols = self._fine_options.vols(masses)[0]
        self._bias = self._coarse_options.vols(self.coarse.march(parameters))[0] - vols
        return vols

    def misfits(self, parameters: Array, derivatives: bool = False) -> tuple[Array, Array]:
        """In the targets' units, with their derivatives if asked."""
        vols, slopes = self._coarse_options.vols(self.coarse.march(parameters, derivatives))
        _, _, wanted, units = self.targets
        slopes /= units[:, None]
        return (vols - self._bias - wanted) / units, slopes

    def improved(
        self,
        parameters: Array,
        stiffness: Any,
        steps: int,
        origin: Any = 0.0,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
    ) -> tuple[Array, Array]:
        """Parameters that lower the misfits plus a multiple of the roughness, and their misfits.

        Args:
            parameters: Where to start.
            stiffness: That multiple, or one for each row.
            steps: The most iterations.
            origin: The parameters whose roughness counts as 0.
            bounds: On the parameters.
        """
        form = self.sheet.roughness(stiffness)

        def objective(at: Array, misfits: Array) -> float:
            return loss(misfits).sum() + (at - origin) @ (form @ (at - origin))

        for _ in range(steps):
            misfits, slopes = self.misfits(parameters, derivatives=True)
            before = objective(parameters, misfits)
            matrix, gradient = _normal_equations(misfits, slopes)
            gradient += form @ (parameters - origin)
            held = np.where(gradient > 0, parameters <= bounds[0], parameters >= bounds[1])
            step = _step(matrix + form.toarray(), gradient, held)
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
            for halvings in range(_HALVINGS + 1):
                trial = np.clip(parameters + step / 2**halvings, *bounds)
                found = self.misfits(trial)[0]
                if (after := objective(trial, found)) < before:
                    parameters, misfits = trial, found
                    break
            if not after < (1 - _LEAST_GAIN) * before:
                break
        return parameters, misfits


def loss(misfits: Array) -> Array:
    """What each misfit costs. It is smooth, so that a fit is smooth in its targets."""
    return _OUTLIER**2 * np.log1p((misfits / _OUTLIER) ** 2)


def _normal_equations(misfits: Array, slopes: Array) -> tuple[Array, Array]:
    """The matrix and the gradient of the squares that, with weights, stand for the loss.

    It uses up the slopes.
    """
    roots = _OUTLIER / np.hypot(misfits, _OUTLIER)
    weighted = np.multiply(slopes, roots[:, None], out=slopes)
    matrix = np.zeros((slopes.shape[1],) * 2)
    # Early options depend on the first parameters alone, which saves two thirds of the work.
    for part in np.array_split(weighted, 1 + len(weighted) // _BLOCK):
        used = np.flatnonzero(part.any(axis=0)).max(initial=0) + 1
        matrix[:used, :used] += part[:, :used].T @ part[:, :used]
    return matrix, weighted.T @ (roots * misfits)


def _step(matrix: Array, gradient: Array, held: Any) -> Array:
    """Newton's step, which leaves the held parameters where they are. It uses up the matrix."""
    matrix.flat[:: len(matrix) + 1] *= np.where(held, 1e12, 1 + 1e-10)
    factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return -linalg.cho_solve(factor, gradient, check_finite=False)
