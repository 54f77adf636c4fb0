"""fdspde's times beside QuantLib's and plain Monte Carlo's, with the target for each.

Everything is warm. Times are CPU seconds on one worker, the median over three seeds, and include
the error bound; the ``defaults`` section has wall-clock seconds on two workers.
"""

import argparse
import time
import warnings
from functools import cache, partial
from typing import NamedTuple

import draws
import listed
import numpy as np
import peers
import picture
import quantlib_grids
import references
from listed import Listed, build
from timing import report, timed

import fdspde as fd

# The most that MixedPDE's time may be, over QuantLib's on the basket named. It has no target on
# Europeans, which are FullPDE's ground.
TARGETS = {
    "race-european": (np.inf, "race-european"),
    "race-barrier": (50, "race-barrier"),
    "race-bermudan": (4, "race-bermudan"),
    "race-factors": (80, "race-barrier"),
}
HULL_WHITE, AUTOCALLABLE = "Heston-Hull-White, three puts", "autocallable-3-factors"

# The most that FullPDE's time may be over QuantLib's, by basket and tolerance.
FULL_TARGETS = {
    "race-european": {0.01: 0.5, 0.002: 1 / 3},
    "race-barrier": {0.01: 1, 0.002: 1 / 3},
    "race-bermudan": {0.01: 0.15, 0.002: 1 / 3},
    HULL_WHITE: {0.004: 1},
}

MARKET = "spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7"
HESTON = f"Heston({MARKET})"
ROUGH = "RoughBergomi(spot=100, forward_variance=0.04, hurst=0.1, vol_of_vol=1.9, rho=-0.9)"
DAILY = "Barrier(Call(100), 1, lower=90, dates=np.arange(1, 253) / 252)"

# Cases at the default tolerance, with the most seconds that each may take.
EVERYDAY = (
    (Listed("American put", HESTON, "American(Put(100), 1)"), 0.3),
    (Listed("daily barrier", HESTON, DAILY), 1),
    (Listed("rough Bergomi put at H = 0.1", ROUGH, "European(Put(100), 1)"), 1),
)

# FullMonteCarlo takes minutes at the full tolerance, so it runs at these multiples of it. They are
# far apart because its time grows in jumps, which would hide its rate.
LOOSENINGS = (12, 3)


class Measured(NamedTuple):
    seconds: float  # the mean over the cases
    error: float  # the worst true one
    bound: float  # the root mean square of result.error


class Race:
    """The measurements, each made once, on the listed baskets or on those of the seed ``fresh``."""

    def __init__(self, fresh, loosenings, variants):
        self.fresh, self.loosenings, self.variants = fresh, loosenings, variants
        for name in ("cases", "ours", "grid", "theirs"):
            setattr(self, name, cache(getattr(self, name)))

    def cases(self, name):
        if name == HULL_WHITE:
            model = f"HestonHullWhite({MARKET}, rate_reversion=0.05, rate_vol=0.01)"
            case = Listed(name, model, "European(Put([80, 100, 120]), 5)", 0.004)
            return [case._replace(price=peers.analytic(*build(case)))]
        if name == AUTOCALLABLE:
            return [case for case in listed.group("contracts") if case.name == name]
        if self.fresh is None:
            return listed.group(name)
        drawn = draws.basket(name, self.fresh)
        return [Listed(*case[:4], *np.array(references.compute(case))[:, 0]) for case in drawn]

    def tolerance(self, name):
        return self.cases(name)[0].tolerance

    def ours(self, name, method, multiple):
        """A method at a multiple of the basket's tolerance."""
        cases, seeds = self.cases(name), 1 if method is fd.FullMonteCarlo else 3
        price = partial(fd.price, method=method(), workers=1, max_work=1e13)
        price(*build(cases[0]), tolerance=30 * cases[0].tolerance, seed=0)  # to warm up
        times, errors, bounds = [], [], []
        for number, case in enumerate(cases):
            solve = partial(price, tolerance=multiple * case.tolerance)
            runs = [timed(partial(solve, *build(case), seed=3 * number + k)) for k in range(seeds)]
            times.append(np.median([seconds for _, seconds in runs]))
            errors += [np.abs(result.price - case.price) for result, _ in runs]
            bounds += [np.max(result.error) for result, _ in runs]
        return Measured(np.mean(times), np.max(errors), np.sqrt(np.mean(np.square(bounds))))

    def grid(self, name):
        return quantlib_grids.cheapest(self.cases(name), self.variants)

    def theirs(self, name, factor):
        """QuantLib's time and error on its cheapest grid, with each count times a factor."""
        return quantlib_grids.measure(self.cases(name), self.grid(name).scaled(factor))


def _target(value, most=np.inf, least=0):
    if (least, most) == (0, np.inf):
        return "(no target)"
    limit = f"at least {least:g}" if least else f"at most {most:.3g}"
    return f"({limit}{'' if least <= value <= most else ': MISSED'})"


def _beside_quantlib(race, name, most, rival):
    grid, ours = race.grid(rival), race.ours(name, fd.MixedPDE, 1)
    if grid is None:
        print(f"{name}: {1e3 * ours.seconds:.0f} ms; no grid of QuantLib's meets the tolerance")
    else:
        theirs, _ = race.theirs(rival, 1)
        ratio, times = ours.seconds / theirs, f"{1e3 * ours.seconds:.0f} ms, {1e3 * theirs:.1f} ms"
        title = f"{name} / QuantLib" + f" on {rival}" * (rival != name)
        report(title, ratio, f"{_target(ratio, most)} {times} on {grid}")
        if rival == name:  # well above 1, it shows that the grid was lucky
            finer = race.theirs(name, 1.5)[1] / race.tolerance(name)
            report("  its worst error on a grid 1.5 times as fine / the tolerance", finer)
    report("  our worst error / the tolerance", ours.error / race.tolerance(name))


def baskets(race):
    for name, (most, rival) in TARGETS.items():
        _beside_quantlib(race, name, most, rival)


def hull_white(race):
    """QuantLib runs without its control variate."""
    _beside_quantlib(race, HULL_WHITE, 1, HULL_WHITE)
    cases, ours = race.cases(HULL_WHITE), race.ours(HULL_WHITE, fd.MixedPDE, 1).seconds
    if grid := quantlib_grids.cheapest(cases, race.variants, steady=True):
        theirs, _ = quantlib_grids.measure(cases, grid)
        title = "  our time / that on a grid that also passes 1.5 times as fine"
        report(title, ours / theirs, f"{_target(ours / theirs, 1)} {1e3 * theirs:.0f} ms on {grid}")


def full_pde(race):
    """QuantLib has its control variate under Hull-White. The two take turns on each case."""
    for name, targets in FULL_TARGETS.items():
        variants = [(*variant, name == HULL_WHITE) for variant in race.variants]
        for tolerance, most in targets.items():
            cases = [case._replace(tolerance=tolerance) for case in race.cases(name)]
            grid = quantlib_grids.cheapest(cases, variants)
            price = partial(fd.price, method=fd.FullPDE(), tolerance=tolerance, workers=1)
            error = max(np.abs(price(*build(case)).price - case.price).max() for case in cases)
            rivals = [price, *[partial(peers.finite_differences, grid=grid)] * bool(grid)]
            runs = [
                [[timed(partial(rival, *build(case)))[1] for _ in range(7)] for rival in rivals]
                for case in cases
            ]
            ours, *theirs = 1e3 * np.median(runs, axis=2).mean(axis=0)
            title = f"{name} to {tolerance}: FullPDE"
            if grid is None:
                print(f"{title} {ours:.1f} ms; no grid of QuantLib's meets the tolerance")
            else:
                ratio, times = ours / theirs[0], f"{ours:.1f} ms, {theirs[0]:.1f} ms"
                report(f"{title} / QuantLib", ratio, f"{_target(ratio, most)} {times} on {grid}")
            report("  our worst error / the tolerance", error / tolerance)


def monte_carlo(race):
    """FullMonteCarlo's time is scaled to our error bound, by the power that its two runs show."""
    for name in ("race-factors", AUTOCALLABLE):
        ours = race.ours(name, fd.MixedPDE, 1)
        loose, tight = (race.ours(name, fd.FullMonteCarlo, k) for k in race.loosenings)
        if loose.bound < 1.2 * tight.bound:
            print(f"{name}: FullMonteCarlo's two runs are too alike to scale; lower --loosenings")
            continue
        power = np.log(tight.seconds / loose.seconds) / np.log(loose.bound / tight.bound)
        scaled = tight.seconds * (tight.bound / ours.bound) ** power
        ratio = scaled / ours.seconds
        report(
            f"{name}: FullMonteCarlo, scaled / MixedPDE",
            ratio,
            f"{_target(ratio, least=20)} {scaled:.1f} s, {ours.seconds:.2f} s at ±{ours.bound:.2g}",
        )
        print(
            f"  scaled from {loose.seconds:.2f} s at ±{loose.bound:.2g} and {tight.seconds:.2f} s "
            f"at ±{tight.bound:.2g}: its time grows like 1 / error^{power:.2f}"
        )


def _on_two_workers(case, tolerance):
    """The better time of two seeds, so that one may warm up, and what went wrong in either."""
    solve = partial(fd.price, tolerance=tolerance, workers=2, progress=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [timed(partial(solve, *build(case), seed=k), time.perf_counter) for k in (0, 1)]
    remarks = " WARNED" * bool(caught)
    for result, _ in runs if case.price is not None else ():
        if not abs(result.price - case.price) <= 1.5 * result.error + case.uncertainty:
            remarks += f" WRONG: {result.price:.6g} ± {result.error:.2g} for {case.price}"
    result, seconds = min(runs, key=lambda run: run[1])
    return seconds, f"{result.price:.6g} ± {result.error:.2g}{remarks}"


def defaults(race):
    groups = [
        (case, most)
        for name, most in (("hard", 5), ("contracts", 1))
        for case in listed.group(name)
    ]
    for case, most in (*EVERYDAY, *groups):
        for tolerance in dict.fromkeys([None, case.tolerance]):
            seconds, account = _on_two_workers(case, tolerance)
            title = (
                f"  at its listed tolerance, {tolerance}" if tolerance else f"seconds: {case.name}"
            )
            report(title, seconds, f"{_target(seconds, most)} {account}")


def draw(race, path="versus_quantlib.png"):
    """Error against time: ours over tolerances, and QuantLib's around its cheapest grid."""
    panels = {}
    for name in (*TARGETS, HULL_WHITE):
        curves = {"MixedPDE": [race.ours(name, fd.MixedPDE, k)[:2] for k in (4, 2, 1, 0.5)]}
        if name == "race-factors":
            curves["FullMonteCarlo"] = [
                race.ours(name, fd.FullMonteCarlo, k)[:2] for k in race.loosenings
            ]
        elif race.grid(name):
            curves["FullPDE"] = [race.ours(name, fd.FullPDE, k)[:2] for k in (1, 0.2, 0.04)]
            curves["QuantLib"] = [race.theirs(name, factor) for factor in (0.5, 0.7, 1, 1.5, 2)]
        panels[name] = curves, race.tolerance(name)
    picture.save(panels, path)
    print(f"The plot is in {path}")


SECTIONS = {
    "baskets": baskets,
    "hull-white": hull_white,
    "full-pde": full_pde,
    "monte-carlo": monte_carlo,
    "defaults": defaults,
    "picture": draw,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    add("--fresh", type=int, metavar="SEED", help="draw new baskets in place of the listed ones")
    add(
        "--loosenings",
        type=float,
        nargs=2,
        default=LOOSENINGS,
        metavar=("LOOSE", "TIGHT"),
        help="the multiples of the tolerance at which FullMonteCarlo runs",
    )
    add(
        "--default-scheme",
        action="store_true",
        help="search only QuantLib's counts of nodes and steps",
    )
    options = parser.parse_args()
    if not options.loosenings[0] > options.loosenings[1] > 0:
        parser.error("--loosenings must be positive, and the first must be the larger")
    variants = quantlib_grids.VARIANTS[: 1 if options.default_scheme else None]
    race = Race(options.fresh, options.loosenings, variants)
    for name in options.sections:
        SECTIONS[name](race)


if __name__ == "__main__":
    main()
