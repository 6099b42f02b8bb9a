"""Second derivatives of -2 log likelihood, and the derivatives of Phi, from the pieces of a Point.

A_r = W' S V_r S W for the parameters of V1. For those of G2, V_r = Z2 G_r Z2', and P Z2 = S W E.
"""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import stacks
from lmmcli.engine.likelihood.likelihood import Blocks, Point
from lmmcli.engine.plan.columns import Columns
from lmmcli.engine.plan.plan import Data, Plan
from lmmcli.lazy import cached_property


class Derivatives(Point):
    def __init__(self, plan: Plan, data: Data, theta: Array, reml: bool) -> None:
        super().__init__(plan, data, theta, reml)
        self.r = len(plan.inner)
        self.own_variances = slice(self.r - plan.n_classes, self.r)  # of the removed rows, among V1's parameters
        self.own_diagonal = slice((self.r - plan.n_classes) * (self.r + 1), None, self.r + 1)

    def _assemble(self, inner: Array, mixed: Array, outer: Array) -> Array:
        """One symmetric matrix in the order of theta."""
        assert self.plan.crossed
        position = np.argsort(np.concatenate([self.plan.inner, self.plan.crossed.parameters]))
        whole = np.concatenate([np.concatenate([inner, mixed], axis=1), np.concatenate([mixed.T, outer], axis=1)])
        return whole[position][:, position]

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        """With U_r = V_r P y for V1's parameters: U'SU, and W'SU as (r, c)."""
        U = np.empty((self.r, self.a.shape[1]))
        for bucket, (dV, *_) in zip(self.plan.buckets, self.blocks):
            U[:, bucket.rows] = stacks.times(bucket.of(self.a), dV).reshape(self.r, -1)
        SU, squared = self.apply(U), self.precisions * self.precisions
        USU, WSU = U.dot(SU.T), self.data.columns.inner(SU)
        USU.flat[self.own_diagonal] += self.squares * squared * self.precisions
        WSU[self.own_variances] += self.removed * squared[:, None]
        return USU, WSU[:, :-1]

    @cached_property
    def average(self) -> Array:
        """y'P V_r P V_s P y."""
        USU, WSU = self._scores
        inner = USU - WSU.dot(self.full.K).dot(WSU.T)
        if not self.plan.crossed:
            return inner
        H = self.plan.crossed.spread(self.t)
        return self._assemble(inner, WSU @ self.full.E @ H.T, H @ self.full.T @ H.T)

    @cached_property
    def quadratic(self) -> Array:
        """y'P V_r P y."""
        result = np.zeros(len(self.theta))
        for bucket, (dV, *_) in zip(self.plan.buckets, self.blocks):
            a = bucket.of(self.a)[0]
            result[self.plan.inner] += dV.reshape(self.r, -1) @ bucket.fold(a[:, None] * a).ravel()
        result[self.plan.inner[self.own_variances]] += self.squares * self.precisions**2
        if crossed := self.plan.crossed:
            result[crossed.parameters] = crossed.spread(self.t) @ self.t
        return result

    @cached_property
    def _sandwiches(self) -> tuple[Array, Array]:
        """A_r as (r, c, c), and tr(S V_r S V_s) - 2 tr(K W' S V_r S V_s S W)."""
        traces = np.zeros((self.r, self.r))

        def visit(S: Array, blocks: Blocks) -> Array:
            dV, B, P, _ = blocks
            VS = stacks.times(dV, S)
            traces[...] += VS.reshape(self.r, -1).dot(stacks.times(P - B, dV).reshape(self.r, -1).T)
            return stacks.times(VS.swapaxes(1, 2), S)

        A, squared = self.data.columns.cross(map(visit, self.S, self.blocks), self.r), self.precisions * self.precisions
        A[self.own_variances] += self.data.remainder * squared[:, None, None]
        traces.flat[self.own_diagonal] += (self.plan.counts - 2 * self.removed_traces * self.precisions) * squared
        return A[:, :-1, :-1], traces

    @cached_property
    def expected(self) -> Array:
        """tr(P V_r P V_s)."""
        (A, traces), r = self._sandwiches, self.r
        KA = self.traced.K @ A
        inner = traces + KA.reshape(r, -1).dot(KA.swapaxes(1, 2).reshape(r, -1).T)
        inner = (inner + inner.T) / 2
        if not (crossed := self.plan.crossed):
            return inner
        E, T = self.traced.E, self.traced.T
        rows, columns = (slice(None), slice(None)) if crossed.diagonal else (crossed.rows, crossed.columns)
        mixed = [
            np.einsum("ce,ce->e", np.matmul(A_r, E, out=KA[0, :, : crossed.q])[:, rows], E[:, columns]) for A_r in A
        ]
        left, right = T[:, rows], T[:, columns]
        outer = [np.einsum("fe,fe->e", left[crossed.rows[own]], right[crossed.columns[own]]) for own in crossed.entries]
        return self._assemble(inner, crossed.total(np.array(mixed)), crossed.total(np.array(outer)))

    @cached_property
    def hessian(self) -> Array:
        """2 average - expected + [tr(P V_rs) - y'P V_rs P y]."""
        H = 2 * self.average - self.expected
        for bucket, (*_, slope) in zip(self.plan.buckets, () if self.plan.model.linear else self.blocks):
            for (structure, where), flat, a, b in bucket.R:
                for r, s, values in structure.second(self.theta[where], a, b):
                    np.add.at(H, (where.start + r, where.start + s), values * slope.ravel()[flat])
        return H

    @property
    def _F(self) -> Array:
        """F = S W times this, (c, p)."""
        return self.full.K[:, self.plan.q :]

    @cached_property
    def _compressed_F(self) -> Columns:
        """Forming F first, and its products afterwards, keeps their precision beside a huge variance."""
        coefficients = np.concatenate([self._F.T, np.zeros((self.plan.model.p, 1))], axis=1)
        return Columns(self.plan.buckets, self.apply(self.data.columns.times(coefficients)), None)

    @cached_property
    def _removed_F(self) -> Array:
        """F'F over the removed rows, for each variance."""
        return self._F.T @ self.data.remainder[:, :-1, :-1] @ self._F * self.precisions[:, None, None] ** 2

    @cached_property
    def _crossed_F(self) -> Array:
        """G_r Z2' F for G2's parameters, (r, q, p)."""
        assert self.plan.crossed
        return self.plan.crossed.spread(-self.full.E[self.plan.q :].T)

    @cached_property
    def J(self) -> Array:
        """dPhi / dtheta_r = F' V_r F, (parameters, p, p)."""
        inner = self._compressed_F.cross((blocks.dV for blocks in self.blocks), self.r)
        inner[self.own_variances] += self._removed_F
        if not self.plan.crossed:
            return inner
        J = np.empty((len(self.theta), *inner.shape[1:]))
        J[self.plan.inner], J[self.plan.crossed.parameters] = inner, -self.full.E[self.plan.q :] @ self._crossed_F
        return J

    def beta_slopes(self) -> Array:
        """dbeta / dtheta_r = -F' V_r P y, (parameters, p)."""
        slopes = np.empty((len(self.theta), self.plan.model.p))
        slopes[self.plan.inner] = -self._scores[1] @ self._F
        if self.plan.crossed:
            slopes[self.plan.crossed.parameters] = -self.t @ self._crossed_F
        return slopes

    def kenward_roger(self, W: Array, second: bool) -> Array:
        """sum_rs W_rs [(V_r F)' P (V_s F) - F' V_rs F / 4], with the V_rs term only if `second`."""
        plan, F, A = self.plan, self._F, self._sandwiches[0]
        inner = W[plan.inner][:, plan.inner]
        curved = second and not plan.model.linear

        def middle(position: int) -> Array:
            S, dV = self.S[position], self.blocks[position].dV
            Q = np.ascontiguousarray(stacks.times(stacks.times(dV, S), np.tensordot(inner, dV, 1)).sum(axis=0))
            if curved:
                for (structure, where), flat, a, b in plan.buckets[position].R:
                    for r, s, values in structure.second(self.theta[where], a, b):
                        Q.ravel()[flat] -= W[where.start + r, where.start + s] * values / 4
            return Q[None]

        total = self._compressed_F.cross(map(middle, range(len(plan.buckets))), 1)[0]
        total += np.tensordot(inner.diagonal()[self.own_variances] * self.precisions, self._removed_F, 1)
        AF = A @ F
        total -= np.tensordot(AF, self.full.K @ np.tensordot(inner, AF, 1), ((0, 1), (0, 1)))
        if plan.crossed:
            H, outer = self._crossed_F, W[:, plan.crossed.parameters]
            mixed = np.tensordot(AF, self.full.E @ np.tensordot(outer[plan.inner], H, 1), ((0, 1), (0, 1)))
            TH = self.full.T @ np.tensordot(outer[plan.crossed.parameters], H, 1)
            total += mixed + mixed.T + np.tensordot(H, TH, ((0, 1), (0, 1)))
        return (total + total.T) / 2
