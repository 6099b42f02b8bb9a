"""How beta and its covariance Phi change with theta: what small-sample tests need.

See "Kenward-Roger terms" in docs/derivations.md.
"""

from functools import cached_property

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.plan.columns import Columns


class Sensitivity:
    def __init__(self, point: Derivatives) -> None:
        self._point = point
        self._plan = point.plan
        self._blocks = point.within.blocks
        self._removed = point.within.removed
        self._inverse = point.factor.of_P

    @cached_property
    def _F(self) -> Columns:
        """F on the compressed rows. Forming it before its products keeps their precision beside a huge variance."""
        without_y = np.concatenate([self._inverse.F_coefficients.T, np.zeros((self._plan.model.p, 1))], axis=1)
        return Columns(self._plan.buckets, self._blocks.solve(self._point.data.columns.times(without_y)), None)

    @cached_property
    def _removed_W_F(self) -> Array:
        assert self._removed
        return self._removed.W_F(self._inverse.F_coefficients)

    @cached_property
    def _removed_F_squares(self) -> Array:
        assert self._removed
        return self._removed.F_squares(self._inverse.F_coefficients, self._removed_W_F)

    @cached_property
    def _GZF(self) -> Array:
        """G_r Z2' F for G2's parameters, (r, q, p)."""
        assert self._plan.crossed
        return self._plan.crossed.derivative_times(self._point.theta, self._inverse.Z2_F)

    @cached_property
    def J(self) -> Array:
        """dPhi / dtheta_r = F' V_r F, (parameters, p, p)."""
        inner = self._blocks.derivative_cross(self._F)
        if self._removed:
            squares = self._removed_F_squares
            inner += self._removed.D.dot(squares.reshape(len(squares), -1)).reshape(inner.shape)
        if not self._plan.crossed:
            return inner
        return self._point.in_order(inner, self._plan.crossed.prior_times(self._inverse.Z2_F).T @ self._GZF)

    def beta_slopes(self) -> Array:
        """dbeta / dtheta_r = -F' V_r P y, (parameters, p)."""
        inner = -self._point.scores.WSU @ self._inverse.F_coefficients
        if not self._plan.crossed:
            return inner
        return self._point.in_order(inner, -self._plan.crossed.prior_times(self._point.solution.t) @ self._GZF)

    def kenward_roger(self, W: Array, second_derivatives: bool) -> Array:
        """sum_rs W_rs [(V_r F)' P (V_s F) - F' V_rs F / 4], with or without the term in V_rs.

        This is half of what Kenward and Roger (1997) add to Phi. W is the covariance matrix of theta.
        """
        plan, inverse = self._plan, self._inverse
        inner = plan.inner.positions
        W_inner = W[inner][:, inner]

        # Two parameters of V1. P = S - S W K W' S gives a term in S, and one in K.
        curved = second_derivatives and plan.model.space.has_curvature and not plan.model.space.linear
        total = self._blocks.kenward_roger(self._F, W_inner, W if curved else None)
        WSVF = self._blocks.mixed(self._point.data.columns, self._F)[:, :-1]
        if self._removed:
            WSVF += self._removed.mixed(self._removed_W_F)
            total += self._removed.kenward_roger(self._removed_F_squares, W_inner)
        total -= _paired(WSVF, inverse.K_times(np.tensordot(W_inner, WSVF, 1)))

        if plan.crossed:
            outer = plan.crossed.parameters
            mixed = _paired(WSVF, inverse.E_times(np.tensordot(W[inner][:, outer], self._GZF, 1)))
            total += mixed + mixed.T
            total += _paired(self._GZF, inverse.T_times(np.tensordot(W[outer][:, outer], self._GZF, 1)))
        return (total + total.T) / 2


def _paired(left: Array, right: Array) -> Array:
    """sum_r left_r' right_r."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))
