"""Books of autocallables on two factors with leverage, against a loop over their trades.

All times are of the CPU, on one thread. With ``--thousand`` it also prices 250 and 1,000 trades,
and the larger book again on a local Dask cluster.
"""

import json
import resource
import sys
from functools import partial
from pathlib import Path

import attrs
import numpy as np
from timing import report, timed

import fdspde as fd

MODEL = fd.MultiFactorHeston(
    spot=100,
    rate=0.03,
    v0=[0.02, 0.02],
    kappa=[0.5, 3],
    theta=[0.025, 0.02],
    vol_of_vol=[0.2, 0.4],
    rho=[-0.7, -0.6],
    leverage=lambda t, spot: 1 - 0.3 * np.tanh(2 * np.log(spot / 100)),
)


def notes(count, yearly=2, staggered=False, **terms):
    """Notes of one to three years. Staggered ones were each issued on a day of their own."""
    random, trades = np.random.default_rng(0), {}
    for k in range(count):
        dates = np.arange(1, random.integers(yearly, 3 * yearly + 1) + 1) / yearly
        trades[f"note {k}"] = (
            random.choice([-1, 1, 2]),
            fd.Autocallable(
                dates - staggered * random.uniform(0, 0.9 / yearly),
                trigger=random.uniform(95, 110),
                coupon=random.uniform(4, 10) / yearly,
                knock_in=random.uniform(55, 80),
                strike=100,
                **terms,
            ),
        )
    return fd.Book(trades)


def against_a_loop(what, book, tolerance):
    price = partial(fd.price, MODEL, tolerance=tolerance, seed=0, workers=1)
    together, book_time = timed(lambda: price(book))
    alone, loop_time = timed(lambda: {name: price(one) for name, (_, one) in book.trades.items()})
    gaps = [
        abs(own.price - alone[name].price) / (own.error + alone[name].error)
        for name, own in together.trades.items()
    ]
    detail = (
        f"{book_time:.1f} s against {loop_time:.1f} s; gaps up to {max(gaps):.2f} of the errors"
    )
    report(what, loop_time / book_time, detail)


def vega_maps():
    file = Path(__file__).parents[1] / "surfaces" / "sx5e_2010_03_01.json"
    quotes = json.loads(file.read_text())
    strikes = np.multiply(quotes["strikes"], 100 / quotes["spot"])
    surface = fd.VolSurface(
        spot=100, maturities=quotes["maturities"], strikes=strikes, vols=quotes["vols"]
    )
    model = fd.calibrate(attrs.evolve(MODEL, rate=0, leverage=None), surface, seed=0).model

    def map_time(count):
        result = fd.price(model, notes(count), tolerance=0.05, seed=0, workers=1)
        return timed(lambda: result.sensitivities("quotes"))[1]

    map_time(1)  # what the model keeps for all contracts
    one, thirty = map_time(1), map_time(30)
    detail = f"{thirty:.1f} s against {one:.1f} s"
    report("time of the vega map of thirty notes over that of one", thirty / one, detail)


def a_thousand():
    from distributed import Client

    price = partial(fd.price, MODEL, tolerance=0.05, seed=0)
    _, few_time = timed(lambda: price(notes(250), workers=1))
    many, many_time = timed(lambda: price(notes(1000), workers=1))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # in kB on Linux
    detail = f"{many_time:.0f} s, {gigabytes:.2f} GB"
    report("time of 1,000 trades over that of 250", many_time / few_time, detail)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as dask:
        print(
            "the same bits on Dask:", price(notes(1000), executor=dask).to_dict() == many.to_dict()
        )


if __name__ == "__main__":
    fd.price(MODEL, notes(2), seed=0)  # compiles the kernels
    if "--thousand" in sys.argv:
        a_thousand()
    else:
        print("A loop's time over the book's, for thirty notes")
        against_a_loop("half-yearly, to 0.05", notes(30), 0.05)
        against_a_loop("half-yearly, to the default of about 0.014", notes(30), None)
        against_a_loop("quarterly, to 0.02", notes(30, yearly=4), 0.02)
        against_a_loop("half-yearly with memory, to 0.02", notes(30, memory=True), 0.02)
        against_a_loop("half-yearly, no date in common, to 0.02", notes(30, staggered=True), 0.02)
        vega_maps()
