"""Kenward and Roger's (1997) adjusted covariance matrix, and their df and scale for F."""

from functools import cached_property

import numpy as np

from lmmcli.arrays import Array, apply
from lmmcli.inference.functions import Functions, Rows
from lmmcli.inference.methods import Denominator, DfMethod, ModelBased

_PROPORTIONAL = 1e-9  # relative; a1 and h a2 count as equal when only rounding error parts them


class Adjusted(ModelBased):
    """Phi_A, which allows for the error in theta and for the bias that it gives Phi."""

    second_derivatives = True

    @cached_property
    def matrix(self) -> Array:
        return self.unadjusted + 2 * self.estimator.kenward_roger_sum(self.second_derivatives)


class LinearlyAdjusted(Adjusted):
    """Phi_A without the term in V_rs, so that it does not depend on how V is parameterised."""

    second_derivatives = False


class KenwardRoger(DfMethod):
    reads_W = True

    def for_t(self, functions: Functions) -> Array:
        """Return Satterthwaite's df, which for one row are also Kenward and Roger's, with a scale of 1."""
        return self.covariance.satterthwaite_df(functions)

    def for_f(self, rows: Rows) -> Denominator:
        W = self.estimator.W
        L = rows.L[..., None, :, :]
        U = L @ self.estimator.J @ L.mT  # (..., r, h, h): U_r = (L Phi L')^-1 L J_r L', and L Phi L' = I
        traces = np.trace(U, axis1=-2, axis2=-1)
        entries = U.reshape(*U.shape[:-2], -1)
        a1 = np.vecdot(traces, apply(W, traces))  # sum W_rs tr(U_r) tr(U_s)
        a2 = (W * (entries @ entries.mT)).sum(axis=(-2, -1))  # sum W_rs tr(U_r U_s)
        with np.errstate(divide="ignore", invalid="ignore"):
            return _match_moments(len(rows), a1, a2)


def _match_moments(h: int, a1: Array, a2: Array) -> Denominator:
    """Return the df and scale at which the statistic has the first two moments of an F distribution."""
    B = (a1 + 6 * a2) / (2 * h)
    g = ((h + 1) * a1 - (h + 4) * a2) / ((h + 2) * a2)
    divisor = 3 * h + 2 * (1 - g)
    c1 = g / divisor
    c2 = (h - g) / divisor
    c3 = (h + 2 - g) / divisor
    mean = 1 / (1 - a2 / h)
    variance = 2 / h * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
    rho = variance / (2 * mean**2)
    df = 4 + (h + 2) / (h * rho - 1)
    scale = df / (mean * (df - 2))
    # For one row and in balanced designs, take the limit of that form, which is 0/0 at 2 df.
    is_proportional = np.abs(a1 - h * a2) <= _PROPORTIONAL * h * a2
    return Denominator(np.where(is_proportional, 2 * h / a2, df), np.where(is_proportional, 1.0, scale))
