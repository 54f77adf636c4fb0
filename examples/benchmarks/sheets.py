"""Seeded random term sheets, and their prices by an exact simulation.

A sheet remembers one or two things about the past, pays on them, and may end early. Its terms are
plain NumPy. The simulation steps a lognormal spot from date to date, and shares no code with the
package.
"""

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

# The simulation has so many independent scrambles of Sobol's points.
_SCRAMBLES = 16


class Market(NamedTuple):
    spot: float
    vol: float
    rate: float
    dividend_yield: float


class Variable(NamedTuple):
    """Something that a sheet remembers."""

    text: str
    start: float
    update: Callable  # of the date's index, the spot and the state before: its new value
    is_level: bool = False  # whether it is in the currency of the spot, and can be compared with it


class Barrier(NamedTuple):
    """A level that is monitored continuously from the date of index ``opens``; -1 is today."""

    level: float
    sign: int  # 1 if it is above the spot
    opens: int
    rebate: float | None  # paid on the next date; None for a knock-in of the last payment


class Sheet(NamedTuple):
    text: str
    market: Market
    dates: list[float]
    variables: dict[str, Variable]
    coupon: Callable  # of the spot, and the states before and after the date
    ends: Callable  # likewise
    last: Callable  # likewise: what the last date pays besides
    barrier: Barrier | None
    notional: float

    def settle(self, k, spot, before, touched):
        """The payment on the date with index ``k``, whether the sheet ends, and its new state."""
        after = {name: v.update(k, spot, before) for name, v in self.variables.items()}
        pay, ends = self.coupon(spot, before, after), self.ends(spot, before, after)
        if k == len(self.dates) - 1:
            knocks_in = self.barrier and self.barrier.rebate is None
            pay = pay + self.last(spot, before, after) * (touched if knocks_in else 1)
        if self.barrier and self.barrier.rebate is not None:
            pay, ends = np.where(touched, self.barrier.rebate, pay), ends | touched
        return self.notional * pay, ends, after


def _rounded(x, digits=4):
    return float(f"{x:.{digits}g}")


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


class _Draft:
    """The market and the dates of a sheet, from which its levels are drawn."""

    def __init__(self, rng):
        self.rng, spot = rng, _pick(rng, 100, 100, 1.1, 5500, 0.0065)
        rates = round(rng.uniform(-0.01, 0.06), 3), _pick(rng, 0, round(rng.uniform(0, 0.04), 3))
        self.market = Market(spot, round(rng.uniform(0.07, 0.45), 2), *rates)
        count, maturity = _pick(rng, 2, 3, 4, 4, 6, 8, 12), _pick(rng, 0.25, 0.5, 1, 1, 2, 3)
        gaps = rng.uniform(0.5, 1.5, count) if rng.uniform() < 0.25 else np.ones(count)
        self.dates = (maturity * gaps.cumsum() / gaps.sum()).tolist()
        self.deviation = self.market.vol * math.sqrt(maturity)
        self.step = self.deviation / math.sqrt(count)
        self.seasoned = rng.uniform() < 0.5

    def level(self, low, high):
        """A spot between so many deviations from today's."""
        return _rounded(self.market.spot * math.exp(self.rng.uniform(low, high) * self.deviation))

    def growth(self, low, high):
        """A return between so many deviations of one period."""
        return _rounded(self.rng.uniform(low, high) * self.step, 2)


def _counter(draft):
    rng, low, high = draft.rng, draft.level(-1, 0.2), draft.level(0.3, 1.5)
    unit, start = _pick(rng, 1, 1, 1 / len(draft.dates), 0.025), draft.seasoned * rng.integers(4)
    text, update = _pick(
        rng,
        (f"count in ({low}, {high})", lambda s, n: n + unit * ((low < s) & (s < high))),
        (f"count below {low}", lambda s, n: n + unit * (s <= low)),
        (f"run above {low}", lambda s, n: np.where(s >= low, n + unit, 0)),
        (f"ratchet at {low}", lambda s, n: (n + unit) * np.where(s > low, 1.1, 0.8)),
    )
    return {"x": Variable(text, start * unit, lambda k, s, old: update(s, old["x"]))}


def _sum(draft):
    rng, strike, spot = draft.rng, draft.level(-0.5, 0.5), draft.market.spot
    cap, unit = _rounded(spot * draft.deviation * rng.uniform(0.3, 1)), _pick(rng, 1, 1e6, 1 / spot)
    text, term = _pick(
        rng,
        ("spots", lambda s: s),
        (f"gains over {strike}", lambda s: np.maximum(s - strike, 0)),
        (f"gains over {strike}", lambda s: np.maximum(s - strike, 0)),
        (f"losses under {strike} up to {cap}", lambda s: np.clip(strike - s, 0, cap)),
        (f"spots above {strike}", lambda s: s * (s > strike)),
    )
    start = _rounded(draft.seasoned * unit * float(term(draft.level(-1, 1))) * rng.uniform(1, 3))
    return {"x": Variable(f"sum of {text}", start, lambda k, s, old: old["x"] + unit * term(s))}


def _extreme(draft, name="x"):
    sign = _pick(draft.rng, 1, -1)
    record = draft.level(*sorted((0, sign))) if draft.seasoned else draft.market.spot
    text, better = ("highest", np.maximum) if sign > 0 else ("lowest", np.minimum)
    return {name: Variable(text, record, lambda k, s, old: better(old[name], s), True)}


def _fixing(draft):
    rng, collar = draft.rng, draft.growth(0.2, 1)
    date, low = rng.integers(len(draft.dates) - 1), draft.level(-1, 0)
    text, update = _pick(
        rng,
        (f"fixing {date}", lambda k, s, x: s if k == date else x),
        ("last fixing", lambda k, s, x: s),
        (f"reset by {collar}", lambda k, s, x: np.clip(s, x * (1 - collar), x * (1 + collar))),
        (f"last fixing under {low}", lambda k, s, x: np.where(s < low, s, x)),
    )
    start = draft.level(-0.3, 0.3) if draft.seasoned else draft.market.spot
    return {"x": Variable(text, start, lambda k, s, old: update(k, s, old["x"]), True)}


def _two(draft):
    """A cliquet's sum beside its last fixing, or any variable beside a running extreme."""
    if draft.rng.uniform() < 0.5:
        return _pick(draft.rng, _counter, _counter, _sum)(draft) | _extreme(draft, "y")
    floor, cap = -draft.growth(0.3, 1.5), draft.growth(0.3, 1.5)

    def total(k, s, old):
        return old["x"] + np.clip(s / old["y"] - 1, floor, cap)

    return {
        "x": Variable(f"sum of returns in ({floor}, {cap})", draft.seasoned * cap / 2, total),
        "y": Variable("last fixing", draft.market.spot, lambda k, s, old: s, True),
    }


def _any_one(draft):
    return _pick(draft.rng, _counter, _sum, _extreme, _fixing)(draft)


#: What the sheets of each class remember.
CLASSES = {
    "counters": _counter,
    "sums": _sum,
    "extremes": _extreme,
    "fixings": _fixing,
    "touches": _any_one,
    "two-states": _two,
}


def _threshold(rng, variable, reached, low, high):
    """A value between two quantiles of those reached, or the one that the variable starts from."""
    values = np.unique(reached.round(12))
    if np.mean(reached == variable.start) > 0.1 and rng.uniform() < 0.5:
        return variable.start
    value = _rounded(np.quantile(reached, rng.uniform(low, high)))
    if len(values) < len(reached) / 4:  # a tie with a sum of steps would turn on its rounding
        k = min(np.searchsorted(values, value), len(values) - 1)
        value = _rounded((values[k] + values[k - 1 if k else -1]) / 2, 6)
    return value


def _last_payment(draft, name, variable, reached):
    rng, spot, size = draft.rng, draft.market.spot, reached.std() or 1.0
    low, high = (_threshold(rng, variable, reached, *q) for q in ((0.2, 0.55), (0.6, 0.9)))
    strike, move, band = draft.level(-0.5, 0.5), spot * draft.deviation, draft.growth(0.1, 0.8)
    choices = [
        (f"1 if over {low}", lambda s, old, x: 1.0 * (x > low)),
        (f"1 if at most {low}", lambda s, old, x: 1.0 * (x <= low)),
        (f"call at {low}", lambda s, old, x: np.maximum(x - low, 0) / size),
        (f"collar from {low} to {high}", lambda s, old, x: (np.clip(x, low, high) - low) / size),
        (
            f"put at {strike} if under {high}",
            lambda s, old, x: (x < high) * np.maximum(strike - s, 0) / move,
        ),
    ]
    if variable.is_level:
        choices += [
            ("spot over it", lambda s, old, x: np.maximum(s - old, 0) / move),
            ("gap from the spot", lambda s, old, x: np.abs(s - x) / move),
            (f"1 if it grew by {band}", lambda s, old, x: 1.0 * (s > old * (1 + band))),
            (f"1 if within {band}", lambda s, old, x: 1.0 * (np.abs(s / old - 1) < band)),
        ]
    text, pays = _pick(rng, *choices)
    return f"{name}: {text}", lambda s, before, after: pays(s, before[name], after[name])


def _coupon(draft, variable, reached):
    rng, size, count = draft.rng, reached.std() or 1.0, len(draft.dates)
    level, floor, cap = draft.level(-0.7, 0.3), -draft.growth(0, 1), draft.growth(0.2, 1)
    middle, move = float(np.median(reached)), draft.market.spot * draft.deviation
    choices = [
        ("nothing", lambda s, old, x: 0 * s),
        (f"1 above {level}", lambda s, old, x: (s >= level) / count),
        (f"its level above {level}", lambda s, old, x: (s > level) * (x - middle) / size / count),
        (
            f"its rise, less twice the fall under {level}",
            lambda s, old, x: (x - old) / size - 2 * np.maximum(level - s, 0) / move / count,
        ),
    ]
    if variable.is_level:
        text = f"the return on it in ({floor}, {cap})"
        choices += [(text, lambda s, old, x: np.clip(s / old - 1, floor, cap) / draft.step)] * 2
    text, pays = _pick(rng, *choices)
    return text, lambda s, before, after: pays(s, before["x"], after["x"])


def _ending(draft, variable, reached):
    rng, trigger = draft.rng, draft.level(0.3, 1.2)
    target = _threshold(rng, variable, reached, 0.3, 0.8)
    above = target >= variable.start
    return _pick(
        rng,
        *[("never", lambda s, before, after: np.zeros(s.shape, bool))] * 2,
        (f"above {trigger}", lambda s, before, after: s >= trigger),
        (f"past {target}", lambda s, before, after: (after["x"] > target) == above),
    )


def _barrier(draft):
    rng, sign = draft.rng, _pick(draft.rng, 1, -1)
    opens = _pick(rng, -1, -1, int(rng.integers(len(draft.dates) - 1)))
    level = draft.level(*sorted((0.4 * sign, 1.6 * sign)))
    return Barrier(level, sign, opens, _pick(rng, None, 0.0, 0.3))


def draw(kind, number):
    """One sheet of a class."""
    draft = _Draft(np.random.default_rng([zlib.crc32(kind.encode()), number]))
    variables, rng = CLASSES[kind](draft), draft.rng
    reached = {name: np.full(2000, float(v.start)) for name, v in variables.items()}
    spots = _spots(draft.market, draft.dates, rng.standard_normal((len(draft.dates), 2000)))
    for k, spot in enumerate(spots[1:]):
        reached = {name: v.update(k, spot, reached) + 0 * spot for name, v in variables.items()}
    lasts = [_last_payment(draft, name, v, reached[name]) for name, v in variables.items()]
    paid, coupon = _coupon(draft, variables["x"], reached["x"])
    ended, ends = _ending(draft, variables["x"], reached["x"])
    barrier = _barrier(draft) if kind == "touches" else None
    text = (
        f"{kind} {number}: {len(draft.dates)} dates to {draft.dates[-1]:g}, {draft.market}; "
        + "".join(f"{name} is the {v.text} from {v.start:g}; " for name, v in variables.items())
        + f"each date pays {paid}; it ends {ended}; last {[text for text, _ in lasts]}; {barrier}"
    )

    def last(*outcome):
        return sum(pays(*outcome) for _, pays in lasts)

    notional = _pick(rng, 1, 10, 100, 1e6, 1e-3)
    return Sheet(text, draft.market, draft.dates, variables, coupon, ends, last, barrier, notional)


def _spots(market, dates, normals):
    """Today's and each date's. The normals are the principal components, the largest first."""
    times = np.array(dates)
    variances, shapes = np.linalg.eigh(np.minimum.outer(times, times))
    motion = (shapes * np.sqrt(variances))[:, ::-1] @ normals
    drift = (market.rate - market.dividend_yield - market.vol**2 / 2) * times[:, None]
    return market.spot * np.exp(np.vstack([0 * motion[:1], drift + market.vol * motion]))


def _paid(sheet, normals):
    """What a sheet pays on each path, in today's money.

    A touch between two dates has a known chance, so a path goes on both touched and untouched.
    """
    spots, total = _spots(sheet.market, sheet.dates, normals), 0
    state = {name: np.full(spots.shape[1], float(v.start)) for name, v in sheet.variables.items()}
    chances = {False: np.ones(spots.shape[1])} | ({True: 0.0} if sheet.barrier else {})
    for k, (t, gap) in enumerate(zip(sheet.dates, np.diff(sheet.dates, prepend=0), strict=True)):
        if (barrier := sheet.barrier) and k >= barrier.opens:
            room = np.maximum(barrier.sign * np.log(barrier.level / spots[k : k + 2]), 0)
            bridged = -np.expm1(-2 * room[0] * room[1] / (sheet.market.vol**2 * gap))
            missed = bridged if k > barrier.opens else room[1] > 0
            chances[True] = chances[True] + chances[False] * (1 - missed)
            chances[False] = chances[False] * missed
        for touched, chance in chances.items():
            pay, ends, after = sheet.settle(k, spots[k + 1], state, np.bool_(touched))
            total = total + chance * pay * math.exp(-sheet.market.rate * t)
            chances[touched] = chance * ~ends
        state = after
    return total


class Reference(NamedTuple):
    price: float
    uncertainty: float  # a 95% bound on its error
    deviation: float  # of the payments


def simulate(sheet, points):
    """The price from so many points of each scramble, which must be a power of 2."""
    means, deviations = [], []
    for rng in np.random.default_rng([zlib.crc32(sheet.text.encode()), points]).spawn(_SCRAMBLES):
        uniforms = stats.qmc.Sobol(len(sheet.dates), seed=rng).random(points)
        paid = _paid(sheet, special.ndtri(uniforms.T + 2.0**-31))
        means.append(paid.mean())
        deviations.append(paid.std())
    uncertainty = stats.t.ppf(0.975, _SCRAMBLES - 1) * stats.sem(means)
    return Reference(float(np.mean(means)), float(uncertainty), float(np.mean(deviations)))
