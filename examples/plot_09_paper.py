"""
The paper's tables and smile
============================

The three tables and the figure of Das, Guo and Loeper, in their configuration. By default the paths
and the finest steps are cut down. ``--full`` runs every row at its size, which takes over an hour,
nearly all of it in full Monte Carlo. The paper's own implied volatility stands beside each block.
"""

import argparse
import time

import attrs
import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd

parser = argparse.ArgumentParser()
parser.add_argument("--full", action="store_true", help="use the paper's counts of paths")
FULL = parser.parse_args().full

model = fd.InverseGamma(spot=100, rate=0.01, v0=0.2, kappa=5, theta=0.18, vol_of_vol=0.9, rho=-0.35)
put = fd.European(fd.Put(100 * np.exp((0.01 + 0.2**2 / 2) * 0.5)), maturity=0.5)
VEGA = 28.1  # turns a price's error into a volatility's


def settings(paths, per_day):
    return {"paths": paths, "steps": int(253 * per_day / 2), "noise": fd.PseudoRandom()}


def mixing(paths, per_day):
    return fd.MixingSolution(euler=True, **settings(paths, per_day))


def full(paths, per_day):
    return fd.FullMonteCarlo(euler=True, **settings(paths, per_day))


def mixed(paths, per_day):
    # Uniform in the log spot, with the payoff's value held at both ends.
    grid = fd.PointGrid(100 * np.exp(4 * 0.2 * 0.5**0.5 * np.linspace(-1, 1, 250)))
    scheme = {"stepper": fd.CrankNicolson(), "grid": grid, "boundaries": fd.Dirichlet()}
    return fd.MixedPDE(**scheme, **settings(paths, per_day))


def table(title, method, published, counts, benchmark=None):
    """``published`` maps steps a day to the paper's implied volatility with its most paths."""
    print(f"\n{title}\nsteps/day       paths   IV (%)  s.e. (bp)  abs err (bp)  run (s)   paper")
    for per_day, theirs in published.items():
        for paths in counts:
            start = time.perf_counter()
            result = fd.price(model, put, method(paths, per_day), seed=int(paths * per_day))
            volatility = 100 * result.implied_vol
            error = f"{100 * abs(volatility - benchmark):.2f}" if benchmark else "-"
            print(
                f"{per_day:9}{paths:12,}{volatility:9.3f}{1e4 * result.stderr / VEGA:11.2f}"
                f"{error:>14}{time.perf_counter() - start:9.1f}{theirs:8.3f}"
            )
    return volatility


full_rows = {0.5: 19.00, 1: 18.95, 2: 18.91, 4: 18.89, 8: 18.88, 16: 18.85, 24: 18.86}
if FULL:
    counts = (
        [10**6],
        [10_000, 20_000, 40_000, 80_000, 10**6],
        [40_000, 80_000, 160_000, 320_000, 10**7],
    )
else:
    counts, full_rows = (
        ([50_000], [10_000, 20_000], [40_000]),
        dict(list(full_rows.items())[:3]),
    )

benchmark = table("Mixing solution (benchmark)", mixing, {24 if FULL else 2: 18.872}, counts[0])
table("Mixed Monte-Carlo PDE", mixed, {0.5: 18.91, 1: 18.88, 2: 18.89}, counts[1], benchmark)
table("Full Monte Carlo", full, full_rows, counts[2], benchmark)

# %%
# The smile by all three methods. Sobol points stand in for the paper's millions of paths.

methods = {
    "Mixing solution": (mixing(10**6, 24) if FULL else mixing(2**13, 2), "-"),
    "Full Monte Carlo": (full(1_500_000, 48) if FULL else full(2**16, 2), "x"),
    "Mixed Monte-Carlo PDE": (mixed(100_000 if FULL else 2**13, 1), "o"),
}
puts = fd.European(fd.Put(np.arange(85, 121, 2.5)), maturity=0.5)
_, ax = plt.subplots(layout="constrained")
for name, (method, style) in methods.items():
    result = fd.price(
        model, puts, method if FULL else attrs.evolve(method, noise=fd.Sobol()), seed=0
    )
    ax.plot(puts.payoff.strike, 100 * result.implied_vol, style, mfc="none", label=name)
ax.set(xlabel="strike", ylabel="implied volatility (%)")
ax.legend()
plt.show()
