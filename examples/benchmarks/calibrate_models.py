"""Calibrate the models of the coverage study's class "calibrated", and store them.

Afterwards, ``error_bound.py --recompute --classes calibrated`` stores their references.
"""

import json
import zlib

import attrs
import leverages
import numpy as np
from draws import SPOT

import fdspde as fd
from fdspde.pricing.market.samples import sample_arguments

# How many models are fitted to the smile of another Heston model.
SMOOTH_MARKETS = 10

# The vols of vol of the models that are fitted to Euro Stoxx quotes, whose leverage is rougher.
QUOTED_VOLS_OF_VOL = 0.4, 0.7

# The longest expiry that is fitted. Most of the study's contracts end sooner.
LAST_EXPIRY = 3


def on_smooth_market(rng):
    """A model with less vol of vol than its market's, as a desk would choose, and that market."""
    carry = {
        "rate": round(rng.uniform(-0.01, 0.06), 3),
        "dividend_yield": round(rng.uniform(0, 0.04), 3),
    }
    market = {
        "spot": SPOT,
        "v0": round(rng.uniform(0.14, 0.35) ** 2, 4),
        "kappa": round(rng.uniform(0.6, 2.5), 2),
        "theta": round(rng.uniform(0.17, 0.3) ** 2, 4),
        "vol_of_vol": round(rng.uniform(0.4, 1), 2),
        "rho": round(rng.uniform(-0.85, -0.3), 2),
    } | carry
    expiries = np.array([0.1, 0.25, 0.5, 1, 2, LAST_EXPIRY])
    deviations = np.sqrt((market["v0"] + market["theta"]) / 2 * expiries)
    strikes = SPOT * np.exp(np.outer(deviations, np.linspace(-2, 1.2, 9)))
    vols = [
        fd.price(fd.Heston(**market), fd.European(fd.Put(row), t), fd.FullPDE()).implied_vol
        for t, row in zip(expiries, strikes, strict=True)
    ]
    surface = fd.VolSurface(spot=SPOT, maturities=expiries, strikes=strikes, vols=vols, **carry)
    return market | {"vol_of_vol": round(market["vol_of_vol"] * rng.uniform(0.6, 0.95), 2)}, surface


def on_quotes(vol_of_vol):
    """A model and the Euro Stoxx surface, scaled to the study's spot."""
    quotes = sample_arguments("sx5e")
    maturities, strikes, vols = (np.array(quotes[key]) for key in ("maturities", "strikes", "vols"))
    kept, strikes = maturities <= LAST_EXPIRY, strikes * SPOT / quotes["spot"]
    surface = fd.VolSurface(
        spot=SPOT, maturities=maturities[kept], strikes=strikes[kept], vols=vols[kept]
    )
    variance = {"v0": 0.055, "kappa": 1.5, "theta": 0.06, "vol_of_vol": vol_of_vol, "rho": -0.7}
    return {"spot": SPOT} | variance, surface


def line(model, surface):
    """A calibration's entry in the store, with five digits of each number."""
    fit = fd.calibrate(fd.Heston(**model), surface, seed=0, workers=1)
    short = np.vectorize(lambda x: float(f"{x:.5g}"))
    table = [short(part).tolist() for part in attrs.astuple(fit.model.leverage)]
    entry = json.dumps({"model": model, "table": table}, separators=(",", ":"))
    return f'"{zlib.crc32(entry.encode()):08x}": {entry}'


if __name__ == "__main__":
    pairs = [on_smooth_market(np.random.default_rng(k)) for k in range(SMOOTH_MARKETS)]
    pairs += map(on_quotes, QUOTED_VOLS_OF_VOL)
    leverages.STORE.write_text("{\n" + ",\n".join(line(*pair) for pair in pairs) + "\n}\n")
