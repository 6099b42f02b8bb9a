"""-2 log likelihood and its derivatives, for each member at its own theta.

The formulas are those of likelihood/, with S = V1^-1 and P = S - S W K W' S. W is narrow here, so all of them can be
read off a few small matrices, in which y is the last column of W:

    C = W'S W        A_r = W'S V_r S W        A_rs = W'S V_r S V_s S W        tr(S V_r)        tr(S V_r S V_s)
"""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, apply, diagonal, each
from lmmcli.engine import stacks
from lmmcli.engine.gaussian.cohort.plan import CohortPlan, Compressed

_LOG_2PI = float(np.log(2 * np.pi))


class _Products(NamedTuple):
    """For r parameters, and W with c columns."""

    A: Array  # (members, r, c, c)
    A_pairs: Array  # (members, r, s, c, c)
    traces: Array  # (members, r)
    pair_traces: Array  # (members, r, s)


class Points:
    """Each array has a first axis for the members. `value` leaves out the weights' constant."""

    def __init__(self, plan: CohortPlan, data: Compressed, theta: Array, reml: bool) -> None:
        self.theta = theta
        self._plan = plan
        self._data = data
        n_inner = data.dV.shape[1]
        ordered = theta[:, plan.positions]
        self.precision = 1 / ordered[:, n_inner - 1]
        log_det = self._invert_blocks(ordered[:, :n_inner])
        log_det += self._eliminate(np.tensordot(ordered[:, n_inner:], plan.dG, 1), reml)
        self.n_contrasts = data.n_rows - plan.model.p if reml else data.n_rows
        self.value = log_det + self.distance + self.n_contrasts * _LOG_2PI
        products = self._inner_products()
        if plan.q:
            in_order = np.argsort(plan.positions)
            A, A_pairs, traces, pair_traces = self._with_outer_products(products)
            pairs = (slice(None), in_order[:, None], in_order)
            products = _Products(A[:, in_order], A_pairs[pairs], traces[:, in_order], pair_traces[pairs])
        self._products = products
        self._differentiate(self.K if reml else self.K_of_V)

    def _invert_blocks(self, theta: Array) -> Array:
        """Sets S and C, and returns log|V1|."""
        data = self._data
        V = (each(theta, 3) * data.dV).sum(axis=1)
        n_members, k, _, m = V.shape
        S, log_dets = stacks.invert(V.transpose(1, 2, 0, 3).reshape(k, k, n_members * m))
        self.S = np.ascontiguousarray(S.reshape(k, k, n_members, m).transpose(2, 0, 1, 3))
        self._SW = stacks.times(data.columns, self.S)
        self.C = _flat(self._SW) @ _flat(data.columns).mT + data.remainder * each(self.precision, 2)
        self._n_removed = data.n_rows - k * m
        return log_dets.reshape(n_members, m).sum(axis=1) - self._n_removed * np.log(self.precision)

    def _eliminate(self, G2: Array, reml: bool) -> Array:
        """First Z2 and then X. Sets K, Phi, beta and what follows from them, and returns log|M|."""
        C, q, p = self.C, self._plan.q, self._plan.model.p
        M = np.eye(q) + G2 @ C[:, :q, :q]  # it has the determinant of the symmetric M, and needs no root of G2
        self.K_of_V = np.zeros(C.shape)
        self.K_of_V[:, :q, :q] = np.linalg.solve(M, G2)
        reduced = np.eye(q + p + 1)[:, q:] - self.K_of_V[:, :, :q] @ C[:, :q, q:]  # V^-1 [X, y] = S W times this
        normal = C[:, q:] @ reduced  # [X, y]' V^-1 [X, y]
        self.Phi = np.linalg.inv(normal[:, :p, :p])
        self.Phi = (self.Phi + self.Phi.mT) / 2
        self.beta = apply(self.Phi, normal[:, :p, p])
        self.distance = normal[:, p, p] - np.vecdot(normal[:, p, :p], self.beta)
        self.residual = reduced[:, :, p] - apply(reduced[:, :, :p], self.beta)  # P y = S W times this
        self._F = reduced[:, :, :p] @ self.Phi  # and F likewise
        self.K = self.K_of_V + self._F @ reduced[:, :, :p].mT
        log_det = np.linalg.slogdet(M).logabsdet
        return log_det + np.linalg.slogdet(normal[:, :p, :p]).logabsdet if reml else log_det

    def _inner_products(self) -> _Products:
        """Return the products for V1's parameters. On the removed rows, only the last has a V_r."""
        dV, S, remainder = self._data.dV, self.S[:, None], self._data.remainder
        n_members, c, k, m = self._SW.shape
        r = dV.shape[1]
        VSW = stacks.times(self._SW[:, None], dV)
        left = VSW.reshape(n_members, r * c, k * m)
        right = stacks.times(VSW, S).reshape(n_members, r * c, k * m)
        A = (left @ _flat(self._SW).mT).reshape(n_members, r, c, c)
        A_pairs = np.ascontiguousarray((left @ right.mT).reshape(n_members, r, c, r, c).swapaxes(2, 3))
        VS = stacks.times(dV, S)
        traces = np.einsum("briim->br", VS)
        pair_traces = VS.reshape(n_members, r, k * k * m) @ VS.swapaxes(2, 3).reshape(n_members, r, k * k * m).mT
        A[:, -1] += remainder * each(self.precision**2, 2)
        A_pairs[:, -1, -1] += remainder * each(self.precision**3, 2)
        traces[:, -1] += self._n_removed * self.precision
        pair_traces[:, -1, -1] += self._n_removed * self.precision**2
        return _Products(A, A_pairs, traces, pair_traces)

    def _with_outer_products(self, inner: _Products) -> _Products:
        """Add the products for G2's parameters. V_s = Z2 G_s Z2', so V_s S W = Z2 H_s with H_s = G_s C[Z2, :]."""
        q, dG = self._plan.q, self._plan.dG
        H = dG @ self.C[:, None, :q]
        A = np.concatenate([inner.A, self.C[:, None, :, :q] @ H], axis=1)
        n_members, r, c, _ = A.shape
        first = inner.A.shape[1]
        A_pairs = np.empty((n_members, r, r, c, c))
        A_pairs[:, :first, :first] = inner.A_pairs
        A_pairs[:, :, first:] = A[:, :, None, :, :q] @ H[:, None]
        A_pairs[:, first:, :first] = A_pairs[:, :first, first:].swapaxes(1, 2).mT
        pair_traces = np.empty((n_members, r, r))
        pair_traces[:, :first, :first] = inner.pair_traces
        pair_traces[:, :, first:] = np.tensordot(A[:, :, :q, :q], dG, ((2, 3), (1, 2)))
        pair_traces[:, first:, :first] = pair_traces[:, :first, first:].mT
        traces = np.concatenate([inner.traces, diagonal(H[..., :q]).sum(axis=-1)], axis=1)
        return _Products(A, A_pairs, traces, pair_traces)

    def _differentiate(self, K: Array) -> None:
        """K is the one that stands inside traces: P's for REML, and V's for ML."""
        A, A_pairs, traces, pair_traces = self._products
        n_members, r = traces.shape
        e = self.residual
        KA = K[:, None] @ A
        Ae = apply(A, e[:, None])
        against = np.stack([K, e[:, :, None] * e[:, None]], axis=-1).reshape(n_members, -1, 2)
        with_K, with_e = (A_pairs.reshape(n_members, r * r, -1) @ against).T.reshape(2, r, r, n_members)
        self.gradient = traces - diagonal(KA).sum(axis=-1) - apply(Ae, e)
        expected = pair_traces - 2 * with_K.T + _flat(KA) @ _flat(KA.mT).mT
        self.expected = (expected + expected.mT) / 2
        average = with_e.T - Ae @ self.K @ Ae.mT
        self.hessian = average + average.mT - self.expected

    @property
    def J(self) -> Array:
        """The derivatives of Phi in theta, as in likelihood/sensitivity.py."""
        F = self._F[:, None]
        return F.mT @ self._products.A @ F

    def kenward_roger(self, W: Array, second_derivatives: bool) -> Array:
        """Return the sum of likelihood/sensitivity.py. V is linear in theta, so it has no second derivatives."""
        AF = self._products.A @ self._F[:, None]
        weighted = np.einsum("brs,bsip->brip", W, AF)
        total = self._F.mT @ np.einsum("brs,brsij->bij", W, self._products.A_pairs) @ self._F
        total -= (AF.mT @ self.K[:, None] @ weighted).sum(axis=1)
        return (total + total.mT) / 2


def _flat(values: Array) -> Array:
    """Return the values with their last two axes joined."""
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
