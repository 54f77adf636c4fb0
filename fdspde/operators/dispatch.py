"""Hand a weighted sum of stencils to the kernel that suits it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, padded, padded_count
from ..coefficients import Coefficient
from ..kernels.products import banded_product
from ..kernels.tridiagonal import solve_products, solve_series
from .stencil import Stencil, identity


class Terms(NamedTuple):
    """Stencils with weights, which scale their rows or, in a transpose, their columns."""

    weights: Mapping[Stencil, Coefficient]
    transposed: bool = False


def common_line(*sums: Terms) -> tuple[int, int] | None:
    """The length and stride of the lines along which all the sums are tridiagonal, if any."""
    stencils = [stencil for terms in sums for stencil in terms.weights]
    strides = {stencil.stride for stencil in stencils} - {0}
    if None in strides or len(strides) > 1:
        return None
    if not strides:
        return 1, 1
    return max(s.length for s in stencils if s.stride), strides.pop()  # type: ignore[return-value]


def _path_row(path: Any, paths: int, out: Array) -> None:
    if not isinstance(path, float) and len(path) != paths:
        raise ValueError(f"the operator is for {len(path)} paths, but u has {paths}")
    out[:paths] = path
    if len(out) > paths:
        out[paths:] = out[paths - 1]


def _address(field: Array, shape: tuple[int, ...], alive: list[Array]) -> int:
    if field.shape != shape:
        raise ValueError(f"the operator has a weight of shape {field.shape}, but u has {shape}")
    alive.append(padded(field))
    return alive[-1].ctypes.data


def _tridiagonal(stages: Sequence[Terms], shape: tuple[int, ...], alive: list[Array]) -> Any:
    """The matrices in the form that `kernels.tridiagonal` describes. Only a lone one has fields."""
    nodes, paths = shape
    sorted_terms = []
    for terms in stages:
        fixed, plain, fielded = list[Any](), list[Any](), list[Any]()
        for stencil, weight in terms.weights.items():
            for node, path, field in weight.terms:
                band = stencil.scaled(node, terms.transposed)[0]
                kind = fielded if field is not None else fixed if isinstance(path, float) else plain
                kind.append((band, path, field))
        sorted_terms.append((fixed, plain, fielded))
    count = max(2, *(len(plain) for _, plain, _ in sorted_terms)) + len(fielded)
    bands = np.zeros((len(stages), count + 1, 3, nodes))
    weights = np.empty((len(stages), count, padded_count(paths)))
    for own_bands, own_weights, (fixed, plain, _) in zip(bands, weights, sorted_terms, strict=True):
        for band, path, _ in fixed:
            own_bands[0] += band * path
        first = count - len(plain) - len(fielded)
        own_weights[:first] = 0
        for k, (band, path, _) in enumerate([*plain, *fielded], start=first):
            own_bands[k + 1] = band
            _path_row(path, paths, own_weights[k])
    fields = np.array([_address(field, shape, alive) for *_, field in fielded], dtype=np.intp)
    shift = max(s.stride or 0 for s in terms.weights) if terms.transposed and fielded else 0
    return bands, weights, fields, shift


class Sweep(NamedTuple):
    """``(sum over k of series[k] left^-(k + 1)) right``, tridiagonal along ``line``."""

    left: Terms
    series: tuple[float, ...]
    right: Terms | None
    line: tuple[int, int]

    @property
    def kind(self) -> Any:
        """Sweeps of one kind can share a call of a kernel. One with a field shares none."""
        sums = [self.left] if self.right is None else [self.left, self.right]
        if any(term[2] is not None for s in sums for c in s.weights.values() for term in c.terms):
            return None
        return self.series, self.right is None, self.line


def sweep(chain: Sequence[Sweep], u: Array) -> Array:
    """Apply sweeps of one kind, the first first."""
    alive: list[Array] = []
    left, series, right, line = chain[0]
    repeats = len(chain) if right is None and all(link.left is left for link in chain) else 1
    lefts = _tridiagonal([link.left for link in chain[::repeats]], u.shape, alive)
    if right is None:
        result = solve_series(padded(u), *line, lefts, np.array(series), repeats)
    else:
        rights = _tridiagonal([link.right for link in chain if link.right], u.shape, alive)
        result = solve_products(padded(u), *line, lefts, rights)
    return result[:, : u.shape[1]]


def product(terms: Terms, u: Array) -> Array:
    """``terms @ u`` for any stencils."""
    if list(terms.weights) == [identity(len(u))]:
        (weight,) = terms.weights.values()
        if not weight.dense().ndim:
            return weight.dense() * u
    paths = u.shape[1]
    offsets, bands, rows, fields, others = [], [], [], [], []
    alive: list[Array] = []
    for stencil, weight in terms.weights.items():
        if stencil.offsets is None:
            scale = weight.dense()
            matrix = stencil.matrix
            others.append(matrix @ (scale * u) if terms.transposed else scale * (matrix @ u))
            continue
        for node, path, field in weight.terms:
            offsets.append(stencil.offsets)
            bands.append(stencil.scaled(node, terms.transposed))
            groups = len(stencil.offsets)
            rows += [path] * groups
            fields += [0 if field is None else _address(field, u.shape, alive)] * groups
    if not rows:
        return sum(others, np.zeros(u.shape))
    weights = np.empty((len(rows), padded_count(paths)))
    for path, out in zip(rows, weights, strict=True):
        _path_row(path, paths, out)
    packed = np.concatenate(offsets), np.concatenate(bands), weights, np.array(fields, np.intp)
    return sum(others, banded_product(padded(u), *packed, terms.transposed)[:, :paths])
