"""Grids in space and time, their difference and interpolation matrices, and smoothing."""

import pickle

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import fdspde as fd

uneven = st.lists(st.floats(0.2, 2), min_size=6, max_size=12).map(
    lambda g: fd.PointGrid(np.cumsum(g))
)


@given(uneven, uneven)
def test_derivatives_of_a_product_are_exact_on_quadratics(a, b):
    grid = a * b
    x, y = grid.points
    u = x * x * y + y * y
    for axes, exact in {(0,): 2 * x * y, (1,): x * x + 2 * y, (0, 0): 2 * y, (0, 1): 2 * x}.items():
        np.testing.assert_allclose(grid.derivative(*axes) @ u, exact, rtol=1e-9)


@given(uneven, st.floats(0, 1), st.integers(0, 2))
def test_interpolation_is_exact_on_quintics(grid, share, order):
    (x,) = grid.axes
    polynomial, point = np.polynomial.Polynomial([1, -2, 3, 1, 0.5, 0.1]), x[0] + share * np.ptp(x)
    value = grid.interpolation([point], (0,) * order) @ polynomial(x)
    assert value[0] == pytest.approx(polynomial.deriv(order)(point), rel=1e-7)


def test_forward_differences_survive_a_product():
    grid = fd.UniformGrid(0, 1, 5) * fd.UniformGrid(0, 1, 5, differences="forward")
    x, y = grid.points
    np.testing.assert_allclose(grid.derivative(0) @ x**2, 2 * x, atol=1e-12)
    np.testing.assert_allclose((grid.derivative(1) @ y**2)[y < 1], 2 * y[y < 1] + 0.25)


def test_a_point_grid_is_a_value_that_keeps_its_own_nodes():
    nodes = np.array([1.0, 2, 4, 8])
    grid = fd.PointGrid(nodes)
    nodes[0] = grid.axes[0][1] = -1
    assert grid.nodes == (1, 2, 4, 8)
    assert len({grid, fd.PointGrid(nodes=[1, 2, 4, 8]), pickle.loads(pickle.dumps(grid))}) == 1
    assert grid != fd.PointGrid([1, 2, 4, 9])
    assert repr(attrs.evolve(grid, differences="forward")) == (
        "PointGrid(differences='forward', nodes=(1.0, 2.0, 4.0, 8.0))"
    )


def test_a_concentrated_grid_is_finest_at_its_points():
    (x,) = fd.ConcentratedGrid(0, 10, 201, around=[2, 7], width=0.2).axes
    gaps = np.interp([2, 4.5, 7], x[1:], np.diff(x))
    assert (x[0], x[-1]) == (0, 10)
    assert max(gaps[0], gaps[2]) < gaps[1] / 4


@given(st.floats(-1, 1))
def test_a_smoothed_jump_integrates_to_fourth_order_wherever_it_falls(jump):
    grid = fd.UniformGrid(-8, 8, 161)
    (x,) = grid.axes
    mass = 0.1 * np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
    assert mass @ fd.smooth(lambda y: y < jump, grid, [jump]) == pytest.approx(ndtr(jump), abs=1e-5)


@given(uneven, uneven)
def test_smoothing_keeps_linear_functions(a, b):
    x, y = (a * b).points
    np.testing.assert_allclose(
        fd.smooth(lambda p: 3 + p[0] - 2 * p[1], a * b), 3 + x - 2 * y, atol=1e-10
    )


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: fd.PointGrid([0, 2, 1, 3]), "nodes must be sorted"),
        (lambda: fd.PointGrid([0, 1, 1, 3]), "nodes must be sorted"),
        (lambda: fd.PointGrid([0, 1, 2]), "nodes must have at least 4"),
        (lambda: fd.PointGrid(np.eye(4)), "nodes must be a flat"),
        (lambda: fd.PointGrid([0, 1, np.nan, 3]), "nodes must be finite"),
        (lambda: fd.UniformGrid(1, 0, 5), "lower"),
        (lambda: fd.UniformGrid(0, 1, 2), "nodes"),
        (lambda: fd.UniformGrid(0, 1, 5, differences="backward"), "differences"),
        (lambda: fd.UniformGrid(0, 1, 5).interpolation([2.0]), "points"),
        (lambda: fd.UniformGrid(0, 1, 5).derivative(1), "axes"),
    ],
)
def test_bad_input_is_named(make, name):
    with pytest.raises(ValueError, match=name):
        make()


@given(st.integers(1, 40), st.lists(st.floats(0.001, 1), max_size=6))
def test_time_grid_hits_its_dates(steps, dates):
    times = fd.time_grid(1, steps, dates)
    assert np.all(np.diff(times) > 0)
    assert steps <= len(times) - 1 <= max(steps, len(dates) + 1)
    assert all(np.abs(times - date).min() < 1e-11 for date in [0, 1, *dates])
