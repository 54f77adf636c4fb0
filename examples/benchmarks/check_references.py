"""Check the references against each other, against QuantLib and against the tests' prices.

Each line gives the worst difference over the two sides' uncertainties, which must not exceed 1.
"""

import json
import sys

import adi
import draws
import fourier
import listed
import numpy as np
import peers
import references
import terms
from timing import report

EUROPEAN_CLASSES = list(draws.CLASSES)[:7]


def europeans(count):
    for kind in EUROPEAN_CLASSES:
        yield from (draws.case(kind, number) for number in range(count))


def fourier_and_quantlib():
    for case in europeans(references.STORED):
        model, contract = listed.build(case)
        contract = type(contract)(contract.payoff, round(360 * contract.maturity) / 360)
        ours = fourier.solve(*records(case)[:2], contract.maturity)
        yield abs(ours[0][0] - peers.analytic(model, contract)[0]) / 1e-6


def records(case):
    model, contract = terms.read(case.model), terms.read(case.contract)
    return model, contract.payoff, contract.maturity


def digitals_and_spreads():
    """A digital is the limit of a spread of calls or puts, and so are its Greeks."""
    for number in range(references.STORED):
        model, digital, maturity = records(draws.case("digitals", number))
        width = 1e-4 * digital.strike * model.deviation(maturity)
        low, high = (
            fourier.solve(model, terms.Vanilla(digital.strike + shift, digital.sign), maturity)[0]
            for shift in (-width / 2, width / 2)
        )
        scale = (model.spot * model.deviation(maturity)) ** -np.arange(3.0)
        spread = digital.sign * (low - high) / width
        yield np.abs(fourier.solve(model, digital, maturity)[0] - spread) / (1e-4 * scale)


def grid_and_fourier():
    for case in europeans(6):
        model, contract = terms.read(case.model), terms.read(case.contract)
        value, uncertainty = adi.solve(model, contract, case.aim)
        exact = references.look_up(case)
        yield np.abs(value - exact.value) / (uncertainty + exact.uncertainty)


def grid_and_quantlib():
    """QuantLib converges irregularly, so its uncertainty is its range over three grids."""
    market = "spot=100, rate=0.04, dividend_yield=0.05, v0=0.05, kappa=2, theta=0.06, rho=-0.5"
    plain = f"Heston({market}, vol_of_vol=0.4)"
    smile = f"{plain[:-1]}, leverage=lambda t, s: 1 + 0.4 * np.tanh(3 * np.log(s / 100)) ** 2)"
    for model, contract in (
        (plain, "Barrier(Call(100), 1, lower=85, rebate=3)"),
        (plain, "Barrier(Put(105), 1, upper=120, rebate=2)"),
        (plain, "Barrier(Call(95), 1, lower=85, knock='in')"),
        (plain, "American(Call(90), 1)"),
        (plain, "Bermudan(Call(90), [0.5, 1])"),
        (smile, "European(Put(95), 1)"),
    ):
        built = listed.build(listed.Listed("", model, contract))
        theirs = [
            peers.finite_differences(*built, peers.Grid(60, 100, 40, damping=1).scaled(k))[0]
            for k in (1, 2, 3)
        ]
        yield _against(terms.read(model), terms.read(contract), theirs[-1], np.ptp(theirs))


def _against(model, contract, price, uncertainty):
    ours = references.solve(model, contract, aim=max(uncertainty, 5e-4))
    return abs(ours.value[0] - price) / (ours.uncertainty[0] + uncertainty)


def listed_cases():
    hard = ("steep-leverage-125", "steep-leverage-100", "positive-rho-wild", "double-no-touch")
    cases = [case for case in listed.group("hard") if case.name in hard]
    for basket in ("european", "barrier", "bermudan", "factors"):
        cases += listed.group(f"race-{basket}")
    for case in cases:
        yield _against(terms.read(case.model), terms.read(case.contract), *case[-2:])


def reference_cases():
    for case in json.loads((listed.TESTS / "references.json").read_text()):
        settings, contract = case["model"], case["contract"]
        if settings.pop("type") != "Heston":
            continue
        power, model = settings.pop("leverage_power", 0), terms.Heston(**settings)
        if power:
            model = model._replace(leverage=lambda t, s, p=power, spot=model.spot: (s / spot) ** p)
        payoff = terms.NAMES[contract.pop("payoff")](contract.pop("strike"))
        contract = terms.NAMES[contract.pop("type")](payoff, **contract)
        yield _against(model, contract, case["price"], case["uncertainty"])


CHECKS = {
    "Fourier prices, against QuantLib's to 1e-6": fourier_and_quantlib,
    "Fourier digitals and their Greeks, against spreads to 1e-4": digitals_and_spreads,
    "the grid's prices and Greeks, against Fourier's": grid_and_fourier,
    "the grid's prices, against QuantLib's": grid_and_quantlib,
    "both, against tests/cases.json": listed_cases,
    "both, against tests/references.json": reference_cases,
}


def main():
    worst = []
    for name, check in CHECKS.items():
        ratios = np.array(list(check()))
        worst.append(ratios.max())
        report(name, worst[-1], f"{len(ratios)} cases")
    return 0 if np.max(worst) <= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
