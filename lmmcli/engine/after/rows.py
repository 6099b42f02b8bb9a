"""P on the original rows: its products with vectors and its diagonal blocks, without forming it.

Everything here is on the weighted scale. On the rows that compression removed, S is one over their variance, so

    S = D + Q (S_c - D_c) Q'        and        P = S - Y Y',  with  Y = S W K^1/2.
"""

import numpy as np

from lmmcli.arrays import Array, chunk, pieces
from lmmcli.engine import stacks
from lmmcli.engine.fit import Fit
from lmmcli.lazy import cached_property
from lmmcli.linalg import triangular_inverse


class Projector:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.point, self.plan, self.model = fit, fit.point, fit.plan, fit.model
        self.D = self.point.precisions[self.plan.classes] if self.plan.n_classes else np.zeros(self.model.n)

    def solve(self, values: Array) -> Array:
        """S times each of the (d, n) rows."""
        rotation = self.plan.rotation
        compressed = rotation.compress_array(values)
        return (values - rotation.expand(compressed)) * self.D + rotation.expand(self.point.apply(compressed))

    def _W(self, coefficients: Array) -> Array:
        """W times each of the (d, c) rows, (d, n)."""
        q, model = self.plan.q, self.model
        values = np.hstack([coefficients[:, q:] @ self.plan.fixed(rows) for rows in pieces(model.n, model.p)])
        return values + (self.plan.crossed.Z @ coefficients[:, :q].T).T if self.plan.crossed else values

    def project(self, values: Array) -> Array:
        """P times each of the (d, n) rows."""
        solved = self.solve(values)
        inner = self.model.inner(self.model.weighted(solved))
        if self.plan.crossed:
            inner = np.hstack([solved @ self.plan.crossed.Z, inner])
        return solved - self.solve(self._W(inner @ self.point.full.K))

    @cached_property
    def a(self) -> Array:
        """P y."""
        return self.solve(self.model.weighted(self.fit.residuals) - self._W(self.point.b[None]))[0]

    @cached_property
    def marginal(self) -> Array:
        """y - X beta."""
        return self.model.weighted(self.fit.residuals - self.model.predict(self.point.b[self.plan.q :]))

    @cached_property
    def F(self) -> Array:
        """(p, n)."""
        return self.solve(self._W(self.point.full.K[self.plan.q :]))

    def blocks(self, indices: list[Array]) -> list[Array]:
        """For each (k, m) array of rows, the (k, k, m) blocks of P."""
        plan, point = self.plan, self.point
        results = [self._S_blocks(index) for index in indices]
        root = triangular_inverse(point.factor, lower=True).T  # K = root root'
        if point.root:
            root = point.root.rotate(root * point.root.scale[:-1, None], back=True)
        Q, step = plan.Q(), max(8, chunk(8) // max(plan.rotation.N, 1))
        for start in range(0, plan.c, step):  # Y, a few columns at a time
            part = np.ascontiguousarray(root[:, start : start + step])
            W = point.data.columns.times(np.hstack([part.T, np.zeros((part.shape[1], 1))]))
            change = np.zeros((plan.rotation.N + 1, part.shape[1]))
            change[:-1] = (point.apply(W) - W * self.D[plan.rotation.source]).T
            for index, result in zip(indices, results):
                k, m = index.shape
                width = max(1, chunk() // (k * max(part.shape[1], self.model.p)))
                for first in range(0, m, width):
                    rows = index[:, first : first + width].T.ravel()
                    Y = plan.fixed(rows).T @ part[plan.q :]
                    if plan.crossed:
                        Y += plan.crossed.Z[rows] @ part[: plan.q]
                    Y *= self.D[rows, None]
                    Y += Q[rows] @ change
                    Y = Y.reshape(-1, k, Y.shape[1])
                    products = np.einsum("mad,mbd->abm", Y, Y) if k < 3 else (Y @ Y.swapaxes(1, 2)).transpose(1, 2, 0)
                    result[:, :, first : first + width] -= products
        return results

    @cached_property
    def _entries(self) -> tuple[Array, Array, Array]:
        """S_c - D_c as one array, with the entry for compressed rows (i, j) of a block at base[i] + offset[j]."""
        values, base, offset, start = [], [], [], 0
        D = self.D[self.plan.rotation.source][None]
        for bucket, S in zip(self.plan.buckets, self.point.S):
            k, m, distinct = bucket.k, bucket.m, bucket.distinct
            values.append((S - np.eye(k)[:, :, None] * bucket.of(D)[:, :, :distinct]).ravel())
            base.append((start + k * distinct * np.arange(k)[:, None] + np.arange(m) % distinct).ravel())
            offset.append(np.repeat(distinct * np.arange(k), m))
            start += k * k * distinct
        sink = [np.zeros(1, np.intp)]
        return np.concatenate([*values, np.zeros(1)]), np.concatenate(base + sink), np.concatenate(offset + sink)

    def _S_blocks(self, index: Array) -> Array:
        (values, base, offset), rotation = self._entries, self.plan.rotation
        S = np.zeros((len(index), *index.shape))
        parts = [(q[index], slot[index]) for q, slot in zip(rotation.q, rotation.slot)]
        for q, slot in parts:
            for other_q, other_slot in parts:
                S += values.take(base[slot][:, None] + offset[other_slot], mode="clip") * q[:, None] * other_q
        block = self.plan.split.blocks[index]
        return S * (block[:, None] == block) + np.eye(len(index))[:, :, None] * self.D[index]

    def level_blocks(self, i: int, fixed: bool) -> Array:
        """Z' P Z (or Z' V^-1 Z, if not `fixed`) for each group of effect i, (k, k, levels)."""
        plan, effect = self.plan, self.model.effects[i]
        inverse = self.point.full if fixed else self.point.random
        if plan.crossed and i in plan.split.outer:
            _, columns, k, levels = plan.crossed.terms[plan.split.outer.index(i)]
            return np.einsum("iljl->ijl", inverse.T[columns, columns].reshape(k, levels, k, levels))
        z, codes = plan.z[plan.split.inner.index(i)], effect.codes[plan.rotation.source][None]
        Pz = np.empty_like(z)
        for bucket, S, WKW in zip(plan.buckets, self.point.S, self.point.data.columns.blocks(inverse.K)):
            P, own = S - stacks.times(stacks.times(WKW, S).swapaxes(0, 1), S), bucket.of(codes)[0]
            Pz[:, bucket.rows] = stacks.times(bucket.of(z), P * (own[:, None] == own)).reshape(len(z), -1)
        return np.array([[np.bincount(codes[0], one * two, effect.size)[effect.levels] for two in Pz] for one in z])
