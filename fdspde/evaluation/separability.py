"""Find out whether a model may use its driver's integrals over a time step.

A driver names a function ``scale``, such as ``sqrt(v)``, and supplies the integrals of
``scale(V) dB`` and ``scale(V)**2 dt`` over each step. They give a scheme weak order 2. A model
*separates* if its noise is proportional to that function. For any other they would bias the drift.
"""

import numpy as np

from ..common.arrays import Array
from ..drivers.paths import Paths
from ..model import Model, defines
from .evaluation import Evaluation
from .reading import Reader

# The trial looks at this many paths, which is enough to show the range of each factor.
_SAMPLED_PATHS = 16

# Each factor is set to this many quantiles in turn, from its least to its greatest value.
_SAMPLED_QUANTILES = 7

# Meanwhile the other factors stay at the quantile of this index: above the median, which may be 0.
_RESTING_QUANTILE = 4

# This many nodes, spread over the grid, show a dependence on x without the cost of a full grid.
_SAMPLED_NODES = 24

# Two functions are proportional if their ratio varies by less than this, which allows for rounding.
_PROPORTIONALITY_TOLERANCE = 1e-9


def separates(model: Model, paths: Paths, points: Array) -> bool:
    """Whether a model's noise has the form for which its driver supplies integrals over a step.

    That form is a coefficient of B_k that depends on factor k only through `Driver.scale`, to which
    it is proportional. This is tried at the first, the middle and the last step, on some of the
    grid's ``points`` and on states that span the range of the paths.
    """
    if paths.mean is None:  # the driver supplies no integrals
        return False
    samples = np.concatenate([paths.mean[..., :_SAMPLED_PATHS], paths.v[..., :_SAMPLED_PATHS]])
    v = _states_varying_each_factor(samples)
    scale = np.broadcast_to(model.driver.scale(v), v.shape)
    x = points[:, np.linspace(0, points.shape[1] - 1, _SAMPLED_NODES).astype(int)]
    middles = (paths.times[1:] + paths.times[:-1]) / 2
    reader = Reader(model, trace=False)
    has_gain = defines(model, "gain")
    for t in {middles[0], middles[len(middles) // 2], middles[-1]}:
        at = Evaluation(model, float(t), x, v, _SAMPLED_NODES, reader)
        tilde, _ = at.diffusion()
        for row in tilde + ([at.gain()] if has_gain else []):
            for k, entry in enumerate(row):
                values = np.broadcast_to(entry.dense(), (_SAMPLED_NODES, v.shape[1]))
                varied = slice(k * _SAMPLED_QUANTILES, (k + 1) * _SAMPLED_QUANTILES)
                if not _proportional(values[:, varied], scale[k, varied]):
                    return False
    return True


def _states_varying_each_factor(samples: Array) -> Array:
    """Values of V, of shape ``(D, D * quantiles)``. In block ``k`` only factor ``k`` changes.

    ``samples`` has the shape ``(times, D, paths)``.
    """
    factors = samples.shape[1]
    ordered = np.sort(samples.swapaxes(0, 1).reshape(factors, -1), axis=1)
    quantiles = ordered[:, np.linspace(0, ordered.shape[1] - 1, _SAMPLED_QUANTILES).astype(int)]
    states = np.empty((factors, factors, _SAMPLED_QUANTILES))
    for k in range(factors):
        states[k] = quantiles[k, _RESTING_QUANTILE]
        states[k, k] = quantiles[k]
    return states.reshape(factors, -1)


def _proportional(rows: Array, scale: Array) -> bool:
    """Whether each row is a multiple of ``scale``. Cross-multiplying allows for zeros."""
    largest = np.argmax(np.abs(scale))
    reference = rows[:, [largest]]
    misfit = np.abs(rows * scale[largest] - reference * scale)
    return not np.any(misfit > _PROPORTIONALITY_TOLERANCE * np.abs(reference * scale[largest]))
