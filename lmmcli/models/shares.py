"""How the variance of a row, on average over the rows, divides among the covariance parameters."""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, diagonal, diagonal_matrix
from lmmcli.covariance.linear import Entrywise
from lmmcli.engine import MixedFit
from lmmcli.linalg import eigen


class Contributions(NamedTuple):
    """To the mean diagonal of V."""

    random: Array  # s_u
    residual: Array  # s_e
    each: Array  # for each parameter in the user's terms
    is_centred: Array  # for each random effect: its parts are those of `_in_turn`


def contributions(fit: MixedFit, is_centred: Array | None = None) -> Contributions:
    """Return what each parameter contributes to the mean diagonal of V, by Euler's theorem.

    Each part of V grows with the square of the response's unit. So it is the sum, over its
    parameters, of parameter times derivative times half the parameter's power of that unit.

    With a slope far from zero those parts are huge, and cancel. A term is centred if one exceeds the whole variance,
    or as `is_centred` says.
    """
    model, theta = fit.model, fit.theta
    in_R = ~fit.space.in_G
    slopes = fit.mean_slopes() * fit.space.degree / 2
    each = theta * slopes
    for effect, part in zip(model.effects, model.G_parts):
        if not model.R_parts and effect.size == model.n and not effect.kinship:  # a level for each row is its residual
            in_R[part.where] = True
    random, residual = each[..., ~in_R].sum(axis=-1), each[..., in_R].sum(axis=-1) + fit.latent_variance
    centred = np.zeros((*theta.shape[:-1], len(model.effects)), bool)
    for position, (structure, where) in enumerate(model.G_parts):
        if not isinstance(structure, Entrywise) or structure.diagonal:
            continue
        to_user = model.effects[position].user_jacobian()  # the user's columns are combinations of the engine's
        parts = (theta[..., where] @ to_user.T) * (slopes[..., where] @ np.linalg.inv(to_user))
        cancel = np.abs(parts).max(axis=-1) > random + residual
        centred[..., position] = cancel if is_centred is None else is_centred[position]
        if centred[..., position].any():
            in_turn = structure.read(diagonal_matrix(_in_turn(fit, position)))
            parts = np.where(centred[..., [position]], in_turn, parts)
        each[..., where] = parts
    return Contributions(random, residual, each, centred)


def _in_turn(fit: MixedFit, position: int) -> Array:
    """Return what each column of an unstructured G adds to the variance, once it is orthogonal to those before it.

    So a slope's covariate is centred, and the intercept has the variance at its mean.
    """
    values, vectors = eigen(fit.mean_squares(position))
    root = (
        np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT
    )  # the engine's columns are orthonormal ones times this
    turn, _ = np.linalg.qr(root @ np.linalg.inv(fit.model.effects[position].basis))
    loadings = turn.mT @ root
    return diagonal(loadings @ fit.model.G_parts[position].matrix(fit.theta) @ loadings.mT)
