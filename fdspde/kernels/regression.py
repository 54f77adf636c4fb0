"""Least squares across paths. The count of paths is a multiple of ``LANES``.

Unlike BLAS these start no threads, so their rounding never depends on the machine's load.
"""

from typing import Any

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
def _total(vector: Any, lanes: Array) -> float:
    store(lanes, 0, vector)
    total = 0.0
    for lane in range(LANES):
        total += lanes[lane]
    return total


@kernel
def cross_products(a: Array, b: Array) -> Array:
    """``a @ b.T``, four rows of ``b`` at a time."""
    paths, last = a.shape[1], len(b) - 1
    out, lanes = np.empty((len(a), len(b))), np.empty(LANES)
    for j in range(0, len(b), 4):
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        for i in range(len(a)):
            one = two = three = four = constant(0.0)
            for p in range(0, paths, LANES):
                value = load(a, i * paths + p)
                one = one + value * load(b, j * paths + p)
                two = two + value * load(b, k * paths + p)
                three = three + value * load(b, m * paths + p)
                four = four + value * load(b, n * paths + p)
            out[i, j], out[i, k] = _total(one, lanes), _total(two, lanes)
            out[i, m], out[i, n] = _total(three, lanes), _total(four, lanes)
    return out


@kernel
def least_squares(u: Array, terms: Array, ridge: Array) -> Array:
    """The coefficients, by row of ``u`` and term. Each term's sum of squares grows by its ridge."""
    count, factor, out = len(terms), cross_products(terms, terms), cross_products(u, terms)
    for i in range(count):  # Cholesky's factor, with reciprocals on its diagonal
        factor[i, i] *= 1 + ridge[i]
        for j in range(i + 1):
            entry = factor[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = entry * factor[j, j]
            else:  # a term of zeros gets the coefficient 0
                factor[i, i] = 1 / np.sqrt(entry) if entry > 0 else 0.0
    for row in range(len(u)):
        for i in range(count):
            entry = out[row, i]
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
    """``u -= coefficients @ terms``, four vectors of paths at a time."""
    count, paths = terms.shape
    tile, last = np.empty(count * 4 * LANES), paths - LANES
    for p in range(0, paths, 4 * LANES):
        # Past the end, the last vector stands in for the missing ones.
        q, r, s = min(p + LANES, last), min(p + 2 * LANES, last), min(p + 3 * LANES, last)
        for k in range(count):  # side by side, or rows far apart would evict one another
            for place, at in enumerate((p, q, r, s)):
                store(tile, (4 * k + place) * LANES, load(terms, k * paths + at))
        for row in range(len(u)):
            here = row * paths
            a, b, c, d = load(u, here + p), load(u, here + q), load(u, here + r), load(u, here + s)
            for k in range(count):
                weight, at = spread(coefficients, row * count + k), 4 * k * LANES
                a = a - weight * load(tile, at)
                b = b - weight * load(tile, at + LANES)
                c = c - weight * load(tile, at + 2 * LANES)
                d = d - weight * load(tile, at + 3 * LANES)
            store(u, here + p, a)
            store(u, here + q, b)
            store(u, here + r, c)
            store(u, here + s, d)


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
