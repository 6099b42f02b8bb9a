"""Sandwich estimates of the covariance of beta, which stay valid if V is wrong within independent clusters.

They and their df are Bell and McCaffrey's (2002), on the whitened model as in the R package mmrm. The work is done on
the basis of engine/gaussian/after/clusters.py, where Phi is the identity, so that no matrix is as large as a cluster.
"""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, chunk, slices
from lmmcli.engine.gaussian.after.clusters import ClusterStack
from lmmcli.errors import Notice, plural
from lmmcli.inference.estimator import Estimator
from lmmcli.inference.functions import Functions
from lmmcli.inference.methods import Covariance, Roots
from lmmcli.linalg import eigen

_FULL_LEVERAGE = 1 - 1e-6  # above this, a cluster's residuals are zero in that direction, whatever its data are
_MOST_UNSEEN = 0.499  # an estimate has no standard error if half of its variance lies in such directions
_NO_VARIANCE = 1e-10  # of the model's variance: the sandwich is singular there, as with fewer clusters than rows of L
_FLOOR = 1e-14  # keeps a singular sandwich invertible, and is far below _NO_VARIANCE


class _Adjusted(NamedTuple):
    stack: ClusterStack
    factors: Array  # (m, r): the eigenvalues of A_i, which multiplies the whitened residuals


class Empirical(Covariance):
    """Phi (sum_i X_i' A_i e_i e_i' A_i X_i) Phi, for whitened X_i and e_i, with A_i = (I - H_ii)^power."""

    power = 0.0

    def __init__(self, estimator: Estimator) -> None:
        self._root, inverse_root = Roots.of(estimator.Phi)
        self._parts = []
        unseen = []
        meat = np.zeros((estimator.p, estimator.p))
        for stack in estimator.cluster_stacks(self._root, inverse_root):
            is_full = stack.leverages > _FULL_LEVERAGE
            factors = np.zeros_like(stack.leverages)
            factors[~is_full] = (1 - stack.leverages[~is_full]) ** self.power
            scores = np.einsum("mr,mrp->mp", factors * stack.scores, stack.directions)
            meat += scores.T @ scores
            self._parts.append(_Adjusted(stack, factors))
            unseen.append(stack.directions[is_full])
        self._unseen = self._root @ np.vstack(unseen).T  # (p, directions)
        self._Phi = estimator.Phi
        values, vectors = eigen(meat)
        sds = np.sqrt(np.maximum(values, _FLOOR))
        self.roots = Roots(self._root @ vectors * sds, (vectors / sds).T @ inverse_root)
        self.unadjusted = self.roots.root @ self.roots.root.T

    def satterthwaite_df(self, functions: Functions) -> Array:
        on_basis = functions.times(self._root)
        n_numbers = sum(len(part.factors) for part in self._parts) * len(self._root)
        return np.concatenate(
            [np.empty(0), *(self._df(on_basis[some]) for some in slices(len(on_basis), chunk(4) // n_numbers))]
        )

    def _df(self, c: Array) -> Array:
        """Return tr(G)^2 / tr(G^2) for each of the (h, p) rows, with G_ij = g_i' g_j and g_i = (I - H)_i' A_i X_i c.

        G_ij is -b_i' b_j off the diagonal, with b_i = X_i' A_i X_i c, so G need not be formed.
        """
        diagonals = []
        vectors = []
        for (leverages, directions, _), factors in self._parts:
            along = c @ directions.mT  # (m, h, r)
            diagonals.append((along**2 * (factors**2 * leverages * (1 - leverages))[:, None]).sum(axis=2))
            vectors.append((along * (factors * leverages)[:, None]) @ directions)
        diagonal = np.concatenate(diagonals)  # (clusters, h)
        b = np.concatenate(vectors).transpose(1, 0, 2)  # (h, clusters, p)
        if b.shape[1] <= b.shape[2]:  # b b' and b' b have the same sum of squares, so take the smaller
            products = b @ b.mT
            clusters = np.arange(b.shape[1])
            products[:, clusters, clusters] = 0
            off_diagonal = (products**2).sum(axis=(1, 2))
        else:
            off_diagonal = ((b.mT @ b) ** 2).sum(axis=(1, 2)) - (np.vecdot(b, b) ** 2).sum(axis=1)
        return diagonal.sum(axis=0) ** 2 / ((diagonal**2).sum(axis=0) + off_diagonal)

    def covers(self, functions: Functions) -> Array:
        matrices = np.array([self._Phi, self.unadjusted, self._unseen @ self._unseen.T])
        by_model, by_sandwich, unseen = functions.forms(matrices)
        return (by_sandwich > _NO_VARIANCE * by_model) & (unseen < _MOST_UNSEEN * by_model)

    def covers_jointly(self, standard: Array) -> bool:
        directions, by_model, _ = np.linalg.svd(standard @ self._root, full_matrices=False)
        if by_model[0] ** 2 * _NO_VARIANCE > 1:
            return False
        unseen = (directions / by_model).T @ standard @ self._unseen
        return not unseen.size or bool(np.linalg.norm(unseen, 2) ** 2 < _MOST_UNSEEN)

    def notices(self) -> list[Notice]:
        count = self._unseen.shape[1]
        if not count:
            return []
        message = (
            f"{plural(count, 'combination')} of the fixed effects can be estimated from one cluster only, as when a "
            "level of a factor has no other. A sandwich cannot see that variance, so standard errors that involve "
            "such a level are too small, and are left empty if half of their variance is unseen. Merge those "
            "levels, or use `standard_errors: model`."
        )
        return [Notice("lone_cluster", message)]


class Cr2(Empirical):
    """Unbiased if V is right."""

    power = -0.5


class Cr3(Empirical):
    """Close to the jackknife that leaves out one cluster at a time."""

    power = -1.0
