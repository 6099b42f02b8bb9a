"""Custom t and joint F tests, on coefficients or on LS-means."""

from typing import NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.pairs import notes
from lmmcli.analyses.requests import At, Dropped, find_factors, located, slices, unless_dropped
from lmmcli.arrays import Array
from lmmcli.design.grid import is_estimable
from lmmcli.errors import SpecError, suggestion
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
        if len(self.rhs) not in (1, len(self.coefficients or self.levels)):
            raise SpecError("`rhs` needs one number, or one for each row of the contrast.", "rhs")
        if not all(any(weights.values()) for weights in self.coefficients or self.levels):
            raise SpecError("Each row of a contrast needs a weight that is not zero.")


class _Hypothesis(NamedTuple):
    L: Array
    offset: Array
    rhs: Array
    estimable: bool


def _hypothesis(outline: Outline, request: ContrastOptions) -> _Hypothesis:
    rhs = np.resize(request.rhs, len(request.coefficients or request.levels))
    if request.term is None:
        found = _on_coefficients(outline, request, rhs)
    else:
        with located("term"):
            term = find_factors(outline, request.term)
        part = slices(outline, term, [], request.at, "equal")[0]
        weights = np.zeros((len(rhs), len(part.levels)))
        for row, given in zip(weights, request.levels):
            row[[part.position(level, "levels") for level in given]] = list(given.values())
        estimable = is_estimable(weights @ part.means.defects / np.abs(weights).max()).all()
        found = _Hypothesis(weights @ part.means.L, weights @ part.means.offsets, rhs, bool(estimable))
    rows = independent_columns(found.L.T)
    if found.estimable and 0 < len(rows) < len(rhs):
        implied = np.linalg.lstsq(found.L[rows].T, found.L.T, rcond=None)[0].T @ (rhs - found.offset)[rows]
        if not np.allclose(implied, rhs - found.offset):
            raise SpecError(
                "Some rows of this contrast follow from the others, and their `rhs` contradicts them.", "rhs"
            )
        return _Hypothesis(found.L[rows], found.offset[rows], rhs[rows], True)
    return found._replace(estimable=found.estimable and len(rows) > 0)


def _on_coefficients(outline: Outline, request: ContrastOptions, rhs: Array) -> _Hypothesis:
    design, original = outline.design, outline.designs.fixed(outline.original.formula.fixed)
    weights, estimable, lost = np.zeros((len(rhs), design.p)), True, design.lost_references()
    for row, given in zip(weights, request.coefficients):
        for written, weight in given.items():
            name = written.replace("`", "")
            if name not in original.coding.names:
                cure = suggestion(name, original.names, "coefficients")
                raise SpecError(f"There is no coefficient '{name}'. {cure}", "coefficients")
            block = original.coding.block_of(name)
            if name not in design.coding.names or design.coding.block_of(name).omitted != block.omitted:
                raise Dropped(f"the term of {name}, or one that its meaning depends on")
            for variable, notice in lost.items():
                if any({variable, *block.term} == set(term) for term in design.effects.terms):
                    outline.warn(*notice)
                    estimable &= not (weight and design.coding.shapes[variable].reference)
            if name in design.names:
                row[design.names.index(name)] = weight
            estimable &= name in design.names or not weight
    return _Hypothesis(weights @ design.coefficients, 0 * rhs, rhs, estimable)


def validate(outline: Outline, requests: tuple[ContrastOptions, ...]) -> None:
    for position, request in enumerate(requests):
        with located(position):
            if request.name in [other.name for other in requests[:position]]:
                raise SpecError(f"Two contrasts are named '{request.name}'. Rename one.", "name")
            _hypothesis(outline, request)


def run(context: Context, requests: tuple[ContrastOptions, ...]) -> Tables:
    tester, rows = context.fitted.tester, []
    for request in requests:
        with unless_dropped(context, "contrasts"):
            L, offset, rhs, estimable = _hypothesis(context, request)
            test, single = FTest(), [np.nan] * 5
            if estimable:
                context.record(f"contrasts: {request.name}", None, L)
                test = tester.f_test(L, rhs - offset)
                if len(request.coefficients or request.levels) == 1:
                    found = tester.estimates(L)
                    columns = found._replace(estimate=found.estimate + offset).columns(context.settings.confidence)
                    single = [float(columns[name][0]) for name in ("estimate", "std_error", "lower", "upper")]
                    single.append(float(rhs[0]))
            rows.append(
                (
                    request.name,
                    *single,
                    *test[:4],
                    *notes(context, "contrasts", np.array([estimable]), np.array([test.p])),
                )
            )
    return {"contrasts": CONTRASTS.from_rows(rows)}
