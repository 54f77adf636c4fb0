"""
Orders of convergence
=====================

:func:`~fdspde.testing.weak_error` takes the mean over the noise by quadrature, so these errors
carry no sampling noise. Each is the change from halving the step or the spacing, which cancels the
other kind of error.
"""

import matplotlib.pyplot as plt
import numpy as np

import fdspde as fd
from fdspde.testing import weak_error

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")


def draw(ax, counts, errors, name):
    changes = np.abs(np.diff(errors))
    order = np.log2(changes[-2] / changes[-1])
    ax.loglog(counts[:-1], changes, "o-", label=f"{name}: order {order:.1f}")
    ax.set_xticks(counts[:-1], counts[:-1])
    ax.set_xticks([], minor=True)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)


steps = [4, 8, 16, 32, 64, 128]
for stepper in (fd.SemiImplicit(), fd.CrankNicolson(), fd.ItoTaylor(), fd.Pathwise()):
    draw(left, steps, [weak_error(stepper, count) for count in steps], type(stepper).__name__)
left.set(xlabel="time steps", ylabel="change in the mean of u", title="In time")

cells = [50, 100, 200, 400, 800]
for stepper in (fd.ItoTaylor(), fd.Pathwise()):
    draw(
        right,
        cells,
        [weak_error(stepper, 16, count + 1) for count in cells],
        type(stepper).__name__,
    )
right.set(xlabel="cells", title="In space")
plt.show()
