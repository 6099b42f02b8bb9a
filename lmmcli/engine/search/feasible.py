"""Starts that agree with held values."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.space import Space
from lmmcli.errors import FitError
from lmmcli.linalg import eigen

_ROUNDS = 500
# Shares of the mean eigenvalue.
_AIM = 0.05
_ENOUGH = 0.01


def feasible(space: Space, theta: Array) -> Array:
    """theta, with the free parameters moved where the held ones would leave a matrix indefinite.

    It projects in turn on the positive definite matrices and on those that the free parameters can give.
    """
    theta = space.with_held(theta)
    for wall in space.walls:
        free = wall.positions[~space.is_held[wall.where]]
        if len(free) == len(wall.positions):
            continue
        slopes = wall.whole.jacobian(theta[wall.where])[~space.is_held[wall.where]]  # constant: a wall is linear
        for _ in range(_ROUNDS):
            d, U = eigen(wall.matrix(theta))
            if d[0] > _ENOUGH * d.mean() or not len(free):
                break
            shortfall = U * np.maximum(_AIM * d.mean() - d, 0) @ U.T
            theta[free] += slopes @ shortfall.ravel() / (slopes * slopes).sum(axis=1)
        if not d[0] > 0:
            raise FitError("No covariance matrix has all the values under `hold`. Check them, or hold fewer.")
    return theta
