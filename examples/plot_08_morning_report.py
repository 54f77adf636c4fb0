"""
A morning's risk report
=======================

A desk has sold autocallables on the Euro Stoxx 50, and puts against them. Its report has
each trade's value, the book's Greeks, the vega to every quote, a ladder in the spot and the
payments to come.

The quotes are those of 1 March 2010, from Andreasen and Huge, *Volatility Interpolation* (2010), as
QuantLib's tests give them. Rates are taken as zero, and the trades and their fixings are made up.
"""

import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd

surface = fd.sample_surface("sx5e")
spot = surface.spot
heston = fd.Heston(spot=spot, v0=0.05, kappa=1.5, theta=0.06, vol_of_vol=0.45, rho=-0.7)
model = fd.calibrate(heston, surface, seed=0).model

# %%
# Each note is written as it was issued. ``seasoned`` carries the older ones to today, over their
# fixings since. A note has a notional of 100, and an option is on one unit of the index.


def note(years, initial, knock_in):
    dates = np.arange(1, 2 * years + 1) / 2
    return fd.Autocallable(
        dates, initial, coupon=4, memory=True, knock_in=knock_in * initial, strike=initial
    )


book = fd.Book(
    {
        "note Jun 08": (
            -200,
            fd.seasoned(note(3, 3700, 0.6), 1.75, {0.5: 2430, 1: 2450, 1.5: 2800}),
        ),
        "note Jun 09": (-300, fd.seasoned(note(3, 2900, 0.7), 0.75, {0.5: 2800})),
        "note Dec 09": (-500, fd.seasoned(note(2, 2800, 0.65), 0.25)),
        "put 70%": (-8, fd.European(fd.Put(0.7 * spot), 2.25)),
        "put 90%": (-4, fd.European(fd.Put(0.9 * spot), 1.25)),
    }
)
result = fd.price(model, book, seed=0)
print(result)

# %%
# The Greeks, in the units that a trader reads.

print(f"delta, in cash       {result.delta * spot:10,.0f} ± {result.delta_error * spot:,.0f}")
print(f"gamma, cash per 1%   {result.gamma * spot**2 / 100:10,.0f}")
print(f"vega, per point      {result.vega / 100:10,.0f} ± {result.vega_error / 100:,.0f}")
print(f"theta, per day       {result.theta / 365:10,.1f}")

# %%
# One adjoint gives the book's vega to each of the 155 quotes, with the model fitted again. A level
# below an expiry's lowest strike shows as a spread of the lowest quotes, which set the wing there.
# The ladder is read off the grids that gave the prices.

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
result.sensitivities("quotes").plot(left).set_title("Vega by quote")
moves = np.linspace(-0.2, 0.2, 17)
gains = result.at(spot * (1 + moves)).price - result.price - result.delta * spot * moves
right.plot(100 * moves, gains)
right.set(title="Gain with the delta hedged", xlabel="move of the index, %")
plt.show()

# %%
# What the desk expects to pay, and how long its newest note should last.

print(result.cash_flows())
print(f"expected life: {result.trades['note Dec 09'].cash_flows().expected_life:.2f} years")
