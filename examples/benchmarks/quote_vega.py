"""The vega of the README's note to 155 quotes: its cost, and what it predicts of new fits."""

import json
import time
from pathlib import Path

import numpy as np

import fdspde as fd

SEEDS = range(3)

stored = json.loads(Path(__file__).parents[1].joinpath("surfaces/sx5e_2010_03_01.json").read_text())
spot = stored["spot"]
maturities, strikes, vols = (np.array(stored[key]) for key in ("maturities", "strikes", "vols"))
model = fd.RoughBergomi(spot=spot, forward_variance=0.055, hurst=0.15, vol_of_vol=1.1, rho=-0.7)
note = fd.Autocallable(
    [0.5, 1, 1.5, 2, 2.5, 3], trigger=spot, coupon=4, knock_in=0.7 * spot, strike=spot
)

# Each move of the quotes, by its name.
MOVES = {
    "all quotes, 1 point": np.full(len(vols), 0.01),
    "1 point times the root of the expiry": 0.01 * np.sqrt(maturities),
    "tilt about 70% of the spot": -0.05 * np.log(strikes / (0.7 * spot)),
    "tilt about the spot": -0.05 * np.log(strikes / spot),
}


def priced(move, seed, tolerance):
    """The note's result after a move of the quotes, and the CPU seconds of the calibration."""
    surface = fd.VolSurface(spot=spot, maturities=maturities, strikes=strikes, vols=vols + move)
    start = time.process_time()
    fitted = fd.calibrate(model, surface, seed=seed, workers=1).model
    seconds = time.process_time() - start
    return fd.price(fitted, note, tolerance=tolerance, seed=seed, workers=1), seconds


def main():
    priced(0, 0, 0.5)[0].sensitivities("quotes")  # loads the kernels
    rows = []
    for seed in SEEDS:
        result, calibrating = priced(0, seed, 0.05)
        start = time.process_time()
        rows.append(result.sensitivities("quotes").to_dict()["value"])
        ratio = (time.process_time() - start) / calibrating
        print(f"seed {seed}: {ratio:.1f} calibrations of {calibrating:.1f} s")
    for name, move in MOVES.items():
        changes = [
            (priced(move, seed, 0.02)[0].price - priced(-move, seed, 0.02)[0].price) / 2
            for seed in SEEDS
        ]
        print(f"{name}: predicted {np.round(rows @ move, 3)}, found {np.round(changes, 3)}")


if __name__ == "__main__":
    main()
