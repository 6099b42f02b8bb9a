"""V1 on the compressed rows, at one theta: S = V1^-1, and its products with the derivatives V_r."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array, chunk, slices
from lmmcli.engine import stacks
from lmmcli.engine.algebra.factor import AnyInverse
from lmmcli.engine.gaussian.plan.buckets import Bucket
from lmmcli.engine.gaussian.plan.columns import Columns
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.terms import ResidualAt


class Slopes(NamedTuple):
    """For one bucket, each (k, k, m) and summed over the blocks that share a matrix."""

    B: Array  # S W K W' S
    slope: Array  # d(-2l) / dV = S - B - P y y'P


class Blocks:
    """Derivatives are with respect to V1's r parameters. Raises LinAlgError unless V1 is positive definite."""

    def __init__(self, plan: Plan, residual: ResidualAt) -> None:
        self.buckets = plan.buckets
        self.r = plan.inner.size
        self.residual = residual
        self._plan = plan
        self._is_thin = plan.is_thin
        self.S: list[Array] = []
        self.log_det = 0.0
        for bucket in plan.buckets:
            S, log_dets = stacks.invert(bucket.covariance(residual))
            self.S.append(S)
            self.log_det += float(log_dets.sum()) * bucket.copies

    @cached_property
    def dV(self) -> list[Array]:
        return [bucket.derivatives(self.residual) for bucket in self.buckets]

    def solve(self, values: Array) -> Array:
        result = np.empty_like(values)
        for bucket, S in zip(self.buckets, self.S):
            result[:, bucket.rows] = stacks.times(bucket.of(values), S).reshape(len(values), bucket.k * bucket.m)
        return result

    def cross(self, columns: Columns) -> Any:
        return self._plan.cross(columns, self.S)

    def derivative_times(self, values: Array) -> Array:
        result = np.empty((self.r, *values.shape))
        for bucket, dV in zip(self.buckets, self.dV):
            result[:, :, bucket.rows] = stacks.times(bucket.of(values), dV).reshape(self.r, len(values), -1)
        return result

    def scores(self, columns: Columns, a: Array) -> tuple[Array, Array]:
        U = self.derivative_times(a)[:, 0]
        SU = self.solve(U)
        return U.dot(SU.T), columns.project(SU)

    def derivative_cross(self, columns: Columns) -> Array:
        return columns.cross(self.dV, self.r)

    def mixed(self, columns: Columns, F: Columns) -> Array:
        p, N = F.dense.shape
        result = np.zeros((self.r, p, columns.width))
        for some in slices(p if N else 0, chunk(8) // max(self.r * N, 1)):
            products = self.derivative_times(F.dense[some]).reshape(-1, N)
            result[:, some] = columns.project(self.solve(products)).reshape(self.r, -1, columns.width)
        return result.swapaxes(1, 2)

    def _solved(self, columns: Columns) -> Columns:
        """SW, for a W without sparse columns."""
        return Columns(self.buckets, self.solve(columns.dense), None)

    def slopes(self, columns: Columns, inverse: AnyInverse, a: Array) -> list[Slopes]:
        middles = (self._solved(columns) if self._is_thin else columns).blocks(inverse)
        result = []
        for bucket, S, middle in zip(self.buckets, self.S, middles):
            B = bucket.fold(middle)
            if not self._is_thin:
                B = stacks.times(stacks.times(S, B), S)
            slope = summed(bucket, S) - B
            slope -= square(bucket, a)
            result.append(Slopes(B, slope))
        return result

    def gradient(self, slopes: list[Slopes]) -> Array:
        return self._against_derivatives([bucket.slope for bucket in slopes])

    def quadratic(self, a: Array) -> Array:
        return self._against_derivatives([square(bucket, a) for bucket in self.buckets])

    def _against_derivatives(self, matrices: list[Array]) -> Array:
        total = np.zeros(self.r)
        for dV, matrix in zip(self.dV, matrices):
            total += dV.reshape(self.r, -1).dot(matrix.ravel())
        return total

    def sandwiches(self, columns: Columns, inverse: AnyInverse, slopes: list[Slopes]) -> tuple[Array, Array]:
        if self._is_thin:
            return self._thin_sandwiches(self._solved(columns), inverse)
        traces = np.zeros((self.r, self.r))

        def middle(bucket: Bucket, S: Array, dV: Array, found: Slopes) -> Array:
            """S V_r S for one bucket. It adds to the traces on the way, so that V_r S is never kept for all."""
            VS = stacks.times(dV, S)
            weighted = stacks.times(summed(bucket, S) - 2 * found.B, dV)
            traces[...] += VS.reshape(self.r, -1).dot(weighted.reshape(self.r, -1).T)
            return stacks.times(VS.swapaxes(1, 2), S)

        A = columns.cross(map(middle, self.buckets, self.S, self.dV, slopes), self.r)
        return A, traces

    def _thin_sandwiches(self, solved: Columns, inverse: AnyInverse) -> tuple[Array, Array]:
        """The same with one product of blocks for each parameter, and all others taken with the few columns of SW."""
        traces = np.zeros((self.r, self.r))
        for bucket, S, dV, SW in zip(self.buckets, self.S, self.dV, solved.stacks):
            VS = stacks.times(dV, S)
            for r, one in enumerate(VS):
                traces[r] += VS.reshape(self.r, -1) @ one.swapaxes(0, 1).ravel() * bucket.copies
            VSW = stacks.times(SW[:-1], dV)  # (r, c, k, m)
            flat = (self.r, len(SW) - 1, bucket.k * bucket.m)
            weighted = inverse.K_times(stacks.times(VSW, S).reshape(flat))
            traces -= 2 * np.tensordot(VSW.reshape(flat), weighted, ((1, 2), (1, 2)))
        return solved.cross(self.dV, self.r), traces

    def add_curvature(self, slopes: list[Slopes], H: Array) -> None:
        theta = self.residual.theta
        for bucket, (_, slope) in zip(self.buckets, slopes):
            for term in bucket.G:
                structure, where = term.part
                if not structure.linear:
                    G = term.part.whole.jet(theta[where], order=2)
                    H[where, where] += G.hessian_of_sum(term.slope_in_G(slope), len(structure.parameters))
            for entries in bucket.R:
                structure, where = entries.part
                if not structure.linear:
                    H[where, where] += self.residual.hessian(entries, slope)

    def kenward_roger(self, F: Columns, W_inner: Array, W: Array | None) -> Array:

        def middle(bucket: Bucket, total: Array) -> Array:
            if W is not None:
                curvature = np.zeros(total.shape)
                for entries in bucket.R:
                    if entries.part.structure.curvature == "defined":
                        self.residual.fill_curvature(entries, W, curvature)
                total -= curvature / 4
            return total[None]

        return F.cross(map(middle, self.buckets, self._weighted_squares(W_inner)), 1)[0]

    def _weighted_squares(self, W: Array) -> Iterator[Array]:
        """sum_rs W_rs V_r S V_s, for each bucket."""
        for S, dV in zip(self.S, self.dV):
            yield stacks.times(stacks.times(dV, S), np.tensordot(W, dV, 1)).sum(axis=0)


def summed(bucket: Bucket, stack: Array) -> Array:
    """A stack that equal blocks share, summed over them."""
    return stack * bucket.copies if bucket.copies > 1 else stack


def square(bucket: Bucket, values: Array) -> Array:
    """The blocks of x x', for one (1, N) row x."""
    x = bucket.of(values)[0]
    return bucket.fold(x[:, None] * x)
