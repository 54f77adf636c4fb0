"""Price a book's bundles of trades, on threads or on the user's executor.

A task is one bundle, or one trade that shares nothing. The bundles depend only on the book and the
method, and a solve's bits on no count of workers, so neither do the book's.
"""

import io
import pickle
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import attrs
import cloudpickle

from ...common import validation as check
from ..contest import Request
from ..errors import Notice, held_warnings, warn
from ..estimation.runner import Runner
from ..methods.method import Run
from ..methods.problem import strip_of
from ..methods.sampling import SamplingMethod
from ..models.multi_asset import MultiAsset, sole_model
from ..risk.profiles import at_spots
from ..risk.solution import Solution
from .book import Book
from .bundles import Lot, Trade, bundled, sharing_method, solved
from .naming import naming
from .replay import lightened

# A book keeps the solves of this many tasks, each some 10 MB, and repeats the others when needed.
_MOST_KEPT_TASKS = 48


def _tolerances(book: Book, tolerance: object) -> dict[str, float | None]:
    """Each trade's tolerance, from one for all or from some by name."""
    if not isinstance(tolerance, Mapping):
        checked = None if tolerance is None else check.number("tolerance", tolerance, above=0)
        return dict.fromkeys(book.trades, checked)
    by_name: dict[str, float | None] = dict.fromkeys(book.trades)
    for name, value in tolerance.items():
        if name not in by_name:
            raise ValueError(f"tolerance names {name!r}, which is no trade of the book")
        by_name[name] = check.number(f"the tolerance of trade {name!r}", value, above=0)
    return by_name


def _trades(book: Book, request: Request, tolerance: object) -> list[Trade]:
    """Read every contract, so that a wrong one is refused before any is priced."""
    tolerances, trades = _tolerances(book, tolerance), []
    for name, (quantity, contract) in book.trades.items():
        with naming(name):
            strip = strip_of(request.model, contract)
            if strip.shape:
                raise ValueError(
                    "a contract in a Book must have a single strike and maturity, not a sequence; "
                    "make a trade of each"
                )
        trades.append(Trade(name, quantity, strip, tolerances[name]))
    return trades


@attrs.frozen(eq=False, slots=False)
class _Task:
    """The trades of one bundle, with all that is needed to price them anywhere, and again."""

    trades: list[Trade]
    request: Request
    method: SamplingMethod | None

    def __call__(self, workers: int, keep: bool) -> "_Finished":
        held: list[Notice] = []
        part = Part.of(self, self.lots(workers, held), keep)
        return _Finished(part, held, self.inputs)

    def lots(self, workers: int, held: list[Notice]) -> list[Lot]:
        """Price the trades, and add any warnings to a list."""
        with (
            held_warnings(held),
            Runner(workers, memory_limit=self.request.limits.memory) as runner,
        ):
            return solved(self.trades, self.request, self.method, runner)

    def run_of(self, name: str) -> Run:
        """The run behind a trade's price, solved again."""
        return self._replayed[name].run

    @cached_property
    def _replayed(self) -> dict[str, Solution]:
        return _solutions(self.lots(self.request.workers, held=[]))

    @property
    def inputs(self) -> list[object]:
        """The objects that the caller has too."""
        model = self.request.model
        parts = model.models if isinstance(model, MultiAsset) else ()
        return [self, model, *parts, *(trade.strip.contract for trade in self.trades)]


def _solutions(lots: Sequence[Lot]) -> dict[str, Solution]:
    return {name: solution for lot in lots for name, solution in lot.trades.items()}


class Part(NamedTuple):
    """The priced trades of one task."""

    task: _Task
    trades: dict[str, Solution]
    kept: list[Lot] | None
    """The solves behind the prices, unless they were dropped to save memory."""

    @classmethod
    def of(cls, task: _Task, lots: list[Lot], keep: bool) -> "Part":
        """A part that keeps its solves, or else only their prices and Greeks."""
        trades = _solutions(lots)
        if keep:
            return cls(task, trades, lots)
        light = {n: lightened(own, partial(_Task.run_of, task, n)) for n, own in trades.items()}
        return cls(task, light, None)

    def lots(self) -> list[Lot]:
        """The solves, which are repeated if they were not kept."""
        if self.kept is not None:
            return self.kept
        points = next(iter(self.trades.values())).points
        return [lot.at(points) for lot in self.task.lots(self.task.request.workers, held=[])]

    def at(self, spots: tuple[float, ...]) -> "Part":
        """The part at other spots, which each of its trades must serve."""
        lots = self.lots()
        for name, solution in _solutions(lots).items():
            with naming(name):
                points = at_spots(solution, spots).points
        return Part.of(self.task, [lot.at(points) for lot in lots], keep=self.kept is not None)


class _Packed(NamedTuple):
    """What a task found in another process, pickled without the objects that the caller has."""

    data: bytes

    def opened(self, inputs: Sequence[object]) -> tuple[Part, list[Notice]]:
        """The part and its warnings, with the caller's own objects in place of the worker's."""

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> object:
                return inputs[place]

        return Unpickler(io.BytesIO(self.data)).load()


@attrs.frozen(eq=False)
class _Finished:
    """What a task found. It leaves its process as `_Packed`.

    Otherwise every trade would bring back a copy of the model, and each copy would repeat what the
    model keeps, such as the derivative of its calibration.
    """

    part: Part
    warnings: list[Notice]
    inputs: Sequence[object]

    def opened(self, inputs: Sequence[object]) -> tuple[Part, list[Notice]]:
        """As `_Packed.opened`, for a task that ran in this process."""
        return self.part, self.warnings

    def __reduce__(self) -> tuple[type[_Packed], tuple[bytes]]:
        places = {id(thing): place for place, thing in enumerate(self.inputs)}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, thing: object) -> int | None:
                return places.get(id(thing))

        file = io.BytesIO()
        Pickler(file).dump((self.part, self.warnings))
        return _Packed, (file.getvalue(),)


def price_book(book: Book, request: Request, tolerance: object, runner: Runner) -> list[Part]:
    """Price every trade of a book."""
    trades = _trades(book, request, tolerance)
    longest = max(trades, key=lambda trade: (trade.terms.maturity, trade.name))
    with naming(longest.name):
        method = sharing_method(request, longest)
    assets = sole_model(request.model).dimension
    bundles = bundled(trades, method, assets) if method else [[trade] for trade in trades]
    tasks = [_Task(bundle, request, method) for bundle in bundles]
    if method and len(tasks) == 1:  # the workers share its paths instead
        lots = solved(bundles[0], request, method, runner)
        return [Part.of(tasks[0], lots, keep=True)]

    # Threads gain more on a solve's blocks of paths than on whole solves, which have much Python.
    threads_on_paths = method is not None and not runner.has_executor
    workers = runner.workers if threads_on_paths else 1
    labelled = (
        (task, partial(task, workers, keep=k < _MOST_KEPT_TASKS), len(task.trades))
        for k, task in enumerate(tasks)
    )
    parts = []
    for task, finished in runner.map(labelled, len(trades), light=threads_on_paths):
        part, warnings = finished.opened(task.inputs)
        parts.append(part)
        for notice in warnings:
            warn(*notice)
    return parts
