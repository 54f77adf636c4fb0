"""A solution's cash flows as a table: by date, the payment, its value and the chance of ending.

The rows after today come from a simulation of the terms. The price then serves as a control
variate: its gap to the sum of the simulated values is shared among the rows, in proportion to the
squares of their errors. So the values add up to the price, whichever method gave it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.caching import cached_method
from ...grids.times import SAME_DATE
from .. import display
from ..contracts.terms import Terms
from ..errors import Unsuitable, warn
from ..estimation.runner import Runner
from ..market.black_scholes import scalar_or_array
from ..methods.cash_flow_simulation import simulate_rows
from ..methods.frame import Frame
from ..methods.query import Query
from ..methods.simulation.by_date import (
    CHANCE,
    LIFE,
    PAYMENT,
    QUANTITIES,
    VALUE,
    open_spans,
    row_dates,
)
from ..methods.today import opening, owed_value
from . import tables
from .implied import price_uncertainty
from .solution import Numbers, Solution, exercise_values

# The simulation contradicts the price if they differ by this many times their bounds together.
_CONTRADICTION = 2.0

# The payments' size counts as at least this share of the largest, however unlikely they are.
_LEAST_SIZE_SHARE = 0.01

# The columns of each quantity's estimate and of its bound.
_COLUMNS = {
    PAYMENT: ("payment", "payment_error"),
    VALUE: ("value", "error"),
    CHANCE: ("end_probability", "end_probability_error"),
}


class _Rows(NamedTuple):
    """The cash flows behind one price."""

    observed: Array
    """When each row's payment is fixed."""
    times: Array
    """When it is made."""
    values: Array
    """By quantity and row."""
    errors: Array


class CashFlowTable:
    """What a contract is expected to pay, date by date. :meth:`Result.cash_flows` makes it.

    The table prints in a terminal and in a notebook. ``time`` is the date of payment, ``payment``
    the expected amount, ``value`` its worth today, and ``end_probability`` the chance that the
    contract ends with it. ``payment_error``, ``error`` and ``end_probability_error`` are their 95%
    bounds. Means and chances are under the pricing measure. A :class:`Delayed` contract also has
    ``observed``, the date that fixes the payment. With several prices, further columns say which
    one a row is for.

    Example:
        >>> note = fd.Autocallable([0.5, 1, 1.5], trigger=100, coupon=4)
        >>> table = fd.price(model, note, seed=0).cash_flows()
        >>> table.to_dict()["time"], round(table.expected_life, 1)
        ([0.5, 1.0, 1.5], 0.9)
    """

    def __init__(
        self,
        caption: str,
        shape: tuple[int, ...],
        labels: Mapping[str, Sequence[float]],
        prices: Sequence[_Rows],
        ends: bool = True,
    ) -> None:
        self._caption, self._shape, self._prices, self._ends = caption, shape, prices, ends
        self._labels = {name: own for name, own in labels.items() if len(set(own)) > 1}

    @classmethod
    def _total(
        cls, caption: str, holdings: Iterable[tuple[float, "CashFlowTable"]]
    ) -> "CashFlowTable":
        """The sum by date of some tables, each times a quantity. It has no chance of ending.

        Tables with several prices must have the same ones. Trades may share their paths, so their
        bounds are added.
        """
        quantities, parts = zip(*holdings, strict=True)
        widest = max(parts, key=lambda part: len(part._prices))
        totals = []
        for k in range(len(widest._prices)):
            own = [part._prices[k if part._shape else 0] for part in parts]
            times = np.concatenate([rows.times for rows in own])
            ordered = np.sort(times)
            dates = ordered[np.diff(ordered, prepend=-np.inf) > SAME_DATE * ordered[-1]]
            weights = np.repeat(quantities, [len(rows.times) for rows in own])
            values = weights * np.hstack([rows.values for rows in own])
            errors = np.abs(weights) * np.hstack([rows.errors for rows in own])
            places = dates.searchsorted(times, side="right") - 1
            sums = np.zeros((2, len(QUANTITIES), len(dates)))
            np.add.at(sums.T, places, np.transpose([values, errors]))
            totals.append(_Rows(dates, dates, *sums))
        return cls(caption, widest._shape, widest._labels, totals, ends=False)

    def _life(self, by_price: Sequence[Array]) -> Numbers:
        if not self._ends:
            raise ValueError("a book has no one life; ask for the cash flows of one of its trades")
        return scalar_or_array(np.reshape([rows[LIFE, -1] for rows in by_price], self._shape))

    @property
    def expected_life(self) -> Numbers:
        """The mean time in years until the contract's last payment, in the shape of the price."""
        return self._life([rows.values for rows in self._prices])

    @property
    def expected_life_error(self) -> Numbers:
        """A 95% bound on the error of :attr:`expected_life`."""
        return self._life([rows.errors for rows in self._prices])

    def to_dict(self) -> dict[str, list[float]]:
        """Plain columns, as ``pandas.DataFrame`` takes them."""
        observed, times, values, errors = map(np.hstack, zip(*self._prices, strict=True))
        counts = [len(rows.times) for rows in self._prices]
        columns = {name: np.repeat(own, counts) for name, own in self._labels.items()}
        columns["time"] = times
        if (observed != times).any():
            columns["observed"] = observed
        shown = [quantity for quantity in _COLUMNS if self._ends or quantity != CHANCE]
        columns |= {_COLUMNS[quantity][0]: values[quantity] for quantity in shown}
        columns |= {_COLUMNS[quantity][1]: errors[quantity] for quantity in shown}
        return {name: (column + 0.0).tolist() for name, column in columns.items()}  # no -0.0

    def __repr__(self) -> str:
        return display.text(self._caption, self.to_dict())

    def _repr_html_(self) -> str:
        return display.html(self._caption, self.to_dict())


@cached_method
def cash_flow_table(solution: Solution, tolerance: float | None) -> CashFlowTable:
    """The table of all of a solution's prices. `Result.cash_flows` explains the tolerance."""
    problem = solution.problem
    members, query = problem.strip.members, Query(solution.points)
    prices = solution.value()
    bounds = np.reshape(price_uncertainty(solution), prices.shape)
    exercised = solution.exercised()
    taken = exercise_values(problem, query)
    found = []
    for i, point in enumerate(solution.points):
        spot = np.array(point)[:, None]
        today = [opening(terms, problem.frame, spot) for terms in members]
        paid = np.where(exercised[i], taken[i], [outcome.pay[0] for outcome in today])
        alive = ~exercised[i] & [outcome.alive[0] for outcome in today]
        later = _later_rows(solution, point, prices[i], alive.any(), tolerance)
        for k, terms in enumerate(members):
            own = paid[k] - owed_value(terms, problem.frame)
            rows = _all_rows(terms, problem.frame, own, later[k] if alive[k] else None)
            rows = _with_owed(terms, problem.frame, rows)
            _match_price(rows, problem.frame, prices[i, k], bounds[i, k], solution.tolerance)
            found.append(rows)
    labels = tables.price_labels(solution)
    return CashFlowTable(tables.caption(solution), solution.shape, labels, found)


def _later_rows(
    solution: Solution,
    point: tuple[float, ...],
    prices: Array,
    alive: bool,
    tolerance: float | None,
) -> list[Array]:
    """What `simulate_rows` gives. A lone payment at known rates needs no simulation."""
    frame, members = solution.problem.frame, solution.problem.strip.members
    lone = all(len(row_dates(terms, frame)) <= 2 and not open_spans(terms) for terms in members)
    if not alive or (lone and frame.known_rates):
        # An infinite error leaves the whole of the amount to the price.
        errors = [np.inf, np.inf, 0.0, 0.0]
        lives = [frame.paid_at(terms.maturity) for terms in members]
        return [np.array([[0.0, 0.0, 1.0, life], errors])[..., None] for life in lives]
    payments = solution.survey.payments
    sizes = np.maximum.reduce([np.abs(prices), payments.risk, _LEAST_SIZE_SHARE * payments.size])
    try:
        with Runner(solution.workers, progress=None, memory_limit=solution.limits.memory) as runner:
            return simulate_rows(solution.run, point, sizes, tolerance, runner, solution.limits)
    except Unsuitable as refusal:
        raise ValueError(f"cash_flows needs a simulation of the terms, but {refusal}") from None


def _all_rows(terms: Terms, frame: Frame, paid: float, later: Array | None) -> _Rows:
    """The holder's rows, from today's payment and the later rows of a contract that goes on."""
    ends = float(later is None)
    today = np.zeros((2, len(QUANTITIES), 1))
    today[0, :, 0] = paid / frame.present_today, paid, ends, ends * frame.paid_at(0.0)
    observed, rows = [0.0], today
    if later is not None:
        observed, rows = row_dates(terms, frame), np.concatenate([today, later], axis=2)
        if not paid and terms.dates[0]:
            observed, rows = observed[1:], rows[..., 1:]
    values, errors = rows
    values[[PAYMENT, VALUE]] *= terms.sign
    # Extrapolation in the time step can take a chance a little below 0.
    chances = np.maximum(values[CHANCE], 0.0)
    values[CHANCE] = chances / chances.sum()
    return _Rows(np.array(observed), np.array([*map(frame.paid_at, observed)]), values, errors)


def _with_owed(terms: Terms, frame: Frame, rows: _Rows) -> _Rows:
    """Some rows after one for each payment that is fixed already. Those may be all that is left."""
    if not terms.owed:
        return rows
    fixed, paid, amounts = np.transpose(terms.owed)
    values, errors = np.zeros((2, len(QUANTITIES), len(paid)))
    values[PAYMENT], values[VALUE] = amounts, amounts * [*map(frame.discounted, paid.tolist())]
    owed = _Rows(fixed, paid, values, errors)
    if not terms.ended:
        return _Rows(*map(np.hstack, zip(owed, rows, strict=True)))
    values[CHANCE, -1], values[LIFE, -1] = 1.0, paid[-1]
    return owed


def _match_price(
    rows: _Rows, frame: Frame, price: float, bound: float, tolerance: Array | None
) -> None:
    """Move the rows' amounts in place, so that the values add up to a price with this bound."""
    values, errors = rows.values[VALUE], rows.errors[VALUE]
    gap = price - values.sum()
    if tolerance is not None and abs(gap) > _CONTRADICTION * (bound + errors.sum()) > 0:
        warn(
            f"the simulated cash flows are worth {values.sum():.6g} ± {errors.sum():.2g}, but the "
            f"price is {price:.6g} ± {bound:.2g}; the table's values and errors take in the gap"
        )
    # A row that never pays stays at 0.
    weights = np.minimum(errors, np.abs(values)) ** 2
    if not weights.any():
        weights[-1] = 1.0
    moves = gap * (weights / weights.sum())
    moved = errors + np.abs(moves)
    # A value is also the price less the other values, which is sharper if it is most of the price.
    others = np.where(np.isfinite(moved), moved, 0.0)
    bounds = np.minimum(moved, bound + (others.sum() - others))
    discounts = np.array([*map(frame.discounted, rows.times.tolist())])
    rows.errors[PAYMENT] += np.abs(moves) / discounts
    if frame.known_rates:
        np.minimum(rows.errors[PAYMENT], bounds / discounts, out=rows.errors[PAYMENT])
    rows.errors[VALUE] = bounds
    rows.values[VALUE] += moves
    rows.values[PAYMENT] += moves / discounts
