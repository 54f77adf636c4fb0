"""The study of error bounds in examples/benchmarks: its stored references, and its verdict."""

import importlib
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "benchmarks")
    return importlib.import_module("error_bound")


def test_every_case_has_a_stored_reference_within_a_fifth_of_its_tolerance(study, monkeypatch):
    draws, references = study.draws, study.references
    monkeypatch.setattr(references, "compute", lambda case: pytest.fail(f"{case} is not stored"))
    for kind in draws.CLASSES:
        for number in range(references.STORED):
            case = draws.case(kind, number)
            point = draws.basis_point(*map(draws.terms.read, (case.heston, case.contract)))
            assert references.look_up(case).uncertainty[0] < (case.tolerance or point) / 5


@pytest.mark.parametrize(
    ("gamma_misses", "passes"),
    [([2.9, -2.9], True), ([1.5, 1.5, -1.5], False), ([3.1], False), ([np.nan], False)],
)
def test_a_class_fails_on_many_misses_or_a_large_one(study, gamma_misses, passes):
    reference = study.references.Reference(np.zeros(3), np.full(3, 0.01))
    values = np.zeros((20, 3))
    values[: len(gamma_misses), 2] = gamma_misses
    outcomes = [study.Outcome(study.ratios(v, np.ones(3), reference), False, 0, "") for v in values]
    assert study.summarise("class", outcomes) == passes
