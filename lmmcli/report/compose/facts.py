"""What was analysed, as labelled lines."""

from typing import Any

from lmmcli.analyses.summary.tables import FIT, VARIABLES, VARIANCE
from lmmcli.batch.results import Result, Results
from lmmcli.errors import listing, plural, printable
from lmmcli.formula.subgroups import without_constants
from lmmcli.formula.terms import Formula, parse_formula
from lmmcli.inference.registry import title_of_tests
from lmmcli.report.compose.document import Facts
from lmmcli.report.numbers import without_backticks
from lmmcli.spec.model import Spec
from lmmcli.tables import is_null, records


def fit_of(result: Result) -> dict[str, Any]:
    (fit,) = records(result.tables[FIT.name])
    return fit


def units_of(result: Result) -> dict[str, int]:
    """Return the number of levels of each column that marks subjects or groups.

    A column that only subdivides another, as `run` does in `day:run`, is left out: its labels are not the groups.
    """
    groupings = set(result.tables[VARIANCE.name]["group"])
    rows = records(result.tables[VARIABLES.name])
    subjects = [row for row in rows if row["role"] == "subject"]
    groups = [row for row in rows if row["role"] == "group" and row["name"] in groupings]
    return {row["name"]: row["n_levels"] for row in groups + (subjects if len(subjects) == 1 else [])}


def planned_formula(spec: Spec) -> Formula:
    """Return the right side within one `by` group, before any selection."""
    return without_constants(spec.attempts()[0].formula, spec.by)


def planned_model(spec: Spec) -> str:
    """Return the formula as it was written, less what `by` and `responses` take out of it."""
    left, written = parse_formula(spec.formula)
    planned = planned_formula(spec)
    is_replaced = left is not None and left.kind == "name" and bool(spec.responses)
    if planned == written and not is_replaced:
        return " ".join(spec.formula.split())
    if left is None or is_replaced:
        return f"~ {planned.code()}"
    return f"{left.label(quote=True)} ~ {planned.code()}"


def opening_facts(results: Results) -> Facts:
    data, *others = _main_facts(results).lines
    return Facts([data, *((label, printable(" ".join(text.split()))) for label, text in results.preparation), *others])


def _main_facts(results: Results) -> Facts:
    """Return the facts of the data, and then those of the only result or those that all results share."""
    spec = results.spec
    lines = {"Data": results.data, "Filter": spec.filter, "Weights": spec.weights}
    first = results.results[0]
    if len(results.results) == 1 and not first.error:
        return _facts(lines | _of_result(first))
    responses = dict.fromkeys(result.response for result in results.results)
    if len(spec.responses) != 1 or not any(text.startswith(spec.responses[0]) for _, text in results.preparation):
        lines["Responses"] = listing(responses, 6)
    lines["For each"] = listing(spec.by)
    lines["Model"] = planned_model(spec)
    if (pattern := spec.residual.describe()) != "independent":
        lines["Residuals"] = pattern
    if not spec.distribution.is_gaussian:
        lines["Family"] = spec.distribution.describe()
    lines["Method"] = _method(spec.method, spec.ddf, spec.standard_errors)
    if len(results.results) > 1:
        lines["Results"] = f"{len(results.results) - results.n_failed:,} fitted"
        if results.n_failed:
            lines["Results"] = f"{lines['Results']}, {results.n_failed:,} failed"
    return _facts(lines)


def result_facts(result: Result) -> Facts:
    return _facts(_of_result(result))


def _facts(lines: dict[str, str | None]) -> Facts:
    return Facts([(label, printable(without_backticks(text))) for label, text in lines.items() if text])


def _method(method: str, ddf: str, standard_errors: str, approximation: str | None = None) -> str:
    by = {"laplace": " by Laplace's approximation", "quadrature": " by adaptive quadrature"}.get(
        approximation or "", ""
    )
    return f"{method.upper()}{by}; {title_of_tests(ddf, standard_errors)}"


def _of_result(result: Result) -> dict[str, str | None]:
    fit = fit_of(result)
    rows = f"{fit['n_obs']:,} used"
    if fit["n_dropped"]:
        rows += f", {fit['n_dropped']:,} dropped"
    groups = ", ".join(f"{name} ({plural(count, 'level')})" for name, count in units_of(result).items())
    lines: dict[str, str | None] = {"Rows": rows, "Groups": groups, "Model": fit["formula"]}
    if fit["residual_pattern"] != "independent":
        lines["Residuals"] = fit["residual_pattern"]
    if fit["family"] != "gaussian":
        details = [f"{key} {fit[key]}" for key in ("event", "zeros", "dispersion") if fit[key]]
        lines["Family"] = "; ".join([f"{fit['family']}, {fit['link']} link", *details])
    lines["Method"] = _method(fit["method"], fit["ddf"], fit["standard_errors"], fit["approximation"])
    if "n_clusters" in fit:
        lines["Clusters"] = f"{fit['n_clusters']:,} ({fit['cluster']})"
    if "n_copies" in fit:
        quality = f"pooled over {fit['n_copies']:,} imputed copies of those rows, by Rubin's rules"
    else:
        quality = f"-2 log likelihood {fit['minus2loglik']:.2f}, AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f}"
    lines["Fit"] = f"{quality}, singular" if fit["singular"] else quality
    lines["Explained"] = _explained(fit)
    return lines


def _explained(fit: dict[str, Any]) -> str:
    if "|" in fit["formula"]:
        shares = {"ICC": fit["icc"], "R2 marginal": fit["r2_marginal"], "R2 conditional": fit["r2_conditional"]}
    else:
        shares = {"R2": fit["r2_marginal"]}
    return ", ".join(f"{label} {share:.3f}" for label, share in shares.items() if not is_null(share))
