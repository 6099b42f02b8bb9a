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


def of_comparison(comparison: Comparison, results: Results, result: Result, style: Style) -> str:
    """Return a sentence on it, which names the `by` group and the slice."""
    row, labels = comparison.row, style.labels
    places = ", ".join(filter(None, [result.where, comparison.within]))
    lead = f"At {labels(places)}, " if places else ""
    size = with_limits(comparison.texts, comparison.confidence, p_text(row, style))
    quantity = name_of_ratio(Run(results.spec, {}, {})).lower() if comparison.is_ratio else "difference"
    response = labels(result.response)
    if not is_null(row.get("p_equivalence")):
        verdict = "show" if row["p_equivalence"] < 1 - results.spec.confidence else "do not show"
        size = with_limits(comparison.texts, comparison.confidence, p_text({"p": row["p_equivalence"]}, style))
        return capitalised(
            f"{lead}the data {verdict} equivalence in {response}: the {quantity} {comparison.subject} is {size}."
        )
    null = row.get("margin") or row.get("rhs")
    if null or not row.get("level1") or results.spec.distribution.link == "inverse" or comparison.p is None:
        against = f", in a test against {null:g} on the model's scale" if null else ""
        return capitalised(f"{lead}the estimate of {comparison.subject} in {response} is {size}{against}.")

    what = _what_is_compared(row, results, result, style)
    first, second = row["level1"], row["level2"]
    if comparison.is_significant:
        verdict = f"{what} is {'higher' if row['estimate'] > 0 else 'lower'} for {first} than for {second}"
    else:
        verdict = f"the data leave open whether {what} is higher for {first} or for {second}"
    if row["alternative"] != "two-sided" and not comparison.is_significant:
        side = "lower" if row["alternative"] == "less" else "higher"
        verdict = f"the data do not show that {what} is {side} for {first} than for {second}"
    scale = "" if comparison.is_ratio or row.get("scale") != "link" else on_link(results)
    sentence = f"{lead}{verdict}: the {quantity}{scale} is {size}."
    return sentence if sentence.startswith(response) else capitalised(sentence)


def on_link(results: Results) -> str:
    link = results.spec.distribution.link
    return "" if link == "identity" else f" on the {link} scale"


def _what_is_compared(row: Mapping[str, Any], results: Results, result: Result, style: Style) -> str:
    what = style.labels(result.response)
    if results.spec.distribution.response == "events" or row.get("category"):
        event = fit_of(result)["event"]
        what = f"the probability of {what}" + (f" = {event}" if event else "")
    return f"the slope of {what} in {style.labels(row['slope'])}" if row["slope"] else what
