"""The words of a finding. A large p is never worded as the absence of an effect."""

from collections.abc import Mapping, Sequence
from typing import Any

from lmmcli.analyses.account import Run
from lmmcli.analyses.means.wording import name_of_ratio
from lmmcli.batch.results import Result, Results
from lmmcli.report.compose.comparisons import Comparison
from lmmcli.report.compose.facts import fit_of
from lmmcli.report.compose.grid import interval
from lmmcli.report.compose.style import Style
from lmmcli.report.significance import deciding_p, name_of_deciding_p
from lmmcli.tables import is_null

# The warnings that cast doubt on estimates or tests, with the doubt in a few words.
DOUBTS = {
    "df_inflated": "a variance of zero has inflated the df of some tests",
    "separation": "some effects are endless",
    "overdispersed": "the response varies more than the family allows, so limits are too narrow",
    "few_groups": "there are few groups for these asymptotic tests",
    "laplace_rough": "Laplace's approximation is rough here",
    "not_identifiable": "the data do not determine some parameters",
    "not_estimable": "some means cannot be estimated",
    "missing_cells": "some cells have no data",
    "collinear": "some covariates are nearly collinear",
    "fallback_used": "the planned residual pattern failed",
    "stacked_as_independent": "values of one row are taken as independent",
    "unpooled_copies": "imputed copies seem to be fitted as one data set",
    "unknown_level": "the spec names a level that no row has",
    "repeated_rows": "a block of rows occurs twice",
    "reused_ids": "a group's labels seem to be reused",
    "discrete_response": "the response may need another family",
    "numeric_as_covariate": "a covariate looks like codes",
    "read_as_factor": "a numeric column is read as a factor",
    "tested_at_zero": "a term is tested far outside the data",
    "summary_row": "a row of totals seems to be fitted as data",
    "lone_cluster": "some effects rest on one cluster",
    "refit_failed": "a refit failed",
}
_USUAL_ALPHA = 0.05
_SIDES = {"two-sided": "different from", "less": "below", "greater": "above"}


def p_text(row: Mapping[str, Any], style: Style) -> str:
    column, p = deciding_p(row)
    if p is None:
        return ""
    name = "p" if p == row["p"] else name_of_deciding_p([column])
    text = style.p_format(p)
    return f"{name} < {text[1:]}" if text.startswith("<") else f"{name} = {text}"


def with_limits(texts: Sequence[str], confidence: float, *more: str) -> str:
    """Return an estimate, and in brackets its limits and anything more."""
    estimate, lower, upper = texts
    limits = interval(lower, upper)
    inside = "; ".join(filter(None, [limits and f"{100 * confidence:g}% limits {limits}", *more]))
    return f"{estimate} ({inside})" if inside else estimate


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def at_place(sentence: str, *places: str | None, style: Style) -> str:
    """Return the sentence after its `by` group and slice. One that starts with the user's name keeps its case."""
    where = ", ".join(filter(None, places))
    if where:
        return f"At {style.labels(where)}, {sentence}"
    return capitalised(sentence) if sentence.startswith("the ") else sentence


def is_of_equivalence(comparison: Comparison) -> bool:
    return not is_null(comparison.row.get("p_equivalence"))


def _alpha_of_equivalence(results: Results) -> float:
    """Return the level of that test. 90% limits go with a test at 5%, so asking for them does not loosen it."""
    return min(1 - results.spec.confidence, _USUAL_ALPHA)


def succeeds(comparison: Comparison, results: Results) -> bool:
    """Return whether it shows what it was asked to: equivalence, or else a difference."""
    if is_of_equivalence(comparison):
        return bool(comparison.row["p_equivalence"] < _alpha_of_equivalence(results))
    return comparison.is_significant


def of_comparison(comparison: Comparison, results: Results, result: Result, style: Style) -> str:
    """Return a sentence on it, which names the `by` group and the slice."""
    row = comparison.row
    is_on_link = not comparison.is_ratio and row.get("scale", "link") == "link"
    what = modelled(results, result, style, row, is_transformed=is_on_link)
    quantity = name_of_ratio(Run(results.spec, {}, {})).lower() if comparison.is_ratio else "difference"
    quantity += on_link(results) if is_on_link else ""
    size = with_limits(comparison.texts, comparison.confidence, p_text(row, style))
    null = row.get("margin") or row.get("rhs")
    if is_of_equivalence(comparison):
        verdict = "show" if succeeds(comparison, results) else "do not show"
        p = p_text({"p": row["p_equivalence"]}, style)
        size = with_limits(comparison.texts, comparison.confidence, f"unadjusted {p}")
        sentence = (
            f"the data {verdict} equivalence in {what}, at the {100 * _alpha_of_equivalence(results):g}% level: "
            f"for {comparison.subject}, the {quantity} is {size}."
        )
    elif null or not row.get("level1") or comparison.p is None:
        scale = on_link(results) if is_on_link else ""
        sentence = f"the estimate of {comparison.subject} in {what}{scale} is {size}."
        if null and comparison.p is not None:
            side = _SIDES[row["alternative"]]
            verdict = "That is significantly" if comparison.is_significant else "The data do not show that it is"
            sentence += f" {verdict} {side} {'the margin, whose log is ' * comparison.is_ratio}{null:g}."
    else:
        sentence = f"{_direction(comparison, what, results)}: the {quantity} is {size}."
    return at_place(sentence, result.where, comparison.within, style=style)


def _direction(comparison: Comparison, what: str, results: Results) -> str:
    row = comparison.row
    first, second = row["level1"], row["level2"]
    if comparison.is_ratio:
        is_reversed = (row["ratio"] > 1) != (row["estimate"] > 0)
    else:
        is_reversed = results.spec.distribution.link == "inverse" and row.get("scale") == "link"
    if comparison.is_significant:
        return (
            f"{what} is {'higher' if (row['estimate'] > 0) != is_reversed else 'lower'} for {first} than for {second}"
        )
    if row["alternative"] == "two-sided":
        return f"the data leave open whether {what} is higher for {first} or for {second}"
    side = "higher" if (row["alternative"] == "greater") != is_reversed else "lower"
    return f"the data do not show that {what} is {side} for {first} than for {second}"


def on_link(results: Results) -> str:
    link = results.spec.distribution.link
    return "" if link == "identity" else f" on the {link} scale"


def modelled(results: Results, result: Result, style: Style, row: Mapping[str, Any], is_transformed: bool) -> str:
    """Return the name of what this row's numbers are of. Unless they are transformed, that is y for log(y)."""
    distribution = results.spec.distribution
    what = style.labels(
        result.response if is_transformed else results.original_scales.get(result.response, result.response)
    )
    if distribution.response == "events" or row.get("category"):
        event = fit_of(result)["event"]
        what = f"the probability of {what}" + (f" = {event}" if event else "")
    if distribution.zeros and row.get("scale") != "population":
        what += " (where it is above zero)" if distribution.zeros == "hurdle" else " (apart from its extra zeros)"
    return f"the slope of {what} in {style.labels(row['slope'])}" if row.get("slope") else what
