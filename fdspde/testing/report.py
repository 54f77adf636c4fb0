"""How the checks fail."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..common.arrays import Array

# A correct class fails a sampled comparison about once in a million.
_DEVIATIONS = 5


def require(condition: Any, subject: object, complaint: str) -> None:
    """Fail unless the condition holds everywhere."""
    if not np.all(condition):
        raise AssertionError(f"{type(subject).__name__}: {complaint}")


def close(a: Any, b: Any, tolerance: float = 1e-8) -> bool:
    """Whether two arrays agree, relative to the larger entries."""
    return bool(
        np.all(np.abs(a - b) <= tolerance * max(np.max(np.abs(a)), np.max(np.abs(b)), 1e-6))
    )


def mean_is(samples: Array, expected: Any, slack: Any = 0.0) -> bool:
    """Whether the mean over the last axis is as expected, within its noise and some slack."""
    noise = samples.std(axis=-1) / np.sqrt(samples.shape[-1])
    return bool(
        np.all(np.abs(samples.mean(axis=-1) - expected) <= _DEVIATIONS * noise + slack + 1e-9)
    )


@contextmanager
def running(subject: object) -> Iterator[None]:
    """Report the framework's own complaints about shapes and values as failures."""
    if isinstance(subject, type):
        raise TypeError(f"pass an instance of {subject.__name__}, not the class")
    try:
        yield
    except (ValueError, TypeError, FloatingPointError) as error:
        raise AssertionError(f"{type(subject).__name__}: {error}") from error
