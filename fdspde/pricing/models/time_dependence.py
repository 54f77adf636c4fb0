"""The dates that a time grid must hit for a model's coefficients to be smooth between them.

If a model declares its functions of time, just those and its leverage and rates are examined. For
any other, so is each of its coefficients and its driver's. A function is examined in three stages:

1. It is called with a stand-in for ``t`` that fails when it is read. That is what `ignores` does.
   If the call succeeds, the function is constant.
2. It is called so again, but now each *reader* (a parameter, a curve or a leverage table) that is
   handed the stand-in reports to an observer, and gets a real time instead. If the call succeeds,
   only the readers can depend on time, and they are examined in its place. A curve or a table has
   *exact* dates, which are among its own times, the *knots*.
3. Otherwise it reads the time by itself, and `time_scan` finds *scanned* dates from its values.

Coefficients are tried at fixed spots and values of V. ``reach`` scales how far those are from
today's: it is 1, or less if the model fails there.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, TimeObserver, time_observer, value_at
from ...drivers.base import Driver, Move
from ...drivers.facts import keeps_built_in_step, parts_of
from ...evaluation.coefficients import entries
from ...evaluation.probing import ignores
from ..market.curves import Curve, LeverageTable
from .base import AssetModel
from .declaration import ModelDeclaration
from .jumps_field import law_of
from .probes import spots_and_states, states, within_reach
from .time_scan import scanned_dates, tabled_dates

# The step, of half a minute, on which a user's scheme is tried. Its rounding stays negligible.
_INSTANT = 2.0**-20

#: A date that a scan finds is right to within this time, since a scheme reads it within its step.
SCAN_ERROR = 2 * _INSTANT

# Dates closer than this share of the horizon are one.
_ROUNDING = 1e-13

# A table is read at one of its own dates if the time that it gets is this close to that date.
_SHIFT_ROUNDING = 1e-9

Table: TypeAlias = Curve | LeverageTable


class TimeDependence(NamedTuple):
    """The facts about a model that concern the time."""

    dates: tuple[float, ...]
    """These leave out the dates of ``rate`` and ``dividend_yield``, if those alone give the drift
    and the discounting. A method can then integrate them exactly."""
    dates_with_rates: tuple[float, ...]
    steady: bool
    """Whether the spot's diffusion and the driver ignore the time. Rates and jumps need not."""


class _TimeFunction(NamedTuple):
    """A coefficient at fixed spots and states, or a parameter, as a function of time alone."""

    call: Callable[[float], Values]
    flatten: Callable[[Values], Values] | None = None
    """Makes a flat array of what ``call`` returns, unless that is a number."""
    excused: type[Exception] = NotImplementedError
    """What ``call`` raises if there is no such coefficient, as with a rough driver's alpha."""


def time_dependence(
    model: AssetModel, horizon: float, declared: ModelDeclaration
) -> TimeDependence:
    """How a model depends on the time in ``(0, horizon)``."""
    dividends = sorted({time for time, _ in model.dividends if 0 < time < horizon})
    intensity = getattr(law_of(model.jumps), "intensity", 0.0)
    rates = [("rate", model.rate), *(("dividend_yield", q) for q in model.yields)]
    if declared.varies_with is not None:
        inputs = (*declared.varies_with, model.leverage, intensity, model.rate, *model.yields)
        if not any(map(callable, inputs)):
            return TimeDependence(tuple(dividends), tuple(dividends), steady=True)
    known_rates = model._has_known_rates()

    def search_within(reach: float) -> TimeDependence:
        search = _Search(horizon, dividends)
        _examine_leverage(search, model, reach)
        if declared.varies_with is None:
            search.examine(*_diffusion_functions(model, reach))
            search.examine(*_driver_functions(model.driver, reach))
        for parameter in declared.varies_with or ():
            search.add(parameter)
        steady = search.steady
        search.add_named("intensity", intensity)
        without_rates = search.dates()
        for name, rate in rates:
            search.add_named(name, rate)
        if declared.varies_with is None and not known_rates:
            search.examine(*_rate_functions(model, reach))
        with_rates = search.dates()
        return TimeDependence(without_rates if known_rates else with_rates, with_rates, steady)

    return within_reach(search_within)


def _flattener(paths: int, *shape: int | None) -> Callable[[Values], Array]:
    """A function that flattens nested lists of a ``shape``, in which None is any length.

    Each entry is spread over the paths, since it may be a number at one time and an array later.
    """
    zeros = np.zeros(paths)

    def flatten(value: Values) -> Array:
        if not shape:
            return (np.asarray(value) + zeros).ravel()
        if value is None:  # a `correction` that is left to the default
            return np.tile(zeros, shape[0] or 1)
        rows = entries("a coefficient", value, shape)
        for _ in shape[1:]:
            rows = [entry for row in rows for entry in row]
        return np.concatenate([np.asarray(entry) + zeros for entry in rows], axis=None)

    return flatten


def _at(method: Callable[..., Values], *arrays: Array) -> Callable[[float], Values]:
    """A method as a function of time. The method gets copies, since it may write to them."""
    return lambda t: method(t, *(array.copy() for array in arrays))


def _examine_leverage(search: "_Search", model: AssetModel, reach: float) -> None:
    if isinstance(model.leverage, LeverageTable):
        search.add(model.leverage)
    elif model.leverage is not None:
        model._leverage(_INSTANT, np.full(3, model.spot))  # raises a clear error if it is malformed
        (spots,), _ = spots_and_states(model, np.zeros((1, 1)), reach)
        search.examine(_TimeFunction(_at(model.leverage, spots), _flattener(len(spots))))


def _diffusion_functions(model: AssetModel, reach: float) -> Iterator[_TimeFunction]:
    """The coefficients of the spot's noise, and ``correction``, those of the SPDE's operator C.

    The built-in ``diffusion`` hides its calls of ``volatility`` and the leverage from the search.
    So it is scanned only if a subclass makes it read the time in some other way.
    """
    x, v = spots_and_states(model, states(model.driver, reach), reach)
    assets, paths = x.shape
    flat_rows = _flattener(paths, assets, None)
    yield _TimeFunction(_at(model.volatility, x, v), _flattener(paths))
    yield _TimeFunction(_at(model.diffusion, x, v), lambda pair: np.hstack([*map(flat_rows, pair)]))
    yield _TimeFunction(_at(model.correction, x, v), _flattener(paths, assets))


def _rate_functions(model: AssetModel, reach: float) -> Iterator[_TimeFunction]:
    """The short rate, the discount rate and the drift."""
    few = states(model.driver, reach)
    x, v = spots_and_states(model, few, reach)
    assets, paths = x.shape
    yield _TimeFunction(_at(model.short_rate, few), _flattener(few.shape[1]))
    yield _TimeFunction(_at(model.discount, x, v), _flattener(paths))
    yield _TimeFunction(_at(model.mu, x, v), _flattener(paths, assets))


def _driver_functions(driver: Driver, reach: float) -> Iterator[_TimeFunction]:
    """The coefficients of ``dV = alpha dt + beta dB``, and a user's scheme, which may read t."""
    built_in_step = keeps_built_in_step(driver)
    if parts := parts_of(driver):
        for part in parts:
            yield from _driver_functions(part, reach)
        if built_in_step:
            return
    v = states(driver, reach)
    factors, paths = v.shape
    if driver.markov:
        yield _TimeFunction(_at(driver.alpha, v), _flattener(paths, factors))
        yield _TimeFunction(_at(driver.beta, v), _flattener(paths, factors, factors))
    else:  # there are no coefficients, but a built-in class marks its parameters
        for field in getattr(driver, "__attrs_attrs__", ()):
            if field.metadata.get("check") is check.function_or_number:
                yield _TimeFunction(partial(value_at, field.name, getattr(driver, field.name)))
    if not built_in_step:
        yield _scheme_function(driver, v)


def _scheme_function(driver: Driver, v: Array) -> _TimeFunction:
    """The drift and the noise that a driver's own scheme shows over an instant."""
    # Each state takes two steps: one with no noise, and one with a shock of one deviation.
    shock = np.full((1, driver.factors + driver.extra_motions, v.shape[1]), _INSTANT**0.5)
    dB = np.concatenate([np.zeros(shock.shape), shock], axis=2)
    both = np.concatenate([v, v], axis=1)

    def rates(start: Array, end: Array) -> Array:
        calm, shocked = np.split(end - start, 2, axis=1)
        drift, noise = calm / _INSTANT, (shocked - calm) / _INSTANT**0.5
        return np.concatenate([start[:, : v.shape[1]], drift, noise], axis=None)

    def by_advance(t: float) -> Array:
        moved = driver.advance(t, _INSTANT, both.copy(), dB[0].copy())
        return rates(both, np.reshape(moved.v if isinstance(moved, Move) else moved, both.shape))

    def by_evolve(t: float) -> Array:
        return rates(*driver.evolve(np.array([t, t + _INSTANT]), dB.copy()).v)

    if driver._keeps("evolve"):  # the paths are made by repeating `advance`
        return _TimeFunction(by_advance)
    # A driver's own evolve may take only grids that start at 0, and is then not examined.
    return _TimeFunction(by_evolve, excused=Exception)


@contextmanager
def _observed_by(observer: TimeObserver) -> Iterator[None]:
    """Within this context, each reader asks ``observer(reader, t)`` which time to use."""
    token = time_observer.set(observer)
    try:
        yield
    finally:
        time_observer.reset(token)


class _Search:
    """Collects the dates of functions of time, up to a horizon."""

    def __init__(self, horizon: float, known_dates: Sequence[float]) -> None:
        #: Whether everything so far has ignored the time.
        self.steady = True
        self._horizon = horizon
        self._exact = set(known_dates)
        self._scanned: list[float] = []
        # Both are keyed by id, and hold the object so that no other can take its id.
        self._added: dict[int, object] = {}
        self._known_tables: dict[tuple[int, float, float], tuple[Table, list[float]]] = {}

    def dates(self) -> tuple[float, ...]:
        """The dates so far, in order. A scanned date gives way to another that is next to it."""
        exact = sorted(t for t in self._exact if 0 < t < self._horizon)
        dates = [b for a, b in pairwise([0.0, *exact]) if b - a > _ROUNDING * self._horizon]
        for t in sorted(self._scanned):
            i = bisect_left(dates, t)
            neighbours = (0, self._horizon, *dates[max(i - 1, 0) : i + 1])
            if all(abs(t - other) > SCAN_ERROR for other in neighbours):
                dates.insert(i, t)
        return tuple(dates)

    def add(self, parameter: object) -> None:
        """Add the dates of a number, a curve, a table or a function of time."""
        if not callable(parameter) or id(parameter) in self._added:
            return
        self._added[id(parameter)] = parameter
        if isinstance(parameter, Table):
            self.steady &= len(parameter.times) == 1
            self._exact.update(self._table_dates(parameter, 0.0, self._horizon))
        else:
            self.examine(_TimeFunction(parameter))

    def add_named(self, name: str, parameter: Parameter) -> None:
        """Add the dates of a parameter, after a check of one value whose errors carry the name."""
        value_at(name, parameter, self._horizon / 2)  # raises if the value is no finite number
        self.add(parameter)

    def examine(self, *functions: _TimeFunction) -> None:
        """Add the dates of some functions of time."""
        for function in functions:
            call = partial(_call_if_defined, function.call)
            if ignores(call):
                continue
            self.steady = False
            readers = self._readers(call)
            if readers is None:
                self._scan(function)
            for reader in readers or ():
                self.add(reader)

    def _readers(self, call: Callable[[float], object]) -> list[object] | None:
        """The readers through which ``call`` reads the time, or None if it also does so itself."""
        readers: dict[int, object] = {}
        knots: set[float] = set()
        tried: set[float] = set()
        waiting = [self._horizon / 2]

        def call_at(now: float, stand_in: float) -> object:
            def observer(reader: object, t: float) -> float:
                if t is not stand_in:
                    return t
                # The reader None stands for a use of the time that adds no dates.
                if reader is not None and id(reader) not in readers:
                    readers[id(reader)] = reader
                    if isinstance(reader, Table):
                        knots.update(self._table_dates(reader, 0.0, self._horizon))
                return now

            with _observed_by(observer):
                return call(stand_in)

        while waiting:
            # `ignores` supplies the stand-in, and its calls fill in `readers` and `knots`.
            if not all(ignores(partial(call_at, now)) for now in waiting):
                return None
            tried.update(waiting)
            # Code that calls a curve may take another branch for each of its values.
            middles = ((a + b) / 2 for a, b in pairwise([0.0, *sorted(knots), self._horizon]))
            waiting = [t for t in middles if t not in tried]
        return list(readers.values())

    def _table_dates(self, table: Table, start: float, end: float) -> list[float]:
        """`_dates_between`, cached. ``start`` and ``end`` are on the table's own clock."""
        key = id(table), start, end
        if key not in self._known_tables:
            self._known_tables[key] = table, _dates_between(table, start, end)
        return self._known_tables[key][1]

    def _scan(self, function: _TimeFunction) -> None:
        """Add the dates of a function that reads the time by itself."""
        call, flatten, excused = function
        try:
            found = scanned_dates(
                call if flatten is None else lambda t: flatten(call(t)), self._horizon
            )
        except excused:
            return
        self._scanned += found
        for start, end in pairwise([0.0, *found, self._horizon]):
            self._add_shifted_tables(call, start, end)

    def _add_shifted_tables(
        self, call: Callable[[float], object], start: float, end: float
    ) -> None:
        """Add the exact dates of the tables that ``call`` reads at ``shift + scale * t``.

        The shift and the scale come from two readings within a period where ``call`` is smooth.
        """
        early, late = (2 * start + end) / 3, (start + 2 * end) / 3
        read_early = _table_readings(call, early)
        read_late = _table_readings(call, late) if read_early else []
        for (table, a), (other, b) in zip(read_early, read_late, strict=False):
            if table is not other or a == b:
                continue
            # A scheme reads a parameter within its step, which is no shift.
            unshifted = max(abs(a - early), abs(b - late)) < SCAN_ERROR
            scale = 1.0 if unshifted else (b - a) / (late - early)
            shift = 0.0 if unshifted else a - scale * early
            ends = sorted(shift + scale * t for t in (start - SCAN_ERROR, end + SCAN_ERROR))
            for knot in self._table_dates(table, *ends):
                t = (knot - shift) / scale
                if 0 < t < self._horizon and (unshifted or _reads_at(call, t, table, knot)):
                    self._exact.add(t)


def _call_if_defined(call: Callable[[float], object], t: float) -> object:
    with suppress(NotImplementedError):
        return call(t)
    return None


def _dates_between(table: Table, start: float, end: float) -> list[float]:
    """The times between two others at which a curve changes, or a table bends enough to matter."""
    inside = range(bisect_right(table.times, start), bisect_left(table.times, end))
    if isinstance(table, Curve):
        values = (*table.values, table.values[-1])  # the last value holds for ever
        return [table.times[i] for i in inside if values[i] != values[i + 1]]
    times = [start, *(table.times[i] for i in inside), end]
    return tabled_dates(times, np.array([table._row(t) for t in times]))


def _table_readings(call: Callable[[float], object], t: float) -> list[tuple[Table, float]]:
    """Each table that ``call`` reads when it is given ``t``, with the time at which it reads it."""
    readings: list[tuple[Table, float]] = []

    def observer(reader: object, time: float) -> float:
        if isinstance(reader, Table):
            readings.append((reader, float(time)))
        return time

    with _observed_by(observer):
        call(t)
    return readings


def _reads_at(call: Callable[[float], object], t: float, table: Table, knot: float) -> bool:
    """Whether ``call``, when it is given ``t``, reads a table at one of its knots."""
    return any(
        read is table and abs(time - knot) < _SHIFT_ROUNDING
        for read, time in _table_readings(call, t)
    )
