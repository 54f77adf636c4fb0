"""Early exercise by regression across paths at each node.

Taking ``max(u, payoff)`` path by path would look into the future of V. So the value of waiting is
regressed on what is known of V at the date, and the fitted rule is then priced on fresh paths.

The same regression also fits the part of ``u`` that is a multiple of the coming period's
Itô integrals. That part has mean zero, so it is subtracted: as a control variate it sharpens the
fits of earlier dates and the price.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import attrs
import numpy as np

from ...arrays import Array, matmul
from ...events import Event, Moment
from ...model import Evaluation
from ...times import indices
from ..contracts.payoffs import Payoff
from .job import Job

#: The quantiles of the volatility at which the boundary is reported.
QUANTILES = (0.1, 0.5, 0.9)


class ExerciseBoundary(NamedTuple):
    """Where exercise begins, for a low, the median and a high volatility (quantiles 10, 50, 90%).

    Example:
        >>> result = fd.price(model, fd.Bermudan(fd.Put(100), [0.5, 1]), tolerance=0.05, seed=0)
        >>> result.exercise_boundary.spot.shape
        (1, 3)
    """

    times: Array
    """The exercise dates between today and maturity."""
    volatility: Array
    """The spot's instantaneous volatility, of shape ``(len(times), 3)``."""
    spot: Array
    """The spot nearest the money at which the rule exercises, or NaN for none; the same shape."""


class _Rule(NamedTuple):
    scaling: Array
    """For each feature: its mean, its deviation, and the least and greatest value seen."""
    waiting: Array
    control: Array
    volatility: Array
    boundary: Array


@attrs.frozen(eq=False)
class Exercise(Event):
    """Exercise on ``dates``. A date's rule is fitted on the first paths that reach it."""

    dates: list[float]
    job: Job
    payoff: Payoff
    degree: int
    rough: bool
    rules: dict[int, _Rule] = attrs.field(factory=dict)

    def apply(self, u: Array, moment: Moment) -> Array:
        x = moment.grid.points
        paid = self.job.payments([self.payoff], moment.t, x)
        if moment.index == len(moment.paths.times) - 1:
            # The last date matters beyond the terminal values only after that day's dividend.
            return np.maximum(u, paid)
        features = self._features(moment)
        if moment.index not in self.rules:
            self.rules[moment.index] = self._fit(u, paid, features, moment)
        rule = self.rules[moment.index]
        basis, controls = self._regressors(features, rule.scaling, moment)
        result = matmul(rule.control, controls)
        np.subtract(u, result, out=result)
        if not moment.index:  # today's choice comes after the extrapolation, which it would blind
            return result
        np.copyto(
            result, paid, where=matmul(rule.waiting, basis) < np.where(paid > 0, paid, -np.inf)
        )
        return result

    def _features(self, moment: Moment) -> Array:
        """The volatility, which says the most, and then all that the driver knows."""
        frame = self.job.frame
        spot = np.array(self.job.spot)[:, None]
        variance = Evaluation(frame, moment.t, spot, moment.v).covariance()[0, 0]
        volatility = np.sqrt(variance).reshape(1, -1) / spot[0]
        return np.concatenate([volatility, frame.driver.features(moment.paths, moment.index)])

    def _regressors(self, features: Array, scaling: Array, moment: Moment) -> tuple[Array, Array]:
        mean, deviation, least, most = scaling
        lead, *others = (np.clip(features, least, most) - mean) / deviation
        powers = [np.ones_like(lead)]
        for _ in range(self.degree):
            powers.append(powers[-1] * lead)
        basis = [
            *powers,
            *(power * other for power in powers[: self.degree // 2 + 1] for other in others),
        ]
        basis += [a * b for a, b in combinations_with_replacement(others, 2)]

        times = moment.paths.times
        later = [date for date in self.dates if date > moment.t + 1e-9 * times[-1]]
        (end,) = indices("dates", later[0] if later else times[-1], times)
        job = self.job
        z, variance, tapered, *_ = job.pilot.controls.integrals(
            job.frame, moment.paths.between(moment.index, end)
        )
        martingales = [z, z * z - variance, *tapered]
        if end > moment.index + 1:
            martingales.append(z * (z * z - 3 * variance))
        controls = [np.array(martingales) * power for power in powers[:3]]
        return np.array(basis), np.concatenate(controls)

    def _fit(self, u: Array, paid: Array, features: Array, moment: Moment) -> _Rule:
        deviation = features.std(axis=1)
        varies = deviation > 1e-9 * np.abs(features).max(axis=1)
        limits = features.min(axis=1), features.max(axis=1)
        scaling = np.array([features.mean(axis=1), np.where(varies, deviation, np.inf), *limits])[
            ..., None
        ]
        basis, controls = self._regressors(features, scaling, moment)
        design = np.concatenate([basis, controls])
        norms = np.sqrt((design**2).sum(axis=1, keepdims=True)) + 1e-300
        design /= norms
        gram = np.linalg.pinv(matmul(design, design.T), 1e-11, hermitian=True)
        fitted = matmul(matmul(u, design.T), gram.astype(float)) / norms.T
        waiting, control = fitted[:, : len(basis)].copy(), fitted[:, len(basis) :].copy()

        chosen = np.argsort(features[0])[(np.array(QUANTILES) * u.shape[1]).astype(int)]
        boundary = np.full(len(chosen), np.nan)
        if len(moment.grid.shape) == 1:
            spots = self.job.frame.spots(moment.t, moment.grid.axes[0])
            gains = paid - waiting @ basis[:, chosen]
            boundary[:] = [_crossing(spots, paid[:, 0], gain) for gain in gains.T]
        return _Rule(scaling, waiting, control, features[0, chosen], boundary)

    def boundary(self, times: Array) -> ExerciseBoundary:
        """The boundary of the fitted rules."""
        order = sorted(self.rules)[1:]
        columns = [(self.rules[i].volatility, self.rules[i].boundary) for i in order]
        return ExerciseBoundary(
            times[order], *np.reshape(columns, (-1, 2, len(QUANTILES))).swapaxes(0, 1)
        )


def _crossing(spots: Array, paid: Array, gain: Array) -> float:
    """The edge of the exercise region at which the payoff is least."""
    stops = (gain > 1e-9 * paid) & (paid > 0)
    edges = np.flatnonzero(stops[1:] != stops[:-1])
    if not len(edges):
        return np.nan
    j = edges[np.argmin(paid[edges] + paid[edges + 1])]
    share = np.clip(gain[j] / (gain[j] - gain[j + 1]), 0, 1) if gain[j] != gain[j + 1] else 0.5
    return float(spots[j] + share * (spots[j + 1] - spots[j]))
