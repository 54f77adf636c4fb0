"""The calibrated Heston models of the coverage study, which ``calibrate_models.py`` stores.

They are stored so that a change to the calibration changes no case. A model's name is a checksum
of its table, so a new table cannot find an old reference.
"""

import json
from functools import cache
from pathlib import Path

STORE = Path(__file__).with_name("leverages.json")


@cache
def stored():
    """By name: the arguments of each ``"model"``, and the ``"table"`` of its leverage."""
    return json.loads(STORE.read_text())


def table(name):
    """The times, the spots and the values of a model's leverage."""
    return stored()[name]["table"]
