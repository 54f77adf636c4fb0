"""A contract's states as layers of ``u``, found by trying its terms on a wide range of spots.

A variable that takes few values has a layer for each. Any other has layers on a grid of its own,
between which values are interpolated.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ....arrays import Array
from ....breaks import locate_breaks
from ...contracts.terms import Settlement, Terms, without_v
from ..memo import Memo

# A variable is continuous if it takes more values than this from one layer, or than that in all.
_MOST_VALUES = 64, 512
_MOST_LAYERS = 4096

# Values of a variable that agree to this share of its size are one value.
_SAME = 1e-9

# The coarsest spacing of a continuous variable's nodes, in the inverse hyperbolic sine of standard
# deviations. With six of them to a polynomial, it leaves an error near 1e-4 deviations.
_SPACING = 0.4
_STENCIL = 6

# The nodes reach this many times as far from the median as the pilot's paths did.
_REACH = 1.8

# A date on which one grid of states showed no break is tried on every so many spots for the others.
_THINNING = 8


class TooManyLayers(ValueError):
    """A contract's state cannot be refined so far."""


class Scenarios(NamedTuple):
    """What a contract's terms are tried on."""

    spots: Callable[[], Array]
    """As the contract takes them; for one asset, increasing."""
    v: Callable[[float], Array]
    """Some states of the driver on a date, as columns."""
    states: Callable[[float], tuple[Array, Array]]
    """Simulated states after a date: from the model's spot, and from the others that are served."""


class _Line(NamedTuple):
    """The nodes of a continuous variable: even in ``asinh((z - centre) / width)``.

    ``z`` is the variable or, if that is always positive, its logarithm.
    """

    positive: bool
    centre: float
    width: float
    first: float
    spacing: float
    size: int

    @classmethod
    def of(cls, reachable: Array, own: Array, other: Array, level: float, domain: float) -> "_Line":
        positive = min(reachable.min(), own.min(), other.min()) > 0
        reachable, own, other = (np.log(a) if positive else a for a in (reachable, own, other))
        centre = float(np.median(own))
        extremes = np.array([own.min(), own.max()])
        wanted = np.append(centre + _REACH * (extremes - centre), other)
        bounds = min(reachable.min(), extremes[0]), max(reachable.max(), extremes[1])
        ends = np.clip([wanted.min(), wanted.max()], *bounds)
        if ends[1] - ends[0] <= _SAME * (abs(centre) + bounds[1] - bounds[0]):
            ends = np.array(bounds)  # it moves only on paths too rare for the pilot
        width = max(float(own.std()), (ends[1] - ends[0]) / 60)
        first, last = np.arcsinh((ends - centre) / width)
        cells = max(math.ceil((last - first) / _SPACING), _STENCIL + 2)
        spacing, (below, above) = (last - first) / cells, domain * (ends != bounds)
        count = round((cells + below + above) * 2**level)
        fine = spacing * (cells + below + above) / count
        return cls(positive, centre, width, first - below * spacing, fine, count + 1)

    @property
    def nodes(self) -> Array:
        z = self.centre + self.width * np.sinh(self.first + self.spacing * np.arange(self.size))
        return np.exp(z) if self.positive else z

    def locate(self, values: Array) -> tuple[Any, Array]:
        """Nodes and Lagrange's weights, by place in the stencil and value. It is flat outside."""
        z = np.log(np.maximum(values, 1e-300)) if self.positive else values
        at = (np.arcsinh((z - self.centre) / self.width) - self.first) / self.spacing
        at = at.clip(0, self.size - 1)
        first = (at.astype(int) - _STENCIL // 2 + 1).clip(0, self.size - _STENCIL)
        nodes = first + np.arange(_STENCIL)[:, None]
        gaps, weights = at - nodes, np.empty(nodes.shape)
        for k in range(_STENCIL):
            others = [j for j in range(_STENCIL) if j != k]
            weights[k] = gaps[others].prod(axis=0) / math.prod(k - j for j in others)
        return nodes, weights


class Layers:
    """Each of some states of the discrete variables, with each node of the continuous ones.

    Attributes:
        states: By variable and layer.
        memo: What follows from them, on any grid in the spot.
    """

    def __init__(self, terms: Terms, states: Array, lines: dict[int, _Line]) -> None:
        self._name, self.lines, self.memo = terms.name, lines, Memo()
        self._rows = [row for row in range(len(states)) if row not in lines]
        self._values = [_distinct(states[row]) for row in self._rows]
        self._codes, first = np.unique(self._code(states), return_index=True)
        count = len(first) * math.prod(line.size for line in lines.values())
        if count > _MOST_LAYERS:
            raise TooManyLayers(
                f"the state of {terms.name} needs {count:,} layers on a grid, and the limit is "
                f"{_MOST_LAYERS:,}; use FullMonteCarlo"
            )
        self.states = states[:, first]
        for row, line in lines.items():
            self.states = self.states.repeat(line.size, axis=1)
            self.states[row] = np.resize(line.nodes, self.states.shape[1])

    def __len__(self) -> int:
        return self.states.shape[1]

    def _code(self, states: Array) -> Any:
        """A number for each state of the discrete variables; -1 if one has an unknown value."""
        code, known = np.zeros(states.shape[1], dtype=int), True
        for row, values in zip(self._rows, self._values, strict=True):
            place = np.searchsorted((values[1:] + values[:-1]) / 2, states[row])
            known &= np.abs(values[place] - states[row]) <= 100 * _SAME * np.abs(values).max()
            code = code * len(values) + place
        return np.where(known, code, -1)

    def locate(self, states: Array, alive: Any = True) -> tuple[Any, Array]:
        """The layers and the weights that give each state, by place in the stencil and scenario."""
        code = self._code(states)
        layers = np.searchsorted(self._codes, code).clip(max=len(self._codes) - 1)
        if np.any(missed := (self._codes[layers] != code) & alive):
            raise ValueError(
                f"{self._name} reaches the state {states[:, missed][:, 0]} only on so narrow a "
                "range that it has no layer on the grid; use FullMonteCarlo"
            )
        layers, weights = layers[None], np.ones((1, len(code))) * alive
        for row, line in self.lines.items():
            nodes, shares = line.locate(states[row])
            layers = (layers[:, None] * line.size + nodes).reshape(-1, len(code))
            weights = (weights[:, None] * shares).reshape(-1, len(code))
        return layers, weights


def _distinct(values: Array) -> Array:
    if values.min() == values.max():
        return values[:1]
    ordered = np.sort(values)
    return ordered[np.append(True, np.diff(ordered) > _SAME * np.abs(ordered).max())]


class Stage(NamedTuple):
    """A date of the schedule."""

    t: float
    layers: Layers
    """The states in the period before it."""
    breaks: Array
    """The spots at which its outcome has a kink or a jump, for one asset."""
    reads_v: bool


def scenarios_of(layers: Layers, spots: Array) -> tuple[Array, Array]:
    """The spots and the states of each layer at each spot, with the layers outermost."""
    return np.concatenate([spots] * len(layers), axis=-1), layers.states.repeat(
        spots.shape[-1], axis=1
    )


def find_stages(
    terms: Terms, scenarios: Scenarios, level: float, domain: float, known: Sequence[Stage] = ()
) -> list[Stage]:
    """A contract's dates, with continuous variables at a level of refinement and of widening.

    ``known`` are those at another level, on the same spots.
    """
    smooth = {stage.t for stage in known if stage.layers.lines and not len(stage.breaks)}
    stages: list[Stage] = []
    any_v = cache(lambda: scenarios.v(terms.maturity)[:, :1])
    states, lines, gridded, earlier = terms.start, dict[int, _Line](), False, 0.0
    seen: Any = None
    for t in terms.dates:
        for watch in 2 * [w for w in terms.watches if w.start <= t and w.end >= earlier and w.sets]:
            states = np.hstack([states, watch.applied(states)])
        if any(row in lines for watch in terms.watches for row, _ in watch.sets):
            raise ValueError(
                f"a Touch of {terms.name} sets a continuous variable; use FullMonteCarlo"
            )
        layers = Layers(terms, states, lines)
        if t == terms.maturity and terms.last_breaks is not None:
            return [
                *stages,
                Stage(t, layers, np.array([x for x in terms.last_breaks if x > 0]), False),
            ]
        samples = scenarios.spots()
        if t in smooth and samples.ndim == 1:
            samples = samples[::_THINNING]
        spots, before = scenarios_of(layers, samples)
        outcome = without_v(terms.settle_or_exercise, t, spots, before)
        reads_v, sources = outcome is None, layers.states
        if outcome is None:
            v = scenarios.v(t)
            sources, v = np.tile(sources, v.shape[1]), v.repeat(len(layers), axis=1)
            count = samples.shape[-1]
            spots, before = np.tile(samples, v.shape[1]), sources.repeat(count, axis=1)
            outcome = terms.settle_or_exercise(t, spots, v.repeat(count, axis=1), before)
        else:
            v = any_v().repeat(len(layers), axis=1)
        tried = _channels(outcome)
        if not (_repeats(seen, tried) and _has_breaks(terms, t, stages[-1], sources, v, seen[1])):
            breaks = _breaks(terms, t, samples, sources, v, tried)
            seen = tried, _around(terms, t, breaks, sources, v) if len(breaks) < 8 else None
        stages.append(Stage(t, layers, breaks, reads_v))
        if t != terms.maturity:
            states, lines = _next_states(t, outcome, sources, gridded, scenarios, level, domain)
            gridded, earlier = gridded or bool(lines), t
    return stages


def _channels(outcome: Settlement) -> Array:
    return np.vstack([outcome.pay, outcome.alive, outcome.state * outcome.alive])


def _repeats(seen: Any, tried: Array) -> bool:
    return seen is not None and seen[1] is not None and np.array_equal(seen[0], tried)


def _around(terms: Terms, t: float, breaks: Array, sources: Array, v: Array) -> Array:
    """The outcomes just below and above some breaks."""
    spots = np.outer(breaks, [1 - 1e-8, 1 + 1e-8]).ravel()
    if not len(spots):
        return spots
    each = (rows.repeat(len(spots), axis=1) for rows in (v, sources))
    return _channels(terms.settle_or_exercise(t, np.tile(spots, v.shape[1]), *each))


def _has_breaks(terms: Terms, t: float, like: Stage, sources: Array, v: Array, seen: Array) -> bool:
    """Whether a date breaks where the one before did. That spares a daily schedule the search."""
    return np.array_equal(_around(terms, t, like.breaks, sources, v), seen)


def _breaks(terms: Terms, t: float, spots: Array, sources: Array, v: Array, tried: Array) -> Array:
    if spots.ndim > 1:
        return np.empty(0)
    if terms.vanilla is not None:
        return np.array(terms.vanilla.breaks(spots), dtype=float)

    def channel(rows: Any, points: Array) -> Array:
        kind, source = np.divmod(rows, v.shape[1])
        outcome = terms.settle_or_exercise(t, points, v[:, source], sources[:, source])
        return _channels(outcome)[kind, np.arange(len(points))]

    found = np.sort(locate_breaks(tried.reshape(-1, len(spots)), spots, channel)[1])
    return found[np.diff(found, prepend=0) > 1e-7 * found]


def _next_states(
    t: float,
    outcome: Settlement,
    sources: Array,
    gridded: bool,
    scenarios: Scenarios,
    level: float,
    domain: float,
) -> tuple[Array, dict[int, _Line]]:
    """The states that a date leads to, and the nodes of those variables that are continuous."""
    reached: Array = outcome.state[:, outcome.alive] if outcome.alive.any() else sources[:, :1]
    lines = {}
    for row, values in enumerate(reached):
        # A few of the values mostly show that they are too many, and spare sorting them all.
        distinct = _distinct(values[:: 1 + len(values) // (2 * _MOST_VALUES[1])])
        many = len(distinct) > _MOST_VALUES[1]
        if not many and len(distinct := _distinct(values)) <= 2:
            continue
        own, other = (samples[row] for samples in scenarios.states(t))
        line = _Line.of(values, own, other, level, domain)
        by_source = outcome.state[row].reshape(sources.shape[1], -1)
        if many or _continuous(distinct, by_source, own, line.size if gridded else None):
            lines[row] = line
    return reached, lines


def _continuous(distinct: Array, by_source: Array, own: Array, nodes: int | None) -> bool:
    """Whether a variable needs a grid: by its values: all, by layer, and simulated."""
    if np.all(distinct == np.round(distinct)):
        return len(distinct) > _MOST_VALUES[1]
    # Once values stem from a grid's nodes, more of them than a grid has would add nothing.
    if len(distinct) > (nodes or _MOST_VALUES[1]):
        return True
    spread = np.count_nonzero(np.diff(np.sort(by_source)), axis=1).max()
    return max(spread, len(_distinct(own)) / 2) > _MOST_VALUES[0]


def layer_counts(stages: Sequence[Stage]) -> tuple[float, int]:
    """The mean count of layers over time, and the largest."""
    counts, times = [len(stage.layers) for stage in stages], [stage.t for stage in stages]
    return float(np.diff(times, prepend=0) @ counts / (times[-1] or 1)), max(counts)
