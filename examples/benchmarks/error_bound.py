"""How often ``result.error`` covers the true error, on random market-like Heston puts."""

import numpy as np
from peers import analytic
from timing import report

import fdspde as fd


def case(seed):
    """Odd seeds violate the Feller condition, and even ones keep it."""
    draw = np.random.default_rng([1, seed]).uniform
    kappa, theta = draw(0.5, 4), draw(0.12, 0.35) ** 2
    feller = draw(1.1, 3) if seed % 2 else draw(0.3, 1)
    model = fd.Heston(
        spot=100,
        rate=draw(-0.01, 0.05),
        v0=draw(0.1, 0.4) ** 2,
        kappa=kappa,
        theta=theta,
        vol_of_vol=feller * np.sqrt(2 * kappa * theta),
        rho=draw(-0.9, 0.1),
    )
    maturity = round(36 * 30 ** draw()) / 360
    strike = 100 * np.exp(draw(-1.5, 1.5) * np.sqrt(theta * maturity))
    return model, fd.European(fd.Put(strike), maturity)


def main():
    ratios = []
    for seed in range(200):
        model, put = case(seed)
        result = fd.price(model, put, tolerance=0.004 * put.maturity**0.5, seed=seed)
        ratios.append((result.price - analytic(model, put)[0]) / result.error)
    for name, part in (
        ("all 200", ratios),
        ("Feller kept", ratios[::2]),
        ("Feller violated", ratios[1::2]),
    ):
        report(f"share of true errors within result.error: {name}", np.mean(np.abs(part) <= 1))
    report("result.error / root-mean-square error", np.mean(np.square(ratios)) ** -0.5)


if __name__ == "__main__":
    main()
