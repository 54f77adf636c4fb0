"""Americans whose spot is beside the exercise boundary, or whose model changes just after today."""

import pytest

import fdspde as fd

# Spot, maturity, rate, yield, volatility, Merton's jumps and the price at a strike of 100. The
# prices are from a separate solver: BDF2 on 400 graded steps and 16,001 even nodes in the log spot,
# with Brennan and Schwartz's sweep and the jumps by convolution.
PUTS = [
    (90, 0.25, 0.05, 0, 0.15, (0.1, -0.9, 0.45), 10.00382),
    (63.33, 1.47, 0.034, 0.0, 0.29, (0.52, -0.05, 0.11), 36.68288),
    (74.09, 0.4, 0.05, 0.0, 0.27, (2.43, 0.02, 0.11), 25.91068),
    (57.38, 0.98, 0.087, 0.0, 0.43, (0.29, -0.85, 0.45), 42.64283),
    (66.1, 1.28, 0.077, 0.0, 0.3, (0.26, -0.75, 0.41), 33.95712),
    (84.39, 1.49, 0.085, 0.0, 0.2, None, 15.61528),
    (88.27, 0.78, 0.092, 0.0, 0.18, None, 11.73023),
    (85.43, 1.85, 0.088, 0.0, 0.19, None, 14.57677),
    (93.23, 0.99, 0.085, 0.005, 0.12, None, 6.77968),
]
DOUBT = 1e-5


def solved(spot, maturity, rate, dividend_yield, volatility, jumps, tolerance=None):
    flat = {"v0": volatility**2, "theta": volatility**2, "kappa": 1, "vol_of_vol": 0, "rho": 0}
    jumps = jumps and fd.MertonJumps(*jumps)
    model = fd.Heston(spot=spot, rate=rate, dividend_yield=dividend_yield, jumps=jumps, **flat)
    return fd.price(model, fd.American(fd.Put(100), maturity), fd.FullPDE(), tolerance=tolerance)


@pytest.mark.parametrize("case", PUTS)
def test_the_bound_covers(case):
    result = solved(*case[:-1])
    assert abs(result.price - case[-1]) <= result.error + DOUBT


def test_jumps_leave_a_small_time_value_whole():
    result = solved(*PUTS[0][:-1], tolerance=2e-4)
    assert abs(result.price - PUTS[0][-1]) <= result.error + DOUBT
    assert result.error <= 2e-4


@pytest.mark.parametrize(
    ("changes", "payoff"),
    [
        ({"dividends": {0.05: 3}}, fd.Put(100)),
        ({"dividends": {0.12: 4}}, fd.Call(95)),
        ({"theta": fd.Curve([0.1, 1], [0.2, 0.04])}, fd.Put(105)),
    ],
)
def test_an_americans_short_first_steps_hit_an_early_date_of_the_model(changes, payoff):
    usual = {"v0": 0.04, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.3, "rho": -0.7}
    model, american = fd.Heston(spot=100, rate=0.04, **usual | changes), fd.American(payoff, 1)
    mixed = fd.price(model, american, fd.MixedPDE(), tolerance=0.01, seed=0)
    full = fd.price(model, american, fd.FullPDE(), tolerance=0.001)
    assert mixed.price == pytest.approx(full.price, abs=mixed.error + full.error)
