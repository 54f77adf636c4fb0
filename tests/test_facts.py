"""A model's facts are the same whether its class declares them or a trial finds them."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdspde as fd
from fdspde import testing
from fdspde.evaluation.overrides import keeps
from fdspde.pricing.models.declaration import UNDECLARED
from fdspde.pricing.models.facts import describe

FIVE = {"v0": 0.04, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.3, "rho": -0.7}
VOL = FIVE | {"v0": 0.2, "theta": 0.2}
SURFACE = fd.VolSurface(spot=100, maturities=[0.5, 1], strikes=[90, 110], vols=[[0.22, 0.19]] * 2)
ARGUMENTS = {
    fd.BlackScholes: {"vol": 0.2},
    fd.LocalVol: {"surface": SURFACE},
    fd.Heston: FIVE,
    fd.Garch: FIVE,
    fd.InverseGamma: VOL,
    fd.SteinStein: VOL,
    fd.Verhulst: VOL,
    fd.Sabr: {"v0": 1.2, "beta": 0.6, "vol_of_vol": 0.4, "rho": -0.5},
    fd.RoughBergomi: {"forward_variance": 0.04, "hurst": 0.3, "vol_of_vol": 1, "rho": -0.7},
    fd.HestonHullWhite: FIVE | {"rate_reversion": 0.05, "rate_vol": 0.01, "rate_rho": 0.3},
    fd.MultiFactorHeston: {name: [value, value / 2] for name, value in FIVE.items()}
    | {"rho": [-0.7, -0.3]},
    fd.MultiAssetHeston: FIVE
    | {"spot": [100, 95], "scale": [1, 1.2], "rho": [-0.6, -0.3], "correlation": np.eye(2)},
}
MODEL_HOOKS = ["mu", "discount", "short_rate", "sigma", "diffusion", "volatility", "levered"]
MODEL_HOOKS += ["correlations", "correction"]
DRIVER_HOOKS = ["alpha", "beta", "advance", "evolve", "features", "scale", "restrict"]
DRIVER_HOOKS += ["drift_flow", "noise_flow"]
PUT = fd.European(fd.Put(100), 0.5)
METHODS = [fd.Auto(), fd.MixedPDE(), fd.FullMonteCarlo()]
TABLE = fd.LeverageTable([0, 0.3, 0.6], [80, 120], [[1.2, 0.8], [1, 1], [1.3, 0.9]])
MARKETS = {
    "plain": {"rate": 0.02},
    "rates": {
        "rate": fd.Curve([0.2, 1], [0.01, 0.03]),
        "dividend_yield": lambda t: 0.01 * (t > 0.4),
    },
    "table": {"leverage": TABLE, "dividends": {0.25: 1}},
    "function": {"leverage": lambda t, s: (s / 100) ** 0.5 * (1 + (t > 0.35))},
    "steady function": {"leverage": lambda t, s: (s / 100) ** -0.2},
    "jumps": {
        "jumps": fd.MertonJumps(intensity=fd.Curve([0.1, 1], [1, 2]), mean=-0.1, deviation=0.1)
    },
}


def made(kind, **changes):
    built_in = next(base for base in kind.__mro__ if base in ARGUMENTS)
    return kind(**{"spot": 100} | ARGUMENTS[built_in] | changes)


def passing_on(kind, *hooks):
    """A subclass in which each of the hooks does nothing but call ``super()``."""

    def method(name):
        if name == "driver":
            return property(lambda self: super(subclass, self).driver)
        return lambda self, *args, **named: getattr(super(subclass, self), name)(*args, **named)

    subclass = type("PassesOn", (kind,), {n: method(n) for n in hooks if hasattr(kind, n)})
    return subclass


def agree(model, horizon=1):
    assert describe(model, horizon) == describe(model, horizon, UNDECLARED)


def test_every_built_in_model_is_covered():
    found = {k for k in vars(fd).values() if isinstance(k, type) and issubclass(k, fd.AssetModel)}
    # A MultiAsset declares nothing of its own: its facts are those of its models.
    assert found - {fd.AssetModel, fd.OneFactorModel, fd.MultiAsset} == set(ARGUMENTS)


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("kind", ARGUMENTS)
def test_declared_facts_are_those_found_by_trial(kind, market):
    if kind is not fd.MultiAssetHeston or market in ("plain", "rates"):
        agree(made(kind, **MARKETS[market]))


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: fd.Curve([0.3, 0.6, 1], [x, x / 2, x]),
        lambda x: lambda t: x * (1 - 0.5 * np.sin(5 * t) ** 2),
        lambda x: lambda t: x,
    ],
    ids=["curve", "function", "constant function"],
)
@pytest.mark.parametrize("kind", ARGUMENTS)
def test_no_parameter_that_varies_is_left_out_of_a_declaration(kind, shape):
    for name, value in ARGUMENTS[kind].items():
        if name in ("surface", "correlation"):
            continue
        varying = [shape(value[0]), value[1]] if isinstance(value, list) else shape(value)
        try:
            model = made(kind, **{name: varying})
        except TypeError:  # the argument takes only numbers
            continue
        agree(model)


@given(
    st.sampled_from([-1, -0.5, 0, 0.01, 0.8, 1]),
    st.sampled_from([0, 0.1, 3]),
    st.sampled_from([0, 2, 20]),
    st.sampled_from([0, 0.04, 1]),
    st.sampled_from([0, 0.5, 0.99, 0.995, 1]),
)
def test_declarations_hold_at_the_ends_of_the_ranges(rho, vol_of_vol, kappa, level, beta):
    noise = {"rho": rho, "vol_of_vol": vol_of_vol}
    for kind in (fd.Heston, fd.Garch, fd.InverseGamma, fd.SteinStein, fd.Verhulst):
        agree(made(kind, **noise, kappa=kappa, v0=level))
    agree(made(fd.Sabr, **noise, beta=beta, v0=level))
    agree(made(fd.RoughBergomi, **noise, forward_variance=level))


def assert_same_price(model, other, contract=PUT, methods=METHODS):
    assert describe(model, 1) == describe(other, 1)
    for method in methods:
        a, b = (fd.price(m, contract, method, tolerance=0.3, seed=0) for m in (model, other))
        assert (a.method, a.price, a.error) == (b.method, b.price, b.error)


@pytest.mark.parametrize("hook", [*MODEL_HOOKS, "driver"])
@pytest.mark.parametrize("kind", [fd.Heston, fd.HestonHullWhite])
def test_a_method_that_only_calls_super_changes_nothing(kind, hook):
    market = MARKETS["rates"]
    assert_same_price(made(kind, **market), made(passing_on(kind, hook), **market))


@pytest.mark.parametrize("kind", ARGUMENTS)
def test_all_methods_may_call_super_at_once(kind):
    contract = fd.European(fd.Exchange(), 0.1) if kind is fd.MultiAssetHeston else PUT
    subclass = passing_on(kind, *MODEL_HOOKS, "driver")
    assert_same_price(made(kind, rate=0.02), made(subclass, rate=0.02), contract)


ROOT = {"v0": 0.04, "kappa": 2, "theta": 0.04, "volatility": 0.3}
DRIVERS = {
    fd.SquareRoot: ROOT,
    fd.RevertingLognormal: ROOT | {"power": 0.5},
    fd.Logistic: ROOT | {"power": 0.5},
    fd.GeometricBrownian: {"v0": 0.04, "volatility": 0.5, "power": 0.5},
    fd.OrnsteinUhlenbeck: ROOT | {"volatility": 0.01},
    fd.RoughLognormal: {"mean": 0.04, "hurst": 0.3, "volatility": 1},
    fd.Independent: {"drivers": [fd.SquareRoot(**ROOT)]},
    fd.Diffusion: {
        "v0": 0.04,
        "alpha": lambda t, v: 2 * (0.04 - v),
        "beta": lambda t, v: 0.3 * np.sqrt(v),
        "lower": 0,
    },
}


def driven_by(driver):
    members = {"driver": driver, "rho": -0.5, "volatility": lambda _, t, s, v: np.sqrt(abs(v))}
    return type("Driven", (fd.AssetModel,), members)(spot=100)


@pytest.mark.parametrize("kind", DRIVERS)
def test_a_driver_that_only_calls_super_changes_nothing(kind):
    model = driven_by(kind(**DRIVERS[kind]))
    for hook in DRIVER_HOOKS:
        assert describe(driven_by(passing_on(kind, hook)(**DRIVERS[kind])), 1) == describe(model, 1)
    other = driven_by(passing_on(kind, *DRIVER_HOOKS)(**DRIVERS[kind]))
    assert_same_price(model, other)
    assert_same_price(model, other, fd.Bermudan(fd.Put(100), [0.25, 0.5]), [fd.MixedPDE()])


def changed(**members):
    return describe(made(type("Changed", (fd.Heston,), members)), 1)


def test_a_subclass_inherits_no_declaration():
    assert not changed(volatility=lambda _, t, s, v: np.sqrt(v * s / 100)).lognormal
    assert not changed(volatility=lambda _, t, s, v: 0.1 + np.sqrt(v)).separates
    assert changed(volatility=lambda _, t, s, v: s * np.sqrt(v) / 100).may_explode
    stepped = changed(volatility=lambda _, t, s, v: np.sqrt(v) * (1 + (t > 0.3)))
    assert (stepped.dates, stepped.steady) == (pytest.approx((0.3,)), False)
    spread = changed(short_rate=lambda _, t, v: v)
    assert (spread.risk_neutral, spread.known_rates, spread.bonds_match_rate) == (
        True,
        False,
        False,
    )


def test_a_change_counts_however_rarely_it_acts():
    class Killed(fd.Heston):
        def discount(self, t, x, v):
            return 1.0 if t == 0.123 else super().discount(t, x, v)

    class Capped(fd.SquareRoot):
        def advance(self, t, dt, v, dB):
            move = super().advance(t, dt, v, dB)
            if isinstance(move, fd.Move):
                np.minimum(move.v, 1e6, out=move.v)
            return move

    class Scaled(fd.SquareRoot):
        def advance(self, t, dt, v, dB):
            return super().advance(t, dt, v, 1.0 * dB)

    assert not describe(made(Killed), 1).risk_neutral
    for kind in (Capped, Scaled):
        assert not describe(driven_by(kind(**ROOT)), 1).follows_coefficients


@pytest.mark.parametrize("alpha", [lambda t, v: t, lambda t, v: [t], lambda t, v: 1.0 * t])
def test_a_coefficient_that_is_the_time_itself_is_not_steady(alpha):
    driver = fd.Diffusion(v0=0.04, alpha=alpha, beta=lambda t, v: 0.0)
    assert not describe(driven_by(driver), 1).steady


def test_arguments_that_change_places_are_a_change():
    class Swapped(fd.SquareRoot):
        def advance(self, t, dt, v, dB):
            return super().advance(dt, t, v, dB)

    class Named(fd.SquareRoot):
        def advance(self, t, dt, v, dB):
            return super().advance(t, dB=dB, v=v, dt=dt)

    assert not keeps(Swapped(**ROOT), fd.SquareRoot, "advance")
    assert keeps(Named(**ROOT), fd.SquareRoot, "advance")


def test_another_built_in_method_is_a_change():
    euler = type("Euler", (fd.SquareRoot,), {"advance": fd.Driver.advance})(**ROOT)
    assert keeps(euler, fd.Driver, "advance")
    assert not keeps(euler, fd.SquareRoot, "advance")


def test_a_step_may_ask_for_the_scale():
    class Asking(fd.Diffusion):
        def advance(self, t, dt, v, dB):
            self.scale(np.ones((1, 1)))
            return np.minimum(super().advance(t, dt, v, dB), 0.05)

    assert Asking(**DRIVERS[fd.Diffusion]).sample(fd.time_grid(1, 8), 64, seed=0).v.max() == 0.05


def test_a_driver_may_declare_that_its_own_step_follows_its_coefficients():
    class Exact(fd.Diffusion):
        follows_coefficients = True

        def advance(self, t, dt, v, dB):
            return v * np.exp(dB / 2 - dt / 8)

    class Heir(Exact):
        def advance(self, t, dt, v, dB):
            return v

    arguments = {"v0": 0.04, "alpha": lambda t, v: 0, "beta": lambda t, v: v / 2}
    testing.check_driver(Exact(**arguments))
    assert describe(driven_by(Exact(**arguments)), 1).follows_coefficients
    assert not describe(driven_by(Heir(**arguments)), 1).follows_coefficients


def declaring(volatility, **declared):
    members = {"volatility": volatility, "declare": lambda _: fd.ModelDeclaration(**declared)}
    return made(type("Declares", (fd.Heston,), members))


def test_a_declaration_is_believed_and_may_be_cautious():
    hour = fd.Curve([0.1, 0.1001, 1], [1, 2, 1])
    model = declaring(
        lambda _, t, s, v: np.sqrt(v) * (1 + (0.1 < t <= 0.1001)),
        varies_with=[hour],
        lognormal=False,
    )
    facts = describe(attrs.evolve(model, dividends={0.2: 1}), 1)
    assert (facts.dates, facts.lognormal, facts.separates) == ((0.1, 0.1001, 0.2), False, True)
    testing.check_model(model)


@pytest.mark.parametrize(
    ("volatility", "declared", "complaint"),
    [
        (lambda _, t, s, v: np.sqrt(v * 100 / s), {"lognormal": True}, "lognormal=True"),
        (lambda _, t, s, v: v, {"separates": True}, "separates=True"),
        (lambda _, t, s, v: s * np.sqrt(v) / 100, {"may_explode": False}, "may_explode=False"),
        (lambda _, t, s, v: np.sqrt(v + t), {"varies_with": []}, "reads the time"),
        (
            lambda _, t, s, v: np.sqrt(v) * (1 + (t > 0.2)),
            {"varies_with": [fd.Curve([0.1, 1], [1, 2])]},
            "changes at t=0.2",
        ),
    ],
)
def test_check_model_refutes_a_false_declaration(volatility, declared, complaint):
    with pytest.raises(AssertionError, match=complaint):
        testing.check_model(declaring(volatility, **declared))


def test_a_bad_declaration_is_named():
    with pytest.raises(TypeError, match="varies_with must be a list"):
        fd.ModelDeclaration(varies_with=fd.Curve([1], [1]))
    with pytest.raises(ValueError, match="lognormal"):
        fd.ModelDeclaration(lognormal="yes")
    with pytest.raises(TypeError, match="declare returns must be an instance of ModelDeclaration"):
        changed(declare=lambda _: {"lognormal": True})
