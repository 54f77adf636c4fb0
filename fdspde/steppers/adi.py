"""What the alternating-direction schemes share."""

from abc import abstractmethod
from functools import reduce

from ..operators import Operator
from ..solver.equation import Step
from .base import TimeStepper


def sweeps(generator: Operator, theta: float, dimension: int) -> Operator:
    """``(1 - theta * generator)^-1``, approximated by one tridiagonal solve along each axis."""
    solves = [(1 - theta * generator.along(axis)).inverse for axis in range(dimension)]
    return reduce(lambda first, then: then @ first, solves)


def drift_of(step: Step) -> Operator:
    """The generator without its noise."""
    return step.dt * step.mean.stratonovich


def transported(step: Step, inner: Operator) -> Operator:
    """``inner`` between two halves of the noise's flow, which is taken one axis at a time."""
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
        if not step.rough:
            return self.undamped(step)
        # ADI leaves a kink across the axes undamped. Two locally one-dimensional implicit half
        # steps remove it, and being taken once they keep the order.
        half = drift_of(step) / 2
        explicit = reduce(lambda rest, axis: rest - half.along(axis), range(step.dimension), half)
        damped = sweeps(half, 1.0, step.dimension) @ (1 + explicit)
        return transported(step, damped @ damped)
