"""Hand a weighted sum of stencils to the kernels, in shapes that are checked to fit."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array, padded, padded_count
from ..evaluation.coefficients import Coefficient
from ..kernels.products import banded_product
from ..kernels.simd import LANES
from .stencil import Stencil, identity

#: The length of the lines of nodes along which a matrix is tridiagonal, and their stride.
Line = tuple[int, int]


class Terms(NamedTuple):
    """Stencils with weights, which scale their rows or, in a transpose, their columns."""

    weights: Mapping[Stencil, Coefficient]
    transposed: bool = False


def common_line(stencils: Iterable[Stencil], size: int) -> Line | None:
    """The lines along which all the stencils are tridiagonal, if any."""
    lines = {(stencil.length, stencil.stride) for stencil in stencils if stencil.stride != 0}
    strides = {stride for _, stride in lines}
    if None in strides or len(strides) > 1:
        return None
    return max(lines, default=(size, 1))  # type: ignore[return-value]


def fill_paths(weight: Any, paths: int, out: Array) -> None:
    """Write a weight by path along the last axis of ``out``, padding included."""
    if type(weight) is not float and weight.shape[-1] not in (1, paths):
        raise ValueError(f"the operator is for {weight.shape[-1]} paths, but u has {paths}")
    out[..., :paths] = weight
    if out.shape[-1] > paths:
        out[..., paths:] = out[..., paths - 1 : paths]


def field_address(field: Array, shape: tuple[int, ...], lanes: int, alive: list[Array]) -> int:
    """Where a padded field is, for as long as ``alive`` holds it."""
    if field.shape != shape:
        raise ValueError(f"the operator has a weight of shape {field.shape}, but u has {shape}")
    alive.append(padded(field, lanes))
    return alive[-1].ctypes.data


def product(terms: Terms, u: Array) -> Array:
    """``terms @ u`` for any stencils."""
    if list(terms.weights) == [identity(len(u))]:
        (weight,) = terms.weights.values()
        if not weight.dense().ndim:
            return weight.dense() * u
    paths = u.shape[1]
    offsets, addresses, rows, others = [], [], [], []
    alive = [np.ones(len(u))]
    for stencil, weight in terms.weights.items():
        if stencil.offsets is None:
            scale = weight.dense()
            matrix = stencil.matrix
            others.append(matrix @ (scale * u) if terms.transposed else scale * (matrix @ u))
            continue
        for node, path, field in weight.terms:
            if node is not None:
                alive.append(np.ascontiguousarray(np.broadcast_to(node, len(u)), float))
            factor = alive[0 if node is None else -1].ctypes.data
            place = 0 if field is None else field_address(field, u.shape, LANES, alive)
            offsets.append(stencil.offsets)
            addresses += [(bands.ctypes.data, factor, place) for bands in stencil.bands]
            rows += [path] * len(stencil.offsets)
    if not rows:
        return sum(others, np.zeros(u.shape))
    weights = np.empty((len(rows), padded_count(paths)))
    for path, out in zip(rows, weights, strict=True):
        fill_paths(path, paths, out)
    packed = np.concatenate(offsets), np.array(addresses, np.intp), weights
    return sum(others, banded_product(padded(u), *packed, terms.transposed)[:, :paths])
