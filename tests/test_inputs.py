import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from cases import build

import fdspde as fd

MODEL, PUT = build("heston-mild")
TWO, HYBRID = build("exchange")[0], build("heston-hull-white")[0]
QUICK = fd.MixedPDE(paths=64, steps=4, nodes=41)


def priced(model=MODEL, contract=PUT, method=QUICK, **options):
    return fd.price(model, contract, method, **{"seed": 0} | options)


def changed(model=MODEL, **changes):
    return priced(attrs.evolve(model, **changes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: changed(v0=np.nan), "v0 must be finite, got nan"),
        (lambda: changed(rho=-1.2), "rho must be at least -1, got -1.2"),
        (lambda: changed(spot=0), "spot must be greater than 0"),
        (lambda: changed(spot="100"), "spot must be numeric"),
        (lambda: changed(kappa=[1, 2]), "kappa must be a single number"),
        (lambda: changed(vol_of_vol=lambda t: -1), r"vol_of_vol\(t=.*at least 0"),
        (lambda: changed(rate=lambda t: np.nan), r"rate\(t=.*finite"),
        (lambda: changed(rho=lambda t: 2 * t), r"rho\(t=.*at most 1"),
        (lambda: changed(leverage=lambda t, s: np.where(s > 150, np.nan, 1)), "leverage.*finite"),
        (lambda: changed(leverage=lambda t, s: np.ones(2)), "leverage must give one value"),
        (lambda: changed(leverage=2), "leverage must be a function"),
        (lambda: changed(dividends=[1, 2]), "dividends must be"),
        (lambda: changed(HYBRID, rate_rho=0.8), "rate_rho.*positive semi-definite"),
        (lambda: changed(TWO, rho=[0.9, -0.9]), "correlation.*rho.*positive semi-definite"),
        (lambda: changed(TWO, correlation=[[1, 0.5], [0.4, 1]]), "correlation must be symmetric"),
        (lambda: changed(TWO, scale=[1]), "scale has 1 entries"),
        (lambda: changed(TWO, leverage=lambda t, s: 1), "leverage is for models of one asset"),
        (lambda: changed(build("double-heston")[0], theta=[0.1]), "theta has 1 entries"),
        (
            lambda: type("Mine", (fd.Heston,), {"rate": 0.05})(**attrs.asdict(MODEL)),
            "rate is an argument",
        ),
        (
            lambda: priced(type("Mine", (fd.AssetModel,), {"driver": MODEL.driver})(spot=1)),
            "must define rho",
        ),
        (lambda: fd.European(fd.Put(100), -1), "maturity must be at least 0"),
        (lambda: fd.European(100, 1), "payoff must be a function"),
        (lambda: fd.European(fd.Put, 1), "payoff must be"),
        (lambda: fd.Put([100, np.nan]), "strike must be finite"),
        (lambda: fd.Bermudan(fd.Put(100), [1, 0.5]), "dates must be sorted"),
        (lambda: fd.Barrier(fd.Put(100), 1), "lower, upper or both"),
        (lambda: fd.Barrier(fd.Put(100), 1, lower=110, upper=90), "lower must be less"),
        (lambda: fd.Barrier(fd.Put(100), 1, lower=90, knock="up"), "knock"),
        (lambda: fd.Barrier(fd.Put(100), 1, lower=90, dates=[2]), "dates must be at most"),
        (lambda: fd.MixedPDE(paths=10.5), "paths must be a whole number"),
        (lambda: fd.MixedPDE(stepper=fd.CrankNicolson), "stepper.*add parentheses"),
        (
            lambda: priced(contract=fd.European(lambda s: np.where(s > 120, np.nan, s), 1)),
            "payoff must be finite",
        ),
        (lambda: priced(contract=fd.European(fd.Exchange(), 1)), "payoff Exchange"),
        (lambda: priced(TWO), "payoff Put"),
        (lambda: priced(PUT, MODEL), "model must be"),
        (lambda: priced(tolerance=0.01), "tolerance chooses paths"),
        (lambda: priced(method=None, tolerance=0), "tolerance must be greater"),
        (lambda: priced(seed=-1), "seed"),
        (lambda: priced(workers=0), "workers"),
        (lambda: priced(executor=2), "executor"),
        (lambda: priced().sensitivity("sigma"), "name must be one of"),
        (lambda: priced(*build("slv"), fd.MixingSolution()), "leverage.*use MixedPDE"),
        (lambda: priced(*build("sabr"), fd.MixingSolution()), "depends on the spot.*use MixedPDE"),
        (lambda: priced(*build("up-and-out-call"), fd.MixingSolution()), "Barrier.*use MixedPDE"),
        (
            lambda: priced(*build("bermudan-put"), fd.FullMonteCarlo()),
            "exercise rule.*use MixedPDE",
        ),
        (lambda: priced(TWO, fd.Barrier(fd.Exchange(), 1, lower=1)), "Barrier is for one asset"),
        (
            lambda: priced(
                fd.RoughBergomi(spot=1, forward_variance=0.04, hurst=0.1, vol_of_vol=1, rho=-0.5),
                method=fd.MixedPDE(stepper=fd.CrankNicolson()),
            ),
            "stepper CrankNicolson.*Pathwise",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    "changes", [{"v0": 20}, {"rate": 5}, {"rate": fd.Curve([1], [3])}, {"vol_of_vol": 90}]
)
def test_a_percentage_gets_a_warning_at_the_callers_line(changes):
    with pytest.warns(UserWarning, match="looks like a percentage") as caught:
        attrs.evolve(MODEL, **changes)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "convert", [list, tuple, np.array, np.float32, lambda x: pd.Series(x, index=[7, 3])]
)
def test_any_kind_of_number_gives_the_same_result(convert):
    def value(scalar, sequence):
        model = fd.MultiFactorHeston(
            spot=scalar(100),
            v0=sequence([0.0625, 0.125]),
            kappa=sequence([1, 2]),
            theta=sequence([0.0625, 0.03125]),
            vol_of_vol=sequence([0.25, 0.5]),
            rho=sequence([-0.5, 0]),
        )
        return priced(model, fd.European(fd.Put(sequence([90, 100])), scalar(1))).price

    expected = value(float, lambda x: np.array(x, dtype=float))
    np.testing.assert_array_equal(value(int if convert is list else np.float32, convert), expected)


def test_inputs_are_neither_changed_nor_kept():
    strikes = np.array([110.0, 90.0])
    contract = fd.European(fd.Put(strikes), 1)
    first = priced(contract=contract).price
    assert strikes.tolist() == [110, 90]
    strikes[:] = 0
    np.testing.assert_array_equal(priced(contract=contract).price, first)


def test_components_and_results_pickle():
    for thing in (MODEL, TWO, PUT, QUICK, fd.ConcentratedGrid(0, 1, 9, 0.5, 0.1)):
        assert pickle.loads(pickle.dumps(thing)) == thing
        assert hash(attrs.evolve(thing)) == hash(thing)
    assert pickle.loads(pickle.dumps(priced())).at(95).delta == priced().at(95).delta
