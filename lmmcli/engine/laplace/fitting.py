"""Fit a plan to a response of any family but the normal."""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.laplace.fit import FLAT_IN_METRIC, LaplaceFit, spectrum_of
from lmmcli.engine.laplace.likelihood import Problem
from lmmcli.engine.laplace.objective import Laplace
from lmmcli.engine.laplace.observations import Observations
from lmmcli.engine.laplace.parameters import JointSpace
from lmmcli.engine.laplace.plan import LaplacePlan
from lmmcli.engine.laplace.separation import find_separation
from lmmcli.engine.laplace.starts import FIRST_SHARE, Start, other_starts, rough_fit, yardstick_of
from lmmcli.engine.search.feasible import feasible
from lmmcli.engine.search.newton import Minimum
from lmmcli.engine.search.optimize import Search
from lmmcli.errors import FitError

_COSTLY_ROWS = 5_000  # from here, or with as large a factor, the search does without the Hessian until its end
_COSTLY_COLUMNS = 150
_SETTLED = 1e-6  # the gain that a Newton step may still promise where a rough search has ended


class Estimate(NamedTuple):
    """Where a related fit ended, to start from. Its phi counts only if it has the right length."""

    theta: Array
    phi: Array | None = None
    eta: Array | None = None
    fixed_part: Array | None = None  # X beta


def fit_laplace(
    plan: LaplacePlan, data: Observations, reml: bool, points: int = 1, near: Estimate | None = None
) -> LaplaceFit:
    """Return the fit, with `points` of quadrature in each dimension. Raises FitError if there is no optimum."""
    with np.errstate(all="ignore"):
        try:
            return _fit(plan, data.with_predictors(), reml, points, near)
        except np.linalg.LinAlgError:
            raise FitError(f"The fit failed: the curvature became singular. {_cure(plan, data)}") from None


def _fit(plan: LaplacePlan, data: Observations, reml: bool, points: int, near: Estimate | None) -> LaplaceFit:
    model = plan.model
    separation = find_separation(plan.X, data)
    data = separation.data
    X = np.delete(plan.X, separation.held_beta, axis=0) if len(separation.held_beta) else plan.X
    _require_disagreement(plan, data, separation.rows)
    yardstick = yardstick_of(data)
    usual = feasible(model.space, model.space.start(FIRST_SHARE * yardstick))
    start = rough_fit(plan, X, data, usual) if near is None else from_estimate(plan, X, data, near, usual)
    held_phi = tuple((int(i), float(start.phi[i])) for i in separation.held_phi)
    space = JointSpace(model, data, 0 if reml else len(X), yardstick, held_phi)
    problem = Problem(plan, X, data, space, reml, 1, is_costly(plan))

    best = _search(problem, start, usual if near is None else near.theta)
    if near is not None and not (best and best.converged):
        return _fit(plan, data.with_predictors(), reml, points, None)
    if best is None:
        raise FitError(f"The fit failed from every start. {_cure(plan, data)}")
    if points > 1 and plan.blocks:
        at_laplace = best.point
        first = Laplace.near(
            problem._replace(points=points), at_laplace.theta, at_laplace.mode.beta, at_laplace.mode.eta
        )
        best = _descend(first)
    if problem.is_costly:
        best = _confirmed(best)
    if not best.converged:
        raise FitError(f"The fit did not converge. {_diagnosis(best.point)}")
    fit = LaplaceFit(best, separation)
    if fit.spectrum.values.min(initial=1) < -100 * FLAT_IN_METRIC:
        raise FitError(f"The fit stopped at a saddle of the likelihood, and not at its maximum. {_cure(plan, data)}")
    return fit


def _require_disagreement(plan: LaplacePlan, data: Observations, is_separated: Array) -> None:
    """Raise FitError if the groups of a random intercept settle the response, since its variance is then endless."""
    if data.family.response not in ("events", "categories") or is_separated.all():
        return
    shares = data.y / data.trials
    if data.family.response == "events" and ((shares > 0) & (shares < 1)).any():
        return
    for effect, part in zip(plan.model.effects, plan.model.G_parts):
        has_repeats = np.broadcast_to(data.trials, shares.shape).sum() > len(np.unique(effect.codes))
        of_groups = np.zeros(effect.size)
        of_groups[effect.codes] = shares
        is_free = effect.term.effects.intercept and not plan.model.space.is_held[part.where].any()
        if is_free and has_repeats and np.array_equal(of_groups[effect.codes], shares):
            raise FitError(
                f"The response never varies within a group of {effect.describe()}, so that variance has no end. "
                "Keep one row for each group, and drop the term."
            )


def is_costly(plan: LaplacePlan) -> bool:
    return plan.model.n >= _COSTLY_ROWS or (plan.crossed is not None and plan.crossed.q >= _COSTLY_COLUMNS)


def from_estimate(plan: LaplacePlan, X: Array, data: Observations, near: Estimate, usual: Array) -> Start:
    if near.eta is None or near.fixed_part is None or near.phi is None or len(near.phi) != data.n_parameters:
        return rough_fit(plan, X, data, usual)
    leading = data.y.shape[:-1]
    values = (near.phi, X @ near.fixed_part, near.eta)
    return Start(*(np.broadcast_to(one, (*leading, len(one))) for one in values))


def _searcher(problem: Problem, start: Start) -> Search[Laplace]:
    def objective(theta: Array) -> Laplace:
        point = Laplace.near(problem, theta, start.beta, start.eta)
        if not np.isfinite(point.value):
            raise np.linalg.LinAlgError
        return point

    return Search(objective, problem.space, FIRST_SHARE * problem.space.yardstick, problem.space.is_held)


def _descend(point: Laplace) -> Minimum[Laplace]:
    search = _searcher(point.problem, Start(point.theta[point.space.phi], point.mode.beta, point.mode.eta))
    best = search.descend(point)
    return search.along_walls(best) if point.space.walls else best


def _search(problem: Problem, start: Start, theta: Array) -> Minimum[Laplace] | None:
    """Return the best minimum from this start and from any others that are called for. None if none is possible."""
    space = problem.space
    first = np.concatenate([theta, start.phi, [] if problem.reml else start.beta])
    space.start_others_at(first)
    search = _searcher(problem, start)
    if space.is_held.all():
        return Minimum(search.at(first), 0, True)
    best = search.from_given(first) or search.from_given(space.with_G_scaled(first, 1e-3))
    if best is None:
        return None
    best = search.from_others(best, other_starts(best, first))
    return search.along_walls(best) if space.walls else best


def _confirmed(best: Minimum[Laplace]) -> Minimum[Laplace]:
    """Return a rough search's minimum if the Hessian agrees that it is one. Otherwise go on by Newton's method."""
    point = best.point
    if best.wall_stiffness is not None:
        return best
    values, vectors = spectrum_of(point, np.zeros(point.space.size, bool))
    is_curved = values > FLAT_IN_METRIC
    gain = (np.square(vectors[is_curved] @ point.gradient) / values[is_curved]).sum()
    if best.converged and gain < _SETTLED + 100 * point.noise:
        return best
    further = _descend(Laplace(point.problem._replace(is_costly=False), point.theta, point.mode))
    return further._replace(iterations=best.iterations + further.iterations)


def _diagnosis(point: Laplace) -> str:
    """Return the likeliest cause of a search that did not end, with its cure."""
    problem, space = point.problem, point.space
    if space.size and (point.theta[space.is_variance] > 1e3 * space.yardstick).any():
        return (
            "A variance kept growing, since the groups of a random term all but settle the response. Summarise each "
            "group in one row, or drop that term."
        )
    return _cure(problem.plan, problem.data)


def _cure(plan: LaplacePlan, data: Observations) -> str:
    family = data.family
    if family.link.ends is None and family.response != "numbers":
        return f"Under the {family.link.name} link a mean can leave its range. Use `link: log`."
    if family.name == "student":
        return "For a skewed response, use its log or `family: gamma`. If many rows are tied, use `family: ordinal`."
    if data.designs:
        return "Simplify the formula of `zeros` or `dispersion`."
    if any(len(effect.names) > 1 for effect in plan.model.effects):
        return "Simplify the random terms: drop a slope, or write || for |."
    return "Simplify the model, or merge levels that have few rows."
