"""-2 log likelihood at one value of all parameters, with its exact gradient.

At the mode, with h the leverages, and w' the slope of each row's w in its eta:

    c = h w'        s = H c        a = c - W s
    d/d beta = X' (a - 2 r)
    d/d G    = T - (Z'r) (Z'r - Z'a)'
    d/d phi  = -2 sum dl/d phi + h' dw/d phi + s' dr/d phi

Under REML, H and T have beta among the random effects. See "The Laplace engine" in docs/derivations.md.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lmmcli.arrays import Array, with_rows
from lmmcli.engine.laplace.curvature import Curvature, Prior, WithFixed
from lmmcli.engine.laplace.mode import Mode, ModeFinder
from lmmcli.engine.laplace.observations import Densities, Observations
from lmmcli.engine.laplace.parameters import JointSpace
from lmmcli.engine.laplace.plan import LaplacePlan
from lmmcli.engine.laplace.quadrature import Correction
from lmmcli.families.taylor import Taylor

_LOG_2PI = math.log(2 * math.pi)


class Problem(NamedTuple):
    """What stays the same throughout a search."""

    plan: LaplacePlan
    X: Array  # the plan's, less any columns that separation leaves no use for
    data: Observations
    space: JointSpace
    reml: bool
    points: int = 1  # of quadrature, in each dimension
    is_costly: bool = False

    def only(self, chosen: Array) -> "Problem":
        return self._replace(data=self.data.only(chosen))


class LaplacePoint:
    """The likelihood at one point, also for a cohort. Its value is infinite where there is no mode."""

    def __init__(self, problem: Problem, theta: Array, mode: Mode, value: Array | None = None) -> None:
        """`theta` is the whole of the search's parameters."""
        self.problem = problem
        self.space = problem.space
        self.is_costly = problem.is_costly
        self.theta = theta
        self.mode = mode
        if value is not None:
            self.value = value

    @classmethod
    def near(cls, problem: Problem, theta: Array, beta: Array, eta: Array) -> Self:
        """Return the objective at theta. The search for its mode starts from this eta, and under REML this beta."""
        space = problem.space
        space.require_within_walls(theta)
        prior = Prior(problem.plan, theta[..., space.theta])
        densities = Densities(problem.data, theta[..., space.phi])
        finder = ModeFinder(prior, densities, problem.X, moves_beta=problem.reml)
        mode, curvature = finder.find(beta if problem.reml else theta[..., space.beta], eta)
        point = cls(problem, theta, mode)
        point.prior = prior
        point.densities = densities
        if curvature:
            point.curvature = curvature
        return point

    def at(self, theta: Array) -> Self:
        return self.near(self.problem, theta, self.mode.beta, self.mode.eta)

    def only(self, chosen: Array) -> Self:
        return type(self)(self.problem.only(chosen), self.theta[chosen], self.mode.only(chosen), self.value[chosen])

    def replaced(self, chosen: Array, other: Self) -> Self:
        theta, value = with_rows(self.theta, chosen, other.theta), with_rows(self.value, chosen, other.value)
        return type(self)(self.problem, theta, self.mode.replaced(chosen, other.mode), value)

    @cached_property
    def prior(self) -> Prior:
        return Prior(self.problem.plan, self.theta[..., self.space.theta])

    @cached_property
    def densities(self) -> Densities:
        return Densities(self.problem.data, self.theta[..., self.space.phi])

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.prior, self.mode.w)

    @cached_property
    def with_fixed(self) -> WithFixed:
        return WithFixed(self.curvature, self.problem.X)

    @cached_property
    def _correction(self) -> Correction:
        return Correction(self.problem.points, self.densities, self.mode.eta, self.curvature)

    @cached_property
    def value(self) -> Any:
        mode, problem = self.mode, self.problem
        if not np.isfinite(mode.value + self.curvature.log_det).any():
            return np.full(mode.value.shape, np.inf)
        normalisers = np.broadcast_to(self.densities.normaliser.value, mode.eta.shape).sum(axis=-1)
        value = mode.value - 2 * normalisers + self.curvature.log_det
        if problem.reml:
            value = value + self.with_fixed.log_det - len(problem.X) * _LOG_2PI
        if problem.points > 1:
            value = value + self._correction.value
        return np.where(np.isfinite(value), value, np.inf)

    @property
    def noise(self) -> Array:
        return self.mode.noise

    @cached_property
    def at_mode(self) -> Taylor:
        """The kernels of the log densities, with all their derivatives."""
        return self.densities.kernel(self.mode.eta, 3, with_sides=True)

    @cached_property
    def gradient(self) -> Array:
        problem, space, density = self.problem, self.space, self.at_mode
        w, r = self.mode.w, self.mode.rho
        h, hat = self.curvature.leverages, self.curvature.hat
        in_G = list(self.curvature.traces)
        if problem.reml:
            whitened, hat = self.with_fixed.whitened, self.with_fixed.hat
            h = h + (whitened * whitened).sum(axis=0)
            in_G = [T - self._products(i, w * whitened, w * whitened).sum(axis=0) for i, T in enumerate(in_G)]
        in_eta: Array | float = 0.0
        in_sides: dict[str, Array] = {}
        if problem.points > 1:
            in_eta, in_w, in_sides, in_inner_G = self._correction.slopes()
            h = h + in_w
            in_G = [in_G[i] + in_inner_G[..., columns, columns] for i, columns in problem.plan.inner.items()]
        c = in_eta - h * density.derivative(3)
        s = hat(c)
        a = c - w * s

        gradient = np.zeros(self.theta.shape)
        for i, part in enumerate(space.G_parts):
            slope = in_G[i] + self._products(i, a - r, r)
            G = part.whole
            gradient[..., part.where] = slope[..., G.rows, G.columns] @ G.jacobian(self.theta[..., part.where]).T
        for predictor in problem.data.predictors:
            name = predictor.side.name
            of_density = density.derivative(0, name) + self.densities.normaliser.derivative(0, name)
            of_rows = s * density.derivative(1, name) - h * density.derivative(2, name) - 2 * of_density
            of_rows += in_sides.get(name, 0.0)
            gradient[..., space.phi][..., predictor.where] += of_rows @ predictor.columns(w.shape[-1]).T
        if not problem.reml:
            gradient[..., space.beta] = (a - 2 * r) @ problem.X.T
        return gradient

    def _products(self, i: int, one: Array, other: Array) -> Array:
        """Return the derivative of one' Z G Z' other in the G of effect i, (..., k, k)."""
        plan = self.problem.plan
        products = np.einsum("a...g,b...g->...ab", plan.effects[i].project(one), plan.related_sums(i, other))
        return (products + products.mT) / 2
