"""Where sampled functions bend more sharply than a smooth one would."""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel

Array = NDArray[np.float64]

# A sample's curvature is compared with that so many samples away, which one break cannot reach.
_APART = 3

# A smooth function's curvature changes by less than this factor over that distance.
_CONTRAST = 4.0

# A bend below this share of ``|f| + |x f'|`` may be rounding.
_ROUNDING = 1e-11


@kernel
def sharpness(values: Array, points: Array) -> Array:
    """By row and sample: the largest bend that stands out from those nearby, over its rounding.

    A bend is a value's distance from the chord between the two beside it. Where none stands out,
    and at the two ends, the result is 0.

    Args:
        values: By function, row and sample. There are at least eight samples.
        points: By row, or 1 for all rows, and sample. They increase.
    """
    functions, rows, count = values.shape
    out, bends, curvatures = np.zeros((rows, count)), np.zeros(count), np.zeros(count)
    for row in range(rows):
        x = points[row if len(points) > 1 else 0]
        for function in range(functions):
            f = values[function, row]
            for j in range(1, count - 1):
                left, right = x[j] - x[j - 1], x[j + 1] - x[j]
                before, after = (f[j] - f[j - 1]) / left, (f[j + 1] - f[j]) / right
                curvatures[j] = abs(after - before) / (left + right)
                noise = _ROUNDING * (abs(f[j]) + abs(x[j]) * min(abs(before), abs(after)))
                bend = curvatures[j] * left * right
                bends[j] = bend / (noise + _ROUNDING * bend + 1e-300)
            for j in range(1, count - 1):
                if bends[j] > 1:
                    below = curvatures[j - _APART] if j > _APART else np.inf
                    above = curvatures[j + _APART] if j + _APART < count - 1 else np.inf
                    if curvatures[j] > _CONTRAST * min(below, above):
                        out[row, j] = max(out[row, j], bends[j])
    return out
