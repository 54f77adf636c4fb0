"""Least squares across paths. The count of paths is a multiple of ``LANES``.

Unlike BLAS these start no threads, so their rounding never depends on the machine's load.
"""

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel
from .simd import LANES, constant, load, spread, store

Array = NDArray[np.float64]


@kernel
def monomials(variables: Array, scaling: Array, recipe: NDArray[np.intp]) -> Array:
    """Products of variables, by term and path.

    The first ``len(scaling)`` variables are clipped to ``scaling[k, :2]``, less ``scaling[k, 2]``
    and times ``scaling[k, 3]``. Term 0 is 1, and term ``k`` is the term ``recipe[k, 0]`` times the
    variable ``recipe[k, 1]``.
    """
    paths = variables.shape[1]
    scaled, out = np.empty((len(scaling), paths)), np.empty((len(recipe), paths))
    for k in range(len(scaling)):
        least, most, centre, unit = scaling[k, 0], scaling[k, 1], scaling[k, 2], scaling[k, 3]
        for p in range(paths):
            scaled[k, p] = (min(max(variables[k, p], least), most) - centre) * unit
    for p in range(0, paths, LANES):
        store(out, p, constant(1.0))
    for k in range(1, len(recipe)):
        parent, row = recipe[k, 0] * paths, recipe[k, 1] * paths
        source = scaled if recipe[k, 1] < len(scaling) else variables
        for p in range(0, paths, LANES):
            store(out, k * paths + p, load(out, parent + p) * load(source, row + p))
    return out


@inlined
def _dot(a: Array, i: int, b: Array, j: int, lanes: Array) -> float:
    paths = a.shape[1]
    even = odd = constant(0.0)
    for p in range(0, paths, LANES):  # two sums hide each other's latency
        even, odd = odd, even + load(a, i * paths + p) * load(b, j * paths + p)
    store(lanes, 0, even + odd)
    total = 0.0
    for lane in range(LANES):
        total += lanes[lane]
    return total


@kernel
def least_squares(u: Array, terms: Array, ridge: Array) -> Array:
    """The coefficients, by row of ``u`` and term. Each term's sum of squares grows by its ridge."""
    count, lanes = len(terms), np.empty(LANES)
    factor, out = np.zeros((count, count)), np.zeros((len(u), count))
    for i in range(count):  # Cholesky's factor, with reciprocals on its diagonal
        for j in range(i + 1):
            entry = whole = _dot(terms, i, terms, j, lanes)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = entry * factor[j, j]
            elif entry + ridge[i] * whole > 0:  # else the term is all zeros
                factor[i, i] = 1 / np.sqrt(entry + ridge[i] * whole)
    for row in range(len(u)):
        for i in range(count):
            entry = _dot(u, row, terms, i, lanes)
            for k in range(i):
                entry -= factor[i, k] * out[row, k]
            out[row, i] = entry * factor[i, i]
        for i in range(count - 1, -1, -1):
            entry = out[row, i]
            for k in range(i + 1, count):
                entry -= factor[k, i] * out[row, k]
            out[row, i] = entry * factor[i, i]
    return out


@kernel
def subtract_product(u: Array, coefficients: Array, terms: Array) -> None:
    """``u -= coefficients @ terms``."""
    count, paths = terms.shape
    for first in range(0, paths, 8 * LANES):
        last = min(first + 8 * LANES, paths)
        for row in range(len(u)):
            for p in range(first, last, 2 * LANES):
                q = min(p + LANES, last - LANES)  # a last lone vector is its own partner
                a, b = load(u, row * paths + p), load(u, row * paths + q)
                for k in range(count):
                    c = spread(coefficients, row * count + k)
                    a, b = a - c * load(terms, k * paths + p), b - c * load(terms, k * paths + q)
                store(u, row * paths + p, a)
                store(u, row * paths + q, b)


@kernel
def pooled_products(a: Array, b: Array, width: int) -> Array:
    """Each row of ``a`` times each of ``b``, summed over the paths that are ``width`` apart."""
    paths = a.shape[1]
    out = np.empty((len(a) * len(b), width))
    for i in range(len(a)):
        for j in range(len(b)):
            for q in range(0, width, LANES):
                total = constant(0.0)
                for p in range(q, paths, width):
                    total = total + load(a, i * paths + p) * load(b, j * paths + p)
                store(out, (i * len(b) + j) * width + q, total)
    return out
