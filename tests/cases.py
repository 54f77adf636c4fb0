"""The reference cases, each with a price from an independent method."""

import json
from pathlib import Path

import numpy as np

import fdspde as fd


def _read(file):
    return {case["name"]: case for case in json.loads(Path(__file__).with_name(file).read_text())}


CASES, LISTED = _read("references.json"), _read("cases.json")


def listed(name):
    """The model and the contract of a case that gives them as expressions."""
    return [eval(LISTED[name][part], vars(fd) | {"np": np}) for part in ("model", "contract")]


def build(name, **changes):
    """The model and the contract of a case. ``changes`` go to the model."""
    settings, terms = dict(CASES[name]["model"]), dict(CASES[name]["contract"])
    if "leverage_power" in settings:
        power, spot = settings.pop("leverage_power"), settings["spot"]
        settings["leverage"] = lambda t, s: (s / spot) ** power
    model = getattr(fd, settings.pop("type"))(**settings | changes)
    strike = [terms.pop("strike")] if "strike" in terms else []
    payoff = getattr(fd, terms.pop("payoff"))(*strike)
    return model, getattr(fd, terms.pop("type"))(payoff, **terms)
