"""Differences and other families of contrasts among LS-means, adjusted for multiplicity, with a test of each slice."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.differences.effect_sizes import d_columns
from lmmcli.analyses.means.family import NAMES_OF_ADJUSTMENTS, Family, estimable, vanishing
from lmmcli.analyses.means.margins import (
    check_equivalence,
    equivalence_limits,
    margin_value,
    p_of_equivalence,
    warn_of_margin_scale,
)
from lmmcli.analyses.means.notes import ABSENT, RANDOM_LEVELS, VANISHES, notes
from lmmcli.analyses.means.rescaled import rescaled, validate_scale
from lmmcli.analyses.means.scales import SCALE_IN_TITLE, modelled, with_default_back_transform
from lmmcli.analyses.means.schemes import (
    Comparisons,
    Scheme,
    among_cells,
    crossed_levels,
    equality,
    interactions,
    require_few_pairs,
)
from lmmcli.analyses.means.slices import MeansOptions, Slice, slices, tested_term, tester_of, with_levels
from lmmcli.analyses.means.transforms import note_on_ratios, ratio_columns, require_log
from lmmcli.analyses.notices.inflation import note_on_f_test
from lmmcli.analyses.requests import Constant, find_factors, names_constant, stacked, unless_dropped
from lmmcli.arrays import Array, each
from lmmcli.errors import SpecError, located
from lmmcli.inference.multiplicity import MOST_FOR_MVT, Adjustment, adjust, adjust_p
from lmmcli.inference.tests import Alternative, FTest
from lmmcli.linalg import independent_columns
from lmmcli.models.candidate import Settings
from lmmcli.models.needs import Need, all_of
from lmmcli.tables import F_TEST, T_TEST, Declaration, Table, Tables, as_list, concat, repeated, title_suffix

DIFFERENCES = Declaration(
    name="differences",
    title="Differences of LS-means ({ddf}; {limits})",
    keys=("name", "term", "by", "at", "slope", "category", "contrast"),
    later=("scale", "category"),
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
        "slope",
    ),
    on_request=("ratio", "ratio_lower", "ratio_upper", "p_equivalence", "d", "d_lower", "d_upper", "confidence"),
    hidden=("level1", "level2"),
    in_title={
        "scale": SCALE_IN_TITLE,
        "adjust": title_suffix("adjustment: {}", words=NAMES_OF_ADJUSTMENTS),
        "n_tests": title_suffix("tests per family: {}", unless=0),
        "alternative": title_suffix("alternative: {}", unless="two-sided"),
        "margin": title_suffix("margin: {:g}", unless=0),
    },
    plots=("differences",),
)
SLICES = Declaration(
    name="slices",
    title="Tests that all levels are equal ({ddf})",
    keys=("name", "term", "by", "at", "slope", "category"),
    later=("scale", "category"),
    values=(*F_TEST, "p_adjusted", "note", "slope"),
    on_request=("interaction",),
    in_title={
        "scale": SCALE_IN_TITLE,
        "interaction": lambda title, _: title.replace("that all levels are equal", "of the interaction"),
    },
)


class DifferenceOptions(MeansOptions, frozen=True, kw_only=True):
    """A family of contrasts among a term's levels, by default all pairs, within each combination of `by` and `at`."""

    term: str
    name: str | None = None
    scheme: tuple[Scheme, ...] = ("pairs",)
    interaction: bool = False
    control: str | None = None
    adjust: Adjustment | None = None
    family: Literal["slice", "all"] = "slice"
    alternative: Alternative = "two-sided"
    margin: float | str = 0.0
    equivalence: tuple[float | str, ...] | None = None
    effect_size: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        with located("margin"):
            margin_value(self.margin)
        with located("scheme"):
            self._check_scheme()
        with located("adjust"):
            self._check_adjustment()
        if self.equivalence is not None:
            with located("equivalence"):
                check_equivalence(self.equivalence, self.back_transform)
                if self.alternative != "two-sided" or margin_value(self.margin):
                    raise SpecError("`equivalence` is a test of its own. Put `alternative` and `margin` in another.")
        if self.effect_size and self.scale != "link":
            raise SpecError("d is on the model's own scale. Remove `effect_size`, or `scale`.", "effect_size")
        if self.effect_size and self.slope is not None:
            raise SpecError("d compares means, and slopes have other units. Remove `effect_size`.", "effect_size")

    def _check_scheme(self) -> None:
        if not self.scheme or (len(self.scheme) > 1 and not self.interaction):
            raise SpecError("Give one scheme, or with `interaction: true` one for each factor of the term.")
        if self.control is not None and set(self.scheme) != {"pairs"}:
            raise SpecError("A `control` settles the comparisons. Remove it, or `scheme`.")
        if self.back_transform and "polynomial" in self.scheme:
            raise SpecError("A polynomial trend is no ratio of means. Remove `back_transform`.")

    def _check_adjustment(self) -> None:
        if self.adjust in ("tukey", "dunnett", "mvt") and self.family == "all":
            raise SpecError(
                f"{self.adjust} applies within one slice. With `family: all`, use bonferroni, sidak, holm or fdr."
            )
        if self.adjust in ("tukey", "dunnett") and (self.interaction or self.scheme[0] in ("polynomial", "mean")):
            raise SpecError(f"{self.adjust} is for differences of two means. For these contrasts, use mvt or holm.")
        if self.adjust == "dunnett" and self.control is None:
            raise SpecError("dunnett compares each level with one other. Name that level under `control`.")
        if self.adjust == "tukey" and self.alternative != "two-sided":
            raise SpecError(
                "tukey is two-sided. For one-sided tests, use bonferroni or holm, or dunnett with a `control`."
            )

    @property
    def is_a_ratio(self) -> bool:
        """Whether each comparison, if it is of logs, is the log of a ratio."""
        return "polynomial" not in self.scheme

    def needs(self) -> Need:
        found = super().needs()
        if self.equivalence or margin_value(self.margin):  # the warnings about these name the response
            found |= Need.ONE_RESPONSE
        if self.effect_size:
            found |= Need.NORMAL_ERRORS | Need.ONE_RESPONSE
        return found

    def method(self, largest_family: int) -> Adjustment:
        if self.adjust:
            return self.adjust
        if self.family == "all":
            return "bonferroni"
        if self.interaction or self.scheme != ("pairs",):
            return "mvt" if largest_family <= MOST_FOR_MVT else "bonferroni"
        if self.control is not None:
            return "dunnett"
        return "tukey" if self.alternative == "two-sided" else "bonferroni"


class _Adjusted(NamedTuple):
    """For the contrasts of one slice."""

    method: Adjustment
    p: Array
    critical: Array  # the t of their simultaneous limits
    n_tests: int  # in the family, which may span slices


def reported_differences(context: Context) -> list[tuple[DifferenceOptions, list[Table]]]:
    """Start the shared list of each request with the rows of its slices.

    `run` adds to it through `context.shared`, and the plots read it.
    """
    return []


def needs(requests: tuple[DifferenceOptions, ...]) -> Need:
    return all_of(request.needs() for request in requests)


def completed(requests: tuple[DifferenceOptions, ...], settings: Settings) -> tuple[DifferenceOptions, ...]:
    return tuple(with_default_back_transform(request, settings, of_differences=True) for request in requests)


def validate(outline: Outline, requests: tuple[DifferenceOptions, ...]) -> None:
    for position, request in enumerate(requests):
        with located(position), unless_dropped(outline, "differences"):
            parts = _slices(outline, request)
            validate_scale(outline, parts, request)
            _compared(outline, request, parts)
            if request.back_transform:
                require_log(modelled(outline))
            if request.equivalence:
                equivalence_limits(outline, request.equivalence, request.back_transform, request.scale)


def run(context: Context, requests: tuple[DifferenceOptions, ...]) -> Tables:
    differences: list[Table] = []
    joint_tests: list[Table] = []
    for request in requests:
        with unless_dropped(context, "differences"):
            parts = rescaled(context, _slices(context, request), request)
            if not parts:
                continue
            tables = _tables(context, request, parts)
            context.shared(reported_differences).append((request, tables))
            differences += tables
            joint_tests.append(_joint_tests(context, request, parts))
    return {"differences": stacked(DIFFERENCES, differences, requests), "slices": concat(joint_tests, SLICES.columns)}


def _slices(outline: Outline, request: DifferenceOptions) -> list[Slice]:
    """Return the request's slices that have something to compare: a nest may hold a single level."""
    with located("term"):
        term = find_factors(outline, request.term)
        if not term:
            raise SpecError("The grand mean has no levels to compare. Name a factor.")
    if request.interaction and names_constant(outline, request.term):
        raise Constant(request.term)
    if request.effect_size and outline.settings.pool:
        raise SpecError("d needs the total variance, which `pool` does not pool. Remove `effect_size`.", "effect_size")
    if request.interaction and len(term) < 2:
        raise SpecError("An interaction needs two or more factors in `term`, as in a:b.", "interaction")
    if request.interaction and len(request.scheme) not in (1, len(term)):
        raise SpecError(f"Give one scheme, or one for each of the {len(term)} factors of the term.", "scheme")
    if request.scheme == ("polynomial",) and len(term) > 1 and not request.interaction:
        raise SpecError("A trend runs along one factor. Put the others under `by`, or add `interaction`.", "scheme")
    parts = slices(outline, term, request)
    comparable = [part for part in parts if _has_comparisons(part, request.interaction)]
    if parts and not comparable:
        outline.warn("not_estimable", f"`by` and `at` leave no two levels of {request.term} to compare.")
    return comparable


def _has_comparisons(part: Slice, interaction: bool) -> bool:
    if interaction:
        return all(len(levels) > 1 for levels in crossed_levels(part))
    return len(part.means.cells) > 1


def _compared(outline: Outline, request: DifferenceOptions, parts: list[Slice]) -> list[tuple[Slice, Comparisons]]:
    """Return each slice with its contrasts. A slice gets a cell for the control, even if these rows lack it."""
    if request.control is not None:
        with located("control"):
            parts = [_with_control(outline, part, request.control, request.interaction) for part in parts]
    elif request.scheme == ("pairs",) and not request.interaction:
        require_few_pairs(parts)
    compared: list[tuple[Slice, Comparisons]] = []
    for part in parts:
        if request.interaction:
            schemes = request.scheme if len(request.scheme) > 1 else request.scheme * len(part.term)
            compared.append((part, interactions(outline, part, schemes, request.control)))
        else:
            compared.append((part, among_cells(outline, part, request.scheme[0], request.control)))
    if request.adjust == "mvt" and any(comparisons.size > MOST_FOR_MVT for _, comparisons in compared):
        raise SpecError(f"mvt takes up to {MOST_FOR_MVT} contrasts in a slice. Use holm or bonferroni.", "adjust")
    return compared


def _with_control(outline: Outline, part: Slice, control: str, interaction: bool) -> Slice:
    """Return the slice with a cell for the control.

    For an interaction, a level that only the control has needs its cells with the other factors' levels too.
    """
    part = with_levels(outline, part, [control])
    if interaction and part.lacks_level:
        return with_levels(outline, part, map(":".join, product(*crossed_levels(part))))
    return part


def _tables(context: Context, request: DifferenceOptions, parts: list[Slice]) -> list[Table]:
    if request.scale == "link":
        warn_of_margin_scale(context, request.margin, request.back_transform)
    confidence = context.confidence(request.confidence)
    margin = margin_value(request.margin)
    families = [
        Family(context, part, comparisons, confidence, request.alternative, margin)
        for part, comparisons in _compared(context, request, parts)
    ]
    return [_table(context, request, *pair) for pair in zip(families, _adjust(request, families))]


def is_adjusted(rows: Iterable[Mapping[str, Any]]) -> bool:
    """Return whether any p was adjusted. Every method leaves a test as it is if it is alone in its family."""
    return any(row["adjust"] != "none" and row["n_tests"] > 1 for row in rows)


def _adjust(request: DifferenceOptions, families: list[Family]) -> list[_Adjusted]:
    sizes = [family.comparisons.size for family in families]
    counts = [int(family.tested.sum()) for family in families]
    method = request.method(max(sizes))
    if request.family == "slice":
        return [_Adjusted(method, *family.adjusted(method), count) for family, count in zip(families, counts)]
    pooled = {name: np.concatenate([family.columns[name] for family in families], -1) for name in ("t", "df", "p")}
    # Only the methods that stay within a slice need the last two arguments.
    p, critical = adjust(pooled, method, families[0].confidence, request.alternative, 0, np.asarray)
    ends = np.cumsum(sizes)[:-1]
    return [_Adjusted(method, *pair, sum(counts)) for pair in zip(np.split(p, ends, -1), np.split(critical, ends, -1))]


def _table(context: Context, request: DifferenceOptions, family: Family, adjusted: _Adjusted) -> Table:
    part = family.part
    contrasts = family.comparisons.names()
    count = len(contrasts)
    first, second = family.comparisons.sides()
    if context.functions is not None and part.is_linear:  # a row of L for each pair is large
        context.record(part.title("differences"), contrasts, np.where(family.estimable[:, None], family.rows(), np.nan))
    lower, upper = family.estimates.limits(adjusted.critical, request.alternative)
    table: Table = {
        **repeated(count, name=request.name, **part.keys()),
        "contrast": contrasts,
        "level1": first,
        "level2": second,
        **family.columns,
        "p_adjusted": adjusted.p,
        "lower_adjusted": lower,
        "upper_adjusted": upper,
        **repeated(count, n_tests=adjusted.n_tests, adjust=adjusted.method),
        **repeated(count, alternative=request.alternative, margin=family.margin),
    }
    reasons = family.notes()
    if request.back_transform:
        require_log(modelled(context))
        table |= ratio_columns(modelled(context), family.estimates.estimate, lower, upper)
        if no_ratio := note_on_ratios(modelled(context)):
            context.require_single_response()  # the note names it
            reasons = [reason or no_ratio for reason in reasons]
    table |= {"note": reasons, **repeated(count, slope=part.slope)}
    if request.equivalence:
        low, high = equivalence_limits(context, request.equivalence, request.back_transform, request.scale)
        table["p_equivalence"] = p_of_equivalence(family.estimates, low, high)
    if request.effect_size:
        table |= d_columns(context, part, family.estimates, family.confidence, request.alternative)
    return table | repeated(count, confidence=family.confidence) | part.later_columns(count)


def _joint_tests(context: Context, request: DifferenceOptions, parts: list[Slice]) -> Table:
    tests, reasons = zip(*(_joint_test(context, part, request.interaction) for part in parts))
    p_adjusted = as_list(adjust_p(np.stack(np.broadcast_arrays(*(test.p for test in tests)), axis=-1), "bonferroni"))
    table = SLICES.from_rows(
        (request.name, *part.keys().values(), test.f, test.num_df, test.den_df, test.p, adjusted, reason, part.slope)
        for part, test, adjusted, reason in zip(parts, tests, p_adjusted, reasons)
    )
    if request.interaction:
        table |= repeated(len(parts), interaction=True)
    return table | concat([part.later_columns(1) for part in parts], [])


def _joint_test(context: Context, part: Slice, interaction: bool) -> tuple[FTest, str | None]:
    """Return the test that all means are equal, or that their factors do not interact, and why there is none."""
    if part.lacks_level:
        return FTest(), ABSENT
    if part.random:
        return FTest(), RANDOM_LEVELS
    comparisons = equality(part, interaction)
    is_estimable = estimable(part, comparisons).all()
    test = FTest()
    if is_estimable:
        kept = np.flatnonzero(~vanishing(part, comparisons))
        if not len(kept):
            return FTest(num_df=0), VANISHES
        L = comparisons.of(part.means.L, kept)
        independent = independent_columns(L.T)
        if part.is_linear:
            context.record(part.title("slices"), None, L[independent])
        tester = tester_of(context, part).of_term(tested_term(context, part))
        rows = kept[independent]
        tested = comparisons.rows(part.means.tested, rows)
        test = tester.f_test(tested, -comparisons.of(part.means.offsets, rows))
    (reason,) = notes(context, f"differences of {part.label}", np.array([is_estimable]), each(test.p))
    return test, reason or note_on_f_test(context, part.label, test.den_df, tested[..., : context.design.p])
