"""Profile likelihood limits, for a linear function of beta and for any smooth function of theta."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.fit import Fit
from lmmcli.engine.likelihood.information import Derivatives
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.search.newton import minimise, residual_variance
from lmmcli.engine.search.optimize import fit_plan
from lmmcli.errors import FitError
from lmmcli.lazy import cached_property

Measure = Callable[[Array], tuple[float, Array]]  # a function of theta, and its gradient
Profile = Callable[[float], tuple[float, float]]  # a target gives a point of the profile: its position and -2l


def coefficient_limits(fit: Fit, l: Array, z: float) -> tuple[float, float]:
    """Where the ML -2l, minimised with l beta held fixed, has risen by z^2."""
    model, estimate = fit.model, float(l @ fit.beta)
    plan, unit = Plan(model.restricted(l[None])), model.predict(l / (l @ l))
    residuals = fit.residuals - model.predict(fit.point.b[fit.plan.q :])

    def profile(target: float) -> tuple[float, float]:
        return target, fit_plan(plan, residuals - (target - estimate) * unit, False, fit.theta).value

    scale = float(np.sqrt(l @ fit.Phi @ l))
    return _limit(profile, estimate, -scale, fit.value, z), _limit(profile, estimate, scale, fit.value, z)


class _Pulled(Derivatives):
    """-2l + stiffness (measure - target)^2. Wherever its minimum is, that point lies on the measure's profile."""

    def __init__(self, fit: Fit, measure: Measure, target: float, stiffness: float, theta: Array) -> None:
        super().__init__(fit.plan, fit.point.data, theta, fit.reml)
        self.measure, self.likelihood = measure, self.value
        self.position, self.slope = measure(theta)
        if not np.isfinite(self.slope).all():
            raise np.linalg.LinAlgError
        self.force = 2 * stiffness * (self.position - target)
        self.spring = 2 * stiffness * np.outer(self.slope, self.slope)
        self.value += stiffness * (self.position - target) ** 2

    @cached_property
    def gradient(self) -> Array:
        return super().gradient + self.force * self.slope

    @cached_property
    def expected(self) -> Array:
        return super().expected + self.spring

    @cached_property
    def average(self) -> Array:
        return super().average + self.spring

    @cached_property
    def hessian(self) -> Array:
        steps = 1e-7 * (np.abs(self.theta) + 1e-3 / np.sqrt(self.expected.diagonal()))
        bend = np.array([(self.measure(self.theta + step)[1] - self.slope) for step in np.diag(steps)]) / steps[:, None]
        return super().hessian + self.force * (bend + bend.T) / 2


def measure_limits(fit: Fit, measure: Measure, z: float, largest_step: float = np.inf) -> tuple[float, float]:
    """The same for a function of theta. A limit that the parameter space cuts short is its edge."""
    estimate, slope = measure(fit.theta)
    scale = min(float(np.sqrt(slope @ fit.expected_covariance @ slope)), largest_step)
    floor, held = 1e-10 * residual_variance(fit.point), np.zeros(len(slope), bool)
    visited = {estimate: fit.theta}

    def profile(target: float) -> tuple[float, float]:
        objective = partial(_Pulled, fit, measure, target, 30 / scale**2)
        nearest = min((t for t in visited if (t - estimate) * (target - t) >= 0), key=lambda t: abs(t - target))
        found = minimise(objective, objective(visited[nearest]), floor, held)
        assert isinstance(found.point, _Pulled)
        if not found.converged:
            raise FitError("A step of the profile did not converge.")
        visited[target] = found.point.theta
        return found.point.position, found.point.likelihood

    return _limit(profile, estimate, -scale, fit.value, z), _limit(profile, estimate, scale, fit.value, z)


def _limit(profile: Profile, estimate: float, scale: float, minimum: float, z: float) -> float:
    """Step out from the estimate, in the direction of `scale`, until -2l has risen by z^2. NaN if it fails."""
    from scipy.optimize import brentq

    known = {0.0: (estimate, -z)}

    def excess(steps: float) -> float:
        if steps not in known:
            try:
                position, value = profile(estimate + steps * scale)
                known[steps] = position, float(np.sqrt(max(value - minimum, 0))) - z
            except (FitError, np.linalg.LinAlgError):  # far out, a variance may vanish; the limit is then nearer
                known[steps] = np.nan, z
        return known[steps][1]

    inside, outside = 0.0, z / 2
    while excess(outside) < 0:
        if abs(known[outside][0] - known[inside][0]) < 1e-7 * abs(scale):
            edges = (edge for edge in (0.0, -1.0, 1.0) if abs(known[outside][0] - edge) < 1e-3 * abs(scale))
            return next(edges, np.nan)  # it has stopped moving, at the edge of the parameter space
        if outside > 1e9:
            return np.nan
        inside, outside = outside, 2.2 * outside
    root = brentq(excess, inside, outside, xtol=1e-6, rtol=1e-6, maxiter=30, disp=False)
    return known[root][0] if abs(excess(root)) < 1e-3 else np.nan
