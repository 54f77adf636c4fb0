"""A leverage table as JSON. Every release must open the stored files of the earlier ones."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdspde as fd

STORED = Path(__file__).with_name("leverage_version_1.json").read_text()
TABLE = fd.LeverageTable([0, 0.5], [80, 100, 125.5], [[1.25, 1, 0.1 + 0.2], [1.1, 0.95, 1e-5]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens(encoding):
    assert fd.LeverageTable.from_json(STORED.encode(encoding)) == TABLE
    assert fd.LeverageTable.from_json("\ufeff" + STORED) == TABLE


def test_the_format_changes_only_with_its_version():
    assert json.loads(TABLE.to_json()) == json.loads(STORED)


@given(st.lists(st.floats(0, 1e300), min_size=1, max_size=6, unique=True))
def test_a_round_trip_is_exact(numbers):
    table = fd.LeverageTable([1 / 3], sorted(numbers), np.array([numbers]))
    assert fd.LeverageTable.from_json(table.to_json()) == table


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STORED[:60], "must be JSON"),
        ("leverage.json", "for a file"),
        (Path("leverage.json"), "for a file"),
        ("[1, 2]", "not a leverage table"),
        (STORED.replace("fdspde", "other"), "not a leverage table"),
        (STORED.replace('"version": 1', '"version": 2'), "version 2.*upgrade"),
        (STORED.replace('"version": 1,', ""), "version"),
        (STORED.replace("spots", "strikes"), "lacks spots"),
        (STORED.replace("1.25", "NaN"), "values must be finite"),
        (STORED.replace("80.0, ", ""), "values must have the shape"),
    ],
)
def test_other_files_are_refused(text, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fd.LeverageTable.from_json(text)


@given(st.integers(1, 40), st.integers(0, 2**32))
def test_a_table_at_many_spots_is_numpys_interpolation(count, seed):
    rng = np.random.default_rng(seed)
    nodes, values = np.cumsum(rng.uniform(0.01, 9, count)), rng.uniform(0, 2, count)
    spots = np.concatenate([rng.uniform(0, 250, 2000), nodes, [0, np.inf]]).reshape(-1, 1)
    table = fd.LeverageTable([0], nodes, [values])
    assert table(0.5, spots) == pytest.approx(np.interp(spots, nodes, values), abs=1e-14)
