"""Worst-of notes, beside a plain Monte Carlo in Numba at equal error.

The peer takes Euler's steps on pseudo-random numbers, on all cores, and finds gammas by moving the
spots on common paths. Its time is scaled to the paths at which 1.96 standard errors would equal
fdspde's bound. That favours the peer, since its bias in time and in the moves is not counted.
"""

import json
import math
import random
import sys
import time
from itertools import combinations_with_replacement, product
from pathlib import Path

import numba
import numpy as np
from timing import report, timed

import fdspde as fd

CASES = json.loads((Path(__file__).parents[2] / "tests" / "rainbows.json").read_text())
STEPS_A_YEAR = 48
PATHS = 2**16
MOVE = 0.03


@numba.njit(parallel=True, fastmath=True)
def walks(starts, parameters, root, rate, steps, paths):
    """Log performances by path, start, asset and step. A leverage is ``1 - a tanh(2 (y - b))``."""
    dt, assets = 1 / STEPS_A_YEAR, len(root)
    out = np.empty((paths, len(starts), assets, steps), np.float32)
    for p in numba.prange(paths):
        y, v, z = np.log(starts), parameters[0].copy(), np.empty(assets)
        for n in range(steps):
            for i in range(assets):
                z[i] = random.gauss(0, 1)
                w = 0.0
                for j in range(i + 1):
                    w += root[i, j] * z[j]
                _, kappa, theta, vol_of_vol, rho, dividend_yield, skew, centre = parameters[:, i]
                deviation = math.sqrt(max(v[i], 0.0) * dt)
                for k in range(len(starts)):
                    own = deviation * (1 - skew * math.tanh(2 * (y[k, i] - centre)))
                    y[k, i] += (rate - dividend_yield) * dt + own * (w - own / 2)
                    out[p, k, i, n] = y[k, i]
                if vol_of_vol:
                    b = rho * w + math.sqrt(1 - rho**2) * random.gauss(0, 1)
                    v[i] += kappa * (theta - max(v[i], 0.0)) * dt + vol_of_vol * deviation * b
    return out


@numba.njit(parallel=True, fastmath=True)
def payments(logs, choices, dates, triggers, coupon, level, memory, knock_in, always, rate):
    """By path, what the note pays if each asset takes the start that a row of ``choices`` picks."""
    paid = np.zeros((len(logs), len(choices)))
    for p in numba.prange(len(logs)):
        for c in range(len(choices)):
            owed, knocked, k = 0.0, False, 0
            for n in range(dates[-1] + 1):
                if not (always or n == dates[k]):
                    continue
                least = np.inf
                for i in range(choices.shape[1]):
                    least = min(least, logs[p, choices[c, i], i, n])
                worst = math.exp(least)
                knocked |= worst <= knock_in and (always or n == dates[-1])
                if n != dates[k]:
                    continue
                owed = coupon + memory * owed
                pay = owed if worst >= level else 0.0
                owed -= pay
                ends = n == dates[-1] or worst >= triggers[k]
                if ends:
                    pay += 100 * (min(worst, 1) if knocked and n == dates[-1] else 1)
                paid[p, c] += pay * math.exp(-rate * (n + 1) / STEPS_A_YEAR)
                if ends:
                    break
                k += 1
    return paid


def parameters_of(asset, initial):
    """The peer's parameters of one asset. Two values of the leverage give its two constants."""
    skew = 1 - asset.leverage(0, np.array([1e100])).item()
    centre = -math.atanh((1 - asset.leverage(0, np.array([initial])).item()) / skew) / 2
    if isinstance(asset, fd.Heston):
        dynamics = asset.v0, asset.kappa, asset.theta, asset.vol_of_vol, asset.rho
    else:
        dynamics = asset.vol**2, 0, 0, 0, 0
    return *dynamics, asset.dividend_yield, skew, centre


def peer(model, contract, with_gammas, paths=PATHS):
    """Samples of the price, or of each gamma, by path."""
    note, assets, spot = contract.contract, model.dimension, np.array(model.spot)
    starts = np.outer([1, 1 - MOVE, 1 + MOVE] if with_gammas else [1], spot / contract.initial)
    parameters = np.transpose([*map(parameters_of, model.models, contract.initial)]).copy()
    dates = np.rint(np.multiply(note.dates, STEPS_A_YEAR)).astype(int) - 1

    # Each row of weights combines the prices from some choices of start: 0, down (1) or up (2).
    stencils = [{(0,) * assets: 1.0}]
    if with_gammas:
        stencils, unit = [], np.eye(assets, dtype=int)
        for i, j in combinations_with_replacement(range(assets), 2):
            if i == j:
                moves = {tuple(k * unit[i]): w for k, w in ((0, -2), (1, 1), (2, 1))}
            else:
                corners = product((1, 2), repeat=2)
                moves = {tuple(a * unit[i] + b * unit[j]): (-1) ** (a + b) / 4 for a, b in corners}
            stencils.append({k: w / (MOVE**2 * spot[i] * spot[j]) for k, w in moves.items()})
    choices = sorted(set().union(*stencils))
    weights = np.array([[stencil.get(choice, 0) for stencil in stencils] for choice in choices])

    root, triggers = np.linalg.cholesky(model.correlation), note.trigger * np.ones(len(dates))
    terms = note.coupon, note.coupon_barrier, note.memory, note.knock_in, note.monitoring != "final"
    blocks = []
    for _ in range(paths // 512):  # small blocks stay in the cache
        logs = walks(starts, parameters, root, model.rate, dates[-1] + 1, 512)
        blocks.append(payments(logs, np.array(choices), dates, triggers, *terms, model.rate))
    return np.concatenate(blocks) @ weights


def peer_seconds(model, contract, with_gammas, bound):
    """The peer's samples, and the seconds in which it would bring its largest error to a bound."""
    peer(model, contract, with_gammas, paths=512)  # compiles
    samples, seconds = timed(lambda: peer(model, contract, with_gammas), time.perf_counter)
    return samples, seconds * (1.96 * samples.std(axis=0).max() / bound) ** 2 / len(samples)


def compare(case, method=None, tolerance=None, gammas=True):
    """Report one case. Give whether fdspde agrees with the reference and with the peer."""
    model, contract = (eval(case[key], {**vars(fd), "np": np}) for key in ("model", "contract"))

    def priced(tolerance):
        return fd.price(model, contract, method, tolerance=tolerance, seed=0)

    priced(5)  # compiles
    result, seconds = timed(lambda: priced(tolerance or case["tolerance"]), time.perf_counter)
    samples, theirs = peer_seconds(model, contract, False, result.error)
    name = f"{case['name']}, {result.method}"
    report(f"{name}: price", theirs / seconds, f"{seconds:.2f} s to {result.error:.3f}")
    if gammas:
        bound, more = timed(lambda: result.gamma_error.max(), time.perf_counter)
        share = bound / np.abs(result.gamma).max()
        ratio = peer_seconds(model, contract, True, bound)[1] / (seconds + more)
        report(f"{name}: gammas", ratio, f"{seconds + more:.2f} s to {share:.1%} of the largest")
    peer_error = 4 * samples.std() / math.sqrt(len(samples))
    return (
        abs(result.price - case["price"]) <= 1.5 * result.error + case["uncertainty"]
        and abs(result.price - samples.mean()) <= result.error + peer_error
    )


if __name__ == "__main__":
    print("The peer's time over ours, at equal error")
    notes = {case["name"]: case for case in CASES if "Autocallable" in case["contract"]}
    slow = "three-heston", "five-heston-weekly"  # their simulated gammas take minutes
    agreed = [compare(case, gammas=name not in slow) for name, case in notes.items()]
    agreed.append(compare(notes["two-heston"], fd.MixedPDE()))
    agreed.append(compare(notes["three-heston"], fd.MixedPDE(), tolerance=0.2))
    sys.exit(not all(agreed))
