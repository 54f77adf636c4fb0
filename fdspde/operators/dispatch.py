"""Hand a weighted sum of stencils to the kernel that suits it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, padded, padded_count
from ..coefficients import Coefficient
from ..kernels.products import banded_product
from ..kernels.tridiagonal import solve_product, solve_series
from .stencil import Stencil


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
    out[paths:] = out[paths - 1]


def _address(field: Array, shape: tuple[int, ...], alive: list[Array]) -> int:
    if field.shape != shape:
        raise ValueError(f"the operator has a weight of shape {field.shape}, but u has {shape}")
    alive.append(padded(field))
    return alive[-1].ctypes.data


def _tridiagonal(terms: Terms, shape: tuple[int, ...], alive: list[Array]) -> Any:
    """The matrix in the form that `kernels.tridiagonal` describes."""
    nodes, paths = shape
    fixed, plain, fielded = [], [], []
    for stencil, weight in terms.weights.items():
        for node, path, field in weight.terms:
            band = stencil.scaled(node, terms.transposed)[0]
            if field is not None:
                fielded.append((band, path, field))
            elif isinstance(path, float):
                fixed.append(band * path)
            else:
                plain.append((band, path, None))
    first = max(2 - len(plain), 0)
    count = first + len(plain) + len(fielded)
    bands, weights = np.zeros((count + 1, 3, nodes)), np.zeros((count, padded_count(paths)))
    for band in fixed:
        bands[0] += band
    for k, (band, path, _) in enumerate([*plain, *fielded], start=first):
        bands[k + 1] = band
        _path_row(path, paths, weights[k])
    fields = np.array([_address(field, shape, alive) for *_, field in fielded], dtype=np.intp)
    shift = max(s.stride or 0 for s in terms.weights) if terms.transposed and fielded else 0
    return bands, weights, fields, shift


def series(matrix: Terms, coefficients: Array, u: Array, line: tuple[int, int]) -> Array:
    """``sum over k of coefficients[k] matrix^-(k + 1) u`` for a tridiagonal matrix."""
    alive: list[Array] = []
    packed = _tridiagonal(matrix, u.shape, alive)
    return solve_series(padded(u), *line, packed, coefficients)[:, : u.shape[1]]


def quotient(left: Terms, right: Terms, u: Array, line: tuple[int, int]) -> Array:
    """``left^-1 right u`` for tridiagonal matrices."""
    alive: list[Array] = []
    packed = _tridiagonal(left, u.shape, alive), _tridiagonal(right, u.shape, alive)
    return solve_product(padded(u), *line, *packed)[:, : u.shape[1]]


def product(terms: Terms, u: Array) -> Array:
    """``terms @ u`` for any stencils."""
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
