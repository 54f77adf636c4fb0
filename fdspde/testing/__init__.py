"""Checks to run on your own subclasses. A check that fails raises AssertionError and says why."""

from .contracts import check_contract
from .drivers import check_driver
from .models import check_model
from .space import check_boundary, check_grid, check_operator
from .steppers import check_stepper, weak_error

__all__ = [
    "check_boundary",
    "check_contract",
    "check_driver",
    "check_grid",
    "check_model",
    "check_operator",
    "check_stepper",
    "weak_error",
]
