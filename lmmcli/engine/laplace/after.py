"""What follows from a generalised fit on its rows: predicted effects, and draws."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lmmcli.arrays import Array, apply
from lmmcli.engine.algebra.levels import crossed_level_blocks, level_scores
from lmmcli.engine.laplace.curvature import Curvature
from lmmcli.engine.laplace.fit import LaplaceFit
from lmmcli.engine.laplace.objective import Laplace
from lmmcli.engine.sampling import EffectSampler
from lmmcli.linalg import square_root

_STEPS_BY_QUADRATURE = 3


class LaplaceProjector:
    """What predictions ask of `Projector`, with V^-1 = W - W H W at the mode."""

    def __init__(self, fit: LaplaceFit) -> None:
        self.fit = fit
        self.model = fit.model
        self._curvature = fit.point.curvature
        self.a = fit.point.mode.rho

    def _solve(self, values: Array) -> Array:
        weighted = self._curvature.w * values
        return weighted - self._curvature.w * self._curvature.hat(weighted)

    @cached_property
    def _solved_X(self) -> Array:
        return self._solve(self.fit.plan.X)

    @cached_property
    def F(self) -> Array:
        """V^-1 X Phi, stored as (p, n)."""
        return self.fit.Phi @ self._solved_X

    def project(self, values: Array) -> Array:
        """Return P times each of the (d, n) rows."""
        return self._solve(values) - values @ self._solved_X.T @ self.F

    def level_scores(self, i: int) -> Array:
        return level_scores(self.model.effects[i], self.model.z[i], self.a)

    def level_blocks(self, i: int, fixed: bool) -> Array:
        plan, effect = self.fit.plan, self.model.effects[i]
        if i in plan.inner:
            blocks = self._curvature.inner_T[plan.inner[i], plan.inner[i]][:, :, effect.levels]
        else:
            assert plan.crossed
            blocks = crossed_level_blocks(plan.crossed, i, effect, self._curvature.factor.of_V)
        if fixed:
            for column in square_root(self.fit.Phi).T @ self._solved_X:
                scores = level_scores(effect, effect.z, column)
                blocks = blocks - scores[:, None] * scores
        return blocks


class LaplaceSampler:
    """Draws new random effects, and then a response from the family."""

    def __init__(self, fit: LaplaceFit, beta: Array) -> None:
        self._data = fit.data
        self._values = fit.values
        self._fixed = beta @ fit.plan.X + fit.data.offset
        self._effects = EffectSampler(fit.model, fit.theta)

    def draw(self, rng: np.random.Generator) -> Array:
        eta = self._data.settle(self._fixed + self._effects.draw(rng))
        return self._data.family.draw(rng, self._data.trials, eta, self._values)


def eta_given_data(fit: LaplaceFit, rng: np.random.Generator) -> Array:
    """Return eta with the random effects drawn from their distribution given the data.

    At such a draw the rows are independent and follow the family, which at the modes they do not (Waagepetersen 2006).
    The distribution is Laplace's normal one, moved from the mode to the mean by the first term of its skewness.
    """
    point = fit.point
    if not fit.model.effects:
        return fit.eta
    w = point.mode.w
    curvature = point.curvature if (w >= 0).all() else Curvature(point.prior, np.maximum(w, 0))
    prior = EffectSampler(fit.model, fit.theta).draw(rng)
    pull = curvature.w * prior + np.sqrt(curvature.w) * rng.standard_normal(w.shape[-1])
    skew = point.curvature.hat(point.curvature.leverages * point.at_mode.derivative(3)) / 2
    return fit.data.settle(point.mode.eta + skew + prior - curvature.hat(pull))


def steps_by_quadrature(fit: LaplaceFit, points: int) -> Iterator[tuple[Array, Array]]:
    """Yield beta and theta after each of a few steps from Laplace's optimum towards that of quadrature.

    They are Newton's steps with the fit's own Hessian.
    """
    point = Laplace(fit.point.problem._replace(points=points), fit.point.theta, fit.point.mode)
    point.curvature = fit.point.curvature
    space = point.space
    for _ in range(_STEPS_BY_QUADRATURE):
        theta = space.nearest(point.theta - apply(fit.covariance, np.nan_to_num(point.gradient)) / 2)
        yield fit.beta_of(theta[..., space.beta]), theta[..., space.theta]
        point = point.at(theta)
