"""Contracts that a user writes."""

import contextlib
import pickle

import attrs
import cloudpickle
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


@pytest.mark.slow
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


def only_calling_super(thing):
    """An equal object of a subclass that overrides each of the terms with a call of ``super()``."""

    class SamePayoff(type(thing)):
        def pays(self, spot):
            return super().pays(spot)

    class SameContract(type(thing)):
        def settle(self, t, spot, v, **state):
            return super().settle(t, spot, v, **state)

        def exercise(self, t, spot, v, **state):
            return super().exercise(t=t, spot=spot, v=v, **state)

        schedule = property(lambda self: super().schedule)
        state = property(lambda self: super().state)
        touches = property(lambda self: super().touches)

    subclass = SameContract if isinstance(thing, fd.Contract) else SamePayoff
    return subclass(**attrs.asdict(thing, recurse=False))


def route(model, terms, method):
    result = fd.price(model, terms, method, tolerance=0.1, seed=0)
    numbers = [np.ravel(part).tolist() for part in (result.price, result.error, result.delta)]
    return result.method, result.nodes, result.steps, result.paths, result.audit is None, numbers


@pytest.mark.parametrize("method", [fd.FullPDE(), fd.MixedPDE()], ids=["FullPDE", "MixedPDE"])
@pytest.mark.parametrize(
    "terms",
    [
        fd.European(fd.Put([90, 100]), [0.25, 0.5]),
        fd.European(fd.DigitalCall(100), 0.5),
        fd.Barrier(fd.Call(100), 0.5, lower=85, rebate=1),
        fd.Barrier(fd.Cash(5), 0.5, upper=110, knock="in", dates=[0.25, 0.5]),
        fd.Bermudan(fd.Put(100), [0.25, 0.5]),
        fd.American(fd.Put(100), 0.5),
        fd.Asian(fd.Call(100), [0.25, 0.5]),
        fd.ForwardStart(fd.DigitalPut(1.0), 0.25, 0.5),
        fd.Autocallable([0.25, 0.5], 100, 2, 85, True, 70, 100, "continuous"),
    ],
    ids=lambda terms: type(terms).__name__,
)
def test_a_subclass_that_only_calls_super_gets_the_same_price_by_the_same_route(terms, method):
    subclassed = only_calling_super(terms)
    if hasattr(terms, "payoff"):
        subclassed = attrs.evolve(subclassed, payoff=only_calling_super(terms.payoff))
    assert route(MILD, subclassed, method) == route(MILD, terms, method)


@pytest.mark.parametrize(
    "payoff", [fd.Exchange(), fd.Spread(2), fd.Basket(100), fd.BestOf(100), fd.Call(100)]
)
def test_a_payoff_that_only_calls_super_declares_the_same_facts(payoff):
    same = only_calling_super(payoff)
    for fact in ("closed_form", "quoted", "signed", "known_breaks"):
        assert getattr(same, fact) == getattr(payoff, fact)


SETTLE = fd.Autocallable.settle
NOTE = fd.Autocallable([0.25, 0.5], 100, 2)


def in_a_narrow_band(self, t, spot, v, **state):
    if np.any(abs(spot - 123.456) < 1e-9):
        return fd.Outcome(-1)
    return SETTLE(self, t, spot, v, **state)


def changed_in_place(self, t, spot, v, **state):
    outcome = SETTLE(self, t, spot, v, **state)
    outcome.pay[:] -= 1
    return outcome


def hiding_its_failure(self, t, spot, v, **state):
    with contextlib.suppress(BaseException):
        spot = spot / 2
    return SETTLE(self, t, spot, v, **state)


@pytest.mark.parametrize(
    "overrides",
    [
        {"settle": in_a_narrow_band},
        {"settle": changed_in_place},
        {"settle": hiding_its_failure},
        {"settle": lambda self, t, spot, v, **state: SETTLE(self, 0.5, spot, v, **state)},
        {"settle": lambda self, t, spot, v, **state: SETTLE(NOTE, t, spot, v, **state)},
        {"settle": lambda self, t, spot, v, **state: SETTLE(self, t, state["owed"], v, **state)},
        {"settle": lambda self, t, s, v, **state: SETTLE(self, t, s, v, **state | {"owed": s})},
        {"settle": fd.Asian.settle},
        {"exercise": lambda self, t, spot, v, **state: -1},
        {"touches": [fd.Touch(fd.Outcome(-1, end=True), lower=50)]},
        {"state": {"owed": -500, "knocked_in": False}},
    ],
)
def test_a_subclass_that_changes_the_terms_declares_nothing(overrides):
    changed = type("Changed", (fd.Autocallable,), overrides)
    mixed_in = type("MixedIn", (type("Mixin", (), overrides), fd.Autocallable), {})
    for cls in (changed, mixed_in, type("Grandchild", (changed,), {})):
        note = cls([0.25, 0.5], 100, 3)
        assert (note.declared_levels(0.5), note.never_negative()) == (None, False)


def test_a_subclass_that_only_calls_super_survives_attrs_and_pickling():
    @attrs.frozen
    class Tagged(fd.Bermudan):
        desk: str = "rates"

        def exercise(self, t, spot, v):
            return super().exercise(t, spot, v)

    copy = pickle.loads(cloudpickle.dumps(Tagged(fd.Put(100), [0.5, 1])))
    assert copy.declared_levels(0.5) == [100]


def test_a_subclass_keeps_its_own_attributes_for_each_strike():
    class Scaled(fd.European):
        scale = 1

        def settle(self, t, spot, v):
            return fd.Outcome(self.scale * self.payoff(spot))

    terms = Scaled(fd.Put([110, 120]), 0)
    object.__setattr__(terms, "scale", 3)
    np.testing.assert_allclose(fd.price(MILD, terms).price, [30, 60])


def test_a_subclass_of_cash_keeps_its_payment_on_two_assets():
    class Doubled(fd.Cash):
        def pays(self, spot):
            return 2 * super().pays(spot[0])

    assert fd.price(build("exchange")[0], fd.European(Doubled(1), 0)).price == 2
