"""A weighted sum of stencils, ``sum over k of w_k S_k``, and its product with values.

A stencil is a sparse matrix that all paths share. A weight is a `Coefficient`: a sum of terms, each
a factor by node times a factor by path, and perhaps times a *field* of shape ``(nodes, paths)``.
Kernels check no bounds, so those shapes are checked here. Kernels also need the paths *padded*,
which means that columns are added until they fill whole SIMD vectors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common import buffers
from ..common.arrays import Array, padded
from ..evaluation.coefficients import Coefficient
from ..kernels.products import banded_product
from ..kernels.simd import LANES
from .stencil import Stencil, identity


class WeightedStencils(NamedTuple):
    """Stencils with weights, which scale their rows or, in a transpose, their columns."""

    weights: Mapping[Stencil, Coefficient]
    transposed: bool = False

    def matrix(self, size: int, path: int) -> sparse.csr_array:
        """The sum on one path, as a SciPy matrix with ``size`` rows."""
        total = sparse.csr_array((size, size))
        for stencil, weight in self.weights.items():
            scale = np.zeros(size)
            for by_node, by_path, field in weight.terms:
                value = by_path if isinstance(by_path, float) else by_path[path]
                value = value if by_node is None else value * by_node
                scale += value if field is None else value * field[:, path]
            total += stencil.matrix.multiply(scale if self.transposed else scale[:, None])
        return sparse.csr_array(total)

    def apply(self, u: Array) -> Array:
        """The sum times ``u``, of shape ``(nodes, paths)``, as a new array."""
        if list(self.weights) == [identity(len(u))]:
            (weight,) = self.weights.values()
            if not weight.dense().ndim:  # the sum is a plain number
                return buffers.computed(np.multiply, weight.dense(), u)
        result = self._apply_banded(u)
        for stencil, weight in self.weights.items():
            if not stencil.banded:
                scale, matrix = weight.dense(), stencil.matrix
                result += matrix @ (scale * u) if self.transposed else scale * (matrix @ u)
        return result

    def _apply_banded(self, u: Array) -> Array:
        """The product of ``u`` with those stencils that are stored by diagonals."""
        nodes, paths = u.shape
        ones = np.ones(nodes)
        alive = [ones]  # the kernel gets only the addresses of these arrays
        offsets, addresses, path_factors = [], [], []
        for stencil, weight in self.weights.items():
            if not stencil.banded:
                continue
            for by_node, by_path, field in weight.terms:
                factor = ones
                if by_node is not None:
                    factor = np.ascontiguousarray(np.broadcast_to(by_node, nodes), float)
                    alive.append(factor)
                field_at = field_address(field, u.shape, LANES, alive)
                for group_offsets, bands in zip(stencil.offsets, stencil.bands, strict=True):
                    offsets.append(group_offsets)
                    addresses.append((bands.ctypes.data, factor.ctypes.data, field_at))
                    path_factors.append(by_path)
        if not offsets:
            return np.zeros(u.shape)

        values = padded(u)
        weights = np.empty((len(offsets), values.shape[1]))
        for by_path, row in zip(path_factors, weights, strict=True):
            fill_paths(by_path, paths, row)
        out = buffers.empty(values.shape)
        banded_product(
            values, np.array(offsets), np.array(addresses, np.intp), weights, self.transposed, out
        )
        return out[:, :paths]


def fill_paths(factor: float | Array, paths: int, out: Array) -> None:
    """Write a factor by path along the last axis of ``out``, and its last entry in the padding."""
    if not isinstance(factor, float) and factor.shape[-1] not in (1, paths):
        raise ValueError(f"the operator is for {factor.shape[-1]} paths, but u has {paths}")
    out[..., :paths] = factor
    if out.shape[-1] > paths:
        out[..., paths:] = out[..., paths - 1 : paths]


def field_address(
    field: Array | None, shape: tuple[int, ...], lanes: int, alive: list[Array]
) -> int:
    """The address of a field padded to ``lanes``, or 0 for no field.

    The padded array is added to ``alive``, and the address is valid while that list holds it.
    """
    if field is None:
        return 0
    if field.shape != shape:
        raise ValueError(f"the operator has a weight of shape {field.shape}, but u has {shape}")
    alive.append(padded(field, lanes))
    return alive[-1].ctypes.data
