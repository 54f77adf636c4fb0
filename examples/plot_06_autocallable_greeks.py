"""
An autocallable's Greeks, a week before a trigger
=================================================

In a week this note either repays or goes on, so its value has a steep step at the trigger. One
backward solve gives delta and gamma at every spot. Monte Carlo must move the spot across that
step, for each spot in turn. It gets as much time.
"""

import time

import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd

model = fd.Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, vol_of_vol=0.5, rho=-0.7)
note = fd.Autocallable(1 / 52 + np.arange(5) / 4, trigger=100, coupon=2, knock_in=70, strike=100)
spots = np.linspace(90, 110, 41)


def greeks(method, **options):
    start = time.perf_counter()
    result = fd.price(model, note, method, seed=0, workers=1, **options).at(spots)
    return result.delta, result.gamma, time.perf_counter() - start


greeks(fd.MixedPDE(), tolerance=0.1)  # to load the kernels
*mixed, seconds = greeks(fd.MixedPDE(), tolerance=0.002)

paths = 256
while (sampled := greeks(fd.FullMonteCarlo(paths=paths, steps=13)))[2] < seconds:
    paths *= 2

_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, name, ours, theirs in zip(axes, ("delta", "gamma"), mixed, sampled, strict=False):
    ax.plot(spots, theirs, "C1.", label=f"Monte Carlo, {sampled[2]:.1f} s")
    ax.plot(spots, ours, "C0", label=f"Mixed PDE, {seconds:.1f} s")
    ax.set(xlabel="spot", ylabel=name)
axes[0].legend()
plt.show()
