"""A formula of tridiagonal matrices as instructions and arrays for `kernels.tridiagonal`.

`algebra` walks an operator's formula and writes it into a `Listing`. A `Program` packs the listing
into the kernel's arrays. That is done once for a batch of time steps, so that Python has no part
in a step, and all the products and solves of a step take one trip of the values through the cache.

An instruction reads and writes *registers*, the kernel's numbered buffers of values. A matrix is a
sum of *terms*. Each has three diagonals (its *bands*), a weight by path, and perhaps a *field*,
which is a further weight of shape ``(nodes, paths)``. Paths are *padded* to fill whole SIMD
vectors, so values have the shape ``(layers, nodes, padded paths)``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..common import buffers
from ..common.arrays import Array, Indices, padded_count
from ..kernels import tridiagonal
from ..kernels.simd import TILE
from .stencil import GridLines
from .weighted_stencils import WeightedStencils, field_address, fill_paths

# A factorisation fills a register each with the pivots, the lower entries and the ratios.
_FACTOR_REGISTERS = 3


class _BandTerm(NamedTuple):
    """One term of a matrix: the sum of some bands, times a weight by path, times a field."""

    bands: Sequence[Array] = ()
    by_path: float | Array | None = None
    field: Array | None = None


class _TermRange(NamedTuple):
    """A matrix, as the indices of its first and last terms."""

    first: int
    last: int
    shift: int
    """In a transposed matrix with a field, the rows from a node to its neighbour; otherwise 0."""


class Listing:
    """The instructions of a program, and the terms of their matrices.

    Each instruction takes the register to read and the one to write, which may be the same.
    """

    def __init__(self) -> None:
        self.code: list[tuple[int, ...]] = []
        self.series: list[float] = []
        self.terms: list[_BandTerm] = []
        self.registers = tridiagonal.FACTORS + _FACTOR_REGISTERS
        # By id. Each entry holds its stencils too, so that no other object can take that id.
        self._matrices: dict[int, tuple[WeightedStencils, _TermRange]] = {}
        self._factorised: _TermRange | None = None
        self._factors = tridiagonal.FACTORS

    def reserve(self, count: int = 1) -> int:
        """Add some registers, and return the first of them."""
        self.registers += count
        return self.registers - count

    def product(self, stencils: WeightedStencils, source: int, target: int) -> None:
        """Multiply by a matrix."""
        self.code.append((tridiagonal.PRODUCT, source, target, *self._matrix(stencils), 0, 0, 0))

    def solve(
        self, left: WeightedStencils, right: WeightedStencils, source: int, target: int
    ) -> None:
        """Multiply by ``right`` and solve with ``left``, in one pass."""
        matrices = *self._matrix(left), *self._matrix(right)
        self.code.append((tridiagonal.SOLVE, source, target, *matrices))

    def inverse_series(
        self, stencils: WeightedStencils, series: tuple[float, ...], source: int, target: int
    ) -> None:
        """Apply ``sum over k of series[k] matrix^-(k + 1)``."""
        matrix = self._matrix(stencils)
        if matrix == self._factorised:
            operation = tridiagonal.SAME_SERIES
        else:
            operation = tridiagonal.SERIES
            if self._factorised is not None:  # the next layer needs the earlier factors too
                self._factors = self.reserve(_FACTOR_REGISTERS)
            self._factorised = matrix
        span = len(self.series), len(self.series) + len(series)
        self.series += series
        self.code.append((operation, source, target, *matrix, self._factors, *span))

    def add(self, source: int, target: int) -> None:
        """Add one register to another."""
        # The kernel loads the weights of a matrix for every instruction, so name a valid one.
        self.code.append((tridiagonal.ADD, source, target, *self.code[-1][3:]))

    def _matrix(self, stencils: WeightedStencils) -> _TermRange:
        """The terms of a matrix, which are listed only once however often it is used."""
        if id(stencils) not in self._matrices:
            self._matrices[id(stencils)] = stencils, self._list_terms(stencils)
        return self._matrices[id(stencils)][1]

    def _list_terms(self, stencils: WeightedStencils) -> _TermRange:
        """List first what all paths share, then the terms by path, and last those with a field."""
        shared, separable, with_field = [], [], []
        for stencil, weight in stencils.weights.items():
            for by_node, by_path, field in weight.terms:
                bands = stencil.scaled(by_node, columns=stencils.transposed)
                if field is not None:
                    with_field.append(_BandTerm([bands], by_path, field))
                elif isinstance(by_path, float):
                    shared.append(bands * by_path)
                else:
                    separable.append(_BandTerm([bands], by_path))
        blanks = [_BandTerm()] * (tridiagonal.LEADING_WEIGHTS - len(separable))

        first = len(self.terms)
        self.terms += [_BandTerm(shared), *separable, *blanks, *with_field]
        shift = 0
        if stencils.transposed and with_field:
            shift = max(stencil.stride or 0 for stencil in stencils.weights)
        return _TermRange(first, len(self.terms) - 1, shift)


class Program:
    """A listing, packed for a batch of steps.

    Args:
        listing: The instructions of one step. Its terms may have a leading axis by step.
        lines: The lines along which its matrices are tridiagonal.
        shape: The counts of nodes and paths.
        steps: The count of steps in the batch.
        backward: Whether to reverse the steps. The kernel runs them from first to last.
    """

    def __init__(
        self,
        listing: Listing,
        lines: GridLines,
        shape: tuple[int, int],
        steps: int = 1,
        backward: bool = False,
    ) -> None:
        nodes, paths = shape
        order = slice(None, None, -1 if backward else 1)
        self._shape = nodes, padded_count(paths)
        self._steps, self._lines, self._registers = steps, lines, listing.registers
        self._code = np.array(listing.code, np.intp)
        self._one_short_solve = tridiagonal.is_one_short_solve(self._code)
        self._series = np.array(listing.series, float)
        self._bands = _packed_bands(listing.terms, nodes, steps, order)
        self._weights, starts = _packed_weights(listing.terms, paths, steps, order)
        self._fields: list[Array] = []  # the kernel gets only the addresses of these arrays
        fields = [field_address(term.field, shape, TILE, self._fields) for term in listing.terms]
        self._terms: Indices = np.array(list(zip(starts, fields, strict=True)), np.intp)

    def finite(self) -> bool:
        """Whether the bands and the weights are free of NaN and infinity."""
        return math.isfinite(self._bands.sum() + self._weights.sum())

    def run(self, u: Array, out: Array, first: int = 0, count: int = 1) -> bool:
        """Take ``u`` through ``count`` steps from ``first`` on, and say whether it stays finite."""
        if u.shape[1:] != self._shape or out.shape != u.shape or first + count > self._steps:
            raise ValueError(f"u must have layers of the shape {self._shape}, got {u.shape}")
        share_passes = self._one_short_solve and len(u) == 1 and count > 1
        checksum = tridiagonal.run(
            u,
            out,
            first,
            count,
            self._code,
            self._series,
            self._bands,
            self._weights,
            self._terms,
            self._registers,
            *self._lines,
            np.empty(TILE) if share_passes else None,
        )
        return math.isfinite(checksum)


def _packed_bands(terms: list[_BandTerm], nodes: int, steps: int, order: slice) -> Array:
    """The bands, of shape ``(steps, nodes, terms, 3)``. If none changes, there is one step."""
    changes = any(len(part) > 1 for term in terms for part in term.bands)
    bands = buffers.empty((steps if changes else 1, nodes, len(terms), 3))
    for term, place in zip(terms, bands[order].transpose(2, 0, 3, 1), strict=True):
        place[...] = sum(term.bands[1:], term.bands[0]) if term.bands else 0.0
    return bands


def _packed_weights(
    terms: list[_BandTerm], paths: int, steps: int, order: slice
) -> tuple[Array, list[int]]:
    """A ``(steps, padded paths)`` block for each weight, and where each term's block starts."""
    # A term without a weight is shared by all paths or blank, so any finite block will do for it.
    starts = [0] * len(terms)
    shape = steps, padded_count(paths, TILE)
    factors = {k: term.by_path for k, term in enumerate(terms) if term.by_path is not None}
    if not factors:
        return np.zeros((1, *shape)), starts
    weights = buffers.empty((len(factors), *shape))
    for block, (k, by_path) in enumerate(factors.items()):
        fill_paths(by_path, paths, weights[block, order])
        starts[k] = block * math.prod(shape)
    return weights, starts
