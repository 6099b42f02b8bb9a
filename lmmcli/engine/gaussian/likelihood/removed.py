"""The share of the removed rows in the likelihood and its derivatives, at one theta.

On the rows of class g, V1 = v_g I and V_r = D[r, g] I. So each formula of blocks.py reduces to the count of those
rows, their cross-product, and a power of the precision 1 / v_g.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.plan.classes import Classes
from lmmcli.engine.terms import ResidualAt


class Removed:
    """Its methods take `squares`, the sum of (y - W b)^2 in each class, and `traces`, tr(K W'W) in each."""

    def __init__(self, classes: Classes, remainder: Any, residual: ResidualAt) -> None:
        self._classes = classes
        self._residual = residual
        self.remainder = remainder
        self.precisions = 1 / classes.variances(residual)
        self.log_det = -float(classes.counts.dot(np.log(self.precisions)))
        if not np.isfinite(self.log_det):
            raise np.linalg.LinAlgError

    @cached_property
    def D(self) -> Array:
        """The derivatives of each class's variance, (r, classes)."""
        return self._classes.jacobian(self._residual)

    def add_cross_product(self, C: Any) -> Any:
        """C plus W'SW. An array is changed in place."""
        for remainder, precision in zip(self.remainder, self.precisions):
            C += remainder * precision
        return C

    def slopes(self, squares: Array, traces: Array) -> Array:
        """d(-2l) / dv_g."""
        return (self._classes.counts - (traces + squares) * self.precisions) * self.precisions

    def quadratic(self, squares: Array) -> Array:
        """y'P V_r P y."""
        return self.D.dot(squares * self.precisions**2)

    def scores(self, squares: Array, products: Array) -> tuple[Array, Array]:
        """U'SU and W'SU, for U_r = V_r P y. `products` is W'(y - W b) in each class."""
        weighted = self.D * self.precisions**2
        return (weighted * (squares * self.precisions)).dot(self.D.T), weighted.dot(products)

    def add_sandwiches(self, A: Array) -> None:
        """Add W' S V_r S W to each A_r."""
        for r, g in zip(*self.D.nonzero()):  # most parameters touch few classes, and these matrices may be large
            A[r] += self.remainder[g] * (self.D[r, g] * self.precisions[g] ** 2)

    def pair_traces(self, traces: Array) -> Array:
        """tr(S V_r S V_s) - 2 tr(K W' S V_r S V_s S W)."""
        per_class = (self._classes.counts - 2 * traces * self.precisions) * self.precisions**2
        return (self.D * per_class).dot(self.D.T)

    def add_curvature(self, slopes: Array, H: Array) -> None:
        """Add tr(P V_rs) - y'P V_rs P y to the Hessian of the whole theta."""
        for entries in self._classes.entries:
            structure, where = entries.part
            if not structure.linear:
                H[where, where] += self._residual.hessian(entries, slopes)

    def W_F(self, F_coefficients: Array) -> Array:
        """W'F in each class, (classes, c, p)."""
        without_y = np.concatenate([F_coefficients, np.zeros((1, F_coefficients.shape[1]))])
        return np.array([(C @ without_y)[:-1] * precision for C, precision in zip(self.remainder, self.precisions)])

    def F_squares(self, F_coefficients: Array, W_F: Array) -> Array:
        """F'F in each class, (classes, p, p)."""
        return F_coefficients.T @ W_F * self.precisions[:, None, None]

    def mixed(self, W_F: Array) -> Array:
        """W' S V_r F."""
        return np.tensordot(self.D * self.precisions, W_F, 1)

    def kenward_roger(self, F_squares: Array, W: Array) -> Array:
        """sum_rs W_rs F' V_r S V_s F."""
        return np.tensordot((W.dot(self.D) * self.D).sum(axis=0) * self.precisions, F_squares, 1)
