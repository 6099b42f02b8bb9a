"""Fit many responses of one small model together, and leave out each that is no plain case.

Each member takes the steps that `fit_laplace` would take for it alone.
"""

import numpy as np

from lmmcli.arrays import Array, with_rows
from lmmcli.engine.laplace.fit import FLAT_IN_METRIC, LaplaceFit
from lmmcli.engine.laplace.fitting import Estimate, from_estimate, is_costly
from lmmcli.engine.laplace.likelihood import Problem
from lmmcli.engine.laplace.objective import Laplace
from lmmcli.engine.laplace.observations import Observations
from lmmcli.engine.laplace.parameters import JointSpace
from lmmcli.engine.laplace.plan import LaplacePlan, suits_cohorts
from lmmcli.engine.laplace.separation import are_separated
from lmmcli.engine.laplace.starts import FIRST_SHARE, Start, is_doubtful, other_sizes, rough_fit
from lmmcli.engine.search.newton import Minimum, minimise
from lmmcli.engine.search.optimize import improves_on


class LaplaceCohortFit(LaplaceFit):
    """Its numbers have a first axis for the `members` that it kept."""

    def __init__(self, minimum: Minimum[Laplace], members: Array) -> None:
        super().__init__(minimum)
        self.members = members
        self.n_rows = np.full(len(members), self.model.n)

    def only(self, members: Array) -> "LaplaceCohortFit":
        is_kept = np.isin(self.members, members)
        if is_kept.all():
            return self
        point = self.point.only(is_kept)
        point.hessian = self.point.hessian[is_kept]
        return LaplaceCohortFit(Minimum(point, self.iterations[is_kept], True), self.members[is_kept])


def can_fit_together(plan: LaplacePlan, data: Observations) -> bool:
    """The thresholds of categories, and the yardstick of a link with a unit, differ between responses."""
    family = data.family
    return suits_cohorts(plan) and not is_costly(plan) and bool(family.link.ends) and family.response != "categories"


def fit_laplace_cohort(
    plan: LaplacePlan, data: Observations, reml: bool, points: int = 1, near: Estimate | None = None
) -> LaplaceCohortFit | None:
    """Return the fit of the (members, n) responses, or None if no member is a plain case."""
    with np.errstate(all="ignore"):
        try:
            return _fit(plan, data.with_predictors(), reml, points, near)
        except np.linalg.LinAlgError:
            return None


def _fit(
    plan: LaplacePlan, data: Observations, reml: bool, points: int, near: Estimate | None
) -> LaplaceCohortFit | None:
    model = plan.model
    members = np.flatnonzero(~are_separated(plan.X, data))
    space = JointSpace(model, data, 0 if reml else model.p, yardstick=1.0)
    if not len(members) or space.is_held.all():
        return None
    data = data.only(members)
    usual = model.space.start(FIRST_SHARE)
    start = rough_fit(plan, plan.X, data, usual) if near is None else from_estimate(plan, plan.X, data, near, usual)
    theta = np.tile(usual if near is None else near.theta, (len(members), 1))
    first = space.with_held(np.hstack([theta, start.phi] if reml else [theta, start.phi, start.beta]))
    problem = Problem(plan, plan.X, data, space, reml)

    best = _descend(problem, first, start)
    doubtful = is_doubtful(best)
    if doubtful.any():
        for other in other_sizes(space, first[doubtful]):
            found = _descend(problem.only(doubtful), other, Start(*(values[doubtful] for values in start)))
            best = _better(best, doubtful, found)
    if points > 1 and plan.blocks:
        mode = best.point.mode
        by_quadrature = _descend(
            problem._replace(points=points), best.point.theta, Start(start.phi, mode.beta, mode.eta)
        )
        best = by_quadrature._replace(converged=best.converged & by_quadrature.converged)
    if not best.converged.any():
        return None
    kept = Minimum(best.point.only(best.converged), best.iterations[best.converged], True)
    fit = LaplaceCohortFit(kept, members[best.converged])
    is_plain = (fit.spectrum.values.min(axis=1) > FLAT_IN_METRIC) & ~fit.has_runaway_phi
    return fit.only(fit.members[is_plain]) if is_plain.any() else None


def _descend(problem: Problem, first: Array, start: Start) -> Minimum[Laplace]:
    """Return each member's minimum. One whose start has no likelihood stays there, and has not converged."""
    point = Laplace.near(problem, first, start.beta, start.eta)
    is_possible = np.isfinite(point.value)
    if is_possible.all():
        return minimise(point, 0.0, problem.space.is_held)
    iterations, converged = np.zeros(len(first), int), np.zeros(len(first), bool)
    if is_possible.any():
        found = minimise(point.only(is_possible), 0.0, problem.space.is_held)
        point = point.replaced(is_possible, found.point)
        iterations[is_possible], converged[is_possible] = found.iterations, found.converged
    return Minimum(point, iterations, converged)


def _better(best: Minimum[Laplace], chosen: Array, found: Minimum[Laplace]) -> Minimum[Laplace]:
    """Return the minima with those that were `found` for the chosen members, where the search's rule prefers them."""
    before = Minimum(best.point.only(chosen), best.iterations[chosen], best.converged[chosen])
    is_better = improves_on(before, found)
    if not is_better.any():
        return best
    replaced = with_rows(chosen, chosen, is_better)
    return Minimum(
        best.point.replaced(replaced, found.point.only(is_better)),
        with_rows(best.iterations, replaced, (before.iterations + found.iterations)[is_better]),
        with_rows(best.converged, replaced, found.converged[is_better]),
    )
