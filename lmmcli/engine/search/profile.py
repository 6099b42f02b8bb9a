"""Profile likelihood limits, for any smooth function of the parameters of an objective."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.search.newton import minimise
from lmmcli.engine.search.objective import Objective, Penalised, Penalty
from lmmcli.errors import FitError

Measure = Callable[[Array], tuple[float, Array]]  # a function of theta, and its gradient

_STIFFNESS = 30  # of the spring, against 1 for the likelihood: it then pulls the measure nearly to its target
_FLOOR = 1e-10  # of the residual variance: how low a variance of R may be pulled
_DIFFERENCE_STEP = 1e-7  # of a parameter: about the root of the machine's precision, as suits a forward difference
_SMALLEST_SIZE = 1e-3  # standard errors: the size that a parameter of zero counts as having, for that step

# Distances along the profile, in standard errors.
_GROWTH = 2.2  # from one trial to the next
_FARTHEST = 1e9
_STOPPED = 1e-7  # a profile that moves less between two trials has met the edge of the parameter space
_AT_EDGE = 1e-3
_PRECISION = 1e-6  # of a limit
_ACCEPTED = 1e-3  # the miss, in the root of -2l, above which the profile has jumped and has no limit there


class Position(NamedTuple):
    """A point on a profile."""

    measure: float
    value: float  # -2l


def _spring(measure: Measure, target: float, stiffness: float, point: Objective) -> Penalty:
    """Return stiffness (measure - target)^2. Wherever it has its minimum together with -2l lies on the profile."""
    measured, slope = measure(point.theta)
    if not np.isfinite(slope).all():
        raise np.linalg.LinAlgError
    force = 2 * stiffness * (measured - target)
    spring = 2 * stiffness * np.outer(slope, slope)

    def bend() -> Array:
        """Return the part of the Hessian that comes from the measure's own curvature."""
        steps = _DIFFERENCE_STEP * (np.abs(point.theta) + _SMALLEST_SIZE / np.sqrt((point.metric + spring).diagonal()))
        slopes = np.array([measure(point.theta + step)[1] for step in np.diag(steps)])
        curvature = (slopes - slope) / steps[:, None]
        return force * (curvature + curvature.T) / 2

    return Penalty(stiffness * (measured - target) ** 2, force * slope, spring, bend)


def measure_limits(
    optimum: Objective, covariance: Array, measure: Measure, z: float, largest_step: float = np.inf
) -> tuple[float, float]:
    """Return where the measure's profile has risen by z^2. A limit that the parameter space cuts short is its edge.

    `covariance` is that of theta, and sets the length of the steps.
    """
    estimate, slope = measure(optimum.theta)
    scale = min(float(np.sqrt(slope @ covariance @ slope)), largest_step)
    if not scale > 0:  # it is held, or has no effect here
        return np.nan, np.nan
    floor = _FLOOR * optimum.space.residual_variance(optimum.theta)
    visited = {estimate: optimum.theta}

    def profile(target: float) -> Position:
        on_the_way = (earlier for earlier in visited if (earlier - estimate) * (target - earlier) >= 0)
        nearest = min(on_the_way, key=lambda earlier: abs(earlier - target))
        pulled = Penalised(optimum.at(visited[nearest]), partial(_spring, measure, target, _STIFFNESS / scale**2))
        found = minimise(pulled, floor, optimum.space.is_held)
        if not found.converged:
            raise FitError("A step of the profile did not converge.")
        visited[target] = found.point.theta
        return Position(measure(found.point.theta)[0], found.point.plain.value)

    return profile_limits(profile, Position(estimate, optimum.value), scale, z)


def profile_limits(
    profile: Callable[[float], Position], optimum: Position, scale: float, z: float
) -> tuple[float, float]:
    return _limit(profile, optimum, -scale, z), _limit(profile, optimum, scale, z)


def _limit(profile: Callable[[float], Position], optimum: Position, scale: float, z: float) -> float:
    """Step out from the optimum, in multiples of `scale`, until -2l has risen by z^2. NaN if that fails."""
    from scipy.optimize import brentq

    reached = {0.0: optimum}

    def excess(steps: float) -> float:
        """Return the miss in the root of -2l, which is nearly linear in the steps."""
        if steps not in reached:
            try:
                reached[steps] = profile(optimum.measure + steps * scale)
            except (FitError, np.linalg.LinAlgError):  # far out, a variance may vanish; the limit is then nearer
                reached[steps] = Position(np.nan, optimum.value + (2 * z) ** 2)
        return float(np.sqrt(max(reached[steps].value - optimum.value, 0))) - z

    inside, outside = 0.0, z / 2
    while excess(outside) < 0:
        measure = reached[outside].measure
        if abs(measure - reached[inside].measure) < _STOPPED * abs(scale):
            edges = (edge for edge in (0.0, -1.0, 1.0) if abs(measure - edge) < _AT_EDGE * abs(scale))
            return next(edges, np.nan)
        if outside > _FARTHEST:
            return np.nan
        inside, outside = outside, _GROWTH * outside
    steps = brentq(excess, inside, outside, xtol=_PRECISION, rtol=_PRECISION, maxiter=30, disp=False)
    return reached[steps].measure if abs(excess(steps)) < _ACCEPTED else np.nan
