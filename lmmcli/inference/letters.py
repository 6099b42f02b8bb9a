"""Compact letter displays, as in Piepho (2004): two means share a letter exactly when they do not differ."""

from string import ascii_letters

import numpy as np

from lmmcli.arrays import Array


def letters(means: Array, alike: Array) -> list[str]:
    """Return the letters of each mean, such that means which share one do not differ.

    `alike` is the symmetric matrix of pairs that do not differ. The highest mean gets an `a`.
    """
    order = np.argsort(-means, kind="stable")
    alike = alike[np.ix_(order, order)] | np.eye(len(means), dtype=bool)
    sets, coverage = _covering_sets(alike)
    result = [""] * len(means)
    for number, members in enumerate(sorted(_needed(sets, coverage))):
        for member in members:
            result[order[member]] += _letter(number)
    return result


def _covering_sets(alike: Array) -> tuple[list[Array], Array]:
    """Return sets of mutually alike means that hold every alike pair, and how many of them hold each pair.

    Each is grown from a pair that none holds yet, until no other mean can join it.
    """
    coverage = np.zeros(alike.shape, np.intp)
    sets = []
    for i in range(len(alike)):
        while (uncovered := alike[i] & (coverage[i] == 0)).any():
            farthest = np.flatnonzero(uncovered)[-1]
            members = alike[i] & alike[farthest]
            candidates = [*np.flatnonzero(members & uncovered), *np.flatnonzero(members & ~uncovered)]
            for candidate in candidates:
                if members[candidate]:
                    members &= alike[candidate]
            sets.append(np.flatnonzero(members))
            coverage[np.ix_(members, members)] += 1
    return sets, coverage


def _needed(sets: list[Array], coverage: Array) -> list[list[int]]:
    """Return the sets that remain when each is dropped, in turn, if the others hold all its pairs."""
    coverage = coverage.copy()
    needed = []
    for members in sets:
        pairs = np.ix_(members, members)
        if coverage[pairs].min() > 1:
            coverage[pairs] -= 1
        else:
            needed.append(members.tolist())
    return needed


def _letter(number: int) -> str:
    """Return the letter with this number: a to z, A to Z, and then a1, b1 and so on."""
    cycle, position = divmod(number, len(ascii_letters))
    return f"{ascii_letters[position]}{cycle or ''}"
