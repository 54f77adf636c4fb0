"""What the alternating-direction implicit (ADI) schemes share.

On a grid of several axes, a solve with the whole operator is costly. ADI replaces it by one
tridiagonal solve along each axis, and takes the mixed derivatives explicitly.
"""

from abc import abstractmethod

from ..operators import Operator
from ..solver.step import Step
from .base import TimeStepper


def axis_solves(generator: Operator, theta: float, dimension: int) -> Operator:
    """``(1 - theta * generator)^-1``, approximated by one tridiagonal solve along each axis."""
    product = (1 - theta * generator.along(0)).inverse
    for axis in range(1, dimension):
        product = (1 - theta * generator.along(axis)).inverse @ product
    return product


def noiseless_generator(step: Step) -> Operator:
    """``(L - sum(B_k**2) / 2) dt``, which is `Step.generator` without its noise ``B dB``."""
    return step.dt * step.mean.stratonovich


def between_noise_halves(step: Step, inner: Operator) -> Operator:
    """Strang's splitting: ``inner`` between two factors ``exp(B dB / 2)``, taken axis by axis."""
    noise = step.mean.noise(step.increment / 2)
    for axis in range(step.dimension):
        flow = noise.along(axis).exp()
        inner = flow @ inner @ flow
    return inner


class ADI(TimeStepper):
    """A scheme that is implicit along each axis in turn, and explicit in the mixed derivatives."""

    __slots__ = ()
    misses_crossings = True

    @abstractmethod
    def undamped(self, step: Step) -> Operator:
        """The propagator for smooth values."""

    def propagator(self, step: Step) -> Operator:
        if not step.rough:  # the values have no fresh kinks
            return self.undamped(step)
        # ADI leaves a kink across the axes undamped. Two locally one-dimensional implicit half
        # steps remove it. They follow only a kink, so they do not lower the order.
        half = noiseless_generator(step) / 2
        explicit = half
        for axis in range(step.dimension):
            explicit = explicit - half.along(axis)
        damped = axis_solves(half, theta=1.0, dimension=step.dimension) @ (1 + explicit)
        return between_noise_halves(step, damped @ damped)
