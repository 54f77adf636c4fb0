"""Closed forms and Fourier integrals that share no code with the package."""

import warnings

import attrs
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import comb, ndtr
from scipy.stats import ncx2, norm


def heston_transform(z, maturity, v0, kappa, theta, vol_of_vol, rho):
    """E[exp(i z log(S_T / forward))], on the branch that needs no counting of turns."""
    b = kappa - 1j * rho * vol_of_vol * z
    d = np.sqrt(b * b + vol_of_vol**2 * (z * z + 1j * z))
    g, fade = (b - d) / (b + d), np.exp(-d * maturity)
    level = kappa * theta * ((b - d) * maturity - 2 * np.log((1 - g * fade) / (1 - g)))
    return np.exp((level + v0 * (b - d) * (1 - fade) / (1 - g * fade)) / vol_of_vol**2)


def jump_exponent(jumps, z):
    """The logarithm of the same for one expected jump, with the drift that makes up for it."""

    def transform(z):
        if hasattr(jumps, "deviation"):
            return np.exp(1j * z * jumps.mean - (z * jumps.deviation) ** 2 / 2)
        up = jumps.up_probability
        return up / (1 - 1j * z * jumps.up_mean) + (1 - up) / (1 + 1j * z * jumps.down_mean)

    return transform(z) - 1 - 1j * z * (transform(-1j) - 1)


def heston_call(model, strike, maturity, spot=None):
    """Lewis's integral, by Gauss's rule on panels that grow geometrically."""
    spot = model.spot if spot is None else spot
    forward = spot * np.exp((model.rate - model.dividend_yield) * maturity)
    edges = np.append(0, np.geomspace(0.05, 3e4 / np.sqrt(min(maturity, 1)), 3000))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    u, du = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    names = ("v0", "kappa", "theta", "vol_of_vol", "rho")
    factors = zip(*(np.atleast_1d(getattr(model, name)) for name in names), strict=True)
    transform = np.prod([heston_transform(u - 0.5j, maturity, *f) for f in factors], axis=0)
    if jumps := getattr(model, "jumps", None):
        transform *= np.exp(jumps.intensity * maturity * jump_exponent(jumps, u - 0.5j))
    waves = np.exp(1j * np.multiply.outer(np.log(forward / np.asarray(strike)), u))
    integral = (waves * transform).real @ (du / (u * u + 0.25))
    return np.exp(-model.rate * maturity) * (forward - np.sqrt(forward * strike) * integral / np.pi)


def heston_put(model, strike, maturity, spot=None):
    carried = (model.spot if spot is None else spot) * np.exp(-model.dividend_yield * maturity)
    call = heston_call(model, strike, maturity, spot)
    return call - carried + strike * np.exp(-model.rate * maturity)


def black_call(forward, strike, deviation):
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(d) - strike * ndtr(d - deviation)


def black_put(forward, strike, deviation):
    return black_call(forward, strike, deviation) - forward + strike


def knock_out(payoff, spot, maturity, volatility, rate, carry, lower=None, upper=None):
    """A Black-Scholes knock-out without rebate: the payoff against the density by images."""
    deviation, drift = volatility * np.sqrt(maturity), carry / volatility**2 - 0.5
    a = np.log(lower / spot) if lower else -12 * deviation
    b = np.log(upper / spot) if upper else 12 * deviation
    y = a + (b - a) * (np.arange(200_000) + 0.5) / 200_000
    images = 2 * (b - a) * np.arange(-8, 9)[:, None]
    gauss = norm(scale=deviation).pdf
    killed = (gauss(y - images) - gauss(y - 2 * a - images)).sum(axis=0)
    density = killed * np.exp(drift * y - 0.5 * (drift * deviation) ** 2)
    return np.exp(-rate * maturity) * np.mean(payoff(spot * np.exp(y)) * density) * (b - a)


def random_heston(seed):
    """Market-like parameters, a strike and a maturity. Odd seeds violate the Feller condition."""
    draw = np.random.default_rng(seed).uniform
    kappa, theta, maturity = (
        draw(0.5, 4),
        draw(0.12, 0.35) ** 2,
        np.exp(draw(np.log(0.1), np.log(3))),
    )
    excess = draw(1.1, 3) if seed % 2 else draw(0.3, 1)
    parameters = {
        "spot": 100,
        "rate": draw(-0.01, 0.05),
        "dividend_yield": draw(0, 0.03),
        "v0": draw(0.1, 0.4) ** 2,
        "kappa": kappa,
        "theta": theta,
        "vol_of_vol": min(excess * np.sqrt(2 * kappa * theta), 1.5),
        "rho": draw(-0.9, 0.1),
    }
    return parameters, 100 * np.exp(draw(-1.5, 1.5) * np.sqrt(theta * maturity)), maturity


def binomial_put(strike, carry, rate=0.05, volatility=0.2):
    """A one-year American put on a spot of 100, as the mean of an even and an odd tree."""
    values = []
    for steps in (4000, 4001):
        up = np.exp(volatility / steps**0.5)
        p, u = (np.exp(carry / steps) - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
        for i in range(steps, -1, -1):
            waiting = np.exp(-rate / steps) * (p * u[1:] + (1 - p) * u[:-1])
            u = np.maximum(waiting, strike - 100 * up ** np.arange(-i, i + 1, 2))
        values.append(u[0])
    return np.mean(values)


def cev_call(spot, strike, maturity, volatility, beta):
    """Absorbed at zero, without rates; ``volatility`` is the one at the spot."""
    scale = (volatility * (1 - beta)) ** 2 * maturity
    a, b, c = (strike / spot) ** (2 - 2 * beta) / scale, 1 / (1 - beta), 1 / scale
    return spot * ncx2.sf(a, b + 2, c) - strike * ncx2.cdf(c, b, a)


def uncorrelated_sabr_call(model, strike, maturity):
    """Absorbed at zero, without rates: the integral of Antonov, Konikov and Spector."""
    power, t = 1 - model.beta, model.vol_of_vol**2 * maturity
    heights = np.array([strike, model.spot]) ** power / power * model.vol_of_vol / model.v0
    near, far, order = abs(heights[0] - heights[1]), heights.sum(), 1 / (2 * power)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    reach = np.sqrt(t + 10 * np.sqrt(t))

    def integrand(s):
        root = reach * (1 + nodes) / 2
        u, square = s + root**2, np.sinh(s) ** 2
        tail = root * u * np.exp(-u * u / (2 * t)) * np.sqrt(np.cosh(u) - np.cosh(s)) @ weights
        ratio = np.sqrt(abs((square - near**2) / (square - far**2)))
        if square < far**2:
            wave = np.sin(2 * order * np.arctan(ratio))
        else:
            wave = np.sin(order * np.pi) * ((ratio - 1) / (ratio + 1)) ** order
        return wave / np.sinh(s) * reach * tail * 2 * np.exp(-t / 8) / np.sqrt(np.pi * t**3)

    a, b = np.arcsinh([near, far])
    angles, total = np.pi * (1 + nodes) / 2, 0.0
    for start, length in ((a, b - a), (b, reach**2)):  # the cosine smooths the roots at the ends
        values = [integrand(s) for s in start + length * (1 - np.cos(angles)) / 2]
        total += np.pi * length / 4 * (np.sin(angles) * values) @ weights
    return max(model.spot - strike, 0) + 2 / np.pi * np.sqrt(strike * model.spot) * total


def kou_touch(level, maturity, volatility, rate, jumps):
    """The price of 1 paid when a spot of 1 first passes a level: Kou and Wang's transform."""
    sign, lam, p = np.sign(level - 1), jumps.intensity, jumps.up_probability
    gain = p / (1 - jumps.up_mean) + (1 - p) / (1 + jumps.down_mean) - 1
    drift, distance = sign * (rate - volatility**2 / 2 - lam * gain), abs(np.log(level))
    (p, toward), (q, away) = [(p, jumps.up_mean), (1 - p, jumps.down_mean)][:: int(sign)]
    z = np.polynomial.Polynomial([0, 1])

    def transform(alpha):
        diffusive = drift * z + volatility**2 / 2 * z**2 - lam - alpha - rate
        near, far = 1 - toward * z, 1 + away * z
        a, b = np.sort((diffusive * near * far + lam * (p * far + q * near)).roots())[2:]
        terms = (1 - a * toward) * b * np.exp(-distance * a), (b * toward - 1) * a
        return (terms[0] + terms[1] * np.exp(-distance * b)) / (b - a) / alpha

    # Abate and Whitt's inversion: an alternating series, summed by Euler's averaging.
    terms = [(-1) ** k * transform((10 + 1j * np.pi * k) / maturity).real for k in range(42)]
    sums = np.cumsum(terms) - terms[0] / 2
    return np.exp(10) / maturity * sums[30:] @ comb(11, np.arange(12)) / 2**11


def american_put_by_fourier(strike, volatility, rate, jumps):
    """For one year and a spot of 100, extrapolated from Bermudans that step by convolution."""
    y = np.arange(-2048, 2048) / 512
    z, pay = 2 * np.pi * np.fft.rfftfreq(len(y), 1 / 512), np.maximum(strike - 100 * np.exp(y), 0)
    exponent = 1j * z * rate - volatility**2 / 2 * (z * z + 1j * z) - rate
    exponent += jumps.intensity * jump_exponent(jumps, z)

    def bermudan(dates):
        u, step = pay, np.exp(exponent / dates)
        for _ in range(dates):  # the far ends wrap round, so they are reset
            u = np.where(np.abs(y) > 2, pay, np.maximum(np.fft.irfft(np.fft.rfft(u) * step), pay))
        return u[2048]

    return 2 * bermudan(800) - bermudan(400)


def by_convolution(model, dates, before):
    """A price under Black and Scholes, backward on log spots that are 0.001% apart.

    ``before(t, spot, later)`` gives the value just before a date from that just after it.
    """
    y = (np.arange(2**18) - 2**17) * (20 * model.vol * np.sqrt(dates[-1]) / 2**18)
    spots, z = model.spot * np.exp(y), 2 * np.pi * np.fft.rfftfreq(len(y), y[1] - y[0])
    exponent = 1j * z * (model.rate - model.dividend_yield) - model.rate
    exponent -= model.vol**2 / 2 * (z * z + 1j * z)
    u = np.zeros(len(y))
    for t, gap in zip(dates[::-1], np.diff(dates, prepend=0)[::-1], strict=True):
        u = np.fft.irfft(np.fft.rfft(before(t, spots, u) + 0 * u) * np.exp(exponent * gap))
    return u[2**17]


def heston_forward_start(model, start, length):
    """A call on the growth, struck at 1: Heston's call, averaged over the exact law of V then."""
    fade = np.exp(-model.kappa * start)
    scale = model.vol_of_vol**2 * (1 - fade) / (4 * model.kappa)
    freedom = 4 * model.kappa * model.theta / model.vol_of_vol**2
    v = scale * ncx2.ppf((np.arange(20_000) + 0.5) / 20_000, freedom, model.v0 * fade / scale)
    roots = np.sqrt(v.max()) * np.linspace(0, 1, 25) ** 2
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "v0=.* looks like a percentage")  # in the law's far tail
        calls = [heston_call(attrs.evolve(model, v0=w * w), 1.0, length, spot=1.0) for w in roots]
    return np.exp(-model.rate * start) * CubicSpline(roots, calls)(np.sqrt(v)).mean()
