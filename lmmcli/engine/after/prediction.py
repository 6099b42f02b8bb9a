"""Predictions of l beta + m'u, with Henderson's (1975) prediction errors.

With g = Z G m, the covariance of m'u with y, and h = X' V^-1 g:

    prediction = l beta + g' P y
    error variance = (l - h) Phi (l - h)' + m'G m - g' V^-1 g,    where    g' V^-1 g = g' P g + h Phi h'

The first part is the error of a function of beta, and the second what would remain if beta were known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.design.random import RandomEffect
from lmmcli.engine.after.rows import Projector
from lmmcli.engine.fit import Fit


class Target(NamedTuple):
    """One effect's part of m'u, for each of `count` predictions."""

    position: int  # of the effect
    groups: Array  # its code, or for related groups its place in their matrix; each new group has a negative number
    z: Array  # (columns, count), in the engine's columns


def prior_variances(fit: Fit, targets: Sequence[Target], count: int) -> Array:
    """m'G m."""
    total = np.zeros(count)
    for position, groups, z in targets:
        G = fit.model.G_parts[position].matrix(fit.theta)
        total += (G @ z * z).sum(axis=0) * _correlations(fit.model.effects[position], groups, groups)
    return total


def _correlations(effect: RandomEffect, one: Array, other: Array) -> Array:
    """Between the effects of two arrays of groups, which broadcast. A new group is typical, and related to none."""
    if not effect.kinship:
        return one == other
    K = effect.kinship.relationship.matrix
    related = K[np.maximum(one, 0), np.maximum(other, 0)]
    return np.where((one >= 0) & (other >= 0), related, (one == other) * K.diagonal().mean())


def _groups_of_rows(effect: RandomEffect) -> Array:
    return effect.kinship.positions[effect.codes] if effect.kinship else effect.codes


class PredictedEffects:
    """`estimate` is g'P y, (count,), `h` is (count, p), and `variances` are the second part of the error variance."""

    def __init__(self, projector: Projector, targets: Sequence[Target], count: int) -> None:
        self._projector = projector
        self._fit = projector.fit
        self._targets = targets
        self._count = count
        if len(targets) == 1 and not projector.model.effects[targets[0].position].kinship:
            self.estimate, F_g, g_P_g = self._from_groups(targets[0])
        else:
            self.estimate, F_g, g_P_g = self._from_rows()
        self.h = np.linalg.solve(self._fit.Phi, F_g).T
        explained = g_P_g + (self.h * F_g.T).sum(axis=1)
        self.variances = np.maximum(prior_variances(self._fit, targets, count) - explained, 0)

    def _from_rows(self) -> tuple[Array, Array, Array]:
        """g'P y, F'g and g'P g, at the cost of a pass over the rows for each prediction."""
        projector = self._projector
        estimate = np.empty(self._count)
        F_g = np.empty((projector.model.p, self._count))
        g_P_g = np.empty(self._count)
        for piece in pieces(self._count, projector.model.n):
            g = self._g(piece)
            estimate[piece] = g @ projector.a
            F_g[:, piece] = projector.F @ g.T
            g_P_g[piece] = (projector.project(g) * g).sum(axis=1)
        return estimate, F_g, g_P_g

    def _from_groups(self, target: Target) -> tuple[Array, Array, Array]:
        """The same for one effect with independent groups, from sums over each group's rows."""
        projector = self._projector
        model = projector.model
        position, groups, z = target
        effect = model.effects[position]
        has_rows = np.isin(groups, effect.levels)
        places = np.searchsorted(effect.levels, np.where(has_rows, groups, effect.levels[0]))
        G_m = model.G_parts[position].matrix(self._fit.theta) @ z * has_rows  # (columns, count)
        estimate = (G_m * projector.level_scores(position)[:, places]).sum(axis=0)
        g_P_g = np.einsum("am,abm,bm->m", G_m, projector.level_blocks(position, True)[:, :, places], G_m)
        F_g = np.zeros((model.p, self._count))
        for column, weights in zip(model.z[position], G_m):
            for j, F_j in enumerate(projector.F):
                F_g[j] += np.bincount(effect.codes, F_j * column, effect.size)[effect.levels[places]] * weights
        return estimate, F_g, g_P_g

    def _g(self, piece: slice) -> Array:
        """(predictions, n), on the weighted scale."""
        model = self._fit.model
        g = np.zeros((piece.stop - piece.start, model.n))
        for position, groups, z in self._targets:
            effect = model.effects[position]
            G_m = model.G_parts[position].matrix(self._fit.theta) @ z[:, piece]
            g += G_m.T @ model.z[position] * _correlations(effect, groups[piece, None], _groups_of_rows(effect))
        return g

    def covariance(self) -> Array:
        """`variances` with their covariances, (count, count)."""
        model = self._fit.model
        covariance = -self.h @ self._fit.Phi @ self.h.T
        for position, groups, z in self._targets:
            G = model.G_parts[position].matrix(self._fit.theta)
            covariance += z.T @ G @ z * _correlations(model.effects[position], groups[:, None], groups)
        all_pieces = list(pieces(self._count, model.n))
        for piece in all_pieces:
            P_g = self._projector.project(self._g(piece))
            for other in all_pieces:
                covariance[piece, other] -= P_g @ self._g(other).T
        return covariance


def mean_variance_of_difference(projector: Projector, position: int) -> float:
    """Of the prediction errors of an effect with one column, in the user's units, over all pairs of groups with rows.

    With C the covariance matrix of the k errors, that is 2 (tr C - 1'C 1 / k) / (k - 1).
    """
    model = projector.model
    effect = model.effects[position]
    variance = float(model.G_parts[position].matrix(projector.fit.theta)[0, 0])
    k = len(effect.levels)
    explained = projector.level_blocks(position, True)[0, 0]
    prior = row_sums = np.ones(k)
    if effect.kinship:
        places = effect.kinship.positions[effect.levels]
        K = effect.kinship.relationship.matrix[np.ix_(places, places)]
        explained = explained[places]
        prior = K.diagonal()
        row_sums = K.sum(axis=1)
    trace = (variance * prior - variance**2 * explained).sum()
    g = variance * model.z[position] * row_sums[effect.level_numbers()]  # of the sum of all k effects
    total = variance * row_sums.sum() - (projector.project(g) * g).sum()
    return float(2 * (trace - total / k) / (k - 1) * effect.basis[0, 0] ** 2)
