"""Exchange the values on a grid's boundary for their data, and back; see `space`.

Boundary node ``links[b, 0]`` has the value ``datum + lean[b] @ u[links[b, 1:]]``. A node may lean
on later ones. ``data[b]`` has one entry, or one for each path; NaN leaves the datum as it is.
"""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel

Array = NDArray[np.float64]


@kernel
def exchange(u: Array, links: NDArray[np.intp], lean: Array, data: Array, sign: float) -> None:
    """Turn layers of values into states if ``sign`` is -1, and states into values if it is 1."""
    count, spread = len(links), data.shape[1] > 1
    for layer in range(len(u)):
        for k in range(count):
            b = k if sign < 0 else count - 1 - k
            own, near, far = u[layer, links[b, 0]], u[layer, links[b, 1]], u[layer, links[b, 2]]
            one, two, given = sign * lean[b, 0], sign * lean[b, 1], not np.isnan(data[b, 0])
            if given:
                for p in range(len(own)):
                    own[p] = data[b, p if spread else 0]
            if sign > 0 or not given:
                for p in range(len(own)):
                    own[p] += one * near[p] + two * far[p]


@kernel
def exchange_transposed(
    w: Array, links: NDArray[np.intp], lean: Array, data: Array, sign: float
) -> None:
    """The transpose of `exchange`, for data that are 0 or NaN."""
    count = len(links)
    for layer in range(len(w)):
        for k in range(count):
            b = k if sign > 0 else count - 1 - k
            own, near, far = w[layer, links[b, 0]], w[layer, links[b, 1]], w[layer, links[b, 2]]
            one, two, given = sign * lean[b, 0], sign * lean[b, 1], not np.isnan(data[b, 0])
            for p in range(len(own)):
                if sign > 0 or not given:
                    near[p] += one * own[p]
                    far[p] += two * own[p]
                if given:
                    own[p] = 0.0
