"""Error against time, beside QuantLib. It gets the cheapest of many grids that is accurate enough.

Our time is the median over seeds, and includes the error estimate. Our error is the root mean
square over seeds; QuantLib's is the true one, which it does not know itself.
"""

from functools import partial
from itertools import product

import attrs
import matplotlib.pyplot as plt
import numpy as np
import peers
from timing import fastest, report, seconds

import fdspde as fd

HESTON = {
    "spot": 100,
    "rate": 0.02,
    "v0": 0.04,
    "kappa": 2,
    "theta": 0.04,
    "vol_of_vol": 0.3,
    "rho": -0.7,
}
MILD, PUTS = fd.Heston(**HESTON), fd.Put([80, 100, 120])
WILD = attrs.evolve(MILD, rate=0.05, kappa=2.5, vol_of_vol=0.66, rho=-0.8)

# The model, the contract and the tolerance at which the two are compared.
CASES = {
    "Heston, 3 puts": (MILD, fd.European(PUTS, 1), 0.004),
    "Stochastic local volatility, 3 puts": (
        attrs.evolve(MILD, leverage=lambda t, s: (s / 100) ** -0.4),
        fd.European(PUTS, 1),
        0.004,
    ),
    "Heston-Hull-White, 3 puts": (
        fd.HestonHullWhite(**HESTON, rate_reversion=0.05, rate_vol=0.01),
        fd.European(PUTS, 5),
        0.004,
    ),
    "Down-and-out call": (MILD, fd.Barrier(fd.Call(100), 1, lower=90), 0.01),
    "Bermudan put": (WILD, fd.Bermudan(fd.Put(100), [0.25, 0.5, 0.75, 1]), 0.01),
}
GRIDS = list(product((10, 20, 40, 80), (30, 50, 75, 100, 150, 200), (8, 12, 20, 30, 50)))


def truth(model, contract):
    if isinstance(contract, fd.European) and not model.leverage:
        return peers.analytic(model, contract)
    coarse, fine = (
        peers.finite_differences(model, contract, 100 * k, 200 * k, 100 * k) for k in (1, 2)
    )
    return fine + (fine - coarse) / 3


def measure(calls, exact):
    """The median time of some calls, and the worst strike's root-mean-square error."""
    errors = []
    times = [seconds(lambda call=call: errors.append(call() - exact)) for call in calls]
    return np.median(times), np.sqrt(np.mean(np.square(errors), axis=0)).max()


def ours(model, contract, method, tolerance, exact, seeds=range(5)):
    def call(seed):
        return fd.price(model, contract, method, tolerance=tolerance, seed=seed).price

    return measure([partial(call, seed) for seed in seeds], exact)


def frontier(points):
    """The points that no other beats in both time and error."""
    return sorted(p for p in points if not any(q[0] < p[0] and q[1] < p[1] for q in points))


def compare(name, model, contract, tolerance, ax):
    exact, curves = truth(model, contract), {}
    solve = partial(peers.finite_differences, model, contract)
    grids = [(*measure([partial(solve, *grid)], exact), grid) for grid in GRIDS]
    curves["QuantLib, finite differences"] = frontier(grids)
    if model is MILD and isinstance(contract, fd.European):
        simulate = partial(peers.monte_carlo, model, contract)
        curves["QuantLib, Monte Carlo"] = [
            measure([partial(simulate, 4**k, 16, 1)], exact) for k in (6, 7, 8)
        ]

    methods = {"MixedPDE": (fd.MixedPDE(), (4, 1, 0.4))}
    if not isinstance(contract, fd.Bermudan):
        methods["FullMonteCarlo"] = fd.FullMonteCarlo(), (30, 10)
    if isinstance(contract, fd.European) and not model.leverage:
        methods["MixingSolution"] = fd.MixingSolution(), (4, 1, 0.4)
    for label, (method, multiples) in methods.items():
        ours(model, contract, method, 30 * tolerance, exact, seeds=[0])  # to warm up
        curves[label] = [ours(model, contract, method, m * tolerance, exact) for m in multiples]

    grid = min(point for point in grids if point[1] <= tolerance)[2]
    (theirs,) = fastest(partial(solve, *grid))
    for label in sorted({"MixedPDE", "MixingSolution"} & set(curves)):
        time = curves[label][1][0]
        report(
            f"{name}: {label} / QuantLib",
            time / theirs,
            f"{1e3 * time:.0f} ms, {1e3 * theirs:.0f} ms on {grid}",
        )

    colours = [
        "QuantLib, finite differences",
        "QuantLib, Monte Carlo",
        "MixedPDE",
        "MixingSolution",
        "FullMonteCarlo",
    ]
    for label, points in curves.items():
        style = "s--" if "QuantLib" in label else "o-"
        ax.loglog(
            *list(zip(*points, strict=True))[:2],
            style,
            markersize=4,
            color=f"C{colours.index(label)}",
            label=label,
        )
    ax.axhline(tolerance, color="grey", linewidth=0.5)
    ax.set(title=name, xlabel="seconds", ylabel="error in price")


def main(picture="versus_quantlib.png"):
    figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
    for (name, case), ax in zip(CASES.items(), axes.flat, strict=False):
        compare(name, *case, ax)
    axes[-1, -1].axis("off")
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
    figure.savefig(picture, dpi=100)
    print(f"The plot is in {picture}")


if __name__ == "__main__":
    main()
