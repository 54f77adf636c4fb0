"""A book against its trades priced one by one, against closed forms, and on any workers."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdspde as fd
from fdspde.pricing.books import tasks

HESTON = fd.Heston(spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7)
FLAT = fd.BlackScholes(spot=100, vol=0.25, rate=0.03)
PUT = fd.European(fd.Put(100), 1)
PAIR = fd.MultiAsset([FLAT, fd.BlackScholes(spot=50, vol=0.3, rate=0.03)], [[1, 0.5], [0.5, 1]])


def note(dates, trigger=100, knock_in=70, **terms):
    schedule = np.arange(1, dates + 1) / 2
    return fd.Autocallable(schedule, trigger, coupon=3, knock_in=knock_in, strike=100, **terms)


NOTES = fd.Book({"a": (2, note(2)), "b": (-3, note(4, 105, 60)), "c": (1, note(3, memory=True))})


def bundles(result):
    return sorted(sorted(lot.trades) for lot in result._lots())


def total(result, quantity):
    return sum(q * quantity(result.trades[name]) for name, (q, _) in result.book.trades.items())


def assert_as_alone(model, book, method=None, tolerance=0.03):
    result = fd.price(model, book, method, tolerance=tolerance, seed=0)
    for name, (_, contract) in book.trades.items():
        own = result.trades[name]
        alone = fd.price(model, contract, method, tolerance=tolerance, seed=1)
        assert own.contract is contract
        assert own.error <= tolerance
        assert abs(own.price - alone.price) <= own.error + alone.error, name
        assert np.all(abs(own.delta - alone.delta) <= 1.5 * (own.delta_error + alone.delta_error))
    return result


@pytest.fixture(scope="module")
def notes():
    return fd.price(HESTON, NOTES, tolerance=0.05, seed=0)


@settings(max_examples=4)
@given(
    st.lists(
        st.tuples(st.floats(-5, 5), st.floats(70, 140), st.floats(0.2, 2), st.booleans()),
        min_size=2,
        max_size=5,
    )
)
def test_a_book_of_vanillas_has_the_closed_form(trades):
    book, exact = {}, 0.0
    for k, (quantity, strike, maturity, is_call) in enumerate(trades):
        payoff = (fd.Call if is_call else fd.Put)(strike)
        book[str(k)] = quantity, fd.European(payoff, maturity)
        exact += quantity * fd.black_scholes(
            payoff, spot=100, maturity=maturity, volatility=0.25, rate=0.03
        )
    result = fd.price(FLAT, fd.Book(book), tolerance=0.005, seed=0)
    assert abs(result.price - exact) <= result.error + 1e-12


def test_notes_share_a_solve_and_agree_with_the_full_pde(notes):
    assert bundles(notes) == [["a", "b", "c"]]
    exact = fd.price(HESTON, NOTES, fd.FullPDE(), tolerance=0.02)
    for name, own in notes.trades.items():
        assert abs(own.price - exact.trades[name].price) <= own.error + exact.trades[name].error
    assert abs(notes.delta - exact.delta) <= notes.delta_error + exact.delta_error
    assert exact.stderr == 0


def test_the_totals_are_the_sums_of_the_trades(notes):
    for name in ("price", "delta", "gamma", "theta"):
        expected = total(notes, lambda own, name=name: getattr(own, name))
        assert getattr(notes, name) == pytest.approx(expected, rel=1e-7), name
    moved = notes.at([95, 105])
    assert moved.price == pytest.approx(total(notes, lambda own: own.at([95, 105]).price))
    assert moved.to_dict()["spot"] == [95, 105] * 3


def test_cash_flows_add_up_over_trades_and_to_the_price(notes):
    flows = notes.cash_flows(0.02).to_dict()
    assert flows["time"] == [0.5, 1, 1.5, 2]
    assert sum(flows["value"]) == pytest.approx(notes.price)
    alone = fd.price(HESTON, note(4, 105, 60), fd.FullPDE(), tolerance=0.1)
    last = alone.cash_flows(0.02).to_dict()
    errors = flows["payment_error"][-1] + 3 * last["payment_error"][-1]
    assert flows["payment"][-1] == pytest.approx(-3 * last["payment"][-1], abs=errors)
    assert notes.trades["a"].cash_flows(0.02).to_dict()["time"] == [0.5, 1]


def test_the_table_has_a_row_for_each_trade(notes):
    table = notes.to_dict()
    assert table["name"] == ["a", "b", "c"]
    assert table["price"] == [own.price for own in notes.trades.values()]
    assert sum(table["value"]) == pytest.approx(notes.price)
    assert repr(notes).startswith("3 trades at spot 100: value")
    assert pickle.loads(pickle.dumps(notes)).price == notes.price


@pytest.mark.parametrize("contract", [PUT, fd.Bermudan(fd.Put(100), [0.5, 1])])
def test_noise_adds_up_in_one_direction_and_cancels_in_the_other(contract):
    method = fd.MixedPDE(paths=256, steps=4, nodes=30)
    for quantity in (1, -1):
        book = fd.Book({"a": (1, contract), "b": (quantity, contract)})
        result = fd.price(HESTON, book, method, seed=0)
        assert result.stderr == pytest.approx((1 + quantity) * result.trades["a"].stderr, abs=1e-12)
        assert result.error is None


def test_a_trade_that_needs_more_goes_on_without_the_others():
    book = fd.Book({str(k): (1, fd.European(fd.Put(k), 1)) for k in (90, 100, 110)})
    tolerance = {"90": 0.05, "100": 0.002, "110": 0.05}
    result = fd.price(HESTON, book, tolerance=tolerance, seed=0)
    assert bundles(result) == [["100"], ["110", "90"]]
    sharp, exact = result.trades["100"], fd.price(HESTON, PUT, fd.FullPDE(), tolerance=0.001)
    assert sharp.error <= 0.002
    assert abs(sharp.price - exact.price) <= sharp.error + exact.error
    assert sharp.theta == pytest.approx(exact.theta, rel=0.01)


def test_an_expired_trade_is_worth_its_payment_and_has_no_risk():
    book = fd.Book({"due": (2, fd.European(fd.Put(110), 0)), "live": (1, PUT)})
    result = fd.price(FLAT, book, fd.FullPDE())
    live = result.trades["live"]
    assert (result.price, result.theta) == pytest.approx((20 + live.price, live.theta))


def test_a_solve_that_was_not_kept_is_repeated_to_the_bit(monkeypatch):
    book = fd.Book({"put": (1, PUT), "other": (-2, fd.Bermudan(fd.Put(90), [0.5, 1]))})

    def numbers():
        result = fd.price(FLAT, book, fd.FullPDE(), tolerance=0.02)
        return result.to_dict(), result.theta, result.at(97).price, result.trades["put"].theta

    kept = numbers()
    monkeypatch.setattr(tasks, "_MOST_KEPT_TASKS", 0)
    assert numbers() == kept


class Broken(fd.Contract):
    schedule = (0.5, 1.0)

    def settle(self, t, spot, v):
        raise KeyError("no such fixing")


def test_a_trade_that_fails_is_named():
    with pytest.raises(KeyError, match=r"trade 'bad'.*no such fixing"):
        fd.price(FLAT, fd.Book({"good": (1, note(2)), "bad": (1, Broken())}), seed=0)
    with pytest.raises(ValueError, match=r"trade 'early'.*no exercise rule"):
        fd.price(FLAT, fd.Book({"early": (1, fd.American(fd.Put(90), 1))}), fd.FullMonteCarlo())


def test_a_trade_that_misses_its_own_tolerance_is_named():
    book = fd.Book({"easy": (1, PUT), "hard": (1, fd.European(fd.Put(90), 1))})
    with pytest.warns(fd.AccuracyWarning, match="trade 'hard'.*above the tolerance") as caught:
        result = fd.price(
            HESTON, book, fd.MixedPDE(), tolerance={"hard": 1e-7}, max_work=1e7, seed=0
        )
    assert [warning.filename for warning in caught] == [__file__]
    assert result.trades["easy"].error < 0.01


@pytest.mark.parametrize(
    ("trades", "tolerance", "message"),
    [
        ([(1, PUT)], None, "trades must be like"),
        ({}, None, "at least one"),
        ({1: (1, PUT)}, None, "names of trades"),
        ({"a": PUT}, None, "trade 'a' must be"),
        ({"a": (PUT, 1)}, None, "trade 'a' must be"),
        ({"a": (np.nan, PUT)}, None, "quantity of trade 'a'"),
        ({"a": (1, fd.European(fd.Put([90, 100]), 1))}, None, "trade 'a'.*single strike"),
        ({"a": (1, PUT)}, {"b": 0.1}, "tolerance names 'b'"),
        ({"a": (1, PUT)}, -1, "tolerance"),
    ],
)
def test_bad_input_is_refused(trades, tolerance, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fd.price(FLAT, fd.Book(trades), tolerance=tolerance)


def test_a_book_is_saved_and_is_no_view_of_its_input(tmp_path):
    trades = dict(NOTES.trades)
    book = fd.Book(trades)
    trades.clear()
    fd.save(book, tmp_path / "book.json")
    assert fd.load(tmp_path / "book.json") == book == NOTES


def test_an_executor_gets_the_trades_under_the_full_pde():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    with Counting(2) as pool:
        spread = fd.price(FLAT, NOTES, fd.FullPDE(), tolerance=0.1, executor=pool)
    assert pool.tasks == len(NOTES)
    assert spread.to_dict() == fd.price(FLAT, NOTES, fd.FullPDE(), tolerance=0.1).to_dict()


class Corridor(fd.Contract):
    """A user's contract, whose levels are found by trial."""

    schedule = (0.5, 1.0)

    def __init__(self, lower):
        self.lower = lower

    def settle(self, t, spot, v):
        return fd.Outcome(pay=5.0 * (spot > self.lower), end=spot > 120)


def knock_out(strike, maturity):
    return fd.Barrier(fd.Call(strike), maturity, upper=130)


MIXED = fd.Book(
    {
        **NOTES.trades,
        "touch 1": (1, note(2, monitoring="continuous")),
        "touch 2": (1, note(3, 95, monitoring="continuous", memory=True)),
        "out 1": (-1, knock_out(100, 1)),
        "out 2": (1, knock_out(90, 0.5)),
        "own 1": (1, Corridor(90)),
        "own 2": (1, Corridor(97)),
        "late 1": (1, fd.Delayed(note(2), 0.5)),
        "late 2": (1, fd.Delayed(note(3), 0.5)),
        "asian": (1, fd.Asian(fd.Call(100), [0.5, 1])),
        "called": (-1, fd.IssuerCall(note(2, 200), [0.5], 100)),
        "put": (1, PUT),
        "digital": (1, fd.European(fd.DigitalCall(105), 0.5)),
    }
)


@pytest.mark.slow
def test_a_mixed_book_agrees_with_a_loop():
    result = assert_as_alone(HESTON, MIXED)
    shared = [names for names in bundles(result) if len(names) > 1]
    assert {"touch 1", "out 1", "own 1", "late 1", "put"} <= {n for names in shared for n in names}
    assert result.trades["own 1"].audit.agrees
    assert result.trades["a"].audit is None
    assert result.trades["put"].implied_vol == pytest.approx(0.194, abs=0.001)


@pytest.mark.slow
def test_risk_of_a_bundle_adds_up_under_jumps_and_dividends():
    jumps = fd.MertonJumps(0.3, -0.1, 0.1)
    model = fd.BlackScholes(spot=100, vol=0.2, rate=0.02, jumps=jumps, dividends=[(0.7, 2)])
    result = assert_as_alone(model, NOTES)
    table = result.sensitivities("vol", "dividends").to_dict()
    for name, value in zip(table["name"], table["value"], strict=True):
        expected = total(result, lambda own, name=name: own.sensitivity(name).value)
        assert value == pytest.approx(expected, rel=1e-6)
        assert result.sensitivity(name).value == pytest.approx(value)
    assert abs(result.vega - total(result, lambda own: own.vega)) <= result.vega_error


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, fd.FullMonteCarlo()])
def test_a_book_on_several_assets(method):
    def worst(dates, knock_in):
        one = fd.Autocallable(np.arange(1, dates + 1) / 2, 1, 3, knock_in=knock_in, strike=1)
        return fd.Rainbow(one, initial=[100, 50])

    book = fd.Book({"a": (1, worst(2, 0.7)), "b": (-2, worst(3, 0.6))})
    result = assert_as_alone(PAIR, book, method, tolerance=0.1)
    assert len(bundles(result)) == (1 if method else 2)
    assert result.gamma == pytest.approx(total(result, lambda own: own.gamma))
    assert result.gamma.shape == result.gamma_stderr.shape == (2, 2)


@pytest.mark.slow
def test_the_vega_map_of_a_book_is_the_sum_of_its_trades(monkeypatch):
    monkeypatch.setattr(tasks, "_MOST_KEPT_TASKS", 1)
    strikes, maturities = [70, 85, 100, 115, 130], [0.5, 1, 2]
    vols = [[0.2 - 0.1 * np.log(k / 100) for k in strikes]] * 3
    model = fd.LocalVol(fd.VolSurface(spot=100, maturities=maturities, strikes=strikes, vols=vols))
    others = {"due": (1, fd.European(fd.Put(110), 0)), "put": (-5, PUT)}
    result = fd.price(model, fd.Book(NOTES.trades | others), tolerance=0.03, seed=0)
    table = result.sensitivities("quotes").to_dict()
    live = fd.price(model, fd.Book(NOTES.trades | {"put": (-5, PUT)}), fd.FullPDE())
    maps = {name: own.sensitivities("quotes").to_dict() for name, own in live.trades.items()}
    expected = sum(q * np.array(maps[name]["value"]) for name, (q, _) in live.book.trades.items())
    errors = np.add(table["error"], live.sensitivities("quotes").to_dict()["error"])
    assert np.all(abs(table["value"] - expected) <= errors)
    assert errors.max() < 0.2 * abs(expected).max()
    assert sum(table["value"]) == pytest.approx(result.vega)
    assert sum(result.sensitivities("surface").to_dict()["value"]) == pytest.approx(result.vega)
    assert result.sensitivity("quotes", 7).value == table["value"][7]
    assert abs(result.vega - total(result, lambda own: own.vega)) <= result.vega_error

    simulated = fd.price(model, NOTES, fd.FullMonteCarlo(paths=256, steps=4), seed=0)
    assert len(simulated.sensitivities("surface").to_dict()["value"]) == 3
    with pytest.raises(ValueError, match=r"trade 'a'.*MixedPDE or FullPDE"):
        simulated.sensitivities("quotes")


@pytest.mark.slow
def test_the_standard_error_of_the_total_matches_its_spread_over_seeds():
    trades = {f"put {k}": (1, fd.European(fd.Put(k), 1)) for k in (90, 100, 110)}
    book = fd.Book(trades | {"short": (-1, fd.European(fd.Put(95), 0.9))})
    method = fd.MixedPDE(paths=256, steps=4, nodes=30, noise=fd.PseudoRandom())
    results = [fd.price(HESTON, book, method, seed=seed) for seed in range(40)]
    stderr = np.sqrt(np.mean([result.stderr**2 for result in results]))
    assert 0.7 < np.std([result.price for result in results], ddof=1) / stderr < 1.4


@pytest.mark.slow
def test_the_same_bits_on_threads_processes_and_dask(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(tasks, "_MOST_KEPT_TASKS", 1)
    model = fd.BlackScholes(spot=100, vol=0.2, leverage=lambda t, s: (s / 100) ** -0.2)
    book = fd.Book({**NOTES.trades, "put": (1, PUT), "own": (-1, Corridor(90))})

    def numbers(**workers):
        result = fd.price(model, book, tolerance=0.05, seed=0, **workers)
        assert all(own.model is model for own in result.trades.values())
        return result.to_dict(), result.stderr, result.trades["put"].theta

    expected = numbers(workers=1)
    assert numbers(workers=3) == expected
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert numbers(executor=pool) == expected
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, distributed.Client(cluster) as client:
        assert numbers(executor=client) == expected
