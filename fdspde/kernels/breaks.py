"""Find the samples at which a function bends more sharply than a smooth one would.

`grids.breaks` uses this to locate the kinks and jumps of a function that it can only sample. The
curvature at a sample is the second divided difference ``|f[x(j-1), x(j), x(j+1)]|``. A smooth
function's changes slowly from sample to sample, but next to a kink or a jump it stands out.
"""

import numpy as np

from .array_types import Array
from .compile import kernel

# A sample's curvature is compared with the one this many samples away, beyond a break's reach.
_SAMPLES_APART = 3

# A smooth function's curvature changes by less than this factor over that distance.
_SMOOTH_CURVATURE_RATIO = 4.0

# A bend below this share of ``|f| + |x f'|`` may be rounding.
_ROUNDING = 1e-11

# Keeps 0 / 0 away where a function is 0.
_TINY = 1e-300


@kernel
def sharpness(values: Array, points: Array) -> Array:
    """How sharply any of the functions bends at each sample, of shape ``(rows, samples)``.

    A *bend* is a value's distance from the chord between the two beside it, in units of its
    possible rounding error. The result is the largest bend above 1 whose curvature stands out from
    that nearby. Where there is none, and at the two ends, it is 0.

    Args:
        values: Of shape ``(functions, rows, samples)``, with at least eight samples.
        points: The increasing x of the samples, of shape ``(rows or 1, samples)``.
    """
    functions, rows, count = values.shape
    out = np.zeros((rows, count))
    bends, curvatures = np.zeros(count), np.zeros(count)
    for row in range(rows):
        x = points[row if len(points) > 1 else 0]
        for function in range(functions):
            f = values[function, row]
            for j in range(1, count - 1):
                left, right = x[j] - x[j - 1], x[j + 1] - x[j]
                before, after = (f[j] - f[j - 1]) / left, (f[j + 1] - f[j]) / right
                curvatures[j] = abs(after - before) / (left + right)
                rounding = _ROUNDING * (abs(f[j]) + abs(x[j]) * min(abs(before), abs(after)))
                bend = curvatures[j] * left * right
                bends[j] = bend / (rounding + _ROUNDING * bend + _TINY)
            for j in range(1, count - 1):
                if bends[j] > 1:
                    lower, upper = j - _SAMPLES_APART, j + _SAMPLES_APART
                    below = curvatures[lower] if lower > 0 else np.inf
                    above = curvatures[upper] if upper < count - 1 else np.inf
                    if curvatures[j] > _SMOOTH_CURVATURE_RATIO * min(below, above):
                        out[row, j] = max(out[row, j], bends[j])
    return out
