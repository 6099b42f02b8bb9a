"""The methods paragraph: what was run, in words fit for a paper, and the works that it cites."""

from collections import Counter
from collections.abc import Iterator, Sequence

from lmmcli.analyses.account import Run, distinct, joined
from lmmcli.analyses.references import adjusted_by, cited_in
from lmmcli.analyses.registry import ANALYSES
from lmmcli.analyses.summary.account import estimation, inference
from lmmcli.batch.across import scope_of
from lmmcli.batch.results import Result, Results
from lmmcli.errors import plural, printable
from lmmcli.families.registry import FAMILIES
from lmmcli.report.compose.accounts import account_of
from lmmcli.report.compose.document import Paragraph
from lmmcli.report.compose.facts import fit_of, planned_formula, planned_model, units_of
from lmmcli.report.numbers import without_backticks
from lmmcli.spec.model import Spec
from lmmcli.tables import length, records

_CODINGS = {
    "treatment": "treatment coding, against a reference level",
    "sas": "SAS's coding, with the last level as the reference",
    "sum": "sum-to-zero coding",
}
_SCOPES = {"responses": "the responses", "groups": "the groups", "all": "all responses and groups"}


def methods(results: Results, further: Sequence[str] = ()) -> list[Paragraph]:
    """Return the paragraph and its references; nothing if no fit succeeded. `further` sentences go near its end."""
    fitted = [result for result in results.results if not result.error]
    if not fitted:
        return []
    sentences = [
        *_model(results, fitted),
        *_rows(results.spec, fitted),
        *_covariance(results, fitted),
        *_inference(results.spec, fitted),
        *_analyses(results, fitted),
        *further,
        f"The analysis was made with lmmcli {results.provenance['version']}.",
    ]
    text = printable(" ".join(map(without_backticks, distinct(sentences))))
    return [Paragraph(text), *(Paragraph(reference, "reference") for reference in cited_in(text))]


def _is_mixed(spec: Spec) -> bool:
    return bool(planned_formula(spec).random) or spec.attempts()[0].residual.describe() != "independent"


def _model(results: Results, fitted: list[Result]) -> Iterator[str]:
    spec = results.spec
    kind = "linear mixed model" if _is_mixed(spec) else "linear model"
    if not spec.distribution.is_gaussian:
        kind = f"generalised {kind}"
    responses = distinct(result.response for result in results.results)
    subject = responses[0] if len(responses) == 1 else f"Each of {len(responses):,} responses"
    separately = f", separately for each {joined(spec.by)}," if spec.by else ""
    yield f"{subject} was analysed{separately} with the {kind} {planned_model(spec)}."
    if any(row["role"] == "factor" for row in records(fitted[0].tables["variables"])):
        yield f"Factors had {_CODINGS[spec.coding]}."
    if spec.family in FAMILIES:
        yield from _family(spec, fitted)
    if results.n_failed:
        yield f"The fit failed for {results.n_failed:,} of the {len(results.results):,} results."


def _family(spec: Spec, fitted: list[Result]) -> Iterator[str]:
    distribution = spec.distribution
    yield f"The family was {FAMILIES[spec.family].title}, and the link {distribution.link}."
    if events := distinct(fit_of(result)["event"] for result in fitted):
        yield f"The event was the level {' or '.join(events)}."
    if spec.trials is not None:
        yield f"The number of trials was {spec.trials if isinstance(spec.trials, str) else format(spec.trials, 'g')}."
    if distribution.zeros:
        model = "Extra zeros had" if distribution.zeros == "inflated" else "All zeros came from a hurdle, with"
        yield f"{model} the logistic model ~ {distribution.effects_of('zeros').code()}."
    if "dispersion" in dict(distribution.formulas):
        yield f"The log of the dispersion had the model ~ {distribution.effects_of('dispersion').code()}."


def _rows(spec: Spec, fitted: list[Result]) -> Iterator[str]:
    if spec.filter:
        yield f"Only rows where {spec.filter} were considered."
    for name, groups in spec.data_options.impute.items():
        within = f" within {joined(groups)}" if groups else ""
        yield f"Any missing value of {name} was replaced by its mean{within}."
    fits = [fit_of(result) for result in fitted]
    used = _span([fit["n_obs"] for fit in fits])
    sentence = f"{'The' if len(fits) == 1 else 'Each'} fit used {used} rows"
    units = [units_of(result) for result in fitted]
    if shared := [name for name in units[0] if all(name in counts for counts in units)]:
        sizes = [f"{_span([counts[name] for counts in units])} levels of {name}" for name in shared]
        sentence += f", from {joined(sizes)}"
    if any(fit["n_dropped"] for fit in fits):
        reason = "were incomplete or had no weight" if spec.weights else "were incomplete"
        sentence += f", and left out {_span([fit['n_dropped'] for fit in fits])} that {reason}"
    yield f"{sentence}."
    if spec.pool:
        yield (
            f"The model was fitted to each of {_span([fit['n_copies'] for fit in fits])} imputed copies of these rows, "
            "and the results were pooled by Rubin's rules (Barnard and Rubin 1999; for F tests, Li et al. 1991)."
        )


def _span(counts: list[int]) -> str:
    return f"{min(counts):,}" if min(counts) == max(counts) else f"{min(counts):,} to {max(counts):,}"


def _covariance(results: Results, fitted: list[Result]) -> Iterator[str]:
    spec = results.spec
    planned = spec.residual.describe()
    used = Counter(fit_of(result)["residual_pattern"] for result in fitted)
    fallbacks = {pattern: count for pattern, count in used.items() if pattern != planned}
    if not fallbacks:
        if planned != "independent":
            yield f"The residual covariance was {planned}."
    else:
        order = ", then ".join(pattern.name for pattern in spec.residual.patterns()[1:])
        yield f"The planned residual covariance was {planned}, falling back on {order}."
        for pattern, count in fallbacks.items():
            which = "It" if len(results.results) == 1 else f"For {plural(count, 'result')} it"
            yield f"{which} could not be estimated, and the covariance used was {pattern}."
    if spec.weights and not spec.distribution.is_gaussian:
        yield f"The log likelihood of each row was multiplied by {spec.weights}."
    elif spec.weights:
        yield f"The residual variance of a row was inversely proportional to {spec.weights}."
    for name, source in spec.relationships.items():
        origin = f"the additive relationship matrix of the pedigree {source.pedigree}" if source.pedigree else None
        yield f"{name} is {origin or f'the matrix in {source.matrix}'}."
    for held in spec.hold:
        parameter = ", ".join(filter(None, [held.group, held.stratum, held.term, held.term2]))
        yield f"The covariance parameter ({parameter}) was held at {held.value:g}."


def _is_least_squares(spec: Spec) -> bool:
    """Return whether the spec amounts to ordinary least squares.

    With one variance, REML's estimate is the residual mean square, and every method of df gives n - p.
    """
    has_other_errors = spec.method == "ml" or spec.ddf == "asymptotic" or spec.standard_errors != "model"
    return spec.distribution.is_gaussian and not (_is_mixed(spec) or has_other_errors or spec.hold or spec.pool)


def _inference(spec: Spec, fitted: list[Result]) -> Iterator[str]:
    fits = [fit_of(result) for result in fitted]
    if _is_least_squares(spec):
        yield "The fit was by least squares, and tests and limits use the residual degrees of freedom."
        return
    yield estimation(spec, max(fit["n_covariance_parameters"] for fit in fits))
    n_singular = sum(1 for fit in fits if fit["singular"])
    if n_singular:
        which = "The fit" if len(fits) == 1 else f"In {plural(n_singular, 'result')} the fit"
        yield f"{which} was singular: a variance was estimated as zero, or random effects as perfectly correlated."
    used = Counter(fit["ddf"] for fit in fits)
    for ddf, count in used.items():
        sentence = inference(spec, ddf, fits[0].get("cluster"))
        yield sentence if len(used) == 1 else f"{sentence.removesuffix('.')}, in {plural(count, 'result')}."


def _analyses(results: Results, fitted: list[Result]) -> Iterator[str]:
    """Yield the sentences on each analysis, as told for the result that has most rows from it.

    An analysis that has no rows anywhere goes unmentioned.
    """
    spec = results.spec
    for name, options in spec.chosen_analyses().items():
        tables = [table.name for table in ANALYSES[name].tables]
        sizes = [sum(length(result.tables.get(table, {})) for table in tables) for result in fitted]
        if max(sizes):
            result = fitted[sizes.index(max(sizes))]
            yield from account_of(
                name, Run(spec, result.tables, result.slices, len(results.results) == 1), options
            ).methods
            if ANALYSES[name].selects and len(results.results) == 1:
                yield f"The final model was {fit_of(result)['formula']}."
    yield from how_adjusted_across(results)
    if spec.across and any("p_adjusted" in table for result in fitted for table in result.tables.values()):
        yield (
            "The p across results starts from the unadjusted p, so a comparison counts as significant only if both "
            "that and its p adjusted within the result are."
        )


def how_adjusted_across(results: Results) -> list[str]:
    across = results.spec.across
    if not across or across.adjust == "none":
        return []
    scope = _SCOPES[scope_of(results.results, across)]
    return [f"Each test's p across results was {adjusted_by(across.adjust)} over {scope}."]
