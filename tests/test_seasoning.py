"""A seasoned contract, against the same one written with its past and against simple sums."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fdspde as fd
from fdspde.testing import check_contract

RATE = 0.05
FLAT = fd.BlackScholes(spot=100, vol=0.2, rate=RATE)
PAIR = fd.MultiAsset([FLAT, fd.BlackScholes(spot=50, vol=0.3, rate=RATE)], 0.5)
HESTON = fd.Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, vol_of_vol=0.4, rho=-0.7)
DATES = np.array([0.25, 0.5, 0.75, 1])
COUPONS = np.array([1.0, 2, 3, 4])
PUT = fd.Put(100)


def note(dates=DATES, **terms):
    return fd.Autocallable(
        dates, 125, COUPONS, coupon_barrier=95, memory=True, knock_in=85, strike=100, **terms
    )


def solved(contract, model=FLAT):
    return fd.price(model, contract, fd.FullPDE(), tolerance=0.05)


# Each takes the years elapsed and the spots on the dates that have passed, and gives a contract
# with the same one written with that past.


def european(elapsed, past):
    return fd.European(fd.Put([90, 100]), [1, 2]), fd.European(
        fd.Put([90, 100]), [1 - elapsed, 2 - elapsed]
    )


def american(elapsed, past):
    return fd.American(PUT, 1), fd.American(PUT, 1 - elapsed)


def bermudan(elapsed, past):
    return fd.Bermudan(PUT, DATES), fd.Bermudan(PUT, DATES[len(past) :] - elapsed)


def asian(elapsed, past, average="arithmetic"):
    return fd.Asian(PUT, DATES, average), fd.Asian(PUT, DATES - elapsed, average, past)


def geometric_asian(elapsed, past):
    return asian(elapsed, past, "geometric")


def forward_start(elapsed, past):
    fixing = past[1] if len(past) > 1 else None
    written = fd.ForwardStart(fd.Call(1), 0.5 - elapsed, 1 - elapsed, fixing)
    return fd.ForwardStart(fd.Call(1), 0.5, 1), written


def knock_in(elapsed, past):
    terms, knocked = {"lower": 85, "knock": "in", "rebate": 1}, any(past <= 85)
    return fd.Barrier(PUT, 1, **terms), fd.Barrier(PUT, 1 - elapsed, knocked=knocked, **terms)


def knock_out_in_a_window(elapsed, past):
    window, knocked = np.array([0.4, 0.8]), any(past[1:] <= 85)
    written = fd.Barrier(PUT, 1 - elapsed, 85, rebate=1, window=window - elapsed, knocked=knocked)
    return fd.Barrier(PUT, 1, 85, rebate=1, window=window), written


def knock_in_on_dates(elapsed, past):
    terms, dates = {"upper": 110, "knock": "in"}, DATES[len(past) :] - elapsed
    written = fd.Barrier(PUT, 1 - elapsed, dates=dates, knocked=any(past >= 110), **terms)
    return fd.Barrier(PUT, 1, dates=DATES, **terms), written


def autocallable(elapsed, past):
    missed = int(np.cumprod(past[::-1] < 95).sum())
    history = {"missed": missed, "knocked_in": any(past <= 85)}
    return note(monitoring="continuous"), note(DATES - elapsed, monitoring="continuous", **history)


def issuer_call(elapsed, past):
    now, later = autocallable(elapsed, past)
    amounts = [99, 98, 97, 96]
    return fd.IssuerCall(now, DATES, amounts), fd.IssuerCall(later, DATES - elapsed, amounts)


def delayed(elapsed, past):
    now, later = asian(elapsed, past)
    delay = fd.Curve([1, 2], [0.1, 0.5])  # maturity is on the very edge of the first bucket
    return fd.Delayed(now, delay), fd.Delayed(later, 0.1)


WRITTEN = [
    *(european, american, bermudan, asian, geometric_asian, forward_start, knock_in),
    *(knock_out_in_a_window, knock_in_on_dates, autocallable, issuer_call, delayed),
]
ELAPSED = st.sampled_from([0.1, 0.25, 1 / 3, 0.5, 0.7, 0.9])
SPOTS = st.lists(st.integers(75, 120), min_size=3, max_size=3)


def assert_equals_written(pair, elapsed, spots):
    past = np.array(spots, float)[: (elapsed > DATES).sum()]
    contract, written = pair(elapsed, past)
    ours = solved(fd.seasoned(contract, elapsed, dict(zip(DATES, past, strict=False))))
    theirs = solved(written)
    # Rounding in a state can move the nodes of its grid.
    assert ours.price == pytest.approx(theirs.price, abs=1e-4 if theirs.audit else 1e-9)
    assert ours.delta == pytest.approx(theirs.delta, abs=1e-4 if theirs.audit else 1e-9)
    assert (ours.audit is None) == (theirs.audit is None)


@pytest.mark.parametrize("pair", [bermudan, forward_start, knock_in, autocallable, issuer_call])
def test_a_built_in_contract_equals_the_one_written_with_its_past(pair):
    assert_equals_written(pair, 0.7, [112, 84, 100])


@pytest.mark.slow
@pytest.mark.parametrize("pair", WRITTEN)
@settings(max_examples=10)
@example(elapsed=0.7, spots=[112, 84, 100])
@given(elapsed=ELAPSED, spots=SPOTS)
def test_every_built_in_contract_does_so_after_any_past(pair, elapsed, spots):
    assert_equals_written(pair, elapsed, spots)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [european, american, autocallable, forward_start])
def test_the_mixed_method_takes_the_same_route(pair):
    contract, written = pair(0.625, np.array([112.0, 84.0]))
    later = fd.seasoned(contract, 0.625, {0.25: 112, 0.5: 84})
    ours, theirs = (fd.price(HESTON, one, tolerance=0.05, seed=0) for one in (later, written))
    assert (ours.paths, ours.nodes, ours.audit) == (theirs.paths, theirs.nodes, None)
    assert ours.price == pytest.approx(theirs.price, abs=1e-9)
    assert ours.to_dict().keys() == theirs.to_dict().keys()


def test_a_worst_of_note_takes_a_spot_for_each_asset():
    def worst_of(dates, **past):
        inner = fd.Autocallable(dates, 1, 2, 0.9, True, 0.7, 1, "continuous", **past)
        return fd.Rainbow(inner, [105, 50])

    fixings = pd.DataFrame({"a": [120, 110, 104], "b": [44, 34, 44]}, index=[0.25, 0.4, 0.5])
    later = fd.seasoned(worst_of(DATES), 0.625, fixings)
    written = worst_of(DATES - 0.625, missed=2, knocked_in=True)
    ours, theirs = (fd.price(PAIR, one, tolerance=0.2) for one in (later, written))
    assert (ours.price, ours.method, ours.audit) == (pytest.approx(theirs.price), "FullPDE", None)
    with pytest.raises(ValueError, match="fixings must have a spot for each of the model's 1"):
        solved(later)


@given(first=ELAPSED, spots=SPOTS)
def test_seasoning_twice_is_seasoning_once(first, spots):
    contract, fixings = note(monitoring="continuous"), dict(zip(DATES, spots, strict=False))
    once = fd.seasoned(contract, 0.95, fixings)
    rest = {t - first: spot for t, spot in fixings.items()}
    twice = fd.seasoned(fd.seasoned(contract, first, fixings), 0.95 - first, rest)
    assert (twice.state, twice.contract) == (once.state, contract)
    assert twice.schedule == pytest.approx(once.schedule)


def test_it_is_saved_loaded_and_pickled(tmp_path):
    later = fd.seasoned(fd.Delayed(note(), 0.1), 0.55, {0.25: 90, 0.5: 97})
    fd.save(later, tmp_path / "trade.json")
    for copy in (fd.load(tmp_path / "trade.json"), pickle.loads(pickle.dumps(later))):
        assert copy == later
        assert solved(copy).price == solved(later).price


def test_a_missing_fixing_is_named_on_the_clock_of_the_contract_given():
    with pytest.raises(ValueError, match=r"fixings has no entry for the date 0\.5,"):
        fd.seasoned(note(), 0.8, {0.25: 90, 0.5: np.nan, 0.75: 90})
    with pytest.raises(ValueError, match=r"the date 0\.2,"):
        fd.seasoned(fd.seasoned(note(), 0.3, pd.Series({0.25: 90})), 0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PUT, 0.1), "contract"),
        ((note(), -0.1), "elapsed"),
        ((note(), 0.3, [90]), "fixings must map"),
        ((note(), 0.3, {0.25: -1}), "fixings at 0.25"),
        ((note(), 0.3, {0.25: "high"}), "fixings at 0.25"),
        ((note(), 0.3, {"2026-01-05": 90}), "a time in fixings"),
        ((note(), 0.3, {0.25: 90, 0.25 + 1e-12: 91}), "two different entries"),
        ((note(), 0.3, {0.1: 90, 0.25: (90, 91)}), "as many values"),
        ((note(), 0.3, {0.25: (90, 91)}), "for one asset"),
        ((fd.European(PUT, [0.2, 1]), 0.3), "several maturities"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fd.seasoned(*arguments)


@pytest.mark.parametrize(
    ("contract", "elapsed", "fixings"),
    [
        (note(), 0.8, {0.25: 130}),  # the dates after the end need no fixing
        (fd.IssuerCall(note(), [0.5], 100), 0.3, {0.25: 130}),
        (fd.American(fd.Put([90, 110]), 1), 1.5, None),
        (fd.Barrier(PUT, 1, upper=120, rebate=3), 0.5, {0.1: 110, 0.2: 120, 0.3: 100}),
    ],
)
def test_a_trade_that_has_ended_is_worth_nothing(contract, elapsed, fixings):
    over = fd.seasoned(fd.seasoned(contract, elapsed, fixings), 1)
    result = fd.price(HESTON, over, seed=0)
    flows = result.cash_flows()
    numbers = result.price, result.error, result.delta, result.theta, result.vega
    assert not np.any([*numbers, flows.expected_life, result.sensitivity("rate").value])


def test_a_date_on_the_new_day_is_settled_at_its_fixing_or_else_at_the_spot():
    today = 0.1 * 2.5 + 1e-15
    assert solved(fd.seasoned(note(), today)).price == pytest.approx(
        solved(note(DATES - 0.25)).price
    )
    called = solved(fd.seasoned(note(), today, {0.25: 130}))
    assert (called.price, called.delta) == (101, 0)
    assert solved(fd.seasoned(fd.American(PUT, 1), 1, {1: 93})).price == 7
    assert solved(fd.seasoned(fd.Barrier(PUT, 1, lower=90, rebate=2), 0.5, {0.5: 89})).price == 2
    # The issuer may still call, and then pays the coupon once.
    assert solved(fd.seasoned(fd.IssuerCall(note(), [0.25], 50), today, {0.25: 96})).price == 51


def test_a_payment_that_is_fixed_counts_until_it_is_made():
    late = fd.Delayed(note(), 0.1)
    called = solved(fd.seasoned(late, 0.3, {0.25: 130}))
    assert called.price == pytest.approx(101 * np.exp(-RATE * 0.05))
    assert called.theta == pytest.approx(RATE * called.price)
    assert called.sensitivity("rate").value == pytest.approx(-0.05 * called.price)
    assert called.cash_flows().expected_life == pytest.approx(0.05)
    assert solved(fd.seasoned(late, 0.36, {0.25: 130})).price == 0

    for wrap in (lambda one, elapsed: one, lambda one, t: fd.IssuerCall(one, [0.3 - t], 50)):
        live = solved(fd.seasoned(wrap(late, 0), 0.3, {0.25: 96}))
        rest = solved(wrap(fd.Delayed(note(DATES - 0.3), 0.1), 0.3))
        assert live.price - rest.price == pytest.approx(np.exp(-RATE * 0.05))
        table = live.cash_flows(0.02).to_dict()
        first = [table[name][0] for name in ("observed", "time", "payment", "error")]
        assert first == pytest.approx([-0.05, 0.05, 1, 0])
        assert sum(table["value"]) == pytest.approx(live.price)


def test_a_book_takes_live_and_ended_trades_together():
    late = fd.Delayed(note(), 0.1)
    trades = {f"fixed at {x}": (2, fd.seasoned(late, 0.3, {0.25: x})) for x in (80, 96, 130)}
    trades["over"] = (1, fd.seasoned(note(), 0.3, {0.25: 130}))
    result = fd.price(FLAT, fd.Book(trades), tolerance=0.05, seed=0)
    for name, (_, contract) in trades.items():
        assert result.trades[name].price == pytest.approx(solved(contract).price, abs=0.1)
    table = result.cash_flows(0.05).to_dict()
    assert (table["time"][1], table["payment"][1]) == pytest.approx((0.05, 2 * (1 + 101)))


class MeanVariance(fd.Contract):
    schedule = (0.25, 0.5)
    state = {"total": 0.0}  # noqa: RUF012

    def settle(self, t, spot, v, total):
        return fd.Outcome(pay={0.25: 0, 0.5: 1}[t] * (total + spot), total=total + 100 * v[0])


def test_terms_that_read_v_need_its_past():
    with pytest.raises(ValueError, match=r"v has no entry for the date 0\.25"):
        fd.seasoned(MeanVariance(), 0.3, {0.25: 90})
    later = fd.seasoned(MeanVariance(), 0.3, {0.25: 90}, v={0.25: 0.09})
    result = fd.price(HESTON, later, fd.FullMonteCarlo(), tolerance=0.05, seed=0)
    assert abs(result.price - 100 - 9 * np.exp(-0.03 * 0.2)) <= result.error


class Ladder(fd.Contract):
    """Pays 1 for each period without a touch of 90. A touch of 80 ends it."""

    schedule = tuple(DATES)
    state = {"touched": False, "count": 0}  # noqa: RUF012
    touches = (
        fd.Touch(fd.Outcome(end=True), lower=80),
        fd.Touch(fd.Outcome(touched=True), lower=90),
    )

    def settle(self, t, spot, v, touched, count):
        count = count + ~touched
        return fd.Outcome(pay=count * (t == 1), touched=False, count=count)


def test_a_barrier_that_a_date_resets_is_monitored_again():
    fixings = {0.1: 89, 0.25: 95, 0.5: 95, 0.75: 88, 2: 10}
    assert fd.seasoned(Ladder(), 0.6, fixings).state == {"touched": False, "count": 1}
    assert fd.seasoned(Ladder(), 0.8, fixings).state == {"touched": True, "count": 1}


@pytest.mark.slow
def test_a_seasoned_contract_of_a_user_passes_its_check():
    check_contract(fd.seasoned(Ladder(), 0.6, {0.25: 95, 0.5: 95}))


def test_exercise_in_a_window_reads_the_time_as_it_was_written():
    class Shrinking(fd.Contract):
        schedule, exercise_window = (1,), (0.2, 0.8)

        def settle(self, t, spot, v):
            return fd.Outcome()

        def exercise(self, t, spot, v):
            return 10 - t

    prices = [solved(fd.seasoned(Shrinking(), elapsed)).price for elapsed in (0.1, 0.5, 0.8, 0.9)]
    assert prices == pytest.approx([9.8 * np.exp(-RATE * 0.1), 9.5, 9.2, 0])
