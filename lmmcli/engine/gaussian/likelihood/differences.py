"""The Hessian as differences of the exact gradient, where the factor has no whole inverse to give it."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.likelihood.likelihood import Point
from lmmcli.heartbeat import beat

# Of a parameter's size. The Hessian is then good to about as much, and the gradient's rounding error is still far less.
_STEP = 1e-6


def hessian_by_differences(point: Point, average: Array, quadratic: Array) -> Array:
    """`average` is the average information, and `quadratic` is y'P V_r P y."""
    space, theta = point.plan.model.space, point.theta
    standard_errors = 1 / np.sqrt(np.maximum(average.diagonal(), np.finfo(float).tiny))
    sizes = np.maximum(np.abs(theta), np.minimum(space.units(space.residual_variance(theta)), standard_errors))
    steps = np.diag(_STEP * sizes * np.where(theta + _STEP * sizes < space.upper, 1, -1))
    for structure, where in space.cones:  # a covariance moves with its two variances, so that G stays semidefinite
        covariances = np.arange(where.start + structure.n_variances, where.stop)
        one, other = (where.start + variances for variances in structure.variances_of)
        steps[covariances, covariances] = _STEP * np.sqrt(sizes[one] * sizes[other])
        steps[covariances, one] = steps[one, one]
        steps[covariances, other] = steps[other, other]
    changes = np.zeros_like(steps)
    # A change of the response's unit multiplies V by a number, and its effect on the gradient is known. That
    # direction stands in for the best-determined variance of R.
    of_unit = theta * space.degree / 2
    spared = np.argmax(np.abs(of_unit) / standard_errors * ~space.in_G)
    for position, (step, change) in enumerate(zip(steps, changes)):
        if position == spared and of_unit[spared] and not space.in_G[spared]:
            step[:] = _STEP * of_unit
            change[:] = _STEP * (quadratic - point.gradient * space.degree / 2)
            continue
        try:
            change[:] = _gradient(point, theta + step) - point.gradient
        except np.linalg.LinAlgError:  # it lies at a wall
            change[:] = point.gradient - _gradient(point, theta - step)
    H = np.linalg.solve(steps, changes)
    return (H + H.T) / 2


def _gradient(point: Point, theta: Array) -> Array:
    beat()
    return Point(point.plan, point.data, theta, point.reml).gradient
