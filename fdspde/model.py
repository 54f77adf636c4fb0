"""The abstract model: the coefficients of the forward process X, from which the SPDE follows."""

from __future__ import annotations

import inspect
import math
import operator
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from .common import validation as check
from .common.arrays import Array, Values
from .common.parameters import value_at
from .drivers.base import Driver
from .evaluation.coefficients import Coefficient, entries
from .evaluation.probing import regardless
from .evaluation.tracing import as_array

# The squares of the correlations may add up to this much more than 1, from rounding.
_CORRELATION_ROUNDING = 1e-12


class Model(ABC):
    r"""The process :math:`dX = \mu\,dt + \tilde\sigma\,dB + \hat\sigma\,d\hat B` beside a driver.

    A subclass gives ``driver``, :meth:`mu` and either :meth:`sigma` with ``rho`` (one dimension)
    or :meth:`diffusion` (any). It may add :meth:`discount`, :meth:`source` and :meth:`gain`. They
    are plain NumPy functions of

    - ``t``, a float;
    - ``x``, with ``x[i]`` of shape ``(nodes, 1)``; for N = 1, ``x`` itself serves;
    - ``v``, with ``v[k]`` of shape ``(paths,)``; for D = 1, ``v`` itself serves.

    N counts the axes of X, and D the factors of V. Several entries go in nested lists. Products of
    a function of ``x`` and one of ``v`` are recognised and kept apart, for speed. A function may
    change its arguments in place, but must not count on how often it is called: one that does not
    read ``t`` is called once for many steps.

    Attributes:
        driver: The :class:`Driver` of V.
        rho: The correlation of X with B, or one for each factor; numbers or functions of time.
            The default is 0.
        dimension: N, the count of X's axes. The default is 1.

    Example:
        >>> class Heat(fd.Model):
        ...     driver = fd.GeometricBrownian(v0=1, volatility=0.5)
        ...     rho = 0.3
        ...     def mu(self, t, x, v): return 0
        ...     def sigma(self, t, x, v): return v * (1 + x**2) ** 0.25
    """

    __slots__ = ()

    if TYPE_CHECKING:  # read-only, so that a subclass may use a field or a property

        @property
        def driver(self) -> Driver: ...
        @property
        def rho(self) -> Values: ...
        @property
        def dimension(self) -> int: ...
    else:
        rho = 0.0
        dimension = 1

    @abstractmethod
    def mu(self, t: float, x: Values, v: Array) -> Values:
        r"""The drift :math:`\mu` of X, with N entries."""

    def sigma(self, t: float, x: Values, v: Array) -> Values:
        """The whole diffusion coefficient of a model with N = 1."""
        raise NotImplementedError(f"{type(self).__name__} must define sigma or diffusion")

    def correlations(self, t: float) -> list[float]:
        """The correlation of X with each of the driver's Brownian motions; by default ``rho``."""
        if self.rho is None:
            raise TypeError(f"{type(self).__name__} must define rho, even if it is 0")
        given = self.rho if isinstance(self.rho, (list, tuple, np.ndarray)) else [self.rho]
        return [value_at("rho", rho, t, -1, 1) for rho in given]

    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        r"""The pair :math:`(\tilde\sigma, \hat\sigma)`.

        :math:`\tilde\sigma` multiplies the driver's Brownian motions, and has N rows of D entries.
        :math:`\hat\sigma` multiplies those that X has for itself, and has N rows of any one length.
        The default splits :meth:`sigma` by :meth:`correlations`, into :math:`\rho_k \sigma` and
        :math:`(1 - \sum \rho_k^2)^{1/2} \sigma`.
        """
        *rhos, independent = self._shares_of_sigma(t, len(v))
        name = f"{type(self).__name__}.sigma"
        (given,) = entries(name, self.sigma(t, x, v), (1,))
        sigma = as_array(Coefficient.of(given, name), like=x)
        tilde = [sigma * rho for rho in rhos] if any(rhos) else rhos
        return [tilde], [[sigma * independent]]

    def _shares_of_sigma(self, t: float, factors: int) -> list[float]:
        """The multiples of `sigma` that go with each factor's motion, and last with X's own."""
        rhos = self.correlations(t)
        independent_share = 1 - sum(map(operator.mul, rhos, rhos))
        if not independent_share >= -_CORRELATION_ROUNDING:
            raise ValueError(f"rho must be within [-1, 1], squares adding to at most 1, got {rhos}")
        if len(rhos) != factors and any(rhos):
            raise ValueError(f"rho needs one entry for each of {factors} factors, got {rhos}")
        return [*(rhos if any(rhos) else [0.0] * factors), math.sqrt(max(independent_share, 0.0))]

    def discount(self, t: float, x: Values, v: Array) -> Values:
        """The rate ``c`` of a term ``-c u`` in L. The default is 0."""
        return 0.0

    def source(self, t: float, x: Values, v: Array) -> Values:
        """The ``f`` of a term ``f dt`` in ``-du``, such as a running payment. The default is 0."""
        return 0.0

    def gain(self, t: float, x: Values, v: Array) -> Values:
        r"""The ``h`` of a term :math:`\sum h_k u\,dB_k` in ``-du``: D entries, by default 0.

        Each :math:`B_k` becomes :math:`B_k + h_k`, and C gains the matching term by itself.
        """
        return [0.0] * self.driver.factors  # ``v`` stays unread, for `defines`

    def correction(self, t: float, x: Values, v: Array) -> Values:
        r"""The coefficients of C, :math:`\sum_{p,q} \beta_{pq}\,\partial_{v_p}\tilde\sigma_{iq}`.

        There are N entries, and :math:`\beta` is :meth:`Driver.beta`. By default this returns None,
        and the solver takes finite differences.
        """
        return None

    def _vanishes(self, name: str) -> bool:
        """Whether ``mu`` or ``discount`` is sure to be 0, so that a solve need not call it."""
        return False


def defines(model: Model, name: str) -> bool:
    """Whether a model's equation has a ``source`` or a ``gain``, as ``name`` says.

    The term is absent if the method returns zero without reading any of its arguments. The default
    does so, and therefore so does an override that only calls ``super()``. A subclass may also use
    the name for something else, which gets a warning.
    """
    method = getattr(model, name)
    if method is None:
        return False
    found = regardless(lambda unread: method(unread, unread, unread))
    if found and _is_zero(found[0]):  # ``found`` is empty if the method read an argument
        return False
    try:
        inspect.signature(method).bind("t", "x", "v")
    except TypeError:
        check.warn(
            f"{type(model).__name__}.{name} is not a function of (t, x, v), so it is not taken as "
            f"the equation's {name}; make it one, or rename it"
        )
        return False
    return True


def _is_zero(value: Values) -> bool:
    """Whether a value is the number 0, or a list of zeros."""
    if type(value) in (list, tuple):
        return all(map(_is_zero, value))
    return type(value) in (int, float) and value == 0
