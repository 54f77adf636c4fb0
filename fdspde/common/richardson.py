"""Richardson's extrapolation: cancel the leading error of a result by computing it twice.

If a step ``h``, in time or in space, gives ``exact + c * h**order``, then the results for a coarse
and a fine step determine ``exact``, whatever ``c`` is.
"""


def richardson_weight(order: float, refinement: float = 2.0) -> float:
    """The ``w`` for which ``coarse + w * (fine - coarse)`` has no error of that order.

    ``refinement`` is the coarse step over the fine one. For a halving, ``w`` is 2 at order 1 and
    4/3 at order 2.
    """
    return 1 / (1 - refinement**-order)
