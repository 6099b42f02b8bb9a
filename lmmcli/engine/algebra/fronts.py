"""The order in which a sparse M is eliminated, as a tree of small dense matrices: the multifrontal method.

A *front* eliminates some columns together. It touches only those and its *boundary*: the later columns that they are
linked to, directly or through earlier fronts. What it leaves on the boundary goes to its parent. See Liu (1992).
"""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.algebra.sparsity import Sparsity

_WIDTH = 48  # columns of a front, below which Python's time counts for more than the zeros that it holds
_NESTED = 0.9  # a front joins its parent if its boundary is at least this share of all the parent's columns


class Front(NamedTuple):
    pivots: Array  # the columns of M that it eliminates
    boundary: Array  # columns of M, in the order of their elimination
    parent: int  # -1 for none
    in_parent: Array  # where its boundary stands among the parent's pivots and boundary
    places: Array  # of M's values, for the entries in the rows of its pivots
    targets: Array  # where those stand in the flattened (pivots, pivots + boundary) matrix


class Fronts:
    """Children come before their parents. `operations` and `numbers` are the work and the memory of a factorisation."""

    def __init__(self, sparsity: Sparsity) -> None:
        order = _minimum_degree_order(sparsity)
        groups = _groups(_elimination_tree(sparsity, order))
        self._pivots, self._boundaries, self._parents = _with_boundaries(sparsity, [order[group] for group in groups])
        self._sparsity = sparsity
        widths = np.array([len(pivots) for pivots in self._pivots], float)
        sizes = widths + np.array([len(boundary) for boundary in self._boundaries])
        self.count = len(widths)
        self.operations = float(widths @ sizes**2)
        self.entries = float(sizes @ sizes)  # that are moved between fronts
        # The factor, and the fronts that wait for their parents or, in the inverse, for their children.
        self.numbers = float(widths @ sizes + 4 * sizes.max() ** 2 + self._most_waiting(sizes))

    def _most_waiting(self, sizes: Array) -> float:
        """Return the most numbers that wait at one time. A front's do so from its own turn until its parent's."""
        change = np.zeros(self.count + 1)  # at each front's turn; the last entry takes those without a parent
        change[:-1] = sizes**2
        np.subtract.at(change, np.array(self._parents), sizes**2)
        is_root = np.array(self._parents) < 0
        change[:-1][is_root] -= sizes[is_root] ** 2
        return float(change[:-1].cumsum().max())

    def build(self) -> list[Front]:
        """Return the fronts, with the indices that a factorisation needs."""
        sparsity = self._sparsity
        numbered = sparsity.matrix(np.arange(1, sparsity.size + 1))
        members = [np.concatenate(both) for both in zip(self._pivots, self._boundaries)]
        position = np.full(sparsity.q, -1)
        in_parents = [np.zeros(0, np.intp)] * self.count
        children: list[list[int]] = [[] for _ in members]
        for child, parent in enumerate(self._parents):
            if parent >= 0:
                children[parent].append(child)
        entries = []
        for number, pivots in enumerate(self._pivots):
            position[members[number]] = np.arange(len(members[number]))
            for child in children[number]:
                in_parents[child] = position[self._boundaries[child]]
            rows = numbered[pivots]
            row = np.repeat(np.arange(len(pivots)), np.diff(rows.indptr))
            column = position[rows.indices]
            later = column >= 0  # the other entries belong to earlier fronts
            entries.append((rows.data[later] - 1, (row * len(members[number]) + column)[later]))
            position[members[number]] = -1
        shapes = zip(self._pivots, self._boundaries, self._parents, in_parents, entries)
        return [
            Front(pivots, boundary, parent, in_parent, *found) for pivots, boundary, parent, in_parent, found in shapes
        ]


def _minimum_degree_order(sparsity: Sparsity) -> Array:
    """Return SuperLU's order. scipy gives it only with a factorisation, and one that drops every entry is cheap."""
    from scipy.sparse.linalg import spilu

    dominant = sparsity.matrix(np.where(sparsity.rows == sparsity.columns, 1.0, 1e-9)).T
    dominant.indices, dominant.indptr = dominant.indices.astype(np.intc), dominant.indptr.astype(np.intc)
    options = {"SymmetricMode": True}
    factor = spilu(
        dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    )
    return np.argsort(factor.perm_c)


def _elimination_tree(sparsity: Sparsity, order: Array) -> list[int]:
    """Return, for each step of the order, the first later step that depends on it, or -1.

    Only which earlier columns are connected matters, so a spanning tree with the earliest links gives the same.
    """
    from scipy import sparse

    step = np.argsort(order)
    earlier, later = step[sparsity.rows], step[sparsity.columns]
    forward = earlier < later
    links = sparse.csr_matrix((later[forward].astype(float), (earlier[forward], later[forward])), (sparsity.q,) * 2)
    tree = sparse.csgraph.minimum_spanning_tree(links, overwrite=True).tocoo()
    parents = [-1] * sparsity.q
    tops = list(range(sparsity.q))  # a shortcut towards the top of each column's subtree so far
    for late, early in sorted(zip(np.maximum(tree.row, tree.col).tolist(), np.minimum(tree.row, tree.col).tolist())):
        while tops[early] != early:
            tops[early], early = late, tops[early]
        parents[early] = tops[early] = late
    return parents


def _groups(parents: list[int]) -> list[list[int]]:
    """Return the steps of each front, in an order that keeps children first.

    Large subtrees are cut into chains of `_WIDTH` steps. The small ones that hang from one chain are packed together.
    """
    sizes = [1] * len(parents)
    for step, parent in enumerate(parents):
        if parent >= 0:
            sizes[parent] += sizes[step]
    chains: list[list[int]] = []
    chain_of: dict[int, int] = {-1: -1}
    open_below: dict[int, int] = {}  # for a step, a chain that has room and ends just below it
    for step, parent in enumerate(parents):
        if sizes[step] > _WIDTH:
            chain_of[step] = open_below.get(step, len(chains))
            if chain_of[step] == len(chains):
                chains.append([])
            chains[chain_of[step]].append(step)
            if len(chains[chain_of[step]]) < _WIDTH:
                open_below[parent] = chain_of[step]
    packs: dict[int, list[list[int]]] = {}
    room: dict[int, int] = {}
    pack_of: dict[int, list[int]] = {}
    for step in reversed(range(len(parents))):
        parent = parents[step]
        if sizes[step] > _WIDTH:
            continue
        if parent in chain_of:  # the top of a small subtree
            chain = chain_of[parent]
            if room.get(chain, 0) < sizes[step]:
                packs.setdefault(chain, []).append([])
                room[chain] = _WIDTH
            room[chain] -= sizes[step]
            pack_of[step] = packs[chain][-1]
        else:
            pack_of[step] = pack_of[parent]
        pack_of[step].append(step)
    groups = packs.get(-1, [])
    for number in _children_first(chains, chain_of, parents):
        groups += [*packs.get(number, []), chains[number]]
    return groups


def _children_first(chains: list[list[int]], chain_of: dict[int, int], parents: list[int]) -> list[int]:
    """Return the chains in depth-first order, so that few fronts wait for their parents at a time."""
    below: dict[int, list[int]] = {}
    for number, chain in enumerate(chains):
        below.setdefault(chain_of[parents[chain[-1]]], []).append(number)
    order, pending = [], below.get(-1, [])
    while pending:
        order.append(pending.pop())
        pending += below.get(order[-1], [])
    return order[::-1]


def _with_boundaries(sparsity: Sparsity, groups: list[Array]) -> tuple[list[Array], list[Array], list[int]]:
    """Return the pivots, boundary and parent of each front. Where columns have filled in, fronts are joined."""
    order = np.concatenate(groups)
    step = np.argsort(order)
    ends = np.cumsum([len(group) for group in groups])
    links = sparsity.matrix(np.ones(sparsity.size, bool))[order]
    linked_steps = step[links.indices]
    children: list[list[int]] = [[] for _ in groups]
    pivots: dict[int, Array] = {}  # by group, as steps; and so the boundaries
    boundaries: dict[int, Array] = {}
    for number, end in enumerate(ends):
        start = end - len(groups[number])
        reached = np.zeros(sparsity.q, bool)
        reached[linked_steps[links.indptr[start] : links.indptr[end]]] = True
        for child in children[number]:
            reached[boundaries[child]] = True
        pivots[number] = np.arange(start, end)
        boundaries[number] = boundary = end + reached[end:].nonzero()[0]
        previous = number - 1
        if previous in children[number] and len(boundaries[previous]) >= _NESTED * (end - start + len(boundary)):
            pivots[number] = np.concatenate([pivots.pop(previous), pivots[number]])
            del boundaries[previous]
        if len(boundary):
            children[np.searchsorted(ends, boundary[0], side="right")].append(number)
    front_ends = ends[list(pivots)]
    parents = [int(np.searchsorted(front_ends, b[0], side="right")) if len(b) else -1 for b in boundaries.values()]
    return [order[steps] for steps in pivots.values()], [order[steps] for steps in boundaries.values()], parents
