"""Adaptive Gauss-Hermite quadrature (Pinheiro and Bates 1995), as a correction of Laplace's approximation.

With R R' = K for a group, the node x moves the eta of its row i by e_i = z_i' R x. Let delta be what the second-order
expansion of the group's log densities misses there:

    delta = sum_i [l_i(eta_i + e_i) - l_i - r_i e_i + w_i e_i^2 / 2]

Then -2l is Laplace's, less 2 log sum_x weight_x exp(delta) for each group. R is Cholesky's root, in which the
correction stays smooth where a variance is zero.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from lmmcli.arrays import Array, chunk, each, slices
from lmmcli.engine.algebra import small
from lmmcli.engine.laplace.curvature import Curvature
from lmmcli.engine.laplace.observations import Densities
from lmmcli.families.taylor import Taylor

_RIDGE = 1e-10  # on K, as a share of what the rows alone would leave of it, so that a singular K has a root


class Slopes(NamedTuple):
    """The derivatives of the correction in what it depends on directly."""

    eta: Array
    w: Array
    sides: dict[str, Array]
    G: Array  # of all inner effects, (..., k, k)


@cache
def _nodes(points: int, k: int) -> tuple[Array, Array]:
    """Return the (k, nodes) product rule for a standard normal distribution, and its weights."""
    x, weights = hermegauss(points)
    index = np.indices([points] * k).reshape(k, -1)
    return x[index], (weights / weights.sum())[index].prod(axis=0)


class Correction:
    def __init__(self, points: int, densities: Densities, eta: Array, curvature: Curvature) -> None:
        assert curvature.plan.blocks
        self._blocks = curvature.plan.blocks
        self._densities = densities
        self._eta = eta
        self._curvature = curvature
        self._x, self._weights = _nodes(points, len(self._blocks.z))
        information = np.abs(np.trace(curvature.A)) + 1
        self._R = small.lower_root(curvature.K1 + small.identity_like(curvature.K1) * (_RIDGE / information))
        self._at_mode = densities.kernel(eta, 3, with_sides=True)
        self._terms = np.concatenate([self._terms_at(some) for some in self._pieces()])  # (nodes, ..., groups)
        self._total = self._terms.sum(axis=0)
        self.value = -2 * np.log(self._total).sum(axis=-1)

    def _pieces(self) -> Iterator[slice]:
        return slices(len(self._weights), chunk() // (4 * self._eta.size))

    def _shifts(self, some: slice) -> Array:
        """Return e at these nodes, (nodes, ..., n)."""
        return self._blocks.times(np.einsum("ab...,bq->aq...", self._R, self._x[:, some]))

    def _terms_at(self, some: slice) -> Array:
        e = self._shifts(some)
        missed = self._densities.kernel(self._eta + e, 0).value - _expansion(self._at_mode, e)
        is_possible = np.isfinite(missed)  # under a link such as the identity, a node may leave the mean's range
        delta = self._blocks.sums(np.where(is_possible, missed, -1e300))
        return each(self._weights[some], delta.ndim - 1) * np.exp(delta)

    def slopes(self) -> Slopes:
        blocks, at_mode = self._blocks, self._at_mode
        in_eta = np.zeros(self._eta.shape)
        in_sides = {name: np.zeros(self._eta.shape) for name in at_mode.in_side}
        in_R = np.zeros(self._R.shape)
        for some in self._pieces():
            e = self._shifts(some)
            shares = blocks.on_rows(-2 * self._terms[some] / self._total)
            moved = self._densities.kernel(self._eta + e, 1, with_sides=True)

            def weighted(values: Array, shares: Array = shares) -> Array:
                return np.where(shares == 0, 0, shares * values)

            in_e = weighted(moved.derivative(1) - at_mode.derivative(1) - at_mode.derivative(2) * e)
            in_eta += (in_e - shares * (at_mode.derivative(3) / 2 * e * e)).sum(axis=0)
            in_R += np.einsum("aq...,bq->ab...", blocks.project(in_e), self._x[:, some])
            for name, total in in_sides.items():
                total += weighted(moved.derivative(0, name) - _expansion(at_mode, e, name)).sum(axis=0)
        in_K = _through_root(self._R, in_R)
        # K = (G^-1 + A)^-1, so dK = E' dG E - K dA K, with E = I - A K.
        in_w = -blocks.forms(small.congruence(self._curvature.K1, in_K))
        in_G = small.congruence(self._curvature.shrinkage, in_K).sum(axis=-1)
        return Slopes(in_eta, in_w, in_sides, np.moveaxis(in_G, (0, 1), (-2, -1)))


def _expansion(density: Taylor, e: Array, side: str | None = None) -> Array:
    """Return the second-order expansion in eta of the density, or of its slope in a side."""
    expansion: Array = density.derivative(0, side) + e * (
        density.derivative(1, side) + e / 2 * density.derivative(2, side)
    )
    return expansion


def _through_root(R: Array, in_R: Array) -> Array:
    """Return a function's derivative in K = R R', from that in Cholesky's R (Murray 2016)."""
    k = len(R)
    lower_half = each(np.tri(k) - np.eye(k) / 2, R.ndim - 2)
    middle = small.product(small.transposed(R), in_R) * lower_half
    return small.congruence(small.transposed(small.lower_inverse(R)), (middle + small.transposed(middle)) / 2)
