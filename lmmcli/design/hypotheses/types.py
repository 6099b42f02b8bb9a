"""The Type I, II and III hypotheses of each fixed term, as rows on the design's orthonormal basis.

The types are those of the SAS/STAT User's Guide (SAS Institute 2013), and the bases those that give lmerTest's df.
A term's *family* is the term and those that contain it. Types II and III both start from the estimable functions that
involve the family alone, so the work for a term grows with its family and not with the whole model.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack, solve_triangular

from lmmcli.arrays import Array
from lmmcli.design.fixed.cells import Cells, cell_columns
from lmmcli.design.fixed.coding import Block, Coding
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.formula.terms import Term
from lmmcli.linalg import independent_columns, null_space, pivots, r_factor

_NEW = 1e-7  # the share of a column that must lie outside the span of others, as when X's columns are chosen
_NO_PIVOT = 1e-9  # in a matrix whose entries are of order 1, a smaller pivot is rounding error
_QR_PAYS = 50  # rows and columns; up to here an SVD takes under a millisecond


def is_sequential(design: FixedDesign, kind: int) -> bool:
    """Return whether the hypotheses are those of Type I, as for a lone term they all are."""
    return kind == 1 or sum(bool(block.term) for block in design.standard.blocks) == 1


def hypotheses(design: FixedDesign, kind: int) -> dict[Term, Array]:
    """Return L for each term, (rows, p). It has no rows where other terms leave nothing to test."""
    blocks = [block for block in design.standard.blocks if block.term]
    if is_sequential(design, kind):
        return {block.term: design.doolittle[np.isin(design.kept, block.positions)] for block in blocks}
    if kind == 2:
        return {block.term: _type2(design, block) for block in blocks}
    if design.p == design.standard.width:
        rows = _full_rank_type3(design.standard)
    else:
        rows = _Type3(design.standard, design.kept, design.alias, design.lengths[design.kept]).rows()
    return {term: L @ design.inverse for term, L in rows.items()}


class _Family:
    """`columns` are the standard columns of the term, and then of those that contain it."""

    def __init__(self, coding: Coding, block: Block, kept: Array) -> None:
        self.containing = coding.containing(block.term)
        self.columns = np.concatenate([member.positions for member in [block, *self.containing]])
        inside = np.zeros(coding.width, bool)
        inside[self.columns] = True
        self.free = np.flatnonzero(inside[kept])  # its places among the kept columns
        dropped = np.ones(coding.width, bool)
        dropped[kept] = False
        self.dropped_outside = np.flatnonzero(dropped & ~inside)

    def untied(self, others: Array, lengths: Array) -> Array:
        """Return the functions of the family's kept columns that are zero on columns of other terms.

        They are given as orthonormal rows.

        `others` gives those columns in terms of the kept ones, (p, columns). The result refers to kept columns of
        unit length, (functions, len(free)). It is the identity unless aliasing ties another term to the family.
        """
        tied = others[:, others[self.free].any(axis=0)] * lengths[:, None]
        if tied.size:
            rows = _null_space(tied[self.free] / np.abs(tied).max(axis=0))
            if len(rows) < len(self.free):
                return rows
        return np.eye(len(self.free))


def _null_space(A: Array) -> Array:
    """Return the null space as `null_space` does, but by QR with pivoting where A is large.

    SVDs would be most of a large factorial's work.

    The result is the columns of Q beyond A's rank.
    """
    rows, columns = A.shape
    if min(rows, columns) <= _QR_PAYS:
        return null_space(A)
    workspace = 64 * (rows + columns)  # lets LAPACK work in blocks of columns
    reflectors, _, factors, *_ = lapack.dgeqp3(A, lwork=workspace)
    rank = int(np.count_nonzero(np.abs(reflectors.diagonal()) > _NO_PIVOT))
    if rank == rows:
        return np.empty((0, rows))
    beyond = np.eye(rows, rows - rank, -rank)
    return lapack.dormqr("L", "N", reflectors[:, : len(factors)], factors, beyond, workspace)[0].T


def _type2(design: FixedDesign, block: Block) -> Array:
    """Return the term's rows of the forward Doolittle form, with the term after all those outside its family.

    Where nothing contains the term, they are reduced to the identity on its columns.
    """
    family = _Family(design.standard, block, design.kept)
    lengths = design.lengths[design.kept]
    untied = family.untied(design.alias[:, family.dropped_outside], lengths)

    columns = design.alias[:, block.columns] * lengths[:, None]
    outside = untied @ columns[family.free]  # what the other terms leave of each of the term's columns
    tested = np.arange(block.width)
    if design.p < design.standard.width:
        is_new = np.abs(outside) > _NEW * np.linalg.norm(columns, axis=0)
        tested = independent_columns(np.where(is_new, outside, 0))
    if len(tested) == 0:
        return np.empty((0, design.p))

    # The rows of `spanning` span the directions that are orthogonal to the other terms; root^-T makes them orthonormal.
    spanning = lengths[family.free, None] * design.inverse[family.free]
    if len(untied) < len(spanning):
        spanning = untied @ spanning
    root = r_factor(spanning.T)
    Q, R = np.linalg.qr(solve_triangular(root, outside[:, tested], trans="T"))
    rows = solve_triangular(root, Q).T @ spanning
    return rows / R.diagonal()[:, None] if family.containing else np.linalg.solve(R, rows)


@lru_cache(maxsize=16)
def _full_rank_type3(coding: Coding) -> dict[Term, Array]:
    """Return the Type III hypotheses of a design of full rank.

    Without aliasing the hypotheses do not depend on the rows, so responses with different gaps share them.
    """
    return _Type3(coding, np.arange(coding.width), np.eye(coding.width), np.ones(coding.width)).rows()


class _Type3:
    """Of a family's functions, those that are orthogonal to the hypotheses of the containing terms.

    Orthogonal means as rows on the overparameterised design. With C its cells in terms of the standard columns, rows
    l and m on the standard columns have the inner product l C C' m', so only C C' is kept.
    """

    def __init__(self, coding: Coding, kept: Array, alias: Array, lengths: Array) -> None:
        self.coding = coding
        self.kept = kept
        self.alias = alias
        self.lengths = lengths
        self.gram = np.zeros((coding.width, coding.width))  # C C'
        self.borrowing: dict[Term, Cells] = {}
        for block, cells in zip(coding.blocks, cell_columns(coding).values()):
            C = cells.matrix
            self.gram[np.ix_(cells.columns, cells.columns)] += C @ C.T
            if self._borrows_margin(block):
                self.borrowing[block.term] = cells

    def _borrows_margin(self, block: Block) -> bool:
        """Return whether a margin is missing and another term stands in for it, as a:x does for x in a:x + b:x."""
        factors = [factor for factor, level in zip(block.term, block.omitted) if level is not None]
        return any(len(self.coding.margin(block.term, factor).term) == len(block.term) for factor in factors)

    def rows(self) -> dict[Term, Array]:
        """Return each term's hypothesis, as rows on the kept standard columns."""
        found: dict[Term, Array] = {}
        duals: dict[Term, Array] = {}  # l C C' for each row l found, scaled to unit length
        for block in reversed([block for block in self.coding.blocks if block.term]):
            family = _Family(self.coding, block, self.kept)
            on_free = self._hypothesis(block, family, [duals[member.term] for member in family.containing])
            found[block.term] = np.zeros((len(on_free), len(self.kept)))
            found[block.term][:, family.free] = on_free
            on_family = on_free @ self.alias[np.ix_(family.free, family.columns)]
            dual = on_family @ self.gram[family.columns]
            duals[block.term] = dual / np.sqrt((on_family * dual[:, family.columns]).sum(axis=1, keepdims=True))
        return dict(reversed(found.items()))

    def _hypothesis(self, block: Block, family: _Family, duals: list[Array]) -> Array:
        """Return a term's hypothesis as rows on the family's kept columns.

        `duals` are those of the containing terms' hypotheses.
        """
        L = family.untied(self._other_cells(block, family), self.lengths)
        alias = self.alias[np.ix_(family.free, family.columns)]
        on_family = alias
        if len(L) < len(family.free):
            L = L * self.lengths[family.free] / self.lengths[family.free].max()
            on_family = L @ alias
        if duals and len(L):
            L = _null_space(on_family @ np.vstack(duals)[:, family.columns].T) @ L
        if 0 < len(L) < len(family.free):  # reduce to row echelon form, with the term's columns first
            on_family = L @ alias
            L = np.linalg.solve(on_family[:, pivots(on_family)], L)
        return L

    def _other_cells(self, block: Block, family: _Family) -> Array:
        """Return columns that span what the cells of the terms outside the family share with it, (p, columns).

        A term's cells lie in the span of its standard columns and its margins' cells. Its margins are outside the
        family too, unless it borrows one.
        """
        parts = [self.alias[:, family.dropped_outside]]
        for term, cells in self.borrowing.items():
            is_member = any(member.term == term for member in [block, *family.containing])
            if not is_member and np.isin(cells.columns, family.columns).any():
                parts.append(cells.on_kept(self.alias))
        return np.hstack(parts)
