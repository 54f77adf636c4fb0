"""Saving and loading. Every release must open the kept files of the earlier ones."""

import inspect
import json
import os
from functools import cache
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdspde as fd
from fdspde.pricing.contracts.payoffs import Payoff
from fdspde.pricing.market import vol_spline
from fdspde.pricing.storage.values import CLASSES

KEPT = Path(__file__).with_name("saved_version_1.json")
HESTON = fd.Heston(spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7)
PUT = fd.European(fd.Put(95), 0.5)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("storage") / "saved.json"


def round_trip(thing, file):
    fd.save(thing, file)
    return fd.load(file)


@cache
def surface():
    return fd.VolSurface(
        spot=100,
        maturities=[0.5],
        strikes=[110, 100, 95, 90, 80],
        vols=[[0.18, 0.2, None, 0.225, 0.255]],
        bid=[[0.178, 0.199, None, None, 0.25]],
        ask=[[0.182, 0.201, None, 0.227, 0.26]],
        rate=0.02,
        forwards=[100 * np.exp(0.01)],
    )


@cache
def calibrated():
    return fd.calibrate(HESTON, surface(), seed=2**62 + 1, tolerance=0.001).model


def curves(low, high):
    return st.builds(fd.Curve, st.just([0.3, 2]), lists(low, high))


def parameters(low, high):
    return st.floats(low, high) | curves(low, high)


def lists(low, high, size=2):
    return st.lists(st.floats(low, high), min_size=size, max_size=size)


def made(cls, required, optional=None):
    return st.fixed_dictionaries(required, optional=optional).map(lambda given: cls(**given))


LEVEL, TIME, FLAG = st.floats(80, 120), st.floats(0.3, 1), st.booleans()
STRIKE = {"strike": LEVEL | lists(80, 120).map(np.array)}
KIND = {"kind": st.sampled_from(["call", "put"])}
DATES = st.lists(st.integers(1, 12), min_size=2, max_size=2, unique=True).map(
    lambda months: np.sort(months) / 12
)
TABLE = st.builds(
    fd.LeverageTable, st.just([0, 1]), st.just([80, 120]), st.tuples(*[lists(0.5, 1.5)] * 2)
)
JUMPS = st.deferred(lambda: BUILT_IN[fd.KouJumps] | BUILT_IN[fd.MertonJumps])
PAYOFF = {"payoff": st.deferred(lambda: BUILT_IN[fd.Put] | BUILT_IN[fd.Call])}
RATES = {"rate": parameters(-0.02, 0.1), "dividend_yield": parameters(0, 0.05)}
MARKET = RATES | {
    "leverage": TABLE,
    "dividends": st.dictionaries(TIME, st.floats(0, 2), max_size=2),
    "jumps": JUMPS,
}
NOISE = {"spot": LEVEL, "vol_of_vol": parameters(0.1, 0.5), "rho": parameters(-0.8, 0)}
FACTOR = NOISE | {"v0": st.floats(0.04, 0.2), "kappa": parameters(1, 3)}
FACTOR["theta"] = parameters(0.04, 0.2)
ONE_FACTOR = (fd.Heston, fd.Garch, fd.InverseGamma, fd.SteinStein, fd.Verhulst)
ASSET = st.one_of(made(cls, FACTOR, {"leverage": TABLE}) for cls in ONE_FACTOR)
NOTE = {"contract": st.deferred(lambda: BUILT_IN[fd.Autocallable])}
ON_PAIR = {"contract": st.just(fd.European(fd.Put(1), 0.5)), "initial": lists(80, 120)}

# How to draw each built-in class.
BUILT_IN = {
    fd.Curve: curves(-1e300, 1e300),
    fd.LeverageTable: TABLE,
    fd.KouJumps: st.builds(fd.KouJumps, parameters(0, 1), *[st.floats(0.05, 0.3)] * 3),
    fd.MertonJumps: st.builds(fd.MertonJumps, parameters(0, 1), *[st.floats(0.05, 0.2)] * 2),
    **{cls: made(cls, FACTOR, MARKET) for cls in ONE_FACTOR},
    fd.BlackScholes: made(fd.BlackScholes, {"spot": LEVEL, "vol": parameters(0.1, 0.5)}, MARKET),
    fd.LocalVol: made(fd.LocalVol, {"surface": st.builds(surface)}, MARKET | {"spot": LEVEL}),
    fd.Sabr: made(fd.Sabr, NOISE | {"v0": FACTOR["v0"], "beta": parameters(0.8, 1)}, MARKET),
    fd.RoughBergomi: made(
        fd.RoughBergomi,
        NOISE
        | {"forward_variance": FACTOR["theta"], "hurst": st.floats(0.1, 0.5), "vol_of_vol": TIME},
        MARKET,
    ),
    fd.HestonHullWhite: made(
        fd.HestonHullWhite,
        FACTOR | {"rate_reversion": TIME, "rate_vol": st.floats(0, 0.02)},
        MARKET | {"rate_rho": parameters(-0.3, 0.3)},
    ),
    fd.MultiFactorHeston: made(
        fd.MultiFactorHeston,
        {name: st.tuples(one, one) for name, one in FACTOR.items()} | {"spot": LEVEL},
        MARKET,
    ),
    fd.MultiAssetHeston: made(
        fd.MultiAssetHeston,
        FACTOR
        | {"spot": lists(80, 120), "scale": lists(0.5, 1.5), "rho": lists(-0.5, 0)}
        | {"correlation": st.floats(0, 0.8).map(lambda c: np.array([[1, c], [c, 1]]))},
        RATES | {"dividend_yield": st.tuples(*[RATES["dividend_yield"]] * 2)},
    ),
    **{cls: made(cls, STRIKE) for cls in (fd.Call, fd.Put, fd.DigitalCall, fd.DigitalPut)},
    **{cls: made(cls, STRIKE, KIND) for cls in (fd.Spread, fd.BestOf)},
    fd.Basket: made(fd.Basket, STRIKE, KIND | {"weights": lists(0, 1)}),
    fd.Exchange: st.builds(fd.Exchange),
    fd.Cash: st.builds(fd.Cash, LEVEL),
    fd.European: made(fd.European, PAYOFF | {"maturity": TIME | DATES}),
    fd.American: made(fd.American, PAYOFF | {"maturity": TIME}),
    fd.Bermudan: made(fd.Bermudan, PAYOFF | {"dates": DATES}),
    fd.Asian: made(fd.Asian, PAYOFF | {"dates": DATES}, {"average": st.just("geometric")})
    | made(fd.Asian, PAYOFF | {"dates": st.just([-0.1, 0.5]), "fixings": lists(80, 120, 1)}),
    fd.ForwardStart: st.builds(fd.ForwardStart, st.just(fd.Call(1)), st.floats(0, 0.2), TIME)
    | st.builds(fd.ForwardStart, st.just(fd.Put(1)), st.just(-0.1), TIME, LEVEL),
    fd.Barrier: st.one_of(
        made(
            fd.Barrier,
            PAYOFF | {"maturity": st.just(1), "lower": st.floats(50, 75)},
            {"upper": st.floats(125, 150), "knock": st.just("in"), "rebate": TIME, "knocked": FLAG}
            | {watched: DATES},
        )
        for watched in ("dates", "window")
    ),
    fd.Autocallable: made(
        fd.Autocallable,
        {"dates": DATES, "trigger": STRIKE["strike"], "coupon": TIME | lists(0, 5)}
        | {"knock_in": st.floats(50, 75), "strike": LEVEL},
        {"coupon_barrier": LEVEL, "memory": FLAG, "notional": LEVEL, "knocked_in": FLAG}
        | {"monitoring": st.sampled_from(["continuous", (0.05, 0.1)])},
    ),
    fd.MultiAsset: made(
        fd.MultiAsset,
        {"models": st.tuples(ASSET, ASSET), "correlation": st.floats(-0.8, 0.8)},
        {"vol_correlation": st.floats(0, 0.8)},
    ),
    fd.Rainbow: made(fd.Rainbow, ON_PAIR, {"on": st.just("best")})
    | made(fd.Rainbow, ON_PAIR | {"on": st.just("mean")}, {"weights": lists(0.1, 1)}),
    fd.Delayed: made(fd.Delayed, NOTE | {"delay": parameters(0, 0.05)}),
    fd.IssuerCall: made(fd.IssuerCall, NOTE | {"dates": DATES, "amount": LEVEL | lists(80, 120)}),
}


def test_every_built_in_model_and_contract_is_stored_and_drawn():
    parts = (fd.AssetModel, fd.Contract, Payoff, fd.Jumps, fd.Curve, fd.LeverageTable)
    public = [cls for cls in map(vars(fd).get, fd.__all__) if inspect.isclass(cls)]
    built_in = {
        cls
        for cls in public
        if issubclass(cls, parts) or (hasattr(cls, "driver") and attrs.has(cls))
    }
    built_in -= {fd.AssetModel, fd.OneFactorModel, fd.Contract, fd.Jumps}  # bases for users
    assert built_in <= set(CLASSES.values()), "add the class to storage.values.CLASSES"
    assert built_in <= set(BUILT_IN), "add a way to draw the class to BUILT_IN"


@pytest.mark.parametrize("cls", BUILT_IN, ids=lambda cls: cls.__name__)
@settings(max_examples=4)
@given(data=st.data())
def test_a_round_trip_is_exact(cls, file, data):
    thing = data.draw(BUILT_IN[cls])
    restored = round_trip(thing, file)
    assert type(restored) is cls
    assert restored == thing
    assert repr(restored) == repr(thing)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fdspde.AccuracyWarning")
@pytest.mark.parametrize(
    "cls",
    [cls for cls in BUILT_IN if issubclass(cls, fd.AssetModel | fd.Contract)],
    ids=lambda cls: cls.__name__,
)
@settings(max_examples=3)
@given(data=st.data())
def test_a_round_trip_keeps_the_price(cls, file, data):
    thing = data.draw(BUILT_IN[cls])
    trade = fd.MultiAsset([HESTON] * 2, 0.5) if cls is fd.Rainbow else HESTON, thing
    if isinstance(thing, fd.AssetModel):
        trade = thing, PUT if thing.dimension == 1 else fd.European(fd.Basket(100), 0.5)
    method = fd.MixedPDE(paths=64, steps=8, nodes=41)
    prices = [fd.price(*one, method, seed=0).price for one in (trade, round_trip(trade, file))]
    assert np.array_equal(*prices)


PLAIN = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text('aé\n"')


@given(
    st.recursive(
        PLAIN | st.just(PUT),
        lambda inner: (
            st.lists(inner)
            | st.tuples(inner, inner)
            | st.dictionaries(PLAIN | st.just("type") | st.tuples(PLAIN), inner)
        ),
        max_leaves=8,
    )
)
def test_dicts_lists_and_plain_values_come_back_as_they_were(file, thing):
    assert repr(round_trip(thing, file)) == repr(thing)


def test_numpy_values_come_back(file):
    errors, count = round_trip([np.array([[1.5, np.nan]]), np.int64(3)], file)
    assert np.array_equal(errors, [[1.5, np.nan]], equal_nan=True)
    assert count == 3


def test_a_surface_comes_back_without_a_fit_and_is_stored_once(file, monkeypatch):
    things = {"surface": surface(), "local": fd.LocalVol(surface())}
    monkeypatch.setattr("fdspde.pricing.market.fitting.Fitter.improved", None)
    restored = round_trip(things, file)
    assert restored == things
    assert restored["surface"] is restored["local"].surface
    assert repr(restored["surface"]) == repr(surface())
    assert np.array_equal(restored["surface"].errors, surface().errors, equal_nan=True)


def test_a_chains_surface_keeps_what_it_dropped_and_trusts_its_yield(file):
    chain = fd.VolSurface.from_prices(
        maturities=1, strikes=[90, 90, 110, 110], kinds=list("CPCP"), prices=[14, 4, 4, 14]
    )
    restored = round_trip(chain, file)
    assert (restored, list(restored.dropped)) == (chain, list(chain.dropped))
    paying = fd.VolSurface(spot=100, maturities=0.02, strikes=98, vols=0.2, forwards=98)
    assert fd.LocalVol(round_trip(paying, file)).dividend_yield(0) > 1  # with no warning


def risk(model):
    result = fd.price(model, PUT, fd.MixedPDE(paths=64, steps=8, nodes=41), seed=0)
    return result.price, result.vega


@pytest.mark.slow
def test_models_that_follow_a_surface_keep_their_price_and_their_vega(file):
    models = [calibrated(), attrs.evolve(calibrated(), spot=101), fd.LocalVol(surface())]
    restored = round_trip(models, file)
    assert restored == models
    assert list(map(risk, restored)) == list(map(risk, models))


@pytest.mark.slow
def test_calibrated_assets_keep_their_price_and_their_vega_together(file):
    pair = fd.MultiAsset([calibrated(), fd.LocalVol(surface(), rate=0.02)], correlation=0.5)
    trade = pair, fd.Delayed(fd.Rainbow(fd.European(fd.Put(1), 0.5), [100, 100]), 0.01)
    method = fd.MixedPDE(paths=16, steps=8, nodes=21)
    before, after = (fd.price(*one, method, seed=0) for one in (trade, round_trip(trade, file)))
    assert after.price == before.price
    assert np.array_equal(after.vega, before.vega)


def test_a_leverage_keeps_its_calibration_unless_its_values_were_changed(file):
    leverage = fd.load(KEPT)["calibrated"].leverage
    assert round_trip(leverage, file).surface == leverage.surface
    changed = attrs.evolve(leverage, values=1.1 * np.array(leverage.values))
    assert type(round_trip(changed, file)) is fd.LeverageTable


@pytest.mark.slow
def test_a_file_opens_after_the_private_layout_of_the_spline_has_changed(file, monkeypatch):
    models = [calibrated(), fd.LocalVol(surface())]
    wanted = [risk(model) for model in models]
    fd.save(models, file)
    monkeypatch.setattr(vol_spline, "_KNOT_SPACING", 0.12)
    for model, (price, vega) in zip(fd.load(file), wanted, strict=True):
        assert risk(model) == (pytest.approx(price, abs=1e-3), pytest.approx(vega, rel=0.005))
        rows = fd.price(model, PUT, fd.FullPDE()).sensitivities("quotes").to_dict()
        assert sum(rows["value"]) == pytest.approx(vega, rel=0.01)


def version_1_things():
    """One of each class that the first release of the format stored."""
    market = {"spot": 100, "vol_of_vol": 0.3, "rho": -0.5}
    factor = market | {"v0": 0.04, "kappa": fd.Curve([1, 2], [2, 3]), "theta": 0.05}
    two = {"spot": [90, 110], "scale": [1, 2], "rho": [-0.5, 0], "correlation": np.eye(2)}
    table = fd.LeverageTable([0], [80, 120], [[1.2, 0.8]])
    return [
        *(cls(**factor) for cls in ONE_FACTOR),
        fd.BlackScholes(spot=100, vol=0.2, dividends={0.5: 1}, jumps=fd.MertonJumps(1, -0.1, 0.2)),
        fd.Sabr(**market, v0=0.2, beta=0.9, jumps=fd.KouJumps(1, 0.3, 0.05, 0.1)),
        fd.RoughBergomi(**market, forward_variance=0.04, hurst=0.1, leverage=table),
        fd.HestonHullWhite(**factor, rate_reversion=0.1, rate_vol=0.01, rate_rho=0.2),
        fd.MultiFactorHeston(**{name: [one] for name, one in factor.items()} | {"spot": 100}),
        fd.MultiAssetHeston(**factor | two),
        *(fd.European(cls(100), [1, 2]) for cls in (fd.DigitalCall, fd.Spread, fd.BestOf)),
        fd.American(fd.Exchange(), 1),
        fd.Bermudan(fd.Basket([90, 100], weights=[1, 2], kind="put"), [0.5, 1]),
        fd.Asian(fd.DigitalPut(100), [-0.1, 1], "geometric", [99]),
        fd.ForwardStart(fd.Call(1), 0.5, 1),
        fd.Barrier(fd.Cash(1), 1, lower=80, knock="in", rebate=2, window=(0, 0.5)),
        fd.Autocallable([1, 2], trigger=[100, 95], coupon=4, knock_in=60, strike=100),
    ]


def test_the_kept_file_of_version_1_opens():
    kept = fd.load(KEPT)
    assert attrs.evolve(kept["calibrated"], leverage=None) == HESTON
    assert kept["local"].surface.implied_vol(0.5, 90) == pytest.approx(0.225, abs=5e-4)
    assert kept["others"] == version_1_things()


@pytest.mark.slow
def test_the_kept_file_of_version_1_has_its_prices_and_vegas():
    kept = fd.load(KEPT)
    for name, (price, vega) in kept["risk"].items():
        result = fd.price(kept[name], PUT, seed=0)
        assert result.price == pytest.approx(price, abs=0.01)
        assert result.vega == pytest.approx(vega, rel=0.01)


def test_a_leverage_table_of_version_1_opens():
    path = Path(__file__).with_name("leverage_version_1.json")
    assert fd.load(path) == fd.LeverageTable.from_json(path.read_text())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_opens_after_another_tool_has_laid_it_out(file, encoding):
    fd.save([HESTON, "é"], file)
    text = json.dumps(json.loads(file.read_text()), indent=1, sort_keys=True, ensure_ascii=False)
    file.write_bytes(text.replace("100.0", "100").replace("\n", "\r\n").encode(encoding))
    assert fd.load(file) == [HESTON, "é"]


class Heston(fd.Heston):
    """A user's class that has the name of a built-in one."""


def my_rate(t):
    return 0.02


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (attrs.evolve(HESTON, rate=my_rate), r"thing\.rate .* function my_rate"),
        ({"a": [fd.European(lambda s: s, 1)]}, r"thing\['a'\]\[0\]\.payoff .* <lambda>"),
        (Heston(**attrs.asdict(HESTON)), "class test_storage.Heston"),
        (fd.Heston, "the class Heston, and not an object"),
        (fd.MixedPDE(), "MixedPDE"),
        ({1, 2}, "builtins.set"),
    ],
)
def test_what_cannot_be_saved_is_named_and_leaves_the_old_file(file, thing, message):
    fd.save(PUT, file)
    with pytest.raises(TypeError, match=message):
        fd.save(thing, file)
    assert fd.load(file) == PUT


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    path = tmp_path / "model.json"
    fd.save(PUT, path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fd.save(HESTON, path)
    assert (fd.load(path), list(tmp_path.iterdir())) == (PUT, [path])


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    path, link = tmp_path / "model.json", tmp_path / "latest.json"
    path.touch(0o600)
    link.symlink_to(path)
    fd.save(PUT, link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777, fd.load(path)) == (True, 0o600, PUT)


def test_wrong_paths_and_endless_things_are_refused(tmp_path):
    with pytest.raises(TypeError, match="thing first"):
        fd.save(tmp_path / "model.json", PUT)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        fd.save(PUT, tmp_path / "none" / "model.json")
    with pytest.raises(OSError, match="it is a folder"):
        fd.save(PUT, tmp_path)
    endless = []
    endless.append(endless)
    with pytest.raises(ValueError, match="contains itself"):
        fd.save(endless, tmp_path / "model.json")


def edited(text):
    return json.dumps(json.loads(text) | {"checksum": None})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "damaged, or is not JSON"),
        (lambda text: "", "damaged, or is not JSON"),
        (lambda text: "[1, 2]", "not made by save"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*upgrade"),
        (lambda text: text.replace('"version": 1,', ""), "its version is None"),
        (lambda text: text.replace("-0.7", "-0.1"), "does not match its checksum"),
        (lambda text: text.replace('"rate": 0.02,', ""), "does not match its checksum"),
        (lambda text: edited(text).replace("-0.7", "-7"), "at content: rho must be at least -1"),
        (lambda text: edited(text).replace('"v0": 0.04,', ""), "at content: .*'v0'"),
        (lambda text: edited(text).replace("kappa", "speed"), "unknown argument 'speed'.*newer"),
        (lambda text: edited(text).replace("Heston", "os.getcwd"), "unknown type 'os.getcwd'"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(file, change, message):
    fd.save(HESTON, file)
    file.write_text(change(file.read_text()))
    with pytest.raises(ValueError, match=f"cannot load .*saved.json: .*{message}"):
        fd.load(file)


def test_a_file_may_be_edited_and_may_lack_an_optional_argument(file):
    fd.save(HESTON, file)
    file.write_text(edited(file.read_text()).replace('"rate": 0.02,', ""))
    assert fd.load(file) == attrs.evolve(HESTON, rate=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fdspde.AccuracyWarning")
@settings(max_examples=150)
@given(data=st.data())
def test_any_wrong_entry_gives_a_value_error_or_nothing(file, data):
    fd.save(calibrated(), file)
    document = holder = json.loads(edited(file.read_text()))
    key = data.draw(st.sampled_from(["content", "surfaces"]))
    while isinstance(holder[key], dict | list) and holder[key] and data.draw(st.integers(0, 5)):
        holder = holder[key]
        key = data.draw(st.sampled_from(list(holder) if type(holder) is dict else [0, -1]))
    holder[key] = data.draw(st.sampled_from([None, -1, 0, "text", [], [[]], {}, {"type": []}]))
    file.write_text(json.dumps(document))
    try:
        fd.load(file)
        message = "cannot load"  # the entry may be optional, or its new value allowed
    except ValueError as error:
        message = str(error)
    assert message.startswith("cannot load")
