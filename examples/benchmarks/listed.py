"""The tests' listed cases, surfaces and closed forms, and fdspde's objects for any case."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import leverages
import numpy as np

import fdspde as fd

TESTS = Path(__file__).parents[2] / "tests"
markets = SimpleNamespace(**runpy.run_path(str(TESTS / "markets.py")))
oracles = SimpleNamespace(**runpy.run_path(str(TESTS / "oracles.py")))


class Listed(NamedTuple):
    """A case with its reference price. The model and the contract are Python text."""

    name: str
    model: str
    contract: str
    tolerance: float | None = None
    price: float | np.ndarray | None = None
    uncertainty: float = 0.0


def group(name):
    entries = json.loads((TESTS / "cases.json").read_text())
    return [Listed(*map(e.get, Listed._fields)) for e in entries if e["group"] == name]


def build(case):
    """The model and the contract."""
    names = vars(fd) | {"np": np, "leverages": leverages}
    return tuple(eval(text, names) for text in (case.model, case.contract))
