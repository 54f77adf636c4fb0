"""The spline fit's staged Jacobian and its implied volatilities, against plain dense methods."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markets import ssvi, ssvi_surface, strikes_at
from oracles import black_call

import fdspde as fd
from fdspde.pricing.market.dupire_grids import COARSE, solver_for
from fdspde.pricing.market.spline_pricer import SplinePricer, _implied_deviations


def pricer_of(surface):
    fit = surface._fit
    solver = solver_for(fit.scales, COARSE)
    return fit, SplinePricer.of(fit.spline, solver, fit.quotes.maturities, fit.quotes.strikes)


def test_riccatis_recursion_solves_the_normal_equations():
    fit, pricer = pricer_of(ssvi_surface())
    _, jacobian = pricer.vols_and_jacobian(fit.parameters)
    dense = np.transpose([jacobian @ unit for unit in np.eye(len(fit.parameters))])
    rng, penalty = np.random.default_rng(0), fit.spline.penalty(5.0)
    values, weights = rng.normal(size=len(dense)), rng.uniform(1e6, 1e8, len(dense))
    right, held = rng.normal(size=dense.shape[1]), rng.random(dense.shape[1]) < 0.1
    assert jacobian.transposed(values) == pytest.approx(dense.T @ values)

    matrix = (dense.T * weights) @ dense + penalty.toarray()
    exact = np.zeros(len(right))
    exact[~held] = np.linalg.solve(matrix[~held][:, ~held], right[~held])
    assert np.abs(jacobian.solve(weights, penalty, right, held) - exact).max() < 1e-4 * np.ptp(
        exact
    )


def test_the_jacobians_size_is_in_proportion_to_the_expiries():
    def size_per_row(count):
        fit, pricer = pricer_of(ssvi_surface(tuple(np.linspace(0.1, 2, count))))
        stages = pricer.vols_and_jacobian(fit.parameters)[1].stages
        return max(stage.slopes.size + stage.transition.size for stage in stages)

    assert size_per_row(24) < 1.1 * size_per_row(8)


@given(deviation=st.floats(1e-3, 8), distance=st.floats(-12, 12))
def test_halleys_method_inverts_blacks_formula(deviation, distance):
    strike = 100 * np.exp(distance * min(deviation, 1))
    # A put is a call with the forward and the strike exchanged, which keeps a far put's digits.
    price = black_call(*sorted([100, strike]), deviation)
    columns = np.array([[1 if strike > 100 else -1], [100], [strike], [price]])
    assert _implied_deviations(*columns) == pytest.approx([deviation], rel=1e-8)


def test_a_price_without_a_volatility_gives_next_to_none():
    found = _implied_deviations(np.ones(2), np.ones(2), np.full(2, 1.1), np.array([0, -1e-9]))
    assert (found < 1e-10).all()


def test_a_surface_shows_progress(capsys):
    strikes = strikes_at(1)
    fd.VolSurface(spot=100, maturities=1, strikes=strikes, vols=ssvi(1, strikes), progress=True)
    assert "%|" in capsys.readouterr().err
