"""V1 = R for a pattern with many parameters over few times, without a derivative for each parameter and subject.

Each subject's arrays are spread over all T times, with zeros for those that it missed. V_r is then the same
T x T matrix for all subjects, so each sum over subjects is one product, and meets the parameters only afterwards.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.algebra.factor import AnyInverse
from lmmcli.engine.gaussian.forms.blocks import Blocks, Slopes, square, summed
from lmmcli.engine.gaussian.plan.columns import Columns
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.gaussian.plan.schedule import Schedule
from lmmcli.engine.terms import ResidualAt


class PatternedBlocks(Blocks):
    def __init__(self, plan: Plan, residual: ResidualAt) -> None:
        super().__init__(plan, residual)
        self._schedules = plan.schedules

    @cached_property
    def _derivatives(self) -> list[Array]:
        """The derivatives of each stratum's matrix, (its parameters, T, T)."""
        return [schedule.derivatives(self.residual.theta) for schedule in self._schedules]

    def _strata(self) -> Iterator[tuple[Schedule, Array]]:
        return zip(self._schedules, self._derivatives)

    def derivative_times(self, values: Array) -> Array:
        result = np.zeros((self.r, *values.shape))
        for schedule, D in self._strata():
            spread = schedule.spread(values)  # (subjects, T, d)
            products = np.tensordot(D, spread, (2, 1)).transpose(0, 3, 2, 1).reshape(len(D), len(values), -1)
            result[schedule.parameters][:, :, schedule.rows] = products[:, :, schedule.places]
        return result

    def _against_derivatives(self, matrices: list[Array]) -> Array:
        total = np.zeros(self.r)
        for schedule, D in self._strata():
            total[schedule.parameters] = np.tensordot(D, schedule.spread_blocks(matrices).sum(axis=0))
        return total

    def _derivative_products(self, left: Array, right: Array) -> Array:
        """left V_r right', for (x, N) and (y, N) rows: (r, x, y)."""
        result = np.zeros((self.r, len(left), len(right)))
        for schedule, D in self._strata():
            spread_left, spread_right = schedule.spread(left), schedule.spread(right)
            for time in range(schedule.n_times):
                products = np.tensordot(spread_left[:, time], spread_right, (0, 0))  # (x, T, y)
                involved = np.flatnonzero(D[:, time].any(axis=1))
                result[schedule.parameters.start + involved] += np.tensordot(D[involved, time], products, (1, 1))
        return result

    def derivative_cross(self, columns: Columns) -> Array:
        """V_r is symmetric, so only the entries on and above its diagonal are taken."""
        width = len(columns.dense)
        half = np.zeros((self.r, width, width))
        for schedule, D in self._strata():
            spread = schedule.spread(columns.dense)
            upper = np.triu(D) - np.eye(schedule.n_times) * D / 2
            for time in range(schedule.n_times):
                products = spread[:, time].T @ spread[:, time:].reshape(len(spread), -1)
                involved = np.flatnonzero(upper[:, time].any(axis=1))
                by_time = products.reshape(width, schedule.n_times - time, width)
                half[schedule.parameters.start + involved] += np.tensordot(
                    upper[involved, time, time:], by_time, (1, 1)
                )
        return half + half.mT

    def mixed(self, columns: Columns, F: Columns) -> Array:
        if columns.sparse:
            return super().mixed(columns, F)
        return self._derivative_products(self.solve(columns.dense), F.dense)

    def scores(self, columns: Columns, a: Array) -> tuple[Array, Array]:
        if columns.sparse:
            return super().scores(columns, a)
        USU = self._pair_traces([square(bucket, a) for bucket in self.buckets])
        return USU, self._derivative_products(a, self.solve(columns.dense))[:, 0]

    def sandwiches(self, columns: Columns, inverse: AnyInverse, slopes: list[Slopes]) -> tuple[Array, Array]:
        Q = [summed(bucket, S) - 2 * found.B for bucket, S, found in zip(self.buckets, self.S, slopes)]
        return self.derivative_cross(self._solved(columns)), self._pair_traces(Q)

    def _pair_traces(self, Q: list[Array]) -> Array:
        """tr(V_r S V_s Q) = sum V_r[a, b] S[b, c] V_s[c, d] Q[d, a]."""
        traces = np.zeros((self.r, self.r))
        for schedule, D in self._strata():
            products = np.tensordot(schedule.spread_blocks(self.S), schedule.spread_blocks(Q), (0, 0))  # b, c, d, a
            flat = D.reshape(len(D), -1)
            by_entries = products.transpose(3, 0, 1, 2).reshape(flat.shape[1], -1)
            traces[schedule.parameters, schedule.parameters] = flat @ by_entries @ flat.T
        return traces

    def _weighted_squares(self, W: Array) -> Iterator[Array]:
        result = [np.zeros(S.shape) for S in self.S]
        for schedule, D in self._strata():
            weights = np.tensordot(D, np.tensordot(W[schedule.parameters, schedule.parameters], D, 1), (0, 0))
            schedule.gather_blocks(np.tensordot(schedule.spread_blocks(self.S), weights, ((1, 2), (1, 2))), result)
        return iter(result)
