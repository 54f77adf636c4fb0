"""A model's NumPy code gives what it gives on plain arrays, whatever it does with them."""

import copy
import math

import attrs
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, special

import fdspde as fd
from fdspde.evaluation.coefficients import Coefficient
from fdspde.evaluation.evaluation import Evaluation
from fdspde.evaluation.tracing import Traced

STATEMENTS = """
a = b + c; a = b - c; a = b * c; a = b / (1 + c * c); a = np.multiply(b, c); a = 2 - b; a = -b
a = b * 0.7; a = b / 3; a = b ** 2; a = np.sqrt(abs(b)); a = np.square(b) ** 0.75; a = np.tanh(b)
a = 1 / (0.5 + b * b); a = np.maximum(b, c); a = np.where(b > 0.77, c, b); a = (b > 0.77) * c
a = x * v; a = x + v; a = v / x; a = np.sqrt(x * v); a = x[0] * v[0]; a = special.erf(b) * c
a = b; a = b.copy(); a = copy.copy(b); a = copy.deepcopy(b); a = np.asarray(b); a = np.array(b)
a = b[...]; a = b[None][np.int64(0)]; a = b.T.T; a = b.reshape(b.shape); a = b.view(); a = +b
a = b.astype(float, copy=False); a = b.real; a = np.stack([b, b]).sum(axis=0); a = b.clip(0, 1)
a *= 0.5; a += 0.25; a **= 2; a /= 1.5; a -= b; a *= b; a += x * v; a[...] = b; a[a > 0.77] = 0.3
np.putmask(a, a > 0.77, 0.4); np.copyto(a, b); np.fmin(a, 0.9, a); np.multiply(b, c, out=a)
np.add(a, 1, out=a, where=a < 0.77); np.clip(a, 0.2, 0.9, out=a); a.fill(0.6); a.flat[0] = 0.1
x *= 1.1; v **= 2; x[0] += 0.1; v[0] *= 0.9; a[..., -1] = 0.2; np.negative(a, a)
a = b if isinstance(b, np.ndarray) else c; a = b * len(c); a = b / (1 + c.ndim); a = b * c.shape[-1]
"""
LINES = [line.strip() for line in STATEMENTS.strip().replace("\n", ";").split(";")]
X, V = np.linspace(0.5, 2, 7)[None, :, None], np.linspace(0.2, 1.5, 4)[None]


def run(program, x, v):
    """The final values of all variables. Each statement has its own choice of a, b and c."""
    values = [x, v, x * v, np.sqrt(v) * x, 1 + x]
    for line, *places in program:
        scope = {"np": np, "copy": copy, "special": special, "x": x, "v": v}
        scope.update(zip("abc", [values[k] for k in places], strict=True))
        try:
            with np.errstate(invalid="ignore"):
                exec(line, scope)
        except ValueError:  # shapes that do not broadcast, which must be so on both kinds of array
            continue
        values[places[0]] = scope["a"]
    return values


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(LINES), *[st.integers(0, 4)] * 3), max_size=8))
def test_a_random_program_gives_the_same_on_traced_arrays(program):
    traced = run(program, X.copy().view(Traced), V.copy().view(Traced))
    for ours, plain in zip(traced, run(program, X.copy(), V.copy()), strict=True):
        assert ours.shape == plain.shape
        values = np.broadcast_to(Coefficient.of(ours).dense(), plain.shape)
        np.testing.assert_allclose(values, plain, rtol=1e-9, atol=1e-7)


def meant(t, s, v):
    return np.minimum(100 / s, 1) * np.sqrt(v)


def putmask(t, s, v):
    y = 100 / s
    np.putmask(y, y > 1, 1)
    return y * np.sqrt(v)


def changed_after_capture(t, s, v):
    v **= 0.5
    product = np.minimum(100 / s, 1) * v
    v **= 2
    return product


def through_an_alias(t, s, v):
    parts = [np.minimum(100 / s, 1) * np.sqrt(v) for _ in range(2)]
    for part in parts:
        part *= 0.5
    return sum(parts)


def without_broadcasting(t, s, v):
    y = alias = np.minimum(100 / s, 1)
    y *= np.sqrt(v)
    return alias


@numba.njit
def capped(y):
    return np.minimum(y, 1.0)


def compiled_late(t, s, v):
    """Numba cannot take a product, and sees one only in some steps."""
    return capped(100 / s * v / v) * np.sqrt(v) if 0.1 < t < 0.2 else meant(t, s, v)


def by_type(t, s, v):
    return meant(t, s, v) * (1 if type(s) is np.ndarray else 2)


def by_instance_late(t, s, v):
    y = meant(t, s, v)
    return y if t > 0.1 or isinstance(y, np.ndarray) else 2 * y


def indexed(t, s, v):
    return meant(t, s[np.int64(0)], v[[0]])


@attrs.frozen(kw_only=True)
class Given(fd.AssetModel):
    function: object
    driver = fd.SquareRoot(v0=0.04, kappa=2, theta=0.04, volatility=0.3)
    rho = -0.7

    def volatility(self, t, spot, v):
        return self.function(t, spot, v)


@pytest.mark.parametrize(
    "function",
    [
        putmask,
        changed_after_capture,
        through_an_alias,
        without_broadcasting,
        compiled_late,
        by_type,
        by_instance_late,
        indexed,
    ],
)
@pytest.mark.parametrize(
    "method",
    [fd.MixedPDE(paths=128, steps=8, nodes=31), fd.FullMonteCarlo(paths=128, steps=8)],
    ids=["mixed", "full"],
)
def test_a_price_does_not_depend_on_how_the_volatility_is_written(function, method):
    ours, expected = (
        fd.price(Given(spot=100, function=f), fd.European(fd.Put(100), 0.5), method, seed=0).price
        for f in (function, meant)
    )
    assert ours == pytest.approx(expected, rel=1e-7)


class Local(fd.Model):
    driver, rho = fd.GeometricBrownian(v0=1, volatility=0.5), 0.4

    def __init__(self, function):
        self.function = function

    def mu(self, t, x, v):
        return 0

    def sigma(self, t, x, v):
        return self.function(x, v)


SPLINE = interpolate.CubicSpline([0, 1, 2, 3], [0, 1, 4, 9])


@pytest.mark.parametrize(
    "function",
    [
        lambda x, v: SPLINE(x) * np.sqrt(v),
        lambda x, v: np.vectorize(math.pow)(x, 2) * np.sqrt(v),
        lambda x, v: (x[:, 0] ** 2)[:, None] * np.sqrt(v),
    ],
)
def test_a_function_of_the_nodes_stays_apart_wherever_it_comes_from(function):
    ((hat,),) = Evaluation(Local(function), 0.0, X, V, X.size).diffusion()[1]
    assert not hat.has_field
    np.testing.assert_allclose(hat.dense(), X[0] ** 2 * np.sqrt(V * (1 - 0.4**2)))


def test_terms_that_cancel_to_rounding_stay_apart():
    model = Local(lambda x, v: (0.7 * x) * v / 0.7 - x * v)
    assert not Evaluation(model, 0.0, X, V, X.size).diffusion()[1][0][0].has_field


def test_coordinates_may_be_changed_in_place():
    class Plane(fd.Model):
        dimension, driver = 2, Local.driver

        def mu(self, t, x, v):
            x *= -1
            x[1] += x[0]
            return x

    x = np.stack([X[0], X[0] ** 2])
    drift = Evaluation(Plane(), 0.0, x, V, X.size).mu()
    np.testing.assert_allclose([c.dense() for c in drift], [-X[0], -X[0] - X[0] ** 2])
    np.testing.assert_array_equal(x[0], X[0])
