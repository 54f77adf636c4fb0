"""Least squares across paths, for control variates and for the value of waiting to exercise.

Arrays have the shape ``(rows, paths)``, and the count of paths is a multiple of ``LANES``, the
length of a SIMD vector. Each row of ``u`` is regressed on the same basis functions, the rows of
``terms``::

    coefficients = u @ terms.T @ (G + ridge * diagonal of G)^-1,    G = terms @ terms.T

Unlike BLAS these kernels start no threads, so their rounding never depends on the machine's load.
"""

import numpy as np

from .array_types import Array, Indices
from .compile import inlined, kernel
from .simd import LANES, constant, load, spread, store


@kernel
def monomials(variables: Array, scaling: Array, recipe: Indices, out: Array | None = None) -> Array:
    """Products of variables, of shape ``(terms, paths)``, in ``out`` if that is given.

    A row of ``scaling`` is ``(least, most, centre, unit)``. It turns its variable into
    ``(clip(variable, least, most) - centre) * unit``, and later variables stay as they are. Term 0
    is 1, and term ``k`` is the term ``recipe[k, 0]`` times the variable ``recipe[k, 1]``.
    """
    paths = variables.shape[1]
    if out is None:
        out = np.empty((len(recipe), paths))
    scaled = np.empty((len(scaling), paths))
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
def _eight_sums(a: Array, i: int, b: Array, j: int, start: int, stride: int, out: Array) -> None:
    """Vectors of sums over every ``stride``-th path, for two rows of ``a`` times four of ``b``.

    The rows are those from ``i`` and ``j`` on. Past the end, the last stands in for the others.
    Eight sums at once use each load several times, and still fit in the processor's registers.
    """
    paths, last = a.shape[1], len(b) - 1
    upper, lower = i * paths, min(i + 1, len(a) - 1) * paths
    k, m, n = min(j + 1, last) * paths, min(j + 2, last) * paths, min(j + 3, last) * paths
    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = constant(0.0)
    for p in range(start, paths, stride):
        s, t = load(a, upper + p), load(a, lower + p)
        b0, b1, b2, b3 = load(b, j * paths + p), load(b, k + p), load(b, m + p), load(b, n + p)
        s0, s1, s2, s3 = s0 + s * b0, s1 + s * b1, s2 + s * b2, s3 + s * b3
        t0, t1, t2, t3 = t0 + t * b0, t1 + t * b1, t2 + t * b2, t3 + t * b3
    sums = s0, s1, s2, s3, t0, t1, t2, t3
    for place in range(8):
        store(out, place * LANES, sums[place])


@kernel
def pooled_products(a: Array, b: Array, width: int) -> Array:
    """Each row of ``a`` times each of ``b``, summed within ``width`` groups of paths.

    Path ``p`` is in the group ``p % width``, and ``width`` is a multiple of ``LANES``. The result
    has the shape ``(len(a) * len(b), width)``.
    """
    out = np.empty((len(a) * len(b), width))
    sums = np.empty(8 * LANES)
    for j in range(0, len(b), 4):
        for i in range(0, len(a), 2):
            for q in range(0, width, LANES):
                _eight_sums(a, i, b, j, q, width, sums)
                for r in range(min(2, len(a) - i)):
                    for s in range(min(4, len(b) - j)):
                        place = ((i + r) * len(b) + j + s) * width + q
                        store(out, place, load(sums, (4 * r + s) * LANES))
    return out


@inlined
def _cross_products(a: Array, b: Array, lower: bool, sums: Array, out: Array) -> None:
    """``out = b @ a.T``; if ``lower``, only from the diagonal down. ``sums`` is scratch room."""
    for j in range(0, len(b), 4):
        for i in range(0, min(j + 4, len(a)) if lower else len(a), 2):
            _eight_sums(a, i, b, j, 0, LANES, sums)
            for r in range(min(2, len(a) - i)):
                for s in range(min(4, len(b) - j)):
                    total = 0.0
                    for lane in range(LANES):
                        total += sums[np.uintp((4 * r + s) * LANES + lane)]
                    out[j + s, i + r] = total


@inlined
def _eliminate(weight: float, known: Array, row: Array) -> None:
    for k in range(len(row)):
        row[k] -= weight * known[k]


@kernel
def least_squares(u: Array, terms: Array, ridge: Array) -> Array:
    """The coefficients, of shape ``(rows of u, terms)``.

    Each term's sum of squares is multiplied by ``1 + ridge``, which keeps the fit well posed.
    """
    count = len(terms)
    factor, by_term = np.empty((count, count)), np.empty((count, len(u)))
    sums = np.empty(8 * LANES)
    _cross_products(terms, terms, True, sums, factor)
    _cross_products(u, terms, False, sums, by_term)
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
    # Forward substitution and then back substitution, for all rows of u at once.
    for i in range(count):
        for k in range(i):
            _eliminate(factor[i, k], by_term[k], by_term[i])
        for row in range(len(u)):
            by_term[i, row] *= factor[i, i]
    coefficients = np.empty((len(u), count))
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            _eliminate(factor[k, i], by_term[k], by_term[i])
        for row in range(len(u)):
            by_term[i, row] *= factor[i, i]
            coefficients[row, i] = by_term[i, row]
    return coefficients


@kernel
def subtract_product(u: Array, coefficients: Array, terms: Array) -> None:
    """``u -= coefficients @ terms``, four vectors of paths at a time."""
    count, paths = terms.shape
    block = np.empty(count * 4 * LANES)
    last = paths - LANES
    for p in range(0, paths, 4 * LANES):
        # Past the end, the last vector stands in for the missing ones.
        q, r, s = min(p + LANES, last), min(p + 2 * LANES, last), min(p + 3 * LANES, last)
        # The terms are packed, since rows far apart would evict one another from the cache.
        for k in range(count):
            for place, at in enumerate((p, q, r, s)):
                store(block, (4 * k + place) * LANES, load(terms, k * paths + at))
        for row in range(len(u)):
            here = row * paths
            a, b, c, d = load(u, here + p), load(u, here + q), load(u, here + r), load(u, here + s)
            for k in range(count):
                weight, at = spread(coefficients, row * count + k), 4 * k * LANES
                a = a - weight * load(block, at)
                b = b - weight * load(block, at + LANES)
                c = c - weight * load(block, at + 2 * LANES)
                d = d - weight * load(block, at + 3 * LANES)
            store(u, here + p, a)
            store(u, here + q, b)
            store(u, here + r, c)
            store(u, here + s, d)
