"""
From quotes to an autocallable
==============================

Four models are fitted to the same Euro Stoxx 50 options. They then agree on every vanilla, and
disagree on an autocallable, whose value depends on how the smile moves.

The quotes are those of 1 March 2010, from Andreasen and Huge, *Volatility Interpolation* (2010), as
QuantLib's tests give them. Rates are taken as zero.
"""

import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd

surface = fd.sample_surface("sx5e")
spot = surface.spot
print(surface)

# %%
# ``calibrate`` finds each model's leverage. Local volatility needs none.

heston = fd.Heston(spot=spot, v0=0.05, kappa=1.5, theta=0.06, vol_of_vol=0.45, rho=-0.7)
factors = fd.MultiFactorHeston(
    spot=spot,
    v0=[0.025, 0.015, 0.01],
    kappa=[0.3, 1.5, 4],
    theta=[0.035, 0.015, 0.01],
    vol_of_vol=[0.15, 0.25, 0.35],
    rho=[-0.8, -0.7, -0.6],
)
rough = fd.RoughBergomi(spot=spot, forward_variance=0.055, hurst=0.15, vol_of_vol=1.1, rho=-0.7)

fits = {
    name: fd.calibrate(model, surface, seed=0)
    for name, model in {"Heston": heston, "three factors": factors, "rough": rough}.items()
}
print(fits["Heston"])

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fits["Heston"].plot("smiles", left).set_title("Heston (lines) and the quotes (dots)")
fits["Heston"].plot("leverage", right).set(title="Its leverage", xlim=(0.4 * spot, 1.6 * spot))

# %%
# Every half year for three years, the note pays 4 and ends if the index is at or above today's
# level. If it lasts and the index ends at or below 70%, the holder bears the whole fall.

note = fd.Autocallable(
    np.arange(1, 7) / 2, trigger=spot, coupon=4, knock_in=0.7 * spot, strike=spot
)
put = fd.European(fd.Put(0.7 * spot), maturity=2.784)
models = {"local volatility": fd.LocalVol(surface)} | {
    name: fit.model for name, fit in fits.items()
}

print(f"{'':<17}{'put':>8}{'autocallable':>18}")
print(f"{'market':<17}{surface.implied_vol(2.784, 0.7 * spot):8.2%}")
notes = {}
for name, model in models.items():
    vol = fd.price(model, put, tolerance=1, seed=0).implied_vol
    notes[name] = result = fd.price(model, note, tolerance=0.05, seed=0)
    print(f"{name:<17}{vol:8.2%}{result.price:11.2f} ± {result.error:.2f}")

_, ax = plt.subplots(figsize=(6, 2.5), layout="constrained")
prices, errors = np.transpose([(result.price, result.error) for result in notes.values()])
ax.errorbar(prices, list(notes), xerr=errors, fmt="o")
ax.set(xlabel="price of the autocallable, for a notional of 100")
ax.margins(y=0.2)
plt.show()
