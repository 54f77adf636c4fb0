"""Build a model's driver once, since the solver asks for it at every step.

Models are frozen and have slots, so `functools.cached_property` has nowhere to keep the driver.
"""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ...common.parameters import JUST_AFTER_TODAY
from ...drivers.base import Driver
from ...drivers.diffusion import Diffusion
from ...model import Model


class CachesDrivers(Model):
    """A model with room for drivers outside its fields, where they are not compared or pickled."""

    __slots__ = ("_drivers",)


class _CachedDriver(property):
    """A ``driver`` property whose result is cached, apart for each class that defines one."""

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self
        try:
            return model._drivers[self]
        except AttributeError:
            object.__setattr__(model, "_drivers", {})
        except KeyError:
            pass
        return model._drivers.setdefault(self, self.build(model))

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return type(self), (self.fget,)

    def build(self, model: Any) -> Driver | None:
        """The driver to cache."""
        return property.__get__(self, model)


if TYPE_CHECKING:
    cached_driver = property
else:
    cached_driver = _CachedDriver


class TakesCurves(_CachedDriver):
    """The ``driver`` of a user's `OneFactorModel`, which may be written for plain numbers.

    Code such as ``lambda t, v: self.kappa * (self.theta - v)`` fails if ``kappa`` is a curve. The
    coefficients at each time are then taken from ``model.at(t)``, whose parameters are numbers.
    """

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        # The user's own driver is never cached, since it may read more than the fields.
        return _CachedDriver.__get__(self, model) or property.__get__(self, model)

    def build(self, model: Any) -> Driver | None:
        """A driver that takes functions of time, or None if the user's own driver serves."""
        if not any(map(callable, (model.kappa, model.theta, model.vol_of_vol, model.rho))):
            return None

        def written(model: Model) -> Driver:
            return property.__get__(self, model)

        try:
            if isinstance(driver := written(model), Diffusion):
                with np.errstate(all="ignore"):
                    # This raises if the user's code cannot take a function of time.
                    driver.coefficients(JUST_AFTER_TODAY, np.array(driver.v0, ndmin=2).T)
            return None
        except (TypeError, AttributeError):
            if not isinstance(driver := written(model.at(JUST_AFTER_TODAY)), Diffusion):
                raise
        return attrs.evolve(
            driver,
            alpha=lambda t, v: written(model.at(t)).alpha(t, v),
            beta=lambda t, v: written(model.at(t)).beta(t, v),
        )
