"""Linear operators that act on many paths at once, and their algebra."""

from .algebra import Operator

__all__ = ["Operator"]
