"""The reference cases, each with a price from an independent method."""

import json
from pathlib import Path

import fdspde as fd

CASES = {
    case["name"]: case
    for case in json.loads(Path(__file__).with_name("references.json").read_text())
}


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
