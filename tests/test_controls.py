"""The kernels of the control variates against NumPy, and the fits that use them."""

import numba
import numpy as np
import pytest
from cases import build
from hypothesis import given
from hypothesis import strategies as st
from oracles import heston_put
from scipy import sparse, stats

import fdspde as fd
from fdspde.common.arrays import matmul, sparse_matmul
from fdspde.kernels.martingales import mixed_shocks
from fdspde.kernels.matching import laplace_transform
from fdspde.kernels.regression import least_squares, pooled_products
from fdspde.pricing.methods.problem import Problem
from fdspde.pricing.methods.simulation.martingale_controls import MartingaleControls

transform = numba.njit(lambda spread, rate: laplace_transform(spread, rate))
COUNTS = st.integers(1, 11)


def normals(*shapes):
    generator = np.random.default_rng(0)
    return [generator.standard_normal(shape) for shape in shapes]


@given(COUNTS, COUNTS)
def test_least_squares_agree_with_lapacks(rows, count):
    u, terms = normals((rows, 40), (count, 40))
    expected = np.linalg.lstsq(terms.T, u.T, rcond=None)[0].T
    np.testing.assert_allclose(least_squares(u, terms, np.zeros(count)), expected, atol=1e-12)


@given(COUNTS, COUNTS, st.sampled_from([8, 16, 64]))
def test_pooled_products_sum_over_each_group(rows, count, width):
    a, b = normals((rows, 40), (count, 40))
    products = (a[:, None] * b).reshape(-1, 40)
    expected = np.transpose([products[:, group::width].sum(axis=1) for group in range(width)])
    np.testing.assert_allclose(pooled_products(a, b, width), expected, atol=1e-12)


@given(COUNTS, COUNTS, st.integers(1, 80))
def test_dense_and_sparse_products_take_any_shape(rows, inner, paths):
    matrix, u, added = normals((rows, inner), (inner, paths), rows)
    matrix *= matrix > 0
    np.testing.assert_allclose(matmul(matrix, u), matrix @ u, atol=1e-12)
    found = sparse_matmul(sparse.csr_array(matrix), u, added)
    np.testing.assert_allclose(found, matrix @ u + added[:, None], atol=1e-12)
    with pytest.raises(ValueError, match="does not take"):
        sparse_matmul(sparse.csr_array(matrix), np.vstack([u, u]), added)


@given(st.integers(1, 4))
def test_mixed_shocks_are_centred_by_their_covariance(motions):
    shape, leading = (3, motions, 5), min(motions, 2)
    shocks, variances, mixing, *sizes = normals(shape, shape, (motions, motions), (3, 5), (3, 5))
    kinds, pairs = np.arange(motions) % 2, np.triu_indices(leading)
    out = np.zeros((4, 1 + motions + len(pairs[0]), 8))
    mixed_shocks(shocks, variances, tuple(sizes), kinds, mixing, leading, out, 1)
    size = np.stack([sizes[kind] for kind in kinds], axis=1)
    mixed = mixing @ (size * shocks)
    covariance = (mixing[pairs[0]] * mixing[pairs[1]]) @ (size**2 * variances)
    expected = np.hstack([mixed, mixed[:, pairs[0]] * mixed[:, pairs[1]] - covariance])
    np.testing.assert_allclose(out, np.pad(expected, ((0, 1), (1, 0), (0, 3))), atol=1e-12)


@given(st.floats(0, 50), st.floats(0, 0.8))
def test_the_laplace_transform_of_andersens_law_is_its_integral(spread, rate):
    # From a variance of 1 with no drift, one step of a year has the spread of its volatility.
    driver = fd.SquareRoot(v0=1, kappa=0, theta=0, volatility=spread)
    z = np.linspace(-9, 9, 36001)
    shocks = driver.innovations(np.array([0.0, 1.0]), z[None, None]).shocks[0, 0]
    mean = np.exp(-rate * shocks) @ stats.norm.pdf(z) * (z[1] - z[0])
    exponent, factor = transform(spread, rate)
    assert np.exp(exponent) * factor == pytest.approx(mean, abs=1e-7)


@pytest.mark.parametrize("contract", [fd.European(fd.Put(95), 2), fd.Barrier(fd.Call(100), 2, 80)])
def test_the_controls_leave_a_hundredth_of_the_noise_where_the_variance_reaches_zero(contract):
    model = fd.Heston(spot=100, v0=0.05, kappa=1.5, theta=0.05, vol_of_vol=0.8, rho=-0.8)
    settings = {"paths": 2048, "steps": 32, "noise": fd.PseudoRandom()}
    ours = fd.price(model, contract, fd.MixedPDE(nodes=41, **settings), seed=0)
    plain = fd.price(model, contract, fd.FullMonteCarlo(**settings), seed=0)
    assert ours.stderr < plain.stderr / 100


@pytest.mark.parametrize("strikes", [100, [90, 100]])
def test_fits_on_threads_give_the_same_bits(strikes, monkeypatch):
    monkeypatch.setattr("fdspde.pricing.estimation.estimator._FIT_OVERHEADS", 0)
    model, put = build("slv")[0], fd.European(fd.Put(strikes), 1)
    one, three = (fd.price(model, put, tolerance=0.05, seed=3, workers=n) for n in (1, 3))
    np.testing.assert_array_equal([one.price, one.error], [three.price, three.error])


def test_the_mixing_solution_has_controls_where_the_variance_sticks_at_zero():
    model = fd.Heston(spot=100, rate=0.02, v0=0.04, kappa=0.5, theta=0.04, vol_of_vol=1, rho=-0.9)
    put = fd.European(fd.Put(100), 1)
    result = fd.price(model, put, fd.MixingSolution(), tolerance=0.01, seed=0, max_work=5e8)
    assert abs(result.price - heston_put(model, 100, 1)) < result.error


class TwoLognormalFactors(fd.AssetModel):
    driver = fd.OrnsteinUhlenbeck(v0=[0, 0], kappa=[5, 0.3], volatility=[[1.3, 0], [0.2, 0.4]])
    rho = (-0.6, -0.3)

    def volatility(self, t, spot, v):
        return 0.2 * np.exp(v[0] + v[1])


def test_the_mixing_solutions_controls_have_the_mean_zero():
    model = TwoLognormalFactors(spot=100)
    problem = Problem.of(model, fd.European(fd.Put(100), 1), euler=False, seed=0)
    controls = MartingaleControls.of(problem.frame, fd.MixingSolution().survey(problem).pilot)
    times = fd.time_grid(1, 16)
    dB = fd.PseudoRandom().increments(times, problem.frame.motions, range(2**15), 0)
    values = controls.values(problem.frame.driver.evolve(times, dB))
    stderr = values.std(axis=1) / np.sqrt(values.shape[1])
    assert np.all(np.abs(values.mean(axis=1)) < 4 * stderr)


def test_a_driver_that_only_repeats_its_features_gets_the_same_price():
    class Repeats(fd.OrnsteinUhlenbeck):
        def features(self, paths, index):
            return super().features(paths, index)

    class Same(TwoLognormalFactors):
        driver = Repeats(v0=[0, 0], kappa=[5, 0.3], volatility=[[1.3, 0], [0.2, 0.4]])

    put, method = fd.European(fd.Put(100), 1), fd.MixedPDE(paths=64, steps=8, nodes=41)
    parent = fd.price(TwoLognormalFactors(spot=100), put, method, seed=0)
    assert fd.price(Same(spot=100), put, method, seed=0).price == parent.price


@pytest.mark.slow
def test_the_noise_of_many_fits_does_not_spoil_an_americans_rule():
    model, put = TwoLognormalFactors(spot=100, rate=0.03), fd.American(fd.Put(100), 1)
    mixed = fd.price(model, put, tolerance=0.035, seed=0)
    full = fd.price(model, put, fd.FullPDE(), tolerance=0.01)
    assert abs(mixed.price - full.price) < mixed.error + full.error


def test_the_forward_sweeps_controls_take_noise_away():
    model = fd.Heston(spot=100, v0=0.05, kappa=1.5, theta=0.05, vol_of_vol=0.5, rho=-0.8)
    method = fd.MixedPDE(paths=1024, steps=8, nodes=41, noise=fd.PseudoRandom())
    smile = fd.price(model, fd.European(fd.Put([90, 100, 110]), 1), method, seed=0)
    # A single strike takes the backward sweep, whose controls the forward one should match.
    single = fd.price(model, fd.European(fd.Put(100), 1), method, seed=0)
    assert smile.stderr[1] < 2 * single.stderr
