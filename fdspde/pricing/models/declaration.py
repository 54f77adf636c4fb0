"""The facts that a model's class may state, so that they need not be found by trial."""

from collections.abc import Iterable, Sequence

import attrs

from ...common import validation as check
from ...common.parameters import Parameter
from ..market.curves import LeverageTable


def _functions_of_time(name: str, value: object) -> tuple[Parameter | LeverageTable, ...]:
    if not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of parameters, got {check.show(value)}")
    return tuple(check.function_or_number(f"an entry of {name}", entry) for entry in value)


def _flag(name: str, value: object) -> bool:
    return value if isinstance(value, bool) else bool(check.flag(name, value))


@attrs.frozen(kw_only=True)
class ModelDeclaration:
    """What :meth:`AssetModel.declare` returns. The pricer finds by trial whatever is left out.

    The statements are about the model without its ``leverage``, ``jumps``, ``dividends``, ``rate``
    and ``dividend_yield``, whose effects the pricer knows. A false statement gives wrong prices, so
    run :func:`~testing.check_model`.

    Args:
        varies_with: All the parameters through which the model and its driver read the time:
            numbers, curves, leverage tables and functions of time. The time steps hit their dates.
        lognormal: Whether the volatility, the discount rate and the drift over the spot all ignore
            the spot. The spot is then lognormal given the path of V.
        separates: Whether the coefficient of each ``dB[k]`` in the spot is :meth:`Driver.scale` of
            factor ``k``, such as ``sqrt(v[k])``, times something that ignores that factor. The
            solver may then use the driver's more exact integrals over a step.
        may_explode: Whether the volatility can grow so fast that the spot is no true martingale,
            and has a mean below its forward.

    Example:
        >>> class Lognormal(fd.AssetModel):
        ...     driver = fd.GeometricBrownian(v0=0.2, volatility=0.5)
        ...     rho = -0.5
        ...     def volatility(self, t, spot, v): return v
        ...     def declare(self):
        ...         return fd.ModelDeclaration(
        ...             varies_with=[], lognormal=True, separates=True
        ...         )
        >>> from fdspde.testing import check_model
        >>> check_model(Lognormal(spot=100))
    """

    varies_with: Sequence[Parameter | LeverageTable] | None = check.field(_functions_of_time, None)
    lognormal: bool | None = check.field(_flag, None)
    separates: bool | None = check.field(_flag, None)
    may_explode: bool | None = check.field(_flag, None)


#: The declaration of a class that states nothing.
UNDECLARED = ModelDeclaration()
