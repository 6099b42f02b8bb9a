"""The terms of V = Z G Z' + R, and their derivatives, on a stack of m blocks of k rows: (k, k, m)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, pieces
from lmmcli.covariance.jet import Jet
from lmmcli.engine import stacks
from lmmcli.engine.space import Part

_SMALL_TABLE = 2_500  # entries. A structure of this size is always evaluated whole, once for all stacks


class RandomBlocks(NamedTuple):
    """One random term's Z G Z'."""

    part: Part
    z: Array  # its columns on the rows of the blocks, (columns, k, m)
    linked: Array  # (k, k, m): the correlation between the groups of two rows, which is 1 within a group

    def values(self, theta: Array) -> Array:
        Gz = np.tensordot(self.part.matrix(theta), self.z, 1)
        return stacks.outer_sum(Gz, self.z) * self.linked

    def derivatives(self, theta: Array) -> Array:
        """Return the derivatives of `values` in the term's parameters, (parameters, k, k, m)."""
        G, z = self.part.whole, self.z
        jacobian = G.jacobian(theta[self.part.where])
        result = np.zeros((len(jacobian), *self.linked.shape))
        for derivative, slopes in zip(result, jacobian):
            entries = slopes.nonzero()[0]
            derivative[:] = stacks.outer_sum(z[G.rows[entries]] * slopes[entries, None, None], z[G.columns[entries]])
        result *= self.linked
        return result

    def slope_in_G(self, slope: Array) -> Array:
        """The derivative of a function in each entry of G, given its derivative in each entry of V."""
        G, width = self.part.whole, len(self.z)
        pulled = stacks.times(self.z, slope * self.linked)
        return (pulled.reshape(width, -1) @ self.z.reshape(width, -1).T)[G.rows, G.columns]


class Entries(NamedTuple):
    """Where one stratum of R appears in a flattened stack: Sigma[a[e], b[e]] is at upper[e], and at lower[e]."""

    part: Part
    upper: Array
    lower: Array  # the same as `upper` on the diagonal
    a: Array
    b: Array


class ResidualAt:
    """R at one theta. Each method takes the entries of one stratum in one stack."""

    def __init__(self, theta: Array) -> None:
        self.theta = theta
        self._tables: dict[tuple[int, int], Jet] = {}

    def fill(self, entries: Entries, stack: Array) -> None:
        """Write R into a contiguous stack."""
        flat = stack.reshape(-1)
        for some, jet in self._jets(entries, order=0):
            flat[entries.upper[some]] = flat[entries.lower[some]] = jet.value

    def fill_derivatives(self, entries: Entries, derivatives: Array) -> None:
        """Write dR / dtheta into contiguous stacks, one for each of the stratum's parameters."""
        flat = derivatives.reshape(len(derivatives), -1)
        for some, jet in self._jets(entries, order=1):
            upper, lower = entries.upper[some].astype(np.intp), entries.lower[some].astype(np.intp)
            for stack, slopes in zip(flat, jet.jacobian(len(flat))):
                stack[upper] = stack[lower] = slopes

    def hessian(self, entries: Entries, slope: Array) -> Array:
        """sum_ij slope_ij d2R_ij / dtheta_r dtheta_s, for a symmetric stack `slope`."""
        n_parameters = len(entries.part.structure.parameters)
        flat = slope.ravel()
        total = np.zeros((n_parameters, n_parameters))
        for some, jet in self._jets(entries, order=2):
            upper, lower = entries.upper[some], entries.lower[some]
            total += jet.hessian_of_sum(flat[upper] + flat[lower] * (upper != lower), n_parameters)
        return total

    def fill_curvature(self, entries: Entries, W: Array, stack: Array) -> None:
        """Write sum_rs W_rs d2R / dtheta_r dtheta_s into a contiguous stack. W is for the whole theta."""
        flat, where = stack.reshape(-1), entries.part.where
        for some, jet in self._jets(entries, order=2):
            flat[entries.upper[some]] = flat[entries.lower[some]] = jet.hessian_against(W[where, where])

    def _jets(self, entries: Entries, order: int) -> Iterator[tuple[slice, Jet]]:
        """The entries, a cacheful at a time. Where they repeat, they are looked up in the structure's whole matrix."""
        structure, where = entries.part
        theta = Jet.of_parameters(self.theta[where], order)
        table = None
        if structure.size**2 <= max(len(entries.a), _SMALL_TABLE):
            if (where.start, order) not in self._tables:
                rows, columns = np.divmod(np.arange(structure.size**2), structure.size)
                self._tables[where.start, order] = structure.entries(theta, rows, columns)
            table = self._tables[where.start, order]
        for some in pieces(len(entries.a), 8 + len(theta)):  # a formula holds several arrays at a time
            a, b = entries.a[some].astype(np.intp), entries.b[some].astype(np.intp)
            yield some, structure.entries(theta, a, b) if table is None else table[a * structure.size + b]
