"""Second derivatives of -2 log likelihood, from the pieces of a Point.

Each matrix has three parts: for two parameters of V1, for one of V1 and one of G2, and for two of G2. For the latter,
V_r = Z2 G_r Z2', where G_r is the derivative of G2. See "Derivatives" in docs/derivations.md.
"""

from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.algebra.factor import Inverse
from lmmcli.engine.gaussian.forms.form import ExactForm
from lmmcli.engine.gaussian.likelihood.differences import hessian_by_differences
from lmmcli.engine.gaussian.likelihood.likelihood import Point
from lmmcli.engine.space import Space
from lmmcli.linalg import eigen

_WIDE = 250  # columns of W, or rows of a block, past which the expected information costs several iterations
_EMPTY_PART = 1e-9  # degrees of freedom: a part of V with fewer has no scale to correct


class Scores(NamedTuple):
    """Products of U_r = V_r P y, for V1's parameters."""

    USU: Array  # (r, r)
    WSU: Array  # (r, c)


class Derivatives(Point):
    """The search's `Objective` for a Gaussian response."""

    def at(self, theta: Array) -> Self:
        return type(self)(self.plan, self.data, theta, self.reml)

    @property
    def space(self) -> Space:
        return self.plan.model.space

    @property
    def is_costly(self) -> bool:
        return self.plan.lacks_whole_inverse or max(self.plan.c, self.plan.largest_block) > _WIDE

    @property
    def metric(self) -> Array:
        return self.expected

    @property
    def rough_metric(self) -> Array:
        """The average information, made safe far from the optimum.

        For one variance it is the expected information times y'P V_r P y / tr(P V_r), so from too small a start it
        would only double the variance in each step. That ratio is divided out, for each part of V as a whole.
        """
        space = self.space
        # A change of unit by u multiplies each parameter by u^degree, and V by u^2. Differentiating at u = 1 shows that
        # sum_r euler_r V_r, over the parameters of a part, is that part of V.
        euler = self.theta * space.degree / 2
        quadratics = self.quadratic * euler
        traces = quadratics + self.gradient * euler
        scale = np.ones(space.size)
        for _, where in space.parts:
            trace, quadratic = traces[where].sum(), quadratics[where].sum()
            if min(trace, quadratic) > _EMPTY_PART:
                scale[where] = np.sqrt(trace / quadratic)
        return self.average * scale * scale[:, None] + self._stiffness_of_loadings()

    def _stiffness_of_loadings(self) -> Array:
        """Return the positive part of the curvature in the loadings.

        The average information is blind to it, so without it a step far from the optimum turns the factors wildly.
        """
        stiffness = np.zeros(self.average.shape)
        loadings = np.flatnonzero(self.space.is_of_kind("loading"))
        if len(loadings):
            among_loadings = np.ix_(loadings, loadings)
            values, vectors = eigen(self.curvature[among_loadings])
            stiffness[among_loadings] = vectors * np.maximum(values, 0) @ vectors.T
        return stiffness

    def _assemble(self, inner: Array, mixed: Array, outer: Array) -> Array:
        """One symmetric matrix in the order of theta."""
        return self.in_order(self.in_order(inner, mixed.T).T, self.in_order(mixed, outer).T)

    @cached_property
    def scores(self) -> Scores:
        USU, WSU = self.within.blocks.scores(self.data.columns, self.residuals.a)
        if removed := self.within.removed:
            removed_USU, removed_WSU = removed.scores(self.residuals.squares, self.residuals.products)
            USU += removed_USU
            WSU += removed_WSU
        return Scores(USU, WSU[:, :-1])

    @cached_property
    def _crossed_scores(self) -> Array:
        """G_r Z2' P y for G2's parameters, (r, q)."""
        assert self.plan.crossed
        return self.plan.crossed.derivative_times(self.theta, self.solution.t)

    @cached_property
    def average(self) -> Array:
        """The average information y'P V_r P V_s P y."""
        USU, WSU = self.scores
        inverse = self.factor.of_P
        inner = USU - WSU.dot(inverse.K_times(WSU.T))
        if not self.plan.crossed:
            return inner
        Gt = self._crossed_scores
        return self._assemble(inner, WSU.dot(inverse.E_times(Gt.T)), Gt.dot(inverse.T_times(Gt.T)))

    @cached_property
    def quadratic(self) -> Array:
        """y'P V_r P y, the gradient's second term."""
        inner = self.within.blocks.quadratic(self.residuals.a)
        if self.within.removed:
            inner += self.within.removed.quadratic(self.residuals.squares)
        if not self.plan.crossed:
            return inner
        return self.in_order(inner, self._crossed_scores.dot(self.plan.crossed.prior_times(self.solution.t)))

    @cached_property
    def expected(self) -> Array:
        """The expected information tr(P V_r P V_s)."""
        inverse = self.traced
        if not isinstance(inverse, Inverse):
            return 2 * self.average + self.curvature - hessian_by_differences(self, self.average, self.quadratic)
        # A_r = W' S V_r S W, and traces = tr(S V_r S V_s) - 2 tr(K W' S V_r S V_s S W).
        A, traces = cast(ExactForm, self.within.blocks).sandwiches(self.data.columns, inverse, self.block_slopes)
        if removed := self.within.removed:
            removed.add_sandwiches(A)
            traces += removed.pair_traces(self.removed_traces)
        A = A[:, :-1, :-1]
        inner = traces + inverse.pair_traces(A)
        inner = (inner + inner.T) / 2
        crossed = self.plan.crossed
        if not crossed:
            return inner
        D = crossed.jacobian(self.theta)
        mixed = inverse.mixed_traces(A, crossed).dot(D.T)
        outer = D.dot(inverse.crossed_traces(crossed)).dot(D.T)
        return self._assemble(inner, mixed, outer)

    @cached_property
    def curvature(self) -> Array:
        """tr(P V_rs) - y'P V_rs P y, which is zero where V is linear in theta."""
        H = np.zeros((len(self.theta), len(self.theta)))
        if self.plan.model.space.linear:
            return H
        self.within.blocks.add_curvature(self.block_slopes, H)
        if self.within.removed:
            self.within.removed.add_curvature(self.removed_slopes, H)
        if self.plan.crossed:
            for term in self.plan.crossed.terms.values():
                structure, where = term.part
                if not structure.linear:
                    G = term.part.whole.jet(self.theta[where], order=2)
                    H[where, where] += G.hessian_of_sum(self.crossed_slopes[term.entries], len(structure.parameters))
        return H

    @cached_property
    def hessian(self) -> Array:
        return 2 * self.average - self.expected + self.curvature
