"""Array helpers that several folders share. Tall matrices are stored transposed, as (columns, rows).

Where a shape starts with `...`, there may be a leading axis for the members of a cohort, which are fitted together.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_CHUNK = 500_000  # numbers in one piece of a large array: small enough for the cache, large enough to hide Python
_ROWS_OF_WIDE_PIECE = 2_000  # a piece of a wide matrix has up to this many rows, or BLAS would run on thin slivers


def chunk(multiple: int = 1) -> int:
    """Return how many numbers to work on at a time.

    This is a function so that a test can shrink it for every module at once.
    """
    return multiple * _CHUNK


def pieces(n: int, width: int) -> Iterator[slice]:
    """Return slices that cover n rows of `width` numbers each, a cacheful at a time."""
    step = max(chunk() // max(width, 1), min(2 * width, _ROWS_OF_WIDE_PIECE), 1)
    return slices(n, step)


def slices(n: int, step: int) -> Iterator[slice]:
    """Return slices of `step` items, or of one if that is less, that cover range(n)."""
    step = max(step, 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def plain(value: Any) -> Any:
    """Return a single value as a Python one.

    An array, which has a value for each member of a cohort, stays as it is.
    """
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def each(value: Any, axes: int = 1) -> Array:
    """Return a value, or one for each member, shaped so that it meets arrays with this many further axes."""
    return np.asarray(value)[(..., *[None] * axes)]


def in_any_member(flags: Array) -> Array:
    """Reduce (..., m) truth values to (m,), each true if it is so in any member."""
    return flags if flags.ndim == 1 else np.asarray(flags.any(axis=0))


def in_every_member(flags: Array) -> Array:
    """Return (m,) truth values from (..., m)."""
    return flags if flags.ndim == 1 else np.asarray(flags.all(axis=0))


def with_rows(values: Array, chosen: Array, rows: Array) -> Array:
    """Return a copy of the values with these rows in the chosen places."""
    values = values.copy()
    values[chosen] = rows
    return values


def outer(one: Array, other: Array) -> Array:
    """Return the outer products of (..., i) and (..., j) vectors, (..., i, j)."""
    return one[..., :, None] * other[..., None, :]


def apply(matrix: Array, vector: Array) -> Array:
    """Multiply (..., i, j) matrices by (..., j) vectors."""
    return (matrix @ vector[..., None])[..., 0]


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def diagonal_matrix(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


def sum_of_known(values: Array) -> Array:
    """Return the sum along the last axis, skipping NaNs."""
    total = values.sum(axis=-1)
    return np.asarray(np.nansum(values, axis=-1) if np.isnan(total).any() else total)


def sums_by(codes: Array, size: int, values: Array) -> Array:
    """Return the sum of the (..., n) values for each code, (..., size)."""
    if values.ndim == 1:
        return np.bincount(codes, values, size)
    order = np.argsort(codes, kind="stable")
    counts = np.bincount(codes, minlength=size)
    in_order = values if (np.diff(codes) >= 0).all() else values[..., order]
    sums = np.zeros((*values.shape[:-1], size))
    sums[..., counts > 0] = np.add.reduceat(in_order, starts_of(counts)[counts > 0], axis=-1, dtype=float)
    return sums


def starts_of(counts: Array) -> Array:
    """Return where each run begins, when runs of these lengths are laid end to end."""
    return counts.cumsum() - counts


def renumber(codes: Array, size: int) -> tuple[Array, Array]:
    """Close the gaps in codes that lie in range(size). Returns the new codes and the old code of each new one."""
    is_sparse = size > 4 * len(codes) + 1000  # sorting the codes then costs less than a table of that size
    if is_sparse:
        present, new_codes = np.unique(codes, return_inverse=True)
        return new_codes, present
    seen = np.zeros(size, bool)
    seen[codes] = True
    present = seen.nonzero()[0]
    if len(present) == size:
        return codes, present
    return (seen.cumsum() - 1)[codes], present


def combine(factors: Sequence[tuple[Array, int]]) -> tuple[Array, int]:
    """Return codes for the combinations of (codes, size) pairs that occur, and their number.

    The first factor varies slowest.
    """
    codes, size = factors[0]
    for other, other_size in factors[1:]:
        codes, present = renumber(codes * other_size + other, size * other_size)
        size = len(present)
    return codes, size


def representatives(codes: Array, size: int) -> Array:
    """Return, for each code, one row that has it."""
    rows = np.zeros(size, np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def is_nested(inner: Array, inner_size: int, outer: Array) -> bool:
    """Return whether rows with the same `inner` code always have the same `outer` code."""
    parent = np.empty(inner_size, outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def groups_by_size(codes: Array, size: int, within: Array | None = None) -> Iterator[Array]:
    """Yield, for each group size k, the rows of all m groups of that size as a (k, m) array, ordered by `within`."""
    keys = codes if within is None else codes * (int(within.max()) + 1) + within
    order = np.argsort(keys, kind="stable")
    counts = np.bincount(codes, minlength=size)
    starts = starts_of(counts)
    for k in np.bincount(counts).nonzero()[0]:
        if k:
            yield order[starts[counts == k] + np.arange(k)[:, None]]


def rank_within(codes: Array, size: int) -> Array:
    """Return, for each row, how many earlier rows have its code."""
    order = np.argsort(codes, kind="stable")
    starts = starts_of(np.bincount(codes, minlength=size))
    ranks = np.empty(len(codes), np.intp)
    ranks[order] = np.arange(len(codes)) - starts[codes[order]]
    return ranks


def pairs_within_blocks(ends: Array) -> tuple[Array, Array]:
    """List all pairs (i, j) of items with i <= j < ends[i], where `ends` gives the end of each item's block.

    Returns the number of pairs for each i, and the j of every pair, in the order of i.
    """
    items = np.arange(len(ends))
    counts = ends - items
    partners = np.arange(counts.sum()) - np.repeat(starts_of(counts) - items, counts)
    return counts, partners
