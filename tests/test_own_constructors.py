"""A change of a parameter renews whatever a user's own constructor derived from it."""

import dataclasses

import attrs
import numpy as np
import pytest
from oracles import black_put
from scipy.special import ndtr

import fdspde as fd
from fdspde.pricing.risk.inputs import replaced

PUT = fd.European(fd.Put(100), 1)


class Derives(fd.BlackScholes):
    """Its volatility is whatever the constructor left in ``total``."""

    def volatility(self, t, spot, v):
        return self.total() if callable(self.total) else np.sum(self.total)


class TakesSomeFields(Derives):
    def __init__(self, spot, vol):
        super().__init__(spot=spot, vol=vol)
        vars(self)["total"] = 2 * vol


class KeepsAnArgument(Derives):
    def __init__(self, level, **others):
        super().__init__(**others)
        vars(self).update(level=level, total=np.full(2, level * self.vol / 2))


class ForgetsADefault(Derives):
    def __init__(self, level=2, **others):
        super().__init__(**others)
        vol = self.vol
        vars(self)["total"] = lambda: level * vol


class FixesAField(Derives):
    def __init__(self, **others):
        super().__init__(spot=100, **others)
        vars(self)["total"] = 2 * self.vol


@attrs.frozen(kw_only=True, init=False)
class HasSlots(Derives):
    total: float = attrs.field(init=False)

    def __init__(self, vol):
        self.__attrs_init__(spot=100, vol=vol)
        object.__setattr__(self, "total", 2 * vol)


class Renames(Derives):
    def __init__(self, sigma):
        super().__init__(spot=100, vol=sigma)
        vars(self)["total"] = 2 * sigma


class Rescales(Derives):
    def __init__(self, vol, **others):
        super().__init__(vol=vol / 100, **others)
        vars(self)["total"] = vol / 50


REBUILT = [
    TakesSomeFields(100, 0.1),
    KeepsAnArgument(2, spot=100, vol=0.1),
    ForgetsADefault(spot=100, vol=0.1),
    FixesAField(vol=0.1),
    HasSlots(0.1),
]
REFUSED = [Renames(0.1), Rescales(10, spot=100), ForgetsADefault(4, spot=100, vol=0.05)]


def name_of(model):
    return type(model).__name__


@pytest.mark.parametrize("model", REBUILT, ids=name_of)
def test_a_sensitivity_renews_derived_attributes(model):
    exact = (black_put(100, 100, 0.2002) - black_put(100, 100, 0.1998)) / 0.0002
    found = fd.price(model, PUT, fd.FullPDE()).sensitivity("vol")
    assert found.value == pytest.approx(exact, rel=0.002)


@pytest.mark.parametrize("model", REFUSED, ids=name_of)
def test_attributes_that_cannot_be_renewed_are_refused(model):
    result = fd.price(model, PUT, fd.FullPDE())
    with pytest.raises(ValueError, match=f"vol of {name_of(model)} cannot be changed.*sets total"):
        result.sensitivity("vol")
    # The constructor never had a rate, and the put is worth 100 * N(0.1) of a bond.
    assert result.sensitivity("rate").value == pytest.approx(-100 * ndtr(0.1), rel=0.002)


def test_a_field_that_was_set_later_survives_the_constructor():
    with_rate = replaced(TakesSomeFields(100, 0.1), ("rate",), 0.03)
    changed = replaced(with_rate, ("vol",), 0.3)
    assert (changed.rate, changed.vol, changed.total) == (0.03, 0.3, 0.6)


def test_an_argument_in_other_units_is_not_converted_twice():
    class InPercent(fd.BlackScholes):
        def __init__(self, vol, **others):
            super().__init__(vol=vol / 100, **others)

    assert replaced(InPercent(20, spot=100), ("vol",), 0.3).vol == 0.3
    assert replaced(InPercent(20, spot=100), ("rate",), 0.01).vol == 0.2


def test_a_dataclass_within_a_model_is_built_again():
    @dataclasses.dataclass
    class Crash(fd.Jumps):
        intensity: float = 0.1
        size: float = 0.2

        def __post_init__(self):
            self.log = np.log(1 - self.size)

        def cdf(self, y):
            return 1.0 * (y >= self.log)

    model = fd.BlackScholes(spot=100, vol=0.2, jumps=Crash())
    assert replaced(model, ("jumps", "size"), 0.5).jumps.log == np.log(0.5)
