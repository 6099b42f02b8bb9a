"""Structures that are built from others."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add, mul

import numpy as np
from scipy.linalg import block_diag

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.parameter import Parameter
from lmmcli.covariance.structure import Curvature, Structure


class _Combination(Structure):
    """Its theta holds those of its parts, one after the other."""

    def __init__(self, parts: Sequence[Structure]) -> None:
        self.size = parts[0].size
        self.parameters = []
        self.places: list[tuple[Structure, slice]] = []
        for part in parts:
            first = len(self.parameters)
            self.parameters += part.parameters
            self.places.append((part, slice(first, len(self.parameters))))

    def _entries_of_parts(self, theta: Jet, a: Array, b: Array) -> list[Jet]:
        return [part.entries(theta[where], a, b) for part, where in self.places]

    def report(self, theta: Array) -> tuple[Array, Array]:
        values, jacobians = zip(*(part.report(theta[where]) for part, where in self.places))
        return np.concatenate(values), block_diag(*jacobians)

    def leaves(self, first: int = 0) -> Iterator[tuple[Structure, slice]]:
        for part, where in self.places:
            yield from part.leaves(first + where.start)


class Product(_Combination):
    """The product of its parts, entry by entry: variances times correlations, for one."""

    def __init__(self, parts: Sequence[Structure], curvature: Curvature = "undefined") -> None:
        super().__init__(parts)
        self.diagonal = any(part.diagonal for part in parts)
        self.markov = all(part.markov for part in parts)
        self.curvature = curvature

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        return reduce(mul, self._entries_of_parts(theta, a, b))


class Sum(_Combination):
    """The sum of independent components. They start with equal shares of the variance."""

    def __init__(self, parts: Sequence[Structure]) -> None:
        super().__init__(parts)
        share = 1 / len(parts)
        self.parameters = [p._replace(start=p.start * share ** (p.degree / 2)) for p in self.parameters]
        self.linear = all(part.linear for part in parts)
        self.diagonal = all(part.diagonal for part in parts)
        self.curvature = "none" if all(part.curvature == "none" for part in parts) else "undefined"

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        return reduce(add, self._entries_of_parts(theta, a, b))


class Indexed(_Combination):
    """A structure on more points than it has rows: point i is its row `rows[i]`.

    Points in different `groups` are uncorrelated. `rename` gives its parameters their names in the larger whole.
    """

    def __init__(
        self, structure: Structure, rows: Array, groups: Array | None, rename: Callable[[Parameter], Parameter]
    ) -> None:
        super().__init__([structure])
        self.size = len(rows)
        self.parameters = [rename(parameter) for parameter in self.parameters]
        self.linear = structure.linear
        self.markov = structure.markov and groups is None and bool((np.diff(rows) >= 0).all())
        self.curvature = structure.curvature
        self.structure = structure
        self.rows = rows
        self.groups = groups

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        entries = self.structure.entries(theta, self.rows[a], self.rows[b])
        return entries if self.groups is None else entries * (self.groups[a] == self.groups[b])
