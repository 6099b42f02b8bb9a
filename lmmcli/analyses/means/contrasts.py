"""Custom t and joint F tests, on coefficients or on LS-means."""

import math
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import ABSENT, notes
from lmmcli.analyses.means.slices import slices, with_levels
from lmmcli.analyses.requests import At, Dropped, find_factors, located, unless_dropped
from lmmcli.arrays import Array
from lmmcli.design.absent import absences
from lmmcli.design.coding import Coding
from lmmcli.design.grid import is_estimable
from lmmcli.errors import SpecError, suggestion
from lmmcli.formula.expressions import is_condition
from lmmcli.inference.tests import FTest
from lmmcli.linalg import independent_columns
from lmmcli.options import Options
from lmmcli.tables import F_TEST, Declaration, Tables

CONTRASTS = Declaration(
    name="contrasts",
    title="Contrasts ({ddf}; {limits})",
    keys=("name",),
    values=("estimate", "std_error", "lower", "upper", "rhs", *F_TEST, "note"),
)


class ContrastOptions(Options, frozen=True, kw_only=True):
    """A test that a weighted sum of coefficients, or of a term's LS-means, equals `rhs`. A list is tested jointly."""

    name: str
    coefficients: tuple[dict[str, float], ...] = ()
    term: str | None = None
    levels: tuple[dict[str, float], ...] = ()
    at: At = {}
    rhs: tuple[float, ...] = (0.0,)

    def __post_init__(self) -> None:
        if bool(self.coefficients) == bool(self.levels) or bool(self.levels) != (self.term is not None):
            raise SpecError("A contrast needs either `coefficients`, or `term` and `levels`.")
        if self.at and (self.coefficients or any(len(values) != 1 for values in self.at.values())):
            raise SpecError(
                "In a contrast, `at` gives one value for each covariate, and applies to `levels` only.", "at"
            )
        if len(self.rhs) not in (1, len(self.rows)):
            raise SpecError("`rhs` needs one number, or one for each row of the contrast.", "rhs")
        if not all(any(weights.values()) for weights in self.rows):
            raise SpecError("Each row of a contrast needs a weight that is not zero.")

    @property
    def rows(self) -> tuple[dict[str, float], ...]:
        return self.coefficients or self.levels


class _Hypothesis(NamedTuple):
    """L beta + offset = rhs."""

    L: Array
    offset: Array
    rhs: Array
    estimable: bool
    lacks_level: bool = False  # that is why it is not estimable


class _Estimate(NamedTuple):
    """What only a contrast of one row has."""

    estimate: float = math.nan
    std_error: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    rhs: float = math.nan


def validate(outline: Outline, requests: tuple[ContrastOptions, ...]) -> None:
    names: set[str] = set()
    for position, request in enumerate(requests):
        with located(position):
            if request.name in names:
                raise SpecError(f"Two contrasts are named '{request.name}'. Rename one.", "name")
            names.add(request.name)
            _hypothesis(outline, request)


def run(context: Context, requests: tuple[ContrastOptions, ...]) -> Tables:
    rows = []
    for request in requests:
        with unless_dropped(context, "contrasts"):
            rows.append(_row(context, request))
    return {"contrasts": CONTRASTS.from_rows(rows)}


def _row(context: Context, request: ContrastOptions) -> tuple[object, ...]:
    hypothesis = _hypothesis(context, request)
    test = FTest()
    estimate = _Estimate()
    if hypothesis.estimable:
        context.record(f"contrasts: {request.name}", None, hypothesis.L)
        test = context.fitted.tester.f_test(hypothesis.L, hypothesis.rhs - hypothesis.offset)
        if len(request.rows) == 1:
            estimate = _estimate(context, hypothesis)
    note: str | None = ABSENT
    if not hypothesis.lacks_level:
        (note,) = notes(context, "contrasts", np.array([hypothesis.estimable]), np.array([test.p]))
    return request.name, *estimate, test.f, test.num_df, test.den_df, test.p, note


def _estimate(context: Context, hypothesis: _Hypothesis) -> _Estimate:
    estimates = context.fitted.tester.estimates(hypothesis.L)
    estimates = estimates._replace(estimate=estimates.estimate + hypothesis.offset)
    row = {name: float(values[0]) for name, values in estimates.columns(context.settings.confidence).items()}
    return _Estimate(row["estimate"], row["std_error"], row["lower"], row["upper"], float(hypothesis.rhs[0]))


def _hypothesis(outline: Outline, request: ContrastOptions) -> _Hypothesis:
    rhs = np.resize(request.rhs, len(request.rows))
    if request.term is None:
        return _independent_rows(_on_coefficients(outline, request, rhs))
    return _independent_rows(_on_means(outline, request.term, request, rhs))


def _independent_rows(hypothesis: _Hypothesis) -> _Hypothesis:
    L, offset, rhs, estimable, _ = hypothesis
    independent = independent_columns(L.T)
    if not estimable or not len(independent):
        return hypothesis._replace(estimable=False)
    if len(independent) == len(L):
        return hypothesis
    combinations = np.linalg.lstsq(L[independent].T, L.T, rcond=None)[0].T  # L = combinations L[independent]
    targets = rhs - offset
    if not np.allclose(combinations @ targets[independent], targets):
        raise SpecError("Some rows of this contrast follow from the others, and their `rhs` contradicts them.", "rhs")
    return _Hypothesis(L[independent], offset[independent], rhs[independent], estimable=True)


def _on_means(outline: Outline, term: str, request: ContrastOptions, rhs: Array) -> _Hypothesis:
    with located("term"):
        factors = find_factors(outline, term)
    (part,) = slices(outline, factors, [], request.at, "equal")
    n_present = len(part.levels)
    with located("levels"):
        part = with_levels(outline, part, [level for row in request.levels for level in row])
    positions = {level: position for position, level in enumerate(part.levels)}
    weights = np.zeros((len(request.levels), len(part.levels)))
    for row, given in zip(weights, request.levels):
        for level, weight in given.items():
            row[positions[level]] = weight
    lacks_level = bool(weights[:, n_present:].any())
    estimable = not lacks_level and is_estimable(weights @ part.means.defects / np.abs(weights).max()).all()
    return _Hypothesis(weights @ part.means.L, weights @ part.means.offsets, rhs, bool(estimable), lacks_level)


def _on_coefficients(outline: Outline, request: ContrastOptions, rhs: Array) -> _Hypothesis:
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
    return _Hypothesis(weights @ design.coefficients, np.zeros_like(rhs), rhs, estimable, lacks_level)


def _has_coefficient(outline: Outline, name: str) -> bool:
    """False if the model would have it only with all the levels of the file. Any other name is an error."""
    original = outline.original_design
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
    """Whether the coefficient rests on a level that these rows lack: the reference, or under `coding: sum` any.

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
