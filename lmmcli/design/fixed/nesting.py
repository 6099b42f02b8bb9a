"""Which fixed factors are nested in others, so that only some combinations of their levels can occur."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import permutations

import numpy as np

from lmmcli.arrays import Array, is_nested
from lmmcli.design.fixed.coding import Coding
from lmmcli.design.frame import Frame
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Term, Variable

_GLANCE = 200  # rows that are enough to tell that most factors are crossed, without a pass over all

Outer = dict[Variable, list[Variable]]  # for each factor, those that it is nested in


class Nesting:
    """A factor is nested in another by its labels if each of its levels occurs with one level of that coarser factor.

    It is nested by the formula if it has no term without the other, as b in a / b. `groupings` are further factors.
    """

    def __init__(self, frame: Frame, coding: Coding, groupings: Sequence[Variable] = ()) -> None:
        self._frame = frame
        factors = [variable for variable in coding.shapes if _has_levels_of_its_own(coding, variable)]
        self.by_labels = _by_labels(frame, [*factors, *groupings])
        self.outer = _joined(self.by_labels, _by_formula(coding.effects.terms, factors))

    def can_occur(self, codes: dict[Variable, Array], count: int) -> Array:
        """Return, for `count` combinations of levels, whether each nested factor's level is one of its nest's."""
        return self._within(self.outer, codes, count)

    def labels_allow(self, codes: dict[Variable, Array], count: int) -> Array:
        """Return what `can_occur` does, but only for the nests that the labels show."""
        return self._within(self.by_labels, codes, count)

    def _within(self, nests: Outer, codes: dict[Variable, Array], count: int) -> Array:
        possible = np.ones(count, bool)
        for inner in codes:
            outer = [variable for variable in nests.get(inner, ()) if variable in codes]
            if not outer:
                continue
            factors = [self._frame.factor(variable) for variable in (inner, *outer)]
            sizes = [factor.size for factor in factors]
            in_data = np.ravel_multi_index([factor.codes for factor in factors], sizes)
            possible &= np.isin(np.ravel_multi_index([codes[variable] for variable in (inner, *outer)], sizes), in_data)
        return possible


def determines(frame: Frame, inner: Variable, outer: Variable) -> bool:
    """Return whether each level of one factor occurs with a single level of the other."""
    fine = frame.factor(inner)
    coarse = frame.factor(outer)
    at_a_glance = is_nested(fine.codes[:_GLANCE], fine.size, coarse.codes[:_GLANCE])
    return at_a_glance and is_nested(fine.codes, fine.size, coarse.codes)


def _has_levels_of_its_own(coding: Coding, variable: Variable) -> bool:
    """Return whether the variable is a factor whose levels follow no other variable.

    I(x > 5) beside another use of x is not, since it follows x.
    """
    if not coding.is_factor(variable):
        return False
    if not is_condition(variable.node):
        return True
    return not any(set(variable.names) & set(other.names) for other in coding.shapes if other != variable)


def _by_labels(frame: Frame, factors: list[Variable]) -> Outer:
    """Return the factors that each is nested in, as their labels show.

    Factors with equally many levels that determine each other are two names for one thing, and no nest.
    """
    sizes = {variable: frame.factor(variable).size for variable in factors}
    found: Outer = {}
    for inner, outer in permutations(sizes, 2):
        if sizes[inner] > sizes[outer] and determines(frame, inner, outer):
            found.setdefault(inner, []).append(outer)
    return found


def _by_formula(terms: Sequence[Term], factors: list[Variable]) -> Outer:
    places = {variable: {i for i, term in enumerate(terms) if variable in term} for variable in factors}
    found: Outer = {}
    for inner, outer in permutations(factors, 2):
        if places[inner] < places[outer]:
            found.setdefault(inner, []).append(outer)
    return found


def _joined(by_labels: Outer, by_formula: Outer) -> Outer:
    """Merge the nests that the labels show with those of the formula.

    Where the two contradict each other, the labels hold.
    """
    if not by_labels:
        return by_formula
    both = dict(by_labels)
    for inner, outer in by_formula.items():
        both[inner] = list(dict.fromkeys([*by_labels.get(inner, ()), *outer]))
    try:
        TopologicalSorter(both).prepare()
    except CycleError:
        return by_labels
    return both
