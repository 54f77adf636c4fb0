"""A model that was written before the argument ``jumps`` may use that name for anything."""

import pickle
from typing import ClassVar

import attrs
import numpy as np
import pytest

import fdspde as fd

MARKET = {"spot": 100, "v0": 0.04, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.3, "rho": -0.7}
PUT, LAW = fd.European(fd.Put(100), 1), fd.MertonJumps(intensity=1, mean=-0.1, deviation=0.1)


class Attribute(fd.Heston):
    jumps = 3


class Annotated(fd.Heston):
    jumps: int = 3


class Method(fd.Heston):
    def jumps(self):
        return 3


@attrs.frozen(kw_only=True)
class Property(fd.Heston):
    @property
    def jumps(self):
        return self.kappa + 1


@attrs.frozen(kw_only=True)
class Constant(fd.Heston):
    jumps: ClassVar[int] = 3


@attrs.frozen(kw_only=True)
class Field(fd.Heston):
    jumps: tuple = (1, 2)


@attrs.frozen(kw_only=True)
class Heir(Method):
    extra: float = 0


class Mixin:
    jumps = 3


class Before(Mixin, fd.Heston):
    pass


class After(fd.Heston, Mixin):
    pass


@pytest.mark.parametrize(
    "kind", [Attribute, Annotated, Method, Property, Constant, Field, Heir, Before, After]
)
def test_a_subclass_keeps_its_own_jumps(kind):
    model = kind(**MARKET)
    for copy in (model, attrs.evolve(model, spot=100), pickle.loads(pickle.dumps(model))):
        assert np.sum(copy.jumps() if callable(copy.jumps) else copy.jumps) == 3
        assert copy == model
    ours, plain = (fd.price(m, PUT, tolerance=0.05, seed=0) for m in (model, fd.Heston(**MARKET)))
    assert ours.price == pytest.approx(plain.price, rel=1e-9)


@pytest.mark.parametrize("own", [LAW, property(lambda self: LAW)])
def test_a_law_must_be_the_argument_and_is_never_dropped(own):
    mixin = type("Mixin", (), {"jumps": own})
    for kind in (type("Own", (fd.Heston,), {"jumps": own}), type("Mixed", (mixin, fd.Heston), {})):
        with pytest.raises(TypeError, match="jumps is an argument"):
            kind(**MARKET)
    with pytest.raises(TypeError, match="jumps is an argument"):
        Method(**MARKET, jumps=LAW)
