"""Reference prices, deltas and gammas that share no code with the package, and their store."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import adi
import draws
import fourier
import numpy as np
import terms

STORE = Path(__file__).with_name("references.json")
STORED = 40  # cases of each class


class Reference(NamedTuple):
    """Each holds the price, the delta and the gamma."""

    value: np.ndarray
    uncertainty: np.ndarray


def solve(model, contract, aim):
    """The reference for records of :mod:`terms`. ``aim`` is for the price's uncertainty."""
    vanilla = isinstance(contract.payoff, terms.Vanilla)
    if contract.european and vanilla and not model.leverage:
        return Reference(*fourier.solve(model, contract.payoff, contract.maturity))
    if vanilla and contract.payoff.digital:
        raise ValueError("a digital has a reference only if it is European, with no leverage")
    if contract.knock == "out":
        return Reference(*adi.solve(model, contract, aim))
    # In and out add up to the European. The rebate is paid at maturity, where out would be.
    whole = solve(model, terms.Contract(contract.payoff, contract.maturity), aim / 2)
    out = contract._replace(knock="out", rebate=0.0)
    value, uncertainty = adi.solve(model, out, aim - whole.uncertainty[0], less=contract.rebate)
    return Reference(whole.value - value, whole.uncertainty + uncertainty)


def compute(case):
    """The reference for a case of :mod:`draws`."""
    return solve(terms.read(case.heston), terms.read(case.contract), case.aim)


def _key(case):
    """The terms themselves, so that a case that has changed cannot find an old reference."""
    return f"{case.heston}, {case.contract}"


@cache
def _stored():
    return json.loads(STORE.read_text()) if STORE.exists() else {}


def look_up(case):
    """The stored reference, or else a new one."""
    found = _stored().get(_key(case))
    return Reference(*np.array(found)) if found else compute(case)


def recompute(classes):
    """Write the store again, with new references for some classes."""
    lines = []
    for kind in draws.CLASSES:
        for number in range(STORED):
            case = draws.case(kind, number)
            entry = None if kind in classes else _stored().get(_key(case))
            lines.append(f"{json.dumps(_key(case))}: {json.dumps(entry or _entry(compute(case)))}")
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    _stored.cache_clear()


def _entry(reference):
    """Short numbers. The uncertainty is rounded up, and covers the rounding of the value."""
    padded = 1.05 * (reference.uncertainty + 1e-10 * np.abs(reference.value))
    return [[float(f"{x:.11g}") for x in reference.value], [float(f"{x:.2g}") for x in padded]]
