"""The hypothesis that a custom contrast states, on coefficients or on LS-means."""

from typing import Literal, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.family import vanishing
from lmmcli.analyses.means.margins import margin_value
from lmmcli.analyses.means.notes import ABSENT, VANISHES
from lmmcli.analyses.means.rescaled import rescaled, validate_scale
from lmmcli.analyses.means.schemes import Sums
from lmmcli.analyses.means.slices import MeansOptions, Slice, slices, with_levels
from lmmcli.analyses.requests import Dropped, find_factors
from lmmcli.arrays import Array
from lmmcli.design.fixed.absent import absences
from lmmcli.design.fixed.coding import Coding
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.errors import SpecError, located, suggestion
from lmmcli.formula.expressions import is_condition
from lmmcli.inference.tests import Alternative
from lmmcli.linalg import independent_columns


class ContrastOptions(MeansOptions, frozen=True, kw_only=True):
    """A test that a weighted sum of coefficients, or of a term's LS-means, equals `rhs`. A list is tested jointly.

    All rows of the table that name the same method under `adjust` are one family.
    """

    name: str
    coefficients: tuple[dict[str, float], ...] = ()
    term: str | None = None
    levels: tuple[dict[str, float], ...] = ()
    rhs: tuple[float | str, ...] = (0.0,)
    alternative: Alternative = "two-sided"
    adjust: Literal["mvt", "bonferroni", "sidak", "holm", "fdr", "none"] = "none"

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.coefficients) == bool(self.levels) or bool(self.levels) != (self.term is not None):
            raise SpecError("A contrast needs either `coefficients`, or `term` and `levels`.")
        if self.coefficients:
            for key in ("by", "at", "weights", "slope", "scale"):
                if getattr(self, key) != getattr(MeansOptions(), key):
                    raise SpecError(f"`{key}` applies to the means of `levels`, and not to `coefficients`.", key)
        if len(self.rhs) not in (1, len(self.rows)):
            raise SpecError("`rhs` needs one number, or one for each row of the contrast.", "rhs")
        with located("rhs"):
            self.targets()
        if not all(any(weights.values()) for weights in self.rows):
            raise SpecError("Each row of a contrast needs a weight that is not zero.")
        if len(self.rows) > 1:
            self._check_joint_test()

    def _check_joint_test(self) -> None:
        cause = "Several rows get one F test, which has no"
        if self.alternative != "two-sided":
            raise SpecError(f"{cause} direction. Make each row a contrast of its own.", "alternative")
        if self.back_transform:
            raise SpecError(f"{cause} estimate to transform. Make each row a contrast of its own.", "back_transform")
        if self.adjust == "mvt":
            raise SpecError(f"{cause} t for mvt to adjust. Use holm or bonferroni.", "adjust")

    @property
    def rows(self) -> tuple[dict[str, float], ...]:
        return self.coefficients or self.levels

    @property
    def is_a_ratio(self) -> bool:
        """Whether it has one row, which compares: its weights of means add up to 0, or it leaves out the intercept."""
        if len(self.rows) > 1:
            return False
        return abs(sum(self.levels[0].values())) < 1e-9 if self.levels else "(Intercept)" not in self.coefficients[0]

    def targets(self) -> Array:
        """Return `rhs`, with a number for each row."""
        return np.resize([margin_value(value) for value in self.rhs], len(self.rows))


class Hypothesis(NamedTuple):
    """L beta + offset = rhs."""

    L: Array
    offset: Array
    rhs: Array
    estimable: bool
    reason: str | None = None  # why it is not, unless that is an empty cell or an aliased effect
    part: Slice | None = None  # whose means it weights
    own_L: Array | None = None  # as in `Means`

    @property
    def tested(self) -> Array:
        return self.L if self.own_L is None else self.own_L


def hypotheses_of(outline: Outline, request: ContrastOptions) -> list[Hypothesis]:
    """Return a hypothesis with independent rows for each combination of `by` and `at`."""
    if request.term is None:
        return [_independent_rows(_on_coefficients(outline, request, request.targets()))]
    with located("term"):
        factors = find_factors(outline, request.term)
    parts = slices(outline, factors, request)
    validate_scale(outline, parts, request)
    if isinstance(outline, Context):
        parts = rescaled(outline, parts, request)
    return [_independent_rows(_on_means(outline, part, request)) for part in parts]


def _independent_rows(hypothesis: Hypothesis) -> Hypothesis:
    L = hypothesis.L
    independent = independent_columns(L.T)
    if not hypothesis.estimable:
        return hypothesis
    if not len(independent):
        return hypothesis._replace(estimable=False, reason=VANISHES)
    if len(independent) == len(L):
        return hypothesis
    combinations = np.linalg.lstsq(L[independent].T, L.T, rcond=None)[0].T  # L = combinations L[independent]
    targets = hypothesis.rhs - hypothesis.offset
    if not np.allclose(combinations @ targets[independent], targets):
        raise SpecError("Some rows of this contrast follow from the others, and their `rhs` contradicts them.", "rhs")
    own_L = None if hypothesis.own_L is None else hypothesis.own_L[:, independent]
    offset, rhs = hypothesis.offset[independent], hypothesis.rhs[independent]
    return hypothesis._replace(L=L[independent], offset=offset, rhs=rhs, own_L=own_L)


def _on_means(outline: Outline, part: Slice, request: ContrastOptions) -> Hypothesis:
    if part.random:
        raise SpecError("A contrast weights fixed effects. To compare random levels, use `differences`.", "term")
    n_present = 0 if part.lacks_level else len(part.levels)
    with located("levels"):
        part = with_levels(outline, part, [level for row in request.levels for level in row])
    positions = {level: position for position, level in enumerate(part.levels)}
    weights = np.zeros((len(request.levels), len(part.levels)))
    for row, given in zip(weights, request.levels):
        for level, weight in given.items():
            row[positions[level]] = weight
    means = part.means
    L = weights @ means.L
    L[vanishing(part, Sums([], weights / np.abs(weights).max(axis=1, keepdims=True)))] = 0
    lacks_level = bool(weights[:, n_present:].any())
    estimable = not lacks_level and bool(is_estimable(weights @ means.defects / np.abs(weights).max()).all())
    own_L = None if means.own_L is None else weights @ means.own_L
    reason = ABSENT if lacks_level else None
    return Hypothesis(L, weights @ means.offsets, request.targets(), estimable, reason, part, own_L)


def _on_coefficients(outline: Outline, request: ContrastOptions, rhs: Array) -> Hypothesis:
    design = outline.design
    weights = np.zeros((len(request.coefficients), design.p))
    is_aliased = False
    lacks_level = False
    for row, given in zip(weights, request.coefficients):
        for written, weight in given.items():
            name = written.replace("`", "")
            if not _has_coefficient(outline, name) or _has_changed_meaning(outline, name):
                lacks_level |= weight != 0
            elif name in design.names:
                row[design.names.index(name)] = weight
            else:
                is_aliased |= weight != 0
    estimable = not (is_aliased or lacks_level)
    reason = ABSENT if lacks_level else None
    return Hypothesis(weights @ design.coefficients, np.zeros_like(rhs), rhs, estimable, reason)


def _has_coefficient(outline: Outline, name: str) -> bool:
    """Return whether the model has a coefficient of this name.

    It is False if the model would have it only with all the levels of the file. Any other name is an error.
    """
    original = outline.original_design
    if name == "(Intercept)" and outline.candidate.distribution.response == "categories":
        raise SpecError("An ordinal model has thresholds in place of an intercept. Leave it out.", "coefficients")
    if name not in original.coding.names:
        whole = _with_all_levels(outline, original.coding)
        if whole.width <= limits.TABLE_ROWS and name in whole.names:
            return False
        cure = suggestion(name, original.names, "coefficients")
        raise SpecError(f"There is no coefficient '{name}'. {cure}", "coefficients")
    coding = outline.design.coding
    if name not in coding.names or coding.block_of(name).omitted != original.coding.block_of(name).omitted:
        raise Dropped(f"the term of {name}, or one that its meaning depends on")
    return True


def _with_all_levels(outline: Outline, coding: Coding) -> Coding:
    shapes = dict(coding.shapes)
    for variable, shape in coding.shapes.items():
        if shape.levels and not is_condition(variable.node):
            levels = tuple(outline.frame.variables.level_counts(variable.names[0]))
            shapes[variable] = shape._replace(size=len(levels), levels=levels)
    return Coding(coding.effects, shapes, coding.scheme)


def _has_changed_meaning(outline: Outline, name: str) -> bool:
    """Return whether the coefficient rests on a level that these rows lack: the reference, or under `coding: sum` any.

    A level that the whole `by` group lacks counts only if the spec names it, since after a `filter` it would not.
    """
    coding = outline.design.coding
    term = coding.block_of(name).term
    for absence in absences(outline.frame, coding):
        if not any({absence.variable, *term} == set(other) for other in coding.effects.terms):
            continue
        is_named = coding.shapes[absence.variable].reference is not None
        if absence.lost_reference is not None and (is_named or absence.lost_reference in absence.dropped):
            return True
        if coding.scheme == "sum" and absence.dropped:
            return True
    return False
