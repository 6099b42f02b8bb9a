"""Known correlations between the levels of a random term's group."""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import DataError, listing, plural
from lmmcli.linalg import cholesky, eigen, triangular_inverse

_NEGLIGIBLE = 1e-9  # of the largest eigenvalue or pivot: what a singular matrix has in place of zero


class Relationship(NamedTuple):
    """A positive semidefinite matrix K over named levels, which need not all have rows of data."""

    name: str
    labels: list[str]
    matrix: Array


class Kinship(NamedTuple):
    """The effects of all levels are `root` times independent ones, plus a part that no level with data shares."""

    relationship: Relationship
    positions: Array  # of each group among the relationship's levels
    root: Array  # (levels, rank), with root[i] . root[j] = K[i, j] wherever j has data


def kinship_of(relationship: Relationship, group: str, labels: list[str], with_data: Array) -> Kinship:
    """`labels` name the groups of a random term, and `with_data` lists those that have rows in its stratum."""
    position_of = {label: position for position, label in enumerate(relationship.labels)}
    if absent := [label for label in labels if label not in position_of]:
        raise DataError(
            f"The relationship {relationship.name} lacks {plural(len(absent), 'level')} of '{group}': "
            f"{listing(absent, 6)}. Its own are {listing(relationship.labels, 3)}. Add them to its file (to a "
            "pedigree, with unknown parents), or leave their rows out with `filter`."
        )
    positions = np.array([position_of[label] for label in labels])
    columns = relationship.matrix[:, positions[with_data]]
    root = columns @ _inverse_root(columns[positions[with_data]])
    if not root.shape[1]:
        raise DataError(f"The relationship {relationship.name} is zero for every level of '{group}'. Check its file.")
    return Kinship(relationship, positions, root)


def _inverse_root(K: Array) -> Array:
    """A (levels, rank) matrix B with B'KB = I."""
    try:
        L = cholesky(K)
        if L.diagonal().min() ** 2 > _NEGLIGIBLE * K.max():
            return triangular_inverse(L, lower=True).T
    except np.linalg.LinAlgError:
        pass
    d, U = eigen(K)
    kept = d > _NEGLIGIBLE * d[-1]
    return U[:, kept] / np.sqrt(d[kept])
