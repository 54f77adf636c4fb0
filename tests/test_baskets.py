"""Several assets, against reference prices, closed forms and the prices of single assets."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fdspde as fd
from fdspde.testing import check_contract

CASES = {c["name"]: c for c in json.loads(Path(__file__).with_name("rainbows.json").read_text())}
QUICK = "two-local", "three-local", "three-local-memory", "put-on-worst", "bermudan-best-of-2"
# These take too long for CI at their own tolerance, which examples/benchmarks/baskets.py checks.
COSTLY = {"three-heston": 0.1, "five-heston-weekly": 0.15}
DATES = [0.5, 1, 1.5, 2]


def build(name):
    names = {**vars(fd), "np": np}
    return eval(CASES[name]["model"], names), eval(CASES[name]["contract"], names)


def slow_unless(quick, names):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in names]


def agree(one, other):
    """Whether two results differ by no more than their bounds allow, which are at 95% each."""
    return np.all(np.abs(one.price - other.price) <= 1.5 * (one.error + other.error) + 1e-12)


def skew(t, spot):
    return 1 - 0.3 * np.tanh(2 * np.log(spot / 100))


def note(unit=1, **terms):
    usual = {"trigger": unit, "coupon": 4, "coupon_barrier": 0.8 * unit, "knock_in": 0.65 * unit}
    return fd.Autocallable(DATES, strike=unit, **usual | terms)


def lognormal(vols, correlation, spots=100, rate=0.03):
    spots = np.broadcast_to(spots, len(vols))
    assets = [fd.BlackScholes(spot=s, vol=v, rate=rate) for s, v in zip(spots, vols, strict=True)]
    return fd.MultiAsset(assets, correlation)


LOCAL = fd.BlackScholes(
    spot=100, vol=0.25, rate=0.03, dividend_yield=0.01, leverage=skew, dividends={0.4: 2, 1: 1.5}
)
OTHER = fd.BlackScholes(
    spot=50, vol=fd.Curve([0.7, 2], [0.35, 0.25]), rate=0.03, dividends={0.6: 1}
)
PAIR = fd.MultiAsset([OTHER, LOCAL], 0.6)
HESTON = fd.Heston(spot=100, rate=0.03, v0=0.05, theta=0.05, kappa=2, vol_of_vol=0.5, rho=-0.7)


# Reference prices


@pytest.mark.parametrize("name", slow_unless(QUICK, CASES))
def test_a_reference_case_passes_with_nothing_but_a_tolerance(name):
    case = CASES[name]
    tolerance = COSTLY.get(name, case["tolerance"])
    result = fd.price(*build(name), tolerance=tolerance, seed=0)
    assert result.error <= tolerance
    assert abs(result.price - case["price"]) <= 1.5 * tolerance + case["uncertainty"]
    assert result.method == ("FullMonteCarlo" if "heston" in name else "FullPDE")
    if "delta" not in case:
        return
    for greek, share in ("delta", 0.01), ("gamma", 0.03):
        gap = np.abs(getattr(result, greek) - case[greek])
        assert np.all(gap <= getattr(result, f"{greek}_error") + case[f"{greek}_uncertainty"])
        assert len(case["delta"]) > 3 or gap.max() <= share * np.abs(case[greek]).max()


@pytest.mark.slow
def test_the_mixed_method_and_monte_carlo_agree_on_two_heston_assets_and_their_greeks():
    case = CASES["two-heston"]
    mixed, simulated = (
        fd.price(*build("two-heston"), method, tolerance=0.05, seed=0)
        for method in (fd.MixedPDE(), fd.FullMonteCarlo())
    )
    assert abs(mixed.price - case["price"]) <= mixed.error + case["uncertainty"]
    assert np.all(
        np.abs(mixed.delta - simulated.delta) <= mixed.delta_error + simulated.delta_error
    )
    assert np.all(
        np.abs(mixed.gamma - simulated.gamma) <= mixed.gamma_error + simulated.gamma_error
    )
    assert np.all(simulated.delta_stderr < 0.01 * simulated.delta)


@pytest.mark.slow
def test_the_mixed_method_takes_three_heston_assets():
    case = CASES["three-heston"]
    result = fd.price(*build("three-heston"), fd.MixedPDE(), tolerance=0.4, seed=0)
    assert abs(result.price - case["price"]) <= result.error + case["uncertainty"]
    assert np.all(np.diag(result.gamma_error) < np.abs(np.diag(result.gamma)))


# Closed forms


def all_above(model, initial, level, maturity):
    """The discounted probability that every performance of lognormal assets ends above a level."""
    vols = np.array([asset.vol for asset in model.models])
    d = np.log(np.divide(model.spot, initial) / level) + (model.rate - vols**2 / 2) * maturity
    law = stats.multivariate_normal(cov=model.correlation, allow_singular=True, seed=0)
    return np.exp(-model.rate * maturity) * law.cdf(d / (vols * np.sqrt(maturity)))


@settings(max_examples=10)
@given(
    vols=st.tuples(st.floats(0.1, 0.6), st.floats(0.1, 0.6)),
    correlation=st.floats(-0.9, 0.95),
    spots=st.tuples(st.floats(80, 120), st.floats(80, 120)),
    level=st.floats(0.6, 1.2),
    maturity=st.floats(0.1, 5),
)
def test_a_digital_on_the_worst_is_a_bivariate_normal(vols, correlation, spots, level, maturity):
    model = lognormal(vols, correlation, spots)
    digital = fd.Rainbow(fd.European(fd.DigitalCall(level), maturity), [100, 100])
    result = fd.price(model, digital, tolerance=3e-4)
    exact = all_above(model, [100, 100], level, maturity)
    assert result.price == pytest.approx(exact, abs=result.error + 2e-5)


@pytest.mark.parametrize("assets", slow_unless([3, 6], [3, 4, 6]))
def test_a_digital_on_the_worst_of_many_is_a_multivariate_normal(assets):
    model = lognormal(np.linspace(0.2, 0.35, assets), 0.5)
    digital = fd.Rainbow(fd.European(fd.DigitalCall(0.8), 1), [100] * assets)
    result = fd.price(model, digital, tolerance=0.002, seed=0)
    assert result.method == ("FullPDE" if assets < 5 else "FullMonteCarlo")
    assert result.price == pytest.approx(all_above(model, 100, 0.8, 1), abs=1.5 * result.error)


@pytest.mark.parametrize("method", [fd.FullPDE(), fd.FullMonteCarlo()])
def test_the_risk_of_an_exchange_is_margrabes(method):
    vols, correlation, spots = np.array([0.3, 0.2]), 0.4, np.array([100.0, 95.0])
    vol = np.sqrt(vols @ vols - 2 * correlation * vols.prod())
    d = np.log(spots[0] / spots[1]) / vol + np.array([vol, -vol]) / 2
    delta = stats.norm.cdf(d) * [1, -1]
    vega = spots[0] * stats.norm.pdf(d[0])
    gamma = vega / vol * np.outer([1, -1] / spots, [1, -1] / spots)

    model = lognormal(vols, correlation, spots)
    result = fd.price(model, fd.European(fd.Exchange(), 1), method, tolerance=0.005, seed=0)
    assert result.price == pytest.approx(delta @ spots, abs=0.005)
    assert result.delta == pytest.approx(delta, rel=0.003)
    assert result.gamma == pytest.approx(gamma, rel=0.02)
    assert result.vega == pytest.approx(vega * (vols - correlation * vols[::-1]) / vol, rel=0.005)
    to_correlation = result.sensitivity("correlation", (0, 1)).value
    assert to_correlation == pytest.approx(-vega * vols.prod() / vol, rel=0.005)
    assert result.sensitivity("rate").value == pytest.approx(0, abs=0.05)


def test_independent_assets_survive_a_continuous_barrier_independently():
    no_touch = fd.Barrier(fd.Cash(1), 1, lower=0.8)
    alone = [
        fd.price(asset, fd.Rainbow(no_touch, [asset.spot]), fd.FullPDE(), tolerance=2e-5).price
        for asset in PAIR.models
    ]
    independent, both = attrs.evolve(PAIR, correlation=0), fd.Rainbow(no_touch, PAIR.spot)
    for method, tolerance in (fd.FullPDE(), 2e-4), (fd.FullMonteCarlo(), 3e-3):
        result = fd.price(independent, both, method, tolerance=tolerance, seed=0)
        assert result.price == pytest.approx(np.prod(alone) * np.exp(0.03), abs=1.5 * tolerance)


# Each asset keeps its law, and each contract its terms

ON_ONE = {
    "strip": fd.European(fd.Call([90, 110]), [0, 0.5, 1]),
    "continuous knock-in": note(100, monitoring="continuous", memory=True),
    "weekly knock-in": note(100, monitoring=np.arange(1, 105) / 52),
    "seasoned": fd.Autocallable(
        [-0.5, 0.25, 1], 105, 4, 90, memory=True, knock_in=65, strike=100, missed=1, knocked_in=True
    ),
    "rebate": fd.Barrier(fd.Call(100), 1, lower=85, rebate=3),
    "knock-in": fd.Barrier(fd.Put(100), 1, lower=80, knock="in", rebate=2),
    "window": fd.Barrier(fd.Put(100), 1, lower=85, window=(0.3, 0.7)),
    "upper barrier": fd.Barrier(fd.Call(100), 1, upper=130, rebate=1),
    "american": fd.American(fd.Put(100), 1),
    "bermudan": fd.Bermudan(fd.Put(110), DATES),
    "callable": fd.IssuerCall(note(100, trigger=900), DATES[:3], 100),
    "late": fd.Delayed(note(100), 0.1),
    "asian": fd.Asian(fd.Call(100), [0.25, 0.5, 0.75, 1]),
}

# In each of these the performance is the second spot, whatever the first.
SECOND_ASSET = {
    "worst": {"initial": [1e-3, 1]},
    "best": {"initial": [1e5, 1]},
    "mean": {"initial": [1, 1], "weights": [0, 1]},
}


@pytest.mark.parametrize("on", slow_unless(["worst"], SECOND_ASSET))
@pytest.mark.parametrize("name", ON_ONE)
def test_a_rainbow_that_only_one_asset_can_decide_is_that_assets_contract(name, on):
    alone = fd.price(LOCAL, ON_ONE[name], fd.FullPDE(), tolerance=0.005, seed=0)
    rainbow = fd.Rainbow(ON_ONE[name], on=on, **SECOND_ASSET[on])
    assert agree(fd.price(PAIR, rainbow, tolerance=0.05 if on == "worst" else 0.1, seed=0), alone)


class OwnModel(fd.AssetModel):
    driver = fd.Diffusion(
        v0=0.25, alpha=lambda t, v: 2 * (0.25 - v), beta=lambda t, v: 0.6 * v, lower=0
    )
    rho = -0.6

    def volatility(self, t, spot, v):
        return v * (spot / 100) ** -0.3


MARKET = {"spot": 100, "rate": 0.03}
MODELS = {
    "heston": attrs.evolve(HESTON, leverage=skew, rho=fd.Curve([0.5, 1], [-0.9, 0.2])),
    "bates": attrs.evolve(HESTON, jumps=fd.MertonJumps(0.5, -0.1, 0.1), dividends={0.5: 2}),
    "own": OwnModel(**MARKET),
    "sabr": fd.Sabr(**MARKET, v0=2.5, beta=0.5, vol_of_vol=0.4, rho=-0.3),
    "rough": fd.RoughBergomi(**MARKET, forward_variance=0.05, hurst=0.15, vol_of_vol=1, rho=-0.7),
    "two factors": fd.MultiFactorHeston(
        **MARKET,
        v0=[0.02, 0.03],
        theta=[0.02, 0.03],
        kappa=[1, 4],
        vol_of_vol=[0.3, 0.6],
        rho=[-0.8, -0.3],
    ),
}


@pytest.mark.parametrize("name", slow_unless(["bates"], MODELS))
def test_each_asset_reprices_its_own_vanillas(name):
    asset, puts = MODELS[name], fd.European(fd.Put([80, 105]), 1)
    model = fd.MultiAsset([attrs.evolve(HESTON, spot=50), asset], 0.6, vol_correlation=0.4)
    alone = fd.price(asset, puts, tolerance=0.01, seed=0)
    for method in [fd.FullMonteCarlo()] + [fd.MixedPDE()] * (not asset.jumps):
        assert agree(
            fd.price(model, fd.Rainbow(puts, [1e-3, 1]), method, tolerance=0.1, seed=0), alone
        )


def test_one_asset_in_a_multi_asset_is_its_own_model():
    alone = fd.price(HESTON, note(100), tolerance=0.05, seed=0)
    joined = fd.price(fd.MultiAsset([HESTON], [[1]]), note(100), tolerance=0.05, seed=0)
    assert (joined.price, joined.delta) == (alone.price, alone.delta)
    in_fractions = fd.price(HESTON, fd.Rainbow(note(), [100]), tolerance=0.05, seed=0)
    assert in_fractions.price == pytest.approx(alone.price, abs=1e-6)


@given(
    rhos=st.tuples(st.floats(-1, 1), st.floats(-1, 1)),
    correlation=st.floats(-1, 1),
    vol_correlation=st.floats(-1, 1),
)
def test_spots_and_factors_have_the_documented_correlations(rhos, correlation, vol_correlation):
    model = fd.MultiAsset(
        [attrs.evolve(HESTON, rho=rho) for rho in rhos], correlation, vol_correlation
    )
    v = np.ones((2, 1))
    tilde, hat = model.diffusion(0.5, np.ones((2, 1)), v)
    w = np.array(
        [[np.asarray(c).item() for c in (*a, *b)] for a, b in zip(tilde, hat, strict=True)]
    )
    b = np.array([[np.asarray(c).item() for c in row] for row in model.driver.beta(0.5, v)]) / 0.5
    own = np.sqrt(1 - np.square(rhos)).prod()
    between_factors = np.prod(rhos) * correlation + own * vol_correlation
    assert w @ w.T == pytest.approx(np.array(model.correlation), abs=1e-6)
    assert w[:, :2] @ b.T == pytest.approx(np.array(model.correlation) * rhos, abs=1e-6)
    assert b @ b.T == pytest.approx(
        np.array([[1, between_factors], [between_factors, 1]]), abs=1e-6
    )


@pytest.mark.parametrize("on", ["worst", "best", "mean"])
@pytest.mark.parametrize("monitoring", ["final", np.arange(1, 25) / 12], ids=["final", "monthly"])
def test_grid_and_simulation_agree_on_a_note(on, monitoring):
    contract = fd.Rainbow(note(memory=True, monitoring=monitoring), [52, 97], on)
    grid = fd.price(PAIR, contract, fd.FullPDE(), tolerance=0.03)
    assert agree(fd.price(PAIR, contract, fd.FullMonteCarlo(), tolerance=0.15, seed=0), grid)


@pytest.mark.slow
def test_simulated_greeks_are_within_their_bounds_of_the_grids():
    model, contract = build("two-local")
    result = fd.price(model, contract, fd.FullMonteCarlo(), tolerance=0.2, seed=0)
    for greek in ("delta", "gamma"):
        gap = np.abs(getattr(result, greek) - CASES["two-local"][greek])
        assert np.all(gap <= 1.5 * getattr(result, f"{greek}_error"))
    assert np.all(result.delta_error < 0.1 * result.delta)


class Corridor(fd.Contract):
    """Pays 1 for each date on which the spot is within a band, and ends at the third."""

    schedule = (0.25, 0.5, 0.75, 1)

    @property
    def state(self):
        return {"count": 0}

    def settle(self, t, spot, v, count):
        inside = (spot > 0.85) & (spot < 1.05)
        return fd.Outcome(pay=inside, end=count + inside >= 3, count=count + inside)


def test_a_users_contract_on_the_worst_is_audited():
    result = fd.price(PAIR, fd.Rainbow(Corridor(), PAIR.spot), tolerance=0.002, seed=0)
    assert result.method == "FullPDE"
    assert result.audit.agrees
    assert abs(result.price - result.audit.price) <= 1.5 * result.audit.error < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("inner", [Corridor(), fd.IssuerCall(note(), DATES, 100)])
def test_a_rainbow_passes_the_check_of_contracts(inner):
    assert check_contract(fd.Rainbow(inner, [100, 50])) is None


@pytest.mark.parametrize("method", [fd.FullMonteCarlo, fd.MixedPDE])
def test_any_workers_give_the_same_bits(method):
    model, contract = fd.MultiAsset([HESTON] * 2, 0.5), fd.Rainbow(note(), [100, 100])
    settings = method(paths=64, steps=8, **({"nodes": 15} if method is fd.MixedPDE else {}))
    alone = fd.price(model, contract, settings, seed=0, workers=1)
    with ThreadPoolExecutor(3) as executor:
        copies = pickle.loads(pickle.dumps((model, contract)))
        assert fd.price(*copies, settings, seed=0, executor=executor).price == alone.price


# Risk


def test_each_input_of_each_asset_has_a_sensitivity():
    contract = fd.Rainbow(note(), [52, 97])
    result = fd.price(PAIR, contract, tolerance=0.01)

    def difference(step, change):
        up, down = (fd.price(change(by), contract, tolerance=0.002).price for by in (step, -step))
        return (up - down) / (2 * step)

    def second(**changes):
        return attrs.evolve(PAIR, models=[OTHER, attrs.evolve(LOCAL, **changes)])

    def with_rate(by):
        return attrs.evolve(PAIR, models=[attrs.evolve(m, rate=0.03 + by) for m in PAIR.models])

    expected = {
        ("correlation", (0, 1)): difference(
            0.05, lambda by: attrs.evolve(PAIR, correlation=0.6 + by)
        ),
        ("rate", None): difference(0.005, with_rate),
        ("models.1.vol", None): difference(0.01, lambda by: second(vol=0.25 + by)),
        ("models.1.dividends", 0): difference(
            0.5, lambda by: second(dividends={0.4: 2 + by, 1: 1.5})
        ),
        ("leverage", 1): difference(0.04, lambda by: second(leverage=lambda t, s: skew(t, s) + by)),
    }
    for (name, index), value in expected.items():
        assert result.sensitivity(name, index).value == pytest.approx(value, rel=0.01), name
    by_asset = [result.sensitivity("leverage", k).value for k in range(2)]
    assert result.sensitivity("leverage").value == pytest.approx(sum(by_asset))


@pytest.mark.slow
def test_an_asset_with_a_surface_has_its_vega_in_the_quotes():
    vols = np.array([[0.3, 0.26, 0.23, 0.21], [0.285, 0.255, 0.235, 0.22]])

    def model(rise):
        quotes = {"maturities": [1, 2], "strikes": [70, 85, 100, 115], "vols": vols + rise}
        surface = fd.VolSurface(spot=100, rate=0.03, **quotes)
        return fd.MultiAsset([OTHER, fd.LocalVol(surface)], 0.6)

    contract = fd.Rainbow(note(), [52, 97])
    result = fd.price(model(0), contract, tolerance=0.01)
    up, down = (fd.price(model(rise), contract, tolerance=0.002).price for rise in (0.01, -0.01))
    assert result.vega[1] == pytest.approx((up - down) / 0.02, rel=0.02)
    rows = result.sensitivities("models.1.surface").to_dict()
    assert sum(rows["value"]) == pytest.approx(result.vega[1], rel=0.01)


# Refusals


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"correlation": [[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]]},
            "correlation is no correlation",
        ),
        ({"correlation": -0.6}, "correlation is no correlation"),
        ({"correlation": 50}, "correlation must be at most 1"),
        ({"correlation": np.eye(2)}, "correlation must be a number, or 3 by 3"),
        ({"correlation": 2 * np.eye(3)}, "correlation"),
        ({"correlation": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]}, "correlation"),
        ({"vol_correlation": -0.9}, "vol_correlation is no correlation"),
        ({"models": [HESTON, attrs.evolve(HESTON, rate=0.02)]}, "one interest rate"),
        ({"models": [HESTON, attrs.evolve(HESTON, rate=fd.Curve([9, 10], [0.03, 0]))]}, "rate"),
        ({"models": [HESTON, PAIR]}, r"models\[1\] must be a model of one asset"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fd.MultiAsset(**{"models": [HESTON] * 3, "correlation": 0.5} | arguments)


@pytest.mark.parametrize(
    ("models", "contract", "method", "message"),
    [
        ([LOCAL] * 5, note(), fd.FullPDE(), "at most 4 assets"),
        ([HESTON] * 4, note(), fd.MixedPDE(), "at most 3 assets"),
        ([HESTON] * 2, note(), fd.FullPDE(), "no random volatility"),
        ([HESTON, MODELS["bates"]], note(), fd.MixedPDE(), "jumps"),
        ([HESTON] * 2, note(monitoring="continuous"), fd.MixedPDE(), "continuous barrier"),
        ([LOCAL] * 2, ON_ONE["asian"], fd.FullPDE(), "continuous state"),
        ([LOCAL] * 5, fd.American(fd.Put(1), 1), None, "no method can price this"),
    ],
)
def test_a_method_says_what_it_cannot_take(models, contract, method, message):
    with pytest.raises(ValueError, match=message):
        fd.price(fd.MultiAsset(models, 0.5), fd.Rainbow(contract, [100] * len(models)), method)


def test_a_grid_that_is_too_large_is_refused_before_it_is_built():
    model, contract = build("four-local")
    with pytest.raises(ValueError, match="memory_limit"):
        fd.price(model, contract, fd.FullPDE(), memory_limit=1e7)
    with pytest.raises(ValueError, match="memory_limit"):
        fd.price(*build("three-heston"), fd.MixedPDE(nodes=500))


def test_a_contract_must_fit_the_count_of_assets():
    with pytest.raises(ValueError, match="initial must have one entry for each"):
        fd.price(PAIR, fd.Rainbow(note(), [100] * 3))
    with pytest.raises(ValueError, match="Rainbow"):
        fd.price(PAIR, note(100))
    with pytest.raises(ValueError, match="weights"):
        fd.Rainbow(note(), [100, 100], weights=[0.5, 0.5])
