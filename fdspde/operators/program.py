"""Pack a formula of tridiagonal matrices once, for the kernel to run for any of its steps."""

import math
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..kernels import tridiagonal
from ..kernels.simd import LANES, TILE
from .dispatch import Line, Terms, field_address, fill_paths

#: An instruction's matrix, as `kernels.tridiagonal` describes it.
Matrix = tuple[int, int, int]


class Listing:
    """The instructions of a program and their matrices, as an operator writes them down.

    Each method takes the register to read and the one to write, which may be the same.
    """

    def __init__(self) -> None:
        self.code: list[tuple[int, ...]] = []
        self.series: list[float] = []
        #: For each term: the bands that add up to it, its weight by path, and its field.
        self.terms: list[tuple[list[Array], Any, Array | None]] = []
        self.registers = tridiagonal.FACTORS + 3
        self._matrices: dict[int, tuple[Terms, Matrix]] = {}
        self._factorised: tuple[Matrix | None, int] = None, tridiagonal.FACTORS

    def reserve(self, count: int = 1) -> int:
        """The first of some new registers."""
        self.registers += count
        return self.registers - count

    def product(self, terms: Terms, source: int, target: int) -> None:
        """Multiply by a matrix."""
        self.code.append((tridiagonal.PRODUCT, source, target, *self._matrix(terms), 0, 0, 0))

    def solve(self, left: Terms, right: Terms, source: int, target: int) -> None:
        """Multiply by ``right`` and solve with ``left``, in one pass."""
        matrices = *self._matrix(left), *self._matrix(right)
        self.code.append((tridiagonal.SOLVE, source, target, *matrices))

    def inverse_series(
        self, terms: Terms, series: tuple[float, ...], source: int, target: int
    ) -> None:
        """Apply ``sum over k of series[k] matrix^-(k + 1)``."""
        matrix, (last, factors) = self._matrix(terms), self._factorised
        if last not in (matrix, None):
            factors = self.reserve(3)
        self._factorised = matrix, factors
        operation = tridiagonal.SAME_SERIES if last == matrix else tridiagonal.SERIES
        span = len(self.series), len(self.series) + len(series)
        self.series += series
        self.code.append((operation, source, target, *matrix, factors, *span))

    def add(self, source: int, target: int) -> None:
        """Add one register to another."""
        self.code.append((tridiagonal.ADD, source, target, *self.code[-1][3:]))

    def _matrix(self, terms: Terms) -> Matrix:
        if id(terms) not in self._matrices:
            fixed, plain, fielded = list[Array](), list[Any](), list[Any]()
            for stencil, weight in terms.weights.items():
                for node, path, field in weight.terms:
                    bands = stencil.scaled(node, terms.transposed)
                    if field is None and type(path) is float:
                        fixed.append(bands * path)
                    else:
                        (plain if field is None else fielded).append(([bands], path, field))
            first = len(self.terms)
            self.terms += [(fixed, None, None), *plain, *[([], None, None)] * (2 - len(plain))]
            self.terms += fielded
            shift = max(s.stride or 0 for s in terms.weights) if terms.transposed and fielded else 0
            self._matrices[id(terms)] = terms, (first, len(self.terms) - 1, shift)
        return self._matrices[id(terms)][1]


class Program:
    """A listing, packed for values of the shape ``(nodes, paths)`` and a batch of steps.

    The kernel runs a batch's steps from first to last; ``backward`` packs them the other way round.
    """

    def __init__(
        self,
        listing: Listing,
        line: Line,
        shape: tuple[int, int],
        steps: int = 1,
        backward: bool = False,
    ) -> None:
        nodes, paths = shape
        width, order = -(-paths // TILE) * TILE, slice(None, None, -1 if backward else 1)
        varies = any(len(part) > 1 for parts, _, _ in listing.terms for part in parts)
        bands = np.zeros((steps if varies else 1, nodes, len(listing.terms), 3))
        # A term without a weight has no bands either, so it may read any finite block.
        weighted = sum(path is not None for _, path, _ in listing.terms)
        weights = np.empty((weighted, steps, width)) if weighted else np.zeros((1, steps, width))
        terms, block, self._alive = [], 0, list[Array]()
        for own, (parts, path, field) in zip(
            bands[order].transpose(2, 0, 3, 1), listing.terms, strict=True
        ):
            if parts:
                own[...] = sum(parts[1:], parts[0])
            address = 0 if field is None else field_address(field, shape, TILE, self._alive)
            terms.append((0 if path is None else block * steps * width, address))
            if path is not None:
                fill_paths(path, paths, weights[block, order])
                block += 1
        code, series = np.array(listing.code, np.intp), np.array(listing.series, float)
        self._data = (
            code,
            series,
            bands,
            weights,
            np.array(terms, np.intp),
            listing.registers,
            *line,
        )
        self._shape, self._steps = (nodes, -(-paths // LANES) * LANES), steps

    def finite(self) -> bool:
        """Whether its bands and weights are."""
        bands, weights = self._data[2:4]
        return math.isfinite(bands.sum() + weights.sum())

    def run(self, u: Array, out: Array, first: int = 0, count: int = 1) -> bool:
        """Take padded layers of values through some steps, and say whether they stay finite."""
        if u.shape[1:] != self._shape or out.shape != u.shape or first + count > self._steps:
            raise ValueError(f"u must have layers of the shape {self._shape}, got {u.shape}")
        return math.isfinite(tridiagonal.run(u, out, first, count, *self._data))
