"""Contracts that a user writes."""

import attrs
import numpy as np
import pytest
from cases import build
from oracles import binomial_put, black_call, heston_call, heston_put, knock_out
from term_sheets import contract

import fdspde as fd
from fdspde.testing import check_contract

MILD = build("heston-mild")[0]
FLAT = attrs.evolve(MILD, vol_of_vol=0, rho=-0.5, rate=0.05, dividend_yield=0.02)
METHODS = [(fd.MixedPDE(), 1), (fd.FullMonteCarlo(), 4)]


def agrees(model, terms, expected, tolerance=0.01, methods=METHODS):
    for method, loosening in methods:
        result = fd.price(model, terms, method, tolerance=loosening * tolerance, seed=0)
        assert result.price == pytest.approx(expected, abs=1.5 * result.error)


def test_a_payment_may_read_v():
    model, dates = attrs.evolve(MILD, v0=0.09), np.array([0.25, 0.5, 1])
    swap = contract(lambda t, spot, v: fd.Outcome(100 * v[0]), dates)
    agrees(model, swap, np.exp(-0.02 * dates) @ (4 + 5 * np.exp(-2 * dates)), 0.003)


def test_a_state_may_accumulate_v():
    def settle(t, spot, v, total):
        total += 100 * v[0]
        return fd.Outcome(pay=total * (t == 1), total=total)

    model, dates = attrs.evolve(MILD, v0=0.09), np.array([0.5, 1])
    swap = contract(settle, dates, state={"total": 0})
    agrees(model, swap, np.exp(-0.02) * np.sum(4 + 5 * np.exp(-2 * dates)))


def test_a_cliquet_with_two_continuous_variables_is_its_forward_starts():
    def settle(t, spot, v, last, total):
        total = total + 100 * np.maximum(spot / last - 1, 0)
        return fd.Outcome(pay=total * (t == 1), last=spot, total=total)

    cliquet = contract(settle, [0.5, 1], state={"last": 100, "total": 0})
    agrees(
        FLAT,
        cliquet,
        2 * np.exp(-0.05) * black_call(100 * np.exp(0.015), 100, 0.2 * 0.5**0.5),
        0.02,
    )


def test_a_count_of_days_in_a_range_is_its_digitals():
    def settle(t, spot, v, days):
        days = days + ((spot > 95) & (spot < 110))
        return fd.Outcome(pay=days * (t == 1), days=days)

    dates = np.arange(1, 7) / 6
    spreads = [heston_call(MILD, np.array([94.99, 95.01, 109.99, 110.01]), t) for t in dates]
    expected = np.exp(0.02 * (dates - 1)) @ spreads @ [50, -50, -50, 50]
    agrees(MILD, contract(settle, dates, state={"days": 0}), expected, 0.002)


def test_a_knock_in_below_with_a_knock_out_above():
    both = contract(
        lambda t, spot, v, hit: fd.Outcome(hit * np.maximum(105 - spot, 0)),
        state={"hit": False},
        touches=[
            fd.Touch(fd.Outcome(hit=True), lower=85),
            fd.Touch(fd.Outcome(end=True), upper=115),
        ],
    )
    one, two = (knock_out(fd.Put(105), 100, 1, 0.2, 0.05, 0.03, low, 115) for low in (None, 85))
    agrees(FLAT, both, one - two)


def test_barriers_that_a_grid_cannot_take_apart_go_to_monte_carlo():
    first = contract(
        lambda t, spot, v, down, up: fd.Outcome(10.0 * down + 10.0 * up),
        state={"down": False, "up": False},
        touches=[
            fd.Touch(fd.Outcome(down=True), lower=90),
            fd.Touch(fd.Outcome(up=True), upper=110),
        ],
    )
    with pytest.raises(ValueError, match="use FullMonteCarlo"):
        fd.price(FLAT, first, fd.MixedPDE())
    assert fd.price(FLAT, first, tolerance=0.1, seed=0).method == "FullMonteCarlo"
    misses = (knock_out(np.ones_like, 100, 1, 0.2, 0.05, 0.03, *c) for c in ((90,), (None, 110)))
    agrees(FLAT, first, 10 * (2 * np.exp(-0.05) - sum(misses)), methods=METHODS[1:])


def test_exercise_in_a_window_and_on_dates():
    def put(self, t, spot, v):
        return np.maximum(105 - spot, 0)

    def nothing(t, spot, v):
        return fd.Outcome()

    american = contract(nothing, exercise=put, exercise_window=(0, 1))
    agrees(FLAT, american, binomial_put(105, 0.03), methods=METHODS[:1])
    european = contract(nothing, exercise=put, exercise_dates=[0.5])
    agrees(MILD, european, heston_put(MILD, 105, 0.5), methods=METHODS[:1])


def test_a_right_to_cancel_a_forward_is_a_call():
    def forward(t, spot, v):
        return fd.Outcome(spot - 100)

    cancellable = contract(forward, exercise=lambda self, t, spot, v: 0, exercise_dates=[0.5])
    expected = np.exp(-0.01) * np.exp(0.01) * heston_call(MILD, 100 * np.exp(-0.01), 0.5)
    agrees(MILD, cancellable, expected, methods=METHODS[:1])


def test_a_state_on_two_assets():
    def settle(t, spot, v, led):
        return fd.Outcome(pay=led * np.maximum(spot[0] - spot[1], 0), led=spot[0] > spot[1])

    model, terms = build("exchange")[0], contract(settle, [0.5, 1], state={"led": False})
    theirs = fd.price(model, terms, fd.FullMonteCarlo(), tolerance=0.05, seed=0)
    ours = fd.price(model, terms, tolerance=0.1, seed=0)
    assert ours.price == pytest.approx(theirs.price, abs=ours.error + theirs.error)


def test_a_subclass_of_a_built_in_contract_gets_its_own_terms():
    class Doubled(fd.European):
        def settle(self, t, spot, v):
            return fd.Outcome(2 * self.payoff(spot))

    result = fd.price(MILD, Doubled(fd.Put([90, 100]), [0, 1]), tolerance=0.02, seed=0)
    expected = [[0, 0], 2 * heston_put(MILD, np.array([90, 100]), 1)]
    np.testing.assert_allclose(result.price, expected, atol=0.03)
    with pytest.raises(ValueError, match="use MixedPDE"):
        fd.price(MILD, Doubled(fd.Put(100), 1), fd.MixingSolution())


def pays(function, **terms):
    return contract(lambda t, spot, v, **state: function(spot), **terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (pays(lambda s: s), "must return an Outcome"),
        (pays(lambda s: fd.Outcome(np.max(s - 100, 0))), "must be elementwise"),
        (pays(lambda s: fd.Outcome(1 if s > 100 else 0)), "needs np.where"),
        (pays(lambda s: fd.Outcome(s[:2])), "one entry for each"),
        (pays(lambda s: fd.Outcome(np.where(s > 120, np.nan, 1))), "pay from Mine.settle.*finite"),
        (pays(lambda s: fd.Outcome(typo=1), state={"count": 0}), "sets 'typo'"),
        (pays(lambda s: fd.Outcome(hit=s), state={"hit": False}), "starts as a bool"),
        (pays(fd.Outcome, schedule=[1, 0.5]), "schedule must be sorted"),
        (pays(fd.Outcome, state={"spot": 0}), "variable named 'spot'"),
        (pays(fd.Outcome, exercise=lambda *_: 0), "needs exercise_dates"),
        (pays(fd.Outcome, exercise=lambda *_: 0, exercise_dates=[2]), "exercise_dates must be at"),
        (type("Mine", (fd.Contract,), {"settle": None})(), "must define schedule"),
    ],
)
def test_a_mistake_in_the_terms_is_named(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fd.price(MILD, terms, tolerance=1)


def test_the_checker_passes_sound_contracts_and_finds_hidden_state():
    check_contract(fd.Bermudan(fd.Put([90, 100]), [0.25, 0.5]))
    check_contract(fd.Autocallable([0.25, 0.5], 100, 2, memory=True))

    class Forgetful(fd.Contract):
        schedule, best = (0.25, 0.5, 0.75), 0.0

        def settle(self, t, spot, v):
            if t == 0.5:
                return fd.Outcome(spot - spot.mean())
            return fd.Outcome()

    with pytest.raises(AssertionError, match=r"Forgetful.*elementwise"):
        check_contract(Forgetful())
