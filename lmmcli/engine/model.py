"""What the engine fits: X, the random effects and R.

Rows are multiplied by the square roots of their weights (scaled to a mean of 1), so that R has no weights in it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from lmmcli.arrays import Array, groups_by_size, pieces
from lmmcli.design.random.effects import RandomEffect
from lmmcli.design.residual.matrix import Residual
from lmmcli.engine.space import Held, space_of
from lmmcli.engine.terms import Entries, RandomBlocks, ResidualAt

Rows = Array | slice


@dataclass
class _View:
    """Some rows of X, or some combinations of its columns."""

    X: Callable[[Rows], Array]
    rows: Array | None = None
    columns: Array | None = None

    def __call__(self, rows: Rows) -> Array:
        values = self.X(rows if self.rows is None else self.rows[rows])
        return values if self.columns is None else self.columns @ values


class Model:
    """`X(rows)` is (p, rows), and orthonormal over all n rows. An `index` is (k, m): the k rows of each of m blocks."""

    def __init__(
        self,
        X: Callable[[Rows], Array],
        p: int,
        effects: Sequence[RandomEffect],
        residual: Residual,
        root_weights: Array | None,
        held: Held = (),
    ) -> None:
        self.X = X
        self.p = p
        self.n = len(residual.slot)
        self.effects = list(effects)
        self.residual = residual
        self.root_weights = root_weights
        self.held = held
        G_structures = tuple(effect.structure for effect in effects)
        R_structures = tuple(stratum.structure for stratum in residual.strata)
        self.space = space_of(G_structures, R_structures, held, residual.scales)
        self.size = self.space.size
        self.G_parts = self.space.G_parts  # one for each effect
        self.R_parts = self.space.R_parts  # one for each stratum

    @cached_property
    def z(self) -> list[Array]:
        """The weighted columns of each effect."""
        return [self.weighted(effect.z) for effect in self.effects]

    def weighted(self, values: Array, rows: Rows = slice(None)) -> Array:
        return values if self.root_weights is None else values * self.root_weights[rows]

    def unweighted(self, values: Array, rows: Rows = slice(None)) -> Array:
        return values if self.root_weights is None else values / self.root_weights[rows]

    def predict(self, beta: Array) -> Array:
        """X beta, unweighted."""
        return np.concatenate([beta @ self.X(rows) for rows in pieces(self.n, self.p)])

    def project(self, values: Array) -> Array:
        """X' values, for (..., n) values."""
        return reduce(np.add, (values[..., rows].dot(self.X(rows).T) for rows in pieces(self.n, self.p)))

    def correlated_rows(self) -> list[Array]:
        """The blocks of R, as indexes whose rows are in the order of time."""
        if self.residual.subject is None:
            return [np.arange(self.n)[None]]
        return list(groups_by_size(*self.residual.subject, self.residual.slot))

    def R_entries(self, index: Array) -> list[Entries]:
        """Return where each stratum of R appears in these blocks."""
        k, m = index.shape
        residual = self.residual
        if residual.subject is None:
            i, block = np.divmod(np.arange(k * m), m)
            j = i
        else:
            subject = residual.subject[0][index]
            i, j, block = ((subject[:, None] == subject) & np.tri(k, dtype=bool).T[:, :, None]).nonzero()
        upper = (i * k + j) * m + block
        lower = (j * k + i) * m + block
        slot = residual.slot[index]
        columns = [upper, lower, slot[i, block], slot[j, block]]
        if k * k * m < 2**31:  # these are most of a large plan's memory
            columns = [column.astype(np.int32) for column in columns]
        if len(self.R_parts) == 1:
            return [Entries(self.R_parts[0], *columns)]
        stratum = residual.stratum[index][i, block]
        return [Entries(self.R_parts[s], *(column[stratum == s] for column in columns)) for s in np.unique(stratum)]

    def random_blocks(self, i: int, index: Array, z: Array | None = None) -> RandomBlocks:
        """Effect i on these blocks. `z` replaces its columns there, where the rows have been compressed."""
        z = self.z[i][:, index] if z is None else z
        return RandomBlocks(self.G_parts[i], z, self.effects[i].linked(index))

    def R_blocks(self, theta: Array, index: Array) -> Array:
        """Return R on these blocks, (k, k, m)."""
        R, residual = np.zeros((len(index), *index.shape)), ResidualAt(theta)
        for entries in self.R_entries(index):
            residual.fill(entries, R)
        return R

    def R_diagonal(self, theta: Array) -> Array:
        """The residual variance of each row at a weight of 1, (n,)."""
        codes, rows = self.residual.classes
        return self.R_blocks(theta, rows[None])[0, 0, codes]

    def mean_R_slopes(self, theta: Array) -> Array:
        """The derivatives of the mean residual variance of the rows, each at its weight."""
        codes, rows = self.residual.classes
        inverse_weights = None if self.root_weights is None else self.root_weights**-2.0
        shares = np.bincount(codes, inverse_weights, len(rows)) / self.n
        return self.R_slopes(theta, rows) @ shares

    def R_slopes(self, theta: Array, rows: Array) -> Array:
        """Return the derivatives of these rows' residual variances at a weight of 1, (parameters, rows)."""
        slopes, residual = np.zeros((self.size, len(rows))), ResidualAt(theta)
        for entries in self.R_entries(rows[None]):
            residual.fill_derivatives(entries, slopes[entries.part.where])
        return slopes

    def V_blocks(self, theta: Array, index: Array) -> Array:
        """Return V on these blocks, (k, k, m)."""
        V = self.R_blocks(theta, index)
        for i in range(len(self.effects)):
            V += self.random_blocks(i, index).values(theta)
        return V

    def V_derivatives(self, theta: Array, index: Array) -> Array:
        """Return the derivatives of V on these blocks, (parameters, k, k, m)."""
        dV, residual = np.zeros((self.size, len(index), *index.shape)), ResidualAt(theta)
        for i, part in enumerate(self.G_parts):
            dV[part.where] = self.random_blocks(i, index).derivatives(theta)
        for entries in self.R_entries(index):
            residual.fill_derivatives(entries, dV[entries.part.where])
        return dV

    def with_effects(self, effects: Sequence[RandomEffect]) -> "Model":
        return Model(self.X, self.p, effects, self.residual, self.root_weights, self.held)

    def with_residual(self, residual: Residual) -> "Model":
        return Model(self.X, self.p, self.effects, residual, self.root_weights, self.held)

    def holding(self, values: Mapping[int, float]) -> "Model":
        """The model in which these positions of theta are known."""
        return Model(self.X, self.p, self.effects, self.residual, self.root_weights, tuple(values.items()))

    def restricted(self, L: Array) -> "Model":
        """The model in which L beta = 0."""
        Q, _ = np.linalg.qr(L.T, mode="complete")
        free = Q[:, len(L) :].T
        return Model(_View(self.X, columns=free), len(free), self.effects, self.residual, self.root_weights, self.held)

    def take(self, rows: Array) -> "Model":
        """Some of the rows, with the same columns of X and Z."""
        effects = [effect.take(rows) for effect in self.effects]
        root_weights = None if self.root_weights is None else self.root_weights[rows]
        return Model(_View(self.X, rows), self.p, effects, self.residual.take(rows), root_weights, self.held)

    def covariance_only(self) -> "Model":
        """The same V without X, and without the groups that have no rows."""
        effects = [effect.without_empty_groups() for effect in self.effects]
        return Model(
            _View(self.X, columns=np.zeros((0, self.p))), 0, effects, self.residual, self.root_weights, self.held
        )
