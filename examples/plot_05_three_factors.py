"""
Barrier and Bermudan options on three factors
=============================================

Three variances and a leverage function: a grid for the whole state would have four dimensions.
Here it has one. Full Monte Carlo checks the barrier option.
"""

import matplotlib.pyplot as plt

import fdspde as fd

model = fd.MultiFactorHeston(
    spot=100,
    rate=0.04,
    v0=[0.015, 0.015, 0.01],
    kappa=[0.5, 2, 4],
    theta=[0.02, 0.01, 0.01],
    vol_of_vol=[0.12, 0.2, 0.3],
    rho=[-0.8, -0.6, -0.3],
    leverage=lambda t, spot: (spot / 100) ** -0.3,
)

barrier = fd.Barrier(fd.Call(100), maturity=1, lower=88)
mixed = fd.price(model, barrier, tolerance=0.02, seed=0)
full = fd.price(model, barrier, fd.FullMonteCarlo(), tolerance=0.04, seed=0)
print(mixed, full, sep="\n\n")
assert abs(mixed.price - full.price) < mixed.error + full.error

# %%
# The exercise rule is regressed on all three variances, and then priced on fresh paths.

dates = [month / 12 for month in range(2, 13, 2)]
bermudan = fd.price(model, fd.Bermudan(fd.Put(100), dates), tolerance=0.03, seed=0)
print(bermudan)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mixed.plot("curve", ax=left).set_title("Down-and-out call")
bermudan.plot("boundary", ax=right).set_title("Bermudan put")
plt.show()
