"""Profile likelihood limits, for a linear function of beta and for any smooth function of theta."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.fit import Fit
from lmmcli.engine.gaussian.fitting import fit_with_R_as_given
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.search.newton import minimise
from lmmcli.errors import FitError
from lmmcli.lazy import cached_property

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


class _Position(NamedTuple):
    """A point on a profile."""

    measure: float
    value: float  # -2l


def coefficient_limits(fit: Fit, l: Array, z: float) -> tuple[float, float]:
    """Where the ML -2l, minimised with l beta held fixed, has risen by z^2."""
    model = fit.model
    estimate = float(l @ fit.beta)
    plan = Plan(model.restricted(l[None]))
    unit_change = model.predict(l / (l @ l))  # in X beta, which raises l beta by 1
    residuals = fit.residuals - model.predict(fit.point.beta)

    def profile(target: float) -> _Position:
        y = residuals - (target - estimate) * unit_change
        return _Position(target, fit_with_R_as_given(plan, y, reml=False, start=fit.theta).value)

    return _limits(profile, _Position(estimate, fit.value), float(np.sqrt(l @ fit.Phi @ l)), z)


class _Pulled(Derivatives):
    """-2l + stiffness (measure - target)^2. Wherever its minimum is, that point lies on the measure's profile."""

    def __init__(self, fit: Fit, measure: Measure, target: float, stiffness: float, theta: Array) -> None:
        super().__init__(fit.plan, fit.point.data, theta, fit.reml)
        self._measure = measure
        measured, self._slope = measure(theta)
        if not np.isfinite(self._slope).all():
            raise np.linalg.LinAlgError
        self.position = _Position(measured, self.value)
        self._force = 2 * stiffness * (measured - target)
        self._spring = 2 * stiffness * np.outer(self._slope, self._slope)
        self.value += stiffness * (measured - target) ** 2

    @cached_property
    def gradient(self) -> Array:
        return super().gradient + self._force * self._slope

    @cached_property
    def expected(self) -> Array:
        return super().expected + self._spring

    @cached_property
    def average(self) -> Array:
        return super().average + self._spring

    @cached_property
    def hessian(self) -> Array:
        """2 average - expected already holds the spring once. The measure's own curvature is left to add."""
        steps = _DIFFERENCE_STEP * (np.abs(self.theta) + _SMALLEST_SIZE / np.sqrt(self.expected.diagonal()))
        slopes = np.array([self._measure(self.theta + step)[1] for step in np.diag(steps)])
        bend = (slopes - self._slope) / steps[:, None]
        return super().hessian + self._force * (bend + bend.T) / 2


def measure_limits(fit: Fit, measure: Measure, z: float, largest_step: float = np.inf) -> tuple[float, float]:
    """The same for a function of theta. A limit that the parameter space cuts short is its edge."""
    estimate, slope = measure(fit.theta)
    scale = min(float(np.sqrt(slope @ fit.expected_covariance @ slope)), largest_step)
    if not scale > 0:  # it is held, or has no effect here
        return np.nan, np.nan
    floor = _FLOOR * fit.space.residual_variance(fit.theta)
    held = fit.space.is_held
    visited = {estimate: fit.theta}

    def profile(target: float) -> _Position:
        objective = partial(_Pulled, fit, measure, target, _STIFFNESS / scale**2)
        on_the_way = (earlier for earlier in visited if (earlier - estimate) * (target - earlier) >= 0)
        nearest = min(on_the_way, key=lambda earlier: abs(earlier - target))
        found = minimise(objective, objective(visited[nearest]), floor, held)
        assert isinstance(found.point, _Pulled)
        if not found.converged:
            raise FitError("A step of the profile did not converge.")
        visited[target] = found.point.theta
        return found.point.position

    return _limits(profile, _Position(estimate, fit.value), scale, z)


def _limits(profile: Callable[[float], _Position], optimum: _Position, scale: float, z: float) -> tuple[float, float]:
    return _limit(profile, optimum, -scale, z), _limit(profile, optimum, scale, z)


def _limit(profile: Callable[[float], _Position], optimum: _Position, scale: float, z: float) -> float:
    """Step out from the optimum, in multiples of `scale`, until -2l has risen by z^2. NaN if that fails."""
    from scipy.optimize import brentq

    reached = {0.0: optimum}

    def excess(steps: float) -> float:
        """In the root of -2l, which is nearly linear in the steps."""
        if steps not in reached:
            try:
                reached[steps] = profile(optimum.measure + steps * scale)
            except (FitError, np.linalg.LinAlgError):  # far out, a variance may vanish; the limit is then nearer
                reached[steps] = _Position(np.nan, optimum.value + (2 * z) ** 2)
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
