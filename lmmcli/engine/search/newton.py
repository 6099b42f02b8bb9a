"""Minimise -2 log likelihood from one start.

Each iteration opens a chart around theta, in which the parameter space is a box. It takes the step to the minimum of
a quadratic within that box, and halves the step until -2l falls. The quadratic's matrix is one of three:

    the expected information   Fisher scoring: always positive, and good far from the optimum
    the Hessian                Newton's method: it doubles the correct digits in each step near the optimum
    the average information    for costly models only, where it stands for both at a fraction of their price

A step's `gain` is the fall in -2l that the gradient promises for it: twice the quadratic's, unless a bound cut the step
short. It is also about twice the squared distance to the optimum in standard errors, so its tolerances have no units.

A parameter's `degree` is the power of the response's unit that it has: 2 for a variance, 1 for an SD and 0 for a
correlation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.search.chart import Chart
from lmmcli.engine.search.step import bounded_step

Objective = Callable[[Array], Derivatives]

# Gains.
NEAR = 1.0  # within a standard error of the optimum, the Hessian beats the expected information
CONVERGED = 1e-13  # the estimates are then within 1e-6 standard errors
_ROUGHLY_CONVERGED = 1e-8  # 1e-4 standard errors, for steps that converge only linearly or have stalled
_GOOD_AT_LAST_ITERATION = 1e-7
_GOOD_WITHOUT_DESCENT = 1e-5  # where no step lowers -2l any more
_NOISE_AT_STALL, _NOISE_WITHOUT_DESCENT = 10, 100  # a gain may be this many times the rounding error of -2l there
_STALL_RATIO = 0.7  # Newton's gain shrinks far faster than this, unless it is all rounding error

# Iterations.
_MOST_ITERATIONS = 200
SCORING_ITERATIONS = 8  # after these, scoring has shown itself slow, and Newton takes over even if not near
_ASKED_SCORING_ITERATIONS = 40  # the same for `optimizer: fisher`
_AVERAGE_ITERATIONS = 15  # after these, the exact matrices are worth their cost

# The line search.
_MOST_HALVINGS = 30
TRUSTED_HALVINGS = 8  # a step that is shorter still counts only if -2l really falls
SUFFICIENT_FALL = 0.02  # of the fall that the slope promises (Armijo's condition)
TINY_GAIN, SLACK = 1e-6, 1e-7  # at such a gain the gradient is surer than -2l, which may rise by the slack

ZERO_VARIANCE = 1e-12  # of the residual variance: a variance below this is on the boundary
_WIDE = 250  # columns of W, or rows of a block, past which the expected information costs several iterations
_NO_INFORMATION = 1e-14  # see `dormant`
_EMPTY_PART = 1e-9  # degrees of freedom: a part of V with fewer has no scale to correct
_SECANT_RANGE = 5.0  # a secant that differs from the average information by a larger factor is not trusted


class Minimum(NamedTuple):
    point: Derivatives
    iterations: int
    converged: bool
    wall_stiffness: Array | None = None  # where it lies on a wall, what holds it there; see barrier.py


class _Step(NamedTuple):
    chart: Chart
    change: Array  # in the chart's coordinates
    gain: float
    exact: bool  # it rests on the expected information or the Hessian
    newton: bool  # it rests on the Hessian


class _Memory(NamedTuple):
    """Of the last iteration. The point itself is let go, since it may be large."""

    theta: Array
    gradient: Array
    gain: float


def is_costly(point: Derivatives) -> bool:
    """Whether the expected information and the Hessian cost several times as much as the rest of an iteration."""
    plan = point.plan
    return plan.sparsity is not None or max(plan.c, plan.largest_block) > _WIDE


def dormant(point: Derivatives, information: Array, least: float) -> Array:
    """The parameters that have no effect at this theta, as a correlation has none beside a variance of zero.

    `least` is about the degrees of freedom that a parameter must rest on. A variance or covariance is never dormant: V
    has a slope in it even at zero, and the search must be free to leave from there.
    """
    space = point.plan.model.space
    sizes = np.maximum(np.abs(point.theta), space.units(space.residual_variance(point.theta)))
    return (information.diagonal() * sizes**2 < least) & (space.degree < 2)


def minimise(
    objective: Objective,
    point: Derivatives,
    floor: float,
    held: Array,
    fisher: bool = False,
    most: int = _MOST_ITERATIONS,
) -> Minimum:
    """`floor` bounds R's variances, and the parameters in `held` stay as they are. `fisher` asks for scoring."""
    last = _Memory(point.theta, np.zeros(0), np.inf)
    for iteration in range(most):
        step = _next_step(point, last, iteration, floor, held, fisher)
        if _has_converged(step, last.gain, point.noise):
            return Minimum(point, iteration, converged=True)
        better = _line_search(objective, point, step)
        if better is None:
            return Minimum(
                point, iteration, converged=step.gain < _GOOD_WITHOUT_DESCENT + _NOISE_WITHOUT_DESCENT * point.noise
            )
        last = _Memory(point.theta, point.gradient, step.gain)
        point = better
    return Minimum(point, most, converged=last.gain < _GOOD_AT_LAST_ITERATION)


def _next_step(point: Derivatives, last: _Memory, iteration: int, floor: float, held: Array, fisher: bool) -> _Step:
    space = point.plan.model.space
    exact = fisher or not is_costly(point) or iteration >= _AVERAGE_ITERATIONS
    metric = point.expected if exact else _corrected_average(point, last)
    zero = ZERO_VARIANCE * space.residual_variance(point.theta)
    chart = Chart(space, point.theta, point.gradient, metric, zero, floor)
    free = chart.is_open_downhill & ~held
    if not space.linear:
        free &= ~dormant(point, metric, _NO_INFORMATION)
    local_metric = chart.local(metric)

    def step_by(matrix: Array, newton: bool) -> _Step:
        change = bounded_step(chart, matrix, free, local_metric if newton else None)
        return _Step(chart, change, -float(chart.gradient.dot(change)), exact, newton)

    if fisher:
        newton_is_due = iteration >= _ASKED_SCORING_ITERATIONS
    else:
        newton_is_due = exact and (last.gain < NEAR or iteration >= SCORING_ITERATIONS)
    if not newton_is_due:
        scoring = step_by(local_metric, newton=False)
        has_come_near = exact and not fisher and CONVERGED < scoring.gain < NEAR
        if not has_come_near:
            return scoring
    return step_by(chart.local(point.hessian), newton=True)


def _has_converged(step: _Step, last_gain: float, noise: float) -> bool:
    if step.gain < (CONVERGED if step.exact else _ROUGHLY_CONVERGED):
        return True
    stalled = step.newton and step.gain > _STALL_RATIO * last_gain
    return stalled and step.gain < _ROUGHLY_CONVERGED + _NOISE_AT_STALL * noise


def _line_search(objective: Objective, point: Derivatives, step: _Step) -> Derivatives | None:
    """The point at the longest of step, step / 2, step / 4 ... that lowers -2l enough, if there is one."""
    slack = point.noise + (SLACK if step.gain < TINY_GAIN else 0)
    for halvings in range(_MOST_HALVINGS):
        share = 0.5**halvings
        try:
            trial = objective(step.chart.move(share * step.change))
        except np.linalg.LinAlgError:  # no covariance matrix lies there
            continue
        if trial.value <= point.value - SUFFICIENT_FALL * share * step.gain + slack:
            is_progress = halvings < TRUSTED_HALVINGS or trial.value < point.value - slack
            return trial if is_progress else None
    return None


def _corrected_average(point: Derivatives, last: _Memory) -> Array:
    """The average information, made safe far from the optimum and quick near it.

    For one variance it is the expected information times y'P V_r P y / tr(P V_r), so from too small a start it would
    only double the variance in each step. That ratio is divided out, for each part of V as a whole. Near the optimum,
    the change in the gradient over the last step adds a secant (BFGS) correction.
    """
    space = point.plan.model.space
    # A change of unit by u multiplies each parameter by u^degree, and V by u^2. Differentiating at u = 1 shows that
    # sum_r euler_r V_r, over the parameters of a part, is that part of V.
    euler = point.theta * space.degree / 2
    quadratics = point.quadratic * euler
    traces = quadratics + point.gradient * euler
    scale = np.ones(space.size)
    for _, where in space.parts:
        trace, quadratic = traces[where].sum(), quadratics[where].sum()
        if min(trace, quadratic) > _EMPTY_PART:
            scale[where] = np.sqrt(trace / quadratic)
    A = point.average * scale * scale[:, None]
    if last.gain < NEAR:
        moved = point.theta - last.theta
        observed = point.gradient - last.gradient
        predicted = A @ moved
        if moved @ predicted / _SECANT_RANGE < moved @ observed < moved @ predicted * _SECANT_RANGE:
            A = A + np.outer(observed, observed) / (moved @ observed)
            A -= np.outer(predicted, predicted) / (moved @ predicted)
    return A
