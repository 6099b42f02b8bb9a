"""Local coordinates around theta in which "each G is positive semidefinite" becomes simple bounds.

For an unstructured G = U diag(d) U', the coordinates are the entries of a change to diag(d). A diagonal one is bounded
by -d_i. An off-diagonal one turns the eigenvectors; where d_i stays at zero, the boundary is curved, and turning by x
against d_j adds x^2 / d_j to the entry (i, i). Among zero eigenvalues, U is chosen to diagonalise the gradient, so a
point where no coordinate can go downhill meets the optimality conditions, and is no mere saddle.
"""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.base import Structure
from lmmcli.engine.model import Model, Part
from lmmcli.linalg import eigen


class Chart:
    """theta moves by jacobian step, to first order; `jacobian` is None where that is the identity.

    `curvature` is what the curved boundary adds to the Hessian. Eigenvalues up to `zero` count as zero.
    """

    def __init__(self, model: Model, theta: Array, gradient: Array, metric: Array, zero: float, floor: float) -> None:
        self.theta, self.movable = theta, np.ones(model.size, bool)
        bounds = [(-value if value > zero else 0.0, np.inf) for value in theta[: model.first_R].tolist()]
        for structure, where in model.R_parts:
            bounds += _residual_bounds(structure, theta[where].tolist(), floor)
        self.lower, self.upper = np.array(bounds).T
        self.jacobian: Array | None = None
        self.curvature: Array | None = None
        self.gradient, self.cones = gradient, model.cones
        if self.cones:
            self.jacobian, self.curvature = np.eye(model.size), np.zeros((model.size, model.size))
            for part in self.cones:
                self._open_cone(part, gradient, metric, zero)
            self.gradient = gradient @ self.jacobian

    def _open_cone(self, part: Part, gradient: Array, metric: Array, zero: float) -> None:
        assert self.jacobian is not None and self.curvature is not None
        (structure, where), k = part, part.structure.size
        first, second = structure.ends
        d, U = eigen(structure.matrix(self.theta[where]))
        n_null = int(np.count_nonzero(d <= max(zero, 1e-14 * d[-1])))
        d[:n_null] = 0
        halves = gradient[where].copy()
        halves[k:] /= 2
        slope = structure.matrix(halves)
        if n_null > 1:
            U[:, :n_null] = U[:, :n_null] @ eigen(U[:, :n_null].T @ slope @ U[:, :n_null])[1]
        slope = U.T @ slope @ U
        turned = (U @ structure.basis @ U.T).reshape(-1, k * k)
        jacobian = turned[:, np.concatenate([np.arange(k) * (k + 1), first * k + second])].T
        self.jacobian[where, where] = jacobian
        stiffness = (jacobian[:, :k] * (metric[where, where] @ jacobian[:, :k])).sum(axis=0)
        leaving = slope.diagonal() > d * stiffness  # this eigenvalue is at zero, or one step away from it
        diagonal, off = slice(where.start, where.start + k), slice(where.start + k, where.stop)
        self.lower[diagonal], self.lower[off] = -d, -np.inf
        self.movable[off] = (d[second] > 0) & ~(leaving[first] & leaving[second])
        if leaving.any():
            bends = leaving[first] & self.movable[off]
            same = (second[:, None] == second) & bends & bends[:, None]
            pulled = np.where(np.outer(d == 0, d == 0) | np.eye(k, dtype=bool), slope, 0)
            self.curvature[off, off] = 2 * same * pulled[first][:, first] / np.where(bends, d[second], 1)

    def local(self, matrix: Array) -> Array:
        """A Hessian, or an information matrix, in these coordinates."""
        return matrix if self.jacobian is None else self.jacobian.T @ matrix @ self.jacobian + self.curvature

    def move(self, step: Array) -> Array:
        if self.jacobian is None:
            return self.theta + step
        theta = self.theta + self.jacobian @ step
        for structure, where in self.cones:
            if (step[where] == self.lower[where])[: structure.size].all() and not step[where][structure.size :].any():
                theta[where] = 0
            theta[where] = semidefinite(Part(structure, where), theta)
        return theta


def _residual_bounds(structure: Structure, values: list[float], floor: float) -> list[tuple[float, float]]:
    """R must stay regular, so one step goes only most of the way to a zero variance or a correlation of 1."""
    bounds = [(min(max(0.02 * value, floor) - value, 0), np.inf) for value in values[: structure.n_variances]]
    low, high = structure.link_bounds()
    for value in values[structure.n_variances :]:
        bounds.append((min((low - value) * (1 if low == 0 else 0.9), 0), max((high - value) * 0.9, 0)))
    return bounds


def semidefinite(part: Part, theta: Array) -> Array:
    """The part's parameters, with any negative eigenvalue of its G set to zero."""
    d, U = eigen(part.structure.matrix(theta[part.where]))
    return theta[part.where] if d[0] >= 0 else part.structure.nearest(U * np.maximum(d, 0) @ U.T)
