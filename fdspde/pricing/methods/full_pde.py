"""The method that puts V on the grid too."""

import attrs

from ...drivers.base import Driver
from ...drivers.facts import follows_coefficients
from ...solver.averaged.generator import why_unsuitable
from ..errors import Unsuitable
from ..estimation.refinement import Limits
from ..models.base import AssetModel
from .basket.march import THETA
from .full.planning import FactorGrid, FullJob, lay_out
from .full.run import GridRun
from .method import Method, Run
from .plan import Plan
from .problem import Problem
from .query import Query
from .survey.quantiles import quantile_scales
from .survey.survey import Survey


@attrs.frozen(kw_only=True)
class FullPDE(Method):
    """Solve one PDE on a grid in the spot and in V, for one asset and one or two Markov factors.

    It also takes a :class:`MultiAsset` of up to four assets without random volatility.

    It draws no paths, so ``stderr`` is 0 and the seed has no effect. ``tolerance=`` chooses the
    steps, the nodes and the domain, and ``error`` covers all three. It reads the driver's drift
    ``alpha`` and diffusion ``beta``, and solves a contract in one thread; the trades of a
    :class:`Book` spread over the workers. It is usually the fastest method for one factor.

    Example:
        >>> result = fd.price(model, put, fd.FullPDE(), tolerance=0.001)
        >>> round(result.price, 2), result.error <= 0.001, result.stderr
        (5.09, True, 0.0)
    """

    @property
    def fixed(self) -> list[str]:
        """:meta private:"""
        return []

    @property
    def auditable(self) -> bool:
        """:meta private:"""
        return True

    @property
    def failures(self) -> tuple[type[Exception], ...]:
        """A driver may lack ``alpha`` and ``beta``, or a model fail at a V that no path reaches.

        :meta private:
        """
        return ValueError, ArithmeticError, NotImplementedError

    def suits(self, model: AssetModel) -> bool:
        """Whether V is known to follow ``alpha`` and ``beta``, as a user's own step need not.

        :meta private:
        """
        driver = getattr(model, "driver", None)
        return isinstance(driver, Driver) and follows_coefficients(driver)

    @property
    def has_density(self) -> bool:
        """:meta private:"""
        return True

    def survey(self, problem: Problem) -> Survey:
        """:meta private:"""
        if problem.frame.facts.parts:
            return _survey_of_basket(problem)
        if reason := why_unsuitable(problem.model):
            raise Unsuitable(
                "method FullPDE takes one asset and one or two Markov factors, which rules out "
                f"{type(problem.model).__name__}: {reason}; use MixedPDE"
            )
        return Survey.of(problem, quantile_scales)

    def lay_out(self, problem: Problem, survey: Survey) -> Plan[FactorGrid]:
        """:meta private:"""
        return lay_out(problem, survey)

    def start(self, job: FullJob, query: Query, workers: int, limits: Limits) -> Run:
        """:meta private:"""
        return GridRun(self, job, query, limits)


def _survey_of_basket(problem: Problem) -> Survey:
    """The survey of a `MultiAsset`, if its spots alone can go on a grid."""
    if (assets := problem.frame.dimension) not in THETA:
        raise Unsuitable(
            f"method FullPDE takes at most {max(THETA)} assets, and a grid in {assets} would be "
            "too large; use FullMonteCarlo"
        )
    survey = Survey.of(problem)
    if survey.pilot.random:
        raise Unsuitable(
            "on several assets, method FullPDE takes no random volatility; use MixedPDE or "
            "FullMonteCarlo"
        )
    return survey
