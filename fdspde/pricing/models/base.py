"""What all asset models share."""

import copy
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, accounted_for, value_at
from ...evaluation.coefficients import Coefficient
from ...jumps.base import Jumps
from ..market.carry import cash_dividends
from ..market.units import PLAUSIBLE_RATE, check_units
from .jumps_field import jumps_field, keep_own_jumps, law_of, refuse_own_law
from .kept_driver import KeepsDrivers, TakesCurves


def parameters(name: str, value: Any, **limits: float) -> tuple[Parameter, ...]:
    """A sequence with a number or a function of time in each place."""
    if callable(value) or np.ndim(value) != 1 or not len(value):
        raise TypeError(
            f"{name} must be a flat, non-empty sequence, got {check.show(value)}; "
            f"{check.CURVE_HINT}"
        )
    return tuple(check.function_or_number(name, entry, **limits) for entry in value)


def one_or_more(name: str, value: Any, **limits: float) -> Any:
    """One parameter, or a sequence of them."""
    return (parameters if np.ndim(value) else check.function_or_number)(name, value, **limits)


def is_users(owner: Any, method: str) -> bool:
    """Whether a method was written outside this package."""
    found = getattr(owner, method, None)
    return found is not None and not str(getattr(found, "__module__", "")).startswith("fdspde.")


def _spot(value: Any, model: Any) -> float | tuple[float, ...]:
    """One spot, or several for a subclass whose own ``diffusion`` can say how the assets covary."""
    if not check.array("spot", value, above=0).ndim:
        return check.number("spot", value)
    if not is_users(type(model), "diffusion"):
        raise TypeError(
            f"spot must be a single number, got {check.show(value)}: {type(model).__name__} is a "
            "model of one asset. For several, use MultiAssetHeston, or a subclass of AssetModel "
            "that defines diffusion"
        )
    return check.sequence("spot", value)


def _leverage_function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function of (t, spot) or a LeverageTable(times, spots, values), "
            f"got {check.show(value)}"
        )
    return check.function(name, value)


@attrs.frozen(kw_only=True)
class AssetModel(KeepsDrivers):
    """A :class:`Model` whose ``x`` is the spot, under the risk-neutral measure.

    A subclass gives ``driver``, ``rho`` and :meth:`volatility`; for several assets, ``driver``
    and :meth:`~Model.diffusion`. Time is in years, and rates and volatilities are fractions.

    Args:
        spot: Today's price, or one for each asset.
        rate: The instantaneous interest rate: a number, a :class:`Curve` or a function of time.
        dividend_yield: The same; with several assets it may have one entry for each.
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
        >>> round(fd.price(Lognormal(spot=100), fd.European(fd.Put(100), 1), seed=0).price, 1)
        8.0
    """

    spot: Any = attrs.field(converter=attrs.Converter(_spot, takes_self=True))  # type: ignore[misc]
    rate: Parameter = check.field(check.function_or_number, 0.0)
    dividend_yield: Any = check.field(one_or_more, 0.0)
    leverage: Callable[[float, Array], Any] | None = check.field(_leverage_function, None)
    dividends: Any = check.field(cash_dividends, ())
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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keep_own_jumps(cls)

    def __attrs_post_init__(self) -> None:
        for field in attrs.fields(type(self)):
            shadow = getattr(type(self), field.name, property())
            if field.name != "jumps" and not inspect.isdatadescriptor(shadow):
                raise TypeError(
                    f"{field.name} is an argument of {type(self).__name__}, so the class attribute "
                    "of that name would be ignored; pass it when you make the model"
                )
        refuse_own_law(self)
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
        for name, limit in self._plausible.items():
            check_units(name, getattr(self, name, 0.0), limit * self._unit(name))

    def _unit(self, name: str) -> float:
        """The size of a parameter that means 100%."""
        return 1.0

    @property
    def dimension(self) -> int:
        return 1 if isinstance(self.spot, float) else len(self.spot)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        """The volatility of the returns, before leverage."""
        raise NotImplementedError(f"{type(self).__name__} must define volatility or diffusion")

    def short_rate(self, t: float, v: Array) -> Values:
        """The interest rate, which both drives and discounts. By default ``rate``."""
        return value_at("rate", self.rate, t)

    def mu(self, t: float, x: Values, v: Array) -> Values:
        rate = self.short_rate(t, v)
        return [x[i] * (rate - value_at("dividend_yield", q, t)) for i, q in enumerate(self.yields)]

    def discount(self, t: float, x: Values, v: Array) -> Values:
        return self.short_rate(t, v)

    def sigma(self, t: float, x: Values, v: Array) -> Values:
        volatility = Coefficient.of(self.volatility(t, x.copy(), v), "volatility")
        return volatility * self.levered(t, x)

    @property
    def bonds_match_rate(self) -> bool:
        """Whether discounting at :meth:`short_rate` gives, on average, the bonds of ``rate``.

        :meta private:
        """
        return type(self).short_rate is AssetModel.short_rate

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


@attrs.frozen(kw_only=True)
class OneFactorModel(AssetModel):
    """An :class:`AssetModel` with the five usual parameters of a mean-reverting factor.

    A subclass gives ``driver`` and :meth:`~AssetModel.volatility`. A :class:`Diffusion` that it
    writes for numbers takes functions of time too. Elsewhere, :meth:`at` gives the numbers.

    Args:
        v0: The factor today.
        kappa: Its yearly speed of reversion. Like the next three, a number or a function of time.
        theta: Its level of reversion, in the units of ``v0``.
        vol_of_vol: Its volatility.
        rho: Its correlation with the spot, from -1 to 1.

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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        written = vars(cls).get("driver")
        if type(written) is property:
            cls.driver = TakesCurves(written.fget)  # type: ignore[assignment, method-assign]

    def at(self, t: float) -> "OneFactorModel":
        """The model with ``kappa``, ``theta``, ``vol_of_vol`` and ``rho`` as numbers, at ``t``."""
        fixed = self
        for name in ("kappa", "theta", "vol_of_vol", "rho"):
            if callable(parameter := getattr(self, name)):
                fixed = copy.copy(self) if fixed is self else fixed
                limits = getattr(attrs.fields(type(self)), name).metadata.get("limits", {})
                object.__setattr__(fixed, name, value_at(name, parameter, t, **limits))
        return fixed

    def _dynamics(self) -> dict[str, Any]:
        """The arguments of the built-in drivers."""
        return {
            "v0": self.v0,
            "kappa": self.kappa,
            "theta": self.theta,
            "volatility": named("vol_of_vol", self.vol_of_vol),
        }


@attrs.frozen
class _Named:
    name: str
    function: Callable[[float], float]

    def __call__(self, t: float) -> float:
        return value_at(self.name, self.function, t, minimum=0)


def named(name: str, parameter: Parameter) -> Parameter:
    """A non-negative parameter that keeps its name in errors when a driver knows it by another."""
    return _Named(name, parameter) if callable(parameter) else parameter
