"""A model's coefficients at one time, on all nodes and paths: the entry point of this package.

`Evaluation` has a method for each coefficient of the SPDE, and calls the model through a `Reader`.
If the model has no formula for the operator C, finite differences in V give its coefficients::

    C = sum over p, q of beta[p][q] * (derivative of B_q in v[p]),    dV = alpha dt + beta dB

X has N axes and V has D factors. Each entry is a `Coefficient`, a function of the node and path.
"""

from collections.abc import Callable

import numpy as np

from ..common.arrays import Array, Values
from ..model import Model
from .coefficients import Coefficient
from .reading import Reader, Rows

# The step of a one-sided difference in V. The square root of the rounding error is about the best.
_DIFFERENCE_STEP = 3e-8


class Evaluation:
    """A model's coefficients at one time, on all nodes and paths. Each is computed when first used.

    Args:
        model: The model.
        t: The time.
        x: The grid's points, of shape ``(N, nodes)``. For a simulation, in which each path has one
            point, the shape is ``(N, paths)`` or ``(N, 1)``.
        v: The driver's state, of shape ``(D, paths)``.
        nodes: The count of the grid's nodes, or 1 for a simulation.
        reader: A reader of the model to share with other evaluations.
    """

    def __init__(
        self,
        model: Model,
        t: float,
        x: Array,
        v: Array,
        nodes: int = 1,
        reader: Reader | None = None,
    ) -> None:
        self.model = model
        self.t = t
        self.x = np.asarray(x) if nodes == 1 else np.reshape(x, (-1, nodes, 1))
        self.v = v
        self.nodes = nodes
        self._reader = reader or Reader(model)
        self._known: dict[str, Rows] = {}

    def mu(self) -> list[Coefficient]:
        """The drift, by axis."""
        if self.model._vanishes("mu"):
            return [Coefficient([])] * self.model.dimension
        return self._rows("mu")[0]

    def discount(self) -> Coefficient:
        """The rate of discount."""
        if self.model._vanishes("discount"):
            return Coefficient([])
        return self._rows("discount")[0][0]

    def diffusion(self) -> tuple[Rows, Rows]:
        """The loadings of X on the driver's noise and on its own, each with a row for each axis."""
        rows = self._rows("diffusion")
        dimension = len(rows) // 2
        return rows[:dimension], rows[dimension:]

    def source(self) -> Coefficient:
        """The ``f`` of the term ``f dt`` in ``-du``."""
        return self._rows("source")[0][0]

    def gain(self) -> list[Coefficient]:
        """The ``h_k`` of the terms ``h_k u dB_k`` in ``-du``, one for each factor."""
        return self._rows("gain")[0]

    def correction(self) -> list[Coefficient]:
        """The coefficients of the first derivatives in C, by axis."""
        return self._rows("correction")[0]

    def gain_correction(self) -> Coefficient:
        """The coefficient of ``u`` itself in C, which comes from the gain."""
        return self._rows("gain_correction")[0][0]

    def numerical_correction(self) -> list[Coefficient]:
        """`correction` by finite differences, even if the model has a formula for it."""
        return self._derivatives_along_beta(lambda at: at.diffusion()[0])

    def covariance(self) -> Array:
        """The covariance matrix of the moves of X, per unit of time, of shape ``(N, N, ...)``."""
        loadings = [
            [entry.dense() for entry in tilde + hat]
            for tilde, hat in zip(*self.diffusion(), strict=True)
        ]
        products = [
            sum(p * q for p, q in zip(a, b, strict=True)) for a in loadings for b in loadings
        ]
        # Broadcasting against a factor gives even constant entries an axis for the paths.
        flat = np.array(np.broadcast_arrays(*products, self.v[0])[:-1])
        return flat.reshape(len(loadings), len(loadings), *flat.shape[1:])

    def _rows(self, name: str) -> Rows:
        if name not in self._known:
            self._known[name] = self._compute(name)
        return self._known[name]

    def _compute(self, name: str) -> Rows:
        if name == "gain_correction":
            return [self._derivatives_along_beta(lambda at: [at.gain()])]
        if name == "correction":
            return self._read(name) or [self.numerical_correction()]
        return self._read(name)

    def _derivatives_along_beta(self, rows_of: Callable[["Evaluation"], Rows]) -> list[Coefficient]:
        """For each row ``r``, the sum over ``p`` and ``q`` of ``beta[p][q] * d r[q] / d v[p]``."""
        rows = rows_of(self)
        beta = self._beta()
        sums = [Coefficient([]) for _ in rows]
        for q in range(len(self.v)):
            if not any(row[q].terms for row in rows):
                continue
            moved = self.v.copy()
            for p, beta_row in enumerate(beta):
                moved[p] += _DIFFERENCE_STEP * beta_row[q]
            # The move must not take V below its lower bound.
            restricted = self.model.driver.restrict(moved.reshape(len(moved), -1))
            moved_rows = rows_of(self._with_states(np.reshape(restricted, moved.shape)))
            for i, (moved_row, row) in enumerate(zip(moved_rows, rows, strict=True)):
                sums[i] += (moved_row[q] - row[q]) * (1 / _DIFFERENCE_STEP)
        return sums

    # A batch of steps overrides the next three methods.

    def _read(self, name: str) -> Rows:
        return self._reader.read(name, self.t, self.x, self.v) or []

    def _beta(self) -> list[list[Values]]:
        return self.model.driver.coefficients(self.t, self.v)[1]

    def _with_states(self, v: Array) -> "Evaluation":
        return Evaluation(self.model, self.t, self.x, v, self.nodes, self._reader)
