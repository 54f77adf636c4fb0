"""Surfaces from option chains and from FX quotes, and the dates that come with them."""

import datetime as dt
import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markets import ssvi
from oracles import black_call, black_put
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

import fdspde as fd
from fdspde.pricing.market.carry import Carry

TODAY = pd.Timestamp("2026-01-05")
RATE, YIELD = 0.04, 0.015


def european_chain(days=(7, 91, 365), step=0.25, spread=0.02, rate=RATE, payout=YIELD):
    """Calls and puts on a spot of 100 under a skewed surface, with prices in cents."""
    rows = []
    for day in days:
        t = day / 365
        forward, discount = 100 * np.exp((rate - payout) * t), np.exp(-rate * t)
        for strike in np.unique((100 * np.exp(0.2 * t**0.5 * np.arange(-4, 3, step))).round(1)):
            vol = ssvi(t, 100 * strike / forward)
            for kind, black in (("call", black_call), ("put", black_put)):
                price = discount * black(forward, strike, vol * t**0.5)
                half = spread * (0.5 + price / 10)
                sides = max(np.floor(100 * (price - half)), 0), np.ceil(100 * (price + half))
                expiry = (TODAY + pd.Timedelta(days=day)).date().isoformat()
                rows.append((expiry, strike, kind, *np.divide(sides, 100), price, vol))
    return pd.DataFrame(rows, columns=["expiry", "strike", "kind", "bid", "ask", "price", "vol"])


def columns(table, **changes):
    names = {"maturities": "expiry", "strikes": "strike", "kinds": "kind"}
    names |= {} if "prices" in changes else {"bid": "bid", "ask": "ask"}
    return {name: table.get(column) for name, column in names.items()} | {"today": TODAY} | changes


class Unfitted(fd.VolSurface):
    """What a constructor would have fitted, which takes most of its time."""

    def __init__(self, *, progress, **arguments):
        vars(self).update(arguments)

    def carry(self):
        return Carry(self.spot, self.rate, self.dividend_yield, self.dividends, 5)


def prepared(table, **changes):
    return Unfitted.from_prices(**columns(table, **changes))


@cache
def small_chain():
    return european_chain(days=(91, 365), step=0.5)


def test_a_dirty_chain_gives_the_surface_that_made_it_and_says_what_it_dropped():
    clean = european_chain()
    faults = {
        "incomplete": {"expiry": None},
        "expired": {"expiry": "2026-01-05"},
        "no price": {"bid": 0.0, "ask": 0.0},
        "no bid": {"bid": np.nan},
        "no ask": {"ask": 0.0},
        "crossed": {"bid": 9.0, "ask": 8.0},
        "one tick": {"bid": 0.01, "ask": 0.01},
        "no implied volatility": {"bid": 200.0, "ask": 201.0, "strike": 91.05},
        "stale": {"bid": 6.0, "ask": 6.1},
        "repeated": {},
    }
    put = clean[(clean.kind == "put") & (clean.expiry == "2027-01-05") & (clean.strike == 90.5)]
    table = pd.concat([clean, *(put.assign(**fault) for fault in faults.values())])
    surface = fd.VolSurface.from_prices(**columns(table))

    assert list(surface.dropped[len(clean) :]) == list(faults)
    assert set(surface.dropped[: len(clean)]) == {"", "in the money", "no bid"}
    assert "1 stale" in repr(surface)
    assert np.array_equal(np.isnan(surface.errors), surface.dropped != "")
    assert surface.missed.sum() <= 1
    assert surface.spot == pytest.approx(100, abs=0.01)
    assert surface.forward(1) == pytest.approx(100 * np.exp(RATE - YIELD), abs=0.01)
    core = clean[(clean.price > 0.2) & (surface.dropped[: len(clean)] == "")]
    fitted = surface.implied_vol(fd.years(core.expiry, TODAY), core.strike)
    assert fitted == pytest.approx(core.vol, abs=0.001)


@given(
    rate=st.floats(-0.02, 0.3),
    payout=st.floats(-0.05, 0.2),
    scale=st.sampled_from([1e-2, 1, 1e3]),
    seed=st.integers(0, 9),
)
def test_exact_prices_give_back_their_market_in_any_order_and_currency(rate, payout, scale, seed):
    table = european_chain((30, 200), 1, 0, rate, payout).sample(frac=1, random_state=seed)
    found = prepared(table, strikes=scale * table.strike, prices=scale * table.price)
    assert found.spot == pytest.approx(100 * scale, rel=1e-6)
    assert [found.rate(0.3), found.dividend_yield(9)] == pytest.approx([rate, payout], abs=1e-5)
    used = found._dropped == ""
    assert used.sum() == len(table) / 2
    assert found.vols[used] == pytest.approx(table.vol[used], abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_stale_rows_move_neither_the_forwards_nor_the_rate(seed):
    table, rng = european_chain(days=(3, 7, 30, 91, 365), step=0.2), np.random.default_rng(seed)
    stale = rng.random(len(table)) < 0.08
    factors = np.where(stale, rng.choice([0.6, 0.75, 1.3, 1.6], len(table)), 1)
    found = prepared(table, bid=table.bid * factors, ask=table.ask * factors)
    times = np.array([3, 30, 365]) / 365
    assert found.carry().forwards(times) == pytest.approx(100 * np.exp(0.025 * times), abs=0.01)
    assert [found.rate(t) for t in times] == pytest.approx([RATE] * 3, abs=0.003)
    used = (found._dropped == "") & (table.price > 0.2)
    assert not (stale & used).any()
    assert np.sum(~stale & (found._dropped == "stale")) <= 2


def test_options_in_the_money_may_all_be_stale_from_one_earlier_spot():
    table = european_chain(days=(30, 365), step=0.1)
    signs = np.where(table.kind == "call", 1, -1)
    distances = signs * np.log(100 / table.strike) / (0.2 * fd.years(table.expiry, TODAY) ** 0.5)
    change = 2 * signs * (distances > 0.7)
    found = prepared(table, bid=table.bid + change, ask=table.ask + change)
    assert found.carry().forwards(1) == pytest.approx(100 * np.exp(RATE - YIELD), abs=0.01)
    assert "stale" not in found._dropped


def test_an_expiry_that_was_quoted_at_another_spot_gets_a_warning():
    table = european_chain(days=(30, 73, 91, 365), step=1)
    scale = np.where(table.expiry == "2026-03-19", 1.02, 1)
    with pytest.warns(fd.AccuracyWarning, match="forward at maturity 0.2 is out of line"):
        prepared(table, strikes=scale * table.strike, prices=scale * table.price)


def test_a_spot_that_is_out_of_step_is_replaced_and_one_in_step_is_kept():
    table = european_chain()
    assert prepared(table, spot=100.05).spot == 100.05
    with pytest.warns(UserWarning, match="spot=101 is out of step"):
        found = prepared(table, spot=101)
    assert found.spot == pytest.approx(100, abs=0.01)
    assert abs(found.dividend_yield(0) - YIELD) < 0.01


@pytest.mark.parametrize(("days", "spot"), [((91, 182, 365), None), ((91, 182), 100)])
def test_a_dividend_after_the_first_expiry_does_not_move_the_spot(days, spot):
    table = european_chain(days, payout=0)
    scale = np.where(table.expiry == table.expiry.min(), 1, 0.95)
    found = prepared(table, strikes=scale * table.strike, prices=scale * table.price, spot=spot)
    assert found.spot == pytest.approx(100)


def test_a_given_yield_is_used_and_gets_a_warning_if_parity_contradicts_it():
    prepared(small_chain(), spot=100, rate=RATE, dividend_yield=YIELD)
    with pytest.warns(UserWarning, match="contradict put-call parity at 2 of 2 expiries"):
        found = prepared(small_chain(), spot=100, rate=RATE, dividend_yield=0.025)
    assert found.dividend_yield == 0.025


def test_cash_dividends_by_date_leave_the_rest_to_the_yield():
    table = small_chain()
    dividends = {"2025-12-01": 5.0, dt.date(2026, 7, 6): 1.0}
    found = prepared(table, prices=table.price, spot=100, dividends=dividends)
    assert found.dividends == ((182 / 365, 1.0),)
    assert found.carry().forwards(1) == pytest.approx(100 * np.exp(RATE - YIELD))
    assert found.dividend_yield(0.9) == pytest.approx(YIELD - 0.01 / 0.75, abs=3e-4)


def test_a_chain_without_pairs_needs_its_market_and_one_of_calls_uses_them_all():
    calls = small_chain().query("kind == 'call'")
    with pytest.raises(ValueError, match=r"no strike has both .* give spot and rate"):
        prepared(calls, spot=100)
    found = prepared(calls, prices=calls.price, spot=100, rate=RATE, dividend_yield=YIELD)
    assert found.vols == pytest.approx(calls.vol)


def test_an_expiry_without_pairs_takes_its_forward_from_the_others():
    table = european_chain(days=(30, 91, 182, 365), step=1)
    table = table[(table.kind == "put") | table.expiry.isin(["2026-02-04", "2026-07-06"])]
    found = prepared(table, prices=table.price)
    used = found._dropped == ""
    assert found.vols[used] == pytest.approx(table.vol[used], abs=1e-5)
    assert len(set(table.expiry[used])) == 4


@pytest.mark.parametrize("tick", [0.01, 0.05])
def test_rounded_prices_are_met_within_their_rounding(tick):
    table = european_chain(days=(14, 91), step=0.4)
    prices = tick * np.maximum((table.price / tick).round(), 1)
    surface = fd.VolSurface.from_prices(**columns(table, prices=prices, rate=RATE))
    assert not surface.missed.any()
    assert "stale" not in surface.dropped


def test_a_rate_that_is_undetermined_or_contradicted_gets_a_warning():
    with pytest.warns(fd.AccuracyWarning, match="hardly determines the interest rate"):
        prepared(european_chain(days=[3]))
    assert prepared(european_chain(days=[3]), rate=0.03).rate == 0.03
    with pytest.warns(UserWarning, match=r"rate is 0.00% .* parity gives 4.0"):
        prepared(small_chain(), rate=0)


def test_a_chain_that_is_mostly_noise_gets_a_warning():
    table = european_chain(days=[365], step=0.05)
    noisy = table.price * np.random.default_rng(0).lognormal(0, 0.05, len(table))
    with pytest.warns(fd.AccuracyWarning, match="dropped as stale"):
        prepared(table, prices=noisy, spot=100, rate=RATE, dividend_yield=YIELD)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {"bid": t.ask, "ask": t.bid}, "swapped"),
        (lambda t: {"kinds": t.kind.map({"call": "P", "put": "C"})}, "wrong way round"),
        (lambda t: {"bid": 100 * t.bid, "ask": 100 * t.ask}, "unit of the strikes"),
        (lambda t: {"strikes": 1000 * t.strike}, "unit of the strikes"),
        (lambda t: {"kinds": t.kind == "call"}, "kinds must be 'call' or 'put'"),
        (lambda t: {"strikes": t.strike[1:]}, r"one entry an option.* strikes \(55,\)"),
        (lambda t: {"strikes": t[["strike"]]}, "one entry an option"),
        (lambda t: {"strikes": (10 * t.strike).map("{:,.1f}".format)}, "'1,000.0'.*thousands=','"),
        (lambda t: {"bid": t.bid.astype(str).replace("0.0", "-")}, "bid has the text '-'"),
        (lambda t: {"maturities": "05/10/2026"}, "day or the month may come first"),
        (lambda t: {"maturities": "1M", "today": None}, "has the tenor '1M'"),
        (lambda t: {"bid": "$" + t.bid.astype(str)}, "remove any currency sign"),
        (lambda t: {"maturities": 20260405}, "looks like days or a date"),
        (lambda t: {"today": None}, "maturities has dates, so give today"),
        (lambda t: {"today": "2030-01-01"}, "no usable row: 56 expired"),
        (lambda t: {"ask": None}, "either bid and ask, or prices"),
        (lambda t: {"prices": t.price, "bid": t.bid}, "either bid and ask, or prices"),
        (lambda t: {"dividend_yield": 0.01}, "give spot and rate"),
        (lambda t: {"american": "no"}, "american must be"),
    ],
)
def test_a_wrong_column_is_refused_with_its_cause(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        prepared(small_chain(), **change(small_chain()))


@pytest.mark.parametrize(
    "options",
    [{"dtype": str}, {"parse_dates": ["expiry"]}, {"dtype_backend": "numpy_nullable"}],
    ids=str,
)
def test_columns_are_read_as_pandas_gives_them_and_are_not_modified(options):
    table = small_chain().assign(kind=lambda t: t.kind.map({"call": " C", "put": "Put"}))
    table.loc[3, ["expiry", "strike", "kind", "bid"]] = None
    read = pd.read_csv(io.StringIO(table.to_csv()), **options)
    before = read.copy()
    assert np.array_equal(prepared(read).vols, prepared(table).vols, equal_nan=True)
    assert read.equals(before)


def tree_chain(vol, rate, payout, maturities, dividend=None, steps=400):
    """American and European prices on a spot of 100, by a binomial tree with a smooth end."""
    tables = []
    for t in maturities:
        strikes = np.tile((100 * np.exp(vol * t**0.5 * np.linspace(-2, 2, 9))).round(1), 2)
        signs, step = np.repeat([1, -1], 9), t / steps
        move, growth = vol * step**0.5, np.exp((rate - payout) * step)
        up = (growth - np.exp(-move)) / (2 * np.sinh(move))
        spots = 100 * np.exp(move * np.arange(-steps - 99, steps + 100, 2))[:, None]
        calls = black_call(spots * growth, strikes, move)
        values = np.stack([calls - (signs < 0) * (spots * growth - strikes)] * 2)
        for i in range(steps - 1, -1, -1):
            values *= np.exp(-rate * step)
            if dividend and i == round(dividend[0] / step):
                values[0] = np.maximum(values[0], signs * (spots - strikes))
                values = CubicSpline(spots[:, 0], values, axis=1)(
                    np.maximum(spots[:, 0] - dividend[1], spots[0])
                )
            values[0] = np.maximum(values[0], signs * (spots - strikes))
            if i:
                values = up * values[:, 1:] + (1 - up) * values[:, :-1]
                spots = spots[1:] * np.exp(-move)
        american, european = values[:, len(spots) // 2]
        kinds = np.where(signs > 0, "C", "P")
        table = {"strike": strikes, "kind": kinds, "american": american, "european": european}
        tables.append(pd.DataFrame(table).assign(expiry=t))
    return pd.concat(tables)


@pytest.mark.parametrize(
    ("vol", "rate", "payout", "maturities", "market"),
    [
        (0.25, 0.05, 0, (0.1, 0.5, 2), {}),
        (0.15, 0.08, 0, (0.25, 1.5), {"spot": 100}),
        (0.2, 0.02, 0.07, (0.25, 2), {"spot": 100}),
        (0.8, 0.1, 0.02, (1,), {"spot": 100, "rate": 0.1}),
        (0.35, 0.05, 0.05, (0.5,), {}),
        (0.35, 0.05, 0, (0.5,), {}),
        (0.3, 0.06, 0.02, (1,), {"spot": 100, "rate": 0.06, "dividend_yield": 0.02}),
    ],
)
def test_american_prices_give_back_their_flat_volatility(vol, rate, payout, maturities, market):
    table = tree_chain(vol, rate, payout, maturities)
    found = prepared(table, prices=table.american, american=True, **market)
    assert np.sum(found._dropped == "") == len(table) / 2
    assert np.nanmax(np.abs(found.vols - vol)) < 0.001
    assert found.spot == pytest.approx(100, abs=0.1)


def test_american_prices_with_a_cash_dividend_give_the_european_volatilities():
    table = tree_chain(0.25, 0.04, 0, (0.2, 0.5, 1), dividend=(0.4, 3.0))
    market = {"spot": 100, "dividends": {0.4: 3.0}}
    found = prepared(table, prices=table.american, american=True, **market)
    wanted = prepared(table, prices=table.european, **market)
    assert np.nanmax(np.abs(found.vols - wanted.vols)) < 0.001
    with pytest.warns(fd.AccuracyWarning, match="dividend of about .* 0.2 and 0.5; give dividends"):
        prepared(table, prices=table.american, american=True, spot=100, rate=0.04)


@pytest.mark.parametrize(("rate", "payout"), [(0.05, 0.02), (0.02, 0.06)])
def test_one_american_expiry_with_a_yield_asks_for_the_spot(rate, payout):
    table = tree_chain(0.3, rate, payout, (1,), steps=100)
    with pytest.warns(fd.AccuracyWarning, match="does not show the spot"):
        prepared(table, prices=table.american, american=True)


def test_american_puts_alone_leave_out_those_that_are_about_to_be_exercised():
    puts = tree_chain(0.2, 0.06, 0, (1,)).query("kind == 'P'")
    found = prepared(puts, prices=puts.american, american=True, spot=100, rate=0.06)
    assert list(found._dropped) == [""] * 5 + ["no implied volatility"] * 4
    assert found.vols[:5] == pytest.approx(0.2, abs=0.001)


@pytest.mark.parametrize("style", ["American", "European"])
def test_prices_that_are_given_as_of_the_other_style_get_a_warning(style):
    table = tree_chain(0.25, 0.05, 0, (0.25, 0.5, 1), steps=100)
    prices, american = table[style.lower()], style != "American"
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        prepared(
            table, bid=prices - 0.01, ask=prices + 0.01, spot=100, rate=0.05, american=american
        )
    assert any(f"look {style}" in str(warning.message) for warning in caught)


NEW_YORK = pd.Timestamp("2026-03-20 16:00", tz="America/New_York")


@pytest.mark.parametrize(
    ("date", "today", "days"),
    [
        (dt.date(2026, 3, 20), dt.date(2026, 3, 1), 19),
        (np.datetime64("2026-03-20"), np.datetime64("2026-03-01T00:00:00.000000000"), 19),
        ("2026-03-20", "2026-03-01 15:45", 19),
        ("20260320", "2026/3/1", 19),
        (pd.Timestamp("2026-03-20"), pd.Timestamp("2026-03-01 22:00", tz="America/New_York"), 19),
        ("2026-03-20T12:00", dt.date(2026, 3, 1), 19.5),
        (dt.datetime(2026, 3, 20, 16), "2026-03-20T10:00:00", 0.25),
        (NEW_YORK, "2026-03-20 10:00", 0.25),
        (NEW_YORK, "2026-03-20T14:00:00Z", 0.25),
        ("2026-03-21T05:00+09:00", NEW_YORK, 0),
        (NEW_YORK, pd.Timestamp("2026-03-01 16:00", tz="America/New_York"), 19 - 1 / 24),
        ("2025-03-01", "2026-03-01", -365),
    ],
)
def test_years_are_actual_days_over_365(date, today, days):
    assert fd.years(date, today) == pytest.approx(days / 365, abs=1e-15)
    for column in (
        [date, None],
        pd.Series([date, None]),
        pd.Series([date, None], dtype="category"),
    ):
        assert fd.years(column, today) == pytest.approx([days / 365, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("dates", "today", "message"),
    [
        ("05/10/2019", "2019-01-01", "dates has '05/10/2019'.* day or the month"),
        ("2019-10-05", "1.2.2019", "today has '1.2.2019'.* day or the month"),
        ("2019-13-05", "2019-01-01", "month must be in 1..12"),
        ([43743], "2019-01-01", "must be given as dates"),
        ("2019-10-05", None, "today must be a date"),
        ("2019-10-05", ["2019-01-01"] * 2, "today must be a single date"),
    ],
)
def test_what_is_no_date_is_refused(dates, today, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fd.years(dates, today)


YEN = {
    "spot": 150,
    "rate": 0.005,
    "dividend_yield": 0.045,
    "maturities": [0.25, 2],
    "atm": [0.09, 0.1],
    "risk_reversals": {25: [-0.01, -0.015], 10: [-0.019, -0.03]},
    "butterflies": {25: [0.003, 0.004], 10: [0.009, 0.0155]},
}

# The strikes at two years by QuantLib 1.44's BlackDeltaCalculator.
# examples/benchmarks/records.py prints them.
QUANTLIB_STRIKES = {
    ("spot", False): [112.25027, 127.50055, 139.859073, 151.732832, 166.584266],
    ("forward", False): [111.179828, 126.054046, 139.859073, 153.238609, 167.818074],
    ("spot", True): [111.175709, 125.945423, 137.089678, 150.279399, 165.640117],
    ("forward", True): [110.159206, 124.618507, 137.089678, 151.880006, 166.908266],
}


@pytest.mark.parametrize(("delta", "adjusted"), QUANTLIB_STRIKES)
def test_the_strikes_of_deltas_agree_with_quantlib(delta, adjusted):
    found = Unfitted.from_deltas(**YEN, delta=["spot", delta], premium_adjusted=adjusted)
    assert found.strikes[1] == pytest.approx(QUANTLIB_STRIKES[delta, adjusted], abs=1e-6)
    assert found.vols[1] == pytest.approx([0.1305, 0.1115, 0.1, 0.0965, 0.1005])


@given(vol=st.floats(0.005, 0.3), t=st.floats(0.003, 5), size=st.integers(1, 35))
def test_a_strike_has_the_premium_adjusted_delta_that_was_asked_for(vol, t, size):
    flat = {"atm": vol, "risk_reversals": {size: 0}, "butterflies": {size: 0}}
    found = Unfitted.from_deltas(
        spot=1, maturities=t, **flat, delta="forward", premium_adjusted=True
    )
    strikes, deviation = found.strikes[0], vol * t**0.5
    d2 = -np.log(strikes) / deviation - deviation / 2
    calls, puts = strikes * ndtr(d2), strikes * ndtr(-d2)
    assert [puts[0], puts[1], calls[2]] == pytest.approx([size / 100, calls[1], size / 100])


def test_a_surface_from_deltas_meets_its_quotes_with_dates_forwards_and_gaps():
    quotes = YEN | {"maturities": ["2026-04-05", "2028-01-05"], "dividend_yield": 0}
    quotes["risk_reversals"] = {0.25: [-0.01, -0.015], 0.1: [None, -0.03]}
    surface = fd.VolSurface.from_deltas(
        **quotes, today=TODAY, forwards=[148.5, 138.5], at_the_money=["spot", "forward"]
    )
    assert surface.quotes["strikes"][:, 2] == pytest.approx([150, 138.5])
    assert list(surface.dropped[0]) == ["incomplete", "", "", "", "incomplete"]
    assert np.nanmax(np.abs(surface.errors)) < 5e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"atm": [9, 10]}, "atm=9.5 looks like a percentage"),
        ({"atm": [0.1] * 3}, "atm must have one entry for each of 2"),
        ({"risk_reversals": {25: [-1, -1.5], 10: [-1.9, -3]}}, "0.35 vol points"),
        ({"butterflies": {25: [0.3, 0.4], 10: [0.9, 1.5]}}, "0.35 vol points"),
        ({"butterflies": {25: [0.003, 0.004]}}, "same deltas"),
        ({"butterflies": [0.003, 0.004]}, "must map deltas"),
        ({"butterflies": {75: 0}}, "below 50"),
        ({"delta": "fwd"}, "delta must be one of"),
        ({"maturities": [0.25, 35]}, "no strike has a delta of -25% at maturity 35"),
        ({"maturities": [0.25, 25], "atm": 0.35, "premium_adjusted": True}, "no strike has"),
    ],
)
def test_wrong_fx_quotes_are_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Unfitted.from_deltas(**YEN | change)
