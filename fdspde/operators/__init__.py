"""Linear operators that act on many paths at once, and the algebra in which schemes are written.

`algebra` has the classes that a formula is made of. Its leaves are the matrices of `stencil`, with
the weights of `weighted_stencils`. `program` turns a tridiagonal formula into one call of a kernel.
"""

from .algebra import Operator

__all__ = ["Operator"]
