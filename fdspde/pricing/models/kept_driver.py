"""Build a model's driver once, for it is asked for at every step."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ...drivers.base import Diffusion, Driver
from ...model import Model

# A time at which to try a parameter, which may be singular at 0.
_SOON = 1e-6


class KeepsDrivers(Model):
    """Has room for drivers outside the fields, so that they are neither compared nor pickled."""

    __slots__ = ("_drivers",)


class _Kept(property):
    """A ``driver`` property whose result is kept, one for each class that defines it."""

    def __get__(self, model: Any, owner: Any = None) -> Any:
        if model is None:
            return self
        try:
            return model._drivers[self]
        except AttributeError:
            object.__setattr__(model, "_drivers", {})
        except KeyError:
            pass
        return model._drivers.setdefault(self, self.build(model))

    def __reduce__(self) -> Any:
        return type(self), (self.fget,)

    def build(self, model: Any) -> Driver | None:
        return property.__get__(self, model)


if TYPE_CHECKING:
    kept_driver = property
else:
    kept_driver = _Kept


class TakesCurves(_Kept):
    """The ``driver`` of a user's model, which may be written for parameters that are numbers.

    Where a parameter that is a function makes its :class:`Diffusion` fail, the coefficients at each
    time are those of the model with its parameters fixed at that time.
    """

    def __get__(self, model: Any, owner: Any = None) -> Any:
        # What the user wrote is not kept, as it may read more than the fields.
        return _Kept.__get__(self, model) or property.__get__(self, model)

    def build(self, model: Any) -> Driver | None:
        written: Any = self.fget
        if not any(map(callable, (model.kappa, model.theta, model.vol_of_vol, model.rho))):
            return None
        try:
            if isinstance(driver := written(model), Diffusion):
                with np.errstate(all="ignore"):
                    driver.coefficients(_SOON, np.array(driver.v0, ndmin=2).T)
            return None
        except (TypeError, AttributeError):
            if not isinstance(driver := written(model.at(_SOON)), Diffusion):
                raise
        return attrs.evolve(
            driver,
            alpha=lambda t, v: written(model.at(t)).alpha(t, v),
            beta=lambda t, v: written(model.at(t)).beta(t, v),
        )
