"""QuantLib's engines for fdspde's models and contracts, on a 360-day year."""

from typing import NamedTuple

import numpy as np
import QuantLib as ql

import fdspde as fd

TODAY = ql.Date(1, 1, 2025)
DAYS = ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY


def date(t):
    return TODAY + round(360 * t)


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def heston_process(model, kind=ql.HestonProcess, jumps=()):
    return kind(
        curve(model.rate),
        curve(model.dividend_yield),
        ql.QuoteHandle(ql.SimpleQuote(model.spot)),
        *(model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho),
        *jumps,
    )


def leverage_surface(model, maturity):
    spots = np.geomspace(model.spot / 100, model.spot * 100, 2001)
    values = ql.Matrix([[value] * 2 for value in model.leverage(0.0, spots)])
    return ql.FixedLocalVolSurface(TODAY, [1e-4, 2 * maturity], list(spots), values, DAYS)


def options(contract):
    """One QuantLib instrument for each strike."""
    kind = ql.Option.Put if isinstance(contract.payoff, fd.Put) else ql.Option.Call
    exercise = ql.EuropeanExercise(date(contract.maturity))
    if isinstance(contract, fd.Bermudan):
        exercise = ql.BermudanExercise([date(t) for t in contract.dates])
    elif isinstance(contract, fd.American):
        exercise = ql.AmericanExercise(TODAY, date(contract.maturity))
    payoffs = [ql.PlainVanillaPayoff(kind, k) for k in np.atleast_1d(contract.payoff.strike)]
    if not isinstance(contract, fd.Barrier):
        return [ql.VanillaOption(payoff, exercise) for payoff in payoffs]
    side = getattr(ql.Barrier, ("Down" if contract.lower else "Up") + contract.knock.title())
    level = contract.lower or contract.upper
    return [ql.BarrierOption(side, level, contract.rebate, payoff, exercise) for payoff in payoffs]


def evaluate(contract, engine):
    """The prices. A fresh instrument each time keeps QuantLib from using a cached one."""
    prices = []
    for option in options(contract):
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


class Grid(NamedTuple):
    """The settings of a finite-difference engine. Only Heston-Hull-White has nodes in the rate."""

    steps: int
    spots: int
    variances: int
    rates: int = 1
    scheme: str = "Hundsdorfer"
    damping: int = 0
    controlled: bool = False  # by the Fourier price under Heston, for Heston-Hull-White

    @property
    def work(self):
        return self.steps * self.spots * self.variances * self.rates

    def scaled(self, factor):
        counts = (max(round(factor * count), 3) if count > 1 else 1 for count in self[:4])
        return Grid(*counts, *self[4:])

    def __str__(self):
        counts = " x ".join(str(count) for count in self[:4] if count > 1)
        extras = f", {self.damping} damped" * bool(self.damping) + ", controlled" * self.controlled
        return f"{counts}, {self.scheme}{extras}"


def finite_differences(model, contract, grid):
    heston, scheme = ql.HestonModel(heston_process(model)), getattr(ql.FdmSchemeDesc, grid.scheme)()
    if jumps := model.jumps:
        bates = heston_process(
            model, ql.BatesProcess, (jumps.intensity, jumps.mean, jumps.deviation)
        )
        engine = ql.FdBatesVanillaEngine(ql.BatesModel(bates), *grid[:3], grid.damping, scheme)
    elif isinstance(model, fd.HestonHullWhite):
        short = ql.HullWhiteProcess(curve(model.rate), model.rate_reversion, model.rate_vol)
        engine = ql.FdHestonHullWhiteVanillaEngine(
            heston, short, model.rate_rho, *grid[:4], grid.damping, grid.controlled, scheme
        )
    else:
        barrier = isinstance(contract, fd.Barrier)
        kind = ql.FdHestonBarrierEngine if barrier else ql.FdHestonVanillaEngine
        leverage = [leverage_surface(model, contract.maturity)] if model.leverage else []
        engine = kind(heston, *grid[:3], grid.damping, scheme, *leverage)
    return evaluate(contract, engine)


def analytic(model, contract):
    heston = ql.HestonModel(heston_process(model))
    if isinstance(model, fd.HestonHullWhite):
        short = ql.HullWhite(curve(model.rate), model.rate_reversion, model.rate_vol)
        return evaluate(contract, ql.AnalyticHestonHullWhiteEngine(heston, short, 192))
    return evaluate(contract, ql.AnalyticHestonEngine(heston, 1e-10, 1_000_000))
