"""
A worst-of note and its risk
============================

Three stocks each have a smile of their own. We fit each alone, join them, and price an autocallable
on the worst of the three. The quotes are made up.
"""

import attrs
import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd

maturities = np.array([0.5, 1, 2, 3])
moneyness = np.array([0.5, 0.6, 0.7, 0.85, 1, 1.15, 1.3])
stocks = {  # the spot, the yield, the volatility at the money, and the skew
    "bank": (48.0, 0.04, 0.28, -0.16),
    "carmaker": (95.0, 0.02, 0.32, -0.12),
    "utility": (21.0, 0.03, 0.21, -0.14),
}

surfaces = {}
for name, (spot, dividend_yield, level, skew) in stocks.items():
    distance = np.log(moneyness) / maturities[:, None] ** 0.3
    surfaces[name] = fd.VolSurface(
        spot=spot,
        rate=0.03,
        dividend_yield=dividend_yield,
        maturities=maturities,
        strikes=spot * moneyness,
        vols=level + skew * distance + 0.04 * distance**2,
    )

# %%
# Every half year the note pays 4.5 if the worst stock is above 75% of its start, with any coupons
# that it missed, and ends if all are above their start. If it lasts and the worst ends below 60%,
# the holder bears that stock's fall. Each payment comes a week after its observation.

terms = fd.Autocallable(
    np.arange(1, 7) / 2,
    trigger=1,
    coupon=4.5,
    coupon_barrier=0.75,
    memory=True,
    knock_in=0.6,
    strike=1,
)
model = fd.MultiAsset(
    [fd.LocalVol(surface) for surface in surfaces.values()],
    correlation=[[1, 0.6, 0.45], [0.6, 1, 0.4], [0.45, 0.4, 1]],
)
note = fd.Delayed(fd.Rainbow(terms, initial=model.spot), delay=7 / 365)
result = fd.price(model, note)
print(f"{result.price:.2f} ± {result.error:.2f} by {result.method}")

# %%
# One solve gives the deltas and the matrix of gammas. We show them for a move of 1% in each stock,
# and the vega for a point of volatility in its quotes.

moves = 0.01 * np.array(model.spot)
print(f"{'':<10}{'delta':>8}{'vega':>8}{'gammas':>18}")
for k, name in enumerate(stocks):
    gammas = "".join(f"{g:9.4f}" for g in result.gamma[k] * moves[k] * moves)
    print(f"{name:<10}{result.delta[k] * moves[k]:8.3f}{result.vega[k] / 100:8.3f}{gammas}")
print(result.sensitivities("correlation"))

# %%
# The holder is long correlation: the more alike the stocks move, the less the worst lags.

correlations = np.linspace(0, 0.9, 7)
prices = [fd.price(attrs.evolve(model, correlation=c), note).price for c in correlations]
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(correlations, prices, "o-")
ax.set(xlabel="correlation of each pair", ylabel="price, for a notional of 100")
plt.show()

# %%
# A stock may as well have a random volatility, with a leverage that fits the same surface.

fitted = []
for name, (spot, dividend_yield, level, _) in stocks.items():
    market = {"spot": spot, "rate": 0.03, "dividend_yield": dividend_yield}
    heston = fd.Heston(**market, v0=level**2, theta=level**2, kappa=2, vol_of_vol=0.4, rho=-0.6)
    fitted.append(fd.calibrate(heston, surfaces[name], seed=0).model)
result = fd.price(attrs.evolve(model, models=fitted), note, tolerance=0.1, seed=0)
print(f"{result.price:.2f} ± {result.error:.2f} by {result.method}")
