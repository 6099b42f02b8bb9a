"""Compact letter displays: two means share a letter exactly when they do not differ."""

from string import ascii_letters

import numpy as np

from lmmcli.arrays import Array


def letters(means: Array, alike: Array) -> list[str]:
    """`alike` is the symmetric matrix of pairs that do not differ. The highest mean gets an `a`.

    Each letter is a largest set of mutually alike means, grown from a pair that no letter covers yet. After z and Z
    come a1, b1 and so on.
    """
    order = np.argsort(-means, kind="stable")
    alike = alike[order][:, order] | np.eye(len(means), dtype=bool)
    shared, sets = np.zeros(alike.shape, np.intp), []
    for i in range(len(means)):
        while (uncovered := alike[i] & (shared[i] == 0)).any():
            j = int(np.flatnonzero(uncovered)[-1])
            members = alike[i] & alike[j]
            candidates = np.flatnonzero(members)
            for other in candidates[np.argsort(~uncovered[candidates], kind="stable")]:
                if members[other]:
                    members &= alike[other]
            sets.append(np.flatnonzero(members))
            shared[np.ix_(members, members)] += 1
    needed = []
    for members in sets:
        if shared[np.ix_(members, members)].min() > 1:
            shared[np.ix_(members, members)] -= 1
        else:
            needed.append(members.tolist())
    result = [""] * len(means)
    for number, positions in enumerate(sorted(needed)):
        for position in positions:
            result[order[position]] += ascii_letters[number % 52] + str(number // 52 or "")
    return result
