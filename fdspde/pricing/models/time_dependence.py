"""The times that a grid must hit for a model's coefficients to be smooth between them.

The model and its driver are taken apart into functions of time. Each is first called with a
stand-in for ``t`` that fails when it is read, except by a parameter, a curve or a table, which say
so and get a real time instead. If the call succeeds, those are all that can depend on time, and
they are examined in its place. If it fails, its values are scanned.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...common.parameters import value_at, watcher
from ...drivers.base import Driver
from ...drivers.independent import Independent
from ...evaluation.coefficients import entries
from ...evaluation.probing import ignores
from ..market.curves import Curve, LeverageTable
from .base import AssetModel, is_users
from .jumps_field import law_of
from .time_scan import scanned_dates, tabled_dates

# Multiples of the spot at which to look: 6% apart near it, and out to a factor of 4.4.
_SPOTS = np.exp(0.3 * np.sinh(np.linspace(-2.3, 2.3, 25)))

# Moves of each factor, in units of its size, which counts as at least that of a usual variance.
_MOVES, _LEAST_STATE = np.array([0.0, -0.75, 0.5, 2.5]), 0.04

# The share of that reach that is left for a model which fails at those spots or states.
_NEAR = 0.05

# The step, of half a minute, on which a user's scheme is tried. Its rounding stays negligible.
_INSTANT = 2.0**-20

# Dates closer than this share of the horizon are one.
_ROUNDING = 1e-13

_PLAIN = float, int, type(None)

# The methods of a driver in which a scheme of its own can read the time.
_SCHEME = ("evolve", "advance", "drift_flow", "noise_flow")


class _Part(NamedTuple):
    """A function of time, and how to make a number or a flat array of what it returns."""

    call: Callable[[Any], Any]
    flatten: Callable[[Any], Any] | None = None
    excused: type[Exception] = NotImplementedError
    """What it raises if it has no such coefficient, as with the alpha of a rough driver."""


def model_dates(model: AssetModel, horizon: float, rates: bool = True) -> list[float]:
    """The times in ``(0, horizon)`` where a coefficient jumps, bends or moves fast, and dividends.

    Args:
        model: With its driver.
        horizon: The last time of interest.
        rates: False leaves out the dates that only ``rate`` and ``dividend_yield`` cause, provided
            that ``short_rate``, ``mu`` and ``discount`` are the default ones.
    """
    driver = check.instance("the model's driver", getattr(model, "driver", None), of=Driver)

    if _constant(model):
        return sorted({time for time, _ in model.dividends if 0 < time < horizon})

    def dates(reach: float) -> list[float]:
        search = _Search(horizon)
        with np.errstate(all="ignore"):
            for part in (*_model_parts(model, driver, rates, reach), *_driver_parts(driver, reach)):
                search.examine(part)
        return search.dates([time for time, _ in model.dividends])

    with suppress(ValueError, ArithmeticError, IndexError):
        return dates(1.0)
    return dates(_NEAR)


def _constant(model: AssetModel) -> bool:
    """Whether it is one of our models, and all that it was given is numbers."""

    def numbers(value: Any) -> bool:
        return all(map(numbers, value)) if type(value) is tuple else type(value) in _PLAIN

    ours = type(model).__module__.startswith("fdspde.")
    return ours and all(numbers(getattr(model, f.name)) for f in attrs.fields(type(model)))


def state_sizes(driver: Driver) -> tuple[Array, Array]:
    """Today's state, and the size of a large move in each factor, as columns."""
    start = np.array(driver.v0, dtype=float).reshape(-1, 1)
    return start, np.maximum(np.abs(start), _LEAST_STATE)


def states(driver: Driver, reach: float = 1.0) -> Array:
    """A few states within the driver's reach, of shape ``(D, 4)``. The first is today's."""
    start, sizes = state_sizes(driver)
    return driver.restrict(start + sizes * (reach * _MOVES))


def spots_and_states(model: AssetModel, v: Array, reach: float = 1.0) -> tuple[Array, Array]:
    """Each of many spots with each of the states ``v``, as one path each. States change fastest."""
    x = np.reshape(model.spot, (-1, 1)) * _SPOTS**reach
    for asset in range(1, len(x)):
        x[asset] = np.roll(x[asset], 7 * asset)
    return x.repeat(v.shape[1], axis=1), np.concatenate([v] * len(_SPOTS), axis=1)


def _by_path(paths: int, *shape: int | None) -> Callable[[Any], Array]:
    """Flatten nested lists whose entries may be one number at one time, and arrays at another."""
    zeros = np.zeros(paths)

    def flatten(value: Any) -> Array:
        if value is None:
            return np.zeros(paths * int(np.prod(shape)))  # type: ignore[arg-type]
        rows = entries("a coefficient", value, shape) if shape else value
        for _ in shape[1:]:
            rows = [entry for row in rows for entry in row]
        if not shape:
            return (np.asarray(rows) + zeros).ravel()
        return np.concatenate([np.asarray(entry) + zeros for entry in rows], axis=None)

    return flatten


def _model_parts(model: AssetModel, driver: Driver, rates: bool, reach: float) -> Iterator[_Part]:
    """The package's own methods read the time only through these parts, so they are left out."""
    assets, few = model.dimension, states(driver, reach)
    x, v = spots_and_states(model, few, reach)
    paths = v.shape[1]

    def method(name: str) -> Callable[[Any], Any]:
        bound = getattr(model, name)
        return lambda t: bound(t, x.copy(), v.copy())

    if rates or not _default_rates(model):
        yield _Part(lambda t: model.short_rate(t, few.copy()), _by_path(few.shape[1]))
        yield _Part(lambda t: [value_at("dividend_yield", q, t) for q in model.yields])
    if model.rho is not None or is_users(model, "correlations"):
        yield _Part(model.correlations)
    if callable(intensity := getattr(law_of(model.jumps), "intensity", None)):
        yield _Part(lambda t: value_at("intensity", intensity, t))
    if isinstance(model.leverage, LeverageTable):
        yield _Part(lambda t: model.leverage(t, x[0, 0]))  # type: ignore[misc]
    elif model.leverage is not None:
        spots, leverage = x[0, :: few.shape[1]], model.leverage
        model._leverage(_INSTANT, np.full(3, model.spot))  # says what is wrong with it, if anything
        yield _Part(lambda t: leverage(t, spots.copy()), _by_path(len(spots)))
    if type(model).volatility is not AssetModel.volatility:
        yield _Part(method("volatility"), _by_path(paths))
    if is_users(model, "levered"):
        yield _Part(lambda t: model.levered(t, x[0].copy()), _by_path(paths))
    for name, shape in (
        ("discount", ()),
        ("sigma", (1,)),
        ("mu", (assets,)),
        ("correction", (assets,)),
    ):
        if is_users(model, name):
            yield _Part(method(name), _by_path(paths, *shape))
    if is_users(model, "diffusion"):
        rows = _by_path(paths, assets, None)
        yield _Part(method("diffusion"), lambda pair: np.concatenate([*map(rows, pair)]))


def _default_rates(model: AssetModel) -> bool:
    names = "short_rate", "mu", "discount"
    return all(getattr(type(model), name) is getattr(AssetModel, name) for name in names)


def _driver_parts(driver: Driver, reach: float) -> Iterator[_Part]:
    if isinstance(driver, Independent):
        for one in driver.drivers:
            yield from _driver_parts(one, reach)
        if type(driver) is Independent:
            return
    v = states(driver, reach)
    factors, paths = v.shape
    if driver.markov:
        yield _Part(lambda t: driver.alpha(t, v.copy()), _by_path(paths, factors))
        yield _Part(lambda t: driver.beta(t, v.copy()), _by_path(paths, factors, factors))
    elif attrs.has(type(driver)):
        for field in attrs.fields(type(driver)):  # type: ignore[arg-type]
            if field.metadata.get("check") is check.function_or_number:
                yield _Part(lambda t, n=field.name: value_at(n, getattr(driver, n), t))  # type: ignore[misc]
    if any(is_users(driver, name) for name in _SCHEME):
        yield _scheme(driver, v)


def _scheme(driver: Driver, v: Array) -> _Part:
    """The drift and the noise that a driver's own scheme shows over an instant."""
    shock = np.full((1, driver.factors + driver.extra_motions, v.shape[1]), _INSTANT**0.5)
    dB, both = np.concatenate([0 * shock, shock], axis=2), np.concatenate([v, v], axis=1)
    whole = is_users(driver, "evolve")

    def step(t: float) -> Array:
        if whole:
            start, end = driver.evolve(np.array([t, t + _INSTANT]), dB.copy()).v
        else:
            start, moved = both, driver.advance(t, _INSTANT, both.copy(), dB[0].copy())
            end = np.reshape(moved[0] if isinstance(moved, tuple) else moved, both.shape)
        calm, shocked = np.split(end - start, 2, axis=1)
        rates = [start[:, : v.shape[1]], calm / _INSTANT, (shocked - calm) / _INSTANT**0.5]
        return np.concatenate(rates, axis=None)

    # A driver's own evolve may take only grids that start at 0, and is then not examined.
    return _Part(step, excused=Exception if whole else NotImplementedError)


@contextmanager
def _watching(watch: Callable[[Any, Any, bool], float] | None) -> Iterator[None]:
    token = watcher.set(watch)
    try:
        yield
    finally:
        watcher.reset(token)


class _Search:
    """The dates found so far."""

    def __init__(self, horizon: float) -> None:
        self._horizon = horizon
        self._exact: set[float] = set()
        self._scanned: list[float] = []
        self._seen: dict[int, Any] = {}  # holds each, so that no other can take its id
        self._knots: dict[Any, tuple[Any, list[float]]] = {}

    def dates(self, more: list[float]) -> list[float]:
        """All of them, in order. One that a scan found gives way to another that is next to it."""
        dates = sorted(t for t in {*self._exact, *more} if 0 < t < self._horizon)
        dates = [b for a, b in pairwise([0.0, *dates]) if b - a > _ROUNDING * self._horizon]
        near = 2 * _INSTANT
        for t in self._scanned:
            i = bisect_left(dates, t)
            if all(
                abs(t - other) > near for other in (0, self._horizon, *dates[max(i - 1, 0) : i + 1])
            ):
                dates.insert(i, t)
        return dates

    def examine(self, part: _Part) -> None:
        """Add the dates of a function of time."""
        readers = self._readers(part.call)
        if readers is None:
            self._scan(part)
        for reader in readers or ():
            if id(reader) not in self._seen:
                self._seen[id(reader)] = reader
                if isinstance(reader, Curve | LeverageTable):
                    self._exact.update(self._table_dates(reader, 0.0, self._horizon))
                else:
                    self.examine(_Part(reader))

    def _readers(self, call: Callable[[Any], Any]) -> list[Any] | None:
        """The parameters and tables through which ``call`` reads the time, if that is all."""
        readers: dict[int, Any] = {}
        knots: set[float] = set()
        stand_in: Any = None
        tried: set[float] = set()
        waiting = [self._horizon / 2]

        def watch(reader: Any, t: Any, table: bool) -> float:
            if t is not stand_in:
                return t
            if reader is not None and id(reader) not in readers:
                readers[id(reader)] = reader
                if table:
                    knots.update(self._table_dates(reader, 0.0, self._horizon))
            return now

        def watched(t: Any) -> None:
            nonlocal stand_in
            stand_in = t
            call(t)

        with _watching(watch):
            while waiting:
                for now in waiting:
                    if not ignores(watched):
                        return None
                    tried.add(now)
                # Code that calls a curve may take another branch for each of its values.
                waiting = [t for t in self._middles(sorted(knots)) if t not in tried]
        return list(readers.values())

    def _middles(self, dates: list[float]) -> list[float]:
        return [(a + b) / 2 for a, b in pairwise([0.0, *dates, self._horizon])]

    def _table_dates(self, table: Curve | LeverageTable, start: float, end: float) -> list[float]:
        """The dates that matter in a curve or a table, between two of its own times."""
        key = id(table), start, end
        if key not in self._knots:
            inside = slice(bisect_right(table.times, start), bisect_left(table.times, end))
            if isinstance(table, Curve):
                knots = zip(
                    table.times[inside],
                    table.values[inside],
                    table.values[inside.start + 1 :],
                    strict=False,
                )
                dates = [t for t, before, after in knots if before != after]
            else:
                times = [start, *table.times[inside], end]
                with _watching(None):
                    first, last = table(start, table.spots), table(end, table.spots)
                dates = tabled_dates(times, np.vstack([first, table._arrays[1][inside], last]))
            self._knots[key] = table, dates
        return self._knots[key][1]

    def _scan(self, part: _Part) -> None:
        call, flatten, excused = part
        try:
            found = scanned_dates(
                call if flatten is None else lambda t: flatten(call(t)), self._horizon
            )
        except excused:
            return
        self._scanned += found
        for start, end in pairwise([0.0, *found, self._horizon]):
            self._add_tables(call, start, end)

    def _add_tables(self, call: Callable[[float], Any], start: float, end: float) -> None:
        """Add the exact dates of the tables that ``call`` reads at a shifted or scaled time."""

        def readings(t: float) -> list[tuple[Any, float]]:
            def watch(reader: Any, time: Any, table: bool) -> float:
                if table:
                    seen.append((reader, float(time)))
                return time

            seen: list[tuple[Any, float]] = []
            with _watching(watch):
                call(t)
            return seen

        early, late = (2 * start + end) / 3, (start + 2 * end) / 3
        first = readings(early)
        for (table, a), (other, b) in zip(first, first and readings(late), strict=False):
            if table is not other or a == b:
                continue
            # A scheme reads a parameter within its step, which is no shift.
            plain = max(abs(a - early), abs(b - late)) < 2 * _INSTANT
            scale = 1.0 if plain else (b - a) / (late - early)
            shift = 0.0 if plain else a - scale * early
            ends = sorted(shift + scale * t for t in (start - 2 * _INSTANT, end + 2 * _INSTANT))
            for knot in self._table_dates(table, *ends):
                t = (knot - shift) / scale
                if 0 < t < self._horizon and (
                    plain or any(r is table and abs(time - knot) < 1e-9 for r, time in readings(t))
                ):
                    self._exact.add(t)
