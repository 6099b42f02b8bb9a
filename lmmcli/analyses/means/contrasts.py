"""Custom t and joint F tests, on coefficients or on LS-means."""

from typing import NamedTuple

import numpy as np

from lmmcli.analyses.account import Account, Run, View, distinct, joined, requests_of, take, without
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.differences.visits import is_same_test
from lmmcli.analyses.means.family import NAMES_OF_ADJUSTMENTS
from lmmcli.analyses.means.margins import warn_of_margin_scale
from lmmcli.analyses.means.notes import notes
from lmmcli.analyses.means.scales import SCALE_IN_TITLE, modelled, with_default_back_transform
from lmmcli.analyses.means.slices import tester_of
from lmmcli.analyses.means.stated import ContrastOptions as ContrastOptions
from lmmcli.analyses.means.stated import Hypothesis, hypotheses_of
from lmmcli.analyses.means.transforms import note_on_ratios, ratio_columns, require_log
from lmmcli.analyses.means.wording import DIRECTIONS, how_averaged, name_of_ratio, on_scale
from lmmcli.analyses.notices.inflation import note_on_f_test
from lmmcli.analyses.points import describe
from lmmcli.analyses.references import adjusted_by
from lmmcli.analyses.requests import stacked, unless_dropped
from lmmcli.arrays import Array, each, in_any_member
from lmmcli.errors import SpecError, located
from lmmcli.inference.multiplicity import MOST_FOR_MVT, Adjustment, adjust
from lmmcli.inference.tests import Estimates, FTest
from lmmcli.models.candidate import Settings
from lmmcli.models.needs import Need, all_of
from lmmcli.tables import F_TEST, Declaration, Table, Tables, as_list, records, repeated, title_suffix

CONTRASTS = Declaration(
    name="contrasts",
    title="Contrasts ({ddf}; {limits})",
    keys=("name", "by", "at", "slope", "category"),
    later=("scale", "category"),
    values=("estimate", "std_error", "lower", "upper", "rhs", *F_TEST, "note", "by", "at", "t", "alternative", "slope"),
    on_request=(
        "p_adjusted",
        "lower_adjusted",
        "upper_adjusted",
        "n_tests",
        "adjust",
        "ratio",
        "ratio_lower",
        "ratio_upper",
        "confidence",
    ),
    in_title={
        "scale": SCALE_IN_TITLE,
        "adjust": title_suffix("adjustment: {}", words=NAMES_OF_ADJUSTMENTS),
        "n_tests": title_suffix("tests per family: {}", unless=0),
        "alternative": title_suffix("alternative: {}", unless="two-sided"),
    },
)


_FIRST_OF_CONTRASTS = ("estimate", "std_error", "lower", "upper", "rhs", "t")


class _Row(NamedTuple):
    """One contrast in one slice. Only a contrast of one row has an estimate and a t."""

    request: ContrastOptions
    hypothesis: Hypothesis
    test: FTest
    estimates: Estimates
    columns: dict[str, Array]  # of its t test, but with the F test's df and p if it has several rows


class _Adjusted(NamedTuple):
    p: Array
    critical: Array
    n_tests: int


def needs(requests: tuple[ContrastOptions, ...]) -> Need:
    """Return what the requests need of the fit.

    An `rhs` that is an expression rules out cohorts, since its warnings name the response.
    """
    suit_cohorts = all(request.adjust != "mvt" and not _may_warn(request) for request in requests)
    return all_of(request.needs() for request in requests) | (Need.NOTHING if suit_cohorts else Need.ONE_RESPONSE)


def _may_warn(request: ContrastOptions) -> bool:
    return isinstance(request.rhs[0], str) or bool(request.back_transform and request.rhs[0])


def completed(requests: tuple[ContrastOptions, ...], settings: Settings) -> tuple[ContrastOptions, ...]:
    return tuple(with_default_back_transform(request, settings, of_differences=True) for request in requests)


def validate(outline: Outline, requests: tuple[ContrastOptions, ...]) -> None:
    names: set[str] = set()
    n_for_mvt = 0
    for position, request in enumerate(requests):
        with located(position), unless_dropped(outline, "contrasts"):
            if request.name in names:
                raise SpecError(f"Two contrasts are named '{request.name}'. Rename one.", "name")
            names.add(request.name)
            n_slices = len(hypotheses_of(outline, request))
            if request.back_transform:
                require_log(modelled(outline))
            if request.adjust == "mvt":
                n_for_mvt += n_slices
            if n_for_mvt > MOST_FOR_MVT:
                raise SpecError(f"mvt takes up to {MOST_FOR_MVT} contrasts. Use holm or bonferroni.", "adjust")
    if len({(one.alternative, outline.confidence(one.confidence), one.scale) for one in _for_mvt(requests)}) > 1:
        raise SpecError(
            "The contrasts with `adjust: mvt` are one family, so give them one alternative, confidence and scale."
        )


def _for_mvt(requests: tuple[ContrastOptions, ...]) -> list[ContrastOptions]:
    return [request for request in requests if request.adjust == "mvt"]


def run(context: Context, requests: tuple[ContrastOptions, ...]) -> Tables:
    rows = []
    for request in requests:
        with unless_dropped(context, "contrasts"):
            rows += [_row(context, request, hypothesis) for hypothesis in hypotheses_of(context, request)]
        if request.scale == "link" and (request.back_transform or isinstance(request.rhs[0], str)):
            warn_of_margin_scale(context, request.rhs[0], request.back_transform, "rhs")
    adjusted: dict[int, _Adjusted] = {}
    for method in {row.request.adjust for row in rows} - {"none"}:
        family = {position: row for position, row in enumerate(rows) if row.request.adjust == method}
        adjusted |= zip(family, _adjust(context, list(family.values()), method))
    tables = [_table(context, row, adjusted.get(position)) for position, row in enumerate(rows)]
    return {"contrasts": stacked(CONTRASTS, tables, requests)}


def _row(context: Context, request: ContrastOptions, hypothesis: Hypothesis) -> _Row:
    tester = tester_of(context, hypothesis.part)
    is_single = len(request.rows) == 1
    test = FTest()
    if not hypothesis.estimable:
        context.require_single_response()
    else:
        where = [describe(hypothesis.part.by), describe(hypothesis.part.at)] if hypothesis.part else []
        if request.scale == "link":
            context.record(" ".join(filter(None, [f"contrasts: {request.name}", *where])), None, hypothesis.L)
        test = tester.f_test(hypothesis.tested, hypothesis.rhs - hypothesis.offset)
    estimates = Estimates(*np.full((3, *np.shape(test.p), 1), np.nan))
    if hypothesis.estimable and is_single:
        estimates = tester.estimates(hypothesis.tested)
        estimates = estimates._replace(estimate=estimates.estimate + hypothesis.offset)
    columns = estimates.columns(context.confidence(request.confidence), request.alternative, float(hypothesis.rhs[0]))
    if request.alternative == "two-sided":
        columns["p"] = each(test.p)
    return _Row(request, hypothesis, test, estimates, columns)


def _adjust(context: Context, family: list[_Row], method: Adjustment) -> list[_Adjusted]:
    tests = {name: np.concatenate([row.columns[name] for row in family], axis=-1) for name in ("t", "df", "p")}
    n_tests = int(np.count_nonzero(in_any_member(~np.isnan(tests["p"]))))

    def correlation(valid: Array) -> Array:
        rows = np.vstack([row.hypothesis.L / row.estimates.std_error for row in family])[valid]
        return rows @ tester_of(context, family[0].hypothesis.part).covariance @ rows.T

    by_limits = {}  # the limits of each row keep its confidence and its side
    adjusted = []
    for i, row in enumerate(family):
        limits = context.confidence(row.request.confidence), row.request.alternative
        if limits not in by_limits:
            by_limits[limits] = adjust(tests, method, *limits, 0, correlation)
        p, critical = by_limits[limits]
        adjusted.append(_Adjusted(p[..., [i]], critical[..., [i]], n_tests))
    return adjusted


def _table(context: Context, row: _Row, adjusted: _Adjusted | None) -> Table:
    request, hypothesis, test, estimates, columns = row
    part = hypothesis.part
    has_estimate = hypothesis.estimable and len(request.rows) == 1
    note = hypothesis.reason or notes(context, "contrasts", np.array([hypothesis.estimable]), columns["p"])[0]
    if note is None:
        note = note_on_f_test(
            context, f"the contrast {request.name}", test.den_df, hypothesis.tested[..., : context.design.p]
        )
    if request.back_transform:
        require_log(modelled(context))
        if no_ratio := note_on_ratios(modelled(context)):
            context.require_single_response()  # the note names it
        note = note or no_ratio
    table: Table = {
        "name": [request.name],
        **{name: as_list(columns[name]) for name in ("estimate", "std_error", "lower", "upper")},
        "rhs": [float(hypothesis.rhs[0]) if has_estimate else np.nan],
        **repeated(1, f=test.f, num_df=test.num_df, den_df=test.den_df, p=as_list(columns["p"])[0], note=note),
        **repeated(1, by=describe(part.by) if part else None, at=describe(part.at) if part else None),
        **repeated(1, t=as_list(columns["t"])[0], alternative=request.alternative, slope=part.slope if part else None),
    }
    lower = columns["lower"]
    upper = columns["upper"]
    if adjusted:
        lower, upper = estimates.limits(adjusted.critical, request.alternative)
        table |= {"p_adjusted": adjusted.p, "lower_adjusted": lower, "upper_adjusted": upper}
        table |= repeated(1, n_tests=adjusted.n_tests, adjust=request.adjust)
    if request.back_transform:
        table |= ratio_columns(modelled(context), estimates.estimate, lower, upper)
    table |= repeated(1, confidence=context.confidence(request.confidence))
    return table | (part.later_columns(1) if part else repeated(1, scale="link"))


def account(run: Run, options: ContrastOptions | tuple[ContrastOptions, ...]) -> Account:
    requests = requests_of(options)
    notes = []
    by_method: dict[str, list[str]] = {}
    for request in requests:
        sums = [_weighted_sum(weights) for weights in (*request.coefficients, *request.levels)]
        of = "the coefficients"
        if request.term:
            of = f"the {f'slopes in {request.slope}' if request.slope else 'LS-means'} of {request.term}"
        notes.append(f"{request.name}: {'; '.join(sums)}, in {of}.")
        side = " (one-sided)" if request.alternative in DIRECTIONS else ""
        family_sizes = {row.get("n_tests") for row in run.rows(CONTRASTS) if row["name"] == request.name}
        method = "none" if family_sizes == {1} else request.adjust
        by_method.setdefault(method, []).append(request.name + side)
    if of_means := [request for request in requests if request.term]:
        notes += how_averaged(run, of_means)
    sentences = [
        f"The p values of the contrasts {joined(names)} were {adjusted_by(method)}."
        if len(names) > 1
        else f"The contrast {names[0]} was tested, and its p was {adjusted_by(method)}."
        for method, names in by_method.items()
    ]
    of_scales = distinct(text for request in requests for text in on_scale(run, request, "The terms of contrasts"))
    sentences += of_scales
    notes += of_scales
    differences = records(run.tables.get("differences", {}))
    own = [i for i, row in enumerate(run.rows(CONTRASTS)) if not any(is_same_test(row, one) for one in differences)]
    table = take(run.tables.get(CONTRASTS.name, {}), own)  # the table of differences names the others
    table = {name: table[name] for name in _FIRST_OF_CONTRASTS if name in table} | table
    headings = {"ratio": name_of_ratio(run)}
    if set(table.get("rhs", ())) == {0}:
        table = without(table, "rhs")
    if set(table.get("num_df", ())) == {1}:  # each F is the square of its t
        table = without(table, "f", "num_df")
        headings["den_df"] = "df"
    if set(table.get("alternative", ())) == {"two-sided"}:
        table = without(table, "alternative")
    return Account(sentences, [View(CONTRASTS, table, notes, headings=headings)])


def _weighted_sum(weights: dict[str, float]) -> str:
    parts = []
    for name, weight in weights.items():
        size = "" if abs(weight) == 1 else f"{abs(weight):g} x "
        parts.append(f"{'-' if weight < 0 else '+'} {size}{name}")
    text = " ".join(parts)
    return f"-{text[2:]}" if text.startswith("- ") else text.removeprefix("+ ")


ANALYSIS = Analysis(
    options=tuple[ContrastOptions, ...],
    run=run,
    tables=(CONTRASTS,),
    validate=validate,
    needs=needs,
    completed=completed,
    part="means",
    account=account,
)
