"""Eliminate a sparse positive definite matrix front by front, and solve with it."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.algebra.fronts import Front
from lmmcli.engine.algebra.sparsity import Sparsity
from lmmcli.linalg import cholesky, triangular_inverse


class Elimination:
    """Each front [[A, B], [B', D]] leaves D - B' A^-1 B to its parent, and keeps A^-1 and its `multipliers` A^-1 B.

    Raises LinAlgError unless the matrix is positive definite.
    """

    def __init__(self, sparsity: Sparsity, fronts: list[Front], values: Array) -> None:
        self._sparsity = sparsity
        self._fronts = fronts
        self._inverse_roots: list[Array] = []  # L^-1, for A = L L'
        self._multipliers: list[Array] = []
        self.log_det = 0.0
        waiting: dict[int, list[tuple[Array, Array]]] = {}
        for number, front in enumerate(fronts):
            s = len(front.pivots)
            size = s + len(front.boundary)
            F = np.zeros((size, size))  # B' is never read
            F.ravel()[front.targets] = values[front.places]
            for where, update in waiting.pop(number, ()):
                F.ravel()[_flat(where, size)] += update.ravel()
            L = cholesky(F[:s, :s])
            self.log_det += 2 * float(np.log(L.diagonal()).sum())
            inverse_root = triangular_inverse(L, lower=True)
            half = inverse_root @ F[:s, s:]
            self._inverse_roots.append(inverse_root)
            self._multipliers.append(inverse_root.T @ half)
            if front.parent >= 0:
                waiting.setdefault(front.parent, []).append((front.in_parent, F[s:, s:] - half.T @ half))

    def solve(self, values: Array) -> Array:
        """The inverse times (q, d) values."""
        x = np.array(values, order="C")
        for front, multipliers in zip(self._fronts, self._multipliers):
            x[front.boundary] -= multipliers.T @ x[front.pivots]
        for front, root, multipliers in zip(self._fronts[::-1], self._inverse_roots[::-1], self._multipliers[::-1]):
            x[front.pivots] = root.T @ (root @ x[front.pivots]) - multipliers @ x[front.boundary]
        return x

    def inverse_values(self) -> Array:
        """The inverse at the places of the matrix, by Takahashi's recurrence from the last front to the first.

        A front's part of the inverse follows from that on its boundary, which its parent has just found.
        """
        values = np.zeros(self._sparsity.size)
        first_child = {front.parent: number for number, front in reversed(list(enumerate(self._fronts)))}
        known: dict[int, Array] = {}
        for number in reversed(range(len(self._fronts))):
            front, root, multipliers = self._fronts[number], self._inverse_roots[number], self._multipliers[number]
            on_boundary = np.zeros((0, 0))
            if front.parent >= 0:
                above = known.pop(front.parent) if first_child[front.parent] == number else known[front.parent]
                on_boundary = above.take(front.in_parent, axis=0).take(front.in_parent, axis=1)
            mixed = -multipliers @ on_boundary
            on_pivots = root.T @ root - mixed @ multipliers.T
            rows = np.concatenate([on_pivots, mixed], axis=1)
            values[self._sparsity.mirror[front.places]] = values[front.places] = rows.ravel()[front.targets]
            if number in first_child:
                known[number] = np.concatenate([rows, np.concatenate([mixed.T, on_boundary], axis=1)])
        return values


def _flat(where: Array, size: int) -> Array:
    return (where[:, None] * size + where).ravel()
