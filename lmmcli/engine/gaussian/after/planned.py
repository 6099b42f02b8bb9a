"""A study that has not been done: its response is the expected means, and its theta is given."""

from functools import cached_property

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.fit import GaussianFit
from lmmcli.engine.gaussian.optimum.finder import Finder
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.search.feasible import feasible
from lmmcli.engine.search.newton import Minimum


class _PlannedFit(GaussianFit):
    @cached_property
    def observed_covariance(self) -> Array:
        """The expected covariance, since without data there is no observed information."""
        return self.expected_covariance


def planned_fit(plan: Plan, means: Array, theta: Array, reml: bool) -> GaussianFit:
    """The fit to be expected if these are the truth. X must reproduce `means`. Held values replace those of theta."""
    model = plan.model
    theta = feasible(model.space, theta)
    residuals = 0 * means
    finder = Finder(plan, residuals, model.space.residual_variance(theta), reml)
    minimum = Minimum(finder.objective(theta), 0, converged=True)
    return _PlannedFit(minimum, model.project(means), residuals, finder.flat_by_reml, optimal=False)
