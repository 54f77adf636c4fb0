"""Let a model that reads its time be called once for a batch of steps.

Such a call gets a stand-in for ``t``, and the steps as more paths. Whatever reads the stand-in ends
the call, and the steps are then taken one by one. Only the functions here see through it, so a
model that reads its time nowhere else costs a small function call a step, and not all of its own.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array, Values
from .coefficients import Coefficient
from .probing import Read, behind, regardless
from .tracing import Traced, TracedProduct


class Instants(NamedTuple):
    """What is behind the stand-in."""

    times: list[float]
    nodes: int
    paths: int
    """Of each step."""


def at_each_time(t: Any, function: Callable[[float, Any], Values], given: Any) -> Any:
    """``function(t, given)``, for a function of the time and of either ``x`` or ``v`` alone."""
    batch: Instants | None = behind(t)
    if batch is None:
        return function(t, given)
    if found := regardless(lambda hidden: function(hidden, copy(given))):
        return found[0]
    if type(given) is TracedProduct:
        return _by_node(batch, function, _node_rows(given), given.shape)
    if type(given) is not Traced:
        raise Read
    plain = given.view(np.ndarray)
    if plain.shape[-2:] == (batch.nodes, 1) and plain.size == batch.nodes:
        rows = plain.reshape(1, -1).repeat(len(batch.times), axis=0)
        return _by_node(batch, function, rows, plain.shape)
    if plain.shape[1:] != (len(batch.times) * batch.paths,):
        raise Read
    states = plain.reshape(len(plain), -1, batch.paths).swapaxes(0, 1).copy()
    values = _stacked(function, batch.times, states, batch.paths)
    if (values == values[:, :1]).all():
        return _numbers(batch, values[:, 0])
    return values.reshape(-1).view(Traced)


def number_at_each_time(t: Any, function: Callable[[float], float]) -> Any:
    """``function(t)``, for a number that depends on the time alone."""
    batch: Instants | None = behind(t)
    if batch is None:
        return function(t)
    if found := regardless(function):
        return found[0]
    return _numbers(batch, np.array([*map(function, batch.times)]))


def _numbers(batch: Instants, values: Array) -> TracedProduct:
    """One for each step. As an array they could be reduced across steps, and no trial see it."""
    return TracedProduct(
        Coefficient([(values[:, None].repeat(batch.nodes, axis=1), 1.0, None)]), ()
    )


def _node_rows(x: TracedProduct) -> Array:
    """Its values by step and node."""
    (node, path, field), *others = x.coefficient().terms or [(None, 0.0, None)]
    if others or node is None or node.ndim < 2 or type(path) is not float or field is not None:
        raise Read
    return node * path


def _by_node(batch: Instants, function: Any, rows: Array, shape: tuple[int, ...]) -> TracedProduct:
    values = _stacked(function, batch.times, rows.reshape(-1, *shape), batch.nodes)
    return TracedProduct(Coefficient([(values, 1.0, None)]), shape)


def _stacked(function: Any, times: list[float], arguments: Array, size: int) -> Array:
    values = np.empty((len(times), size))
    for row, found in zip(values, map(function, times, arguments), strict=True):
        np.copyto(row, np.ravel(found))
    return values
