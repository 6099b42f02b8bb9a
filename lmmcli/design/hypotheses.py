"""The Type I, II and III hypotheses of each fixed term, as rows on the design's orthonormal basis."""

from functools import lru_cache

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.cells import cell_columns
from lmmcli.design.coding import Block, Coding
from lmmcli.design.fixed import FixedDesign
from lmmcli.formula.terms import Term
from lmmcli.linalg import independent_columns, null_space, pivots


def hypotheses(design: FixedDesign, kind: int) -> dict[Term, Array]:
    """L for each term. It has no rows where other terms leave nothing to test."""
    blocks = [block for block in design.standard.blocks if block.term]
    if kind == 1 or len(blocks) == 1:
        doolittle = np.diag(1 / design.T.diagonal())
        return {block.term: doolittle[_among(design.kept, block)] for block in blocks}
    if kind == 2:
        return {block.term: _type2(design, block) for block in blocks}
    if design.p == design.standard.width:
        rows = _full_rank_type3(design.standard)
    else:
        rows = _type3(design.standard, design.kept, design.alias, design.lengths[design.kept])
    return {term: L @ design.inverse for term, L in rows.items()}


def _among(columns: Array, block: Block) -> Array:
    return (columns >= block.columns.start) & (columns < block.columns.stop)


def _type2(design: FixedDesign, own: Block) -> Array:
    coding = design.standard
    containing = coding.containing(own.term)
    ordered = [block for block in coding.blocks if block is not own and block not in containing] + [own]
    columns = np.concatenate([np.arange(block.columns.start, block.columns.stop) for block in ordered])
    if design.p < coding.width:
        columns = columns[independent_columns(design.alias[:, columns] * design.lengths[design.kept, None])]
    Q, R = np.linalg.qr(design.T @ design.alias[:, columns])
    mine = _among(columns, own)
    R, rows = R[mine][:, mine], Q[:, mine].T
    return rows / R.diagonal()[:, None] if containing else np.linalg.solve(R, rows)


@lru_cache(maxsize=16)
def _full_rank_type3(coding: Coding) -> dict[Term, Array]:
    return _type3(coding, np.arange(coding.width), np.eye(coding.width), np.ones(coding.width))


def _type3(coding: Coding, kept: Array, alias: Array, lengths: Array) -> dict[Term, Array]:
    """Goodnight's construction, as rows on the kept standard columns."""
    cells = {
        block.term: columns.reshape(len(kept), -1) for block, columns in zip(coding.blocks, cell_columns(coding, alias))
    }
    found: dict[Term, Array] = {}
    for own in reversed([block for block in coding.blocks if block.term]):
        containing = coding.containing(own.term)
        family = [own, *containing]
        free = np.any([_among(kept, block) for block in family], axis=0)
        L: Array = np.eye(len(kept))[free]
        others = [cells[block.term] for block in coding.blocks if block not in family]
        others = [columns[:, columns[free].any(axis=0)] * lengths[:, None] for columns in others]
        if free.any() and any(columns.size for columns in others):  # aliasing ties other terms to these columns
            tied = np.hstack(others)
            untied = null_space((tied / np.abs(tied).max(axis=0))[free])
            L = L if len(untied) == len(L) else untied @ (L * lengths / lengths[free].max())
        if containing and len(L):
            support = np.hstack([cells[block.term] for block in family])
            above = np.vstack([found[block.term] for block in containing]) @ support
            above /= np.sqrt((above * above).sum(axis=1, keepdims=True))
            L = null_space(L @ support @ above.T) @ L
        if 0 < len(L) < free.sum():
            order = np.concatenate([np.arange(block.columns.start, block.columns.stop) for block in family])
            on_columns = L @ alias[:, order]
            L = np.linalg.solve(on_columns[:, pivots(on_columns)], L)
        found[own.term] = L
    return dict(reversed(found.items()))
