"""`Book`, the user's list of trades."""

from collections.abc import Mapping
from types import MappingProxyType

import attrs

from ...common import validation as check
from ..contracts.base import Contract


def _checked_trades(given: object) -> dict[str, tuple[float, Contract]]:
    """A copy of the trades, each as a float and a contract."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f'trades must be like {{"name": (quantity, contract), ...}}, got {check.show(given)}'
        )
    if not given:
        raise ValueError("trades must have at least one trade")
    trades = {}
    for label, trade in given.items():
        if not isinstance(label, str):
            raise TypeError(f"the names of trades must be text, got {check.show(label)}")
        is_pair = isinstance(trade, tuple | list) and len(trade) == 2
        if not (is_pair and isinstance(trade[1], Contract)):
            raise TypeError(f"trade {label!r} must be (quantity, contract), got {trade!r:.80}")
        trades[str(label)] = check.number(f"the quantity of trade {label!r}", trade[0]), trade[1]
    return trades


@attrs.frozen(repr=False)
class Book:
    """Trades to be priced together on one model. :func:`price` gives a :class:`BookResult` for it.

    Args:
        trades: By name, each trade's quantity and contract. A short position has a negative
            quantity. A contract has one strike and one maturity.

    Example:
        >>> low_put = fd.European(fd.Put(90), 0.5)
        >>> book = fd.Book({"long": (10, put), "short": (-4, low_put)})
        >>> round(fd.price(model, book, seed=0).price)
        44
    """

    _trades: dict[str, tuple[float, Contract]] = attrs.field(converter=_checked_trades)

    @property
    def trades(self) -> Mapping[str, tuple[float, Contract]]:
        """By name, each trade's quantity and contract. It cannot be changed."""
        return MappingProxyType(self._trades)

    def __len__(self) -> int:
        return len(self.trades)

    def __repr__(self) -> str:
        return f"Book({self._trades!r})"
