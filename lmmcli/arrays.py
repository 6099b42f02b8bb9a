"""Array helpers that several folders share. Tall matrices are stored transposed, as (columns, rows)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CHUNK = 500_000  # numbers in one piece of a large array: small enough for the cache, large enough to hide Python


def renumber(codes: Array, size: int) -> tuple[Array, Array]:
    """Close the gaps in codes that lie in range(size). Returns the new codes and the old code of each new one."""
    if size > 4 * len(codes) + 1000:
        present, new = np.unique(codes, return_inverse=True)
        return new, present
    seen = np.zeros(size, bool)
    seen[codes] = True
    present = seen.nonzero()[0]
    return (codes if len(present) == size else (seen.cumsum() - 1)[codes]), present


def combine(factors: Sequence[tuple[Array, int]]) -> tuple[Array, int]:
    """Codes for the combinations of (codes, size) pairs that occur, with the first varying slowest."""
    codes, size = factors[0]
    for other, other_size in factors[1:]:
        codes, present = renumber(codes * other_size + other, size * other_size)
        size = len(present)
    return codes, size


def representatives(codes: Array, size: int) -> Array:
    """One row for each code."""
    rows = np.zeros(size, np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def is_nested(inner: Array, inner_size: int, outer: Array) -> bool:
    """Whether rows with the same `inner` code always have the same `outer` code."""
    parent = np.empty(inner_size, outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def pieces(n: int, width: int) -> Iterator[slice]:
    """Slices that cover n rows of `width` numbers each, a cacheful at a time."""
    step = max(CHUNK // max(width, 1), min(2 * width, 2000), 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def groups_by_size(codes: Array, size: int, within: Array | None = None) -> Iterator[Array]:
    """For each group size k, the rows of all m groups of that size as a (k, m) array, ordered by `within`."""
    order = np.argsort(codes if within is None else codes * (int(within.max()) + 1) + within, kind="stable")
    counts = np.bincount(codes, minlength=size)
    starts = counts.cumsum() - counts
    for k in np.bincount(counts).nonzero()[0]:
        if k:
            yield order[starts[counts == k] + np.arange(k)[:, None]]
