"""Find the effects that are endless, as that of a treatment whose counts are all zero (Albert and Anderson 1984).

A row may *pull* a linear function of the coefficients upwards without end. The data are separated if some direction
raises a few such functions, lowers none, and leaves all other rows as they are. Along it the likelihood only rises. So
those rows are *settled* at their limit, and the rest of the model is fitted without the directions that only they knew.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import qr

from lmmcli.arrays import Array
from lmmcli.engine.laplace.observations import Observations
from lmmcli.linalg import eigen

_NULL = 1e-12  # an eigenvalue of the cross-product of rows of an orthonormal basis, which is at most 1
_MOST_ITERATIONS = 100
_AT_LIMIT = 18.0  # a logit above which a function may be on its way to infinity
_STILL = 1e-3  # a change of a logit below which it has converged. A separated one gains about 1 in each iteration
_RIDGE = 1e-14
_CERTAIN = 36.0  # a logit whose probability is as near 1 as a number can be


class Separation(NamedTuple):
    data: Observations  # with its rows settled
    endless: Array  # (directions, p): the functions of beta that are not orthogonal to these have no estimate
    endless_phi: Array  # (directions, phi): the same directions, in phi
    held_beta: Array  # positions: with these at 0 and those below at their starts, no direction is left
    held_phi: Array
    rows: Array  # those whose eta is settled, or tells nothing
    n_idle: int = 0  # directions of beta that no row's density depends on, as under a hurdle for a level of only zeros


def _null_directions(columns: Array) -> Array:
    """Return orthonormal directions, (directions, k), in which none of these (k, rows) functions moves."""
    values, vectors = eigen(columns @ columns.T)
    return vectors[:, values < _NULL * max(values.max(initial=0), 1)].T


def _separated(pulled: Array, anchored: Array) -> Array:
    """Return which of the (k, rows) functions `pulled` can grow without end, while those `anchored` do not move.

    They are those whose probability goes to 1 in a logistic regression in which all are events.
    """
    functions = _null_directions(anchored) @ pulled
    logits = np.zeros(pulled.shape[1])
    if not functions.size:
        return logits > 0
    is_growing = logits > 0
    for _ in range(_MOST_ITERATIONS):
        missed = special.expit(-logits)
        values, vectors = eigen((functions * (missed * (1 - missed))) @ functions.T)
        values = np.maximum(values, 0) + _RIDGE * values[-1] + np.finfo(float).tiny
        change = vectors @ (vectors.T @ (functions @ missed) / values) @ functions
        while np.logaddexp(0, -logits - change).sum() > np.logaddexp(0, -logits).sum() * (1 + _NULL):
            change /= 2
        logits += change
        is_growing = logits > _AT_LIMIT
        if (is_growing | (np.abs(change) < _STILL)).all():
            break
    # A row with an extreme covariate may have such a logit too. But then the other rows determine it.
    free = _null_directions(np.hstack([anchored, pulled[:, ~is_growing]]))
    return is_growing & (np.square(free @ pulled).sum(axis=0) > _NULL * np.square(pulled).sum(axis=0))


def _settle(design: Array, pull: Array) -> tuple[Array, Array]:
    """Return which rows are separated, and the directions that the other rows leave open."""
    is_pulled = np.abs(pull) == 1
    is_separated = np.zeros(len(pull), bool)
    is_separated[is_pulled] = _separated(design[:, is_pulled] * pull[is_pulled], design[:, pull == 0])
    is_left = ~is_separated & ~np.isnan(pull)
    return is_separated, np.zeros((0, len(design))) if is_left.all() else _null_directions(design[:, is_left])


def find_separation(X: Array, data: Observations) -> Separation:
    if data.family.response == "categories":
        return _of_categories(X, data)
    pull = data.family.pull(data.y, data.trials)
    ends = data.family.link.ends
    if ends is None:  # the mean reaches the end of its range at a finite eta
        pull = 0 * pull
    is_separated, of_beta = _settle(X, pull)
    if ends and is_separated.any():
        data = data._replace(settled=np.where(is_separated, np.where(pull < 0, *ends), np.nan))
    directions = np.pad(of_beta, ((0, 0), (0, data.n_parameters)))
    *others, last = data.predictors or [None]
    if last and last.side.name == "zeros" and last.design is not None:
        pull_on_zeros = np.where(data.y == 0, 1.0, -1.0)
        is_certain, of_zeros = _settle(last.design / math.sqrt(len(data.y)), pull_on_zeros)
        settled = np.where(is_certain, _CERTAIN * pull_on_zeros, np.nan)
        data = data._replace(predictors=(*others, last._replace(settled=settled)))
        directions = np.vstack([directions, np.pad(of_zeros, ((0, 0), (len(X) + last.where.start, 0)))])
    is_idle = np.isnan(pull)
    n_idle = len(_null_directions(X[:, ~is_idle])) if len(of_beta) and is_idle.any() else 0
    return _separation(data, directions, len(X), is_separated | is_idle)._replace(n_idle=n_idle)


def are_separated(X: Array, data: Observations) -> Array:
    """Return which members of a cohort are. Mostly the rows that pull nowhere settle it, by determining all of beta."""
    is_anchored = data.family.pull(data.y, data.trials) == 0
    is_doubtful = np.linalg.eigvalsh((X * is_anchored[:, None]) @ X.T).min(axis=1, initial=1) < _NULL
    is_separated = np.zeros(len(data.y), bool)
    for member in np.flatnonzero(is_doubtful | ("zeros" in data.designs)).tolist():
        is_separated[member] = len(find_separation(X, data.only(member)).endless) > 0
    return is_separated


def _of_categories(X: Array, data: Observations) -> Separation:
    """A row pulls its eta above the threshold below its category, and the threshold above it over its eta."""
    lower, upper = data.predictors
    assert lower.design is not None and upper.design is not None
    assert lower.settled is not None and upper.settled is not None
    n = X.shape[1]
    scale = 1 / math.sqrt(n)  # that of X's entries
    functions = np.block([[X, -X], [-scale * lower.design, scale * upper.design]])
    settled = np.concatenate([lower.settled, upper.settled])
    is_separated, directions = _settle(functions, np.where(np.isnan(settled), 1.0, np.nan))
    directions[:, len(X) :] *= scale
    settled[is_separated] = np.repeat([np.nanmin(settled), np.nanmax(settled)], n)[is_separated]
    predictors = lower._replace(settled=settled[:n]), upper._replace(settled=settled[n:])
    return _separation(data._replace(predictors=predictors), directions, len(X), is_separated[:n] | is_separated[n:])


def _separation(data: Observations, directions: Array, p: int, rows: Array) -> Separation:
    held = np.zeros(0, np.intp)
    if len(directions):
        held = qr(directions, mode="r", pivoting=True)[1][: len(directions)]
    return Separation(data, directions[:, :p], directions[:, p:], held[held < p], held[held >= p] - p, rows)
