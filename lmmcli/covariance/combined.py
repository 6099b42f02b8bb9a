"""Structures that are built from others."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import mul

import numpy as np
from scipy.linalg import block_diag

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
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
        self.curvature = curvature

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        return reduce(mul, self._entries_of_parts(theta, a, b))
