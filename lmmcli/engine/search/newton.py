"""Minimise -2 log likelihood from one start.

Each iteration opens a chart around theta, in which the parameter space is a box. It takes the step to the minimum of
a quadratic within that box, and halves the step until -2l falls. The quadratic's matrix is one of three:

    the metric         as in Fisher scoring: always positive, and good far from the optimum
    the Hessian        Newton's method: it doubles the correct digits in each step near the optimum
    the rough metric   for costly models only, where it stands for both at a fraction of their price

A step's `gain` is the fall in -2l that the gradient promises for it: twice the quadratic's, unless a bound cut the step
short. It is also about twice the squared distance to the optimum in standard errors, so its tolerances have no units.

A parameter's `degree` is the power of the response's unit that it has: 2 for a variance, 1 for an SD and 0 for a
correlation.

The members of a cohort take their steps together, so each number and each flag here may have an axis for them.
"""

from typing import Any, Generic, NamedTuple, cast

import numpy as np

from lmmcli.arrays import Array, apply, diagonal, each, outer, plain
from lmmcli.engine.search.chart import Chart
from lmmcli.engine.search.objective import AnyObjective, CohortObjective, Objective
from lmmcli.engine.search.step import bounded_step
from lmmcli.engine.space import Space
from lmmcli.heartbeat import beat

# Gains.
_NEAR = 1.0  # within a standard error of the optimum, the Hessian beats the metric
_CONVERGED = 1e-13  # the estimates are then within 1e-6 standard errors
_ROUGHLY_CONVERGED = 1e-8  # 1e-4 standard errors, for steps that converge only linearly or have stalled
_GOOD_AT_LAST_ITERATION = 1e-7
_GOOD_WITHOUT_DESCENT = 1e-5  # where no step lowers -2l any more
_NOISE_AT_STALL, _NOISE_WITHOUT_DESCENT = 10, 100  # a gain may be this many times the rounding error of -2l there
_ARRIVING = 0.1  # a search within a quarter of a standard error of a known optimum will end there
_STALL_RATIO = 0.7  # Newton's gain shrinks far faster than this, unless it is all rounding error

# Iterations.
_MOST_ITERATIONS = 200
_SCORING_ITERATIONS = 8  # after these, scoring has shown itself slow, and Newton takes over even if not near
_ASKED_SCORING_ITERATIONS = 40  # the same for `optimizer: fisher`
_ROUGH_ITERATIONS = 15  # after these, the exact matrices are worth their cost
_PARAMETERS_PER_ROUGH_ITERATION = 2  # that cost grows with the parameters, so many of them allow more
_MANY_PARAMETERS = 20  # with so many, a search from a further start takes rough steps until it nears an optimum

# The line search.
_MOST_HALVINGS = 30
_TRUSTED_HALVINGS = 8  # a step that is shorter still counts only if -2l really falls
_SUFFICIENT_FALL = 0.02  # of the fall that the slope promises (Armijo's condition)
_TINY_GAIN, _SLACK = 1e-6, 1e-7  # at such a gain the gradient is surer than -2l, which may rise by the slack

_ZERO_VARIANCE = 1e-12  # of the residual variance: a variance below this is on the boundary
_NO_INFORMATION = 1e-14  # see `dormant`
_SECANT_RANGE = 5.0  # a secant that differs from the rough metric by a larger factor is not trusted


class Minimum(NamedTuple, Generic[AnyObjective]):
    point: AnyObjective
    iterations: Any
    converged: Any
    wall_stiffness: Array | None = None  # where it lies on a wall, what holds it there; see barrier.py


class _Rules(NamedTuple):
    """The arguments of `minimise` that hold for the whole search."""

    floor: float
    held: Array
    fisher: bool
    most: int
    known: Objective | None


class _Step(NamedTuple):
    chart: Chart
    change: Array  # in the chart's coordinates
    gain: Array
    metric: Array  # in theta
    exact: bool  # it does not rest on the rough metric
    newton: Array  # it rests on the Hessian


class _Memory(NamedTuple):
    """The last iteration. The point itself is let go, since it may be large."""

    theta: Array
    gradient: Array
    gain: Array


def dormant(space: Space, theta: Array, information: Array, least: float, yardstick: Any = None) -> Array:
    """Return which parameters have no effect at this theta, as a correlation has none beside a variance of zero.

    `least` is about the degrees of freedom that a parameter must rest on. A variance or covariance is never dormant: V
    has a slope in it even at zero, and the search must be free to leave from there.
    """
    variance = space.residual_variance(theta) if yardstick is None else yardstick
    sizes = np.maximum(np.abs(theta), space.units(variance))
    return (diagonal(information) * sizes**2 < least) & (space.degree < 2)


def minimise(
    point: AnyObjective,
    floor: float,
    held: Array,
    fisher: bool = False,
    most: int = _MOST_ITERATIONS,
    known: AnyObjective | None = None,
) -> Minimum[AnyObjective]:
    """Return the minimum that lies downhill from the point.

    `floor` bounds R's variances, and the parameters in `held` stay as they are. `fisher` asks for scoring. A search
    that comes near the `known` minimum of a single response returns that, and saves its last iterations.
    """
    nothing_yet = _Memory(point.theta, point.theta, np.full(np.shape(point.value), np.inf))
    return _iterate(point, nothing_yet, 0, _Rules(floor, held, fisher, most, known))


def _iterate(point: AnyObjective, last: _Memory, first: int, rules: _Rules) -> Minimum[AnyObjective]:
    for iteration in range(first, rules.most):
        beat()
        step = _next_step(point, last, iteration, rules)
        if rules.known and _is_arriving(point, step, rules.known):
            return Minimum(cast(AnyObjective, rules.known), iteration, True)
        converged = _has_converged(step, last.gain, point.noise)
        last = _Memory(point.theta, point.gradient, step.gain)
        point, has_moved = _line_search(point, step, ~converged)
        if has_moved.all():
            continue
        converged = converged | (step.gain < _GOOD_WITHOUT_DESCENT + _NOISE_WITHOUT_DESCENT * point.noise)
        iterations = np.full(converged.shape, iteration)
        if has_moved.any():  # some members of a cohort go on without the others
            memory = _Memory(*(values[has_moved] for values in last))
            rest = _iterate(_only(point, has_moved), memory, iteration + 1, rules)
            point = _replaced(point, has_moved, rest.point)
            iterations[has_moved], converged[has_moved] = rest.iterations, rest.converged
        return Minimum(point, plain(iterations), plain(converged))
    return Minimum(point, plain(np.full(last.gain.shape, rules.most)), plain(last.gain < _GOOD_AT_LAST_ITERATION))


def _next_step(point: Objective, last: _Memory, iteration: int, rules: _Rules) -> _Step:
    space = point.space
    exact = not _is_rough(point, last, iteration, rules)
    metric = point.metric if exact else _with_secant(point.rough_metric, point, last)
    zero = _ZERO_VARIANCE * space.residual_variance(point.theta)
    chart = Chart(space, point.theta, point.gradient, metric, zero, rules.floor)
    free = chart.is_open_downhill & ~rules.held
    if not space.linear:
        free &= ~dormant(space, point.theta, metric, _NO_INFORMATION)
    local_metric = chart.local(metric)

    def step_by(matrix: Array, newton: Array) -> _Step:
        change = bounded_step(chart, matrix, free, local_metric if newton.any() else None)
        return _Step(chart, change, -np.vecdot(chart.gradient, change), metric, exact, newton)

    may_use_newton = exact and not rules.fisher
    scoring_is_slow = exact and iteration >= (_ASKED_SCORING_ITERATIONS if rules.fisher else _SCORING_ITERATIONS)
    newton_is_due = (may_use_newton & (last.gain < _NEAR)) | scoring_is_slow
    if newton_is_due.all():
        return step_by(chart.local(point.hessian), newton_is_due)

    scoring = step_by(local_metric, np.zeros_like(newton_is_due))
    newton_is_due |= may_use_newton & (scoring.gain > _CONVERGED) & (scoring.gain < _NEAR)
    if not newton_is_due.any():
        return scoring
    return step_by(np.where(each(newton_is_due, 2), chart.local(point.hessian), local_metric), newton_is_due)


def _is_rough(point: Objective, last: _Memory, iteration: int, rules: _Rules) -> bool:
    """Return whether this step should rest on the rough metric."""
    size = point.space.size
    if rules.fisher or iteration >= max(_ROUGH_ITERATIONS, size // _PARAMETERS_PER_ROUGH_ITERATION):
        return False
    is_exploring = rules.known is not None and bool(last.gain > _ARRIVING)
    return point.is_costly or (is_exploring and size >= _MANY_PARAMETERS)


def _has_converged(step: _Step, last_gain: Array, noise: Array) -> Array:
    is_tiny = step.gain < (_CONVERGED if step.exact else _ROUGHLY_CONVERGED)
    has_stalled = step.newton & (step.gain > _STALL_RATIO * last_gain)
    return is_tiny | (has_stalled & (step.gain < _ROUGHLY_CONVERGED + _NOISE_AT_STALL * noise))


def _is_arriving(point: Objective, step: _Step, known: Objective) -> bool:
    """Return whether the point is near the known minimum, and its step promises nothing better."""
    excess = point.value - known.value
    if not step.gain / 4 <= excess < _ARRIVING:
        return False
    # V is the same if an SD, or all the loadings of a factor, change their sign.
    mirrored = np.where(point.space.degree == 1, np.copysign(known.theta, point.theta), known.theta)
    difference = point.theta - mirrored
    return bool(difference @ step.metric @ difference < 2 * _ARRIVING)


def _line_search(point: AnyObjective, step: _Step, is_waiting: Array) -> tuple[AnyObjective, Array]:
    """Return the point at the longest of step, step / 2, step / 4 ... that lowers -2l enough, and whether there is one.

    A member that has none, or is not waiting for one, stays where it is.
    """
    slack = point.noise + _SLACK * (step.gain < _TINY_GAIN)
    best = point
    has_moved = np.zeros_like(is_waiting)
    for halvings in range(_MOST_HALVINGS):
        if not is_waiting.any():
            break
        share = 0.5**halvings
        try:
            trial = _moved(point, is_waiting, step.chart.move(share * step.change))
        except np.linalg.LinAlgError:  # no covariance matrix lies there
            continue
        is_lower = is_waiting & (trial.value <= point.value - _SUFFICIENT_FALL * share * step.gain + slack)
        is_progress = is_lower & ((halvings < _TRUSTED_HALVINGS) | (trial.value < point.value - slack))
        if is_progress.any():
            best = _replaced(best, is_progress, _only(trial, is_progress))
        has_moved = has_moved | is_progress
        is_waiting = is_waiting & ~is_lower
    return best, has_moved


def _with_secant(metric: Array, point: Objective, last: _Memory) -> Array:
    """Return the metric, corrected near the optimum by the change in the gradient over the last step (BFGS)."""
    is_near = last.gain < _NEAR
    if not is_near.any():
        return metric
    moved = point.theta - last.theta
    observed = point.gradient - last.gradient
    predicted = apply(metric, moved)
    as_observed, as_predicted = np.vecdot(moved, observed), np.vecdot(moved, predicted)
    is_trusted = is_near & (as_predicted / _SECANT_RANGE < as_observed) & (as_observed < as_predicted * _SECANT_RANGE)
    gained = outer(observed, observed) / each(np.where(is_trusted, as_observed, np.inf), 2)
    lost = outer(predicted, predicted) / each(np.where(is_trusted, as_predicted, np.inf), 2)
    return metric + gained - lost


# A single response is always chosen whole, so only a cohort's objective is ever asked to part its members.


def _only(point: AnyObjective, chosen: Array) -> AnyObjective:
    return point if chosen.all() else cast(AnyObjective, cast(CohortObjective, point).only(chosen))


def _replaced(point: AnyObjective, chosen: Array, other: AnyObjective) -> AnyObjective:
    if chosen.all():
        return other
    return cast(AnyObjective, cast(CohortObjective, point).replaced(chosen, cast(CohortObjective, other)))


def _moved(point: AnyObjective, chosen: Array, theta: Array) -> AnyObjective:
    return _replaced(point, chosen, _only(point, chosen).at(theta if chosen.all() else theta[chosen]))
