"""Turn objects into the plain data of JSON, and back.

An object is stored as the name of its class under ``"type"``, and its constructor's arguments under
their own names. Reading calls that constructor, so a file passes the same checks as a user's input.
A name is looked up in `CLASSES` and nowhere else, so a file cannot make any other code run.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from ...common import validation as check
from ...jumps.kou import KouJumps
from ...jumps.merton import MertonJumps
from ..books.book import Book
from ..calibration.calibration import Calibration
from ..calibration.fitted_leverage import FittedLeverage
from ..contracts.asian import Asian
from ..contracts.autocallable import Autocallable
from ..contracts.barrier import Barrier
from ..contracts.baskets import Basket, BestOf, Exchange, Spread
from ..contracts.early_exercise import American, Bermudan
from ..contracts.european import European
from ..contracts.forward_start import ForwardStart
from ..contracts.payoffs import Call, Cash, DigitalCall, DigitalPut, Put
from ..contracts.seasoning import Seasoned
from ..contracts.wrappers import Delayed, IssuerCall, Rainbow
from ..market.curves import Curve, ImpliedCurve, LeverageTable
from ..market.surface import VolSurface
from ..models.deterministic_vol import BlackScholes, LocalVol
from ..models.heston import Heston, HestonHullWhite, MultiAssetHeston, MultiFactorHeston
from ..models.multi_asset import MultiAsset
from ..models.stochastic_vol import Garch, InverseGamma, RoughBergomi, Sabr, SteinStein, Verhulst
from . import fits

#: What `json` reads and writes. A damaged file may have any of it in any place.
Json: TypeAlias = Any

#: The classes that are stored as their arguments, by the names that files have for them. Each is an
#: attrs class whose constructor takes its own fields, with lists in place of tuples and arrays.
CLASSES: dict[str, type] = {
    cls.__name__: cls
    for cls in (
        *(Curve, ImpliedCurve, LeverageTable, KouJumps, MertonJumps),
        *(BlackScholes, LocalVol, Heston, HestonHullWhite, MultiAssetHeston, MultiFactorHeston),
        *(Garch, InverseGamma, RoughBergomi, Sabr, SteinStein, Verhulst),
        *(American, Asian, Autocallable, Barrier, Bermudan, European, ForwardStart),
        *(MultiAsset, Delayed, IssuerCall, Rainbow, Seasoned, Book),
        *(Call, Put, DigitalCall, DigitalPut, Cash, Basket, BestOf, Exchange, Spread),
    )
}


_NEWER = "the file is damaged, or needs a newer release of fdspde"


def _arguments(cls: type) -> dict[str, "attrs.Attribute[object]"]:
    return {field.alias: field for field in attrs.fields(cls) if field.init}


class Writer:
    """Turns objects into plain data.

    Attributes:
        surfaces: The surfaces met so far. A surface is large, and several models may share it, so
            it is stored once, and elsewhere as its index in this list.
    """

    def __init__(self) -> None:
        self.surfaces: list[Json] = []
        self._indices: dict[int, int] = {}

    def value(self, thing: object, where: str, argument: bool = False) -> Json:
        """The data of anything that can be saved.

        Args:
            thing: What to store.
            where: Its place in what the user gave, for a message.
            argument: Whether a constructor will get it, and so can do with lists for tuples.
        """
        if isinstance(thing, np.generic) and thing.dtype.kind in "biufU":
            thing = thing.item()
        kind = type(thing)
        if isinstance(thing, float) and not math.isfinite(thing):
            return {"type": "float", "value": str(thing)}
        if thing is None or kind in (bool, int, float, str):
            return thing
        if type(thing) is np.ndarray and thing.dtype.kind in "biuf":
            items = self.value(thing.tolist(), where)
            return items if argument else {"type": "array", "items": items}
        if isinstance(thing, list | tuple) and kind in (list, tuple):
            items = [self.value(item, f"{where}[{i}]", argument) for i, item in enumerate(thing)]
            return items if argument or kind is list else {"type": "tuple", "items": items}
        if isinstance(thing, Mapping):
            pairs = [
                [self.value(key, f"a key of {where}"), self.value(item, f"{where}[{key!r}]")]
                for key, item in thing.items()
            ]
            return {"type": "dict", "items": pairs}
        if type(thing) is VolSurface:
            if id(thing) not in self._indices:
                self._indices[id(thing)] = len(self.surfaces)
                self.surfaces.append(self._entries(fits.surface_entries(thing), where))
            return {"type": "VolSurface", "index": self._indices[id(thing)]}
        if type(thing) is FittedLeverage:
            name, entries = fits.leverage_entries(thing)
            return {"type": name, **self._entries(entries, where)}
        if CLASSES.get(kind.__name__) is kind:
            entries = {name: getattr(thing, f.name) for name, f in _arguments(kind).items()}
            return {"type": kind.__name__, **self._entries(entries, where)}
        raise TypeError(f"{where} cannot be saved: {_refusal(thing)}")

    def _entries(self, entries: Mapping[str, object], where: str) -> dict[str, Json]:
        return {name: self.value(entry, f"{where}.{name}", True) for name, entry in entries.items()}


def _refusal(thing: object) -> str:
    """Why something cannot be saved, with its name."""
    kind = type(thing)
    if isinstance(thing, Calibration):
        return "it is a Calibration; save its model, which keeps the surface"
    if isinstance(thing, type):
        return f"it is the class {thing.__qualname__}, and not an object of it"
    if hasattr(thing, "__qualname__"):
        return (
            f"it is the function {thing.__qualname__}, and a file holds no code; use a Curve, a "
            "LeverageTable or a built-in payoff in its place"
        )
    return (
        f"it is of the class {kind.__module__}.{kind.__qualname__}, and a file holds only "
        "fdspde's own surfaces, models and contracts, with numbers, text, lists and dicts"
    )


class Reader:
    """Turns plain data into objects. Whatever is wrong with the data raises a `ValueError`."""

    def __init__(self, surfaces: Json) -> None:
        self._surfaces: list[VolSurface] = []
        if not isinstance(surfaces, list) or not all(isinstance(s, dict) for s in surfaces):
            raise ValueError("it is damaged: surfaces must be a list of objects")
        for i, surface in enumerate(surfaces):
            self._surfaces.append(self._built(fits.surface, surface, f"surfaces[{i}]"))

    def value(self, data: Json, where: str) -> object:
        """The thing that some data stands for. ``where`` is its place in the file."""
        if isinstance(data, list):
            return [self.value(item, f"{where}[{i}]") for i, item in enumerate(data)]
        if not isinstance(data, dict):
            return data
        entries = dict(data)
        name = entries.pop("type", None)
        makers = CLASSES | {
            "float": lambda value: float(check.choice("value", value, ("inf", "-inf", "nan"))),
            "array": lambda items: np.array(items),
            "tuple": lambda items: tuple(check.instance("items", items, list)),
            "dict": lambda items: dict(check.instance("items", items, list)),
            "VolSurface": self._surface,
            fits.CALIBRATED_LEVERAGE: fits.leverage,
        }
        if not isinstance(name, str) or name not in makers:
            raise ValueError(f"{where} has the unknown type {check.show(name)}; {_NEWER}")
        if name in CLASSES and (unknown := entries.keys() - _arguments(CLASSES[name]).keys()):
            raise ValueError(f"{where} has the unknown argument {min(unknown)!r}; {_NEWER}")
        return self._built(makers[name], entries, where)

    def _surface(self, index: Json) -> VolSurface:
        return self._surfaces[check.integer("index", index)]

    def _built(self, make: Any, entries: dict[str, Json], where: str) -> Any:
        arguments = {name: self.value(entry, f"{where}.{name}") for name, entry in entries.items()}
        try:
            return make(**arguments)
        except (TypeError, ValueError, LookupError, ArithmeticError) as error:
            raise ValueError(f"it is damaged at {where}: {error}") from None
