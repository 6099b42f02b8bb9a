"""Minimise -2 log likelihood from one start: Fisher or average-information steps, then Newton's, within the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.likelihood.information import Derivatives
from lmmcli.engine.search.chart import Chart
from lmmcli.linalg import cholesky, cholesky_solve, eigen

Objective = Callable[[Array], Derivatives]
_ITERATIONS = 200
_CLOSE = 1e-13
_WIDE = 250  # columns of W past which the expected information costs several iterations


class Minimum(NamedTuple):
    point: Derivatives
    iterations: int
    converged: bool


def is_wide(point: Derivatives) -> bool:
    return point.plan.c > _WIDE


def residual_variance(point: Derivatives) -> float:
    variances: list[float] = point.theta[point.plan.model.R_variances].tolist()
    return sum(variances) / len(variances)


def minimise(objective: Objective, point: Derivatives, floor: float, held: Array, fisher: bool = False) -> Minimum:
    """`floor` bounds R's variances, and the parameters in `held` stay as they are.

    `gain`, twice what the next step should still gain, is about the squared distance to the optimum in standard errors.
    """
    model, gain, previous = point.plan.model, np.inf, None
    for iteration in range(_ITERATIONS):
        exact = not is_wide(point) or fisher or iteration >= 15
        metric = point.expected if exact else _scaled_average(point, previous if gain < 1 else None)
        chart = Chart(model, point.theta, point.gradient, metric, 1e-12 * residual_variance(point), floor)
        g, last = chart.gradient, gain
        room_downhill: Array = np.where(g > 0, chart.lower < 0, chart.upper > 0)
        free = chart.movable & room_downhill & ~held
        newton = exact and (iteration >= 40 if fisher else last < 1 or iteration >= 8)
        if not newton:
            step = _bounded_step(chart, chart.local(metric), free)
            newton = exact and not fisher and _CLOSE < -float(g.dot(step)) < 1
        if newton:
            step = _bounded_step(chart, chart.local(point.hessian), free, chart.local(metric))
        gain = -float(g.dot(step))
        if gain < (_CLOSE if exact else 1e-8) or (newton and 0.7 * last < gain < 1e-8 + 10 * point.noise):
            return Minimum(point, iteration, True)
        previous, better = (point.theta, point.gradient), _line_search(objective, point, chart, step, gain)
        if better is None:
            return Minimum(point, iteration, gain < 1e-5 + 100 * point.noise)
        point = better
    return Minimum(point, _ITERATIONS, gain < 1e-7)


def _line_search(
    objective: Objective, point: Derivatives, chart: Chart, step: Array, gain: float
) -> Derivatives | None:
    slack = point.noise + (1e-7 if gain < 1e-6 else 0)
    for halving in range(30):
        size = 0.5**halving
        try:
            trial = objective(chart.move(size * step))
        except np.linalg.LinAlgError:
            continue
        if trial.value <= point.value - 0.02 * size * gain + slack:
            return trial if halving < 8 or trial.value < point.value - slack else None
    return None


def _scaled_average(point: Derivatives, previous: tuple[Array, Array] | None) -> Array:
    """The average information, made safe far from the optimum and quick near it.

    For one variance it is the expected information times y'P V_r P y / tr(P V_r), so from too small a start it would
    only double the variance in each step. That ratio is divided out. `previous` adds a secant (BFGS) correction.
    """
    model, scale = point.plan.model, np.ones(len(point.theta))
    quadratic = point.quadratic * point.theta * model.scales
    trace = quadratic + point.gradient * point.theta * model.scales
    for _, where in model.parts:
        if min(trace[where].sum(), quadratic[where].sum()) > 1e-9:
            scale[where] = np.sqrt(trace[where].sum() / quadratic[where].sum())
    A = point.average * scale * scale[:, None]
    if previous:
        s, y = point.theta - previous[0], point.gradient - previous[1]
        if 0.2 * (s @ A @ s) < s @ y < 5 * (s @ A @ s):
            A = A + np.outer(y, y) / (s @ y) - np.outer(A @ s, A @ s) / (s @ A @ s)
    return A


def _bounded_step(chart: Chart, H: Array, free: Array, fallback: Array | None = None) -> Array:
    """Go towards the minimum of g's + s'Hs / 2, fixing each coordinate that meets its bound on the way.

    Where H is not positive definite, its eigenvalues relative to `fallback` are made positive.
    """
    step, index = np.zeros(len(free)), free.nonzero()[0]
    if not len(index):
        return step
    g, lower, upper = chart.gradient[index], chart.lower[index], chart.upper[index]
    H = H.take(index, 0).take(index, 1)
    H.flat[:: len(H) + 1] *= 1 + 1e-11  # so that directions which the data do not identify stay put
    try:
        factor = cholesky(H)
    except np.linalg.LinAlgError:
        H = _make_positive(H, None if fallback is None else fallback[index][:, index])
        factor = cholesky(H)
    x, target, moving = step[index], cholesky_solve(factor, -g), free[index]
    while np.count_nonzero(outside := (target < lower) | (target > upper)):
        wall = target.clip(lower, upper)
        shares = np.where(outside, (wall - x) / (target - x), np.inf)
        first = shares.argmin()
        x = (x + shares[first] * (target - x)).clip(lower, upper)
        x[first], moving[first] = wall[first], False
        target, pull = x.copy(), g + H.dot(x * ~moving)
        target[moving] = cholesky_solve(cholesky(H[moving][:, moving]), -pull[moving])
    step[index] = target
    return step


def _make_positive(H: Array, metric: Array | None) -> Array:
    size = np.sqrt(np.maximum(np.abs((H if metric is None else metric).diagonal()), 1e-300))
    values, vectors = eigen(np.eye(len(H)) if metric is None else metric / size / size[:, None])
    root = np.sqrt(np.maximum(values, 1e-10))
    whitening = vectors / root / size[:, None]
    values, turn = eigen(whitening.T @ H @ whitening)
    half = size[:, None] * vectors * root @ turn * np.sqrt(np.maximum(np.abs(values), 0.02))
    return half @ half.T
