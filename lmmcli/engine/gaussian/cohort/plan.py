"""What the members of a cohort share, and each one's rows compressed as in plan/rotation.py.

V1 holds R = sigma^2 I and the terms of one grouping, and the other terms are in W = [Z2, X]. A row that a member lacks
is a row of zeros. An array that all members share has a first axis of length 1.
"""

from copy import copy
from itertools import permutations
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, combine, diagonal, diagonal_matrix, is_nested, sums_by
from lmmcli.covariance.linear import Entrywise
from lmmcli.engine.gaussian.plan.rotation import orthonormalise
from lmmcli.engine.model import Model
from lmmcli.linalg import cholesky, least_eigenvalue, triangular_inverse

# For one member. Past these, the arithmetic outweighs the calls, and a fit by itself does less of it.
_MOST_PRODUCTS = 25_000  # entries of the matrices W' S V_r S V_s S W
_MOST_OPERATIONS = 2e7  # to form those
_MOST_ENTRIES = 500_000  # of W
_WELL_POSED = 1e-4  # the least eigenvalue of a member's X'X or z'z. With all rows they are near 1

GAIN_OF_COHORTS = 10  # roughly, over fits by themselves. It only decides whether workers are worth starting
_MOST_MEMBERS = 250  # more gain nothing, and would spread less evenly over the workers
_MOST_VALUES = 500_000  # members times rows


def cohort_size(n_rows: int) -> int:
    return min(_MOST_MEMBERS, _MOST_VALUES // n_rows)


def _inner_effects(model: Model) -> list[int]:
    """The terms of the grouping that has the most columns."""
    by_grouping: dict[object, list[int]] = {}
    for i, effect in enumerate(model.effects):
        by_grouping.setdefault(frozenset(effect.term.group), []).append(i)
    return max(by_grouping.values(), key=lambda effects: _width(model, effects), default=[])


def _width(model: Model, effects: list[int]) -> int:
    return sum(model.effects[i].size * len(model.effects[i].z) for i in effects)


def suits_cohorts(model: Model) -> bool:
    """Whether the model is small, with one residual variance and unstructured or diagonal Gs."""
    residual = model.residual
    if residual.subject or residual.n_parameters > 1 or residual.options.variance or model.held:
        return False
    for effect in model.effects:
        is_entrywise = isinstance(effect.structure, Entrywise) and effect.structure.layout.heterogeneous
        if effect.kinship or effect.stratum or not is_entrywise:
            return False
    inner = _inner_effects(model)
    c = model.p + _width(model, list(range(len(model.effects)))) - _width(model, inner)
    products = (model.size * (c + 1)) ** 2
    operations = products * (_width(model, inner) + c)
    return products <= _MOST_PRODUCTS and operations <= _MOST_OPERATIONS and model.n * c <= _MOST_ENTRIES


def of_members(values: Array, members: Array) -> Array:
    return values if len(values) == 1 else values[members]


class Compressed(NamedTuple):
    """[W, y] for each member. Each of the m groups keeps k rows, of which some may be zero."""

    columns: Array  # (members, c + 1, k, m)
    remainder: Array  # its cross-product over the other rows, (members, c + 1, c + 1)
    dV: Array  # the derivatives of V1 on the kept rows, (members, r, k, k, m). The last is for sigma^2
    n_rows: Array

    def take(self, members: Array) -> "Compressed":
        return Compressed(*(of_members(values, members) for values in self))


class CohortPlan:
    """`present` is (members, n), and says which of the model's rows each member has."""

    def __init__(self, model: Model, present: Array) -> None:
        self.model = model
        self.present = present = present[:1] if present.all() else present
        self.n_rows = np.count_nonzero(present, axis=1)
        self.inner = _inner_effects(model)
        self.outer = [i for i in range(len(model.effects)) if i not in self.inner]
        parts = [model.G_parts[i] for i in self.inner] + model.R_parts + [model.G_parts[i] for i in self.outer]
        self.positions = np.concatenate([part.positions for part in parts])  # in theta: V1's parameters, then G2's
        self.X = model.X(slice(None))
        self.X_squares = self.squares(self.X)
        self._add_outer_effects()
        self._add_rotation()

    def keeping(self, is_kept: Array) -> "CohortPlan":
        """The plan of some of the members."""
        if len(self.present) == 1 or is_kept.all():
            return self
        kept = copy(self)
        kept.present, kept.n_rows = self.present[is_kept], self.n_rows[is_kept]
        kept.X_squares, kept.Q = self.X_squares[is_kept], self.Q[is_kept]
        return kept

    def squares(self, columns: Array) -> Array:
        """The cross-product of (d, n) columns over each member's rows."""
        return (self.present[:, None] * columns) @ columns.T

    def _add_outer_effects(self) -> None:
        """W, and the derivatives of G2, (parameters, q, q)."""
        model = self.model
        self.q = _width(model, self.outer)
        self.outer_columns: dict[int, Array] = {}  # of W, for each effect: (its columns, its groups)
        Z2, dG = [], []
        first = 0
        for i in self.outer:
            effect, part = model.effects[i], model.G_parts[i]
            width = _width(model, [i])
            self.outer_columns[i] = first + np.arange(width).reshape(-1, effect.size)
            Z2.append((model.z[i][:, None] * (np.arange(effect.size)[:, None] == effect.codes)).reshape(width, -1))
            for G in part.matrix(np.eye(model.size)[part.where]):
                dG.append(np.pad(np.kron(G, np.eye(effect.size)), (first, self.q - first - width)))
            first += width
        self.W = np.concatenate([*Z2, model.weighted(self.X)])
        self.dG = np.array(dG).reshape(len(dG), self.q, self.q)

    def _add_rotation(self) -> None:
        """Q, (members, k, n): within each group, an orthonormal basis of the member's random columns."""
        model, n_members = self.model, len(self.present)
        self.codes, self.m = np.zeros(model.n, np.intp), 1
        if self.inner:
            self.codes, self.m = model.effects[self.inner[0]].codes, model.effects[self.inner[0]].size
        columns = [(self.present * column).ravel() for i in self.inner for column in model.z[i]]
        cells = (self.m * np.arange(n_members)[:, None] + self.codes).ravel()
        basis, _ = orthonormalise(columns, cells, n_members * self.m)
        self.Q = basis.reshape(len(basis), n_members, model.n).swapaxes(0, 1)

    def rotate(self, values: Array) -> Array:
        """Q' times (members, d, n) values, (members, d, k, m)."""
        return sums_by(self.codes, self.m, values[:, :, None] * self.Q[:, None])

    def expand(self, compressed: Array) -> Array:
        """Q times (members, d, k, m) values, (members, d, n)."""
        return (compressed[..., self.codes] * self.Q[:, None]).sum(axis=2)

    def load(self, responses: Array) -> Compressed:
        """Compress unweighted (members, n) responses, which are zero in the gaps."""
        y = self.model.weighted(responses)
        n_members, c, k = len(y), len(self.W), self.Q.shape[1]
        columns = np.empty((n_members, c + 1, k, self.m))
        columns[:, :c] = self.rotate(self.W[None])
        columns[:, c:] = self.rotate(y[:, None])
        total = np.empty((n_members, c + 1, c + 1))
        total[:, :c, :c] = self.squares(self.W)
        total[:, c, :c] = total[:, :c, c] = y @ self.W.T
        total[:, c, c] = np.vecdot(y, y)
        flat = columns.reshape(n_members, c + 1, k * self.m)
        return Compressed(columns, total - flat @ flat.mT, self._derivatives(), self.n_rows)

    def _derivatives(self) -> Array:
        model, k = self.model, self.Q.shape[1]
        dV = []
        for i in self.inner:
            z, part = self.rotate(model.z[i][None]), model.G_parts[i]
            for G in part.matrix(np.eye(model.size)[part.where]):
                dV.append(np.einsum("baim,bajm->bijm", z, np.einsum("ac,bcjm->bajm", G, z)))
        dV.append(np.broadcast_to(np.eye(k)[:, :, None], (len(self.Q), k, k, self.m)))
        return np.stack(dV, axis=1)

    def mean_squares(self, i: int) -> Array:
        """The mean of z z' over each member's rows, for effect i."""
        return self.squares(self.model.effects[i].z) / self.n_rows[:, None, None]

    def n_groups(self, codes: Array, size: int) -> Array:
        """How many of these groups each member has."""
        return np.count_nonzero(sums_by(codes, size, self.present), axis=1)

    def is_well_posed(self) -> Array:
        """Whether a member's gaps leave it all columns of X and of each z, and several groups for each term."""
        model = self.model
        fine = self.n_rows > model.p
        if model.p:
            fine &= np.linalg.eigvalsh(self.X_squares)[:, 0] > _WELL_POSED
        for i, effect in enumerate(model.effects):
            squares = np.nan_to_num(self.mean_squares(i))
            fine &= (diagonal(squares).min(axis=1) > _WELL_POSED) & (least_eigenvalue(squares) > _WELL_POSED)
            n_groups = self.n_groups(effect.codes, effect.size)
            fine &= (n_groups > 1) & (n_groups < self.n_rows)
        for one, other in permutations(model.effects, 2):  # nor may they turn crossed groups into nested ones
            if not is_nested(one.codes, one.size, other.codes):
                cells = combine([(one.codes, one.size), (other.codes, other.size)])
                fine &= self.n_groups(*cells) > self.n_groups(one.codes, one.size)
        return fine

    def own_coordinates(self) -> Array:
        """The matrix that turns theta, as a member's own model would have it, into this model's: (members, r, r).

        Its own model scales and turns the random columns, and scales the weights, on its own rows.
        """
        model = self.model
        T = diagonal_matrix(np.ones((len(self.present), model.size)))
        if self.present.all():
            return T
        for i, (structure, where) in enumerate(model.G_parts):
            assert isinstance(structure, Entrywise)
            squares = self.mean_squares(i)
            root = cholesky(diagonal_matrix(diagonal(squares)) if structure.diagonal else squares)
            T[:, where, where] = structure.congruence(triangular_inverse(root, lower=True).mT)
        if model.root_weights is not None:
            T[:, -1, -1] = self.present @ model.root_weights**2 / self.n_rows
        return T
