"""Seeded random cases, by class. Each is Python text over fdspde's names.

A *deviation* is the root of the expected variance up to maturity. Strikes and barriers are drawn
in deviations of the log spot.
"""

import math
import re
import zlib
from functools import partial
from typing import NamedTuple

import leverages
import numpy as np
import terms

SPOT = 100
WEEK = 7 / 365

# A reference aims for an uncertainty of this share of the tolerance, or by default of 1 bp.
_REFERENCE_SHARE = 0.15

# The share of the vega at the money that a far strike keeps: its own all but vanishes.
_LEAST_VEGA = 0.05


class Case(NamedTuple):
    name: str
    model: str
    contract: str
    tolerance: float | None
    heston: str  # the model again, as one that the references can read
    aim: float  # for the uncertainty of the reference price

    def call(self, seed, method):
        """A line that prices it, after ``import fdspde as fd, numpy as np, leverages``."""
        arguments = re.sub(
            r"(?<![\w'.])(?=[A-Z])", "fd.", f"{self.model}, {self.contract}, {method}()"
        )
        return f"fd.price({arguments}, tolerance={self.tolerance}, seed={seed})"


def _rounded(x, digits=4):
    return float(f"{x:.{digits}g}")


def _text(name, *values, **named):
    parts = [
        *map(str, values),
        *(f"{key}={value}" for key, value in named.items() if value is not None),
    ]
    return f"{name}({', '.join(parts)})"


def _heston(model):
    return _text("Heston", **model._asdict())


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _spread(rng, low, high):
    """Even in the logarithm."""
    return _rounded(low * (high / low) ** rng.uniform())


def _model(rng, kappa=(0.5, 4), vol_of_vol=(0.2, 1), rho=(-0.95, -0.1)):
    """By default like a fit to an equity index. Two in three violate Feller's condition."""
    return terms.Heston(
        spot=SPOT,
        v0=_rounded(rng.uniform(0.1, 0.45) ** 2, 3),
        kappa=_spread(rng, *kappa),
        theta=_rounded(rng.uniform(0.14, 0.35) ** 2, 3),
        vol_of_vol=round(rng.uniform(*vol_of_vol), 2),
        rho=round(rng.uniform(*rho), 2),
        rate=round(rng.uniform(-0.01, 0.07), 3),
        dividend_yield=_pick(rng, 0, round(rng.uniform(0, 0.05), 3)),
    )


def _payoff(rng, model, maturity, deviations=(0, 1.5), kinds=("Call", "Put")):
    distance = _pick(rng, -1, 1) * rng.uniform(*deviations) * model.deviation(maturity)
    return _text(_pick(rng, *kinds), _rounded(model.forward(maturity) * math.exp(distance)))


def _european(rng, model, years=(0.1, 3), **payoff):
    maturity = _spread(rng, *years)
    return _text("European", _payoff(rng, model, maturity, **payoff), maturity)


def _barrier(rng, model, kinds=("Call", "Put")):
    """Down, up or double; in or out; a quarter are touches, and some others have rebates."""
    maturity, sides = _spread(rng, 0.1, 3), _pick(rng, [-1], [1], [-1, 1])
    deviation, nearest = model.deviation(maturity), 0.2 if len(sides) == 1 else 0.7
    levels = {
        "lower" if side < 0 else "upper": _rounded(
            SPOT * math.exp(side * rng.uniform(nearest, 2) * deviation)
        )
        for side in sides
    }
    knock = _pick(rng, None, None, "'in'")
    if rng.uniform() < 0.25:
        at_hit = not knock and rng.uniform() < 0.5
        payoff, rebate = ("lambda s: 0", 1) if at_hit else ("lambda s: 1", None)
    else:
        # A strike inside the corridor keeps a knock-out from being worthless.
        low = max(levels.get("lower", 0), SPOT * math.exp(-1.2 * deviation))
        high = min(levels.get("upper", math.inf), SPOT * math.exp(1.2 * deviation))
        payoff = _text(_pick(rng, *kinds), _rounded(low + (high - low) * rng.uniform(0.15, 0.85)))
        rebate = _pick(rng, None, None, round(rng.uniform(0.5, 5), 1))
    return _text("Barrier", payoff, maturity, **levels, knock=knock, rebate=rebate)


def _bermudan(rng, model, kinds=("Put", "Put", "Call")):
    maturity, count = _spread(rng, 0.25, 5), _pick(rng, 2, 3, 4, 6, 12)
    dates = [_rounded(maturity * (i + 1) / count) for i in range(count)]
    return _text("Bermudan", _payoff(rng, model, maturity, kinds=kinds), dates)


def _any_contract(rng, model, **payoff):
    return _pick(rng, _european, _european, _barrier, _bermudan)(rng, model, **payoff)


def europeans(rng, contract=None, **ranges):
    model = _model(rng, **ranges)
    return _heston(model), _european(rng, model, **contract or {})


def barriers(rng):
    model = _model(rng, rho=(-0.9, 0.3))
    return _heston(model), _barrier(rng, model)


def _worth_exercising(rng):
    """A model and a kind of payoff for which early exercise matters."""
    kind, model = _pick(rng, "Put", "Put", "Call"), _model(rng, rho=(-0.9, 0.3))
    earned, lost = round(rng.uniform(0.02, 0.08), 3), _pick(rng, 0, round(rng.uniform(0, 0.03), 3))
    rate, dividend_yield = (earned, lost) if kind == "Put" else (lost, earned)
    return model._replace(rate=rate, dividend_yield=dividend_yield), kind


def bermudans(rng):
    model, kind = _worth_exercising(rng)
    return _heston(model), _bermudan(rng, model, [kind])


def americans(rng):
    """A third have the spot within about half a deviation of the exercise boundary."""
    (model, kind), maturity = _worth_exercising(rng), _spread(rng, 0.1, 3)
    payoff = _payoff(rng, model, maturity, kinds=[kind])
    if rng.uniform() < 1 / 3:
        depth = _boundary_depth(model, kind, maturity)
        depth += rng.uniform(-0.4, 0.1) * model.deviation(maturity)
        payoff = _text(kind, _rounded(SPOT * math.exp(depth if kind == "Put" else -depth)))
    return _heston(model), _text("American", payoff, maturity)


def _boundary_depth(model, kind, maturity):
    """How far in the money exercise begins, in log spot: Bjerksund and Stensland's 1993 guess."""
    earned, lost = (model.rate, model.dividend_yield)[:: 1 if kind == "Put" else -1]
    deviation, carry = model.deviation(maturity), lost - earned
    variance = deviation**2 / maturity
    tilt = 0.5 - carry / variance
    power = tilt + math.sqrt(tilt**2 + 2 * lost / variance)
    soon, never = max(1, lost / earned), power / (power - 1)
    pace = max(carry * maturity + 2 * deviation, deviation) * soon / (never - soon)
    return math.log(soon - (never - soon) * math.expm1(-pace))


def leverage(rng):
    """A power of the spot or, one time in three, a bounded smile."""
    model, kinds = _model(rng, rho=(-0.9, 0.2)), ("Call", "Put")
    if rng.uniform() < 1 / 3:
        bend = f"np.tanh(np.log(s / {SPOT}) / {rng.uniform(0.2, 0.6):.2f})"
        shape = (
            f"1 - {rng.uniform(0, 0.3):.2f} * {bend} + {rng.uniform(0.1, 0.6):.2f} * {bend} ** 2"
        )
    else:
        power = round(rng.uniform(-0.6, 0.5), 2)
        shape = f"(s / {SPOT}) ** {power}"
        if power > 0:  # the spot is then no martingale, and a call has more than one price
            kinds = ("Put",)
    contract = _any_contract(rng, model, kinds=kinds)
    return _heston(model._replace(leverage=f"lambda t, s: {shape}")), contract


def calibrated(rng):
    """One of the stored calibrations. Half of the contracts have barriers."""
    name = _pick(rng, *leverages.stored())
    table = f"LeverageTable(*leverages.table('{name}'))"
    model = terms.Heston(**leverages.stored()[name]["model"], leverage=table)
    return _heston(model), _pick(rng, _european, _bermudan, _barrier, _barrier)(rng, model)


def users_drivers(rng):
    model = _model(rng)
    driver = _text(
        "Diffusion",
        v0=model.v0,
        alpha=f"lambda t, v: {model.kappa} * ({model.theta} - v)",
        beta=f"lambda t, v: {model.vol_of_vol} * np.sqrt(v)",
        lower=0,
    )
    body = _text("dict", driver=driver, rho=model.rho, volatility="lambda _, t, s, v: np.sqrt(v)")
    subclass = f"type('Mine', (AssetModel,), {body})"
    mine = _text(subclass, spot=SPOT, rate=model.rate, dividend_yield=model.dividend_yield)
    return mine, _any_contract(rng, model), _heston(model)


def _split(model, v0_shares, theta_shares):
    """Several factors that add up to the model's one."""
    count, named = len(v0_shares), model._asdict()
    named |= {name: [named[name]] * count for name in ("kappa", "vol_of_vol", "rho")}
    named["v0"] = [_rounded(model.v0 * share) for share in v0_shares]
    named["theta"] = [_rounded(model.theta * share) for share in theta_shares]
    return _text("MultiFactorHeston", **named)


def factors(rng):
    """Two to four, and half of the cases have leverage."""
    model, shares = _model(rng, vol_of_vol=(0.15, 0.7)), [3] * _pick(rng, 2, 3, 4)
    contract, power = _any_contract(rng, model), round(rng.uniform(-0.6, -0.1), 2)
    model = model._replace(leverage=_pick(rng, None, f"lambda t, s: (s / {SPOT}) ** {power}"))
    return _split(model, rng.dirichlet(shares), rng.dirichlet(shares)), contract


_WIDE = {"kappa": (0.3, 8), "vol_of_vol": (0.2, 1.3), "rho": (-0.95, 0.3)}

# Each draws the text of a model and of a contract, and of the same model as Heston if it differs.
CLASSES = {
    "market": europeans,
    "fast-reversion": partial(europeans, kappa=(5, 20), vol_of_vol=(0.3, 2)),
    "high-vol-of-vol": partial(europeans, kappa=(0.3, 8), vol_of_vol=(1, 2)),
    "positive-rho": partial(europeans, kappa=(0.2, 6), vol_of_vol=(0.2, 2), rho=(0, 0.5)),
    "short": partial(europeans, contract={"years": (WEEK, 0.1), "deviations": (0, 2)}, **_WIDE),
    "long": partial(europeans, contract={"years": (4, 15)}, **_WIDE),
    "far-strikes": partial(europeans, contract={"deviations": (2, 3)}, **_WIDE),
    "digitals": partial(
        europeans,
        contract={"years": (WEEK, 5), "deviations": (0, 2), "kinds": ("DigitalCall", "DigitalPut")},
        **_WIDE,
    ),
    "barriers": barriers,
    "bermudans": bermudans,
    "americans": americans,
    "leverage": leverage,
    "users-drivers": users_drivers,
    "factors": factors,
    "calibrated": calibrated,
}


def basis_point(model, contract):
    """What a basis point of volatility is worth, by Black and Scholes.

    A call or put, with any barrier or exercise, has the European's vega. A digital or a touch has
    the largest that a digital has at any strike, since its own passes through 0.
    """
    maturity, payoff = contract.maturity, contract.payoff
    deviation, forward = model.deviation(maturity), model.forward(maturity)
    unit = 1e-4 * math.exp(-model.rate * maturity) * math.sqrt(maturity / (2 * math.pi))
    if not isinstance(payoff, terms.Vanilla) or payoff.digital:
        return unit * math.exp(-0.5) / deviation
    d = math.log(forward / payoff.strike) / deviation + deviation / 2
    return unit * forward * max(math.exp(-d * d / 2), _LEAST_VEGA)


def _generator(name, number):
    return np.random.default_rng([zlib.crc32(name.encode()), number])


def case(kind, number):
    """Even numbers ask for the default tolerance, and odd ones for 1 to 10 bp of volatility."""
    rng = _generator(kind, number)
    model, contract, *same = CLASSES[kind](rng)
    heston = same[0] if same else model
    point = basis_point(terms.read(heston), terms.read(contract))
    tolerance = _rounded(_spread(rng, 1, 10) * point, 2) if number % 2 else None
    aim = _REFERENCE_SHARE * (tolerance or point)
    return Case(f"{kind} {number}", model, contract, tolerance, heston, aim)


def basket(group, seed, tolerance=0.01):
    """Eight cases over the ranges of a ``race-*`` group of ``tests/cases.json``.

    As there, ``race-factors`` has the contracts of ``race-barrier`` at half the vol of vol.
    """
    rng, cases = _generator(group.replace("factors", "barrier"), seed), []
    for number in range(8):
        model = terms.Heston(
            spot=SPOT,
            v0=round(rng.uniform(0.02, 0.09), 3),
            kappa=round(rng.uniform(0.8, 4), 2),
            theta=round(rng.uniform(0.03, 0.08), 3),
            vol_of_vol=round(rng.uniform(0.3, 0.9), 2),
            rho=round(rng.uniform(-0.85, -0.35), 2),
            rate=round(rng.uniform(0, 0.05), 3),
        )
        strike, maturity = _pick(rng, 90, 95, 100, 105, 110), _pick(rng, 0.5, 1, 2)
        if group == "race-european":
            contract = f"European(Put({strike}), {maturity})"
        elif group == "race-bermudan":
            contract = f"Bermudan(Put({strike}), {[maturity * i / 4 for i in (1, 2, 3, 4)]})"
        else:
            contract = f"Barrier(Call({strike}), {maturity}, lower={_pick(rng, 80, 85, 88)})"
        text = _heston(model)
        if group == "race-factors":
            skew, shares = f"lambda t, s: (s / {SPOT}) ** -0.4", (0.1, 0.2, 0.3, 0.4)
            model = model._replace(vol_of_vol=model.vol_of_vol / 2, leverage=skew)
            text = _split(model, shares, shares)
        aim = _REFERENCE_SHARE * tolerance
        cases.append(Case(f"{group} {number}", text, contract, tolerance, text, aim))
    return cases
