"""Jumps, against Fourier integrals, Kou and Wang's barrier, and Monte Carlo."""

from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from cases import LISTED, listed
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    american_put_by_fourier,
    black_put,
    heston_call,
    heston_put,
    jump_exponent,
    kou_touch,
)

import fdspde as fd
from fdspde import testing
from fdspde.jumps.flow import Flow
from fdspde.jumps.table import JumpTable
from fdspde.solver.space import Space

MERTON, KOU = fd.MertonJumps(1.5, -0.08, 0.12), fd.KouJumps(2, 0.35, 0.07, 0.12)
BATES = fd.Heston(
    spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.4, rho=-0.6, jumps=MERTON
)
PUT = fd.European(fd.Put(95), 0.5)
# At a constant volatility and no interest the bridges between jumps are exact on any steps.
BRIDGED = fd.FullMonteCarlo(paths=2**16, steps=3)
GRIDS = [fd.MixedPDE(), fd.FullPDE()]

sizes = st.floats(0.005, 0.4)
laws = st.one_of(
    st.builds(fd.MertonJumps, st.just(1), st.floats(-0.5, 0.3), st.just(0) | sizes),
    st.builds(fd.KouJumps, st.just(1), st.floats(0, 1), sizes, sizes),
)


class Flat(fd.AssetModel):
    driver, rho = fd.GeometricBrownian(v0=0.2, volatility=0), 0

    def volatility(self, t, spot, v):
        return v


def with_jumps(jumps):
    return attrs.evolve(BATES, jumps=jumps)


def band(result):
    return 3 * result.stderr if result.error is None else result.error


def assert_within(result, exact, slack=0.0):
    assert np.all(np.abs(result.price - exact) <= band(result) + slack)


@pytest.mark.parametrize("name", [n for n, case in LISTED.items() if case["group"] == "jumps"])
def test_a_listed_case_passes(name):
    case = LISTED[name]
    result = fd.price(*listed(name), tolerance=case["tolerance"], seed=0)
    assert result.error <= case["tolerance"]
    assert_within(result, case["price"], case["uncertainty"])


@given(laws)
def test_the_table_has_the_laws_transform(jumps):
    table = JumpTable.of(with_jumps(jumps))
    for z in (-0.5j, 3 - 0.5j):
        ours = table.masses @ np.exp(1j * z * table.sizes) - 1 - 1j * z * table.mean_return
        assert ours == pytest.approx(jump_exponent(jumps, z), abs=2e-6)


@given(laws, st.floats(0.01, 1e3), st.floats(0.01, 0.5), st.floats(1, 20), st.booleans())
def test_the_flow_keeps_lines_and_stays_bounded(jumps, count, width, reach, absorbing):
    x = np.exp(width * np.sinh(np.linspace(-1, 1, 41) * np.arcsinh(reach / width)))
    ends = fd.Dirichlet() if absorbing else fd.LinearExtrapolation()
    space = Space(fd.PointGrid(x), ends)
    table = JumpTable.of(with_jumps(jumps))
    matrix = Flow.of(table, x, space.neighbour_weights, table.mean_return).matrix(count)
    inside = slice(1, -1)
    if not absorbing:  # a state has no values on the boundary
        assert matrix[inside, inside] @ (1 + x[inside]) == pytest.approx(1 + x[inside], rel=1e-5)
    put = np.maximum(1 - x, 0) * (1 if absorbing else space.interior[:, 0])
    assert np.abs((matrix @ put / (1 + x))[inside]).max() < 1.5


def test_second_order_in_space_and_time_where_nothing_commutes():
    model = Flat(spot=1, rate=0.02, leverage=lambda t, s: 1.5 / (0.5 + s), jumps=KOU)

    def value(nodes, steps):
        grid = fd.PointGrid(np.exp(0.3 * np.sinh(np.linspace(-3, 3, nodes + 1))))
        paths = model.driver.sample(fd.time_grid(1, steps), 1, seed=0)
        return fd.BackwardSolver(model, grid).solve(lambda x: 1 / (1 + x**4), paths)[nodes // 2, 0]

    for a, b, c in ([value(n, 8) for n in (120, 240, 480)], [value(60, n) for n in (8, 16, 32)]):
        assert np.log2((a - b) / (b - c)) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("ends", [fd.LinearExtrapolation(), fd.Dirichlet(0), fd.Neumann()])
def test_the_adjoint_is_the_transpose_and_stops_change_nothing(ends):
    solver = fd.BackwardSolver(BATES, fd.UniformGrid(0, 250, 31), boundaries=ends)
    paths = BATES.driver.sample(fd.time_grid(1, 6), 3, seed=0)
    initial, terminal = np.random.default_rng(0).normal(size=(2, 31))
    u = solver.solve(terminal, paths)
    assert terminal @ solver.adjoint(initial, paths) == pytest.approx(initial @ u)
    assert solver.solve(terminal, paths, paths.times)[0] == pytest.approx(u)


def test_check_model_simulates_them():
    testing.check_model(with_jumps(fd.MertonJumps(4, -0.1, 0.1)))


@pytest.mark.slow
@pytest.mark.parametrize("method", GRIDS)
@pytest.mark.parametrize(
    ("jumps", "maturity"),
    [
        (KOU, 0.5),
        (fd.MertonJumps(1e4, -0.001, 0.002), 0.5),
        (fd.MertonJumps(0.05, -0.6, 0.1), 0.01),  # too rare for the pilot to draw
        (fd.MertonJumps(0.1, -40, 0), 0.5),
    ],
)
def test_a_smile_is_fouriers_and_keeps_parity(jumps, maturity, method):
    model, strikes = with_jumps(jumps), np.array([70, 100, 115])
    puts = fd.price(model, fd.European(fd.Put(strikes), maturity), method, tolerance=0.02, seed=0)
    assert_within(puts, heston_put(model, strikes, maturity))
    forward = fd.price(model, fd.European(lambda s: s, maturity), method, tolerance=0.02, seed=0)
    assert forward.price == pytest.approx(100, abs=1e-4)


@pytest.mark.parametrize("method", [fd.FullMonteCarlo, fd.MixingSolution])
def test_the_monte_carlo_methods_draw_them(method):
    model = with_jumps(attrs.evolve(KOU, intensity=6))
    result = fd.price(model, PUT, method(paths=2**14, steps=8), seed=0)
    assert_within(result, heston_put(model, 95, 0.5))


@pytest.mark.parametrize(
    ("method", "tolerance", "rate"), [*((m, 5e-4, 0.05) for m in GRIDS), (BRIDGED, None, 0)]
)
@pytest.mark.parametrize("side", [{"lower": 85}, {"upper": 104}])
def test_a_touch_is_kou_and_wangs(side, method, tolerance, rate):
    model, touch = Flat(spot=100, rate=rate, jumps=KOU), fd.Barrier(fd.Cash(0), 1, rebate=1, **side)
    result = fd.price(model, touch, method, tolerance=tolerance, seed=0)
    (level,) = side.values()
    assert_within(result, kou_touch(level / 100, 1, 0.2, rate, KOU))


@pytest.mark.parametrize(
    ("jump", "near", "far"),
    [
        (0.4, {"upper": 120}, {"lower": 90, "upper": 150}),
        (-0.4, {"lower": 85}, {"lower": 70, "upper": 110}),
    ],
)
def test_a_jump_past_two_barriers_pays_the_nearer_ones_rebate(jump, near, far):
    class TwoRebates(fd.Contract):
        schedule = (0.5,)
        touches = fd.Touch(fd.Outcome(end=True), **far), fd.Touch(fd.Outcome(1, end=True), **near)

        def settle(self, t, spot, v):
            return fd.Outcome()

    model = Flat(spot=100, rate=0, jumps=fd.MertonJumps(1, jump, 0.1))
    simulated = fd.price(model, TwoRebates(), fd.FullMonteCarlo(), tolerance=0.005, seed=0)
    on_grid = fd.price(model, TwoRebates(), fd.FullPDE(), tolerance=0.001, seed=0)
    assert_within(simulated, on_grid.price, on_grid.error)
    assert on_grid.audit.agrees


@pytest.mark.parametrize(
    "contract",
    [
        fd.Barrier(fd.Put(100), 0.5, lower=80, knock="in"),
        fd.Barrier(fd.Call(95), 0.5, lower=85, upper=125, rebate=2, window=(0.1, 0.4)),
    ],
)
def test_a_barrier_agrees_with_full_monte_carlo(contract):
    simulated = fd.price(BATES, contract, fd.FullMonteCarlo(paths=2**15, steps=24), seed=0)
    for method in GRIDS:
        ours = fd.price(BATES, contract, method, tolerance=0.02, seed=0)
        assert_within(ours, simulated.price, band(simulated))


@pytest.mark.parametrize("method", GRIDS)
def test_a_state_grid_covers_a_jump_that_no_pilot_draws(method):
    # With one jump at most, the geometric mean is lognormal given the period of the jump.
    dates, size, intensity = np.array([0.01, 0.02, 0.03, 0.04]), -0.7, 0.02
    variance = 0.04 * np.minimum.outer(dates, dates).mean()
    centre = np.log(100) - (0.02 + intensity * np.expm1(size)) * dates.mean() + variance / 2
    forwards = np.exp(centre + size * np.arange(1, 5) / 4)
    exact = intensity * 0.01 * black_put(forwards, 80, variance**0.5).sum()
    model = Flat(spot=100, jumps=fd.MertonJumps(intensity, size, 0))
    asian = fd.Asian(fd.Put(80), dates, average="geometric")
    assert_within(fd.price(model, asian, method, tolerance=5e-4, seed=0), exact, 2e-5)


@pytest.mark.parametrize("method", GRIDS)
def test_only_the_total_of_a_curve_of_intensity_matters_to_a_european(method):
    curve = attrs.evolve(MERTON, intensity=fd.Curve([0.05, 0.5], [15, 0]))
    result = fd.price(with_jumps(curve), PUT, method, tolerance=0.05, seed=0)
    assert_within(result, heston_put(BATES, 95, 0.5))


class Mixture(fd.Jumps):
    """Half of its jumps are none."""

    intensity = 3

    def cdf(self, y):
        return (MERTON.cdf(y) + (y >= 0)) / 2


def test_a_users_law_with_an_atom_on_any_executor():
    result = fd.price(with_jumps(Mixture()), PUT, tolerance=0.01, seed=0, workers=1)
    assert_within(result, heston_put(BATES, 95, 0.5))
    with ThreadPoolExecutor(2) as pool:
        again = fd.price(with_jumps(Mixture()), PUT, tolerance=0.01, seed=0, executor=pool)
    assert again.price == result.price


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"cdf": lambda self, y: np.exp(-y * y)}, "Mine.cdf must never decrease"),
        ({"cdf": lambda self, y: MERTON.cdf(y) / 2}, "Mine.cdf must rise to 1"),
        ({"cdf": lambda self, y: 1 - np.exp(-y.clip(0))}, "Mine.cdf must rise to 1"),
        ({"cdf": lambda self, y: y * np.nan}, "Mine.cdf must be finite"),
        ({"cdf": lambda self, y: 1.0}, "Mine.cdf must give one probability for each"),
        ({"intensity": -1}, "Mine.intensity must be at least 0"),
        ({"intensity": None}, "Mine.intensity must be numeric"),
        ({"intensity": staticmethod(lambda t: -t)}, "intensity.* must be at least 0"),
    ],
)
def test_a_bad_law_is_named(members, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fd.price(with_jumps(type("Mine", (Mixture,), members)()), PUT)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="jumps must be an instance of Jumps"):
        with_jumps((1, -0.1, 0.1))
    with pytest.raises(ValueError, match="up_mean must be less than 1"):
        fd.KouJumps(1, 0.3, 25, 10)
    with pytest.raises(ValueError, match="jumps is for models of one asset"):
        fd.MultiAssetHeston(
            spot=[1, 1], scale=[1, 1], correlation=np.eye(2), rho=[0, 0],
            v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, jumps=MERTON,
        )  # fmt: skip


@pytest.fixture(scope="module")
def surface():
    strikes = np.array([80, 90, 100, 110])
    calls = heston_call(BATES, strikes, 0.25)
    vols = fd.implied_volatility(calls, fd.Call(strikes), spot=100, maturity=0.25, rate=0.03)
    return fd.VolSurface(spot=100, rate=0.03, maturities=0.25, strikes=strikes, vols=vols)


def test_a_leverage_supplies_what_the_jumps_leave(surface):
    jumps = fd.KouJumps(20, 0.2, 0.01, 0.02)
    fit = fd.calibrate(with_jumps(jumps), surface, tolerance=1e-3, seed=0)
    puts = fd.European(fd.Put([80, 100, 110]), 0.25)
    vols = fd.price(fit.model, puts, tolerance=0.005, seed=0).implied_vol
    assert vols == pytest.approx(surface.implied_vol(0.25, [80, 100, 110]), abs=2e-3)


def test_jumps_that_overshoot_a_surface_are_blamed(surface):
    with pytest.warns(fd.AccuracyWarning, match="The jumps alone overshoot.* at maturity 0.25"):
        fd.calibrate(with_jumps(fd.MertonJumps(0.8, -0.4, 0.1)), surface, tolerance=1e-3, seed=0)


def test_an_american_is_of_second_order_on_the_full_grid():
    jumps = fd.MertonJumps(2, -0.12, 0.1)
    model, put = Flat(spot=100, rate=0.08, jumps=jumps), fd.American(fd.Put(105), 1)
    result = fd.price(model, put, fd.FullPDE(), tolerance=1e-3)
    assert_within(result, american_put_by_fourier(105, 0.2, 0.08, jumps), 1e-4)
    assert result.steps < 100  # at order 1 it would take thousands
    assert np.all(result.exercise_boundary.spot < 105)


def test_the_full_pde_refuses_exercise_at_any_time_beside_a_barrier_that_changes_the_state():
    class KnockedInAmerican(fd.Contract):
        schedule, exercise_window, state = (0.5,), (0, 0.5), {"hit": False}
        touches = fd.Touch(fd.Outcome(hit=True), lower=85)

        def exercise(self, t, spot, v, hit):
            return hit * np.maximum(100 - spot, 0)

        def settle(self, t, spot, v, hit):
            return fd.Outcome(self.exercise(t, spot, v, hit))

    with pytest.raises(ValueError, match="use MixedPDE"):
        fd.price(BATES, KnockedInAmerican(), fd.FullPDE(), tolerance=0.05)
