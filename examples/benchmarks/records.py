"""Print the QuantLib values that the tests record, with the change from a grid half as fine."""

import math

import attrs
import QuantLib as ql
from peers import date, heston_process, options

import fdspde as fd

MODEL = fd.Heston(spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7)


def records(scale):
    heston, grid = ql.HestonModel(heston_process(MODEL)), (100 * scale, 200 * scale, 50 * scale, 2)

    def priced(contract, engine):
        (option,) = options(contract)
        option.setPricingEngine(engine)
        return option

    put = priced(fd.European(fd.Put(100), 1), ql.FdHestonVanillaEngine(heston, *grid))
    values = {"delta": put.delta(), "gamma": put.gamma(), "theta": put.theta()}

    near = ql.HestonModel(heston_process(attrs.evolve(MODEL, spot=91)))
    barrier = priced(fd.Barrier(fd.Call(100), 1, lower=90), ql.FdHestonBarrierEngine(near, *grid))
    values |= {"barrier delta": barrier.delta(), "barrier gamma": barrier.gamma()}

    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(date(1))
    double = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 80, 130, 0, payoff, exercise)
    double.setPricingEngine(ql.FdHestonDoubleBarrierEngine(heston, *grid))
    values["double barrier"] = double.NPV()

    # Whole multiples of 360 steps put the dividend on a step.
    paying = ql.DividendVector([date(359 / 360)], [10.0]), 360 * scale, *grid[1:]
    for kind in (fd.American, fd.European):
        call = priced(kind(fd.Call(100), 1), ql.FdHestonVanillaEngine(heston, *paying))
        values[f"{kind.__name__} call with dividend"] = call.NPV()
    return values


def fx_strikes(delta, at_the_money):
    """The strikes of the 10 and 25 delta puts, the money, and the 25 and 10 delta calls."""
    spot, maturity, domestic, foreign = 150.0, 2.0, 0.005, 0.045
    discounts = [math.exp(-rate * maturity) for rate in (domestic, foreign)]
    strikes = []
    for size, vol in ((-0.1, 0.1305), (-0.25, 0.1115), (0, 0.1), (0.25, 0.0965), (0.1, 0.1005)):
        kind = ql.Option.Put if size < 0 else ql.Option.Call
        calculator = ql.BlackDeltaCalculator(kind, delta, spot, *discounts, vol * maturity**0.5)
        strike = calculator.strikeFromDelta(size) if size else calculator.atmStrike(at_the_money)
        strikes.append(round(strike, 6))
    return strikes


if __name__ == "__main__":
    coarse, fine = records(2), records(4)
    for name, value in fine.items():
        change = value - coarse[name]
        # The payoff jumps at the double barrier, where the engine is of first order.
        limit = value + change * (name == "double barrier")
        print(f'    "{name}": {limit:.6f},  # {change:+.1e}')
    for name in ("Spot", "Fwd", "PaSpot", "PaFwd"):
        convention = getattr(ql.DeltaVolQuote, name)
        print(f"    {name}: {fx_strikes(convention, ql.DeltaVolQuote.AtmDeltaNeutral)}")
