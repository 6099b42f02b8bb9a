"""Recognise a product of two structures over a grid, such as AR1 x AR1 over the rows and columns of a field."""

from typing import NamedTuple

from lmmcli.arrays import Array
from lmmcli.covariance.combined import Indexed, Product, Sum
from lmmcli.covariance.structure import Structure


class Direction(NamedTuple):
    """One of the two structures."""

    structure: Structure
    where: slice  # its parameters, among those of the whole
    lines: Array  # for each point of the whole, its row of this structure


class Separable(NamedTuple):
    """first[i, k] second[j, l] between the points (i, j) and (k, l), plus any nugget. The first is Markov."""

    first: Direction
    second: Direction
    nugget: int | None  # its place among the parameters


def separable(whole: Structure) -> Separable | None:
    """Return the parts of the structure if it is separable, and every theta within its bounds suits the whole grid."""
    nugget = None
    if isinstance(whole, Sum) and len(whole.places) == 2:
        (product, _), (last, where) = whole.places
        if [parameter.term for parameter in last.parameters] != ["nugget"]:
            return None
        whole, nugget = product, where.start
    if not isinstance(whole, Product) or len(whole.places) != 2:
        return None
    directions = []
    for part, where in whole.places:
        if not isinstance(part, Indexed) or part.groups is not None:
            return None
        directions.append(Direction(part.structure, where, part.rows))
    first, second = directions
    if not first.structure.markov or not all(leaf.confined for leaf, _ in whole.leaves()):
        return None
    return Separable(first, second, nugget)
