"""-2 log likelihood at one theta, and its gradient.

With S = V1^-1, W = [Z2, X], C = W'SW and Lambda = diag(G2^1/2, I):

    M = Lambda' C Lambda + diag(I, 0)       K = Lambda M^-1 Lambda'       P = S - S W K W' S
    log|V| + log|X' V^-1 X| = log|V1| + log|M|

For ML, M's Z2 block takes its place in the determinant and in all traces.
"""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import stacks
from lmmcli.engine.plan.crossed import Root
from lmmcli.engine.plan.plan import Data, Plan
from lmmcli.lazy import cached_property
from lmmcli.linalg import cholesky, cholesky_inverse, cholesky_solve

_LOG_2PI = float(np.log(2 * np.pi))


class Inverse:
    """K, E = (I - K C)[:, Z2] and T = Z2' P Z2, from M^-1; or the same for V^-1, from the inverse of its Z2 block."""

    def __init__(self, point: "Point", size: int) -> None:
        self.root, self.M, self.q = point.root, point.M, point.plan.q
        self.scaled = cholesky_inverse(point.factor[:size, :size])
        if size < point.plan.c:
            self.scaled, block = np.zeros((point.plan.c, point.plan.c)), self.scaled
            self.scaled[:size, :size] = block
        self.K = self.root.outward(self.scaled, 1, 1) if self.root else self.scaled
        self.scaled_diagonal = point.scaled_diagonal

    @cached_property
    def E(self) -> Array:
        assert self.root
        return self.root.outward(self.scaled[:, : self.q], 1, -1)

    @cached_property
    def T(self) -> Array:
        """Lambda^-T (I - M^-1) Lambda^-1. Near a zero variance, 1 - diag(M^-1) comes from M M^-1 = I instead."""
        assert self.root
        q, own = self.q, self.scaled.diagonal()[: self.q]
        T = -self.scaled[:q, :q]
        diagonal, weak = 1 - own, (own > 0.99).nonzero()[0]
        if len(weak):
            products = self.M[weak, :-1] * self.scaled[weak]
            products[np.arange(len(weak)), weak] = self.scaled_diagonal[weak] * own[weak]
            diagonal[weak] = products.sum(axis=1)
        T.flat[:: q + 1] = diagonal
        return self.root.outward(T, -1, -1)


class Blocks(NamedTuple):
    """For one bucket, each summed over the blocks that share a matrix."""

    dV: Array
    B: Array  # S W K W' S
    P: Array  # S - B
    slope: Array  # d(-2l) / dV


class Point:
    """The model at one theta. Raises LinAlgError where theta gives no covariance matrix."""

    def __init__(self, plan: Plan, data: Data, theta: Array, reml: bool) -> None:
        self.plan, self.data, self.theta, self.reml = plan, data, theta, reml
        model, q, c = plan.model, plan.q, plan.c
        self.C, self.S, log_det = plan.cross_product(data, theta)
        self.precisions = 1 / theta[model.size - plan.n_classes :]  # of the removed rows
        self.root, self.M, self.scaled_diagonal, self.noise = None, self.C, theta[:0], 0.0
        if plan.crossed:
            self.root = Root(plan.crossed, theta, c + 1)
            self.M = self.root.inward(self.C)
            self.scaled_diagonal = self.M.diagonal()[:q].copy()
            self.M[np.arange(q), np.arange(q)] += 1
            self.noise = 2e-15 * (self.C[c, c] + self.scaled_diagonal.sum())  # of `value`, from rounding
        self.factor = cholesky(self.M[:c, :c])
        solution = cholesky_solve(self.factor, self.M[c, :c])
        self.b, self.t = solution, solution[:0]  # the effects of W, and Z2' P y
        if self.root:
            self.b = self.root.rotate(solution * self.root.scale[:c], back=True)
            self.t = self.root.rotate(solution[:q] / self.root.scale[:q], back=True)
        self.weights = np.concatenate([-self.b, [1.0]])  # y - W b = [W, y] weights
        residuals = data.columns.times(self.weights[None])
        self.a = self.apply(residuals)  # P y
        self.removed = data.remainder.dot(self.weights)
        self.squares = self.removed.dot(self.weights)
        self.distance = (
            residuals[0].dot(self.a[0]) + self.squares.dot(self.precisions) + solution[:q].dot(solution[:q])
        )  # y'Py
        log_det += 2 * np.log(self.factor.diagonal()[: c if reml else q]).sum() - plan.counts.dot(
            np.log(self.precisions)
        )
        self.value = float(log_det + self.distance) + (model.n - reml * model.p) * _LOG_2PI - plan.log_weights
        self.noise += 1e-13 * abs(self.value)

    def apply(self, values: Array) -> Array:
        """S times each of the (d, N) rows."""
        result = np.empty_like(values)
        for bucket, S in zip(self.plan.buckets, self.S):
            result[:, bucket.rows] = stacks.times(bucket.of(values), S).reshape(len(values), bucket.k * bucket.m)
        return result

    @cached_property
    def full(self) -> Inverse:
        return Inverse(self, self.plan.c)

    @cached_property
    def random(self) -> Inverse:
        return Inverse(self, self.plan.q)

    @property
    def traced(self) -> Inverse:
        return self.full if self.reml else self.random

    @cached_property
    def blocks(self) -> list[Blocks]:
        result = []
        for bucket, S, WKW in zip(self.plan.buckets, self.S, self.data.columns.blocks(self.traced.K)):
            B, a = stacks.times(stacks.times(S, bucket.fold(WKW)), S), bucket.of(self.a)[0]
            P = S * bucket.copies - B if bucket.copies > 1 else S - B
            result.append(Blocks(bucket.derivatives(self.theta), B, P, P - bucket.fold(a[:, None] * a)))
        return result

    @cached_property
    def removed_traces(self) -> Array:
        """tr(K W'W) over the removed rows, for each variance."""
        return np.einsum("gij,ij->g", self.data.remainder[:, :-1, :-1], self.traced.K)

    @cached_property
    def gradient(self) -> Array:
        """tr(P V_r) - y'P V_r P y."""
        plan = self.plan
        own = np.zeros(len(plan.inner))
        for dV, _, _, slope in self.blocks:
            own += dV.reshape(len(own), -1).dot(slope.ravel())
        if plan.n_classes:
            own[-plan.n_classes :] += (
                plan.counts - (self.removed_traces + self.squares) * self.precisions
            ) * self.precisions
        if not (crossed := plan.crossed):
            return own
        gradient = np.empty(len(self.theta))
        gradient[plan.inner] = own
        rows, columns = crossed.rows, crossed.columns
        gradient[crossed.parameters] = crossed.total(self.traced.T[rows, columns] - self.t[rows] * self.t[columns])
        return gradient
