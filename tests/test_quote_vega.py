"""The vega to every quote, against closed forms and against fitting moved quotes again."""

from functools import cache

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import ssvi
from oracles import black_put
from term_sheets import contract

import fdspde as fd
from fdspde.solver import sweeps

EXPIRIES, STRIKES = np.array([[0.25], [0.5]]), np.array([80, 90, 100, 110, 120])
CARRY = {"rate": 0.04, "dividends": ((0.3, 1.5),)}
HESTON = fd.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.4, rho=-0.6, **CARRY)
DATES = [0.125, 0.25, 0.375, 0.5]
PUT = fd.European(fd.Put(90), 0.5)

# A rise that differs from quote to quote, in both strike and expiry.
TILT = EXPIRIES * (1.3 - STRIKES / 100) * 4


def note(unit=100, **terms):
    levels = {"trigger": unit, "knock_in": 0.8 * unit, "strike": unit} | terms
    return fd.Autocallable(DATES, coupon=2, **levels)


def ends_if_calm(t, spot, v):
    return fd.Outcome((t == 0.5) * np.maximum(spot - 100, 0), v[0] < 0.02)


CONTRACTS = {
    "rebate": fd.Barrier(fd.Put(100), 0.5, lower=80, rebate=2),
    "window": fd.Barrier(fd.Call(95), 0.4, upper=115, knock="in", window=(0.15, 0.4)),
    "american": fd.American(fd.Put(105), 0.5),
    "memory": note(coupon_barrier=90, memory=True, monitoring="continuous"),
    "issuer": fd.IssuerCall(note(trigger=130, coupon_barrier=90), DATES[:-1], 102),
    "asian": fd.Asian(fd.Call(100), DATES[1:]),
    "beyond the quotes": fd.Delayed(fd.European(fd.Put(100), 0.7), 0.1),
}


@cache
def surface(rise=0.0, carry=True):
    vols = ssvi(EXPIRIES, STRIKES) + rise * TILT
    market = CARRY if carry else {}
    return fd.VolSurface(spot=100, maturities=[0.25, 0.5], strikes=STRIKES, vols=vols, **market)


@cache
def calibrated(rise=0.0, model=HESTON):
    return fd.calibrate(model, surface(rise), tolerance=4e-4, seed=0, workers=1).model


def local(rise=0.0):
    return fd.LocalVol(surface(rise))


def rows(result, name="quotes"):
    table = result.sensitivities(name).to_dict()
    return np.array(table["value"]), np.array(table["error"])


@cache
def refitted(model_at, trade):
    """The slope of the price along the tilt, with the model fitted and priced anew."""
    up, down = (fd.price(model_at(h), trade, fd.FullPDE(), tolerance=0.01) for h in (0.01, -0.01))
    return (up.price - down.price) / 0.02


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1), st.integers(1, 3))
def test_a_quoted_vanilla_has_its_black_scholes_vega_at_its_own_quote(expiry, strike):
    t, level = EXPIRIES.item(expiry), STRIKES.item(strike)
    model = fd.LocalVol(surface(carry=False))
    result = fd.price(model, fd.European(fd.Put(level), t), fd.FullPDE())
    up, down = (black_put(100, level, (ssvi(t, level) + h) * t**0.5) for h in (1e-6, -1e-6))
    exact = np.zeros((2, 5))
    exact[expiry, strike] = (up - down) / 2e-6
    values, _ = rows(result)
    np.testing.assert_allclose(values, exact.ravel(), atol=0.03 * exact.max())
    assert values.sum() == pytest.approx(result.vega)
    assert values.reshape(2, 5).sum(axis=1) == pytest.approx(rows(result, "surface")[0])
    assert abs(result.vega - exact.max()) < result.vega_error < 0.02 * exact.max()


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize("method", [fd.FullPDE, pytest.param(fd.MixedPDE, marks=pytest.mark.slow)])
def test_the_rows_predict_a_new_local_volatility(name, method):
    result = fd.price(local(), CONTRACTS[name], method(), tolerance=0.02, seed=0, workers=1)
    values, _ = rows(result)
    expected = refitted(local, CONTRACTS[name])
    assert values @ TILT.ravel() == pytest.approx(expected, rel=0.03, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trade", "method"),
    [
        (CONTRACTS["memory"], fd.FullPDE()),
        (CONTRACTS["memory"], fd.MixedPDE()),
        (fd.Bermudan(fd.Put(105), DATES), fd.MixedPDE()),
        (contract(ends_if_calm, schedule=(0.25, 0.5)), fd.FullPDE()),
    ],
)
def test_the_rows_predict_a_new_calibration(trade, method):
    values, _ = rows(fd.price(calibrated(), trade, method, tolerance=0.02, seed=0, workers=1))
    assert values @ TILT.ravel() == pytest.approx(refitted(calibrated, trade), rel=0.05)


@pytest.mark.slow
def test_a_vanillas_rows_are_the_same_under_jumps_and_random_rates():
    shared = {name: getattr(HESTON, name) for name in ("v0", "kappa", "theta", "vol_of_vol", "rho")}
    models = (
        attrs.evolve(HESTON, jumps=fd.MertonJumps(0.2, -0.05, 0.05)),
        fd.HestonHullWhite(
            spot=100, rate_reversion=0.1, rate_vol=0.03, rate_rho=0.5, **shared, **CARRY
        ),
    )
    expected, _ = rows(fd.price(local(), PUT, fd.FullPDE()))
    for model in models:
        values, errors = rows(fd.price(calibrated(0.0, model), PUT, seed=0, workers=1))
        assert np.all(np.abs(values - expected) <= errors)
        assert errors.max() < 0.2 * expected.max()


def test_a_row_is_within_its_error_of_bumping_that_quote():
    barrier, vols = fd.Barrier(fd.Put(100), 0.5, lower=80), ssvi(EXPIRIES, STRIKES)

    def priced(bump):
        moved = fd.VolSurface(spot=100, maturities=[0.25, 0.5], strikes=STRIKES, vols=vols + bump)
        return fd.price(fd.LocalVol(moved), barrier, fd.FullPDE(), tolerance=3e-4)

    values, errors = rows(priced(0))
    for k in (0, 5, 6, 7):
        bump = 0.002 * np.eye(10)[k].reshape(2, 5)
        slope = (priced(bump).price - priced(-bump).price) / 0.004
        assert abs(values[k] - slope) < errors[k] + 0.15  # the two prices' own errors
    assert errors.max() < 0.15 * np.abs(values).max()


def test_each_asset_has_its_own_rows():
    def basket(rise):
        models = [fd.BlackScholes(spot=100, vol=0.25, rate=0.04), local(rise)]
        return fd.MultiAsset(models, correlation=[[1, 0.5], [0.5, 1]])

    trade = fd.Rainbow(note(1, monitoring="continuous"), [100, 100])
    result = fd.price(basket(0.0), trade, fd.FullPDE())
    values, _ = rows(result, "models.1.quotes")
    assert values @ TILT.ravel() == pytest.approx(refitted(basket, trade), rel=0.03)
    assert values.sum() == pytest.approx(result.vega[1])


def test_checkpoints_change_nothing(monkeypatch):
    def found():
        return rows(fd.price(local(), CONTRACTS["american"], fd.FullPDE(), tolerance=0.05))

    whole = found()
    monkeypatch.setattr(sweeps, "_MOST_TAPED", 1)
    np.testing.assert_allclose(found(), whole, rtol=1e-8)


def test_rows_follow_the_layout_of_the_quotes_and_of_the_prices():
    gap = fd.VolSurface(spot=100, maturities=0.5, strikes=[110, 100, 90], vols=[0.18, None, 0.23])
    result = fd.price(fd.LocalVol(gap), fd.European(fd.Put([90, 110]), 0.5), fd.FullPDE())
    table = result.sensitivities("quotes").to_dict()
    assert table["index"] == [0, 0, 2, 2]
    assert (table["strike"], table["contract_strike"]) == ([110, 110, 90, 90], [90, 110] * 2)
    assert np.abs(table["value"]).round().astype(bool).tolist() == [False, True, True, False]
    assert result.sensitivity("quotes", 2).value.tolist() == table["value"][2:]
    with pytest.raises(ValueError, match="index 1 is no quote"):
        result.sensitivity("quotes", 1)
    with pytest.raises(ValueError, match="one price"):
        result.sensitivities("quotes").plot()


@pytest.mark.parametrize(
    "trade",
    [
        fd.American(fd.Put(200), 0.25),
        fd.Barrier(fd.Put(100), 0.5, lower=100),
        fd.European(fd.Put(110), 0),
    ],
)
def test_a_trade_that_ends_today_has_no_vega(trade):
    values, _ = rows(fd.price(local(), trade, fd.FullPDE()))
    assert not values.any()


def test_a_saved_model_has_the_same_rows(tmp_path):
    vols = np.round(ssvi(EXPIRIES, np.arange(80, 121, 4)), 3)  # the rounding softens the fit
    rounded = fd.VolSurface(spot=100, maturities=[0.25, 0.5], strikes=range(80, 121, 4), vols=vols)
    fd.save(model := fd.LocalVol(rounded), tmp_path / "model.json")
    before, after = (
        fd.price(m, PUT, fd.FullPDE()) for m in (model, fd.load(tmp_path / "model.json"))
    )
    np.testing.assert_array_equal(rows(after), rows(before))


def test_without_an_adjoint_single_quotes_are_refused_and_vega_is_not():
    @attrs.frozen
    class Quanto(fd.LocalVol):
        def mu(self, t, x, v):
            return [x[0] * -0.05 * self.volatility(t, x[0], v)]

    simulated = fd.price(local(), PUT, fd.FullMonteCarlo(paths=4096, steps=16), seed=0, workers=1)
    with pytest.raises(ValueError, match="MixedPDE or FullPDE"):
        simulated.sensitivities("quotes")
    exact = fd.price(local(), PUT, fd.FullPDE()).vega
    assert simulated.vega == pytest.approx(exact, rel=0.05)
    with pytest.raises(ValueError, match="unlike Quanto"):
        fd.price(Quanto(surface(carry=False)), PUT, fd.FullPDE()).sensitivities("quotes")


def test_the_map_has_a_cell_for_each_quote():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    table = fd.price(local(), PUT, fd.FullPDE()).sensitivities("quotes")
    cells = [np.ravel(row.get_array()) for row in table.plot(figure.subplots()).collections]
    assert 100 * np.ravel(cells) == pytest.approx(table.to_dict()["value"])
