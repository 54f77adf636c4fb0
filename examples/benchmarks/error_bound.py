"""How often the error bounds cover the true error, by class of random case.

For the price, delta and gamma, a case's *ratio* is its distance from the reference, less the
reference's uncertainty, over ``error``, ``delta_error`` or ``gamma_error``. The study fails if a
class has under 90% of ratios within 1, or any beyond 3. Times are CPU seconds on one worker.
"""

import argparse
import sys
import time
import warnings
from typing import NamedTuple

import draws
import numpy as np
import references
from listed import build

import fdspde as fd

LEAST_SHARE, WORST_RATIO = 0.9, 3
QUANTITIES = {"price": "error", "delta": "delta_error", "gamma": "gamma_error"}

# Each method with the most factors that it takes. Cases with more are left out.
METHODS = {"MixedPDE": np.inf, "FullPDE": 2}

# Misses this small are rounding, as when an option is exercised at once and its bound is 0.
_ROUNDING = 1e-9


class Outcome(NamedTuple):
    ratios: np.ndarray
    warned: bool
    seconds: float
    account: str

    @property
    def alarming(self):
        return self.ratios.max() > WORST_RATIO


def ratios(values, bounds, reference):
    """Infinite where a value or its bound is not a finite number."""
    miss = np.maximum(np.abs(values - reference.value) - reference.uncertainty - _ROUNDING, 0)
    return np.where(np.isfinite(values + bounds), miss / np.maximum(bounds, 1e-30), np.inf)


def run(case, seed, method):
    reference = references.look_up(case)
    model, contract = build(case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        try:
            result = fd.price(
                model, contract, method, tolerance=case.tolerance, seed=seed, workers=1
            )
            seconds = time.process_time() - start
            values = np.array([getattr(result, name) for name in QUANTITIES])
            bounds = np.array([getattr(result, name) for name in QUANTITIES.values()])
        except Exception as error:  # it fails its class, and the study goes on
            seconds = time.process_time() - start
            return Outcome(np.full(3, np.inf), bool(caught), seconds, f"    raised {error!r}")
    found = ratios(values, bounds, reference)
    lines = [
        f"    {name} {value:.7g} ± {bound:.2g} for {true:.7g} ± {doubt:.1g}, ratio {ratio:.2f}"
        for name, value, bound, true, doubt, ratio in zip(
            QUANTITIES, values, bounds, *reference, found, strict=True
        )
    ]
    lines += [f"    warned: {warning.message}" for warning in caught]
    return Outcome(found, bool(caught), seconds, "\n".join(lines))


def summarise(kind, outcomes):
    """Print a class's row, and say whether it passes."""
    found, seconds = np.array([o.ratios for o in outcomes]), [o.seconds for o in outcomes]
    share, worst = np.mean(found <= 1, axis=0), found.max(axis=0)
    typical = np.sqrt(np.mean(found**2, axis=0))
    passes = share.min() >= LEAST_SHARE and worst.max() <= WORST_RATIO
    columns = "".join(
        f"{a:9.1%} {b:5.3g} {c:5.3g}"
        for a, b, c in zip(share, worst.round(2), typical.round(2), strict=True)
    )
    print(
        f"{kind:<16}{columns}{sum(o.warned for o in outcomes):9}"
        f"{np.mean(seconds):7.3f}{max(seconds):7.3f}{'' if passes else '   FAILS'}",
        flush=True,
    )
    return passes


def warm_up(method):
    """Keep the loading of kernels out of the first case's time."""
    model = fd.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7)
    for contract in (fd.Barrier(fd.Call(100), 1, lower=90), fd.Bermudan(fd.Put(100), [0.5, 1])):
        fd.price(model, contract, method, tolerance=0.1, seed=0, workers=1)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--method", choices=METHODS, default="MixedPDE")
    add("--classes", nargs="+", choices=draws.CLASSES, default=list(draws.CLASSES))
    add("--count", type=int, default=references.STORED, help="cases in each class")
    add("--first", type=int, default=0, help="the number of the first case")
    add("--seed", type=int, default=0, help="the pricer's seed is this plus the case's number")
    add("--list", action="store_true", help="show every case, and not only those beyond 3")
    add("--recompute", action="store_true", help="store the classes' references anew, and stop")
    options = parser.parse_args()
    if options.count < 1 or min(options.first, options.seed) < 0:
        parser.error("--count must be at least 1, and --first and --seed at least 0")
    return options


def main():
    options = arguments()
    if options.recompute:
        return references.recompute(options.classes)
    method = getattr(fd, options.method)()
    warm_up(method)
    print(" " * 16 + "".join(f"{name:>9}{'':12}" for name in QUANTITIES) + f"{'seconds':>20}")
    print(f"{'class':<16}" + "   within worst   rms" * 3 + "   warned   mean  worst")
    passes = []
    for kind in options.classes:
        outcomes = []
        for number in range(options.first, options.first + options.count):
            case, seed = draws.case(kind, number), options.seed + number
            if build(case)[0].driver.factors > METHODS[options.method]:
                continue
            outcomes.append(outcome := run(case, seed, method))
            if options.list or outcome.alarming:
                heading = f"  {case.name}, {outcome.seconds:.2f} s"
                print(
                    heading,
                    f"    {case.call(seed, options.method)}",
                    outcome.account,
                    sep="\n",
                    flush=True,
                )
        passes += [summarise(kind, outcomes)] if outcomes else []
    return 0 if all(passes) else 1


if __name__ == "__main__":
    sys.exit(main())
