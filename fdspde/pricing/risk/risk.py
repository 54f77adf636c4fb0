"""All the sensitivities of one solution by name, each computed once."""

import math
from collections.abc import Sequence

import numpy as np

from ...common.caching import cached_method
from ..errors import warn
from ..methods.method import Answer
from . import shifts, vega
from .differences import in_shift, in_volatility
from .shifts import Label, one_of
from .solution import Solution


class Risk:
    """Its answers are by point and price. Their ``error`` counts only under a tolerance."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        model = solution.problem.model
        self._assets, self._inputs = model.dimension, shifts.inputs(model)
        self._market = vega.market_of(model)

    def _labels(self) -> dict[str, list[Label]]:
        assets = list(range(self._assets)) if self._assets > 1 else [None]
        found = {"spot": [Label("spot", k) for k in assets]}
        found |= {name: shifts.labels(name, one) for name, one in self._inputs.items()}
        found["leverage"] = [Label("leverage", k) for k in assets]
        if self._market:
            expiries = enumerate(self._market.surface.expiries.tolist())
            found["surface"] = [Label("surface", k, t) for k, t in expiries]
        return found

    def _require(self, name: str) -> None:
        if name in (names := list(self._labels())):
            return
        hint = ""
        if name == "surface":
            hint = (
                "; only LocalVol and a model from calibrate have a surface, and a leverage that "
                "was read from JSON or changed has none"
            )
        elif name == "vega":
            hint = "; for that, use result.vega"
        raise ValueError(f"name must be one of {names}, got {name!r}{hint}")

    def answer(self, name: str, index: object = None) -> Answer:
        """The derivative in an input."""
        self._require(name)
        return self._answer(name, shifts.place_of(index))

    @cached_method
    def _answer(self, name: str, place: tuple[int, ...]) -> Answer:
        solution, problem = self._solution, self._solution.problem
        if name == "spot":
            own = place or (0,)
            value, error = solution.value(*own), solution.error(*own)
            return Answer(
                value, solution.stderr(*own), value * math.nan if error is None else error
            )
        if name == "leverage":
            asset = one_of(self._assets, "assets", place)
            if problem.model.leverage is not None:
                return in_shift(solution, shifts.leverage_shift(problem))
            return in_volatility(solution, [*range(self._assets)] if asset is None else [asset])
        if name == "surface" and self._market:
            return self._in_quotes(self._market, place)
        return in_shift(solution, shifts.shift_of(problem, name, self._inputs[name], place))

    def _in_quotes(self, market: vega.Market, place: tuple[int, ...]) -> Answer:
        expiries = market.surface.expiries.tolist()
        k = one_of(len(expiries), "expiries of the surface", place)
        answer, move = vega.in_quotes(self._solution, market, None if k is None else expiries[k])
        size = np.abs(answer.value)
        if k is not None:  # a misfit may be at any expiry
            size = size + np.abs(self.answer("surface").value)
        stderr = np.hypot(answer.stderr, move.noise * size)
        return Answer(answer.value, stderr, answer.error + move.misfit * size)

    def vega(self) -> list[Answer]:
        """That of each asset."""
        if self._market:
            return [self.answer("surface")]
        return [self._own_vega(asset) for asset in range(self._assets)]

    @cached_method
    def _own_vega(self, asset: int) -> Answer:
        if self._solution.problem.model.leverage is None:
            scaled = self.answer("leverage", asset if self._assets > 1 else None)
        else:
            scaled = in_volatility(self._solution, [asset])
        return vega.in_own_volatility(self._solution, asset, scaled)

    def rows(self, names: Sequence[str]) -> list[tuple[Label, Answer]]:
        """The smallest parts of some inputs, or of all, with their answers."""
        for name in names:
            self._require(name)
        labels = self._labels()
        return [(label, self._row(label)) for name in names or labels for label in labels[name]]

    def _row(self, label: Label) -> Answer:
        try:
            return self.answer(label.name, label.entry)
        except ValueError as error:  # one row that cannot be had must not cost the others
            entry = "" if label.entry is None else f" at index {label.entry}"
            warn(f"no sensitivity to {label.name}{entry}: {error}")
            return Answer(*np.full((3, *self._solution.value().shape), math.nan))
