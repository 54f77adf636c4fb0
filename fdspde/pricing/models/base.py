"""The base classes of asset models, which hold the market inputs that all of them share.

An `AssetModel` builds the coefficients of a `Model` from a volatility, the curves and a leverage.
A `OneFactorModel` adds the five parameters of a mean-reverting factor.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypedDict

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, accounted_for, value_at
from ...evaluation.coefficients import Coefficient
from ...evaluation.overrides import built_in, keeps
from ...jumps.base import Jumps
from ...model import Model
from ..market.carry import cash_dividends
from ..market.units import PLAUSIBLE_RATE, check_units
from .cached_driver import CachesDrivers, TakesCurves
from .declaration import UNDECLARED, ModelDeclaration
from .jumps_field import jumps_field, keep_own_jumps, law_of, refuse_own_law


def parameters(name: str, value: Values, **limits: float) -> tuple[Parameter, ...]:
    """Check a sequence that has a number or a function of time in each place."""
    if callable(value) or np.ndim(value) != 1 or not len(value):
        raise TypeError(
            f"{name} must be a flat, non-empty sequence, got {check.show(value)}; "
            f"{check.CURVE_HINT}"
        )
    return tuple(check.function_or_number(name, entry, **limits) for entry in value)


def _one_or_more(name: str, value: Values) -> Parameter | tuple[Parameter, ...]:
    """Check a parameter, or a sequence of them."""
    return parameters(name, value) if np.ndim(value) else check.function_or_number(name, value)


def _spot(value: ArrayLike, model: Any) -> float | tuple[float, ...]:
    """Check a spot, or several for a model whose own ``diffusion`` says how the assets covary."""
    if not check.array("spot", value, above=0).ndim:
        return check.number("spot", value)
    if model._is_for_one_asset():
        raise TypeError(
            f"spot must be a single number, got {check.show(value)}: {type(model).__name__} is a "
            "model of one asset. For several, use MultiAsset, or a subclass of AssetModel "
            "that defines diffusion"
        )
    return check.sequence("spot", value)


def _leverage_function(name: str, value: object) -> Callable[[float, Array], Values]:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function of (t, spot) or a LeverageTable(times, spots, values), "
            f"got {check.show(value)}"
        )
    return check.function(name, value)


@attrs.frozen(kw_only=True)
class AssetModel(CachesDrivers):
    """A :class:`Model` whose ``x`` is the spot, under the risk-neutral measure.

    A subclass gives ``driver``, ``rho`` and :meth:`volatility`; for several assets, ``driver``
    and :meth:`~Model.diffusion`. Time is in years, and rates and volatilities are fractions.

    Args:
        spot: Today's price, or one for each asset.
        rate: The instantaneous interest rate: a number, a :class:`Curve` or a function of time.
        dividend_yield: The instantaneous yield, in any of the forms of ``rate``. With several
            assets it may have one entry for each.
        leverage: A function of ``(t, spot)`` or a :class:`LeverageTable` that multiplies the
            volatility. For one asset.
        dividends: Cash dividends as ``{time: amount}`` or as pairs. The spot drops by the amount,
            but not below 0. For one asset.
        jumps: :class:`MertonJumps`, :class:`KouJumps` or your own :class:`Jumps`. For one asset.

    Example:
        >>> class Lognormal(fd.AssetModel):
        ...     driver = fd.GeometricBrownian(v0=0.2, volatility=0.5)
        ...     rho = -0.5
        ...     def volatility(self, t, spot, v): return v
        >>> result = fd.price(
        ...     Lognormal(spot=100), fd.European(fd.Put(100), 1), seed=0
        ... )
        >>> round(result.price, 1)
        8.0
    """

    # A field's type is also its argument's. `Values` marks one that takes any sequence, and holds a
    # tuple.
    spot: Values = attrs.field(converter=attrs.Converter(_spot, takes_self=True))  # type: ignore[misc]
    rate: Parameter = check.field(check.function_or_number, 0.0)
    dividend_yield: Values = check.field(_one_or_more, 0.0)
    leverage: Callable[[float, Array], Values] | None = check.field(_leverage_function, None)
    dividends: Values = check.field(cash_dividends, ())
    jumps: Jumps | None = jumps_field()

    if not TYPE_CHECKING:
        rho = None  # a forgotten correlation must not pass for 0

    #: Beyond these sizes a parameter is more likely a percentage than meant.
    _plausible: ClassVar[dict[str, float]] = {
        "rate": PLAUSIBLE_RATE,
        "dividend_yield": PLAUSIBLE_RATE,
        "v0": 2.5,
        "theta": 2.5,
        "forward_variance": 2.5,
        "vol_of_vol": 10,
        "rate_vol": 0.25,
    }

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        keep_own_jumps(cls)

    def __attrs_post_init__(self) -> None:
        self._refuse_shadowed_arguments()
        self._check_assets()
        for name, limit in self._plausible.items():
            check_units(name, getattr(self, name, 0.0), limit * self._unit(name))

    def _refuse_shadowed_arguments(self) -> None:
        """Refuse a class attribute that has the name of an argument."""
        for field in attrs.fields(type(self)):
            shadow = getattr(type(self), field.name, property())
            if field.name != "jumps" and not inspect.isdatadescriptor(shadow):
                raise TypeError(
                    f"{field.name} is an argument of {type(self).__name__}, so the class attribute "
                    "of that name would be ignored; pass it when you make the model"
                )
        refuse_own_law(self)

    def _check_assets(self) -> None:
        """Refuse arguments that do not suit the count of assets."""
        if (count := np.size(self.spot)) != self.dimension:
            raise ValueError(
                f"spot must have one entry for each of the {self.dimension} assets of "
                f"{type(self).__name__}, got {count}"
            )
        given = {
            "leverage": self.leverage,
            "dividends": self.dividends,
            "jumps": law_of(self.jumps),
        }
        for name, value in given.items():
            if value and self.dimension > 1:
                raise ValueError(f"{name} is for models of one asset")
        if np.ndim(self.dividend_yield) and len(self.dividend_yield) != self.dimension:
            raise ValueError(
                f"dividend_yield must have one entry for each of {self.dimension} assets; "
                f"{check.CURVE_HINT}"
            )

    def _unit(self, name: str) -> float:
        """The value of a parameter that means 100%, by which its plausible limit is scaled."""
        return 1.0

    @property
    def dimension(self) -> int:
        return 1 if isinstance(self.spot, float) else len(self.spot)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        """The volatility of the returns, before leverage."""
        raise NotImplementedError(f"{type(self).__name__} must define volatility or diffusion")

    @built_in
    def short_rate(self, t: float, v: Array) -> Values:
        """The interest rate, which both drives and discounts. By default ``rate``."""
        return value_at("rate", self.rate, t)

    # A search for the model's dates (`time_dependence`) examines the short rate, the volatility and
    # the leverage one by one. `accounted_for(t)` is just t, but tells that search to overlook the
    # call, so that it need not scan the calling method too.

    @built_in
    def mu(self, t: float, x: Values, v: Array) -> Values:
        rate = self.short_rate(accounted_for(t), v)
        return [x[i] * (rate - value_at("dividend_yield", q, t)) for i, q in enumerate(self.yields)]

    @built_in
    def discount(self, t: float, x: Values, v: Array) -> Values:
        return self.short_rate(accounted_for(t), v)

    def sigma(self, t: float, x: Values, v: Array) -> Values:
        volatility = Coefficient.of(self.volatility(accounted_for(t), x.copy(), v), "volatility")
        return volatility * self.levered(t, x)

    @built_in
    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        return Model.diffusion(self, t, x, v)

    def declare(self) -> ModelDeclaration:
        """State facts about the model, which the pricer would otherwise find by trial.

        A declaration counts only for the class that defines this method, since a subclass may
        change a coefficient. A subclass for which it still holds may return ``super().declare()``.
        """
        return UNDECLARED

    # `keeps` is true if the named methods are the built-in ones, or only call `super()`.

    def _is_for_one_asset(self) -> bool:
        """Whether ``diffusion`` is a built-in one that has a single row."""
        return keeps(self, AssetModel, "diffusion")

    def _has_one_volatility(self) -> bool:
        """Whether ``diffusion`` is the one that splits :meth:`sigma` by :meth:`correlations`."""
        return keeps(self, AssetModel, "diffusion")

    def _is_risk_neutral(self) -> bool:
        """Whether the drift and the discount rate follow from :meth:`short_rate` and the yields."""
        return keeps(self, AssetModel, "mu", "discount")

    def _has_known_rates(self) -> bool:
        """Whether the drift and the discount rate follow from ``rate`` and the yields."""
        return keeps(self, AssetModel, "mu", "discount", "short_rate")

    def _discounts_at_rate(self) -> bool:
        """Whether the discount rate is ``rate``, whatever the drift."""
        return keeps(self, AssetModel, "discount", "short_rate")

    def _short_rate_fits_curve(self) -> bool:
        """Whether the model's own :meth:`short_rate` gives the bonds of ``rate`` on average."""
        return False

    @property
    def yields(self) -> tuple[Parameter, ...]:
        """The dividend yield of each asset.

        :meta private:
        """
        given = self.dividend_yield
        return given if isinstance(given, tuple) else (given,) * self.dimension

    def levered(self, t: float, x: Values) -> Values:
        """The spot times its leverage, for a subclass that writes its own ``diffusion``."""
        return x if self.leverage is None else x * self._leverage(t, x)

    def _leverage(self, t: float, x: Values) -> Array:
        """The leverage's values, checked and in the shape of ``x``."""
        assert self.leverage is not None
        spot = np.asarray(x)
        values = self.leverage(accounted_for(t), spot.flatten())
        try:
            values = check.array("leverage", values)
        except (TypeError, ValueError) as error:  # only now is t read, for the message
            raise type(error)(f"{error} (at t={t:g})") from None
        if values.size not in (1, spot.size):
            raise ValueError(
                f"leverage must give one value for each of {spot.size} spots, got {values.shape}"
            )
        return values.reshape(spot.shape if values.size > 1 else ())


def declaration_of(model: AssetModel) -> ModelDeclaration:
    """What a model's own class declares. An inherited declaration may no longer be true."""
    if "declare" not in vars(type(model)):
        return UNDECLARED
    name = f"what {type(model).__name__}.declare returns"
    return check.instance(name, model.declare(), of=ModelDeclaration)


class _Dynamics(TypedDict):
    """The arguments of a built-in mean-reverting driver."""

    v0: float
    kappa: Parameter
    theta: Parameter
    volatility: Parameter


@attrs.frozen(kw_only=True)
class OneFactorModel(AssetModel):
    """An :class:`AssetModel` with the five usual parameters of a mean-reverting factor.

    A subclass gives ``driver`` and :meth:`~AssetModel.volatility`. A :class:`Diffusion` that it
    writes for numbers takes functions of time too. Elsewhere, :meth:`at` gives the numbers.

    Args:
        v0: The factor today.
        kappa: The yearly speed of reversion. Like the next three, a number or a function of time.
        theta: The level of reversion, in the units of ``v0``.
        vol_of_vol: The factor's volatility.
        rho: The factor's correlation with the spot, from -1 to 1.

    Example:
        >>> import attrs
        >>> attrs.evolve(model, rho=-0.5).rho
        -0.5
    """

    v0: float = check.field(check.number, minimum=0)
    kappa: Parameter = check.field(check.function_or_number, minimum=0)
    theta: Parameter = check.field(check.function_or_number, minimum=0)
    vol_of_vol: Parameter = check.field(check.function_or_number, minimum=0)
    rho: Parameter = check.field(check.function_or_number, minimum=-1, maximum=1)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        written = vars(cls).get("driver")
        if type(written) is property:
            cls.driver = TakesCurves(written.fget)  # type: ignore[assignment, method-assign]

    def at(self, t: float) -> OneFactorModel:
        """The model with ``kappa``, ``theta``, ``vol_of_vol`` and ``rho`` as numbers, at ``t``."""
        names = ("kappa", "theta", "vol_of_vol", "rho")
        varying = [name for name in names if callable(getattr(self, name))]
        if not varying:
            return self
        fixed = copy.copy(self)  # a subclass may have an __init__ that `attrs.evolve` cannot call
        for name in varying:
            limits = getattr(attrs.fields(type(self)), name).metadata.get("limits", {})
            object.__setattr__(fixed, name, value_at(name, getattr(self, name), t, **limits))
        return fixed

    def _dynamics(self) -> _Dynamics:
        return {
            "v0": self.v0,
            "kappa": self.kappa,
            "theta": self.theta,
            "volatility": named("vol_of_vol", self.vol_of_vol),
        }

    def _declaration(self, *others: Parameter, may_explode: bool | None) -> ModelDeclaration:
        """The declaration of a built-in model whose volatility is its `Driver.scale`.

        ``others`` are any further parameters that may be functions of time.
        """
        return ModelDeclaration(
            varies_with=(self.kappa, self.theta, self.vol_of_vol, self.rho, *others),
            lognormal=True,
            separates=True,
            may_explode=may_explode,
        )


@attrs.frozen
class _Named:
    """A non-negative function of time whose errors carry a name."""

    name: str
    function: Callable[[float], float]

    def __call__(self, t: float) -> float:
        return value_at(self.name, self.function, t, minimum=0)


def named(name: str, parameter: Parameter) -> Parameter:
    """A non-negative parameter that keeps its name in errors when a driver knows it by another."""
    return _Named(name, parameter) if callable(parameter) else parameter
