"""M = Lambda' Z'WZ Lambda + I at one theta and one W, and what follows from K = Lambda M^-1 Lambda'.

Everything is told in terms of the rows: H = Z K Z' takes a row's pull on the effects to the change of eta. The inner
effects are eliminated group by group. What they leave, C = Z2' (W - W Z1 K1 Z1' W) Z2, goes to the factors that the
Gaussian engine has. W may have either sign.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lmmcli.arrays import Array, chunk, diagonal, each, slices
from lmmcli.engine.algebra import small
from lmmcli.engine.algebra.crossed import Crossed
from lmmcli.engine.algebra.factor import DenseFactor
from lmmcli.engine.algebra.sparse_factor import SparseFactor
from lmmcli.engine.algebra.sparsity import Bordered
from lmmcli.engine.laplace.plan import LaplacePlan
from lmmcli.linalg import cholesky, eigen, is_positive_definite, triangular_inverse

_STEP_IN_W = 1e-7  # of what a row may add to its own leverage


class Prior:
    """The covariance of the random effects at one theta, which is (..., parameters)."""

    def __init__(self, plan: LaplacePlan, theta: Array) -> None:
        self.plan = plan
        self.theta = theta
        self._Gs = [part.matrix(theta) for part in plan.model.G_parts]

    def times(self, values: Array) -> Array:
        """Return Z G Z' values."""
        total = np.zeros(values.shape)
        for i, (Z, G) in enumerate(zip(self.plan.effects, self._Gs)):
            total += Z.times(small.times(_as_small(G), self.plan.related_sums(i, values)))
        return total

    @cached_property
    def inner_root(self) -> Array:
        """Lambda for the inner effects of one group, (k, k, ..., 1)."""
        assert self.plan.blocks
        k = len(self.plan.blocks.z)
        root = np.zeros((*self.theta.shape[:-1], k, k))
        for i, columns in self.plan.inner.items():
            if self.plan.model.G_parts[i].structure.diagonal:
                root[..., columns, columns] = np.sqrt(np.maximum(self._Gs[i], 0))
            else:
                values, vectors = eigen(self._Gs[i])
                root[..., columns, columns] = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
        return _as_small(root)


def _as_small(matrix: Array) -> Array:
    """Return a (..., k, k) matrix as one that all groups share."""
    return (matrix if matrix.ndim == 2 else matrix.transpose(1, 2, 0))[..., None]


def row_products(one: Array, other: Array) -> Array:
    """Return the (..., a, b) products over the last axis of (a, ..., n) and (b, ..., n) values."""
    return one @ other.T if one.ndim == 2 else one.swapaxes(0, 1) @ other.transpose(1, 2, 0)


class Curvature:
    """`log_det` is log|M|. It is NaN where M is not positive definite, and nothing else then has a meaning."""

    def __init__(self, prior: Prior, w: Array) -> None:
        self.plan = plan = prior.plan
        self._prior = prior
        self.w = w
        self.log_det: Any = np.zeros(w.shape[:-1])
        if plan.blocks:
            root = prior.inner_root
            self.A = plan.blocks.cross_product(w)
            L = small.lower_root(small.congruence(small.transposed(root), self.A) + small.identity_like(self.A))
            half = small.product(root, small.transposed(small.lower_inverse(L)))
            self.K1 = small.product(half, small.transposed(half))
            self.log_det = 2 * sum(np.log(L[j, j]).sum(axis=-1) for j in range(len(L)))
        if plan.crossed and np.isfinite(self.log_det):
            try:
                self.factor = self._factorise(plan.crossed, prior.theta)
                self.log_det += self.factor.log_det(reml=False)
            except np.linalg.LinAlgError:
                self.log_det = np.array(np.nan)

    def _factorise(self, crossed: Crossed, theta: Array) -> DenseFactor | SparseFactor:
        """The factors expect a last row and column for a response, which is zero here."""
        coupling, q = self.plan.coupling, crossed.q
        C = coupling.cross_product(self.w)
        if self.plan.blocks:
            self._B = coupling.B(self.w)
            C -= coupling.through_blocks(self._B, self.K1)
        if crossed.layout:
            return SparseFactor(crossed, Bordered(crossed.layout.sparsity, C, np.zeros((1, q + 1))), theta)
        padded = np.zeros((q + 1, q + 1))
        padded[:q, :q] = crossed.mix(crossed.mix(C.reshape(coupling.width, -1)).T)
        return DenseFactor(crossed, padded, theta)

    def _inner_hat(self, values: Array) -> Array:
        blocks = self.plan.blocks
        return blocks.times(small.times(self.K1, blocks.project(values))) if blocks else np.zeros(values.shape)

    def hat(self, values: Array) -> Array:
        """Return H times the (..., n) values. They may have one more leading axis than w."""
        crossed = self.plan.crossed
        inner = self._inner_hat(values)
        if not crossed:
            return inner
        left = crossed.project(np.atleast_2d(values - self.w * inner))
        outer = crossed.times(self.factor.K2_times(left.T)).T.reshape(values.shape)
        return inner + outer - self._inner_hat(self.w * outer)

    @cached_property
    def _K2(self) -> Array:
        """The crossed terms' block of K, as `Coupling` holds a matrix."""
        crossed = self.plan.crossed
        assert crossed
        if isinstance(self.factor, SparseFactor):
            return self.factor.of_V.K_values
        return crossed.unmix(crossed.unmix(self.factor.of_V.K).T).ravel()

    @cached_property
    def _B_K2(self) -> Array:
        return self.plan.coupling.times(self._B, self._K2)

    @cached_property
    def _B_K2_B(self) -> Array:
        return self.plan.coupling.group_products(self._B_K2, self._B)

    @cached_property
    def leverages(self) -> Array:
        """h, the diagonal of H."""
        plan = self.plan
        if not plan.crossed:
            return plan.blocks.forms(self.K1) if plan.blocks else np.zeros(self.w.shape)
        h = plan.coupling.row_forms(self._K2)
        if plan.blocks:
            h += plan.blocks.forms(self.K1 + small.congruence(self.K1, self._B_K2_B))
            h -= 2 * plan.coupling.row_products(self.K1, self._B_K2)
        return h

    def squared_hat_products(self, values: Array) -> Array:
        """Return v' (H * H) v for all pairs of the (d, ..., n) values, where H * H is taken entry by entry.

        That is tr(K Z'VZ K Z'VZ). Beside crossed terms it comes from differences, since dh = -(H * H) dw.
        """
        blocks = self.plan.blocks
        if self.plan.crossed:
            largest_changes = np.abs(values * self.leverages).max(axis=1)
            steps = _STEP_IN_W / np.where(largest_changes > 0, largest_changes, 1)
            moved = (Curvature(self._prior, self.w + step * change).leverages for step, change in zip(steps, values))
            products = np.array([values @ (self.leverages - h) / step for h, step in zip(moved, steps)])
            return (products + products.T).reshape(len(values), len(values)) / 2
        products = np.zeros((*self.w.shape[:-1], len(values), len(values)))
        if blocks:
            KA = small.product(self.K1[:, :, None], blocks.cross_product(values))
            for a, b in np.ndindex(KA.shape[:2]):
                products += row_products(KA[a, b], KA[b, a])
        return products

    @cached_property
    def shrinkage(self) -> Array:
        """I - A K1 for each group, which is (I + A G)^-1."""
        return small.identity_like(self.A) - small.product(self.A, self.K1)

    @cached_property
    def inner_T(self) -> Array:
        """Each group's block of T = Z'WZ - Z'WZ K Z'WZ, for the inner effects."""
        T = small.product(self.shrinkage, self.A)
        return T - small.congruence(self.shrinkage, self._B_K2_B) if self.plan.crossed else T

    @cached_property
    def traces(self) -> list[Array]:
        """For each effect, the derivative of log|M| in G at this W: the sum of its levels' blocks of T, (..., k, k)."""
        plan = self.plan
        traces = {}
        if plan.blocks:
            total = np.moveaxis(self.inner_T.sum(axis=-1), (0, 1), (-2, -1))
            traces = {i: total[..., columns, columns] for i, columns in plan.inner.items()}
        if plan.crossed:
            of_entries = self.factor.of_V.entry_traces(plan.crossed)
            for i, term in plan.crossed.terms.items():
                G = term.part.whole
                traces[i] = np.zeros((G.structure.size,) * 2)
                traces[i][G.rows, G.columns] = of_entries[term.entries]
        return [traces[i] for i in range(len(traces))]


class WithFixed:
    """The curvature in beta and the random effects together.

    D = X - H W X is how eta moves with beta, once the effects have followed. `information` is X'WD.
    """

    def __init__(self, curvature: Curvature, X: Array) -> None:
        w = curvature.w
        self._curvature = curvature
        self.D = np.empty((len(X), *w.shape))
        for some in slices(len(X), chunk(4) // w.size):
            columns = X[some].reshape(-1, *[1] * (w.ndim - 1), X.shape[1])
            self.D[some] = columns - curvature.hat(w * columns)
        information = np.moveaxis((self.D * w) @ X.T, 0, -2)
        self.information = (information + information.mT) / 2

    @cached_property
    def _root(self) -> Array:
        """Cholesky's root of `information`, or NaN where it has none."""
        is_positive = each(is_positive_definite(self.information), 2)
        return np.where(is_positive, cholesky(np.where(is_positive, self.information, np.eye(len(self.D)))), np.nan)

    @property
    def log_det(self) -> Array:
        return 2 * np.log(diagonal(self._root)).sum(axis=-1)

    @cached_property
    def _inverse_root(self) -> Array:
        return triangular_inverse(self._root, lower=True)

    @cached_property
    def Phi(self) -> Array:
        return self._inverse_root.mT @ self._inverse_root

    @cached_property
    def whitened(self) -> Array:
        """Phi^1/2 D, whose cross-product is what beta adds to H: (p, ..., n)."""
        return np.moveaxis(self._inverse_root @ np.moveaxis(self.D, 0, -2), -2, 0)

    def hat(self, values: Array) -> Array:
        """Return (H + D Phi D') times the (..., n) values."""
        return self._curvature.hat(values) + (each(np.vecdot(self.whitened, values)) * self.whitened).sum(axis=0)
