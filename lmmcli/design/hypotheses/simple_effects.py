"""Type III hypotheses at given levels of some factors, in place of the average over their levels."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.fixed.coding import Block, Coding
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.formula.terms import Term, Variable
from lmmcli.linalg import independent_columns


def simple_effects(design: FixedDesign, levels: Mapping[Variable, str]) -> dict[Term, Array | None]:
    """Return L for each term that interacts with one of the factors.

    A term gets None if an empty cell leaves it not estimable.
    """
    found: dict[Term, Array | None] = {}
    if not levels:
        return found
    coding = design.standard
    for block in coding.blocks:
        containing = coding.containing(block.term) if block.term else []
        added = {variable for other in containing for variable in other.term} - set(block.term)
        if not added & set(levels):
            continue
        standard_L = np.zeros((block.width, coding.width))
        for other in [block, *containing]:
            standard_L[:, other.columns] = _part(coding, block, other, levels)
        L, defects = design.functions(standard_L)
        found[block.term] = L[independent_columns(L.T)] if is_estimable(defects).all() else None
    return found


def _part(coding: Coding, tested: Block, block: Block, levels: Mapping[Variable, str]) -> Array:
    """Return the hypothesis on one term's columns.

    It is the tested term's contrasts, at the levels, averaged over other factors.
    """
    tested_omitted = dict(zip(tested.term, tested.omitted))
    pieces = []
    for variable, omitted in zip(block.term, block.omitted):
        size, names, _ = coding.shapes[variable]
        if names is None:
            pieces.append(np.eye(size))
            continue
        by_level = coding.contrast(variable, omitted, np.arange(size)).T  # (levels, columns)
        if variable in tested_omitted:
            reference = tested_omitted[variable]
            pieces.append(by_level if reference is None else np.delete(by_level - by_level[reference], reference, 0))
        elif variable in levels:
            pieces.append(by_level[[names.index(levels[variable])]])
        else:
            pieces.append(by_level.mean(axis=0, keepdims=True))
    return reduce(np.kron, reversed(pieces))  # the first variable varies fastest
