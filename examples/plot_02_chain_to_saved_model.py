"""
From a raw option chain to a saved model
========================================

A chain has dates, calls and puts, zero bids and stale rows. This one is made up, so that the market
behind it is known: a spot of 100, a rate of 4% and a yield of 1.5%. None of the three is given to
the surface. A real chain would come from ``pd.read_csv``.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fdspde as fd

TODAY = "2026-01-05"
EXPIRIES = ["2026-02-20", "2026-04-17", "2026-09-18", "2027-06-18"]

rng, strikes, tables = np.random.default_rng(0), np.arange(60, 140, 2.5), []
for expiry in EXPIRIES:
    t = fd.years(expiry, TODAY)
    skew = np.log(strikes / 100) / t**0.4
    vols = 0.2 * np.sqrt((1 - 0.6 * skew + np.hypot(skew - 0.6, 0.8)) / 2)
    for kind, payoff in (("C", fd.Call), ("P", fd.Put)):
        stale = (rng.random(len(strikes)) < 0.1) & (np.abs(strikes - 100) < 20)
        spots = np.where(stale, 97, 100)
        market = {"spot": spots, "maturity": t, "rate": 0.04, "dividend_yield": 0.015}
        prices = fd.black_scholes(payoff(strikes), volatility=vols, **market)
        bid, ask = (0.995 * prices - 0.02).clip(0).round(2), (1.005 * prices + 0.02).round(2)
        columns = {"expiry": expiry, "strike": strikes, "kind": kind, "bid": bid, "ask": ask}
        tables.append(pd.DataFrame(columns))
chain = pd.concat(tables, ignore_index=True)

# %%
# Parity finds the market, and the surface says which rows it left out.

surface = fd.VolSurface.from_prices(
    maturities=chain.expiry,
    strikes=chain.strike,
    kinds=chain.kind,
    bid=chain.bid,
    ask=chain.ask,
    today=TODAY,
)
print(surface)
print(f"rate {surface.rate(1):.2%}, yield {surface.dividend_yield(1):.2%}")
print(chain[surface.dropped == "stale"])
surface.plot()
plt.show()

# %%
# The model takes its market from the surface. Saved with a trade and loaded again, it has the same
# price, and the same vega to the quotes.

market = {"spot": surface.spot, "rate": surface.rate, "dividend_yield": surface.dividend_yield}
heston = fd.Heston(**market, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.6)
model = fd.calibrate(heston, surface, seed=0).model
trade = fd.Barrier(fd.Put(100), maturity=fd.years("2026-12-18", TODAY), lower=75, knock="in")

with tempfile.TemporaryDirectory() as folder:
    file = Path(folder, "desk.json")
    fd.save({"model": model, "trade": trade}, file)
    desk = fd.load(file)

before, after = fd.price(model, trade, seed=0), fd.price(desk["model"], desk["trade"], seed=0)
for name, result in (("saved", before), ("loaded", after)):
    print(f"{name:>6}: price {result.price:.4f}, vega {result.vega:.3f}")
assert (after.price, after.vega) == (before.price, before.vega)
