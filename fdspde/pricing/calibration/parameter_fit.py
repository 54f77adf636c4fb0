"""The public `fit_parameters` and its result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from .. import display
from ..errors import warn
from ..estimation.runner import Runner
from ..market.surface import VolSurface
from ..models.base import AssetModel
from .arguments import require_same_market
from .free_parameters import Free, FreeParameters
from .parameter_search import Found, ParameterSearch
from .quote_pricer import QuotePricer
from .quote_sample import QuoteSample

# A price that is smaller than its error gives no volatility beyond so many standard deviations.
# Nearer, a rough volatility says more of the fit than a gap would.
_RESOLVED_DISTANCE = 4.0

# A price counts as at least this share of its error, so that noise cannot leave it negative.
_LEAST_PRICE_OVER_ERROR = 0.1

# An error of pricing gets a warning if it is above both the fit's error and this.
_NOTABLE_PRICING_ERROR = 25e-4

# Quotes are taken to be uncertain by at least this, however well they are fitted.
_LEAST_QUOTE_NOISE = 5e-4

# A parameter is not determined if its coordinate has a larger standard error than this, which is a
# factor of about 1.6, or 0.25 in a correlation.
_MOST_STANDARD_ERROR = 0.5

# No combination of coordinates counts as having a larger standard error than 1 over the root of
# this. The derivatives are not exact, and would else spread one loose parameter's error to all.
_LEAST_INFORMATION = 0.02


class ParameterFit:
    """A model whose own parameters fit a surface, with its errors. :func:`fit_parameters` makes it.

    A fit prints as a table with a row for each parameter.

    Attributes:
        model: The model that was given, with the fitted parameters.
        parameters: Their values by name, such as ``"rho"``, ``"kappa[1]"`` or ``"jumps.mean"``.
        errors: The model less each quote, in volatility; laid out like the surface's ``vols``. It
            is NaN in the gaps, and where the model's price is too small to have a known volatility.
        error: The root mean square of ``errors``, with less weight beyond 10 and 90 delta.
        pricing_error: An estimate of how far ``errors`` is itself off, averaged in the same way.
            Single errors in the wings may be off by much more.
        undetermined: The names of the parameters that the quotes do not determine.
        seed: The seed that repeats this fit, also if none was given.

    Example:
        >>> surface = fd.VolSurface(spot=100, maturities=1, strikes=100, vols=0.25)
        >>> fit = fd.fit_parameters(fd.BlackScholes(spot=100, vol=0.2), surface)
        >>> round(fit.model.vol, 3), fit.error < 0.0001
        (0.25, True)
    """

    def __init__(
        self,
        free: FreeParameters,
        found: Found,
        surface: VolSurface,
        vols: Array,
        pricing_error: float,
        seed: int,
    ) -> None:
        market, self._starts = surface._fit, free.given
        self.model: AssetModel = free.model(found.point)
        self.parameters = free.values_in(self.model)
        gaps, known = vols - market.quotes.vols, np.isfinite(vols)
        self.errors = market.quotes.as_given(gaps)
        self.error = math.sqrt(np.average(gaps[known] ** 2, weights=market.leeway[known] ** -2))
        loose = _standard_errors(found) > _MOST_STANDARD_ERROR
        self.undetermined = tuple(np.compress(loose, free.names).tolist())
        self.pricing_error, self.seed = pricing_error, seed

    def _table(self) -> tuple[str, display.Columns]:
        """The caption and the columns with which the fit prints."""
        names = list(self.parameters)
        return f"{type(self.model).__name__}, {1e4 * self.error:.1f} bp from the quotes", {
            "parameter": names,
            "start": self._starts.tolist(),
            "fitted": list(self.parameters.values()),
            "determined": ["no" if name in self.undetermined else "yes" for name in names],
        }

    def __repr__(self) -> str:
        return display.text(*self._table())

    def _repr_html_(self) -> str:
        return display.html(*self._table())


def fit_parameters(
    model: AssetModel,
    surface: VolSurface,
    free: Free = None,
    *,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> ParameterFit:
    """Fit a model's own parameters to a surface's quotes, by least squares in volatility.

    The search starts from the model's present parameters, finds the nearest minimum, and keeps
    within the ranges that the model's class accepts. An :class:`AccuracyWarning` names any
    parameter that the quotes do not determine.

    Args:
        model: Any model of one asset, with the surface's spot and forwards. A leverage that it has
            stays as it is.
        surface: The market.
        free: The parameters to fit, named as for :meth:`Result.sensitivity`. A name frees all the
            entries of a sequence or a :class:`Curve`, and a pair such as ``("kappa", 0)`` frees
            one. By default all are free but the rates, the dividends and functions of time.
        seed: Equal seeds give equal bits, on any workers or executor. None draws a seed.
        workers: The count of threads; by default one for each core.
        executor: Instead, a :class:`concurrent.futures.Executor` or a Dask client.
        progress: Whether to show a bar. By default only for a long run on a terminal or in a
            notebook.

    Example:
        >>> surface = fd.VolSurface(
        ...     spot=100, rate=0.01, maturities=0.5,
        ...     strikes=[90, 100, 110], vols=[0.23, 0.2, 0.18],
        ... )
        >>> fit = fd.fit_parameters(
        ...     model, surface, free=["v0", "vol_of_vol", "rho"]
        ... )
        >>> fit.error < 0.0002, fit.model.kappa == model.kappa
        (True, True)
    """
    require_same_market(model, surface)
    runner, seed = Runner(workers, executor, progress), check.seed(seed)
    parameters, sample = FreeParameters(model, free), QuoteSample(surface._fit, model)
    searched, weights = sample.for_search(parameters.dates)
    pricer = QuotePricer(sample.options(searched), seed)
    chosen = sample.for_report()
    options = sample.options(chosen)
    with runner:
        found = ParameterSearch(parameters, pricer, weights, runner).run()
        final = QuotePricer(options, seed)
        prices, errors, pricing_error = final.accurate(parameters.model(found.point), runner)
    known = (prices > errors) | (surface._fit.distances[chosen] <= _RESOLVED_DISTANCE)
    prices = np.maximum(prices, _LEAST_PRICE_OVER_ERROR * errors)
    if not known.any():
        raise ValueError(
            "the model's prices are too small to have a volatility at any quote; start from "
            "parameters that are nearer the market"
        )
    vols = sample.interpolated(chosen[known], options.vols(prices)[known])
    fit = ParameterFit(parameters, found, surface, vols, pricing_error, seed)

    if pricing_error > max(fit.error, _NOTABLE_PRICING_ERROR):
        warn(
            f"the fitted model is hard to price, so fit.errors may be off by "
            f"{1e4 * pricing_error:.0f} bp; its vol of vol may be extreme"
        )
    if not found.converged:
        warn("the search was still gaining when it stopped; fit again, starting from fit.model")
    if fit.undetermined:
        warn(
            f"the quotes do not determine {', '.join(fit.undetermined)}: very different values fit "
            "about as well. Leave some out of free, or add expiries and strikes"
        )
    return fit


def _standard_errors(found: Found) -> Array:
    """The fitted coordinates' standard errors, if each option's misfit were independent noise."""
    count = len(found.slopes)
    information = found.slopes.T @ found.slopes * count / max(found.misfit, _LEAST_QUOTE_NOISE) ** 2
    values, vectors = np.linalg.eigh(information)
    return np.sqrt((vectors**2 / np.maximum(values, _LEAST_INFORMATION)).sum(axis=1))
