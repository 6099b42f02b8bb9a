"""Reach an optimum at which a structure is singular, where its bounds do not say where that is.

A Toeplitz G, or an unstructured R beside a random term, may be best on the edge of the positive definite matrices. A
plain search stops where it first meets that wall. Adding -mu log|Sigma| keeps it off the wall and lets it slide along,
and as mu shrinks the minimum nears the true one. See "Walls" in docs/derivations.md.
"""

from functools import partial

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.plan.plan import Data, Plan
from lmmcli.engine.search.newton import Minimum, minimise
from lmmcli.engine.space import Part
from lmmcli.lazy import cached_property
from lmmcli.linalg import cholesky, cholesky_inverse

_STRENGTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # -2l ends within the last of its minimum, for each zero eigenvalue
_STILL_FALLING = 1e-2  # in the last stage. A bounded likelihood gains about 1e-5 there, and an unbounded one over 2


class _Fenced(Derivatives):
    """-2l - mu log|Sigma|, summed over the walls."""

    def __init__(self, plan: Plan, data: Data, reml: bool, mu: float, theta: Array) -> None:
        super().__init__(plan, data, theta, reml)
        self.likelihood = self.value
        self._mu = mu
        self._inverses: list[tuple[Part, Array]] = []
        for wall in plan.model.space.walls:
            L = cholesky(wall.matrix(theta))
            self.value -= 2 * mu * float(np.log(L.diagonal()).sum())
            self._inverses.append((wall, cholesky_inverse(L)))

    @cached_property
    def _ratios(self) -> list[tuple[Part, Array]]:
        """Sigma^-1 Sigma_r, for each wall. The walls are linear, so that is all that their derivatives need."""
        return [
            (wall, inverse @ wall.whole.jacobian(self.theta[wall.where]).reshape(-1, *inverse.shape))
            for wall, inverse in self._inverses
        ]

    @cached_property
    def stiffness(self) -> Array:
        """The barrier's Hessian, mu tr(Sigma^-1 Sigma_r Sigma^-1 Sigma_s)."""
        H = np.zeros((len(self.theta), len(self.theta)))
        for wall, ratios in self._ratios:
            H[wall.where, wall.where] = self._mu * np.tensordot(ratios, ratios, ((1, 2), (2, 1)))
        return H

    @cached_property
    def gradient(self) -> Array:
        gradient = super().gradient.copy()
        for wall, ratios in self._ratios:
            gradient[wall.where] -= self._mu * np.trace(ratios, axis1=1, axis2=2)
        return gradient

    # The Hessian is 2 average - expected + curvature, and so gets the stiffness once.
    @cached_property
    def expected(self) -> Array:
        return super().expected + self.stiffness

    @cached_property
    def average(self) -> Array:
        return super().average + self.stiffness


def minimise_within_walls(start: Derivatives, floor: float, strongest: float = np.inf) -> Minimum:
    """From a start that lies inside them. Raises LinAlgError if it does not."""
    plan, data, reml = start.plan, start.data, start.reml
    theta, iterations = start.theta, 0
    values = []
    for mu in [strength for strength in _STRENGTHS if strength <= strongest]:
        objective = partial(_Fenced, plan, data, reml, mu)
        found = minimise(objective, objective(theta), floor, plan.model.space.is_held)
        assert isinstance(found.point, _Fenced)
        theta = found.point.theta
        iterations += found.iterations
        values.append(found.point.likelihood)
        stiffness = found.point.stiffness
    converged = found.converged and values[-2] - values[-1] < _STILL_FALLING
    return Minimum(Derivatives(plan, data, theta, reml), iterations, converged, stiffness)
