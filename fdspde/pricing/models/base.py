"""What all asset models share."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from ... import validation as check
from ...arrays import Array, Values
from ...coefficients import Coefficient
from ...drivers.base import Driver
from ...model import Model
from ...parameters import Parameter, value_at
from ..market.curves import LeverageTable
from ..market.units import PLAUSIBLE_RATE, check_units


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


def _dividends(name: str, value: Any) -> tuple[tuple[float, float], ...]:
    pairs = list(value.items()) if isinstance(value, Mapping) or hasattr(value, "items") else value
    table = check.array(name, pairs, minimum=0)
    if table.size and (table.ndim != 2 or table.shape[1] != 2 or not table[:, 0].all()):
        raise ValueError(f"{name} must be (time, amount) pairs, each after 0: {check.show(value)}")
    check.years(check.array)(f"a time in {name}", table.ravel()[::2])
    return tuple(sorted((time, amount) for time, amount in table.tolist()))


def _leverage_function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function of (t, spot) or a LeverageTable(times, spots, values), "
            f"got {check.show(value)}"
        )
    return check.function(name, value)


class _KeepsDriver(Model):
    """Has room for a driver outside the fields, so that it is neither compared nor pickled."""

    __slots__ = ("_kept_driver",)


def built_once(build: Callable[[Any], Driver]) -> Callable[[Any], Driver]:
    """Keep the driver that a model builds from its fields: it is asked for at every step."""

    @wraps(build)
    def driver(model: Any) -> Driver:
        try:
            return model._kept_driver
        except AttributeError:
            object.__setattr__(model, "_kept_driver", build(model))
            return model._kept_driver

    return driver


@attrs.frozen(kw_only=True)
class AssetModel(_KeepsDriver):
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

    Example:
        >>> class Lognormal(fd.AssetModel):
        ...     driver = fd.GeometricBrownian(v0=0.2, volatility=0.5)
        ...     rho = -0.5
        ...     def volatility(self, t, spot, v): return v
        >>> round(fd.price(Lognormal(spot=100), fd.European(fd.Put(100), 1), seed=0).price, 1)
        8.0
    """

    spot: Any = check.field(check.number, above=0)
    rate: Parameter = check.field(check.function_or_number, 0.0)
    dividend_yield: Any = check.field(one_or_more, 0.0)
    leverage: Callable[[float, Array], Any] | None = check.field(_leverage_function, None)
    dividends: Any = check.field(_dividends, ())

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

    def __attrs_post_init__(self) -> None:
        for field in attrs.fields(type(self)):
            if not inspect.isdatadescriptor(getattr(type(self), field.name, property())):
                raise TypeError(
                    f"{field.name} is an argument of {type(self).__name__}, so the class attribute "
                    "of that name would be ignored; pass it when you make the model"
                )
        for name in ("leverage", "dividends"):
            if getattr(self, name) and self.dimension > 1:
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

    def time_functions(self) -> Iterator[Any]:
        """The parameters that vary in time. The time grid hits their jumps and kinks.

        :meta private:
        """
        for field in attrs.fields(type(self)):
            if field.metadata.get("check") in (check.function_or_number, parameters, one_or_more):
                yield from filter(callable, _flat(getattr(self, field.name)))
        if isinstance(self.leverage, LeverageTable):
            yield self.leverage
        elif self.leverage:
            spots = self.spot * np.array([0.8, 1.0, 1.3])
            yield lambda t: float(np.sum(self._leverage(t, spots)))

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
    def yields(self) -> tuple[Parameter, ...]:
        """The dividend yield of each asset.

        :meta private:
        """
        given = self.dividend_yield
        return given if isinstance(given, tuple) else (given,) * self.dimension

    def levered(self, t: float, x: Values) -> Values:
        """The spot times its leverage, for a subclass that writes its own ``diffusion``."""
        return x if self.leverage is None else x * self._leverage(t, np.array(x))

    def _leverage(self, t: float, spot: Array) -> Array:
        assert self.leverage is not None
        values = self.leverage(t, spot.flatten())
        try:
            values = check.array("leverage", values)
        except (TypeError, ValueError) as error:  # only now is t read, for the message
            raise type(error)(f"{error} (at t={t:g})") from None
        if values.size not in (1, spot.size):
            raise ValueError(
                f"leverage must give one value for each of {spot.size} spots, got {values.shape}"
            )
        return values.reshape(spot.shape if values.size > 1 else ())


def _flat(value: Any) -> Any:
    return value if isinstance(value, tuple) else (value,)


@attrs.frozen(kw_only=True)
class OneFactorModel(AssetModel):
    """An :class:`AssetModel` with the five usual parameters of a mean-reverting factor.

    A subclass gives ``driver`` and :meth:`~AssetModel.volatility`.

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
