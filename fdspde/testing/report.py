"""The comparisons that the checks share, and the form in which a check reports a failure."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from ..common.arrays import Array

# A sampled mean may miss by this many standard errors, so that a correct class fails a comparison
# about once in a million.
_ALLOWED_STDERRS = 5

# A mean may also miss by this much, for samples that have no noise but rounding.
_MEAN_ROUNDING = 1e-9

# Arrays whose entries are all smaller than this are compared relative to it, as they may be 0.
_LEAST_SCALE = 1e-6


def require(condition: ArrayLike, subject: object, complaint: str) -> None:
    """Fail with a complaint about the object under test, unless the condition holds everywhere."""
    if not np.all(condition):
        raise AssertionError(f"{type(subject).__name__}: {complaint}")


def close(a: ArrayLike, b: ArrayLike, tolerance: float = 1e-8) -> bool:
    """Whether two arrays agree to a tolerance that is relative to their largest entry."""
    scale = max(np.max(np.abs(a)), np.max(np.abs(b)), _LEAST_SCALE)
    return bool(np.all(np.abs(np.subtract(a, b)) <= tolerance * scale))


def mean_is(samples: Array, expected: Array | float, slack: Array | float = 0.0) -> bool:
    """Whether the mean over the last axis is as expected, within its noise and some slack."""
    stderr = samples.std(axis=-1) / np.sqrt(samples.shape[-1])
    allowed = _ALLOWED_STDERRS * stderr + slack + _MEAN_ROUNDING
    return bool(np.all(np.abs(samples.mean(axis=-1) - expected) <= allowed))


@contextmanager
def running(subject: object) -> Iterator[None]:
    """Turn the framework's own complaints about shapes and values into failures of a check."""
    if isinstance(subject, type):
        raise TypeError(f"pass an instance of {subject.__name__}, not the class")
    try:
        yield
    except (ValueError, TypeError, FloatingPointError) as error:
        raise AssertionError(f"{type(subject).__name__}: {error}") from error
