"""How the variance of a row, on average over the rows, divides among the covariance parameters."""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import Fit


class Contributions(NamedTuple):
    """To the mean diagonal of V."""

    random: Array  # s_u
    residual: Array  # s_e
    each: Array  # for each parameter in the user's terms. With a slope far from zero, these are huge and cancel


def contributions(fit: Fit) -> Contributions:
    """By Euler's theorem.

    Each part of V grows with the square of the response's unit. So it is the sum, over its
    parameters, of parameter times derivative times half the parameter's power of that unit.
    """
    model, theta = fit.model, fit.theta
    in_R = ~fit.space.in_G
    slopes = fit.mean_slopes() * fit.space.degree / 2
    each = theta * slopes
    random, residual = each[..., ~in_R].sum(axis=-1), each[..., in_R].sum(axis=-1)
    for effect, (structure, where) in zip(model.effects, model.G_parts):
        if not structure.diagonal:  # the user's columns may be other combinations than the engine's
            to_user = effect.user_jacobian()
            each[..., where] = (theta[..., where] @ to_user.T) * (slopes[..., where] @ np.linalg.inv(to_user))
    return Contributions(random, residual, each)
