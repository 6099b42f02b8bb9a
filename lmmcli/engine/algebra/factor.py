"""The dense Cholesky factor of M, and what follows from its inverse. No other module makes K, E or T.

    Lambda = diag(G2^1/2, I)        M = Lambda' C Lambda + diag(I, 0)        K = Lambda M^-1 Lambda'
    E = (I - K C) on the columns of Z2, so that P Z2 = S W E                 T = Z2' P Z2

See "The crossed terms" in docs/derivations.md.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.algebra.crossed import Crossed
from lmmcli.engine.algebra.root import Root
from lmmcli.linalg import cholesky, cholesky_inverse, cholesky_solve, triangular_inverse

ROUNDING = 2e-15  # of the terms that cancel in the factorisation: ten times the machine's precision
WEAK = 0.99  # above this diagonal entry of M^-1, one minus it has lost two digits and more


class Solution(NamedTuple):
    """Of the mixed model equations."""

    b: Array  # the effects of W: predictions for Z2, then beta
    t: Array  # Z2' P y. For a pedigree in a sparse factor, A times that, as G_r then needs no A
    penalty: float  # u' G2^-1 u, for those predictions u


class AnyInverse(Protocol):
    """What the likelihood asks of M^-1, whichever factor holds it. `Inverse` describes the methods."""

    @property
    def Phi(self) -> Array: ...
    @property
    def F_coefficients(self) -> Array: ...
    @property
    def Z2_F(self) -> Array: ...
    def K_times(self, values: Array) -> Array: ...
    def E_times(self, values: Array) -> Array: ...
    def T_times(self, values: Array) -> Array: ...
    def entry_traces(self, crossed: Crossed) -> Array: ...


class DenseFactor:
    """From C = [W, y]' S [W, y]. Raises LinAlgError unless M is positive definite."""

    def __init__(self, crossed: Crossed | None, C: Array, theta: Array) -> None:
        self.c = c = len(C) - 1
        self.q = q = crossed.q if crossed else 0
        self.root = Root(crossed, theta, c + 1) if crossed else None
        self.M = self.root.inward(C) if self.root else C
        self.data_diagonal = self.M.diagonal()[:q].copy()  # before the identity is added, which may swamp it
        self.noise = 0.0  # in -2l, from rounding
        if q:
            self.M[np.arange(q), np.arange(q)] += 1
            self.noise = ROUNDING * (C[c, c] + self.data_diagonal.sum())
        self.L = cholesky(self.M[:c, :c])

    @property
    def pivots(self) -> Array:
        return self.L.diagonal()

    def log_det(self, reml: bool) -> float:
        """log|M|. For ML, that of its Z2 block."""
        return 2 * float(np.log(self.pivots[: self.c if reml else self.q]).sum())

    def solve(self) -> Solution:
        c, q = self.c, self.q
        spherical = cholesky_solve(self.L, self.M[c, :c])  # the effects of W Lambda
        if not self.root:
            return Solution(spherical, np.zeros(0), 0.0)
        b = self.root.times(spherical)
        t = self.root.solve_transposed(spherical[:q])
        return Solution(b, t, spherical[:q].dot(spherical[:q]))

    def K2_times(self, values: Array) -> Array:
        """Return the K of V^-1 times the (q, d) values, without forming it."""
        assert self.root
        return self.root.times(cholesky_solve(self.L[: self.q, : self.q], self.root.transposed_times(values)))

    @cached_property
    def of_P(self) -> "Inverse":
        """The inverse whose K gives P = S - S W K W' S."""
        return Inverse(self, self.c)

    @cached_property
    def of_V(self) -> "Inverse":
        """The inverse whose K, which is zero on X, gives V^-1 by the same formula."""
        return Inverse(self, self.q)

    def root_of_K(self) -> Array:
        """A (c, c) matrix whose product with its transpose is P's K."""
        root = triangular_inverse(self.L, lower=True).T
        return self.root.times(root) if self.root else root


class Inverse:
    """K, E and T, from the inverse of M's leading block of this size."""

    def __init__(self, factor: DenseFactor, size: int) -> None:
        # It keeps parts of the factor and not the factor itself, as a circle of references would outlive its use.
        self._root = factor.root
        self._M = factor.M
        self._data_diagonal = factor.data_diagonal
        self._q = factor.q
        self._M_inverse = cholesky_inverse(factor.L[:size, :size])
        if size < factor.c:
            block = self._M_inverse
            self._M_inverse = np.zeros((factor.c, factor.c))
            self._M_inverse[:size, :size] = block
        self.K = self._root.outward(self._M_inverse, 1, 1) if self._root else self._M_inverse

    @cached_property
    def _E(self) -> Array:
        """Lambda M^-1 Lambda^-1, on the columns of Z2."""
        assert self._root
        return self._root.outward(self._M_inverse[:, : self._q], 1, -1)

    @cached_property
    def _T(self) -> Array:
        """Lambda^-T (I - M^-1) Lambda^-1, on Z2."""
        assert self._root
        q = self._q
        inverse_diagonal = self._M_inverse.diagonal()[:q]
        diagonal = 1 - inverse_diagonal
        # Near a zero variance that difference is all rounding error. The row of M M^-1 = I gives it without one.
        weak = (inverse_diagonal > WEAK).nonzero()[0]
        if len(weak):
            products = self._M[weak, :-1] * self._M_inverse[weak]
            products[np.arange(len(weak)), weak] = self._data_diagonal[weak] * inverse_diagonal[weak]
            diagonal[weak] = products.sum(axis=1)
        T = -self._M_inverse[:q, :q]
        T.flat[:: q + 1] = diagonal
        return self._root.outward(T, -1, -1)

    @property
    def Phi(self) -> Array:
        return self.K[self._q :, self._q :]

    @property
    def F_coefficients(self) -> Array:
        """The (c, p) matrix that S W is multiplied by to give F."""
        return self.K[:, self._q :]

    @property
    def Z2_F(self) -> Array:
        """Z2' F, (q, p), with a pedigree's A as `Solution.t` has it."""
        return -self._E[self._q :].T

    def K_times(self, values: Array) -> Array:
        """Return K times the (..., c, d) values."""
        return self.K @ values

    def E_times(self, values: Array) -> Array:
        """Return E times the (..., q, d) values."""
        return self._E @ values

    def T_times(self, values: Array) -> Array:
        """Return T times the (..., q, d) values."""
        return self._T @ values

    def T_entries(self, rows: Array, columns: Array) -> Array:
        return self._T[rows, columns]

    def entry_traces(self, crossed: Crossed) -> Array:
        """tr(T G_e), where G_e is the derivative of G2 in its entry e."""
        return crossed.total(self._T[crossed.rows, crossed.columns])

    def traces(self, matrices: Array) -> Array:
        """tr(K A) for each of these cross-products A of [W, y], without y."""
        return np.einsum("gij,ij->g", matrices[:, :-1, :-1], self.K)

    def pair_traces(self, A: Array) -> Array:
        """tr(K A_r K A_s), for symmetric (r, c, c) matrices A."""
        KA = self.K @ A
        return KA.reshape(len(A), -1).dot(KA.swapaxes(1, 2).reshape(len(A), -1).T)

    def mixed_traces(self, A: Array, crossed: Crossed) -> Array:
        """tr(E' A_r E G_e), (r, entries)."""
        rows, columns = _places(crossed)
        per_place = [np.einsum("ce,ce->e", (A_r @ self._E)[:, rows], self._E[:, columns]) for A_r in A]
        return crossed.total(np.array(per_place))

    def crossed_traces(self, crossed: Crossed) -> Array:
        """tr(T G_e T G_f), (entries, entries)."""
        rows, columns = _places(crossed)
        left, right = self._T[:, rows], self._T[:, columns]
        per_place = [
            np.einsum("fe,fe->e", left[crossed.columns[places]], right[crossed.rows[places]])
            for places in crossed.places
        ]
        return crossed.total(np.array(per_place))


def _places(crossed: Crossed) -> tuple[Array | slice, Array | slice]:
    """Return the rows and columns of G2's entries. If it is diagonal, slices spare two copies of a large matrix."""
    if crossed.diagonal:
        return slice(None), slice(None)
    return crossed.rows, crossed.columns


def as_columns(values: Array) -> Array:
    """Return the (..., rows, d) values as (rows, all the rest)."""
    return np.moveaxis(values, -2, 0).reshape(values.shape[-2], -1)


def shaped_like(columns: Array, values: Array) -> Array:
    """Undo `as_columns`."""
    return np.moveaxis(columns.reshape(len(columns), *values.shape[:-2], values.shape[-1]), 0, -2)
