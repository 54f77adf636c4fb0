"""
A surface from one sweep
========================

With sequences of strikes and maturities, the adjoint scheme runs forward from the spot once. The
model has leverage, so no formula gives these prices.
"""

import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd

model = fd.Heston(
    spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.5, rho=-0.7,
    leverage=lambda t, spot: (spot / 100) ** -0.2,
)  # fmt: skip
surface = fd.European(fd.Call(np.linspace(80, 120, 21)), maturity=[0.25, 0.5, 1])
result = fd.price(model, surface, tolerance=0.005, seed=0)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
result.plot("smile", ax=left)

spots = np.linspace(50, 150, 101)
right.plot(spots, result.density(spots).value.T)
right.set(xlabel="spot at maturity", ylabel="density")
plt.show()
