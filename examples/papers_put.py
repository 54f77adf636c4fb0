"""Price the paper's put by the mixed Monte-Carlo PDE method, beside its two baselines."""

import time

import fdspde as fd

model = fd.InverseGamma(spot=100, rate=0.01, v0=0.2, kappa=5, theta=0.18, vol_of_vol=0.9, rho=-0.35)
put = fd.European(fd.Put(strike=101.5113), maturity=0.5)  # the paper's "ATM" is the 50-delta strike

paper = {"paths": 20_000, "steps": 126, "noise": fd.PseudoRandom()}
methods = {
    "Mixed PDE, as in the paper": fd.MixedPDE(nodes=250, stepper=fd.CrankNicolson(), **paper),
    "Full Monte Carlo": fd.FullMonteCarlo(**paper),
    "Mixing solution": fd.MixingSolution(**paper),
    "Mixed PDE, by default": fd.MixedPDE(),
}

print("The paper's put. Its benchmark is 18.872% ± 0.012%.")
print("The first run also compiles the kernels, which takes a few seconds.\n")
print(f"{'':27}{'price':>8}{'stderr':>9}{'implied':>10}{'paths':>8}{'seconds':>9}")
for name, method in methods.items():
    start = time.perf_counter()
    result = fd.price(model, put, method, seed=0)
    print(
        f"{name:27}{result.price:8.4f}{result.stderr:9.4f}{result.implied_vol:10.3%}"
        f"{result.paths:8,}{time.perf_counter() - start:9.2f}"
    )
