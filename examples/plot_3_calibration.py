"""
Calibrate Heston's model to a smile
===================================

With a fixed seed and fixed settings a price is a smooth function of the parameters, so a standard
optimiser can differentiate it. The quotes come from known parameters, priced accurately on other
paths, and the fit finds them again.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import fdspde as fd

NAMES = ("v0", "kappa", "theta", "vol_of_vol", "rho")
TRUTH = (0.03, 1.5, 0.06, 0.4, -0.65)
surface = fd.European(fd.Put(np.linspace(85, 115, 7)), maturity=[0.25, 1, 2])


def priced(parameters, **settings):
    model = fd.Heston(spot=100, rate=0.02, **dict(zip(NAMES, parameters, strict=True)))
    return fd.price(model, surface, **settings)


quotes = priced(TRUTH, tolerance=0.003, seed=1).implied_vol
fixed = {"method": fd.MixedPDE(paths=4096, steps=32, nodes=151), "seed": 0}
fit = least_squares(
    lambda parameters: (priced(parameters, **fixed).implied_vol - quotes).ravel(),
    x0=(0.04, 2.5, 0.04, 0.3, -0.3),
    bounds=([0.005, 0.2, 0.005, 0.05, -0.95], [0.5, 8, 0.5, 1.5, 0.5]),
    x_scale=(0.01, 1, 0.01, 0.1, 0.1),
    diff_step=1e-3,
    xtol=1e-3,
)
for name, true, found in zip(NAMES, TRUTH, fit.x, strict=True):
    print(f"{name:>10}: true {true:7.4f}, found {found:7.4f}")
np.testing.assert_allclose(fit.x, TRUTH, rtol=0.03)

ax = priced(fit.x, **fixed).plot("smile")
ax.plot(surface.payoff.strike, 100 * quotes.T, "k.")
ax.set_title("Quotes (dots) and the fitted model (lines)")
plt.show()
