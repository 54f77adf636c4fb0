"""The errors, tables and plots of a result."""

import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from cases import build

import fdspde as fd

matplotlib.use("agg")

MODEL, PUT = build("heston-mild")
QUICK = fd.MixedPDE(paths=1024, steps=8, nodes=61)


def priced(contract=PUT, method=QUICK, model=MODEL):
    return fd.price(model, contract, method, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [fd.PseudoRandom(), fd.Sobol()])
def test_the_standard_error_is_the_spread_over_seeds(noise):
    method = fd.MixedPDE(paths=1000, steps=4, nodes=25, noise=noise)
    results = [fd.price(MODEL, PUT, method, seed=seed).at(105) for seed in range(80)]
    for value, stderr in (("price", "stderr"), ("delta", "delta_stderr")):
        claimed = np.sqrt(np.mean([getattr(result, stderr) ** 2 for result in results]))
        assert np.std([getattr(result, value) for result in results]) == pytest.approx(
            claimed, rel=0.25
        )


@pytest.mark.parametrize("paths", [2, 5, 17, 1001])
def test_any_count_of_paths_works(paths):
    result = priced(method=fd.MixedPDE(paths=paths, steps=3, nodes=30))
    assert result.paths == paths
    assert (result.steps, result.nodes) == (3, 30)
    assert result.price == pytest.approx(6.7, abs=0.1 + 13 * result.stderr)


def test_a_result_is_a_table():
    result = priced(fd.European(fd.Put([90, 100, 110]), [0.5, 1]))
    frame = pd.DataFrame(result.to_dict()).set_index(["maturity", "strike"])
    assert frame.loc[(1, 90), ["price", "implied_vol", "delta"]].tolist() == [
        result.price[1, 0],
        result.implied_vol[1, 0],
        result.delta[1, 0],
    ]
    assert len(str(result).splitlines()) == 8
    assert f"{result.price[1, 2]:.7g}" in str(result)
    assert result._repr_html_().count("<tr>") == 7
    two_assets = fd.price(*build("exchange"), fd.FullMonteCarlo(paths=64))
    assert {"delta_0", "delta_1"} <= set(two_assets.to_dict())


def test_the_plots_draw_the_results_numbers():
    from matplotlib import pyplot

    one, smile = priced(), priced(fd.European(fd.Put([110, 90, 100]), 1))
    american = priced(fd.American(fd.Put(100), 1))
    np.testing.assert_array_equal(one.plot().lines[0].get_ydata(), one.curve.price)
    np.testing.assert_allclose(
        smile.plot().lines[0].get_ydata(), 100 * smile.implied_vol[[1, 2, 0]]
    )
    np.testing.assert_array_equal(
        american.plot().lines[1].get_ydata(), american.exercise_boundary.spot[:, 1]
    )
    (levels,) = one.plot("field").collections
    assert levels.zmax == pytest.approx(100 - one.curve.spot[0], rel=0.5)
    pyplot.close("all")


def test_plotting_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"fdspde\[plot\]"):
        priced().plot()


def test_your_own_grid_and_boundaries_are_used():
    grid = fd.PointGrid(np.geomspace(30, 300, 301))
    held = fd.MixedPDE(paths=2048, steps=16, grid=grid, boundaries=fd.Dirichlet())
    assert priced(method=held).price == pytest.approx(6.70588, abs=0.01)
    wrong = fd.MixedPDE(
        paths=2048, steps=16, grid=grid, boundaries=(fd.Dirichlet(1000), fd.Dirichlet())
    )
    assert priced(method=wrong).price > 6.8
