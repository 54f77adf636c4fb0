"""The study of error bounds in examples/benchmarks: its stored references, and its verdict."""

import importlib
import math
from pathlib import Path

import numpy as np
import pytest

import fdspde as fd


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "benchmarks")
    return importlib.import_module


@pytest.fixture
def study(benchmark_module):
    return benchmark_module("error_bound")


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


def test_the_reference_follows_a_leverage_that_changes_in_time(study):
    """With a constant variance and no skew, only the mean of the squared leverage counts."""
    terms, solve = study.draws.terms, study.references.solve
    leverage = terms.interpolated([0, 1], [50, 200], [[0.5, 0.5], [1.5, 1.5]])
    put, variance = terms.read("European(Put(100), 1)"), 0.04 * 13 / 12
    levered = solve(terms.Heston(100, 0.04, 1, 0.04, 1e-3, 0, leverage=leverage), put, aim=1e-3)
    exact = 100 * math.erf(math.sqrt(variance / 8))
    assert levered.value[0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
def test_the_bound_sees_an_error_in_time_that_only_a_fine_grid_has(study):
    """A short call in the thin wing of a calibrated model that is far from Feller's condition."""
    case = study.draws.case("calibrated", 12)
    assert case.contract == "European(Call(106.6), 0.1257)"
    assert max(study.run(case, seed, fd.MixedPDE()).ratios[0] for seed in range(2)) <= 1.5


@pytest.mark.slow
def test_the_bound_covers_two_barriers_whose_errors_cancel_on_long_steps(study):
    stored = study.draws.leverages.stored()["c8385fd6"]
    model = fd.Heston(**stored["model"], leverage=fd.LeverageTable(*stored["table"]))
    no_touch = fd.Barrier(fd.Cash(1), 0.75, lower=90, upper=108)
    exact = fd.price(model, no_touch, fd.FullPDE(), tolerance=2e-4, workers=1)
    for seed in range(4):
        result = fd.price(model, no_touch, seed=seed, workers=1)
        assert abs(result.price - exact.price) <= result.error + exact.error


@pytest.mark.parametrize("kind", ["counters", "sums", "extremes", "fixings", "touches"])
@pytest.mark.parametrize("numbers", [range(2), pytest.param(range(2, 22), marks=pytest.mark.slow)])
def test_the_grids_agree_with_an_exact_simulation_of_random_sheets(benchmark_module, kind, numbers):
    study = benchmark_module("sheet_study")
    found = [o for n in numbers for o in study.run(kind, n, ["MixedPDE", "FullPDE"], 2**12)]
    silent = np.array([outcome.ratio for outcome in found if not outcome.warned])
    assert len(silent) >= 0.75 * len(found)
    assert silent.max() <= study.WORST_RATIO
    assert np.sum(silent > 1) <= 1 + len(silent) // 14
    assert not any(outcome.false_alarm for outcome in found)


@pytest.mark.parametrize(
    "number", [1020, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 323, 511, 513, 612))]
)
def test_a_barrier_does_not_blur_a_sum_on_a_volatile_spot(benchmark_module, number):
    """The terms were once tried on spots so far out that the sum's axis lost its usual range."""
    study = benchmark_module("sheet_study")
    (outcome,) = study.run("touches", number, ["FullPDE"], 2**12)
    assert not outcome.warned
    assert outcome.ratio <= 1
