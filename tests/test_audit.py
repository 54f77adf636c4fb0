"""The audit of a grid's price by simulation, and the choice of a method."""

import attrs
import numpy as np
import pytest
from cases import build
from oracles import black_put
from scipy.stats import lognorm
from term_sheets import CASES, FLAT, HESTON, QUARTERS, contract, exercisable

import fdspde as fd
from fdspde.pricing.methods.grid import state_axis
from fdspde.pricing.methods.survey import periods
from fdspde.testing import check_contract

GRIDS = [fd.MixedPDE(), fd.FullPDE()]
PUT = fd.European(fd.Put(100), 1)
ROUGH = fd.RoughBergomi(spot=100, forward_variance=0.04, hurst=0.2, vol_of_vol=1, rho=-0.6)


def name_of(method):
    return type(method).__name__


@pytest.fixture
def crude_states(monkeypatch):
    """Grids as they would be with no resting values, no cuts and few samples."""
    sound = state_axis.StateRange.of
    monkeypatch.setattr(periods.StateRange, "of", lambda resting, *rest: sound(resting[:0], *rest))
    monkeypatch.setattr(periods, "_with_cuts", lambda terms, found, *_, **__: found)
    monkeypatch.setattr(periods, "_DENSE_SAMPLES", 0)
    monkeypatch.setattr(periods, "_SAMPLES", 129)


@pytest.mark.usefixtures("crude_states")
@pytest.mark.parametrize("method", GRIDS, ids=name_of)
@pytest.mark.parametrize("name", ["an old record stands", "a bonus for no gain", "narrow band"])
def test_the_audit_alone_flags_a_gross_error(name, method):
    case = CASES[name]
    with pytest.warns(fd.AccuracyWarning, match=r"simulation of the terms.*use FullMonteCarlo"):
        result = fd.price(*case[:2], method, tolerance=0.03 * abs(case.price), seed=0)
    assert not result.audit.agrees
    assert 0.05 * abs(case.price) < abs(result.price - case.price) < result.error + case.uncertainty
    assert result.delta_error == np.inf
    assert "FAILED an audit" in repr(result)


@pytest.mark.usefixtures("crude_states")
@pytest.mark.parametrize("method", [None, fd.Auto()], ids=name_of)
def test_a_failed_audit_changes_the_method(method):
    case = CASES["an old record stands"]
    result = fd.price(*case[:2], method, tolerance=0.02, seed=0)
    assert result.method == "FullMonteCarlo"
    assert result.price == pytest.approx(case.price, abs=1.5 * result.error)


@pytest.mark.usefixtures("crude_states")
@pytest.mark.parametrize("sign", [1, -1])
def test_the_audit_sees_both_signs_of_a_mistake_beside_a_call_on_a_volatile_spot(sign):
    def payoff(spot):
        return np.maximum(spot - 100, 0) + sign * 1e4 * (abs(spot - 110.05) < 0.1)

    with pytest.warns(fd.AccuracyWarning, match="simulation of the terms"):
        fd.price(attrs.evolve(FLAT, vol=0.45), fd.European(payoff, 3), fd.FullPDE(), seed=0)


@pytest.mark.usefixtures("crude_states")
def test_fixed_settings_are_audited_too():
    with pytest.warns(fd.AccuracyWarning, match="simulation of the terms gives 5"):
        fd.price(*CASES["an old record stands"][:2], fd.MixedPDE(paths=256), seed=0)


@pytest.mark.usefixtures("crude_states")
@pytest.mark.parametrize("method", [*GRIDS, None], ids=name_of)
def test_the_audit_exercises_where_the_grid_saw_nothing(method):
    hidden = exercisable(QUARTERS, lambda s: 5e3 * (abs(s - 110.05) < 0.01))
    with pytest.warns(fd.AccuracyWarning, match="simulation of the terms"):
        result = fd.price(FLAT, hidden, method, seed=0)
    # Each date has a chance of about 0.04%, and the log spot has no drift.
    densities = lognorm.pdf(110.05, 0.2 * np.sqrt(QUARTERS), scale=100)
    expected = 5e3 * 0.02 * densities @ np.exp(-0.03 * np.array(QUARTERS))
    assert result.audit.price == pytest.approx(expected, abs=1.5 * result.audit.error)


@pytest.mark.parametrize(
    ("model", "terms", "methods"),
    [
        (HESTON, fd.American(lambda s: np.maximum(110 - s, 0), 0.5), GRIDS),
        (HESTON, fd.Asian(fd.Call([95, 105]), QUARTERS), GRIDS),
        (attrs.evolve(FLAT, dividends={0.5: 6}), fd.Bermudan(lambda s: s - 90, QUARTERS), GRIDS),
        (ROUGH, fd.Bermudan(lambda s: np.maximum(100 - s, 0), QUARTERS), GRIDS[:1]),
        (build("exchange")[0], fd.Bermudan(lambda s: abs(s[0] - s[1]), [0.5, 1]), GRIDS[:1]),
    ],
    ids=["American", "strikes", "dividend", "rough", "two assets"],
)
def test_a_right_price_passes_a_sharp_audit(model, terms, methods):
    for method in methods:
        result = fd.price(model, terms, method, tolerance=0.05, seed=0)
        assert np.shape(result.audit.price) == np.shape(result.price)
        assert np.all(result.audit.agrees)
        assert np.all(abs(result.audit.price - result.price) < 2 * (result.audit.error + 0.05))
        assert np.all(result.audit.error < 0.1 * result.price)
        assert "audited to" in repr(result)


class Coupons(fd.Contract):
    schedule, levels = QUARTERS, [90, 120]

    def settle(self, t, spot, v):
        return fd.Outcome(5.0 * (spot > 90), end=spot > 120)


class Declared(Coupons):
    def declared_levels(self, t):
        return self.levels


class Changed(Declared):
    def settle(self, t, spot, v):
        return fd.Outcome(5.0 * (spot > 95))


@pytest.mark.parametrize("method", GRIDS, ids=name_of)
def test_a_contract_that_declares_its_levels_needs_no_audit(method):
    tried, declared, changed = (
        fd.price(FLAT, terms(), method, seed=0) for terms in (Coupons, Declared, Changed)
    )
    assert declared.audit is None
    assert tried.audit is not None
    assert changed.audit is not None
    assert declared.price == pytest.approx(tried.price, rel=1e-7)
    for built_in in (
        PUT,
        fd.Barrier(fd.Cash(1), 1, lower=80, dates=QUARTERS),
        fd.Bermudan(fd.Put(100), QUARTERS),
        fd.Autocallable(QUARTERS, 100, 2, 85, memory=True, knock_in=70, strike=100),
    ):
        assert fd.price(FLAT, built_in, method, tolerance=0.1, seed=0).audit is None


def test_the_checker_holds_a_contract_to_its_declared_levels():
    check_contract(Declared())
    check_contract(
        fd.Autocallable(QUARTERS, 100, 2, 85, knock_in=70, strike=95, monitoring=[0.1, 1])
    )
    check_contract(fd.Barrier(fd.Put(100), 1, lower=80, knock="in", dates=QUARTERS))
    with pytest.raises(AssertionError, match=r"\[120\.\], which declared_levels omits"):
        check_contract(type("Forgetful", (Declared,), {"levels": [90]})())


@pytest.mark.parametrize(
    ("model", "terms", "default", "fastest"),
    [
        (HESTON, PUT, "MixedPDE", "FullPDE"),
        (ROUGH, PUT, "MixedPDE", "MixedPDE"),
        (*CASES["global cliquet"][:2], "FullMonteCarlo", "FullMonteCarlo"),
    ],
)
def test_the_method_is_chosen_and_named(model, terms, default, fastest):
    for method, name in ((None, default), (fd.Auto(), fastest)):
        result = fd.price(model, terms, method, tolerance=0.02, seed=3)
        named = fd.price(model, terms, getattr(fd, name)(), tolerance=0.02, seed=3, workers=1)
        assert (result.method, result.price) == (name, named.price)


def test_a_drivers_own_step_keeps_the_full_grid_from_being_chosen():
    class Frozen(fd.SquareRoot):
        def advance(self, t, dt, v, dB):
            return v

    class Mine(fd.AssetModel):
        driver, rho = Frozen(v0=0.04, kappa=5, theta=0.16, volatility=0.5), 0.0

        def volatility(self, t, spot, v):
            return np.sqrt(v)

    result = fd.price(Mine(spot=100), PUT, fd.Auto(), tolerance=0.01, seed=0)
    assert result.price == pytest.approx(black_put(100, 100, 0.2), abs=result.error)


def test_a_grid_that_would_take_minutes_says_so_at_once():
    with pytest.raises(ValueError, match=r"would need about .* use FullMonteCarlo"):
        fd.price(*CASES["daily accrual as a fraction"][:2], fd.MixedPDE())
    case = CASES["call on the mean variance"]
    with pytest.warns(fd.AccuracyWarning, match=r"would need about .* use FullMonteCarlo"):
        result = fd.price(*case[:2], fd.MixedPDE(), tolerance=case.tolerance, seed=0)
    assert result.paths < 20_000
    assert result.price == pytest.approx(case.price, abs=result.error)


def test_what_no_method_can_do_is_refused_with_each_reason():
    touches = [fd.Touch(fd.Outcome(a=True), lower=90), fd.Touch(fd.Outcome(b=True), upper=110)]
    terms = contract(
        lambda t, spot, v, a, b: fd.Outcome(1.0 * a + b),
        state={"a": False, "b": False},
        touches=touches,
        exercise_dates=[0.5],
        exercise=lambda *_, **__: 1,
    )
    with pytest.raises(ValueError, match=r"no method can.*cannot take apart.*no exercise rule"):
        fd.price(FLAT, terms)
