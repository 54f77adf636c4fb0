"""The Jacobian of implied volatilities in a spline's parameters, in a form of linear size.

An option depends on every row of the spline before its expiry, so the full matrix grows with the
square of the count of expiries, and its normal equations cost the cube. But the earlier rows act
only through the distribution of the spot that they leave. So time is cut into *stages*, one for
each row, and in stage ``k`` a change ``d`` of the parameters moves the volatilities by::

    slopes[k] @ [z[k], d[k - 1], d[k]],    where    z[k + 1] = transition[k] @ [z[k], d[k - 1]]

The *summary* ``z[k]`` holds a few dozen coordinates of the change that the rows before ``k - 1``
make in that distribution. Least squares under such a recursion is a linear-quadratic control
problem, which Riccati's recursion solves with one small Cholesky factorisation for each stage.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, lapack

from ...common.arrays import Array, Flags, matmul

# The diagonal of the normal equations is raised by this share, so that rounding leaves it positive.
_RIDGE = 1e-10

# The diagonal is multiplied by this for a parameter that is held, which keeps the parameter still.
_HOLDING_FACTOR = 1e12


class Stage(NamedTuple):
    """The time from one row of the spline to the next. The last stage runs on to the end."""

    options: slice
    """The options that expire in the stage."""
    slopes: Array
    transition: Array


@attrs.frozen(eq=False)
class Jacobian:
    """The matrix ``J`` of the derivatives of options' volatilities in a spline's parameters.

    Each method takes a vector, or several as the columns of a matrix.
    """

    stages: Sequence[Stage]
    knots: int
    """The count of parameters in a row."""

    def __matmul__(self, change: Array) -> Array:
        """``J @ change``."""
        rows = change.reshape(-1, self.knots, *change.shape[1:])
        summary, earlier, moves = rows[0, :0], 0 * rows[0], []
        for stage, row in zip(self.stages, rows, strict=True):
            past = np.concatenate([summary, earlier])
            moves.append(_times(stage.slopes, np.concatenate([past, row])))
            summary, earlier = _times(stage.transition, past), row
        return np.concatenate(moves)

    def transposed(self, values: Array) -> Array:
        """``J.T @ values``, for a value at each option."""
        knots, rows = self.knots, []
        # The gradient in the next stage's summary and earlier row.
        later = np.zeros((knots, *values.shape[1:]))
        for stage in reversed(self.stages):
            own = _times(stage.slopes.T, values[stage.options])
            rows.append(own[-knots:] + later[-knots:])
            later = own[:-knots] + _times(stage.transition.T, later[:-knots])
        return np.concatenate(rows[::-1])

    def solve(self, weights: Array, penalty: sparse.csr_array, right: Array, held: Flags) -> Array:
        """The ``d`` for which ``(J.T @ diag(weights) @ J + penalty) @ d = right``.

        Args:
            weights: One for each option.
            penalty: A symmetric matrix that couples a row only with its two neighbours.
            right: The right-hand side.
            held: The parameters whose ``d`` is to be 0, and whose equations are left out.
        """
        knots = self.knots
        blocks, rights = _lower_blocks(penalty, knots), right.reshape(-1, knots, *right.shape[1:])
        boosts = np.where(held, _HOLDING_FACTOR, 1.0).reshape(-1, knots)
        # The later stages leave a quadratic form in the next summary and in this stage's own row.
        form, linear, rules = np.zeros((knots, knots)), 0 * rights[0], []
        for k, stage in reversed(list(enumerate(self.stages))):
            slopes, transition = stage.slopes, stage.transition
            matrix = matmul(slopes.T * weights[stage.options], slopes)
            cross = matmul(form[:, :-knots], transition)
            past = matrix[:-knots, :-knots] + matmul(transition.T, cross[:-knots])
            coupling = matrix[-knots:, :-knots] + cross[-knots:]
            coupling[:, -knots:] += blocks[k, :, :knots]
            own = matrix[-knots:, -knots:] + form[-knots:, -knots:] + blocks[k, :, knots:]
            past.flat[:: len(past) + 1] *= 1 + _RIDGE
            own.flat[:: knots + 1] *= (1 + _RIDGE) * boosts[k]

            root = _inverse_root(own)
            gain, offset = matmul(root, coupling), _times(root, rights[k] + linear[-knots:])
            form = past - matmul(gain.T, gain)
            linear = _times(transition.T, linear[:-knots]) - _times(gain.T, offset)
            rules.append((root, gain, offset))

        summary, rows = rights[0, :0], [0 * rights[0]]
        for stage, (root, gain, offset) in zip(self.stages, reversed(rules), strict=True):
            past = np.concatenate([summary, rows[-1]])
            rows.append(_times(root.T, offset - _times(gain, past)))
            summary = _times(stage.transition, past)
        return np.concatenate(rows[1:])


def _times(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector``. The threads of BLAS would only slow down so small a product."""
    return np.einsum("ij,j...->i...", matrix, vector)


def _lower_blocks(penalty: sparse.csr_array, knots: int) -> Array:
    """For each row of the spline, the penalty's block with the row before, and then with itself."""
    entries = sparse.coo_array(penalty)
    row, knot = np.divmod(entries.row, knots)
    blocks = np.zeros((penalty.shape[0] // knots, knots, 3 * knots))
    blocks[row, knot, entries.col - (row - 1) * knots] = entries.data
    return blocks[..., : 2 * knots]


def _inverse_root(matrix: Array) -> Array:
    """The inverse of a matrix's lower Cholesky factor."""
    factor, failure = lapack.dpotrf(matrix, lower=True)
    if failure:
        raise LinAlgError("the normal equations of the fit are not positive definite")
    return lapack.dtrtri(factor, lower=True)[0]
