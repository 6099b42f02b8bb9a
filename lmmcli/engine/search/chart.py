"""Local coordinates around theta in which the parameter space is a box.

Most parameters are their own coordinates. For an unstructured G = U diag(d) U', the coordinates are the entries of a
change to diag(d), so that "G is positive semidefinite" becomes "no eigenvalue goes below zero". "The boundary chart"
in docs/derivations.md derives what follows from that.
"""

import numpy as np

from lmmcli.arrays import Array, apply, diagonal, diagonal_matrix, each, outer
from lmmcli.engine.space import Cone, Space
from lmmcli.linalg import FLAT, eigen, positive_inverse

ROUNDING = 1e-14  # of the largest eigenvalue of a G: smaller ones cannot be told from zero
_TOWARDS_OPEN_BOUND = 0.9  # the share of the way that one step may go to a bound where R would be singular
_TOWARDS_ZERO_VARIANCE = 0.98  # the same for a variance, which may have to fall by many powers of ten


class Chart:
    """A step lies between `lower` and `upper`, and is zero where the coordinate is not `movable`.

    It moves theta by `jacobian` times the step, to first order; None stands for the identity. `curvature` is what the
    curved boundary adds to the Hessian. Variances up to `zero` count as zero, and R's stay above `floor`. theta is
    (..., parameters).
    """

    def __init__(
        self, space: Space, theta: Array, gradient: Array, metric: Array, zero: float | Array, floor: float | Array
    ) -> None:
        self._space = space
        self._theta = theta
        self.movable = np.ones(theta.shape, bool)
        self.lower = -_room_below(space, theta, zero, floor)
        self.upper = np.maximum(space.upper - theta, 0) * np.where(space.reaches_upper, 1, _TOWARDS_OPEN_BOUND)
        self.gradient = gradient
        self.jacobian: Array | None = None
        self.curvature: Array | None = None
        if space.cones:
            self.jacobian = diagonal_matrix(np.ones(theta.shape))
            self.curvature = np.zeros(metric.shape)
            for cone in space.cones:
                self._open_cone(cone, gradient[..., cone.where], metric[..., cone.where, cone.where], zero)
            self.gradient = apply(self.jacobian.mT, gradient)

    def _open_cone(self, cone: Cone, gradient: Array, metric: Array, zero: float | Array) -> None:
        """The first k coordinates change the eigenvalues. Each other turns a smaller one's vector to a larger one's."""
        assert self.jacobian is not None and self.curvature is not None
        structure, where = cone
        k = structure.size
        smaller, larger = structure.variances_of
        eigenvalues, turns = slice(where.start, where.start + k), slice(where.start + k, where.stop)

        d, U, slope = _eigenbasis(cone, self._theta, gradient, zero)
        jacobian = structure.congruence(U)
        self.jacobian[..., where, where] = jacobian
        self.lower[..., eigenvalues] = -d
        self.lower[..., turns] = -np.inf

        # An eigenvalue is vanishing if it is zero with the slope pressing on it, or if a step would take it there.
        stiffness = (jacobian[..., :k] * (metric @ jacobian[..., :k])).sum(axis=-2)
        vanishing = diagonal(slope) > d * stiffness
        self.movable[..., turns] = (d[..., larger] > 0) & ~(vanishing[..., smaller] & vanishing[..., larger])
        if vanishing.any():
            # To stay on the boundary, turning i and i' towards j by x and x' adds x x' / d_j to the entry (i, i').
            bends = vanishing[..., smaller] & self.movable[..., turns]
            same_target = (larger[:, None] == larger) & outer(bends, bends)
            pressure = np.where(outer(d == 0, d == 0) | np.eye(k, dtype=bool), slope, 0)
            d_target = np.where(bends, d[..., larger], 1)[..., None, :]
            self.curvature[..., turns, turns] = 2 * same_target * pressure[..., smaller[:, None], smaller] / d_target

    @property
    def is_open_downhill(self) -> Array:
        """The coordinates that are free to move against the gradient."""
        return self.movable & np.where(self.gradient > 0, self.lower < 0, self.upper > 0)

    def local(self, matrix: Array) -> Array:
        """A Hessian, or an information matrix, in these coordinates."""
        if self.jacobian is None:
            return matrix
        return self.jacobian.mT @ matrix @ self.jacobian + self.curvature

    def covariance(self, H: Array, free: Array, least: float = FLAT) -> Array:
        """2 H^-1 for theta, where only the `free` coordinates move. Eigenvalues of H up to `least` do not count."""
        W = 2 * positive_inverse(self.local(H) * outer(free, free), least)
        return W if self.jacobian is None else self.jacobian @ W @ self.jacobian.mT

    def move(self, step: Array) -> Array:
        """The theta that a step leads to."""
        theta = self._theta + (step if self.jacobian is None else apply(self.jacobian, step))
        for structure, where in self._space.cones:
            k = structure.size
            empties = (step[..., where] == self.lower[..., where])[..., :k].all(axis=-1)
            turns = step[..., where][..., k:].any(axis=-1)
            theta[..., where][empties & ~turns] = 0  # exactly, where rounding would leave a trace
        return self._space.nearest(theta)


def _room_below(space: Space, theta: Array, zero: float | Array, floor: float | Array) -> Array:
    room = theta - space.lower
    room[space.reaches_lower & (space.degree > 0) & (room <= space.units(zero))] = 0
    room *= np.where(space.reaches_lower, 1, _TOWARDS_OPEN_BOUND)
    variances = theta[..., space.open_variances]
    floors = space.units(floor)[..., space.open_variances]
    room[..., space.open_variances] = np.minimum(_TOWARDS_ZERO_VARIANCE * variances, variances - floors)
    return np.maximum(room, 0)


def _eigenbasis(cone: Cone, theta: Array, gradient: Array, zero: float | Array) -> tuple[Array, Array, Array]:
    """The eigenvalues d of G, its eigenvectors U, and the derivative of -2l in U'GU.

    Among zero eigenvalues U is free, and is chosen to make that derivative diagonal. A point from which no coordinate
    goes downhill is then an optimum, and no mere saddle.
    """
    structure = cone.structure
    d, U = eigen(cone.matrix(theta))
    is_zero = d <= np.maximum(each(zero), ROUNDING * d[..., -1:])
    d[is_zero] = 0
    half = np.zeros(U.shape)
    half[..., structure.rows, structure.columns] = gradient / 2
    slope = half + half.mT  # a covariance's gradient is shared between its two entries
    if is_zero[..., 1].any():
        # Larger and ascending values on the rest of the diagonal keep the other eigenvectors where they are.
        among_zeros = U.mT @ slope @ U * outer(is_zero, is_zero)
        size = np.abs(among_zeros).sum(axis=(-2, -1))
        ascending = each(np.where(size > 0, size, 1)) * np.arange(2, structure.size + 2)
        _, turn = eigen(among_zeros + diagonal_matrix(ascending * ~is_zero))
        U = U @ turn
    return d, U, U.mT @ slope @ U
