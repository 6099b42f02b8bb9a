"""V1 on the compressed rows, at one theta: S = V1^-1, and its products with the derivatives V_r."""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import stacks
from lmmcli.engine.plan.buckets import Bucket
from lmmcli.engine.plan.columns import Columns
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.terms import ResidualAt
from lmmcli.lazy import cached_property


class Slopes(NamedTuple):
    """For one bucket, each (k, k, m) and summed over the blocks that share a matrix."""

    B: Array  # S W K W' S
    P: Array  # S - B
    slope: Array  # d(-2l) / dV = P - P y y'P


class Blocks:
    """Derivatives are with respect to V1's r parameters. Raises LinAlgError unless V1 is positive definite."""

    def __init__(self, plan: Plan, residual: ResidualAt) -> None:
        self.buckets = plan.buckets
        self.r = plan.inner.size
        self.residual = residual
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
        """S times each of the (d, N) rows."""
        result = np.empty_like(values)
        for bucket, S in zip(self.buckets, self.S):
            result[:, bucket.rows] = stacks.times(bucket.of(values), S).reshape(len(values), bucket.k * bucket.m)
        return result

    def cross(self, columns: Columns) -> Array:
        """W'SW."""
        return columns.cross([S[None] for S in self.S], 1)[0]

    def derivative_times(self, values: Array) -> Array:
        """V_r times one (1, N) row, (r, N)."""
        result = np.empty((self.r, values.shape[1]))
        for bucket, dV in zip(self.buckets, self.dV):
            result[:, bucket.rows] = stacks.times(bucket.of(values), dV).reshape(self.r, -1)
        return result

    def slopes(self, WKW: list[Array], a: Array) -> list[Slopes]:
        """From the blocks of W K W', and a = P y."""
        result = []
        for bucket, S, middle in zip(self.buckets, self.S, WKW):
            B = stacks.times(stacks.times(S, bucket.fold(middle)), S)
            P = (S * bucket.copies if bucket.copies > 1 else S) - B
            result.append(Slopes(B, P, P - _square(bucket, a)))
        return result

    def gradient(self, slopes: list[Slopes]) -> Array:
        """tr(P V_r) - y'P V_r P y."""
        return self._against_derivatives([bucket.slope for bucket in slopes])

    def quadratic(self, a: Array) -> Array:
        """a' V_r a."""
        return self._against_derivatives([_square(bucket, a) for bucket in self.buckets])

    def _against_derivatives(self, matrices: list[Array]) -> Array:
        total = np.zeros(self.r)
        for dV, matrix in zip(self.dV, matrices):
            total += dV.reshape(self.r, -1).dot(matrix.ravel())
        return total

    def sandwiches(self, columns: Columns, slopes: list[Slopes]) -> tuple[Array, Array]:
        """A_r = W' S V_r S W, and tr(S V_r S V_s) - 2 tr(K W' S V_r S V_s S W)."""
        traces = np.zeros((self.r, self.r))

        def middle(S: Array, dV: Array, bucket: Slopes) -> Array:
            """S V_r S for one bucket. It adds to the traces on the way, so that V_r S is never kept for all."""
            VS = stacks.times(dV, S)
            weighted = stacks.times(bucket.P - bucket.B, dV)  # (S - 2B) V_s
            traces[...] += VS.reshape(self.r, -1).dot(weighted.reshape(self.r, -1).T)
            return stacks.times(VS.swapaxes(1, 2), S)

        A = columns.cross(map(middle, self.S, self.dV, slopes), self.r)
        return A, traces

    def add_curvature(self, slopes: list[Slopes], H: Array) -> None:
        """Add tr(P V_rs) - y'P V_rs P y to the Hessian of the whole theta."""
        theta = self.residual.theta
        for bucket, (_, _, slope) in zip(self.buckets, slopes):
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
        """sum_rs W_rs F' (V_r S V_s - V_rs / 4) F. The term in V_rs is there if W, for the whole theta, is given."""

        def middle(bucket: Bucket, S: Array, dV: Array) -> Array:
            total = stacks.times(stacks.times(dV, S), np.tensordot(W_inner, dV, 1)).sum(axis=0)
            if W is not None:
                curvature = np.zeros(total.shape)
                for entries in bucket.R:
                    if entries.part.structure.curvature == "defined":
                        self.residual.fill_curvature(entries, W, curvature)
                total -= curvature / 4
            return total[None]

        return F.cross(map(middle, self.buckets, self.S, self.dV), 1)[0]


def _square(bucket: Bucket, values: Array) -> Array:
    """The blocks of x x', for one (1, N) row x."""
    x = bucket.of(values)[0]
    return bucket.fold(x[:, None] * x)
