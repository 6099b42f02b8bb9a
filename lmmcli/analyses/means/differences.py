"""Differences between LS-means, adjusted for multiplicity, and a joint test for each slice."""

from typing import Literal

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.pairs import Family, notes, require_few_pairs
from lmmcli.analyses.means.transforms import log_base
from lmmcli.analyses.requests import At, Slice, find_by, find_factors, located, slices, unless_dropped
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
    margin: float = 0.0
    back_transform: bool = False

    def __post_init__(self) -> None:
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
        if self.adjust or self.family == "all":
            return self.adjust or "bonferroni"
        return "dunnett" if self.control is not None else "tukey" if self.alternative == "two-sided" else "bonferroni"


def reported_differences(context: Context) -> list[tuple[DifferenceOptions, list[Table]]]:
    """For `context.shared`: each request with the rows of its slices, which `run` adds and the plots read."""
    return []


def _slices(outline: Outline, request: DifferenceOptions) -> tuple[list[Slice], int | None]:
    with located("term"):
        if not (term := find_factors(outline, request.term)):
            raise SpecError("The grand mean has no levels to compare. Name a factor.")
    parts = slices(outline, term, find_by(outline, request.by), request.at, request.weights)
    if request.control is None:
        require_few_pairs(parts)
    return parts, None if request.control is None else parts[0].position(request.control, "control")


def validate(outline: Outline, requests: tuple[DifferenceOptions, ...]) -> None:
    for position, request in enumerate(requests):
        with located(position):
            _slices(outline, request)
            if request.back_transform and np.isnan(log_base(outline.response.node)):
                raise SpecError(
                    f"Only differences of logs turn into ratios, and the response is {outline.response.label}. "
                    "Remove `back_transform` here; under `lsmeans` it works for other transforms.",
                    "back_transform",
                )


def run(context: Context, requests: tuple[DifferenceOptions, ...]) -> Tables:
    differences, joint = [], []
    for request in requests:
        with unless_dropped(context, "differences"):
            parts, control = _slices(context, request)
            families = [Family(context, part, control, request.alternative, request.margin) for part in parts]
            tables = [_table(context, request, *both) for both in zip(families, _adjusted(context, request, families))]
            context.shared(reported_differences).append((request, tables))
            differences += tables
            joint.append(_joint_tests(context, request, parts))
    return {"differences": concat(differences, DIFFERENCES.columns), "slices": concat(joint, SLICES.columns)}


def _adjusted(context: Context, request: DifferenceOptions, families: list[Family]) -> list[tuple[Array, Array, int]]:
    """For each slice: adjusted p, critical t, and the number of tests in the family."""
    counts = [int(np.count_nonzero(~np.isnan(family.columns["p"]))) for family in families]
    if request.family == "slice":
        return [(*family.adjusted(request.method()), count) for family, count in zip(families, counts)]
    pooled = {name: np.concatenate([family.columns[name] for family in families]) for name in ("t", "df", "p")}
    p, critical = adjust(pooled, request.method(), context.settings.confidence, request.alternative, 0, np.asarray)
    return [(*own, sum(counts)) for own in zip(np.split(p, len(families)), np.split(critical, len(families)))]


def _table(context: Context, request: DifferenceOptions, family: Family, adjusted: tuple[Array, Array, int]) -> Table:
    part, (p, critical, n_tests) = family.part, adjusted
    first, second = (np.array(part.levels, object)[side].tolist() for side in (family.first, family.second))
    contrasts = [f"{one} - {other}" for one, other in zip(first, second)]
    if context.functions is not None:
        context.record(part.title("differences"), contrasts, np.where(family.estimable[:, None], family.rows(), np.nan))
    lower, upper = family.estimates.limits(critical, request.alternative)
    table: Table = {
        **repeated(len(p), name=request.name, **part.keys()),
        "contrast": contrasts,
        "level1": first,
        "level2": second,
        **family.columns,
        "p_adjusted": p,
        "lower_adjusted": lower,
        "upper_adjusted": upper,
        **repeated(
            len(p), n_tests=n_tests, adjust=request.method(), alternative=request.alternative, margin=request.margin
        ),
    }
    if request.back_transform:
        base = log_base(context.response.node)
        table |= {"ratio": base**family.estimates.estimate, "ratio_lower": base**lower, "ratio_upper": base**upper}
    table["note"] = notes(context, f"differences of {part.label}", family.estimable, family.estimates.std_error)
    return table


def _joint_tests(context: Context, request: DifferenceOptions, parts: list[Slice]) -> Table:
    tests, estimable = [], []
    for part in parts:
        L, defects, offsets = (matrix[1:] - matrix[0] for matrix in part.means[2:])
        estimable.append(is_estimable(defects).all())
        rows = independent_columns(L.T)
        tests.append(context.fitted.tester.f_test(L[rows], -offsets[rows]) if estimable[-1] else FTest())
        if estimable[-1]:
            context.record(part.title("slices"), None, L[rows])
    p = np.array([test.p for test in tests], float)
    rest = zip(
        adjust_p(p, "bonferroni").tolist(), notes(context, f"differences of {parts[0].label}", np.array(estimable), p)
    )
    return SLICES.from_rows(
        [(request.name, *part.keys().values(), *test[:4], *more) for part, test, more in zip(parts, tests, rest)],
    )
