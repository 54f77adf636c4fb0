"""A driver made from two functions, for a user who would rather not write a subclass."""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..common import validation as check
from ..common.arrays import Array, Values
from .base import Driver


def _lower_bounds(name: str, value: ArrayLike) -> float | tuple[float, ...]:
    """A number or several, each finite or minus infinity."""
    bounds = np.asarray(value, dtype=float)
    check.array(name, bounds[bounds != -math.inf])
    return tuple(bounds.tolist()) if bounds.ndim else float(bounds)


@attrs.frozen(kw_only=True)
class Diffusion(Driver):
    """A driver given by two functions.

    Without ``lower`` it takes Euler's steps, of weak order 1. If the noise vanishes at ``lower``,
    as for a variance, each step matches the moments of V and never passes the bound. One factor
    then supplies the step integrals of ``sqrt(V)``, and has order 2 if ``beta**2`` vanishes at
    least linearly.

    Args:
        v0: The initial state: a number, or one for each factor.
        alpha: The drift, a function of ``(t, v)``.
        beta: The diffusion, a function of ``(t, v)``.
        lower: The least value, such as 0 for a variance. If the noise does not vanish there, V is
            not reflected: it rests on the bound while the process goes on beneath.

    Example:
        >>> driver = fd.Diffusion(
        ...     v0=0.2, alpha=lambda t, v: -v, beta=lambda t, v: 0.3 * v
        ... )
    """

    v0: ArrayLike = check.field(check.number_or(check.sequence))
    _alpha: Callable[[float, Array], Values] = check.field(check.function)
    _beta: Callable[[float, Array], Values] = check.field(check.function)
    lower: ArrayLike = check.field(_lower_bounds, -math.inf)

    def alpha(self, t: float, v: Array) -> Values:
        return self._alpha(t, v)

    def beta(self, t: float, v: Array) -> Values:
        return self._beta(t, v)
