"""What a method may assume about a driver, whose subclass may have replaced its scheme.

``driver._keeps(name)`` is true if that method is the built-in one, or only calls ``super()``.
"""

from .base import Driver
from .independent import Independent


def parts_of(driver: Driver) -> tuple[Driver, ...]:
    """The drivers that an `Independent` joins. Any other driver has no parts."""
    return tuple(driver.drivers) if isinstance(driver, Independent) else ()


def keeps_built_in_step(driver: Driver) -> bool:
    """Whether the driver steps as its built-in class does, leaving aside its parts."""
    return driver._keeps(*driver._step_methods)


def follows_coefficients(driver: Driver) -> bool:
    """Whether the paths are known to solve the equation that ``alpha`` and ``beta`` state."""
    # A declaration counts only in the class that makes it, since a subclass may change the step.
    if vars(type(driver)).get("follows_coefficients") is not None:
        return bool(driver.follows_coefficients)
    if not (driver.markov and keeps_built_in_step(driver)):
        return False
    return all(map(follows_coefficients, parts_of(driver)))


def evolves_by_steps(driver: Driver) -> bool:
    """Whether repeating `Driver.advance` gives paths of the law that `Driver.evolve` gives."""
    if follows_coefficients(driver):
        return True
    if not (driver.markov and driver._keeps("evolve")):
        return False
    return all(map(evolves_by_steps, parts_of(driver)))
