"""`MultiAsset` joins models of one asset, each with its own factors, leverage and dividends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, values_at
from ...drivers.base import Driver
from ...drivers.correlated import Correlated
from ...evaluation.coefficients import Coefficient, entries
from ...evaluation.overrides import built_in, keeps
from ..market.curves import Curve
from .base import AssetModel
from .cached_driver import cached_driver
from .coupling import Couplings
from .heston import CORRELATION_ROUNDING, Matrix, correlation_matrix

# Two rates are compared at these times, and between those at which either is known to change.
_TRIAL_TIMES = np.geomspace(1e-3, 50, 129)

# Rates that were derived from the same discount factors agree to this.
_SAME_RATE = 1e-9


def _models(name: str, value: object) -> tuple[AssetModel, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise TypeError(f"{name} must be a non-empty list of models, got {check.show(value)}")
    models = tuple(check.instance(f"each of {name}", model, of=AssetModel) for model in value)
    for i, model in enumerate(models):
        kind = type(model).__name__
        if model.dimension > 1 or isinstance(model, MultiAsset):
            raise ValueError(f"{name}[{i}] must be a model of one asset, got a {kind}")
        if len(models) > 1 and not model._discounts_at_rate():
            raise ValueError(
                f"{name} must share one interest rate, but {name}[{i}], a {kind}, has a short rate "
                "of its own"
            )
        if (t := _first_difference(models[0].rate, model.rate)) is not None:
            first, own = (
                values_at("rate", m.rate, np.array([t])).item() for m in (models[0], model)
            )
            raise ValueError(
                f"{name} must share one interest rate, but at t={t:.3g} {name}[0] has the rate "
                f"{first:.6g} and {name}[{i}] has {own:.6g}"
            )
    return models


def _first_difference(a: Parameter, b: Parameter) -> float | None:
    """A time at which two rates differ, if there is one."""
    if a == b:
        return None
    changes = np.unique([0.0, *(t for r in (a, b) if isinstance(r, Curve) for t in r.times)])
    times = np.union1d(_TRIAL_TIMES, (changes[1:] + changes[:-1]) / 2)
    differ = np.abs(values_at("rate", a, times) - values_at("rate", b, times)) > _SAME_RATE
    return times[differ].item(0) if differ.any() else None


def _between_assets(name: str, value: ArrayLike, assets: int) -> Matrix:
    """Check a correlation matrix, or make one from the number that all pairs have."""
    given = check.array(name, value)
    if not given.ndim:
        given = np.where(np.eye(assets), 1.0, check.number(name, value, minimum=-1, maximum=1))
    if given.shape != (assets, assets):
        raise ValueError(
            f"{name} must be a number, or {assets} by {assets} for these models; got the shape "
            f"{given.shape}"
        )
    matrix = correlation_matrix(name, given)
    if (least := np.linalg.eigvalsh(matrix)[0]) < -CORRELATION_ROUNDING:
        raise ValueError(
            f"{name} is no correlation matrix: it is not positive semi-definite, and has the "
            f"eigenvalue {least:.3g}"
        )
    return matrix


def _correlations(name: str, default: object = attrs.NOTHING) -> Any:
    def convert(value: ArrayLike, model: Any) -> Matrix:
        return _between_assets(name, value, len(model.models))

    converter = attrs.Converter(convert, takes_self=True)
    return attrs.field(default=default, converter=converter)


def _derived(from_models: Any) -> Any:
    """An argument of other models, which here follows from ``models``."""
    default = attrs.Factory(lambda model: from_models(model.models), takes_self=True)
    return attrs.field(init=False, default=default, repr=False, eq=False)


@attrs.frozen
class MultiAsset(AssetModel):
    r"""Several assets, each under a model of its own, so that each is calibrated alone.

    Each asset keeps its law, with its factors, leverage, yield, dividends and jumps. With the
    motion :math:`W` of its spot and its own :math:`\rho`, its factors are driven by

    .. math:: B = \rho W + (1 - \rho\rho^\top)^{1/2} Z,

    where :math:`Z` is independent of every :math:`W`. The assets jump independently.

    Args:
        models: Models of one asset, built in or your own. All must have the same ``rate``, and it
            must not be random.
        correlation: The correlations of the :math:`W`: a matrix, or one number for all pairs.
        vol_correlation: Those of the :math:`Z`, likewise. It pairs each factor with the other
            assets' factors of the same index.

    Example:
        >>> assets = [fd.BlackScholes(spot=100, vol=0.3, rate=0.05)] * 2
        >>> pair = fd.MultiAsset(assets, correlation=[[1, 0.5], [0.5, 1]])
        >>> put_on_worst = fd.Rainbow(fd.European(fd.Put(1), 1), initial=[100, 100])
        >>> round(fd.price(pair, put_on_worst).price, 3)
        0.139
    """

    models: Sequence[AssetModel] = check.field(_models)
    correlation: Values = _correlations("correlation")
    vol_correlation: Values = _correlations("vol_correlation", default=0.0)

    spot: Values = _derived(lambda models: tuple(model.spot for model in models))
    rate: Parameter = _derived(lambda models: models[0].rate)
    dividend_yield: Values = _derived(lambda models: tuple(model.yields[0] for model in models))
    leverage: None = _derived(lambda _: None)
    dividends: Values = _derived(lambda _: ())
    jumps: None = _derived(lambda _: None)

    def __attrs_post_init__(self) -> None:
        _ = self.driver  # raises if the models cannot be joined

    @cached_driver
    def couplings(self) -> Couplings:
        """How the models' Brownian motions are correlated.

        :meta private:
        """
        return Couplings(self.models, self.correlation, self.vol_correlation)

    @cached_driver
    def driver(self) -> Driver:
        drivers = [
            check.instance("a model's driver", getattr(model, "driver", None), of=Driver)
            for model in self.models
        ]
        return Correlated(drivers, mixing=self.couplings.of_factors, stepped=self.couplings.reads_v)

    def _by_asset(self, x: Values, v: Array) -> list[tuple[AssetModel, Values, Array]]:
        """Each model, with the arguments that are its own."""
        pairs = zip(self.models, self.couplings.rows, strict=True)
        return [(model, x[i : i + 1], v[rows]) for i, (model, rows) in enumerate(pairs)]

    @built_in
    def mu(self, t: float, x: Values, v: Array) -> Values:
        drifts = (model.mu(t, spot, state) for model, spot, state in self._by_asset(x, v))
        return [entries("mu", drift, (1,))[0] for drift in drifts]

    @built_in
    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        couplings, factors = self.couplings, len(v)
        of_factors, of_spots = couplings(t, np.asarray(v))
        tilde, hat = [], []
        for i, (model, spot, state) in enumerate(self._by_asset(x, v)):
            shared, own = model.diffusion(t, spot, state)
            (shared,) = entries("sigma_tilde", shared, (1, len(state)))
            (own,) = entries("sigma_hat", own, (1, None))
            own = own[0] if couplings.states_rho[i] else np.sqrt(sum(c * c for c in own))
            loadings = [*map(Coefficient.of, [*shared, own])]
            motions = [*of_factors[couplings.rows[i]], of_spots[i]]
            row = [
                sum(
                    (
                        c * Coefficient.of(m[k])
                        for c, m in zip(loadings, motions, strict=True)
                        if k < len(m)
                    ),
                    Coefficient([]),
                )
                for k in range(len(of_spots[i]))
            ]
            tilde.append(row[:factors])
            hat.append(row[factors:])
        return tilde, hat

    def _is_risk_neutral(self) -> bool:
        return all(model._is_risk_neutral() for model in self.models)

    def _has_known_rates(self) -> bool:
        return all(model._has_known_rates() for model in self.models)

    def _is_joined_as_built(self) -> bool:
        """Whether the coefficients are those of the models, as a subclass's need not be."""
        own_driver = isinstance(self.driver, Correlated)
        return own_driver and keeps(self, MultiAsset, "mu", "diffusion", "discount", "short_rate")


def sole_model(model: AssetModel) -> AssetModel:
    """The model itself, or the only one that it joins."""
    return model.models[0] if isinstance(model, MultiAsset) and model.dimension == 1 else model
