"""The vega of a model that follows a surface, expiry by expiry."""

import copy
import pickle
from functools import cache

import attrs
import numpy as np
import pytest
from markets import ssvi
from oracles import black_put

import fdspde as fd

EXPIRIES, STRIKES = np.array([[0.25], [0.5]]), np.array([80, 90, 100, 110])
PUTS = fd.European(fd.Put(STRIKES[1:]), EXPIRIES.ravel())


@cache
def surface(flat=False, rise=0.0):
    vols = np.full((2, 4), 0.2) if flat else ssvi(EXPIRIES, STRIKES)
    return fd.VolSurface(spot=100, maturities=EXPIRIES.ravel(), strikes=STRIKES, vols=vols + rise)


@cache
def calibrated():
    heston = fd.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.4, rho=-0.6)
    return fd.calibrate(heston, surface(), tolerance=4e-4, seed=0, workers=1).model


@pytest.mark.slow
@pytest.mark.parametrize("flat", [False, True])
def test_a_quote_has_its_black_scholes_vega_in_its_own_expiry_and_no_other(flat):
    # A flat local volatility gives the grid no dates of its own.
    result = fd.price(fd.LocalVol(surface(True, 0.0)) if flat else calibrated(), PUTS, fd.FullPDE())
    vols = 0.2 if flat else ssvi(EXPIRIES, STRIKES[1:])
    up, down = (black_put(100, STRIKES[1:], (vols + h) * EXPIRIES**0.5) for h in (1e-6, -1e-6))
    exact = (up - down) / 2e-6
    assert np.all(np.abs(result.vega - exact) <= result.vega_error)

    table = result.sensitivities("surface").to_dict()
    buckets, errors = (np.reshape(table[name], (2, 2, 3)) for name in ("value", "error"))
    assert np.all(np.abs(buckets - np.eye(2)[..., None] * exact) <= errors)
    assert np.all(errors < 0.025 * exact)
    np.testing.assert_allclose(buckets.sum(axis=0), result.vega, rtol=1e-3)


def test_a_barriers_vega_is_that_of_a_new_surface():
    barrier = fd.Barrier(fd.Put(100), 0.5, lower=85)
    result = fd.price(fd.LocalVol(surface(True, 0.0)), barrier, fd.MixedPDE(paths=8, steps=32))
    up, down = (
        fd.price(fd.LocalVol(surface(True, rise)), barrier, fd.FullPDE(), tolerance=1e-3)
        for rise in (0.005, -0.005)
    )
    assert result.vega == pytest.approx((up.price - down.price) / 0.01, rel=0.01)


def test_the_surface_goes_with_the_leverage_and_not_with_its_numbers():
    model, put = calibrated(), fd.European(fd.Put(100), 0.5)
    stored = fd.LeverageTable.from_json(model.leverage.to_json())
    assert (stored, hash(stored), repr(stored)) == (
        model.leverage,
        hash(model.leverage),
        repr(model.leverage),
    )
    data = pickle.dumps(model)
    assert len(data) < 500_000
    assert pickle.loads(data) == model == attrs.evolve(model, leverage=stored)
    for kept in (pickle.loads(data), copy.deepcopy(model)):
        assert kept.leverage.surface.errors == pytest.approx(surface().errors)

    moved = fd.price(attrs.evolve(model, spot=100.1), put, fd.FullPDE())
    assert moved.sensitivity("surface", 1).value == pytest.approx(28.1, abs=0.3)
    for plain in (stored, attrs.evolve(model.leverage, values=stored.values)):
        result = fd.price(attrs.evolve(model, leverage=plain), put, fd.FullPDE())
        assert result.vega == pytest.approx(28.14, abs=0.05)
        with pytest.raises(ValueError, match="read from JSON"):
            result.sensitivity("surface", 1)
