"""How often the error bound covers the true error on random term sheets, by class and method.

A case's *ratio* is its distance from an exact simulation, less that one's uncertainty, over
``error``. The study fails if a method that neither warns nor refuses has under 93% of its ratios
within 1, or any beyond 3; or if an audit rejects a price that was right. Times are CPU
seconds on one worker.
"""

import argparse
import sys
import time
import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import sheets

import fdspde as fd

LEAST_SHARE, WORST_RATIO = 0.93, 3
METHODS = "MixedPDE", "FullPDE", "FullMonteCarlo", "Auto", "default"

# Odd cases ask for this share of the payments' deviation, and even ones for the default tolerance.
_TOLERANCE = 0.004

# A miss is judged by a simulation with this many times the paths.
_LONGER = 16

# Misses below this share of the notional are rounding, as when a sheet pays the same on all paths.
_ROUNDING = 1e-9


class Contract(fd.Contract):
    """A sheet as a user would write it."""

    def __init__(self, sheet):
        self.sheet, self.schedule = sheet, sheet.dates
        self.state = {name: variable.start for name, variable in sheet.variables.items()}
        if barrier := sheet.barrier:
            self.state["touched"] = False
            side = {"upper" if barrier.sign > 0 else "lower": barrier.level}
            opens = 0 if barrier.opens < 0 else sheet.dates[barrier.opens]
            window = opens, sheet.dates[-1]
            self.touches = [fd.Touch(fd.Outcome(touched=True), window=window, **side)]

    def settle(self, t, spot, v, touched=np.False_, **state):
        pay, ends, after = self.sheet.settle(self.schedule.index(t), spot, state, touched)
        return fd.Outcome(pay, ends, **after)


def model_of(market, number):
    """Every third is Heston's with no vol of vol, where `MixedPDE` draws a part of the noise."""
    named = market._asdict()
    if number % 3:
        return fd.BlackScholes(**named)
    variance = named.pop("vol") ** 2
    return fd.Heston(v0=variance, theta=variance, kappa=1, vol_of_vol=0, rho=-0.5, **named)


class Outcome(NamedTuple):
    ratio: float  # NaN if the method refused
    warned: bool
    false_alarm: bool
    seconds: float
    account: str


def _ratio(result, reference, rounding):
    miss = abs(result.price - reference.price) - reference.uncertainty - rounding
    return max(miss, 0) / (result.error or 1e-300)


def run(kind, number, methods, points):
    """The `Outcome` of one sheet under each of some methods."""
    sheet = sheets.draw(kind, number)
    simulate = cache(partial(sheets.simulate, sheet))
    tolerance = _TOLERANCE * (simulate(points).deviation or sheet.notional) if number % 2 else None
    for name in methods:
        method = None if name == "default" else getattr(fd, name)()
        case, start = (model_of(sheet.market, number), Contract(sheet), method), time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = fd.price(*case, tolerance=tolerance, seed=number, workers=1)
            except ValueError as refusal:
                if "use FullMonteCarlo" not in str(refusal):
                    raise
                yield Outcome(np.nan, True, False, time.process_time() - start, str(refusal))
                continue
        seconds, rounding = time.process_time() - start, _ROUNDING * sheet.notional
        # The simulation misses its own bound one time in twenty, so a longer one judges a miss.
        true = simulate(points)
        true = simulate(_LONGER * points) if _ratio(result, true, rounding) > 1 else true
        ratio, rejected = _ratio(result, true, rounding), result.audit and not result.audit.agrees
        account = (
            f"{result.method} {result.price:.7g} ± {result.error:.2g} for {true.price:.7g} ± "
            f"{true.uncertainty:.1g}, ratio {ratio:.2f}"
        ) + "".join(f"\n    warned: {warning.message}" for warning in caught)
        false_alarm = bool(rejected) and abs(result.price - true.price) < result.audit.error / 2
        yield Outcome(ratio, bool(caught), false_alarm, seconds, account)


def summarise(label, outcomes):
    """Print a row, and say whether it passes."""
    silent = np.array([o.ratio for o in outcomes if not o.warned] or [0.0])
    seconds, false_alarms = [o.seconds for o in outcomes], sum(o.false_alarm for o in outcomes)
    refused = sum(np.isnan(o.ratio) for o in outcomes)
    share, worst = np.mean(silent <= 1), silent.max()
    passes = share >= LEAST_SHARE and worst <= WORST_RATIO and not false_alarms
    print(
        f"{label:<28}{share:7.1%}{worst:7.2f}{sum(o.warned for o in outcomes) - refused:8}"
        f"{refused:9}{false_alarms:8}{np.mean(seconds):7.2f}{max(seconds):7.2f}",
        flush=True,
    )
    return passes


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="+", choices=METHODS, default=METHODS[:2])
    add("--classes", nargs="+", choices=sheets.CLASSES, default=list(sheets.CLASSES))
    add("--count", type=int, default=84, help="sheets in each class")
    add("--first", type=int, default=1000, help="the number of the first sheet")
    add("--points", type=int, default=16, help="the simulation has 16 times 2 to this power paths")
    add("--list", action="store_true", help="show every sheet, and not only those beyond 3")
    return parser.parse_args()


def main():
    options = arguments()
    list(run("sums", 1, options.methods, 2**8))  # keeps the loading of kernels out of the times
    print(f"{'':28} within  worst  warned  refused  alarms   mean  worst")
    found = {name: [] for name in options.methods}
    for kind in options.classes:
        for number in range(options.first, options.first + options.count):
            outcomes = run(kind, number, options.methods, 2**options.points)
            for name, outcome in zip(options.methods, outcomes, strict=True):
                found[name].append(outcome)
                if options.list or outcome.false_alarm or outcome.ratio > WORST_RATIO:
                    print(f"  {name} on {sheets.draw(kind, number).text}")
                    print(f"    {outcome.seconds:.2f} s: {outcome.account}", flush=True)
        for name, outcomes in found.items():
            summarise(f"{kind}, {name}", outcomes[-options.count :])
    passes = [summarise(f"all, {name}", outcomes) for name, outcomes in found.items()]
    return 0 if all(passes) else 1


if __name__ == "__main__":
    sys.exit(main())
