r"""How the Brownian motions of several one-asset models are correlated with one another.

On its own, asset i has independent motions: B for its factors, and one more, B-hat, for its spot.
The spot's motion is ``W = rho'B + h B-hat``, with ``h = sqrt(1 - rho'rho)``. Read the other way::

    B = rho W + R Z          B-hat = h W - rho'Z          R = (1 - rho rho')^(1/2)

where Z is independent of W. Between assets, the W have the matrix ``correlation``, and the k-th
entries of the Z have ``vol_correlation``. That is positive semi-definite for any two such matrices,
and leaves each asset's own law as it was. A `Coupling` is a square root of it.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from ...common.parameters import JUST_AFTER_TODAY
from ...drivers.facts import evolves_by_steps
from ...evaluation.reading import Reader
from .base import AssetModel
from .probes import spots_and_states, states, within_reach

# A variance this small in a Cholesky factorisation is rounding, and its motion is not needed.
_NO_VARIANCE = 1e-13

# Two correlations that differ by less than this are the same.
_SAME_CORRELATION = 1e-9


class Coupling(NamedTuple):
    """Each motion's loadings on independent ones. A last axis has one entry, or one for each path.

    The independent motions are one for each of the D factors, and then one for each of the N spots.
    """

    factors: Array
    """The loadings of the B on the first D, of the shape ``(D, D, paths)``."""
    spots: Array
    """The loadings of the B-hat on all, of the shape ``(N, D + N, paths)``."""


@attrs.frozen(slots=False)
class Couplings:
    """The `Coupling` of some models at any time and value of V."""

    models: Sequence[AssetModel]
    correlation: tuple[tuple[float, ...], ...]
    vol_correlation: tuple[tuple[float, ...], ...]

    @cached_property
    def rows(self) -> list[slice]:
        """Each model's factors among those of all."""
        ends = accumulate((model.driver.factors for model in self.models), initial=0)
        return [slice(start, end) for start, end in pairwise(ends)]

    @cached_property
    def states_rho(self) -> list[bool]:
        """Whether each model's ``rho`` is its `Model.correlations`, and not in its diffusion."""
        return [model._has_one_volatility() for model in self.models]

    @cached_property
    def reads_v(self) -> list[bool]:
        """Whether each model's ``rho`` may depend on V, as it does where several variances add."""
        pairs = zip(self.models, self.states_rho, strict=True)
        return [not stated and _rho_may_read_v(model) for model, stated in pairs]

    def __call__(self, t: float, v: Array) -> Coupling:
        parts = zip(self.models, self.rows, self.states_rho, self.reads_v, strict=True)
        rhos = []
        for model, rows, stated, reads_v in parts:
            if stated:
                rho = np.array(model._shares_of_sigma(t, rows.stop - rows.start))[:-1, None]
            else:
                state = v[rows] if reads_v else np.reshape(model.driver.v0, (-1, 1)).astype(float)
                rho = _rho_from_diffusion(model, t, np.array([[model.spot]]), state)
            rhos.append(rho)
        matrices = self.correlation, self.vol_correlation
        if any(self.reads_v):
            return _coupling(rhos, *matrices, last=self.reads_v)
        return _steady_coupling(tuple(tuple(rho[:, 0].tolist()) for rho in rhos), *matrices)

    def of_factors(self, t: float, v: Array) -> Array:
        """`Coupling.factors`."""
        return self(t, v).factors


def _rho_from_diffusion(model: AssetModel, t: float, x: Array, v: Array) -> Array:
    """The spot's correlation with each of its factors' motions, by factor and column of ``v``."""
    loadings = Reader(model, trace=False).dense("diffusion", t, x, v)[:, 0]
    total = np.sqrt((loadings**2).sum(axis=0))
    return loadings[: len(v)] / np.where(total > 0, total, np.inf)


def _rho_may_read_v(model: AssetModel) -> bool:
    """For a model with its own diffusion. Refuse one whose factors could not be simulated first."""
    name = type(model).__name__

    def trial(reach: float) -> Array:
        few = states(model.driver, reach)
        rho = _rho_from_diffusion(model, JUST_AFTER_TODAY, *spots_and_states(model, few, reach))
        return rho.reshape(len(few), -1, few.shape[1])  # by factor, spot and state

    rho = within_reach(trial)
    if np.ptp(rho, axis=1).max() > _SAME_CORRELATION:
        raise ValueError(f"models has a {name} whose correlation with its factors reads the spot")
    if evolves_by_steps(model.driver):
        return True  # following V costs only time, and a trial could miss that it matters
    if np.ptp(rho, axis=2).max() > _SAME_CORRELATION:
        raise ValueError(
            f"models has a {name} whose correlation with its factors reads V, which needs a driver "
            "that goes step by step, by advance"
        )
    return False


@lru_cache(maxsize=256)
def _steady_coupling(
    rhos: tuple[tuple[float, ...], ...],
    correlation: tuple[tuple[float, ...], ...],
    vol_correlation: tuple[tuple[float, ...], ...],
) -> Coupling:
    columns = [np.array(rho)[:, None] for rho in rhos]
    return _coupling(columns, correlation, vol_correlation, last=[False] * len(rhos))


def _coupling(
    rhos: Sequence[Array],
    correlation: Sequence[Sequence[float]],
    vol_correlation: Sequence[Sequence[float]],
    last: Sequence[bool],
) -> Coupling:
    """The coupling for each model's ``rho``, by factor and path.

    The factorisation takes the factors of the models that are marked ``last`` after the others',
    whose loadings then do not depend on those models' ``rho``.
    """
    counts, paths = [len(rho) for rho in rhos], max(rho.shape[1] for rho in rhos)
    factors, assets = sum(counts), len(rhos)
    # For each motion, the B and then the B-hat: its asset, and its loadings on that one's W and Z.
    owner = np.append(np.repeat(range(assets), counts), range(assets))
    on_w, on_z = np.empty((len(owner), paths)), np.zeros((len(owner), max(counts), paths))
    for i, rho in enumerate(rhos):
        rows, h = np.flatnonzero(owner == i), np.sqrt(np.maximum(1 - (rho**2).sum(axis=0), 0))
        on_w[rows[:-1]], on_w[rows[-1]] = rho, h
        on_z[rows[:-1], : len(rho)] = np.eye(len(rho))[..., None] - rho[:, None] * rho / (1 + h)
        on_z[rows[-1], : len(rho)] = -rho
    of_w, of_z = (
        np.array(c)[np.ix_(owner, owner)][..., None] for c in (correlation, vol_correlation)
    )
    covariance = of_w * on_w[:, None] * on_w + of_z * np.einsum("akp,bkp->abp", on_z, on_z)

    order = np.append(
        np.argsort(np.repeat(last, counts), kind="stable"), factors + np.arange(assets)
    )
    root = np.empty(covariance.shape)
    root[order] = _cholesky(covariance[np.ix_(order, order)])
    return Coupling(root[:factors, :factors], root[factors:])


def _cholesky(matrices: Array) -> Array:
    """The lower factors of positive semi-definite matrices, whose last axis runs over them."""
    root = np.zeros(matrices.shape)
    for k in range(len(root)):
        column = matrices[k:, k] - np.einsum("ijp,jp->ip", root[k:, :k], root[k, :k])
        root[k:, k] = column / np.sqrt(np.where(column[0] > _NO_VARIANCE, column[0], np.inf))
    return root
