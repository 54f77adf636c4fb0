"""What :meth:`Result.sensitivities` returns."""

from typing import Any

import numpy as np

from .. import display
from ..methods.method import Answer
from .shifts import Label


class Sensitivities:
    """A price's derivatives in its model's inputs. :meth:`Result.sensitivities` makes it.

    It prints as a table, in a terminal and in a notebook, with a row for each input and price.
    ``name`` and ``index`` are the arguments of :meth:`Result.sensitivity`, and ``time`` is a
    bucket's end, a dividend's date or an expiry. ``stderr`` is the sampling error of ``value``, and
    ``error`` is a 95% bound on all of its errors; that is left out where :attr:`Result.error` is
    None. With several prices, further columns say which one a row is for.

    Example:
        >>> table = fd.price(model, put, seed=0).sensitivities("v0", "rho")
        >>> table.to_dict()["name"]
        ['v0', 'rho']
    """

    def __init__(
        self,
        caption: str,
        rows: list[tuple[Label, Answer]],
        prices: dict[str, list[float]],
        bounded: bool,
    ) -> None:
        self._caption = caption
        self._columns: dict[str, list[Any]] = {
            name: [label[k] for label, answer in rows for _ in range(answer.value.size)]
            for k, name in enumerate(("name", "index", "time"))
        }
        self._columns |= {name: column * len(rows) for name, column in prices.items()}
        for k, name in enumerate(Answer._fields[: 2 + bounded]):
            self._columns[name] = (np.ravel([answer[k] for _, answer in rows]) + 0.0).tolist()

    def to_dict(self) -> dict[str, list[Any]]:
        """Plain columns, as ``pandas.DataFrame`` takes them. No index is None, and no time NaN."""
        return {name: column.copy() for name, column in self._columns.items()}

    def _shown(self) -> dict[str, list[Any]]:
        columns = self.to_dict()
        columns["index"] = ["" if index is None else str(index) for index in columns["index"]]
        columns["time"] = [t if t == t else "" for t in columns["time"]]
        return {name: column for name, column in columns.items() if set(column) != {""}}

    def __repr__(self) -> str:
        return display.text(self._caption, self._shown())

    def _repr_html_(self) -> str:
        return display.html(self._caption, self._shown())
