"""Richardson's extrapolation, for a result whose error is proportional to ``h ** order``."""


def richardson_weight(order: float, refinement: float = 2.0) -> float:
    """The ``w`` for which ``coarse + w * (fine - coarse)`` has no error of that order.

    ``refinement`` is the coarse ``h`` over the fine one.
    """
    return 1 / (1 - refinement**-order)
