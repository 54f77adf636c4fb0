"""The one function that prices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, overload

from numpy.typing import ArrayLike

from ..common import validation as check
from .books.book import Book
from .books.result import BookResult
from .books.tasks import price_book
from .contest import Contest, Request
from .contracts.base import Contract
from .errors import Interrupted
from .estimation.refinement import Limits
from .estimation.runner import Runner
from .methods.auto import DEFAULT, FOR_MULTI_ASSET, Auto, Candidate
from .methods.method import Method
from .methods.problem import strip_of
from .models.base import AssetModel
from .models.multi_asset import MultiAsset, sole_model
from .risk.result import Result


@overload
def price(
    model: AssetModel,
    contract: Contract,
    method: Method | Auto | None = None,
    *,
    tolerance: ArrayLike | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    max_work: float = 1e10,
    memory_limit: float = 4e9,
) -> Result: ...


@overload
def price(
    model: AssetModel,
    contract: Book,
    method: Method | Auto | None = None,
    *,
    tolerance: float | Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    max_work: float = 1e10,
    memory_limit: float = 4e9,
) -> BookResult: ...


def price(
    model: AssetModel,
    contract: Contract | Book,
    method: Method | Auto | None = None,
    *,
    tolerance: ArrayLike | Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    max_work: float = 1e10,
    memory_limit: float = 4e9,
) -> Result | BookResult:
    """Price a contract, or a book of them, under a model.

    Args:
        model: Such as :class:`Heston`, or your own :class:`AssetModel`.
        contract: Such as :class:`European` or :class:`Autocallable`, or your own :class:`Contract`.
            A :class:`Book` gives a :class:`BookResult`.
        method: :class:`MixedPDE`, :class:`FullPDE`, :class:`FullMonteCarlo`,
            :class:`MixingSolution`, or :class:`Auto` for the fastest. By default it is
            :class:`MixedPDE` where that is sound and takes seconds, and otherwise the method that
            can do the contract. A :class:`MultiAsset` has its own order: see :doc:`/baskets`.
        tolerance: The largest acceptable ``result.error``, in the currency of the price; one for
            all prices, or one for each. It chooses the paths, steps, nodes and domain. By default
            about 1 bp of implied volatility, 2.5 bp for a contract that is not European, and
            5 bp under rough volatility; for each asset, under a :class:`MultiAsset`. In a book it
            is for one unit of each trade, and may be a mapping by the trades' names.
        seed: The same seed gives the same bits, on any workers or executor. None draws one.
        workers: The count of threads; by default one for each core that the process may use.
        executor: Instead, a :class:`concurrent.futures.Executor` or a Dask client.
        progress: Whether to show a bar. By default only for a long run on a terminal or in a
            notebook.
        max_work: Where ``tolerance`` gives up and warns, in node-steps (one node of one path,
            through one step). The default takes about half a minute on two cores. A
            :class:`MultiAsset` may use this much for each of its assets, and a book for each trade.
        memory_limit: In bytes. Fewer threads work where all would not fit, and a request that one
            alone cannot do is refused before it allocates.

    Raises:
        Interrupted: On Ctrl-C, with the estimate so far. A book has none.

    Example:
        >>> result = fd.price(model, put, tolerance=0.003, seed=0)
        >>> round(result.price, 2), result.error <= 0.003
        (5.09, True)
    """
    for name, given, kind, such_as in (
        ("model", model, AssetModel, "Heston(...)"),
        ("contract", contract, Contract | Book, "European(payoff, maturity), or a Book of them"),
        ("method", method, Method | Auto | None, "MixedPDE(stepper=...)"),
    ):
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be something like {such_as}, got {given!r:.80}")
    joined = model.dimension if isinstance(model, MultiAsset) else 1
    limits = Limits(
        joined * check.number("max_work", max_work, above=0),
        check.number("memory_limit", memory_limit, above=0),
    )
    runner = Runner(workers, executor, progress, limits.memory)
    if tolerance is not None and isinstance(method, Method) and method.fixed:
        raise ValueError(
            f"tolerance chooses {' and '.join(method.fixed)} itself: give one or the other"
        )
    request = Request(model, _candidates(method, model), check.seed(seed), limits, runner.workers)
    if isinstance(contract, Book):
        try:
            with runner:
                return BookResult(contract, price_book(contract, request, tolerance, runner))
        except KeyboardInterrupt as interruption:
            raise Interrupted from interruption  # the total of some trades would mislead
    if isinstance(tolerance, Mapping):
        raise TypeError("tolerance may be a mapping by name only for a Book")
    contest = Contest(request, strip_of(model, contract), tolerance, runner)
    try:
        with runner:
            return Result(contest.winner())
    except KeyboardInterrupt as interruption:
        solution = contest.so_far()
        raise Interrupted(solution and Result(solution)) from interruption


def _candidates(method: Method | Auto | None, model: AssetModel) -> list[Candidate]:
    """The method that the user named, or those of `Auto` or the default that suit the model."""
    if isinstance(method, Method):
        return [Candidate(method)]
    if isinstance(model := sole_model(model), MultiAsset):
        return list(FOR_MULTI_ASSET)
    return [one for one in (method.candidates if method else DEFAULT) if one.method.suits(model)]
