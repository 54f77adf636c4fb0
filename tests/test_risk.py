"""Vega, buckets and the table of sensitivities, against closed forms."""

import math
import pickle
from functools import cached_property

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black_call, black_put, heston_put, knock_out

import fdspde as fd
from fdspde.pricing.methods.method import Run

ONE_CORE = {"seed": 0, "workers": 1}
PUT = fd.European(fd.Put(100), 1)
HESTON = fd.Heston(spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.05, vol_of_vol=0.3, rho=-0.6)
QUICK = fd.MixedPDE(paths=256, steps=8, nodes=61)


@attrs.frozen(kw_only=True)
class Black(fd.AssetModel):
    """A flat volatility that ignores the leverage, as a user's model may."""

    vol: object = 0.2
    driver = fd.GeometricBrownian(v0=1, volatility=0)
    rho = 0.0

    def sigma(self, t, x, v):
        return x * (self.vol(t) if callable(self.vol) else self.vol)


def slope(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


def flat(value):
    return fd.Curve([0.3, 0.55, 2, 3], [value] * 4)


LENGTHS = np.array([0.3, 0.25, 0.45, 0])


def assert_within(table, exact, most):
    columns = table.to_dict()
    assert np.all(np.abs(np.subtract(columns["value"], exact)) <= np.add(columns["error"], 1e-7))
    assert max(columns["error"]) < most


def record_differences(monkeypatch):
    """A list that gains the weights of each finite difference that is solved from now on."""
    found, solve = [], Run.differences

    def recorded(run, query, jobs, weights):
        found.append(weights.tolist())
        return solve(run, query, jobs, weights)

    monkeypatch.setattr(Run, "differences", recorded)
    return found


@pytest.mark.parametrize("method", [fd.FullPDE(), fd.MixingSolution()])
def test_vega_is_black_and_scholes_for_a_flat_volatility(method):
    strikes, times, spots = np.array([70, 100, 120]), np.array([[0.5], [2]]), np.array([95, 100])
    calls = fd.European(fd.Call(strikes), [0, 0.5, 2])
    result = fd.price(Black(spot=100, rate=0.03), calls, method, **ONE_CORE).at(spots)
    forwards, bonds = spots[:, None, None] * np.exp(0.03 * times), np.exp(-0.03 * times)
    exact = slope(lambda vol: bonds * black_call(forwards, strikes, vol * times**0.5), 0.2)
    assert np.all(np.abs(result.vega[:, 1:] - exact) <= result.vega_error[:, 1:])
    assert result.vega_error.max() < 0.2
    assert not result.vega[:, 0].any()


def test_vega_of_a_barrier():
    model, barrier = Black(spot=100), fd.Barrier(fd.Put(100), 1, lower=75)
    exact = slope(lambda v: knock_out(fd.Put(100), 100, 1, v, 0, 0, lower=75), 0.2, 1e-4)
    result = fd.price(model, barrier, fd.FullPDE())
    assert abs(result.vega - exact) <= result.vega_error < 0.1
    result = fd.price(model, barrier, fd.FullMonteCarlo(paths=2**14, steps=2), **ONE_CORE)
    assert abs(result.vega - exact) <= 3 * result.vega_stderr < 3


def test_vega_at_the_forward_is_black_and_scholes_under_any_model():
    model = attrs.evolve(HESTON, jumps=fd.MertonJumps(0.5, -0.1, 0.1))
    forward = 100 * math.exp(0.02)
    result = fd.price(model, fd.European(fd.Call(forward), 1), QUICK, **ONE_CORE)
    exact = slope(lambda vol: black_call(100, 100, vol), result.implied_vol)
    assert result.vega == pytest.approx(exact, abs=3 * result.vega_stderr + 0.05)
    assert result.vega_error is None


def test_each_asset_has_its_own_vega():
    two = {"spot": [100, 95], "scale": [1, 1.4], "correlation": [[1, 0.5], [0.5, 1]], "rho": [0, 0]}
    model = fd.MultiAssetHeston(**two, v0=0.04, kappa=1, theta=0.04, vol_of_vol=0)
    exchange = fd.European(lambda s: np.maximum(s[0] - s[1], 0), 1)
    result = fd.price(model, exchange, fd.MixedPDE(paths=8, steps=8, nodes=31), **ONE_CORE)

    def margrabe(a, b, rho=0.5):
        return black_call(100, 95, math.sqrt(a * a + b * b - 2 * rho * a * b))

    exact = slope(lambda a: margrabe(a, 0.28), 0.2), slope(lambda b: margrabe(0.2, b), 0.28)
    np.testing.assert_allclose(result.vega, exact, rtol=0.01)
    table = result.sensitivities("correlation").to_dict()
    assert table["index"] == [(0, 1)]
    assert table["value"] == pytest.approx([slope(lambda r: margrabe(0.2, 0.28, r), 0.5)], 0.01)


def test_the_vegas_of_several_assets_hold_under_rates_and_yields():
    two = {"spot": [100, 95], "scale": [1, 1.4], "correlation": np.eye(2), "rho": [0, 0]}
    market = {"rate": 0.1, "dividend_yield": [0.02, 0.05]}
    model = fd.MultiAssetHeston(**two, **market, v0=0.16, kappa=1, theta=0.16, vol_of_vol=0)
    exchange = fd.European(fd.Exchange(), 3)
    result = fd.price(model, exchange, fd.MixedPDE(paths=8, steps=16, nodes=41), **ONE_CORE)

    def margrabe(a, b):
        return black_call(100 * math.exp(-0.06), 95 * math.exp(-0.15), 3**0.5 * math.hypot(a, b))

    exact = slope(lambda a: margrabe(a, 0.56), 0.4), slope(lambda b: margrabe(0.4, b), 0.56)
    np.testing.assert_allclose(result.vega, exact, rtol=0.01)


def test_what_is_exercised_today_has_no_vega():
    model, put = Black(spot=100, rate=0.08), fd.American(fd.Put(100), 1)
    result = fd.price(model, put, fd.FullPDE()).at([70, 100])
    up, down = (
        fd.price(attrs.evolve(model, vol=vol), put, fd.FullPDE(), tolerance=1e-4).price
        for vol in (0.21, 0.19)
    )
    assert (result.vega[0], result.vega_error[0]) == (0, 0)
    assert abs(result.vega[1] - (up - down) / 0.02) < result.vega_error[1] < 1


@pytest.mark.parametrize(
    ("name", "at", "method"),
    [
        ("vol", 0.2, fd.MixedPDE()),
        ("vol", 0.2, fd.FullPDE()),
        ("rate", 0.03, fd.MixingSolution()),
        ("dividend_yield", 0.01, fd.FullPDE()),
    ],
)
def test_buckets_have_exact_edges_where_the_values_are_equal(name, at, method):
    model = Black(spot=100, vol=flat(0.2), rate=flat(0.03), dividend_yield=[flat(0.01)])
    result = fd.price(model, PUT, method, tolerance=0.01, **ONE_CORE)

    def put(vol=0.2, rate=0.03, dividend_yield=0.01):
        return math.exp(-rate) * black_put(100 * math.exp(rate - dividend_yield), 100, vol)

    whole = slope(lambda x: put(**{name: x}), at)
    assert_within(result.sensitivities(name), whole * LENGTHS, most=0.1)


def test_a_rates_buckets_at_a_barrier_are_those_of_new_prices():
    model, barrier = Black(spot=100, rate=flat(0.03)), fd.Barrier(fd.Call(100), 1, lower=90)

    def priced(change):
        rate = fd.Curve(model.rate.times, [0.03, 0.03 + change, 0.03, 0.03])
        return fd.price(attrs.evolve(model, rate=rate), barrier, fd.FullPDE(), tolerance=1e-5).price

    bucket = fd.price(model, barrier, **ONE_CORE).sensitivity("rate", 1)
    assert bucket.value == pytest.approx(slope(priced, 0, 0.005), rel=0.002)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(["theta", "vol_of_vol", "kappa"]),
    times=st.lists(st.integers(1, 15), min_size=2, max_size=3, unique=True),
    levels=st.lists(st.sampled_from([0.05, 0.3]), min_size=3, max_size=3),
)
def test_buckets_add_up_to_the_parallel_shift(name, times, levels):
    curve = fd.Curve(np.sort(times) / 10, levels[: len(times)])
    two = {"v0": [0.02, 0.03], "kappa": [1, 2], "theta": [0.03, 0.02], "vol_of_vol": [0.2, 0.3]}
    model = fd.MultiFactorHeston(spot=100, rho=[-0.7, 0], **two | {name: [two[name][0], curve]})
    result = fd.price(model, PUT, fd.MixingSolution(paths=512, steps=8), **ONE_CORE)
    buckets = [result.sensitivity(name, (1, k)).value for k in range(len(times))]
    whole = result.sensitivity(name, 1)
    assert sum(buckets) == pytest.approx(whole.value, rel=1e-3, abs=whole.stderr)
    assert all(bool(b) == (t < 1) for b, t in zip(buckets, (0, *curve.times), strict=False))


def test_an_autocallables_buckets_add_up():
    note = fd.Autocallable([0.5, 1], trigger=100, coupon=4, knock_in=70, strike=100)
    model = attrs.evolve(HESTON, theta=flat(0.05), dividends={0.4: 1, 0.9: 2})
    result = fd.price(model, note, fd.FullPDE(), tolerance=0.02)
    for name in ("theta", "dividends"):
        buckets = result.sensitivities(name).to_dict()["value"]
        assert sum(buckets) == pytest.approx(result.sensitivity(name).value, rel=1e-3)


def test_each_dividend_lowers_a_forward_by_its_present_value():
    model = attrs.evolve(HESTON, dividends={0.25: 2, 0.75: 0, 1.5: 2})
    table = fd.price(model, fd.European(lambda s: s, 1), fd.FullPDE()).sensitivities("dividends")
    assert table.to_dict()["time"] == [0.25, 0.75, 1.5]
    exact = [-math.exp(-0.005), -math.exp(-0.015), 0]
    assert table.to_dict()["value"] == pytest.approx(exact, abs=1e-4)


def test_a_number_is_added_to_the_leverage_which_is_1_if_there_is_none():
    def scaled(level):
        squares = {"v0": 0.04 * level**2, "theta": 0.05 * level**2}
        return heston_put(attrs.evolve(HESTON, **squares, vol_of_vol=0.3 * level), 100, 1)

    for level, leverage in ((1, None), (1.5, fd.LeverageTable([0], [100], [[1.5]]))):
        result = fd.price(attrs.evolve(HESTON, leverage=leverage), PUT, fd.FullPDE())
        assert_within(result.sensitivities("leverage"), slope(scaled, level), most=0.02)


def test_the_whole_table_of_a_bates_model():
    model = attrs.evolve(HESTON, jumps=fd.MertonJumps(0.5, -0.1, 0.15))
    table = fd.price(model, PUT, fd.FullPDE()).sensitivities()

    def exact(name):
        if name == "leverage":  # the identity of the test above
            return 0.08 * exact("v0") + 0.1 * exact("theta") + 0.3 * exact("vol_of_vol")
        owner, _, own = name.rpartition(".")

        def put(x):
            change = {owner: attrs.evolve(model.jumps, **{own: x})} if owner else {own: x}
            return heston_put(attrs.evolve(model, **change), 100, 1)

        return slope(put, getattr(model.jumps if owner else model, own))

    names = table.to_dict()["name"]
    assert len(names) == 12
    assert_within(table, [*map(exact, names)], most=0.5)


def test_a_users_jumps_and_own_arguments_are_kept():
    class Ruin(fd.Jumps):
        intensity = 0.1

        def cdf(self, y):
            return np.ones_like(y)

    class Own(Black):
        def __init__(self, level=1, **others):
            super().__init__(**others)
            object.__setattr__(self, "level", level)

        @cached_property
        def product(self):
            return self.vol * self.level

        def sigma(self, t, x, v):
            return x * self.product

    result = fd.price(
        Own(2, spot=100, jumps=Ruin()), fd.European(fd.Call(100), 1), QUICK, **ONE_CORE
    )
    exact = slope(lambda rate: black_call(100, 100 * math.exp(-rate), 0.4), 0.1)
    assert result.sensitivity("jumps.intensity").value == pytest.approx(exact, rel=0.01)
    exact = slope(lambda vol: black_call(100, 100 * math.exp(-0.1), 2 * vol), 0.2)
    assert result.sensitivity("vol").value == pytest.approx(exact, rel=0.01)


class AddsNothing(fd.Heston):
    pass


class CallsSuper(fd.Heston):
    def __init__(self, **arguments):
        super().__init__(**arguments)

    def volatility(self, t, spot, v):
        return super().volatility(t, spot, v)


@pytest.mark.parametrize("subclass", [AddsNothing, CallsSuper])
@pytest.mark.parametrize("method", [fd.FullPDE(), QUICK, fd.MixingSolution(paths=256, steps=8)])
def test_a_subclass_gets_the_same_sensitivities_by_the_same_route(subclass, method, monkeypatch):
    # After maturity theta is at the edge of its range, and so is the second dividend.
    curves = {"rate": flat(0.02), "theta": fd.Curve([0.5, 1, 2], [0.05, 0.04, 0])}
    arguments = attrs.asdict(HESTON) | curves
    if not isinstance(method, fd.MixingSolution):
        arguments["dividends"] = {0.5: 1, 1.5: 0}
    results = [
        fd.price(kind(**arguments), PUT, method, **ONE_CORE) for kind in (fd.Heston, subclass)
    ]
    differences = record_differences(monkeypatch)
    built_in = results[0].sensitivities().to_dict()
    built_in_differences = differences.copy()
    differences.clear()
    np.testing.assert_equal(results[1].sensitivities().to_dict(), built_in)
    assert differences == built_in_differences


def test_all_buckets_after_maturity_cost_one_comparison(monkeypatch):
    model = Black(spot=100, rate=fd.Curve(np.arange(1, 31), np.linspace(0.02, 0.04, 30)))
    result = fd.price(model, PUT, fd.FullPDE())
    differences = record_differences(monkeypatch)
    first, *late = result.sensitivities("rate").to_dict()["value"]
    assert first < 0
    assert late == [0] * 29
    assert len(differences) == 2


def test_a_model_that_looks_ahead_in_a_curve_is_sensitive_to_its_late_buckets():
    class LooksAhead(fd.BlackScholes):
        def volatility(self, t, spot, v):
            return self.vol(t) + self.vol(2.5) - self.vol(1.5)  # equal moves of these two cancel

    model = LooksAhead(spot=100, vol=fd.Curve([1, 2, 3, 4], [0.2] * 4))
    vega = slope(lambda vol: black_put(100, 100, vol), 0.2)
    table = fd.price(model, PUT, fd.FullPDE()).sensitivities("vol")
    assert_within(table, [vega, -vega, vega, 0], most=0.1)


def test_a_subclass_may_fix_some_arguments_in_its_own_constructor():
    class Fixed(fd.Heston):
        def __init__(self, spot):
            super().__init__(**attrs.asdict(HESTON) | {"spot": spot})

    built_in, fixed = (
        fd.price(model, PUT, fd.FullPDE()).sensitivities().to_dict()
        for model in (HESTON, Fixed(100))
    )
    np.testing.assert_equal(fixed, built_in)


def test_a_field_declares_its_range_and_whether_it_is_a_count():
    @attrs.frozen(kw_only=True)
    class Bounded(Black):
        share: float = attrs.field(default=1.0, validator=attrs.validators.le(1))
        count: int = 2

        def sigma(self, t, x, v):
            assert self.share <= 1
            return x * self.vol * self.share

    table = fd.price(Bounded(spot=100), PUT, fd.FullPDE()).sensitivities("share", "count")
    assert table.to_dict()["name"] == ["share"]
    assert_within(table, slope(lambda share: black_put(100, 100, 0.2 * share), 1), most=0.02)


def test_the_sensitivity_to_the_only_spot_is_delta_at_every_strike():
    result = fd.price(Black(spot=100), fd.European(fd.Put([90, 110]), 1), fd.FullPDE())
    for index in (None, 0):
        np.testing.assert_array_equal(result.sensitivity("spot", index).value, result.delta)


def test_a_shift_that_ends_a_short_cut_is_solved_afresh_or_refused():
    model = fd.Sabr(spot=100, v0=0.2, beta=1, vol_of_vol=0, rho=0)
    # At the money, only the level of the volatility counts, to first order.
    exact = slope(lambda beta: black_put(100, 100, 0.2 * 100 ** (beta - 1)), 1)
    assert fd.price(model, PUT, **ONE_CORE).sensitivity("beta").value == pytest.approx(exact, 0.003)
    result = fd.price(model, PUT, fd.MixingSolution(paths=64), **ONE_CORE)
    with pytest.warns(fd.AccuracyWarning, match="no sensitivity to beta"):
        beta, v0 = result.sensitivities("beta", "v0").to_dict()["value"]
    assert math.isnan(beta)
    assert v0 == pytest.approx(39.7, abs=0.01)


def test_the_table_has_a_row_for_each_input_and_price():
    model, puts = Black(spot=100, rate=flat(0.03)), fd.European(fd.Put([90, 110]), 1)
    result = fd.price(model, puts, fd.FullPDE()).at([95, 100])
    table = result.sensitivities()
    columns = table.to_dict()
    assert [*columns] == ["name", "index", "time", "spot", "strike", "value", "stderr", "error"]
    for name, index, _, spot, strike, value, *_ in zip(*columns.values(), strict=True):
        assert value == result.sensitivity(name, index).value[int(spot > 95), int(strike > 90)]
    assert len(repr(table).splitlines()) - 1 == table._repr_html_().count("<tr>") == 1 + 8 * 4
    # This is what pandas makes of the indices.
    for name, index, given_back in (("rate", 1, 1.0), ("spot", None, math.nan)):
        np.testing.assert_array_equal(*(result.sensitivity(name, i) for i in (index, given_back)))


@pytest.mark.parametrize("method", [fd.MixingSolution(paths=64, steps=4), QUICK, fd.FullPDE()])
def test_a_result_is_pickled_with_what_it_has_kept(method, monkeypatch):
    def numbers(result):
        rates = result.sensitivities("rate").to_dict()
        return result.sensitivity("rho"), result.theta, result.vega, result.curve, rates

    result = fd.price(attrs.evolve(HESTON, rate=flat(0.02)), PUT, method, **ONE_CORE)
    before = numbers(result)
    differences = record_differences(monkeypatch)
    np.testing.assert_equal(numbers(pickle.loads(pickle.dumps(result))), before)
    assert not differences


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rate", 4), "one of the 4 buckets of rate"),
        (("rate", 0.3), "whole number"),
        (("vol", 0), "one entry of vol"),
        (("dividends", 1), "one of the 1 dividends"),
        (("surface",), "only LocalVol and a model from calibrate"),
        (("vega",), "result.vega"),
        (("jumps.intensity",), "name must be one of"),
    ],
)
def test_mistakes_are_named(arguments, message):
    result = fd.price(Black(spot=100, rate=flat(0.03), dividends={0.5: 1}), PUT, fd.FullPDE())
    with pytest.raises(ValueError, match=message):
        result.sensitivity(*arguments)


def test_no_vega_is_made_up_for_a_model_without_volatility():
    with pytest.raises(ValueError, match="vega needs a volatility"):
        _ = fd.price(Black(spot=100, vol=0), PUT, **ONE_CORE).vega
