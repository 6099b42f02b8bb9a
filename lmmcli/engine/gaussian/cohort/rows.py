"""P on the original rows of each member, as after/rows.py and after/subjects.py give it for one fit.

Values are on the weighted scale. They are zero in a member's gaps, unless a method says otherwise.
"""

from functools import cached_property

import numpy as np

from lmmcli.arrays import Array, chunk, each, groups_by_size, slices, sums_by
from lmmcli.engine import stacks
from lmmcli.engine.gaussian.after.moments import RowMoments
from lmmcli.engine.gaussian.after.subjects import is_independent
from lmmcli.engine.gaussian.cohort.fit import CohortFit


class CohortProjector:
    def __init__(self, fit: CohortFit) -> None:
        self.fit = fit
        self.model = fit.model
        self._cohort = fit.cohort
        self._points = points = fit.points
        self._K = points.K[:, :-1, :-1]
        self._S_less_D = points.S - each(points.precision, 3) * np.eye(points.S.shape[1])[:, :, None]

    def solve(self, values: Array) -> Array:
        """S times (members, d, n) values."""
        return self._solved(values, self._cohort.rotate(values))

    def _solved(self, values: Array, compressed: Array) -> Array:
        cohort = self._cohort
        solved = values * (cohort.present * each(self._points.precision))[:, None]
        solved += cohort.expand(stacks.times(compressed, self._S_less_D))
        return solved

    @cached_property
    def _SW(self) -> Array:
        return self._solved(self._cohort.W[None], self.fit.data.columns[:, :-1])

    def project(self, values: Array) -> Array:
        """P times (members, d, n) values."""
        return self.solve(values) - values @ self._SW.mT @ self._K @ self._SW

    @cached_property
    def a(self) -> Array:
        """P y."""
        e = self.model.weighted(self.fit.residuals) + self._points.residual[:, :-1] @ self._cohort.W
        return self.solve(e[:, None])[:, 0]

    def moments(self) -> RowMoments:
        """NaN in the gaps."""
        cohort, precision = self._cohort, each(self._points.precision)
        S_less_D = np.einsum("bin,bijn,bjn->bn", cohort.Q, self._S_less_D[..., cohort.codes], cohort.Q)
        P = precision + S_less_D - np.einsum("bcn,bcn->bn", self._K @ self._SW, self._SW)
        R = np.where(cohort.present, 1 / precision, np.nan)
        return RowMoments(RPy=R * self.a, UPy=np.sqrt(R) * self.a, R=R, P=P, RP=R * P, RPR=R * R * P, UPU=R * P)

    def mahalanobis(self, codes: Array, size: int) -> Array:
        model, cohort = self.model, self._cohort
        x = model.weighted(self.fit.residuals - self._points.beta @ cohort.X) * cohort.present
        if is_independent(model, codes):
            return sums_by(codes, size, x * self.a)
        distances = np.zeros((len(x), size))
        for all_rows in groups_by_size(codes, size):
            k, m = all_rows.shape
            for some in slices(m, chunk() // (len(x) * k * k)):
                index = all_rows[:, some]
                dV = model.V_derivatives(self.fit.theta[0], index).transpose(0, 3, 1, 2)
                inside = cohort.present[:, index.T]
                V = np.where(inside[..., None] & inside[..., None, :], np.tensordot(self.fit.theta, dV, 1), np.eye(k))
                x_i = x[:, index.T]
                distances[:, codes[index[0]]] = np.vecdot(x_i, np.linalg.solve(V, x_i[..., None])[..., 0])
        return distances

    def level_scores(self, i: int) -> Array:
        effect = self.model.effects[i]
        return sums_by(effect.codes, effect.size, self.model.z[i] * self.a[:, None])

    def level_blocks(self, i: int, fixed: bool) -> Array:
        points, cohort = self._points, self._cohort
        K = points.K if fixed else points.K_of_V
        if i in cohort.outer:
            columns = cohort.outer_columns[i]
            return (points.C - points.C @ K @ points.C)[:, columns[:, None], columns]
        z = cohort.rotate(self.model.z[i][None])
        Sz = stacks.times(z, points.S)
        WSz = np.einsum("bckm,bakm->bacm", self.fit.data.columns, Sz)
        return stacks.times(z, Sz) - np.einsum("bicm,bjcm->bijm", WSz, K[:, None] @ WSz)
