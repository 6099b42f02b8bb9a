"""Predictions of l beta + m'u, with Henderson's (1975) prediction errors.

With g = Z G m, the covariance of m'u with y, and h = X' V^-1 g:

    prediction = l beta + g' P y
    error variance = (l - h) Phi (l - h)' + m'G m - g' V^-1 g,    where    g' V^-1 g = g' P g + h Phi h'

The first part is the error of a function of beta, and the second what would remain if beta were known.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine.fit import MixedFit
from lmmcli.engine.model import Model


class AnyProjector(Protocol):
    """P = V^-1 - V^-1 X Phi X' V^-1 of a fit. The Gaussian `Projector` describes the methods."""

    @property
    def fit(self) -> MixedFit: ...

    @property
    def model(self) -> Model: ...

    @property
    def a(self) -> Array: ...

    @property
    def F(self) -> Array: ...

    def project(self, values: Array) -> Array: ...

    def level_scores(self, i: int) -> Array: ...

    def level_blocks(self, i: int, fixed: bool) -> Array: ...


class Target(NamedTuple):
    """One effect's part of m'u, for each of `count` predictions."""

    position: int  # of the effect
    groups: Array  # its code, or for related groups its place in their matrix; each new group has a negative number
    z: Array  # (columns, count), in the engine's columns


def prior_variances(fit: MixedFit, targets: Sequence[Target], count: int) -> Array:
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
    K = effect.kinship.relationship
    related = K.entries(np.maximum(one, 0), np.maximum(other, 0))
    return np.where((one >= 0) & (other >= 0), related, (one == other) * K.diagonal.mean())


class _Part:
    """One effect's part of g, for each prediction. It is never held for all of them at once."""

    def __init__(self, projector: AnyProjector, target: Target) -> None:
        self._projector = projector
        self._position = target.position
        self._effect = projector.model.effects[target.position]
        self._z = projector.model.z[target.position]
        self.groups = target.groups
        self.G_m = projector.model.G_parts[target.position].matrix(projector.fit.theta) @ target.z
        self.G_m *= self.groups >= 0  # a new group covaries with no row
        self.known_groups = np.unique(self.groups[self.groups >= 0])

    def links(self, groups: Array) -> Array:
        """The correlations of these groups with that of each row, (groups, n)."""
        effect = self._effect
        of_rows = effect.kinship.positions[effect.codes] if effect.kinship else effect.codes
        return _correlations(effect, groups[:, None], of_rows)

    def g(self, piece: slice) -> Array:
        """Return g for some of the predictions, (predictions, n)."""
        return self.G_m[:, piece].T @ self._z * self.links(self.groups[piece])

    def columns(self, groups: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each random column's (groups, n) vectors, and the multiple of its group's that each g has."""
        links = self.links(groups)
        return ((z * links, multiples) for z, multiples in zip(self._z, self.G_m))

    def times(self, values: Array) -> Array:
        """The product of each of the (d, n) rows with each g, (d, count), from sums over each group's rows."""
        effect = self._effect
        products = np.zeros((len(values), len(self.groups)))
        for z, multiples in zip(self._z, self.G_m):
            sums = np.array([np.bincount(effect.codes, z * row, effect.size) for row in values])
            sums = sums.reshape(len(values), effect.size)
            if effect.kinship:
                relationship = effect.kinship.relationship
                of_levels = np.zeros((len(relationship.labels), len(values)))
                np.add.at(of_levels, effect.kinship.positions, sums.T)
                sums = relationship.times(of_levels).T
            products += sums[:, np.maximum(self.groups, 0)] * multiples
        return products

    def squares(self) -> Array:
        """g'P g, (count,)."""
        effect = self._effect
        blocks = self._projector.level_blocks(self._position, True)
        if not effect.kinship:  # they lack the groups outside its stratum
            in_stratum = blocks
            blocks = np.zeros((*blocks.shape[:2], effect.size))
            blocks[:, :, effect.levels] = in_stratum
        return np.einsum("am,abm,bm->m", self.G_m, blocks[:, :, np.maximum(self.groups, 0)], self.G_m)


class PredictedEffects:
    """`estimate` is g'P y, (count,), `h` is (count, p), and `variances` are the second part of the error variance."""

    def __init__(self, projector: AnyProjector, targets: Sequence[Target], count: int) -> None:
        self._projector = projector
        self._fit = projector.fit
        self._targets = targets
        self._count = count
        self._parts = [_Part(projector, target) for target in targets]
        self.estimate = self._times(projector.a[None])[0]
        F_g = self._times(projector.F)
        self.h = np.linalg.solve(self._fit.Phi, F_g).T
        explained = self._squares() + (self.h * F_g.T).sum(axis=1)
        self.variances = np.maximum(prior_variances(self._fit, targets, count) - explained, 0)

    def _times(self, values: Array) -> Array:
        return reduce(np.add, (part.times(values) for part in self._parts))

    def _squares(self) -> Array:
        """g'P g = a'P a + b'P (2a + b), with a the part that has most groups, and b the rest.

        Only the groups of b cost a product with P each.
        """
        largest = max(self._parts, key=lambda part: len(part.known_groups))
        squares = largest.squares()
        for part in self._parts:
            if part is largest:
                continue
            for piece in pieces(len(part.known_groups), max(self._fit.model.n, self._count)):
                groups = part.known_groups[piece]
                predictions = np.flatnonzero(np.isin(part.groups, groups))
                places = np.searchsorted(groups, part.groups[predictions])
                for vectors, multiples in part.columns(groups):
                    projected = self._projector.project(vectors)
                    products = self._times(projected) + largest.times(projected)
                    squares[predictions] += multiples[predictions] * products[places, predictions]
        return squares

    def covariance(self) -> Array:
        """`variances` with their covariances, (count, count)."""
        model = self._fit.model
        covariance = -self.h @ self._fit.Phi @ self.h.T
        for position, groups, z in self._targets:
            G = model.G_parts[position].matrix(self._fit.theta)
            covariance += z.T @ G @ z * _correlations(model.effects[position], groups[:, None], groups)
        for piece in pieces(self._count, model.n):
            g = reduce(np.add, (part.g(piece) for part in self._parts))
            covariance[piece] -= self._times(self._projector.project(g))
        return covariance


class PairVariances(NamedTuple):
    """The variance of the difference between two groups' effects, on average over all pairs of groups with rows."""

    prior: float
    of_prediction_error: float


def variances_of_a_difference(projector: AnyProjector, position: int) -> PairVariances:
    """Return those of an effect with one column, in the user's units.

    For k values with the covariance matrix C, each is 2 (tr C - 1'C 1 / k) / (k - 1).
    """
    model = projector.model
    effect = model.effects[position]
    variance = float(model.G_parts[position].matrix(projector.fit.theta)[0, 0])
    k = len(effect.levels)
    explained = projector.level_blocks(position, True)[0, 0]
    prior = row_sums = np.ones(k)
    if effect.kinship:
        places = effect.kinship.positions[effect.levels]
        K = effect.kinship.relationship
        explained = explained[places]
        prior = K.diagonal[places]
        has_rows = np.bincount(places, minlength=len(K.labels)).astype(float)
        row_sums = K.times(has_rows[:, None])[places, 0]
    g = variance * model.z[position] * row_sums[effect.level_numbers()]  # of the sum of all k effects
    to_pairs = 2 * effect.basis[0, 0] ** 2 / (k - 1)
    before = variance * (prior.sum() - row_sums.sum() / k)
    gained = variance**2 * explained.sum() - (projector.project(g) * g).sum() / k
    return PairVariances(float(before * to_pairs), float((before - gained) * to_pairs))
