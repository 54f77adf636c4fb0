"""`VolSurface` and `LocalVol`, against real quotes, closed forms and the pricer."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import MATURITIES, bp, quoted, ssvi, ssvi_surface, strikes_at
from matplotlib.figure import Figure
from scipy.special import ndtr
from scipy.stats import poisson

import fdspde as fd
from fdspde.jumps.table import JumpTable
from fdspde.pricing.market import surface as surface_module
from fdspde.pricing.market.dupire_grids import COARSE, FINE, solver_for
from fdspde.pricing.market.spline_pricer import SplinePricer

SMALL = {"spot": 100, "maturities": [0.05, 0.1], "strikes": [95, 100, 104]}
VOLS = np.array([[0.23, 0.2, 0.185], [0.225, 0.205, 0.192]])


@cache
def small():
    return fd.VolSurface(**SMALL, vols=VOLS)


def assert_no_arbitrage(surface):
    times, moneyness = (
        np.geomspace(1e-4, 20, 30)[:, None],
        np.exp(np.sinh(np.arange(-99, 99) / 20) / 30),
    )
    deviations = surface.implied_vol(times, surface.forward(times) * moneyness) * np.sqrt(times)
    plus = deviations / 2 - np.log(moneyness) / deviations
    slopes = np.diff(ndtr(plus) - moneyness * ndtr(plus - deviations)) / np.diff(moneyness)
    assert -1 - 1e-9 <= slopes.min() <= slopes.max() <= 1e-9
    assert np.diff(slopes).min() > -1e-9
    assert np.diff(deviations, axis=0).min() > 0


@pytest.mark.parametrize(
    ("name", "limit"),
    [("spx_1995_10", 3), ("sx5e_2010_03_01", 3), ("spx_2023_02_15", 3), ("dax_2002_07_05", 20)],
)
@pytest.mark.slow
def test_real_quotes_are_fitted_without_arbitrage(name, limit):
    quotes = quoted(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        surface = fd.VolSurface(**quotes)
    assert len(caught) == name.startswith("dax")
    t, strikes, vols = (np.array(quotes[key]) for key in ("maturities", "strikes", "vols"))
    fitted, deviations = surface.implied_vol(t, strikes), vols * np.sqrt(t)
    deltas = ndtr(np.log(surface.forward(t) / strikes) / deviations + deviations / 2)
    assert bp((fitted - vols)[np.abs(deltas - 0.5) <= 0.4]) < limit
    np.testing.assert_allclose(surface.errors, fitted - vols, atol=1e-12)
    if "bid" in quotes:
        outside = (fitted < quotes["bid"]) | (fitted > quotes["ask"])
        assert outside.mean() < 0.1
        assert np.array_equal(outside, surface.missed)
    assert_no_arbitrage(surface)


@settings(max_examples=5)
@given(seed=st.integers(0, 2**30), noise=st.sampled_from([0.001, 0.02]), rate=st.floats(-0.02, 0.1))
def test_any_quotes_give_a_surface_without_arbitrage(seed, noise, rate):
    rng = np.random.default_rng(seed)
    t = rng.choice(rng.uniform(0.01, 1, 3), 20)
    strikes = 100 * np.exp(0.2 * np.sqrt(t) * rng.uniform(-2.5, 2, 20))
    vols = ssvi(t, strikes) + noise * rng.standard_normal(20)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.AccuracyWarning)
        surface = fd.VolSurface(spot=100, maturities=t, strikes=strikes, vols=vols, rate=rate)
    assert np.median(np.abs(surface.errors)) < 2 * noise
    assert surface.local_vol([[0], [0.5], [50]], [0, 1, 100, 1e6]).min() > 0.01
    assert_no_arbitrage(surface)


def test_between_expiries_it_beats_linear_interpolation_of_the_variance():
    early, late = MATURITIES[:-1, None], MATURITIES[1:, None]
    times = (early + late) / 2
    strikes = strikes_at(times, np.linspace(-1.7, 1.1, 8))
    linear = np.sqrt(sum(t * ssvi(t, strikes) ** 2 for t in (early, late)) / (2 * times))
    errors = ssvi_surface().implied_vol(times, strikes) - ssvi(times, strikes)
    assert bp(errors) < bp(linear - ssvi(times, strikes))


def test_the_local_volatility_obeys_dupires_formula():
    surface, times = ssvi_surface(), np.array([[0.03], [0.3], [1.2], [3]])
    strikes = strikes_at(times, np.array([-2, -0.6, 0.1, 1.2]))

    def call(t, strike):
        vols = surface.implied_vol(t, strike)
        return fd.black_scholes(fd.Call(1), spot=100 / strike, maturity=t, volatility=vols) * strike

    bend = (
        call(times, strikes + 0.2) - 2 * call(times, strikes) + call(times, strikes - 0.2)
    ) / 0.04
    rise = (call(1.04 * times, strikes) - call(0.96 * times, strikes)) / (0.08 * times)
    dupire = np.sqrt(2 * rise / bend) / strikes
    np.testing.assert_allclose(surface.local_vol(times, strikes), dupire, rtol=0.005)


def test_a_flat_surface_is_flat_everywhere():
    surface = fd.VolSurface(spot=3, maturities=0.1, strikes=3, vols=0.3, rate=0.05)
    times, spots = np.array([[0], [0.01], [0.1], [10]]), 3 * np.exp([-9, -0.3, 0, 0.05, 0.3, 9])
    np.testing.assert_allclose(surface.local_vol(times, spots), 0.3, atol=1e-5)
    np.testing.assert_allclose(surface.implied_vol(times, spots), 0.3, rtol=0.03)
    np.testing.assert_allclose(surface.implied_vol(times, [2.98, 3, 3.02]), 0.3, atol=1e-4)


def test_an_event_keeps_its_variance_to_itself():
    days = np.array([2, 7, 9, 14, 30])
    vols = np.sqrt(0.3**2 + (days > 8) * 0.08**2 * 365 / days)
    surface = fd.VolSurface(spot=100, maturities=days / 365, strikes=100, vols=vols)
    assert np.abs(surface.errors).max() < 1e-4
    np.testing.assert_allclose(surface.local_vol(np.array([5, 12]) / 365, 100), 0.3, atol=0.03)


def test_the_local_vol_model_gives_the_quotes_back():
    market = {
        "rate": fd.Curve([0.3, 1], [0.01, 0.06]),
        "dividend_yield": 0.02,
        "dividends": {0.4: 3},
    }
    strikes, vols = [85, 100, 110], [[0.26, 0.21, 0.19], [0.25, 0.215, 0.2]]
    surface = fd.VolSurface(spot=100, maturities=[0.25, 0.5], strikes=strikes, vols=vols, **market)
    puts = fd.European(fd.Put(strikes), [0.25, 0.5])
    method = fd.MixedPDE(paths=16, steps=60, nodes=301)
    priced = fd.price(fd.LocalVol(surface), puts, method, seed=0, workers=1)
    np.testing.assert_allclose(priced.implied_vol, vols, atol=1.5e-4)


def test_the_layout_of_the_quotes_does_not_matter():
    frame = pd.DataFrame(VOLS, index=SMALL["maturities"], columns=SMALL["strikes"])
    rows = frame.stack().reset_index().set_axis(["t", "k", "vol"], axis=1)
    gaps = pd.DataFrame({"t": [0.05, 0, np.nan, 0.1], "k": 99, "vol": [None, 0.5, 0.5, 0]})
    rows = pd.concat([rows, gaps.astype(float)]).sample(frac=1, random_state=0).convert_dtypes()
    before = rows.copy()
    ragged = fd.VolSurface(spot=100, maturities=rows.t, strikes=rows.k, vols=rows.vol)
    table = fd.VolSurface(spot=100, maturities=frame.index, strikes=frame.columns, vols=frame)
    pd.testing.assert_frame_equal(rows, before)
    assert (
        ragged.implied_vol(0.07, 97) == table.implied_vol(0.07, 97) == small().implied_vol(0.07, 97)
    )
    assert np.array_equal(np.isnan(ragged.errors), rows.k == 99)
    assert table.errors.shape == table.missed.shape == VOLS.shape


def test_each_quote_may_have_a_maturity_of_its_own():
    rng = np.random.default_rng(0)
    t = rng.uniform(0.1, 1, 120)
    strikes = strikes_at(t, rng.uniform(-2, 1.2, 120))
    surface = fd.VolSurface(spot=100, maturities=t, strikes=strikes, vols=ssvi(t, strikes))
    assert bp(surface.implied_vol(0.5, strikes_at(0.5)) - ssvi(0.5, strikes_at(0.5))) < 3


def pricer_of(surface, fineness, jumps=None):
    fit = surface._fit
    solver = solver_for(fit.scales, fineness, jumps=jumps)
    return SplinePricer.of(fit.spline, solver, fit.quotes.maturities, fit.quotes.strikes)


def test_the_jacobian_of_the_fit_agrees_with_differences():
    surface = fd.VolSurface(**SMALL, vols=VOLS, dividends={0.07: 1})
    pricer, parameters = pricer_of(surface, COARSE), surface._fit.parameters
    direction = np.sin(np.arange(len(parameters)) / 5)
    up, down = (pricer.vols(parameters + step * direction) for step in (1e-5, -1e-5))
    _, slopes = pricer.vols_and_jacobian(parameters)
    # The Jacobian takes the spline at each node, where the prices interpolate its table.
    np.testing.assert_allclose(slopes @ direction, (up - down) / 2e-5, atol=2e-4)


def test_jumps_are_complete_at_each_of_many_scattered_maturities():
    """Only some of such maturities end a period, but the splitting must stop at all of them."""
    t, intensity, size = np.linspace(0.1, 1, 80), 1.0, -0.15
    surface = fd.VolSurface(spot=100, maturities=t, strikes=100, vols=np.full(80, 0.2))
    model = fd.BlackScholes(spot=100, vol=0.2, jumps=fd.MertonJumps(intensity, size, 0))
    vols = pricer_of(surface, FINE, JumpTable.of(model)).vols(surface._fit.parameters)
    counts, put = np.arange(20)[:, None], fd.Put(100)
    spots = 100 * np.exp(counts * size - intensity * t * np.expm1(size))
    given_count = fd.black_scholes(put, spot=spots, maturity=t, volatility=0.2)
    merton = (poisson.pmf(counts, intensity * t) * given_count).sum(axis=0)
    exact = fd.implied_volatility(merton, put, spot=100, maturity=t)
    np.testing.assert_allclose(vols, exact, atol=1e-4)


def test_repeated_quotes_are_averaged():
    surface = fd.VolSurface(spot=100, maturities=0.1, strikes=100, vols=[0.2, 0.2004])
    assert surface.implied_vol(0.1, 100) == pytest.approx(0.2002, abs=1e-5)


def test_a_function_is_sampled():
    surface = fd.VolSurface(spot=100, maturities=[0.1, 0.25], vols=ssvi)
    assert bp(surface.implied_vol(0.25, strikes_at(0.25)) - ssvi(0.25, strikes_at(0.25))) < 1


def test_discounts_and_forwards_become_curves():
    surface = fd.VolSurface(**SMALL, vols=VOLS, discounts=[0.999, 0.997], forwards=[100.2, 99.9])
    np.testing.assert_allclose(surface.forward([0.05, 0.1]), [100.2, 99.9], rtol=1e-12)
    assert surface.rate(0.07) == pytest.approx(np.log(0.999 / 0.997) / 0.05)


@pytest.mark.parametrize("factor", [1.3, 0.1, 100])
def test_a_wrong_quote_is_named_and_does_not_move_the_rest(factor):
    strikes = strikes_at(0.1, np.linspace(-2, 1.5, 12))
    vols = ssvi(0.1, strikes)
    vols[5] *= factor
    with pytest.warns(fd.AccuracyWarning, match=f"1 of 12 quotes.*strike {strikes[5]:g}"):
        surface = fd.VolSurface(spot=100, maturities=0.1, strikes=strikes, vols=vols)
    assert np.flatnonzero(surface.missed).tolist() == [5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vols": 100 * VOLS}, "vols=.* percentage"),
        ({"vols": -VOLS}, "vols must be at least 0"),
        ({"vols": VOLS.T}, "transpose vols"),
        ({"vols": [[0.2], [0.2, 0.3]]}, "vols has rows of different lengths"),
        ({"vols": np.nan * VOLS}, "vols must have a quote"),
        ({"maturities": [1, 60]}, "maturities .* days"),
        ({"maturities": pd.to_datetime(["2030-01-18", "2030-02-15"])}, "maturities .* years"),
        ({"strikes": [0.95, 1, 1.04]}, "strikes .* moneyness"),
        ({"strikes": None}, "strikes must be given"),
        ({"bid": 99 * VOLS}, "bid .* percentages or prices"),
        ({"bid": VOLS + 0.01, "ask": VOLS - 0.01}, "swapped"),
        ({"ask": VOLS[0]}, "ask must have the shape"),
        ({"rate": 0.01, "discounts": [1, 1]}, "rate or discounts"),
        ({"forwards": [1, 1]}, "forwards implies"),
        ({"forwards": [100, 100, 100]}, "forwards must have one entry"),
        ({"dividends": {0.01: 101}}, "dividends must add up"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fd.VolSurface(**SMALL | {"vols": VOLS} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"rate": 2}, "rate=2 .* percentage"), ({"maturities": [1, 14]}, "days")],
)
def test_likely_mistakes_warn(change, message):
    with pytest.raises(UserWarning, match=message):
        fd.VolSurface(**SMALL | {"vols": VOLS} | change)


def test_a_shift_stays_in_its_expiry():
    surface, strikes = ssvi_surface(), strikes_at(MATURITIES[:, None])
    shifted = surface._with_fit(surface._fit.shifted(0.5, 1e-5))
    moved = shifted.implied_vol(MATURITIES[:, None], strikes)
    moved -= surface.implied_vol(MATURITIES[:, None], strikes)
    np.testing.assert_allclose(moved, 1e-5 * (MATURITIES[:, None] == 0.5) + 0 * moved, atol=1e-7)


def test_it_prints_plots_and_pickles():
    surface = pickle.loads(pickle.dumps(small()))
    assert "6 quotes, 0 missed" in repr(surface)
    assert "<td>20.50%</td>" in surface._repr_html_()
    line = surface.plot("local_vol", Figure().add_subplot()).lines[1]
    np.testing.assert_allclose(line.get_ydata(), 100 * surface.local_vol(0.1, line.get_xdata()))
    line, dots, *_ = surface.plot(ax=Figure().add_subplot()).lines
    np.testing.assert_allclose(line.get_ydata()[[0, -1]], dots.get_ydata()[[0, -1]], atol=0.01)


@pytest.mark.parametrize("name", ["spot", "rate", "dividend_yield", "dividends", "vols"])
def test_its_attributes_cannot_be_changed(name):
    with pytest.raises(AttributeError):
        setattr(small(), name, 0.5)
    with pytest.raises(AttributeError):
        delattr(small(), name)


def test_a_subclass_may_add_attributes():
    surface = type("Labelled", (fd.VolSurface,), {})(**SMALL, vols=VOLS)
    surface.label = "index"
    with pytest.raises(AttributeError):
        surface.spot = 90


def test_it_shares_no_array_with_its_user():
    given = SMALL | {"vols": VOLS, "bid": VOLS - 0.01, "ask": VOLS + 0.01}
    given |= {"forwards": [100.1, 100.2], "discounts": [0.999, 0.998]}
    arrays = {name: np.array(value, dtype=float) for name, value in given.items()}
    surface = fd.VolSurface(**arrays)
    times = surface.expiries
    handed = [surface.forward(times), surface.implied_vol(times, 99), surface.local_vol(times, 99)]
    for array in (*arrays.values(), *handed, times, surface.errors, surface.missed):
        array[...] = 1
    fresh = fd.VolSurface(**given)
    assert surface == fresh
    assert repr(surface) == repr(fresh)


def test_it_and_its_models_equal_their_pickles():
    gapped = np.where(VOLS == 0.2, np.nan, VOLS)
    surface = fd.VolSurface(**SMALL, vols=gapped, forwards=[100.1, 100.2])
    local = fd.LocalVol(surface)
    plain = fd.BlackScholes(spot=100, vol=0.2, dividend_yield=surface.dividend_yield)
    fitted = [fd.calibrate(m, surface, tolerance=0.002, seed=0).model for m in (local, plain)]
    for thing in (surface, surface.dividend_yield, local, *fitted, fitted[0].leverage):
        twin = pickle.loads(pickle.dumps(thing))
        assert twin == thing
        assert hash(twin) == hash(thing)


@pytest.mark.parametrize(
    "change",
    [
        {"spot": 100.5},
        {"rate": 0.01},
        {"dividend_yield": 0.01},
        {"dividends": {5: 1}},
        {"vols": VOLS + 1e-6},
        {"ask": VOLS + 0.01},
        {"maturities": [0.1, 0.05], "vols": VOLS[::-1]},
    ],
)
def test_other_inputs_give_an_unequal_surface(change):
    assert fd.VolSurface(**SMALL | {"vols": VOLS} | change) != small()


@pytest.mark.parametrize(
    ("days", "market", "name"),
    [
        (1, {"forwards": [99, 99.2]}, "dividend_yield"),
        (3, {"forwards": [97.5, 97]}, "dividend_yield"),
        (2, {"forwards": [100.5, 100.6]}, "dividend_yield"),
        (1, {"discounts": [0.998, 0.995]}, "rate"),
        (7, {"discounts": [0.985, 0.93]}, "rate"),
    ],
)
def test_a_derived_rate_is_no_percentage(days, market, name):
    surface = fd.VolSurface(
        spot=100, maturities=[days / 365, 0.1], strikes=100, vols=[0.2, 0.2], **market
    )
    curve = getattr(pickle.loads(pickle.dumps(surface)), name)
    fd.BlackScholes(spot=100, vol=0.2, **{name: curve})
    fd.VolSurface(**SMALL, vols=VOLS, **{name: curve})
    result = fd.price(fd.LocalVol(surface), fd.European(fd.Put(100), 0.1), fd.FullPDE())
    assert result.sensitivity(name, 0).value != 0
    typed = fd.Curve(curve.times, curve.values)
    assert (typed, curve, hash(curve), repr(curve)) == (curve, typed, hash(typed), repr(typed))
    with pytest.warns(UserWarning, match=f"{name}=.* percentage"):
        fd.LocalVol(surface, **{name: typed})


def test_a_shift_is_no_percentage():
    model = fd.BlackScholes(spot=100, vol=2.5, rate=0.5)
    fd.price(model, fd.European(fd.Put(100), 0.1), fd.FullPDE()).sensitivities()


@pytest.fixture
def check_inputs(monkeypatch):
    """Make a surface with a flat volatility, but stop before the fit, which takes the time."""

    def stop(*_):
        raise StopIteration

    def check(maturities, strikes, spot=100, vol=0.2):
        with pytest.raises(StopIteration):
            fd.VolSurface(spot=spot, maturities=maturities, strikes=strikes, vols=lambda t, k: vol)

    monkeypatch.setattr(surface_module, "fit_quotes", stop)
    return check


@pytest.mark.parametrize("strikes", [[90, 100, 110], None])
def test_long_maturities_are_told_from_days(check_inputs, strikes):
    tenors = [7, 10], [10, 20, 30], [1, 2, 5, 7, 10, 12, 15, 20, 25, 30, 35, 40, 45, 50], [0.5, 14]
    for years in (7, 12, 20, 30, 50, *tenors, np.arange(1, 31), np.arange(2, 22, 2)):
        check_inputs(years, strikes)
    for days in (14, 31, [7, 14, 30], [7, 30], [1, 7, 30], [2, 9, 16], [14, 28, 42], [10, 17, 45]):
        with pytest.warns(UserWarning, match="maturities .* looks like days"):
            check_inputs(days, strikes)


@pytest.mark.parametrize("years", [14, [7, 14, 21], [3, 18]])
def test_wide_strikes_confirm_unusual_years(check_inputs, years):
    check_inputs(years, [50, 100, 200])


MARKETS = [(1 / 52, 0.07), ([0.25, 1], 0.1), (1, 0.2), (5, 0.12)]
DELTAS = [0.1, 0.25, 0.5, 0.75, 0.9]


@pytest.mark.parametrize("spot", [0.0067, 0.6, 0.65, 0.9, 1.1, 1.3, 18, 83, 150])
def test_deltas_are_not_taken_for_strikes(check_inputs, spot):
    listed = [0.25, 0.5, 0.75], np.arange(1, 20) / 20, 100 * np.array(DELTAS), [0.1, 0.25, 0.5]
    for deltas in (DELTAS, *listed, [0.09, 0.27, 0.51, 0.74, 0.88]):
        for maturities, vol in MARKETS:
            with pytest.raises((UserWarning, ValueError), match=r"strikes .* looks like deltas"):
                check_inputs(maturities, deltas, spot, vol)


@pytest.mark.parametrize("spot", [0.0067, 0.3, 0.5, 0.65, 0.9, 1.1, 1.3, 30, 50, 65, 150])
def test_strikes_are_not_taken_for_deltas(check_inputs, spot):
    for maturities, vol in (*MARKETS, (30, 0.15), (1, 0.9)):
        wide = np.exp(vol * np.sqrt(np.max(maturities)) * np.linspace(-4, 1, 6))
        for moneyness in (wide, [0.5, 1, 1.5], [0.7, 0.8, 0.9], np.linspace(0.8, 1.2, 5)):
            check_inputs(maturities, spot * np.array(moneyness), spot, vol)


def test_round_strikes_that_suit_the_volatility_are_no_deltas(check_inputs):
    check_inputs(1, DELTAS, spot=0.65, vol=0.9)
    check_inputs([0.1, 1], np.arange(10, 100, 10), spot=65, vol=0.3)
