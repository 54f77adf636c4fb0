"""American puts under Bates's model: FullPDE beside QuantLib's FdBatesVanillaEngine.

An error is the worst over the basket, from FullPDE's prices at a tolerance of 1e-5. QuantLib's own
refinement towards those prices checks them. It gets the better of two schemes on each grid.
"""

import sys
from functools import partial

import numpy as np
import peers
import quantlib_grids
from listed import Listed, build
from peers import Grid
from timing import report, timed

import fdspde as fd

SHORT = (
    "Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.4, rho=-0.6, "
    "jumps=MertonJumps(1.5, -0.08, 0.12))"
)
LONG = (
    "Heston(spot=100, rate=0.05, v0=0.02, kappa=3, theta=0.03, vol_of_vol=0.3, rho=-0.7, "
    "jumps=MertonJumps(0.3, -0.15, 0.15))"
)
TERMS = (SHORT, 90, 0.25), (SHORT, 105, 0.25), (LONG, 90, 1), (LONG, 100, 1)

# Steps, spots and variances. QuantLib's exercise is of order 1 in time, so its steps grow fastest.
SIZES = (12, 20, 8), (25, 30, 12), (50, 45, 18), (100, 65, 28), (200, 100, 42)
TOLERANCES = 1e-2, 1e-3, 1e-4


def measure(cases, solve):
    """The mean time of a case, each at its best, and the worst error."""
    runs = [[timed(partial(solve, *build(case))) for _ in range(2)] for case in cases]
    errors = [
        abs(float(np.squeeze(own[0][0])) - c.price) for own, c in zip(runs, cases, strict=True)
    ]
    return np.mean([min(seconds for _, seconds in own) for own in runs]), max(errors)


def ours(model, contract, tolerance):
    return fd.price(model, contract, fd.FullPDE(), tolerance=tolerance).price


def main():
    cases = [Listed("", model, f"American(Put({k}), {t})") for model, k, t in TERMS]
    cases = [case._replace(price=ours(*build(case), 1e-5)) for case in cases]
    theirs = []
    for size in SIZES:
        grids = [Grid(*size, 1, *variant) for variant in quantlib_grids.VARIANTS[1:3]]
        found = {g: measure(cases, partial(peers.finite_differences, grid=g)) for g in grids}
        grid = min(found, key=lambda g: found[g][1])
        theirs.append(found[grid])
        print(f"QuantLib on {grid}: {1e3 * found[grid][0]:.0f} ms, error {found[grid][1]:.1e}")
    ratios = []
    for tolerance in TOLERANCES:
        seconds, error = measure(cases, partial(ours, tolerance=tolerance))
        enough = [time for time, miss in theirs if miss <= error]
        ratios.append(seconds / min(enough, default=theirs[-1][0]))
        report(
            f"FullPDE at {tolerance:g}, over QuantLib at equal error (at most 1)",
            ratios[-1],
            f"{1e3 * seconds:.0f} ms, error {error:.1e}"
            + "; a bound, as no grid above is so accurate" * (not enough),
        )
    return bool(max(ratios) > 1)


if __name__ == "__main__":
    sys.exit(main())
