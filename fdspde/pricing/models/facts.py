"""The first stage of a price: settle the facts about a model on which the methods rely.

A fact comes from the model's `ModelDeclaration` if that states it, and otherwise from a trial. The
two agree for every built-in model, so a subclass that changes nothing is priced as its parent is.
Later stages read the `ModelFacts`, and need never try the model out.
"""

import attrs

from ...common import validation as check
from ...drivers.base import Driver
from ...drivers.facts import follows_coefficients
from ..market.curves import LeverageTable
from . import trials
from .base import AssetModel, declaration_of
from .declaration import ModelDeclaration
from .martingale import may_explode
from .multi_asset import MultiAsset
from .time_dependence import time_dependence


@attrs.frozen
class ModelFacts:
    """What holds for a model and its driver up to a horizon."""

    dates: tuple[float, ...]
    """The times before the horizon at which a coefficient jumps, bends or moves fast, or a dividend
    is paid. With ``known_rates`` they leave out the dates of ``rate`` and ``dividend_yield``."""
    dates_with_rates: tuple[float, ...]
    """The ``dates``, together with those of ``rate`` and ``dividend_yield``."""
    steady: bool
    """Whether the spot's diffusion and the driver ignore the time. Rates and jumps need not."""
    lognormal: bool
    """Whether the spot is lognormal given the path of V: its drift and diffusion are proportional
    to it, and the discount rate ignores it. A model with a leverage never counts as lognormal."""
    separates: bool
    """Whether the coefficient of each ``dB[k]`` is proportional to ``f = Driver.scale`` of factor
    ``k``, so that the driver's ``∫ f² dt`` and ``∫ f dB`` over a step can be used."""
    risk_neutral: bool
    """Whether the discount rate is ``short_rate``, and the spot drifts at that less its yield."""
    known_rates: bool
    """Whether ``short_rate`` is moreover the curve ``rate``, so that no rate is random."""
    bonds_match_rate: bool
    """Whether bonds and forwards are those of the curves, even if the short rate is random."""
    may_explode: bool
    """Whether the volatility may grow so fast that the spot is no true martingale."""
    follows_coefficients: bool
    """Whether the driver's paths are known to solve its stated ``dV = alpha dt + beta dB``."""
    parts: tuple["ModelFacts", ...] = ()
    """The facts about each of the models that a `MultiAsset` joins. Any other model has none."""


def describe(
    model: AssetModel, horizon: float, declared: ModelDeclaration | None = None
) -> ModelFacts:
    """The facts about a model up to a horizon. ``declared`` replaces its own declaration."""
    if isinstance(model, MultiAsset):
        return _joined(model, horizon)
    driver = check.instance("the model's driver", getattr(model, "driver", None), of=Driver)
    declared = declared or declaration_of(model)
    known_rates = model._has_known_rates()
    risk_neutral = known_rates or model._is_risk_neutral()
    dates, dates_with_rates, steady = time_dependence(model, horizon, declared)

    lognormal = declared.lognormal if model.leverage is None else False
    if lognormal is None:
        lognormal = trials.is_lognormal(model, horizon, dates)

    separates = declared.separates  # a leverage ignores V, and so changes nothing here
    if separates is None:
        separates = trials.is_separable(model, horizon, dates)

    # A table is bounded, but any other leverage may itself grow without limit.
    explodes = declared.may_explode if isinstance(model.leverage, LeverageTable | None) else None
    if explodes is None:
        explodes = may_explode(model, horizon)

    return ModelFacts(
        dates=dates,
        dates_with_rates=dates_with_rates,
        steady=steady,
        lognormal=lognormal,
        separates=separates,
        risk_neutral=risk_neutral,
        known_rates=known_rates,
        bonds_match_rate=known_rates or (risk_neutral and model._short_rate_fits_curve()),
        may_explode=explodes,
        follows_coefficients=follows_coefficients(driver),
    )


def _joined(model: MultiAsset, horizon: float) -> ModelFacts:
    """The facts about several assets, from those about each."""
    if not model._is_joined_as_built():
        raise TypeError(
            f"{type(model).__name__} changes the coefficients of MultiAsset, which is priced asset "
            "by asset; change those of its models, or subclass AssetModel"
        )
    parts = tuple(describe(part, horizon) for part in model.models)
    return ModelFacts(
        dates=tuple(sorted({t for part in parts for t in part.dates})),
        dates_with_rates=tuple(sorted({t for part in parts for t in part.dates_with_rates})),
        steady=all(part.steady for part in parts),
        lognormal=all(part.lognormal for part in parts),
        separates=False,  # each asset uses its own driver's integrals, and the whole has none
        risk_neutral=all(part.risk_neutral for part in parts),
        known_rates=all(part.known_rates for part in parts),
        bonds_match_rate=all(part.bonds_match_rate for part in parts),
        may_explode=any(part.may_explode for part in parts),
        follows_coefficients=all(part.follows_coefficients for part in parts),
        parts=parts,
    )
