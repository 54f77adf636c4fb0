import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.stats import qmc

import fdspde as fd
from fdspde.drivers.noise import direction_numbers


@given(
    st.sampled_from([fd.PseudoRandom(), fd.Sobol(), fd.Sobol(3)]),
    st.integers(1, 300),
    st.integers(1, 299),
)
def test_a_path_depends_only_on_the_seed_and_its_index(noise, steps, split):
    times = fd.time_grid(1, steps)
    whole = noise.increments(times, 2, range(300), 5)
    np.testing.assert_array_equal(
        whole[..., split:], noise.increments(times, 2, range(split, 300), 5)
    )


@pytest.mark.parametrize("noise", [fd.PseudoRandom(), fd.Sobol()])
def test_increments_are_independent_with_variance_dt(noise):
    times = np.array([0, 0.1, 0.15, 0.5, 0.6, 1.3])
    z = (
        noise.increments(times, 2, range(40_000), 0) / np.diff(times)[:, None, None] ** 0.5
    ).reshape(10, -1)
    np.testing.assert_allclose(z @ z.T / 40_000, np.eye(10), atol=0.03)


def test_direction_numbers_are_scipys():
    gray = np.arange(4096) ^ np.arange(4096) >> 1
    bits = (gray[:, None, None] >> np.arange(32) & 1).astype(np.uint32)
    points = np.bitwise_xor.reduce(bits * direction_numbers(), axis=2) / 2**32
    np.testing.assert_array_equal(points, qmc.Sobol(256, scramble=False).random(4096))


def test_scrambles_are_stratified_unbiased_and_independent():
    ends = fd.Sobol(512).increments(np.array([0.0, 1.0]), 3, range(512 * 64), 0)[0]
    uniforms = stats.norm.cdf(ends).reshape(3, 64, 512)
    assert np.all(np.sort((uniforms * 64).astype(int), axis=1) == np.arange(64)[:, None])
    errors = np.exp(uniforms.sum(axis=0)).mean(axis=0) - (np.e - 1) ** 3
    assert abs(errors.mean()) < 4 * errors.std() / 512**0.5
    assert errors.std() < np.exp(uniforms.sum(axis=0)).std() / 8 / 5
    assert abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 0.15


@pytest.mark.parametrize("volatility", [0, 0.3, 2])
def test_square_root_has_exact_moments_in_one_step(volatility):
    driver = fd.SquareRoot(v0=0.09, kappa=1.5, theta=0.04, volatility=volatility)
    v = driver.sample([0, 1], 2**17, 0, fd.Sobol(2)).v[1, 0]
    fade = np.exp(-1.5)
    assert v.min() >= 0
    assert v.mean() == pytest.approx(0.04 + 0.05 * fade, rel=1e-3)
    variance = volatility**2 / 1.5 * (1 - fade) * (0.09 * fade + 0.02 * (1 - fade))
    assert v.var() == pytest.approx(variance, rel=0.01, abs=1e-20)


@pytest.mark.parametrize("hurst", [0.07, 0.3, 0.5, 0.8])
def test_the_rough_driver_has_the_exact_covariance(hurst):
    times, dt = np.array([0, 0.1, 0.35, 0.5, 1]), np.array([0.1, 0.25, 0.15, 0.5])
    # Y is linear in the noise, so unit increments give its covariance without sampling.
    unit = np.eye(8).reshape(4, 2, 8) * dt[:, None, None] ** 0.5
    paths = fd.RoughLognormal(mean=1, hurst=hurst, volatility=1).replay(times, unit)
    y = np.log(paths.v[1:, 0]) + times[1:, None] ** (2 * hurst) / 2
    for i, s in enumerate(times[1:]):
        assert y[i] @ y[i] == pytest.approx(s ** (2 * hurst))
        with_b = (2 * hurst) ** 0.5 / (hurst + 0.5) * (1 - (1 - s) ** (hurst + 0.5))
        assert y[3] @ paths.dB[: i + 1, 0].sum(axis=0) == pytest.approx(with_b)
        for j, t in list(enumerate(times[1:]))[i + 1 :]:
            exact = integrate.quad(
                lambda r, t=t: (t - r) ** (hurst - 0.5), 0, s, weight="alg", wvar=(0, hurst - 0.5)
            )
            assert y[i] @ y[j] == pytest.approx(2 * hurst * exact[0], rel=1e-7)


WITH_DENSITY = [
    fd.OrnsteinUhlenbeck(v0=0.3, kappa=2, theta=0.1, volatility=0.5),
    fd.OrnsteinUhlenbeck(v0=[0, 1], kappa=[[2, 1], [0, 0.5]], volatility=[[1, 0.6], [-0.2, 0.5]]),
    fd.GeometricBrownian(v0=0.2, drift=0.3, volatility=0.6),
    fd.SquareRoot(v0=0.05, kappa=3, theta=0.04, volatility=0.25),
]


@pytest.mark.slow
@pytest.mark.parametrize("driver", WITH_DENSITY)
def test_the_backward_brownian_motion_is_independent_of_v_at_the_right_end(driver):
    forward = driver.sample(fd.time_grid(0.5, 50), 40_000, seed=0).since(0.1)
    backward = driver.well_posed(forward)
    np.testing.assert_allclose(backward.dB.var(axis=2).mean(axis=0), 0.01, rtol=0.01)

    def correlations(paths):
        v = paths.v[1:] - paths.v[1:].mean(axis=2, keepdims=True)
        v /= v.std(axis=2, keepdims=True)
        return np.einsum("ikp,ilp->kl", paths.dB, v) / (0.1 * v[:, 0].size)

    assert np.abs(correlations(backward)).max() < 0.005
    assert correlations(forward).diagonal().min() > 0.1


def test_the_score_is_refused_where_it_is_singular_or_unknown():
    paths = WITH_DENSITY[0].sample([0, 0.5, 1], 4, seed=0)
    with pytest.raises(ValueError, match="singular at t = 0"):
        WITH_DENSITY[0].well_posed(paths)
    with pytest.raises(NotImplementedError, match="score"):
        fd.Logistic(v0=1, kappa=1, theta=1, volatility=1).well_posed(paths, lead=0.1)


def test_replay_copies_what_it_is_given():
    driver = fd.Diffusion(v0=1, alpha=lambda t, v: t, beta=lambda t, v: v)
    dB = np.array([[0.5, -0.5], [0.1, 0.2]])
    np.testing.assert_allclose(driver.replay([0, 1, 2], dB).v[2, 0], [2.65, 1.6])
    v = np.arange(6.0).reshape(3, 2)
    np.testing.assert_array_equal(driver.replay([0, 1, 2], dB, v).v[:, 0], v)
    assert dB.flags.writeable
    assert v.flags.writeable
    with pytest.raises(ValueError, match="v must have the shape"):
        driver.replay([0, 1, 2], dB, v[:2])


@pytest.mark.parametrize(
    ("alpha", "beta", "name"),
    [
        (lambda t, v: np.nan * v, lambda t, v: 1, "alpha gave NaN"),
        (lambda t, v: 0, lambda t, v: np.where(t > 0, np.nan, 1), "beta gave NaN"),
        (lambda t, v: np.ones(3), lambda t, v: 1, "alpha has an entry of shape"),
        (lambda t, v: 0, lambda t, v: [[1, 2]], "beta must be nested lists of the shape .1, 1."),
    ],
)
def test_bad_coefficients_are_named(alpha, beta, name):
    with pytest.raises(ValueError, match=name):
        fd.Diffusion(v0=1, alpha=alpha, beta=beta).sample([0, 1, 2], 5, seed=0)


def curve(t):
    return 0.5 + t


COMPILED = [
    fd.SquareRoot(v0=0.04, kappa=curve, theta=0.04, volatility=curve),
    *(fd.GeometricBrownian(v0=0.2, drift=curve, volatility=0.7, power=p) for p in (0, 0.5, 1)),
    fd.GeometricBrownian(v0=0, volatility=0.7, power=0.5),
    fd.RevertingLognormal(v0=0.2, kappa=3, theta=curve, volatility=curve),
    fd.Logistic(v0=0.2, kappa=curve, theta=0.3, volatility=0.9),
    fd.OrnsteinUhlenbeck(v0=0.1, kappa=curve, theta=[0.2], volatility=[[0.4]]),
]


@pytest.mark.parametrize("driver", COMPILED)
def test_compiled_steps_are_those_of_advance(driver):
    compiled = driver.sample([0, 0.1, 0.5, 0.6], 19, seed=0)
    stepped = fd.Driver.evolve(driver, compiled.times, compiled.dB)
    for name in ("v", "mean", "increment"):
        np.testing.assert_allclose(getattr(compiled, name), getattr(stepped, name), atol=1e-13)


@pytest.mark.parametrize("hook", ["advance", "drift_flow", "noise_flow"])
@pytest.mark.parametrize("base", [fd.OrnsteinUhlenbeck, fd.RevertingLognormal])
def test_a_subclass_that_replaces_a_flow_is_obeyed(base, hook):
    def replaced(self, *arguments):
        return np.ones_like(arguments[-1])

    driver = type("Own", (base,), {hook: replaced})(v0=0.2, kappa=0, theta=0, volatility=0)
    np.testing.assert_array_equal(driver.sample([0, 1, 2], 3, seed=0).v[1:], 1)


def test_sobol_normals_are_quantiles_of_the_middles_of_their_cells():
    z = fd.Sobol(2).increments(np.array([0.0, 1.0]), 1, range(2**18), 0).ravel()
    cells = np.floor(stats.norm.cdf(z) * 2**32)
    np.testing.assert_allclose(z, stats.norm.ppf((cells + 0.5) / 2**32), rtol=0, atol=2e-10)


def test_sobol_ends_at_its_last_point():
    times, last = np.array([0.0, 1.0]), 2 * 2**32
    uniforms = stats.norm.cdf(fd.Sobol(2).increments(times, 1, range(last - 128, last), 0))
    assert sorted((uniforms.ravel()[::2] * 64).astype(int)) == list(range(64))
    with pytest.raises(ValueError, match="paths must end by"):
        fd.Sobol(2).increments(times, 1, range(last, last + 1), 0)
    with pytest.raises(ValueError, match="scrambles must be at most 65536"):
        fd.Sobol(10**8)


@pytest.mark.parametrize("noise", [fd.PseudoRandom(), fd.Sobol()])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("times", times) for times in ([], [0.0], [0, 1, 1], [[0, 1]], np.array([0, np.inf]))),
        *(("paths", paths) for paths in (5, range(-2, 3), range(0, 8, 2))),
        *(("motions", motions) for motions in (-1, 1.5)),
        *(("seed", seed) for seed in (None, -1, [1, 0.5])),
    ],
)
def test_bad_requests_for_noise_are_named(noise, name, value):
    arguments = {"times": [0, 1], "motions": 1, "paths": range(4), "seed": 0, name: value}
    with pytest.raises((TypeError, ValueError), match=name):
        noise.increments(**arguments)


@pytest.mark.parametrize(
    "driver",
    [
        *COMPILED[:2],
        fd.Diffusion(v0=1, alpha=lambda t, v: 0, beta=lambda t, v: v, lower=0),
        fd.Independent(COMPILED[:2]),
        fd.RoughLognormal(mean=0.04, hurst=0.1, volatility=1),
    ],
)
def test_evolve_refuses_noise_that_does_not_fit(driver):
    times, motions = fd.time_grid(1, 4), driver.factors + driver.extra_motions
    for shape in ((3, motions, 8), (5, motions, 8), (4, motions - 1, 8), (4, motions)):
        with pytest.raises(ValueError, match="dB must have the shape"):
            driver.evolve(times, np.zeros(shape))
    with pytest.raises(ValueError, match="dB must be finite"):
        driver.evolve(times, np.full((4, motions, 8), np.nan))
    with pytest.raises(ValueError, match="times"):
        driver.evolve(times[::-1], np.zeros((4, motions, 8)))


@pytest.mark.parametrize("name", ["v", "dB", "mean", "increment", "correction"])
def test_hand_made_paths_are_checked_and_their_arrays_left_alone(name):
    arrays = dict.fromkeys(["dB", "mean", "increment", "correction"], np.zeros((2, 1, 8)))
    arrays["v"] = np.ones((3, 1, 8), dtype=int)
    assert fd.Paths([0, 1, 2], **arrays).v.dtype == float
    assert arrays[name].flags.writeable
    with pytest.raises(ValueError, match=f"{name} must have the shape"):
        fd.Paths([0, 1, 2], **{**arrays, name: arrays[name][1:]})


@pytest.mark.parametrize(
    "driver",
    [
        fd.SquareRoot(v0=0.01, kappa=1.5, theta=0.04, volatility=1.2),
        fd.SquareRoot(v0=0.01, kappa=1.5, theta=lambda t: t, volatility=0),
        fd.GeometricBrownian(v0=0.2, drift=0.3, volatility=2),
        fd.RevertingLognormal(v0=2e6, kappa=3, theta=1e6 / 3, volatility=0.7),
        fd.Logistic(v0=0.2, kappa=8, theta=0.22, volatility=0),
        fd.OrnsteinUhlenbeck(v0=[0.1], kappa=2, theta=-0.3, volatility=-0.5),
    ],
)
def test_eulers_compiled_steps_are_those_of_the_formula(driver):
    euler, times = driver.euler(), np.linspace(0, 1, 9) ** 2
    paths, state = euler.sample(times, 50, seed=0), np.full((1, 50), driver.v0)
    for t, dt, dB, v in zip(times, np.diff(times), paths.dB, paths.v[1:], strict=False):
        inside = np.maximum(state, driver.lower)
        state = state + driver.alpha(t, inside) * dt + driver.beta(t, inside) * dB
        np.testing.assert_allclose(v, np.maximum(state, driver.lower), rtol=1e-11, atol=1e-13)
