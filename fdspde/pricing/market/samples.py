"""Published option quotes that come with the package, so that an example needs no files."""

import json
from importlib import resources
from typing import Any

import numpy as np

from ...common import validation as check
from .curves import Curve
from .surface import VolSurface

_NAMES = ("sx5e", "dax", "spx_1995", "spx_2023")


def sample_arguments(name: str) -> dict[str, Any]:
    """The arguments of `VolSurface` in one of the files, each of which also holds its credit."""
    check.choice("name", name, _NAMES)
    file = resources.files(__package__) / "sample_quotes" / f"{name}.json"
    arguments = json.loads(file.read_text(encoding="utf-8"))
    del arguments["credit"]
    for argument, column in (("rate", "zero_rates"), ("dividend_yield", "zero_yields")):
        times, rates = np.transpose(arguments.pop(column))
        flat = np.ptp(rates) == 0
        arguments[argument] = float(rates[0]) if flat else Curve.from_zero_rates(times, rates)
    return arguments


def sample_surface(name: str = "sx5e") -> VolSurface:
    """A surface fitted to real quotes that come with the package, with their spot and rates.

    Args:
        name: Which quotes.

            - ``"sx5e"``: 155 on the Euro Stoxx 50 on 1 March 2010, out to 5.8 years, with rates
              taken as zero. They are from Andreasen and Huge, *Volatility Interpolation* (2010),
              as QuantLib's tests give them.
            - ``"dax"``: 104 on the DAX on 5 July 2002, out to 1.9 years. They are from Sepp,
              *Pricing European-Style Options under Jump Diffusion Processes with Stochastic
              Volatility*, as QuantLib's tests give them. Six allow a butterfly arbitrage, so
              the fit warns of a quote that it misses.
            - ``"spx_1995"``: 100 on the S&P 500 in October 1995, out to 5 years. They are from
              Andersen and Brotherton-Ratcliffe, and Kahalé (2004), as AQFED.jl gives them.
            - ``"spx_2023"``: 981 on the S&P 500 on 15 February 2023, out to 1.8 years,
              with bids and asks. They are from QuadraticRoughHeston, by Jim Gatheral and
              co-authors, under the MIT licence. The rate is zero, and the yields give its forwards.

    Example:
        >>> surface = fd.sample_surface()
        >>> print(f"{surface.spot}, {surface.implied_vol(2, surface.spot):.1%}")
        2772.7, 23.2%
    """
    return VolSurface(**sample_arguments(name))
