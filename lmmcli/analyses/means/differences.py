"""Differences between LS-means, adjusted for multiplicity, and a joint test for each slice."""

from typing import Literal, NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.margins import margin_value, warn_of_margin_scale
from lmmcli.analyses.means.notes import ABSENT, notes
from lmmcli.analyses.means.pairs import Family, require_few_pairs
from lmmcli.analyses.means.slices import Slice, slices, with_levels
from lmmcli.analyses.means.transforms import note_on_ratios, ratio_columns, require_log
from lmmcli.analyses.requests import At, find_by, find_factors, located, unless_dropped
from lmmcli.arrays import Array
from lmmcli.design.grid import Weighting, is_estimable
from lmmcli.errors import SpecError
from lmmcli.inference.multiplicity import Adjustment, adjust, adjust_p
from lmmcli.inference.tests import Alternative, FTest
from lmmcli.linalg import independent_columns
from lmmcli.options import Options
from lmmcli.tables import F_TEST, T_TEST, Declaration, Table, Tables, concat, repeated, title_suffix

DIFFERENCES = Declaration(
    name="differences",
    title="Differences of LS-means ({ddf}; {limits})",
    keys=("name", "term", "by", "at", "contrast"),
    values=(
        "level1",
        "level2",
        *T_TEST,
        "p_adjusted",
        "lower_adjusted",
        "upper_adjusted",
        "n_tests",
        "adjust",
        "alternative",
        "margin",
        "note",
    ),
    on_request=("ratio", "ratio_lower", "ratio_upper"),
    hidden=("level1", "level2"),
    in_title={
        "adjust": title_suffix("adjustment: {}"),
        "n_tests": title_suffix("tests per family: {}", unless=0),
        "alternative": title_suffix("alternative: {}", unless="two-sided"),
        "margin": title_suffix("margin: {:g}", unless=0),
    },
    plots=("differences",),
)
SLICES = Declaration(
    name="slices",
    title="Tests that all levels are equal ({ddf})",
    keys=("name", "term", "by", "at"),
    values=(*F_TEST, "p_adjusted", "note"),
)


class DifferenceOptions(Options, frozen=True, kw_only=True):
    """All pairs of a term's levels, or each against a `control`, within each combination of `by` and `at`."""

    term: str
    name: str | None = None
    by: tuple[str, ...] = ()
    at: At = {}
    weights: Weighting = "equal"
    control: str | None = None
    adjust: Adjustment | None = None
    family: Literal["slice", "all"] = "slice"
    alternative: Alternative = "two-sided"
    margin: float | str = 0.0
    back_transform: bool = False

    def __post_init__(self) -> None:
        with located("margin"):
            margin_value(self.margin)
        if self.adjust in ("tukey", "dunnett") and self.family == "all":
            raise SpecError(
                f"{self.adjust} applies within one slice. With `family: all`, use bonferroni, sidak, holm or fdr.",
                "adjust",
            )
        if self.adjust == "dunnett" and self.control is None:
            raise SpecError("dunnett compares each level with one other. Name that level under `control`.", "adjust")
        if self.adjust == "tukey" and self.alternative != "two-sided":
            raise SpecError(
                "tukey is two-sided. For one-sided tests, use bonferroni or holm, or dunnett with a `control`.",
                "adjust",
            )

    def method(self) -> Adjustment:
        if self.adjust:
            return self.adjust
        if self.family == "all":
            return "bonferroni"
        if self.control is not None:
            return "dunnett"
        return "tukey" if self.alternative == "two-sided" else "bonferroni"


class _Adjusted(NamedTuple):
    """For the differences of one slice."""

    p: Array
    critical: Array  # the t of their simultaneous limits
    n_tests: int  # in the family, which may span slices


def reported_differences(context: Context) -> list[tuple[DifferenceOptions, list[Table]]]:
    """For `context.shared`: each request with the rows of its slices, which `run` adds and the plots read."""
    return []


def validate(outline: Outline, requests: tuple[DifferenceOptions, ...]) -> None:
    for position, request in enumerate(requests):
        with located(position):
            _compared(outline, request, _slices(outline, request))
            if request.back_transform:
                require_log(outline.response)


def run(context: Context, requests: tuple[DifferenceOptions, ...]) -> Tables:
    differences: list[Table] = []
    joint_tests: list[Table] = []
    for request in requests:
        with unless_dropped(context, "differences"):
            parts = _slices(context, request)
            compared = _compared(context, request, parts)
            warn_of_margin_scale(context, request.margin, request.back_transform)
            margin = margin_value(request.margin)
            families = [
                Family(context, part, _control(request, part), request.alternative, margin) for part in compared
            ]
            adjustments = _adjust(context, request, families)
            tables = [_table(context, request, family, adjusted) for family, adjusted in zip(families, adjustments)]
            context.shared(reported_differences).append((request, tables))
            differences += tables
            joint_tests.append(_joint_tests(context, request, parts))
    return {
        "differences": concat(differences, DIFFERENCES.columns),
        "slices": concat(joint_tests, SLICES.columns),
    }


def _slices(outline: Outline, request: DifferenceOptions) -> list[Slice]:
    with located("term"):
        term = find_factors(outline, request.term)
        if not term:
            raise SpecError("The grand mean has no levels to compare. Name a factor.")
    return slices(outline, term, find_by(outline, request.by), request.at, request.weights)


def _compared(outline: Outline, request: DifferenceOptions, parts: list[Slice]) -> list[Slice]:
    """The slices with a cell for the control, even if these rows lack it."""
    if request.control is None:
        require_few_pairs(parts)
        return parts
    with located("control"):
        return [with_levels(outline, part, [request.control]) for part in parts]


def _control(request: DifferenceOptions, part: Slice) -> int | None:
    return None if request.control is None else part.levels.index(request.control)


def _adjust(context: Context, request: DifferenceOptions, families: list[Family]) -> list[_Adjusted]:
    counts = [int(family.tested.sum()) for family in families]
    if request.family == "slice":
        return [_Adjusted(*family.adjusted(request.method()), count) for family, count in zip(families, counts)]
    pooled = {name: np.concatenate([family.columns[name] for family in families]) for name in ("t", "df", "p")}
    # Only Tukey's and Dunnett's methods need the last two arguments, and neither spans slices.
    p, critical = adjust(pooled, request.method(), context.settings.confidence, request.alternative, 0, np.asarray)
    ends = np.cumsum([len(family.first) for family in families])[:-1]
    p_by_slice = np.split(p, ends)
    critical_by_slice = np.split(critical, ends)
    return [_Adjusted(p, critical, sum(counts)) for p, critical in zip(p_by_slice, critical_by_slice)]


def _table(context: Context, request: DifferenceOptions, family: Family, adjusted: _Adjusted) -> Table:
    part = family.part
    levels = np.array(part.levels, object)
    first = levels[family.first].tolist()
    second = levels[family.second].tolist()
    contrasts = [f"{one} - {other}" for one, other in zip(first, second)]
    if context.functions is not None:  # a row of L for each pair is large
        context.record(part.title("differences"), contrasts, np.where(family.estimable[:, None], family.rows(), np.nan))
    lower, upper = family.estimates.limits(adjusted.critical, request.alternative)
    table: Table = {
        **repeated(len(contrasts), name=request.name, **part.keys()),
        "contrast": contrasts,
        "level1": first,
        "level2": second,
        **family.columns,
        "p_adjusted": adjusted.p,
        "lower_adjusted": lower,
        "upper_adjusted": upper,
        **repeated(len(contrasts), n_tests=adjusted.n_tests, adjust=request.method()),
        **repeated(len(contrasts), alternative=request.alternative, margin=family.margin),
    }
    if request.back_transform:
        table |= ratio_columns(context.response, family.estimates.estimate, lower, upper)
    if part.lacks_level:
        table["note"] = [ABSENT for _ in contrasts]
    else:
        table["note"] = notes(context, f"differences of {part.label}", family.estimable, family.estimates.std_error)
    if request.back_transform:
        no_ratio = note_on_ratios(context.response)
        table["note"] = [note or no_ratio for note in table["note"]]
    return table


def _joint_tests(context: Context, request: DifferenceOptions, parts: list[Slice]) -> Table:
    estimable = np.array([is_estimable(_less_first(part.means.defects)).all() for part in parts])
    tests = [_test_of_equal_means(context, part) if can else FTest() for part, can in zip(parts, estimable)]
    p = np.array([test.p for test in tests], float)
    p_adjusted = adjust_p(p, "bonferroni").tolist()
    reasons = notes(context, f"differences of {parts[0].label}", estimable, p)
    rows = [
        (request.name, *part.keys().values(), test.f, test.num_df, test.den_df, test.p, adjusted, note)
        for part, test, adjusted, note in zip(parts, tests, p_adjusted, reasons)
    ]
    return SLICES.from_rows(rows)


def _less_first(rows: Array) -> Array:
    return rows[1:] - rows[0]


def _test_of_equal_means(context: Context, part: Slice) -> FTest:
    L = _less_first(part.means.L)
    independent = independent_columns(L.T)
    context.record(part.title("slices"), None, L[independent])
    return context.fitted.tester.f_test(L[independent], -_less_first(part.means.offsets)[independent])
