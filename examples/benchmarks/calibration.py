"""Calibration: surfaces, parameters and leverages, beside QuantLib, and the cost of a price.

Name some of the parts below to run only those. The race saves docs/calibration_race.png.
"""

import sys
import warnings
from pathlib import Path

import attrs
import matplotlib.pyplot as plt
import numpy as np
import QuantLib as ql
from listed import markets, oracles
from matplotlib.ticker import LogLocator
from peers import DAYS, TODAY, curve, date, evaluate, heston_process
from scipy.special import ndtr
from timing import timed

import fdspde as fd
from fdspde.pricing.market.samples import sample_arguments

EXAMPLES = Path(__file__).parents[1]
ONE_CORE = {"seed": 0, "workers": 1}
MATURITIES, bp = markets.MATURITIES, markets.bp
ssvi, strikes_at = markets.ssvi, markets.strikes_at
HESTONS = {
    "vol of vol 0.3": {"kappa": 2, "vol_of_vol": 0.3, "rho": -0.7},
    "vol of vol 0.66": {"kappa": 2.5, "vol_of_vol": 0.66, "rho": -0.8},
}
failures = []


def check(what, value, limit, unit):
    """Print a figure beside its limit, and note a miss."""
    print(f"{what:<72}{value:8.2f} {unit:<5} (at most {limit:.3g})", flush=True)
    if not value <= limit:
        failures.append(what)


def ssvi_local_vol(t, spots):
    """The local volatility of the SSVI surface, by Dupire's formula with differences."""
    k, h = np.log(spots / 100), 1e-3 * np.sqrt(t)
    low, w, high = (t * ssvi(t, spots * np.exp(step)) ** 2 for step in (-h, 0, h))
    slope, bend = (high - low) / (2 * h), (high - 2 * w + low) / h**2
    early, late = (s * ssvi(s, spots) ** 2 for s in (0.999 * t, 1.001 * t))
    density = (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2
    return np.sqrt((late - early) / (0.002 * t) / density)


def ssvi_surface():
    return markets.ssvi_surface.__wrapped__(deviations=np.linspace(-3, 2, 11))


def core(surface, quotes):
    """Which quotes are from 10 to 90 delta."""
    t, strikes, vols = (np.array(quotes[key]) for key in ("maturities", "strikes", "vols"))
    deviations = vols * np.sqrt(t)
    return (
        np.abs(ndtr(np.log(surface.forward(t) / strikes) / deviations + deviations / 2) - 0.5)
        <= 0.4
    )


def heston(spot, **dynamics):
    return fd.Heston(spot=spot, v0=0.04, theta=0.04, **dynamics)


def tabled(function, times, spots):
    """A function of time and spot for QuantLib."""
    values = np.transpose([function(t, spots) for t in times])
    table = ql.FixedLocalVolSurface(
        TODAY, list(times), list(spots), ql.Matrix(values.tolist()), DAYS
    )
    table.enableExtrapolation()
    return table


def our_leverage(model):
    table = model.leverage
    return tabled(table, [1e-6, *table.times, 100], np.array(table.spots))


def repriced(model, leverage, t, strikes):
    """The volatilities that QuantLib's grid gives to Heston's model with a leverage."""
    own, scheme = ql.HestonModel(heston_process(model)), ql.FdmSchemeDesc.Hundsdorfer()
    engine = ql.FdHestonVanillaEngine(own, 100, 300, 60, 0, scheme, leverage)
    vols = []
    for strike in strikes:
        payoff = (fd.Put if strike < model.spot else fd.Call)(strike)
        (price,) = evaluate(fd.European(payoff, t), engine)
        vols.append(fd.implied_volatility(price, payoff, spot=model.spot, maturity=t))
    return np.array(vols)


def ssvi_error(model, leverage):
    return bp(
        [repriced(model, leverage, t, strikes_at(t)) - ssvi(t, strikes_at(t)) for t in MATURITIES]
    )


def their_leverage(model, local_vol, nodes):
    """QuantLib's leverage on a square grid, with 400 steps a year that thin out to 30."""
    greens, scheme = ql.FdmHestonGreensFct.Gaussian, ql.FdmSchemeDesc.ModifiedCraigSneyd()
    settings = ql.HestonSLVFokkerPlanckFdmParams(
        nodes, nodes, 400, 30, 2.0, 0, 2, 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9,
        1e-5, greens, ql.FdmSquareRootFwdOp.Log, scheme,
    )  # fmt: skip
    own = ql.HestonModel(heston_process(model))
    leverage = ql.HestonSLVFDMModel(local_vol, own, date(2.05), settings).leverageFunction()
    leverage.enableExtrapolation()
    return leverage


def surfaces():
    """Fit each file of real quotes."""
    ssvi_surface()  # compiles
    for name, limit in (
        ("spx_1995", 3),
        ("sx5e", 3),
        ("spx_2023", 3),
        ("dax", 20),
    ):
        quotes = sample_arguments(name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fd.AccuracyWarning)  # of the arbitrage
            surface, seconds = timed(lambda quotes=quotes: fd.VolSurface(**quotes))
        check(f"{name}: 10 to 90 delta", bp(surface.errors[core(surface, quotes)]), limit, "bp")
        check(f"{name}: time", seconds, 3, "s")
        if "bid" in quotes:
            check(f"{name}: outside the spread", 100 * surface.missed.mean(), 10, "%")


def long_chains():
    """Time a surface and its leverage as the count of expiries doubles."""
    model, seconds = heston(100, **HESTONS["vol of vol 0.3"]), {}
    fd.calibrate(model, ssvi_surface(), tolerance=0.003, **ONE_CORE)  # compiles
    for count in (12, 24, 48):
        times = np.geomspace(0.02, 3, count)[:, None]
        strikes = strikes_at(times, np.linspace(-4, 2, 100))
        quotes = {"maturities": times, "strikes": strikes, "vols": ssvi(times, strikes)}
        surface, fitting = timed(lambda quotes=quotes: fd.VolSurface(spot=100, **quotes))
        _, levering = timed(lambda surface=surface: fd.calibrate(model, surface, **ONE_CORE))
        seconds[count] = np.array([fitting, levering])
        print(f"  {count} expiries: surface {fitting:.2f} s, leverage {levering:.2f} s")
    for what, ratio in zip(("surface", "leverage"), seconds[48] / seconds[12], strict=True):
        check(f"{what}: time for 48 expiries over that for 12", ratio, 6, "")


def exact_vols(model, t, strikes):
    prices = oracles.heston_call(model, strikes, t)
    return fd.implied_volatility(prices, fd.Call(strikes), spot=model.spot, maturity=t)


def their_parameters(start, times, strikes, vols):
    """Heston's parameters by QuantLib's Levenberg-Marquardt method on its Fourier prices."""
    model = ql.HestonModel(heston_process(start))
    engine, helpers = ql.AnalyticHestonEngine(model), []
    curves = curve(start.rate), curve(start.dividend_yield)
    for t, strike, vol in np.broadcast(times, strikes, vols):
        life, quote = ql.Period(round(360 * t), ql.Days), ql.QuoteHandle(ql.SimpleQuote(vol))
        helpers.append(
            ql.HestonModelHelper(life, ql.NullCalendar(), start.spot, strike, quote, *curves)
        )
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
    return np.array([model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()])


def parameters():
    """Recover ten sets of Heston's parameters from exact prices, and fit models to real quotes."""
    names, rng = ("v0", "kappa", "theta", "vol_of_vol", "rho"), np.random.default_rng(0)
    start, times = heston(100, kappa=1, vol_of_vol=0.3, rho=-0.3), MATURITIES[1:, None]
    strikes, rows = strikes_at(times, np.linspace(-2, 1.2, 9)), []
    fd.fit_parameters(start, ssvi_surface(), **ONE_CORE)  # compiles
    for truth in rng.uniform([0.02, 0.5, 0.02, 0.2, -0.9], [0.1, 4, 0.1, 1.2, -0.2], (10, 5)):
        model = fd.Heston(spot=100, **dict(zip(names, truth, strict=True)))
        vols = [exact_vols(model, t, row) for (t,), row in zip(times, strikes, strict=True)]
        surface = fd.VolSurface(spot=100, maturities=times, strikes=strikes, vols=vols)
        fit, ours = timed(lambda surface=surface: fd.fit_parameters(start, surface, **ONE_CORE))
        found, theirs = timed(lambda vols=vols: their_parameters(start, times, strikes, vols))
        misses = np.abs([[fit.parameters[name] for name in names], found] / truth - 1).max(axis=1)
        rows.append([ours, theirs, *100 * misses])
    (ours, theirs, *_), (slowest, _, our_miss, their_miss) = np.mean(rows, 0), np.max(rows, 0)
    print(f"  QuantLib: worst parameter off by {their_miss:.2g}%, {theirs:.3f} s on average")
    print(f"  fdspde: {ours:.3f} s on average, which is {ours / theirs:.1f} times as long")
    check("Heston from exact prices: worst parameter", our_miss, 3, "%")
    check("Heston from exact prices: longest time", slowest, 1, "s")

    surface = fd.sample_surface()
    models = {"Heston": attrs.evolve(start, spot=surface.spot)} | other_models(surface.spot)
    variances = fd.Curve(surface.expiries[1::2], np.full(len(surface.expiries) // 2, 0.04))
    models["rough, with a curve"] = attrs.evolve(
        models["rough Bergomi"], forward_variance=variances
    )
    for name, model in models.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the quotes do not determine")
            fit, seconds = timed(lambda model=model: fd.fit_parameters(model, surface, **ONE_CORE))
        errors = f"{1e4 * fit.error:.0f} ± {1e4 * fit.pricing_error:.1f} bp"
        check(f"Euro Stoxx, {name}, {len(fit.parameters)} parameters: {errors}", seconds, 10, "s")


def race():
    """Race QuantLib, which is given the exact local volatility. Our time includes fitting it."""
    times, spots = (
        np.geomspace(1e-4, 2.1, 200),
        100 * np.exp(0.02 * np.sinh(np.linspace(-6, 6, 601))),
    )
    local_vol = tabled(ssvi_local_vol, times, spots)
    panels = {}
    for name, dynamics in HESTONS.items():
        model, ours, theirs = heston(100, **dynamics), {}, {}
        fd.calibrate(model, ssvi_surface(), tolerance=0.003, **ONE_CORE)  # compiles
        for tolerance in (8e-4, 2e-4, 1e-4):
            fit, seconds = timed(
                lambda m=model, t=tolerance: fd.calibrate(
                    m, ssvi_surface(), tolerance=t, **ONE_CORE
                )
            )
            ours[tolerance] = seconds, ssvi_error(model, our_leverage(fit.model))
        for nodes in (51, 101, 151):
            leverage, seconds = timed(lambda m=model, n=nodes: their_leverage(m, local_vol, n))
            theirs[nodes] = seconds, ssvi_error(model, leverage)
        panels[name] = {"fdspde": ours, "QuantLib": theirs}
        for label, points in panels[name].items():
            for setting, (seconds, error) in points.items():
                print(f"  {name}, {label} at {setting:g}: {error:.1f} bp in {seconds:.2f} s")
        check(f"SSVI, {name}: repriced by QuantLib", ours[2e-4][1], 3, "bp")
        check(f"SSVI, {name}: time over QuantLib's", ours[2e-4][0] / theirs[101][0], 0.5, "")
    draw(panels)


def draw(panels):
    """Plot error against time. A panel maps each library to its (seconds, error) by setting."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    for ax, (name, rivals) in zip(axes, panels.items(), strict=True):
        for (label, points), style in zip(rivals.items(), ("C2o-", "C0s--"), strict=True):
            ax.loglog(*zip(*points.values(), strict=True), style, label=label, markersize=4)
        ax.set(title=f"Heston, {name}", xlabel="seconds on one core")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        ax.xaxis.set_minor_formatter("")
    axes[0].set(ylabel="root-mean-square error (bp)")
    axes[0].legend()
    figure.savefig(EXAMPLES.parent / "docs" / "calibration_race.png", dpi=100)


def euro_stoxx():
    """Calibrate Heston's model to real quotes, and reprice them with QuantLib."""
    quotes = sample_arguments("sx5e")
    surface = fd.VolSurface(**quotes)
    t, strikes, vols = (np.array(quotes[key]) for key in ("maturities", "strikes", "vols"))
    for name, dynamics in HESTONS.items():
        model = heston(surface.spot, **dynamics)
        fit, seconds = timed(lambda model=model: fd.calibrate(model, surface, **ONE_CORE))
        leverage, errors = our_leverage(fit.model), []
        for expiry in surface.expiries:
            own = (t == expiry) & core(surface, quotes)
            day = round(360 * expiry) / 360  # QuantLib's dates are whole days
            moved = surface.implied_vol(day, strikes[own]) - surface.implied_vol(
                expiry, strikes[own]
            )
            errors += list(repriced(model, leverage, day, strikes[own]) - moved - vols[own])
        check(f"Euro Stoxx, {name} ({seconds:.1f} s): repriced by QuantLib", bp(errors), 6, "bp")


def other_models(spot):
    factors = {"v0": [0.015, 0.015, 0.01], "theta": [0.015, 0.015, 0.01], "kappa": [0.5, 2, 8]}
    rates = {"rate_reversion": 0.05, "rate_vol": 0.015, "rate_rho": 0.4}
    return {
        "three factors": fd.MultiFactorHeston(
            spot=spot, vol_of_vol=[0.15, 0.3, 0.6], rho=[-0.7, -0.6, -0.5], **factors
        ),
        "Heston-Hull-White": fd.HestonHullWhite(
            spot=spot, v0=0.04, theta=0.04, **HESTONS["vol of vol 0.3"], **rates
        ),
        "rough Bergomi": fd.RoughBergomi(
            spot=spot, forward_variance=0.04, hurst=0.15, vol_of_vol=1.5, rho=-0.7
        ),
    }


def simulated(model, t):
    """The volatilities by full Monte Carlo, extrapolated from two counts of steps.

    A rough driver is too noisy for that, and gets more steps. Its noise is still about 2 bp.
    """

    def vols(paths, steps):
        puts, method = (
            fd.European(fd.Put(strikes_at(t)), t),
            fd.FullMonteCarlo(paths=paths, steps=steps),
        )
        return fd.price(model, puts, method, **ONE_CORE).implied_vol

    return vols(2**17, 256) if model.driver.rough else 2 * vols(2**19, 128) - vols(2**19, 64)


def drivers():
    """Calibrate models that QuantLib lacks, and reprice them by full Monte Carlo."""
    surface = ssvi_surface()
    for name, model in other_models(100).items():
        fit, seconds = timed(lambda model=model: fd.calibrate(model, surface, **ONE_CORE))
        errors = [simulated(fit.model, t) - ssvi(t, strikes_at(t)) for t in MATURITIES[::2]]
        error, limit = (5, 10) if model.driver.rough else (3, 3)
        check(f"SSVI, {name}: fit.errors", bp(fit.errors), error, "bp")
        check(f"SSVI, {name}: repriced by FullMonteCarlo", bp(errors), error, "bp")
        check(f"SSVI, {name}: time", seconds, limit, "s")


def cost():
    """Time contracts under a fitted and a smooth leverage, and check them against finer prices."""
    for market, surface in (
        ("SSVI", ssvi_surface()),
        ("Euro Stoxx", fd.sample_surface()),
    ):
        spot = surface.spot
        fitted = fd.calibrate(heston(spot, **HESTONS["vol of vol 0.3"]), surface, **ONE_CORE).model
        smooth = attrs.evolve(fitted, leverage=lambda t, s, spot=spot: (s / spot) ** -0.3)
        note = fd.Autocallable(
            [0.5, 1, 1.5, 2], trigger=spot, coupon=3, knock_in=0.7 * spot, strike=spot
        )
        for name, contract, tolerance in (
            ("put", fd.European(fd.Put(spot), 1), 4e-5 * spot),
            ("barrier", fd.Barrier(fd.Call(spot), 1, lower=0.85 * spot), 1e-4 * spot),
            ("autocallable", note, 0.02),
        ):
            seconds, misses = np.zeros(2), []
            best = fd.price(fitted, contract, tolerance=tolerance / 4, seed=100, workers=1)
            for seed in range(4):
                for k, model in enumerate((smooth, fitted)):
                    result, took = timed(
                        lambda m=model, c=contract, t=tolerance, seed=seed: fd.price(
                            m, c, tolerance=t, seed=seed, workers=1
                        )
                    )
                    seconds[k] += took / 4
                misses.append(abs(result.price - best.price) / (result.error + best.error))
            what = f"{market}, {name} ({seconds[1]:.2f} s)"
            check(f"{what}: time over a smooth leverage's", seconds[1] / seconds[0], 3, "")
            check(f"{what}: distance from a finer price over the errors", max(misses), 1, "")


if __name__ == "__main__":
    every = surfaces, long_chains, parameters, race, euro_stoxx, drivers, cost
    parts = {part.__name__: part for part in every}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
    sys.exit(f"missed: {'; '.join(failures)}" if failures else 0)
