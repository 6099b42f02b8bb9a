"""LS-means as linear functions. Each term is averaged on its own, so the grid of all factors is never built."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.design.cells import cell_counts
from lmmcli.design.fixed import FixedDesign
from lmmcli.errors import SpecError
from lmmcli.formula.terms import Variable, term_label

Weighting = Literal["equal", "proportional"]


class Means(NamedTuple):
    cells: list[tuple[str, ...]]  # the first factor varies slowest
    counts: Array
    L: Array  # (cells, p)
    defects: Array  # a combination of means is estimable where the same combination of these is zero


def is_estimable(defects: Array) -> Array:
    return np.abs(defects).max(axis=-1, initial=0) < 1e-7


def means(design: FixedDesign, factors: Sequence[Variable], at: Mapping[str, float], weighting: Weighting) -> Means:
    frame, coding = design.frame, design.standard
    chosen = [frame.factor(variable) for variable in factors]
    n_cells = math.prod(factor.size for factor in chosen)
    if n_cells > limits.TABLE_ROWS or n_cells * coding.width > 100 * limits.TABLE_ROWS:
        raise SpecError(f"{term_label(tuple(factors))} has {n_cells:,} cells, too many to list. Use fewer factors.")
    codes = dict(zip(factors, np.indices([factor.size for factor in chosen]).reshape(len(chosen), n_cells)))
    L = np.empty((n_cells, coding.width))
    for term, columns, omitted in coding.blocks:
        averaged = {v: level for v, level in zip(term, omitted) if coding.is_factor(v) and v not in codes}
        weights = np.ones([coding.shapes[variable].size for variable in averaged])
        if weighting == "proportional":
            weights = cell_counts([frame.factor(variable) for variable in averaged], frame.n)
        block = weights / weights.sum()
        for variable, level in averaged.items():  # each contraction moves its axis to the end
            block = np.tensordot(block, coding.contrast(variable, level, np.arange(len(block))), axes=(0, 1))
        block = np.expand_dims(block, [0, *(axis for axis, v in enumerate(term, start=1) if v not in averaged)])
        for axis, (variable, level) in enumerate(zip(term, omitted), start=1):
            if variable not in averaged:
                part = (
                    coding.contrast(variable, level, codes[variable]).T
                    if variable in codes
                    else frame.at(variable, at)[None]
                )
                block = block * np.expand_dims(part, [other for other in range(1, len(term) + 1) if other != axis])
        L[:, columns] = block.reshape(len(block), -1, order="F")
    cells = list(product(*(factor.levels for factor in chosen)))
    return Means(cells, cell_counts(chosen, frame.n).ravel(), *design.functions(L))
