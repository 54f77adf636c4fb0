"""QuantLib's engines for fdspde's models and contracts, on a 360-day year."""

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


def heston_process(model):
    return ql.HestonProcess(
        curve(model.rate),
        curve(model.dividend_yield),
        ql.QuoteHandle(ql.SimpleQuote(model.spot)),
        *(model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho),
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
    side = ql.Barrier.DownOut if contract.lower else ql.Barrier.UpOut
    level = contract.lower or contract.upper
    return [ql.BarrierOption(side, level, 0.0, payoff, exercise) for payoff in payoffs]


def evaluate(contract, engine):
    """The prices. A fresh instrument each time keeps QuantLib from using a cached one."""
    prices = []
    for option in options(contract):
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


def finite_differences(model, contract, steps, spots, variances, rates=5):
    heston, grid = ql.HestonModel(heston_process(model)), (steps, spots, variances)
    scheme = ql.FdmSchemeDesc.Hundsdorfer()
    if isinstance(model, fd.HestonHullWhite):
        short = ql.HullWhiteProcess(curve(model.rate), model.rate_reversion, model.rate_vol)
        # Its last argument turns on the engine's analytic control variate.
        engine = ql.FdHestonHullWhiteVanillaEngine(
            heston, short, model.rate_rho, *grid, rates, 0, True
        )
    elif isinstance(contract, fd.Barrier):
        engine = ql.FdHestonBarrierEngine(heston, *grid)
    elif model.leverage:
        leverage = leverage_surface(model, contract.maturity)
        engine = ql.FdHestonVanillaEngine(heston, *grid, 0, scheme, leverage)
    else:
        engine = ql.FdHestonVanillaEngine(heston, *grid)
    return evaluate(contract, engine)


def monte_carlo(model, contract, paths, steps, seed):
    """Sobol paths with the QE step. Python has this engine for plain Heston Europeans alone."""
    process = heston_process(model)
    engine = ql.MCEuropeanHestonEngine(
        process, "ld", timeSteps=steps, requiredSamples=paths, seed=seed
    )
    return evaluate(contract, engine)


def analytic(model, contract):
    heston = ql.HestonModel(heston_process(model))
    if isinstance(model, fd.HestonHullWhite):
        short = ql.HullWhite(curve(model.rate), model.rate_reversion, model.rate_vol)
        return evaluate(contract, ql.AnalyticHestonHullWhiteEngine(heston, short, 192))
    return evaluate(contract, ql.AnalyticHestonEngine(heston, 1e-10, 1_000_000))
