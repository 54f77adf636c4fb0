import datetime
import pickle
from decimal import Decimal

import attrs
import numpy as np
import pandas as pd
import pytest
from cases import build
from oracles import black_call
from scipy.interpolate import interp1d

import fdspde as fd
from fdspde.pricing.contracts.payoff_functions import as_payoff

MODEL, PUT = build("heston-mild")
TWO, HYBRID = build("exchange")[0], build("heston-hull-white")[0]
QUICK = fd.MixedPDE(paths=64, steps=4, nodes=41)


def priced(model=MODEL, contract=PUT, method=QUICK, **options):
    return fd.price(model, contract, method, **{"seed": 0} | options)


def changed(model=MODEL, **changes):
    return priced(attrs.evolve(model, **changes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: changed(v0=np.nan), "v0 must be finite, got nan"),
        (lambda: changed(rho=-1.2), "rho must be at least -1, got -1.2"),
        (lambda: changed(spot=0), "spot must be greater than 0"),
        (lambda: changed(spot="100"), "spot must be numeric"),
        (lambda: changed(kappa=[1, 2]), "kappa must be a single number"),
        (lambda: changed(vol_of_vol=lambda t: -1), r"vol_of_vol\(t=.*at least 0"),
        (lambda: changed(rate=lambda t: np.nan), r"rate\(t=.*finite"),
        (lambda: changed(rho=lambda t: 2 * t), r"rho\(t=.*at most 1"),
        (lambda: changed(leverage=lambda t, s: np.where(s > 150, np.nan, 1)), "leverage.*finite"),
        (lambda: changed(leverage=lambda t, s: np.ones(2)), "leverage must give one value"),
        (lambda: changed(leverage=2), "leverage must be a function"),
        (lambda: changed(dividends=[1, 2]), "dividends must be"),
        (lambda: changed(HYBRID, rate_rho=0.8), "rate_rho.*positive semi-definite"),
        (lambda: changed(TWO, rho=[0.9, -0.9]), "correlation.*rho.*positive semi-definite"),
        (lambda: changed(TWO, correlation=[[1, 0.5], [0.4, 1]]), "correlation must be symmetric"),
        (lambda: changed(TWO, scale=[1]), "scale has 1 entries"),
        (lambda: changed(TWO, leverage=lambda t, s: 1), "leverage is for models of one asset"),
        (lambda: changed(build("double-heston")[0], theta=[0.1]), "theta has 1 entries"),
        (
            lambda: type("Mine", (fd.Heston,), {"rate": 0.05})(**attrs.asdict(MODEL)),
            "rate is an argument",
        ),
        (
            lambda: priced(type("Mine", (fd.AssetModel,), {"driver": MODEL.driver})(spot=1)),
            "must define rho",
        ),
        (lambda: fd.European(fd.Put(100), -1), "maturity must be at least 0"),
        (lambda: fd.European(100, 1), "payoff must be a function"),
        (lambda: fd.European(fd.Put, 1), "payoff must be"),
        (lambda: fd.Put([100, np.nan]), "strike must be finite"),
        (lambda: fd.Bermudan(fd.Put(100), [1, 0.5]), "dates must be sorted"),
        (lambda: fd.Barrier(fd.Put(100), 1), "lower, upper or both"),
        (lambda: fd.Barrier(fd.Put(100), 1, lower=110, upper=90), "lower must be less"),
        (lambda: fd.Barrier(fd.Put(100), 1, lower=90, knock="up"), "knock"),
        (lambda: fd.Barrier(fd.Put(100), 1, lower=90, dates=[2]), "dates must be at most"),
        (lambda: fd.MixedPDE(paths=10.5), "paths must be a whole number"),
        (lambda: fd.MixedPDE(stepper=fd.CrankNicolson), "stepper.*add parentheses"),
        (
            lambda: priced(contract=fd.European(lambda s: np.where(s > 120, np.nan, s), 1)),
            "payoff must be finite",
        ),
        (lambda: priced(contract=fd.European(fd.Exchange(), 1)), "payoff Exchange"),
        (lambda: priced(TWO), "payoff Put"),
        (lambda: priced(PUT, MODEL), "model must be"),
        (lambda: priced(tolerance=0.01), "tolerance chooses paths"),
        (lambda: priced(method=None, tolerance=0), "tolerance must be greater"),
        (lambda: priced(seed=-1), "seed"),
        (lambda: priced(workers=0), "workers"),
        (lambda: priced(executor=2), "executor"),
        (lambda: priced().sensitivity("sigma"), "name must be one of"),
        (lambda: priced(*build("slv"), fd.MixingSolution()), "leverage.*use MixedPDE"),
        (lambda: priced(*build("sabr"), fd.MixingSolution()), "depends on the spot.*use MixedPDE"),
        (lambda: priced(*build("up-and-out-call"), fd.MixingSolution()), "Barrier.*use MixedPDE"),
        (
            lambda: priced(*build("bermudan-put"), fd.FullMonteCarlo()),
            "exercise rule.*use MixedPDE",
        ),
        (lambda: priced(TWO, fd.Barrier(fd.Exchange(), 1, lower=1)), "Barrier is for one asset"),
        (
            lambda: priced(
                fd.RoughBergomi(spot=1, forward_variance=0.04, hurst=0.1, vol_of_vol=1, rho=-0.5),
                method=fd.MixedPDE(stepper=fd.CrankNicolson()),
            ),
            "stepper CrankNicolson.*Pathwise",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    "changes", [{"v0": 20}, {"rate": 5}, {"rate": fd.Curve([1], [3])}, {"vol_of_vol": 90}]
)
def test_a_percentage_gets_a_warning_at_the_callers_line(changes):
    with pytest.warns(UserWarning, match="looks like a percentage") as caught:
        attrs.evolve(MODEL, **changes)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "convert", [list, tuple, np.array, np.float32, lambda x: pd.Series(x, index=[7, 3])]
)
def test_any_kind_of_number_gives_the_same_result(convert):
    def value(scalar, sequence):
        model = fd.MultiFactorHeston(
            spot=scalar(100),
            v0=sequence([0.0625, 0.125]),
            kappa=sequence([1, 2]),
            theta=sequence([0.0625, 0.03125]),
            vol_of_vol=sequence([0.25, 0.5]),
            rho=sequence([-0.5, 0]),
        )
        return priced(model, fd.European(fd.Put(sequence([90, 100])), scalar(1))).price

    expected = value(float, lambda x: np.array(x, dtype=float))
    np.testing.assert_array_equal(value(int if convert is list else np.float32, convert), expected)


def test_inputs_are_neither_changed_nor_kept():
    strikes = np.array([110.0, 90.0])
    contract = fd.European(fd.Put(strikes), 1)
    first = priced(contract=contract).price
    assert strikes.tolist() == [110, 90]
    strikes[:] = 0
    np.testing.assert_array_equal(priced(contract=contract).price, first)


def test_components_and_results_pickle():
    for thing in (MODEL, TWO, PUT, QUICK, fd.ConcentratedGrid(0, 1, 9, 0.5, 0.1)):
        assert pickle.loads(pickle.dumps(thing)) == thing
        assert hash(attrs.evolve(thing)) == hash(thing)
    assert pickle.loads(pickle.dumps(priced())).at(95).delta == priced().at(95).delta


DAY = datetime.date(2027, 6, 1)
TAKE_A_TIME = {
    "dividends": lambda t: attrs.evolve(MODEL, dividends={t: 1.5}),
    "a time in dividends|dividends": lambda t: attrs.evolve(MODEL, dividends=[(t, 1), (t, 2)]),
    "times": lambda t: fd.LeverageTable([0, t], [100], [[1], [1]]),
    "maturity": lambda t: fd.European(fd.Put(100), t),
    "dates": lambda t: fd.Bermudan(fd.Put(100), [t]),
    "^maturity": lambda t: fd.black_scholes(fd.Put(100), spot=100, maturity=t, volatility=0.2),
}


@pytest.mark.parametrize("name", TAKE_A_TIME)
def test_a_date_does_not_pass_for_years(name):
    stamp = pd.Timestamp(DAY)
    dates = [DAY, stamp, stamp.tz_localize("UTC"), stamp.to_period("D"), np.datetime64(DAY)]
    spans = [datetime.timedelta(30), np.timedelta64(30, "D"), pd.Timedelta(days=30)]
    for time in [*dates, *spans, 2027, 2027.4, 46_539, 20_270_601]:
        with pytest.raises((TypeError, ValueError), match=f"({name}) must be.*years from today"):
            TAKE_A_TIME[name](time)
    for days in (60, 91.25, 365):
        with pytest.warns(UserWarning, match=f"({name}) is in years.*looks like days"):
            TAKE_A_TIME[name](days)
    for years in (1 / 365, 30, 50, Decimal("0.5")):
        TAKE_A_TIME[name](years)


def test_a_curve_takes_years():
    index = pd.date_range(DAY, periods=2)
    for times in (index, index - index[0], index.to_numpy(), index.to_period(), [2027, 2028]):
        with pytest.raises((TypeError, ValueError), match=r"times must be.*years from today"):
            fd.Curve.from_zero_rates(times, [0.02, 0.03])
    with pytest.raises(TypeError, match=r"dividends must be.*years from today"):
        attrs.evolve(MODEL, dividends=pd.Series([1.0, 1.0], index))
    for days in ([30, 90], [1, 7, 30, 365]):
        with pytest.warns(UserWarning, match="looks like days"):
            fd.Curve(days, np.zeros(len(days)))
    for years in ([0.5, 10, 60, 100], [0.5, 1e9], [0.25, 10, 30, 999]):
        fd.Curve(years, np.zeros(len(years)))


@pytest.mark.parametrize("name", ["rate", "dividend_yield", "theta"])
@pytest.mark.parametrize(
    "convert", [dict, pd.Series, lambda d: np.array([*d.values()]), lambda d: [*d.items()]]
)
def test_a_table_for_a_curve_is_told_of_curve(name, convert):
    with pytest.raises((TypeError, ValueError), match=rf"{name} must.*Curve\(times, values\)"):
        attrs.evolve(MODEL, **{name: convert({0.5: 0.02, 1: 0.03})})


@pytest.mark.parametrize(
    "rate",
    [
        0.97,
        fd.Curve([1, 2], [0.97, 0.94]),
        fd.Curve.from_zero_rates([1, 2], [1.004, 0.99]),
        lambda t: np.exp(-0.03 * t),
    ],
)
def test_discount_factors_as_a_rate_get_a_warning(rate):
    with pytest.warns(UserWarning, match="rate=.*discount factor"):
        attrs.evolve(MODEL, rate=rate)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("volatility", lambda **m: fd.black_scholes(fd.Put(100), volatility=[0.2, 20], **m)),
        ("rate", lambda **m: fd.black_scholes(fd.Put(100), volatility=0.2, rate=3, **m)),
        (
            "dividend_yield",
            lambda **m: fd.implied_volatility(1, fd.Call(100), dividend_yield=2, **m),
        ),
        ("theta", lambda **_: attrs.evolve(MODEL, theta=lambda t: 4 + t)),
        ("dividend_yield", lambda **_: attrs.evolve(TWO, dividend_yield=[0, lambda t: 2])),
    ],
)
def test_other_percentages_get_a_warning(name, call):
    with pytest.warns(UserWarning, match=f"{name}=.*looks like a percentage") as caught:
        call(spot=100, maturity=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("assets", "payoff"),
    [
        (1, lambda s: np.max(s - 100, 0)),
        (1, lambda s: np.maximum(s[0] - 100, 0)),
        (1, lambda s: s[-1]),
        (1, lambda s: s[1] - s[0]),
        (1, lambda s: max(s.mean() - 100, 0)),
        (1, lambda s: s / s.max()),
        (1, lambda s: s * np.all(s < 130)),
        (1, np.cumsum),
        (1, np.sort),
        (2, lambda s: np.maximum(s.max() - 100, 0)),
        (2, lambda s: np.max(s[0] - s[1], 0)),
        (3, lambda s: s[0] - np.mean(s)),
    ],
)
def test_a_payoff_that_mixes_spots_is_refused(assets, payoff):
    with pytest.raises(ValueError, match="payoff must be elementwise"):
        as_payoff(payoff, assets)


@pytest.mark.parametrize(
    ("assets", "payoff", "expected"),
    [
        (1, lambda s: 1, np.ones_like),
        (1, fd.Cash(1), np.ones_like),
        (1, lambda s: max(s - 100, 0), fd.Call(100)),
        (1, lambda s: 1 if s > 100 else 0, fd.DigitalCall(100)),
        (1, lambda s: s > 100, fd.DigitalCall(100)),
        (1, lambda s: [max(100 - one, 0) for one in s], fd.Put(100)),
        (1, interp1d([50, 100, 150], [0, 0, 50]), fd.Call(100)),
        (2, fd.Cash(1), lambda s: np.ones_like(s[0])),
        (2, lambda s: max(s[0] - s[1], 0), fd.Exchange()),
        (2, lambda s: max(s), fd.BestOf(0)),
        (2, lambda s: s @ [0.5, 0.5], fd.Basket(0)),
        (2, lambda s: s.mean(axis=0), fd.Basket(0)),
    ],
)
def test_other_payoffs_take_spots_of_any_shape(assets, payoff, expected):
    for shape in ((), (2,), (3, 4)):
        spots = np.random.default_rng(0).uniform(60, 140, (assets,) * (assets > 1) + shape)
        paid = as_payoff(payoff, assets).pays(spots)
        assert paid.shape == shape
        np.testing.assert_allclose(paid, expected(spots), atol=1e-12)


@pytest.mark.parametrize("model", [MODEL, TWO])
def test_cash_is_a_bond(model):
    paid = priced(attrs.evolve(model, rate=0.03), fd.European(fd.Cash(-7), 2)).price
    assert paid == pytest.approx(-7 * np.exp(-0.06))


def test_a_subclass_that_pays_otherwise_has_no_closed_form():
    capped = type("Capped", (fd.Call,), {"pays": lambda self, s: np.clip(s - self.strike, 0, 5)})
    with pytest.raises(TypeError, match="payoff must be"):
        fd.black_scholes(capped(100), spot=100, maturity=1, volatility=0.2)


class IndependentAssets(fd.AssetModel):
    driver = fd.GeometricBrownian(v0=0.2, volatility=0)

    def diffusion(self, t, x, v):
        assets = range(self.dimension)
        return [[0.0] for _ in assets], [[x[i] * v[0] * (i == j) for j in assets] for i in assets]


class OneAsset(fd.AssetModel):
    driver, rho = MODEL.driver, 0.0

    def volatility(self, t, spot, v):
        return np.sqrt(v)


@pytest.mark.parametrize(
    ("spot", "method"),
    [
        ([100, 95], fd.MixedPDE(paths=8, steps=8, nodes=41)),
        (np.array([1.1, 1.3]), fd.MixedPDE(paths=8, steps=8, nodes=41)),
        (pd.Series([50, 45], index=[7, 3]), fd.FullMonteCarlo(paths=4096, steps=2)),
        ((20, 21, 22), fd.FullMonteCarlo(paths=4096, steps=2)),
    ],
)
def test_a_subclass_with_its_own_diffusion_takes_several_spots(spot, method):
    model = IndependentAssets(spot=spot, rate=0.03)
    assert model.spot == tuple(spot)
    assert pickle.loads(pickle.dumps(model)) == model
    result = priced(model, fd.European(lambda s: np.maximum(s[0] - s[1], 0), 1), method)
    assert result.price == pytest.approx(black_call(*model.spot[:2], 0.2 * 2**0.5), rel=0.005)
    assert result.delta.shape == (len(spot),)


@pytest.mark.parametrize("spot", [[100, -1], [], [[100, 95]], [100, None], [[100], [95, 90]]])
def test_bad_spots_are_named(spot):
    with pytest.raises((TypeError, ValueError), match=r"^spot must"):
        IndependentAssets(spot=spot)


@pytest.mark.parametrize("spot", [100, [100, 95, 90]])
def test_the_spots_must_match_a_declared_dimension(spot):
    with pytest.raises(ValueError, match="spot must have one entry for each of the 2 assets"):
        type("Pair", (IndependentAssets,), {"dimension": 2})(spot=spot)


@pytest.mark.parametrize("spot", [[100, 95], np.array([100.0])])
@pytest.mark.parametrize(
    "model",
    [
        OneAsset(spot=100),
        fd.BlackScholes(spot=100, vol=0.2),
        *(build(name)[0] for name in ("heston-mild", "double-heston", "heston-hull-white", "sabr")),
    ],
)
def test_a_model_of_one_asset_refuses_several_spots(model, spot):
    with pytest.raises(TypeError, match=r"spot must be a single number.*model of one asset"):
        attrs.evolve(model, spot=spot)
