"""
Fit, scale the vol of vol, calibrate the leverage
=================================================

A desk calibrates a stochastic-local volatility model in three steps. The share of the vol of vol
that it keeps, the *mixing weight*, moves no vanilla, and sets the price of a barrier option.

The quotes are those of :doc:`plot_01_quotes_to_autocallable`, up to three years.
"""

import attrs
import matplotlib.pyplot as plt

import fdspde as fd

sample = fd.sample_surface("sx5e")
spot, quotes = sample.spot, sample.quotes
kept = quotes["maturities"] < 3
columns = {key: quotes[key][kept] for key in ("maturities", "strikes", "vols")}
surface = fd.VolSurface(spot=spot, **columns)

# %%
# First Heston's own parameters come as near to the quotes as they can.

start = fd.Heston(spot=spot, v0=0.04, kappa=1, theta=0.04, vol_of_vol=0.3, rho=-0.3)
fit = fd.fit_parameters(start, surface)
print(fit)

# %%
# Then the vol of vol is scaled down, and a leverage makes up the rest of the smile. A weight of 0
# is local volatility.

put = fd.European(fd.Put(spot), maturity=1)
barrier = fd.Barrier(fd.Call(spot), maturity=1, upper=1.25 * spot)
weights, prices = [0, 0.4, 0.7], []
for weight in weights:
    scaled = attrs.evolve(fit.model, vol_of_vol=weight * fit.model.vol_of_vol)
    model = fd.calibrate(scaled, surface, seed=0).model
    vol = fd.price(model, put, fd.FullPDE()).implied_vol
    prices.append(fd.price(model, barrier, fd.FullPDE()).price)
    print(f"weight {weight:.1f}: put at {vol:.2%}, up-and-out call {prices[-1]:.1f}")

_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(weights, prices, "o-")
ax.set(xlabel="mixing weight", ylabel="price of the up-and-out call")
plt.show()
