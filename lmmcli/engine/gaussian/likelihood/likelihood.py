"""-2 log likelihood at one theta, and its gradient.

V = V1 + Z2 G2 Z2' is never formed. With S = V1^-1 and W = [Z2, X], the factor of factor.py gives K, and

    P = S - S W K W' S        log|V| + log|X' V^-1 X| = log|V1| + log|M|        P y = S (y - W b)

where b = K W'S y holds the predicted effects of Z2, and beta. For ML, M's Z2 block takes its place in the determinant
and in all traces. Each sum over rows has two shares: that of the compressed rows (blocks.py), and that of the rows
which compression removed (removed.py). See "The crossed terms" in docs/derivations.md.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.algebra.block_factor import BlockFactor
from lmmcli.engine.algebra.factor import AnyInverse, DenseFactor, Inverse
from lmmcli.engine.algebra.sparse_factor import SparseFactor, SparseInverse
from lmmcli.engine.algebra.split import Form
from lmmcli.engine.gaussian.forms.blocks import Blocks
from lmmcli.engine.gaussian.forms.form import AnyForm
from lmmcli.engine.gaussian.forms.grid import GridBlocks
from lmmcli.engine.gaussian.forms.markov import MarkovBlocks
from lmmcli.engine.gaussian.forms.patterned import PatternedBlocks
from lmmcli.engine.gaussian.likelihood.removed import Removed
from lmmcli.engine.gaussian.plan.plan import Data, Plan
from lmmcli.engine.terms import ResidualAt

_FORMS: dict[Form, Callable[[Plan, ResidualAt], AnyForm]] = {
    "stacked": Blocks,
    "patterned": PatternedBlocks,
    "markov": MarkovBlocks,
    "grid": GridBlocks,
    "spectral": Blocks,
}
_LOG_2PI = float(np.log(2 * np.pi))
_ROUNDING = 1e-13  # of -2l, which is a sum of many terms


class Within:
    """V1 at one theta, on the compressed rows and on the removed ones. C = [W, y]' S [W, y], with y last."""

    def __init__(self, plan: Plan, data: Data, theta: Array) -> None:
        residual = ResidualAt(theta)
        self.blocks = _FORMS[plan.split.form](plan, residual)
        self.removed = Removed(plan.classes, data.remainder, residual) if plan.classes else None
        self.C: Any = self.blocks.cross(data.columns)
        self.log_det = self.blocks.log_det
        if self.removed:
            self.C = self.removed.add_cross_product(self.C)
            self.log_det += self.removed.log_det


class Residuals(NamedTuple):
    """What the likelihood needs of e = y - W b."""

    a: Array  # P y = S e on the compressed rows, (1, N)
    products: Array  # [W, y]' e over the removed rows of each class
    squares: Array  # e'e over those
    S_squares: float  # e' S e, over all rows


class Point:
    """The model at one theta. Raises LinAlgError where theta gives no covariance matrix."""

    def __init__(self, plan: Plan, data: Data, theta: Array, reml: bool) -> None:
        self.plan = plan
        self.data = data
        self.theta = theta
        self.reml = reml
        plan.model.space.require_within_walls(theta)
        self.within = Within(plan, data, theta)
        self.factor: DenseFactor | SparseFactor | BlockFactor
        if plan.grids:
            self.factor = BlockFactor(plan.grids.layout, self.within.C, theta)
        elif plan.crossed and plan.sparsity:
            self.factor = SparseFactor(plan.crossed, self.within.C, theta)
        else:
            self.factor = DenseFactor(plan.crossed, self.within.C, theta)
        self.solution = self.factor.solve()
        self.residuals = self._residuals()

        # y'Py as a sum of squares. Subtracting from y'Sy instead would lose digits where the effects are large.
        self.distance = self.residuals.S_squares + self.solution.penalty
        # The engine's rows are weighted, which adds the logs of the weights to log|V|.
        log_det = self.within.log_det + self.factor.log_det(reml) - plan.log_weights
        n_contrasts = plan.model.n - plan.model.p if reml else plan.model.n
        self.value = float(log_det + self.distance) + n_contrasts * _LOG_2PI
        self.noise = self.factor.noise + _ROUNDING * abs(self.value)  # how far rounding may have moved `value`

    def _residuals(self) -> Residuals:
        combination = np.concatenate([-self.solution.b, [1.0]])  # e = [W, y] times this
        e = self.data.columns.times(combination[None])
        a = self.within.blocks.solve(e)
        products = np.array([C @ combination for C in self.data.remainder]).reshape(-1, len(combination))
        squares = products.dot(combination)
        S_squares = e[0].dot(a[0])
        if self.within.removed:
            S_squares += squares.dot(self.within.removed.precisions)
        return Residuals(a, products, squares, S_squares)

    @property
    def beta(self) -> Array:
        return self.solution.b[self.plan.q :]

    @property
    def traced(self) -> AnyInverse:
        """The inverse that stands inside traces: P's for REML, and V's for ML."""
        return self.factor.of_P if self.reml else self.factor.of_V

    @cached_property
    def block_slopes(self) -> Any:
        """The derivative of -2l in each entry of V1's blocks, as their form holds it."""
        return self.within.blocks.slopes(self.data.columns, self.traced, self.residuals.a)

    @cached_property
    def removed_traces(self) -> Array:
        """tr(K W'W) over the removed rows of each class."""
        assert isinstance(self.traced, Inverse | SparseInverse)
        return self.traced.traces(self.data.remainder)

    @cached_property
    def removed_slopes(self) -> Array:
        """The derivative of -2l in the variance of each class of removed rows."""
        assert self.within.removed
        return self.within.removed.slopes(self.residuals.squares, self.removed_traces)

    @cached_property
    def crossed_slopes(self) -> Array:
        """The derivative of -2l in each entry of each G in G2. In G2 itself it is Z2' P Z2 - Z2' P y y'P Z2."""
        crossed, t = self.plan.crossed, self.solution.t
        assert crossed
        at_each_place = t[crossed.rows] * crossed.prior_times(t)[crossed.columns]
        return self.traced.entry_traces(crossed) - crossed.total(at_each_place)  # an entry has a place for each level

    @cached_property
    def gradient(self) -> Array:
        """tr(P V_r) - y'P V_r P y: the slopes above, times the derivatives of those entries in theta_r."""
        plan = self.plan
        inner = self.within.blocks.gradient(self.block_slopes)
        if self.within.removed:
            inner += self.within.removed.D.dot(self.removed_slopes)
        if not plan.crossed:
            return inner
        return self.in_order(inner, plan.crossed.jacobian(self.theta).dot(self.crossed_slopes))

    def in_order(self, inner: Array, outer: Array) -> Array:
        """Rows for V1's parameters and rows for G2's, in the order of theta."""
        assert self.plan.crossed
        result = np.empty((len(self.theta), *inner.shape[1:]))
        result[self.plan.inner.positions] = inner
        result[self.plan.crossed.parameters] = outer
        return result
