"""What the pricer warns of and raises, beyond ValueError and TypeError."""

import sys
import warnings
from typing import Any


class AccuracyWarning(UserWarning):
    """A number is less accurate than was asked for, or than it looks.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", fd.AccuracyWarning)  # fail instead
    """


class Interrupted(KeyboardInterrupt):
    """The Ctrl-C that stopped :func:`price`.

    Attributes:
        result: The estimate from the paths that had finished, or None if they were too few.

    Example:
        >>> try:
        ...     result = fd.price(model, put)
        ... except fd.Interrupted as stop:
        ...     result = stop.result
    """

    def __init__(self, result: Any = None) -> None:
        super().__init__("the estimate so far is this exception's .result")
        self.result = result


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, pointing at the first line outside this package and attrs."""
    level, frame = 1, sys._getframe()
    while frame.f_back and (
        frame.f_globals.get("__name__", "").split(".")[0] in ("fdspde", "attr")
        or frame.f_code.co_filename.startswith("<attrs")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
