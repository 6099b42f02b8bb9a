"""Reach an optimum at which a structure is singular, where its bounds do not say where that is.

A Toeplitz G, or an unstructured R beside a random term, may be best on the edge of the positive definite matrices. A
plain search stops where it first meets that wall. Adding -mu log|Sigma| keeps it off the wall and lets it slide along,
and as mu shrinks the minimum nears the true one. See "Walls" in docs/derivations.md.
"""

from functools import partial

import numpy as np

from lmmcli.engine.search.newton import Minimum, minimise
from lmmcli.engine.search.objective import AnyObjective, Objective, Penalised, Penalty
from lmmcli.linalg import cholesky, cholesky_inverse

_STRENGTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # -2l ends within the last of its minimum, for each zero eigenvalue
_STILL_FALLING = 1e-2  # in the last stage. A bounded likelihood gains about 1e-5 there, and an unbounded one over 2


def _barrier(mu: float, point: Objective) -> Penalty:
    """Return -mu log|Sigma|, summed over the walls. Raises LinAlgError beyond one.

    The walls are linear, so with B_r = Sigma^-1 Sigma_r its gradient is -mu tr(B_r), and its Hessian mu tr(B_r B_s).
    """
    theta = point.theta
    value, gradient, stiffness = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
    for wall in point.space.walls:
        L = cholesky(wall.matrix(theta))
        B = cholesky_inverse(L) @ wall.whole.jacobian(theta[wall.where]).reshape(-1, *L.shape)
        value -= 2 * mu * float(np.log(L.diagonal()).sum())
        gradient[wall.where] = -mu * np.trace(B, axis1=1, axis2=2)
        stiffness[wall.where, wall.where] = mu * np.tensordot(B, B, ((1, 2), (2, 1)))
    return Penalty(value, gradient, stiffness)


def minimise_within_walls(point: AnyObjective, floor: float, strongest: float = np.inf) -> Minimum[AnyObjective]:
    """Return the minimum from a point that lies inside the walls. Raises LinAlgError if it does not."""
    iterations = 0
    values = []
    for mu in [strength for strength in _STRENGTHS if strength <= strongest]:
        found = minimise(Penalised(point, partial(_barrier, mu)), floor, point.space.is_held)
        point = found.point.plain
        iterations += found.iterations
        values.append(point.value)
    converged = found.converged and values[-2] - values[-1] < _STILL_FALLING
    return Minimum(point, iterations, converged, found.point.penalty.stiffness)
