"""Cash flows by date, against closed forms and simulations that share no code with the package."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black_put
from scipy.optimize import brentq
from scipy.stats import norm

import fdspde as fd

RATE, VOL = 0.05, 0.2
DRIFT = RATE - VOL**2 / 2
FLAT = fd.BlackScholes(spot=100, vol=VOL, rate=RATE)
HESTON = fd.Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, vol_of_vol=0.4, rho=-0.7)
DATES = np.array([0.5, 1, 1.5])
NOTE = fd.Autocallable(
    DATES, trigger=105, coupon=3, coupon_barrier=90, memory=True, knock_in=75, strike=100
)
ROUGHLY = 0.01


def columns(result, tolerance=ROUGHLY):
    """The table as arrays, once it is seen to add up."""
    table = {name: np.array(own) for name, own in result.cash_flows(tolerance).to_dict().items()}
    assert table["value"].sum() == pytest.approx(np.sum(result.price), rel=1e-12, abs=1e-12)
    assert table["end_probability"].sum() == pytest.approx(np.size(result.price))
    return table


def assert_within(table, name, expected, slack=0.0):
    errors = table["error" if name == "value" else f"{name}_error"]
    np.testing.assert_array_less(np.abs(table[name] - expected), 1.5 * errors + slack + 1e-12)


def assert_pays_as_note(table, spots):
    """Compare with `NOTE` along spots by date and path."""
    alive, missed, paid, ended = np.ones(spots.shape[1], bool), 0, [], []
    for t, spot in zip(DATES, spots, strict=True):
        ends = (spot >= 105) | (t == DATES[-1])
        repaid = np.where(spot <= 75, spot, 100)
        paid.append(alive * ((spot >= 90) * 3 * (1 + missed) + ends * repaid))
        ended.append(alive & ends)
        alive, missed = alive & ~ends, np.where(spot >= 90, 0, missed + 1)
    for name, samples in (("payment", paid), ("end_probability", ended)):
        noise = 3 * np.std(samples, axis=1) / np.sqrt(spots.shape[1])
        assert_within(table, name, np.mean(samples, axis=1), noise)


def lognormal(normals):
    return 100 * np.exp(np.cumsum(DRIFT * 0.5 + VOL * np.sqrt(0.5) * normals, axis=0))


def touch_chance(level, t, drift=DRIFT):
    """The chance that the spot falls to a level by a time."""
    b, deviation = np.log(level / 100), VOL * np.sqrt(t)
    mirrored = np.exp(2 * drift * b / VOL**2) * norm.cdf((b + drift * t) / deviation)
    return norm.cdf((b - drift * t) / deviation) + mirrored


@pytest.mark.parametrize("method", [fd.MixedPDE(), fd.FullPDE(), fd.FullMonteCarlo(paths=4096)])
def test_a_note_with_memory_agrees_with_a_simulation(method):
    result = fd.price(FLAT, NOTE, method, seed=1)
    table = columns(result)
    assert_pays_as_note(table, lognormal(np.random.default_rng(0).normal(size=(3, 200_000))))
    assert table["time"].tolist() == DATES.tolist()
    assert table["value"] == pytest.approx(table["payment"] * np.exp(-RATE * DATES))
    assert table["end_probability_error"].max() <= ROUGHLY
    life = result.cash_flows(ROUGHLY).expected_life
    assert life == pytest.approx(table["end_probability"] @ DATES)


@pytest.mark.slow
def test_a_note_under_heston_agrees_with_a_simulation():
    rng, dt = np.random.default_rng(0), 0.5 / 64
    x, v, spots = np.zeros(100_000), np.full(100_000, 0.04), []
    for _ in range(3 * 64):
        z, own = rng.normal(size=(2, len(x))) * np.sqrt(np.maximum(v, 0) * dt)
        x = x + (0.03 - np.maximum(v, 0) / 2) * dt - 0.7 * z + np.sqrt(0.51) * own
        v = v + 2 * (0.05 - np.maximum(v, 0)) * dt + 0.4 * z
        spots.append(100 * np.exp(x))
    table = columns(fd.price(HESTON, NOTE, seed=0), tolerance=0.002)
    assert_pays_as_note(table, np.array(spots[63::64]))


def test_a_worst_of_note_agrees_with_a_simulation():
    common, *own = np.random.default_rng(0).normal(size=(3, 3, 200_000))
    worst = np.minimum(*(lognormal((common + z) / np.sqrt(2)) for z in own))
    result = fd.price(fd.MultiAsset([FLAT, FLAT], 0.5), fd.Rainbow(NOTE, [1, 1]), tolerance=0.1)
    assert_pays_as_note(columns(result), worst)


@settings(max_examples=3)
@given(level=st.floats(85, 99), maturity=st.floats(0.1, 0.6))
def test_a_rebate_is_paid_in_the_month_of_the_touch(level, maturity):
    touch = fd.Barrier(fd.Cash(0), maturity, lower=level, rebate=2)
    result = fd.price(FLAT, touch, fd.FullPDE())
    table = columns(result)
    times = table["time"]
    assert times[:-1] * 12 == pytest.approx(np.arange(1, len(times)))
    assert_within(table, "payment", 2 * np.diff(touch_chance(level, times), prepend=0))
    assert_within(table, "end_probability", np.diff([0, *touch_chance(level, times[:-1]), 1]))
    # Discounting the time of the touch is a change of drift.
    tilted = np.sqrt(DRIFT**2 + 2 * RATE * VOL**2)
    worth = 2 * (level / 100) ** ((DRIFT - tilted) / VOL**2) * touch_chance(level, times, tilted)
    assert_within(table, "value", np.diff(worth, prepend=0))
    life = maturity * np.mean(1 - touch_chance(level, maturity * np.arange(0.5, 4000) / 4000))
    flows = result.cash_flows(ROUGHLY)
    assert abs(flows.expected_life - life) < 1.5 * flows.expected_life_error


@pytest.mark.slow
def test_the_opening_of_a_window_and_a_dividend_have_rows_of_their_own():
    def above(level, t):
        return norm.cdf((np.log(100 / level) + DRIFT * t) / (VOL * np.sqrt(t)))

    late = fd.Barrier(fd.Cash(0), 0.15, upper=102, rebate=1, window=(0.1, 0.15))
    table = columns(fd.price(FLAT, late, fd.FullPDE()))
    assert table["time"].tolist() == [0.1, 0.15]
    assert_within(table, "end_probability", [above(102, 0.1), 1 - above(102, 0.1)])
    # After so large a dividend the call is worthless, so it is exercised if it is in the money.
    paying = fd.BlackScholes(spot=100, vol=VOL, rate=RATE, dividends=[(0.05, 40)])
    table = columns(fd.price(paying, fd.American(fd.Call(98), 0.08), fd.FullPDE()))
    assert table["time"].tolist() == [0.05, 0.08]
    assert_within(table, "end_probability", [above(98, 0.05), 1 - above(98, 0.05)])


@pytest.mark.slow
@pytest.mark.parametrize("method", [fd.MixedPDE(), fd.FullPDE()])
def test_a_bermudan_is_exercised_below_its_critical_spot(method):
    def waiting(spot):
        return np.exp(-RATE / 2) * black_put(spot * np.exp(RATE / 2), 105, VOL * np.sqrt(0.5))

    critical = brentq(lambda spot: 105 - spot - waiting(spot), 50, 105)
    early = norm.cdf((np.log(critical / 100) - DRIFT / 2) / (VOL * np.sqrt(0.5)))
    table = columns(fd.price(FLAT, fd.Bermudan(fd.Put(105), [0.5, 1]), method, seed=0), 0.002)
    assert_within(table, "end_probability", [early, 1 - early])


def exercise_chances(strike, months, steps=600):
    """The chance that an American put ends in each month, on a trinomial tree."""
    dt = 1 / 12 / steps
    h = VOL * np.sqrt(3 * dt)
    nodes = np.arange(-400, 401)
    mean, square = DRIFT * dt / h, (VOL**2 * dt + (DRIFT * dt) ** 2) / h**2
    moves = np.array([square - mean, 2 - 2 * square, square + mean]) / 2
    value = payoff = np.maximum(strike - 100 * np.exp(h * nodes), 0)
    stops, density, ended = [], 1.0 * (nodes == 0), []
    for _ in range(months * steps - 1):
        value = np.exp(-RATE * dt) * np.correlate(value, moves, "same")
        stops.append(payoff > value)
        value = np.maximum(value, payoff)
    for stop in reversed(stops):
        density = np.convolve(density, moves, "same")
        ended.append(density[stop].sum())
        density[stop] = 0
    return np.reshape([*ended, density.sum()], (months, steps)).sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(("strike", "method"), [(100, fd.MixedPDE()), (108, fd.FullPDE())])
def test_an_american_is_exercised_as_on_a_tree(strike, method):
    table = columns(fd.price(FLAT, fd.American(fd.Put(strike), 0.5), method, seed=0))
    assert_within(table, "end_probability", exercise_chances(strike, 6))
    assert table["end_probability_error"].max() < 0.05


def test_an_issuer_calls_a_dear_bond_and_pays_late():
    bond = fd.Autocallable(DATES, trigger=1e6, coupon=10, coupon_barrier=0)
    contract = fd.Delayed(fd.IssuerCall(bond, [1], 100), 0.1)
    result = fd.price(FLAT, contract, fd.FullPDE())
    table = columns(result)
    assert table["observed"].tolist() == DATES.tolist()
    assert table["time"] == pytest.approx(DATES + 0.1)
    assert table["payment"] == pytest.approx([10, 110, 0], abs=1e-3)
    assert table["value"] == pytest.approx(table["payment"] * np.exp(-RATE * table["time"]))
    assert result.cash_flows(ROUGHLY).expected_life == pytest.approx(1.1)


def test_random_rates_discount_each_path_by_its_own():
    class Coupons(fd.Contract):
        schedule = (1, 2)

        def settle(self, t, spot, v):
            return fd.Outcome(pay=spot)

    model = fd.HestonHullWhite(
        spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.5,
        rate_reversion=0.1, rate_vol=0.02, rate_rho=0.6,
    )  # fmt: skip
    table = columns(fd.price(model, Coupons(), fd.FullMonteCarlo(), tolerance=0.3, seed=0), 0.001)
    assert_within(table, "value", [100, 100])
    # The spot rises with the rate, so its mean is above its forward.
    assert table["payment"][1] - table["payment_error"][1] > 100 * np.exp(0.06)


def test_a_lone_payment_is_the_price_for_each_strike_maturity_and_spot():
    surface = fd.European(fd.Put([90, 110]), [0, 1])
    result = fd.price(FLAT, surface, fd.MixingSolution(), seed=0).at([95, 100])
    table = columns(result)
    assert table["value"].tolist() == result.price.ravel().tolist()
    assert table["payment"] == pytest.approx(table["value"] * np.exp(RATE * table["time"]))
    assert table["spot"].tolist() == [95] * 4 + [100] * 4
    assert table["strike"].tolist() == [90, 110] * 4
    assert result.cash_flows().expected_life.tolist() == [[[0, 0], [1, 1]]] * 2


@pytest.mark.parametrize(
    ("contract", "paid"),
    [
        (fd.American(fd.Put(150), 1), 50),
        (fd.Barrier(fd.Call(100), 1, lower=101, rebate=2), 2),
        (fd.Autocallable([0, 1], trigger=100, coupon=3), 103),
    ],
)
def test_a_contract_that_ends_today_has_one_row(contract, paid):
    table = columns(fd.price(FLAT, contract, fd.FullPDE()))
    assert (table["time"].tolist(), table["payment"].tolist()) == ([0], [paid])


def test_dates_that_pay_nothing_stay_at_zero():
    asian = fd.Asian(fd.Call([95, 105]), [0, 0.25, 0.5])
    result = fd.price(FLAT, asian, fd.FullMonteCarlo(), tolerance=0.05, seed=0)
    table = columns(result)
    assert table["value"].reshape(2, 3)[:, :2].tolist() == [[0, 0]] * 2
    assert table["error"][2::3] == pytest.approx(result.error, rel=0.5)


@pytest.mark.slow
def test_by_default_a_cheap_table_is_sharper_than_the_default_tolerance():
    table = columns(fd.price(FLAT, NOTE, fd.FullPDE()), tolerance=None)
    assert table["end_probability_error"].max() < 0.001
    called = norm.cdf((np.log(100 / 105) + DRIFT / 2) / (VOL * np.sqrt(0.5)))
    assert table["end_probability"][0] == pytest.approx(called, abs=1e-4)


def test_full_pde_gives_the_same_table_for_any_seed():
    tables = [fd.price(FLAT, NOTE, fd.FullPDE(), seed=seed).cash_flows(ROUGHLY) for seed in (1, 2)]
    assert tables[0].to_dict() == tables[1].to_dict()
    assert "end_probability" in repr(tables[0])
    assert "<table>" in tables[0]._repr_html_()


def test_tables_add_up_by_date():
    results = [fd.price(FLAT, one, fd.FullPDE()) for one in (NOTE, fd.European(fd.Put(90), 1))]
    note, put = (result.cash_flows(ROUGHLY) for result in results)
    total = fd.CashFlowTable._total("A book", [(2, note), (-3, put)])
    expected = 2 * np.array(note.to_dict()["value"]) - [0, 3 * results[1].price, 0]
    assert total.to_dict()["value"] == pytest.approx(expected)
    assert "end_probability" not in total.to_dict()


def test_a_bad_or_unmet_tolerance_is_reported():
    result = fd.price(FLAT, NOTE, fd.FullPDE(), max_work=2e7)
    with pytest.raises(ValueError, match="tolerance"):
        result.cash_flows(0)
    with pytest.warns(fd.AccuracyWarning, match="cash flows.*max_work"):
        result.cash_flows(1e-6)
