"""What the engine fits: X, the random effects and R, with the order of their parameters in theta.

Rows are multiplied by the square roots of their weights (scaled to a mean of 1), so that R has no weights in it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, groups_by_size, pieces, renumber
from lmmcli.covariance.base import Structure
from lmmcli.design.random import RandomEffect
from lmmcli.design.residual import Residual
from lmmcli.lazy import cached_property

Rows = Array | slice


class Part(NamedTuple):
    structure: Structure
    where: slice  # in theta


class Entries(NamedTuple):
    """Where one stratum's structure appears in a (k, k, m) stack of blocks of R."""

    part: Part
    flat: Array
    a: Array
    b: Array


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
    """`X(rows)` is (p, rows), and orthonormal over all n rows."""

    def __init__(
        self,
        X: Callable[[Rows], Array],
        p: int,
        effects: Sequence[RandomEffect],
        residual: Residual,
        root: Array | None,
    ) -> None:
        self.X, self.p, self.effects, self.residual, self.root = X, p, list(effects), residual, root
        self.n = len(residual.slot)
        self.parts: list[Part] = []
        self.size = 0
        for structure in [effect.structure for effect in effects] + [structure for _, structure in residual.strata]:
            self.parts.append(Part(structure, slice(self.size, self.size + structure.n_parameters)))
            self.size += structure.n_parameters
        self.G_parts, self.R_parts = self.parts[: len(effects)], self.parts[len(effects) :]
        self.first_R = self.R_parts[0].where.start
        self.cones = [part for part in self.G_parts if part.structure.n_parameters > part.structure.size]
        self.linear = all(structure.linear for structure, _ in self.parts)

    @cached_property
    def z(self) -> list[Array]:
        return [self.weighted(effect.z) for effect in self.effects]

    @cached_property
    def scales(self) -> Array:
        return np.concatenate([structure.scales for structure, _ in self.parts])

    @cached_property
    def R_variances(self) -> Array:
        return np.concatenate([where.start + np.arange(structure.n_variances) for structure, where in self.R_parts])

    def start(self, variance: float) -> Array:
        """A harmless theta that shares out the variance, half of it to R."""
        shares = [0.5 / len(self.G_parts) / s.size for s, _ in self.G_parts] + [0.5 if self.G_parts else 1] * len(
            self.R_parts
        )
        return np.concatenate([s.start() * (share * variance) ** s.scales for (s, _), share in zip(self.parts, shares)])

    def typical(self, variance: float, sign: int = 1) -> Array:
        """A harmless theta without coincidences: unequal variances, and correlations of this sign where R allows it."""
        theta = self.start(variance) * (1 + 0.4 * np.sin(2.0 * np.arange(self.size)) * self.scales)
        for structure, where in self.R_parts:
            links = theta[where][structure.n_variances :]
            if not links.any():
                links[:] = (
                    (0.2 + 0.1 * np.cos(np.arange(len(links))))
                    / structure.size
                    * theta[where.start] ** structure.linear
                )
            links *= sign if structure.link_bounds()[0] < 0 else 1
        return theta

    def weighted(self, values: Array, rows: Rows = slice(None)) -> Array:
        return values if self.root is None else values * self.root[rows]

    def predict(self, beta: Array) -> Array:
        """X beta, unweighted."""
        return np.concatenate([beta @ self.X(rows) for rows in pieces(self.n, self.p)])

    def inner(self, values: Array) -> Array:
        """X' values, for (..., n) values."""
        return reduce(np.add, (values[..., rows].dot(self.X(rows).T) for rows in pieces(self.n, self.p)))

    def correlated_rows(self) -> list[Array]:
        """The blocks of R, as (k, m) arrays of rows in the order of time."""
        if self.residual.subject is None:
            return [np.arange(self.n)[None]]
        return list(groups_by_size(*self.residual.subject, self.residual.slot))

    def R_entries(self, index: Array) -> Iterator[Entries]:
        """For the blocks whose rows are the columns of the (k, m) index."""
        (k, m), residual = index.shape, self.residual
        if residual.subject is None:
            a = b = np.arange(k).repeat(m)
            block = np.arange(k * m) % m
        else:
            subject = residual.subject[0][index]
            a, b, block = (subject[:, None] == subject).nonzero()
        flat, first, second = (a * k + b) * m + block, index[a, block], index[b, block]
        for stratum, part in enumerate(self.R_parts):
            own = residual.stratum[first] == stratum if len(self.R_parts) > 1 else slice(None)
            if len(flat[own]):
                yield Entries(part, flat[own], residual.slot[first[own]], residual.slot[second[own]])

    def R_blocks(self, theta: Array, index: Array) -> Array:
        R = np.zeros((len(index), *index.shape))
        for (structure, where), flat, a, b in self.R_entries(index):
            R.ravel()[flat] = structure.entries(theta[where], a, b)
        return R

    def V_blocks(self, theta: Array, index: Array) -> Array:
        V = self.R_blocks(theta, index)
        for effect, z, (structure, where) in zip(self.effects, self.z, self.G_parts):
            codes, z = effect.codes[index], z[:, index]
            Gz = np.tensordot(structure.matrix(theta[where]), z, 1)
            V += np.einsum("iam,ibm->abm", Gz, z) * (codes[:, None] == codes)
        return V

    def with_effects(self, effects: Sequence[RandomEffect]) -> "Model":
        return Model(self.X, self.p, effects, self.residual, self.root)

    def restricted(self, L: Array) -> "Model":
        """The model in which L beta = 0."""
        rest = np.linalg.qr(L.T, mode="complete")[0][:, len(L) :].T
        return Model(_View(self.X, columns=rest), len(rest), self.effects, self.residual, self.root)

    def take(self, rows: Array, alone: bool = False) -> "Model":
        """Some of the rows. `alone` leaves out X, and the groups that these rows lack."""
        effects = [effect._replace(z=effect.z[:, rows], codes=effect.codes[rows]) for effect in self.effects]
        if alone:
            groups = [renumber(effect.codes, effect.size) for effect in effects]
            effects = [
                e._replace(codes=c, size=len(old), levels=np.arange(len(old))) for e, (c, old) in zip(effects, groups)
            ]
        X = _View(self.X, rows, np.zeros((0, self.p)) if alone else None)
        root = None if self.root is None else self.root[rows]
        return Model(X, 0 if alone else self.p, effects, self.residual.take(rows), root)
