"""Compare the spec's model with named alternatives."""

import math
from collections.abc import Collection
from functools import partial

import numpy as np

from lmmcli.analyses.account import Account, Run, joined, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.notes import UNDETERMINED, note_on_term
from lmmcli.analyses.ratios import SAME_LIKELIHOOD, likelihood_ratio
from lmmcli.analyses.replicates import replicate
from lmmcli.analyses.selection.families import is_within, other_distribution
from lmmcli.arrays import Array, each
from lmmcli.design.residual.matrix import plain_residual
from lmmcli.design.residual.patterns import PatternOptions, StructureName
from lmmcli.engine import Fit
from lmmcli.errors import DataError, FitError, SpecError, located
from lmmcli.formula.syntax import Node
from lmmcli.formula.terms import Formula, parse_formula
from lmmcli.inference.tests import FTest
from lmmcli.linalg import null_space, pivots
from lmmcli.models.candidate import Candidate
from lmmcli.models.distribution import LinkName, Zeros, ZerosOptions
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import KINDS, FamilyName, kind_of
from lmmcli.models.needs import Need
from lmmcli.models.nesting import covariance_within, fixed_within
from lmmcli.options import Options, Runs
from lmmcli.tables import Declaration, Tables, title_suffix

COMPARE = Declaration(
    name="compare",
    title="Models compared",
    keys=("name",),
    values=(
        "method",
        "n_parameters",
        "minus2loglik",
        "aic",
        "bic",
        "aic_sas",
        "chi_sq",
        "df",
        "p",
        "f",
        "num_df",
        "den_df",
        "p_f",
        "p_bootstrap",
        "note",
        "aicc",
        "delta",
        "weight",
    ),
    in_title={"method": title_suffix("method: {}", words={"reml": "REML", "ml": "ML"})},
    note_is_footnote=False,
)

_Row = dict[str, object]
_SAME_OPTIMUM = 1e-5  # in -2l: two fits of one model differ by less


class AlternativeOptions(Options, frozen=True, kw_only=True):
    """Another model. What is left out is as in the spec's own."""

    formula: str | None = None
    residual: StructureName | PatternOptions | None = None
    family: FamilyName | None = None
    link: LinkName | None = None
    zeros: Zeros | None = None
    dispersion: str | None = None


class CompareOptions(Options, frozen=True, kw_only=True):
    """Information criteria, and tests where one model is nested in the other. `bootstrap` is a number of runs."""

    models: dict[str, str | AlternativeOptions]
    bootstrap: Runs | None = None

    def __post_init__(self) -> None:
        if "model" in self.models or not self.models:
            raise SpecError(
                "List at least one alternative, under a name other than `model`, which is the spec's own.", "models"
            )

    @property
    def replicates(self) -> int:
        return self.bootstrap or 0

    def candidates(self, model: Candidate, left: Node | None = None) -> dict[str, Candidate]:
        """Return the alternatives to the spec's `model`.

        If `left` is given, one that names another response is refused.
        """
        found = {}
        for name, given in self.models.items():
            alternative = AlternativeOptions(formula=given) if isinstance(given, str) else given
            formula, residual, distribution = model
            with located("models", name):
                if alternative.formula:
                    formula = _right_side(alternative.formula, left)
                if alternative.residual:
                    residual = residual.replaced_by(alternative.residual)
                distribution = other_distribution(
                    distribution, alternative.family, alternative.link, alternative.zeros, alternative.dispersion
                )
                if not distribution.is_gaussian and residual.describe() != "independent":
                    raise SpecError(
                        f"`family: {distribution.family}` has no residual pattern. Add `residual: independent`."
                    )
            found[name] = Candidate(formula, residual, distribution)
        return found


def _right_side(text: str, left: Node | None) -> Formula:
    response, formula = parse_formula(text)
    if left and response and response.kind != "dot" and response.label().casefold() != left.label().casefold():
        raise SpecError("Likelihoods of different responses cannot be compared. Leave out the left side.")
    return formula


def alternatives(options: CompareOptions, model: Candidate, left: Node | None) -> list[Candidate]:
    return list(options.candidates(model, left).values())


def _resolved_candidates(outline: Outline, options: CompareOptions) -> dict[str, Candidate]:
    header = outline.frame.variables.data.names
    candidates = options.candidates(outline.candidate)
    return {name: given.in_data(header, outline.settings.by) for name, given in candidates.items()}


def validate(outline: Outline, options: CompareOptions) -> None:
    for candidate in _resolved_candidates(outline, options).values():
        outline.designs.fixed(candidate.formula.fixed)
        if candidate.distribution.quadrature > 1:  # each model needs the same approximation
            KINDS[candidate.distribution.family].dense_width(outline.designs, candidate)
        if (
            outline.frame.weights_name
            and candidate.distribution.is_gaussian != outline.settings.distribution.is_gaussian
        ):
            raise SpecError("Weights mean precisions in a Gaussian model and repeats in any other, so the two differ.")


def needs(options: CompareOptions) -> Need:
    always = Need.VARIANCES | Need.MAXIMUM | Need.ONE_FIT
    return always | Need.DRAWS if options.bootstrap else always


def run(context: Context, options: CompareOptions) -> Tables:
    candidates = _resolved_candidates(context, options)
    reml = context.settings.method == "reml" and all(_same_means(context, other) for other in candidates.values())
    model = context.refit(context.candidate, reml)
    rows = [_criteria("model", model)]
    distinct = {"model": model}
    for name, candidate in candidates.items():
        if reml:  # one coding for all, since the REML likelihood depends on it
            candidate = candidate.with_fixed(context.design.effects)
        try:
            other = context.refit(candidate, near=model)
            row = _criteria(name, other) | _tests(context, name, model, other, options.bootstrap)
            if twin := next((known for known in distinct if _are_one_model(context, distinct[known], other)), None):
                row["note"] = f"the same model as '{twin}', which has the weight of both"
            else:
                distinct[name] = other
            rows.append(row)
        except (FitError, DataError) as error:
            context.warn("refit_failed", f"The model '{name}' could not be fitted. {error}")
            rows.append({"name": name, "method": rows[0]["method"], "note": "could not be fitted"})
    _add_weights(rows, distinct)
    return {"compare": COMPARE.from_rows([[row.get(column) for column in COMPARE.columns] for row in rows])}


def _are_one_model(context: Context, one: Fitted, other: Fitted) -> bool:
    """Return whether they differ only in how they are written."""
    if one.n_parameters != other.n_parameters or abs(one.minus2loglik - other.minus2loglik) > _SAME_OPTIMUM:
        return False
    if one.candidate.distribution != other.candidate.distribution:
        return False
    if one.model.p != other.model.p or fixed_within(one, other) is None:
        return False
    return _same_covariance(one.candidate, other.candidate) or _has_covariance_within(context, one, other)


def _add_weights(rows: list[_Row], distinct: Collection[str]) -> None:
    """Add each model's AICc above the least, and its Akaike weight among the distinct ones that have an AICc."""
    aicc = np.array([row.get("aicc") for row in rows], float)
    if np.isnan(aicc).all():
        return
    deltas = aicc - np.nanmin(aicc)
    support = np.where([row["name"] in distinct for row in rows], np.exp(-deltas / 2), np.nan)
    for row, delta, weight in zip(rows, deltas.tolist(), (support / np.nansum(support)).tolist()):
        row |= {"delta": delta, "weight": weight}


def _same_means(context: Context, candidate: Candidate) -> bool:
    """Return whether the candidate's fixed part is the fitted model's, however it is written."""
    if candidate.distribution[:2] != context.candidate.distribution[:2]:  # its family and its link
        return False
    design = context.design
    other = context.designs.fixed(candidate.formula.fixed)
    if set(candidate.formula.offsets) != set(context.candidate.formula.offsets) or other.p != design.p:
        return False
    return other is design or design.overlap(other) is not None


def _same_covariance(one: Candidate, other: Candidate) -> bool:
    return set(one.formula.random) == set(other.formula.random) and one.residual == other.residual


def _has_covariance_within(context: Context, smaller: Fitted, larger: Fitted) -> bool:
    """Return whether the smaller model's covariance is a special case of the larger's.

    Judge by the models as they were built, since a fit may have given its own scales to the parameters.
    """
    models = [context.designs.kept_model(fitted.candidate) for fitted in (smaller, larger)]
    if smaller.candidate.distribution.is_gaussian:
        return covariance_within(*models)
    return covariance_within(*(model.with_residual(plain_residual(model.n)) for model in models))


def _criteria(name: str, fitted: Fitted) -> _Row:
    return {
        "name": name,
        "method": "reml" if fitted.fit.reml else "ml",
        "n_parameters": fitted.n_parameters,
        **fitted.criteria(),
    }


def _tests(context: Context, name: str, model: Fitted, other: Fitted, runs: int | None) -> _Row:
    smaller, larger = sorted([model, other], key=lambda fitted: fitted.n_parameters)
    overlap = fixed_within(smaller, larger) if smaller.n_parameters < larger.n_parameters else None
    same_covariance = _same_covariance(model.candidate, other.candidate)
    distributions = smaller.candidate.distribution, larger.candidate.distribution
    if not is_within(context.designs, *distributions):
        overlap = None
    if overlap is None or not (same_covariance or _has_covariance_within(context, smaller, larger)):
        return {"note": "not nested, so there is no test"}
    ratio = likelihood_ratio(context, larger, smaller)
    row: _Row = {"chi_sq": ratio.chi_sq, "df": ratio.df, "p": ratio.p}
    if distributions[0] != distributions[1]:
        if distributions[0].family != distributions[1].family or distributions[0].zeros != distributions[1].zeros:
            row["note"] = "the smaller model lies on a bound of the larger, so p is conservative"
    elif same_covariance or smaller.n_covariance_parameters == larger.n_covariance_parameters:
        near = context.fitted if larger is model else larger
        tested = context.refit(larger.candidate, context.settings.method == "reml", near)
        test = _f_test(tested, smaller, overlap)
        if note_on_term(tested, test) == UNDETERMINED:  # the likelihood ratio would take that variance for zero
            return {"note": "no test, since it depends on a variance that the data cannot determine"}
        row |= {"f": test.f, "num_df": test.num_df, "den_df": test.den_df, "p_f": test.p}
    if runs and not math.isnan(ratio.chi_sq):
        statistics = _simulated_ratios(context, smaller, larger, runs, f"bootstrap for '{name}'")
        if len(statistics):
            as_large = int(np.count_nonzero(statistics >= ratio.chi_sq - SAME_LIKELIHOOD))
            row["p_bootstrap"] = (1 + as_large) / (1 + len(statistics))
    return row


def _f_test(larger: Fitted, smaller: Fitted, overlap: Array) -> FTest:
    """Return the F test that the means are those of the smaller model. Its X is the larger's times `overlap`."""
    design = larger.design
    L = null_space(overlap)
    # Satterthwaite's df depend on the basis of L, so make each dropped coefficient one row.
    on_columns = L @ design.T
    dropped = pivots(on_columns / design.lengths[design.kept])
    L = np.linalg.solve(on_columns[:, dropped], L)
    rhs = L @ larger.model.project(smaller.offset - larger.offset)  # zero unless their offsets differ
    return larger.tester.f_test(L, rhs)


def _simulated_ratios(context: Context, smaller: Fitted, larger: Fitted, runs: int, label: str) -> Array:
    """Return the likelihood ratio statistic of data sets that are drawn from the smaller model."""
    sampler = kind_of(smaller).sampler(smaller.fit, smaller.fit.beta)
    refits = [kind_of(one).refitter(one.fit, shift=smaller.offset - one.offset) for one in (smaller, larger)]
    constant = (smaller.minus2loglik - smaller.fit.value) - (larger.minus2loglik - larger.fit.value)
    return np.maximum(replicate(context, sampler, refits, partial(_ratio, constant), runs, label), 0)


def _ratio(constant: float, smaller: Fit, larger: Fit) -> Array:
    """Return the likelihood ratio statistic. `constant` is the part of it that the engine leaves out."""
    return each(smaller.value - larger.value + constant)


def account(run: Run, options: CompareOptions) -> Account:
    sentence = (
        f"The model was compared with {joined(map(repr, options.models))} by information criteria and, "
        "where one is nested in the other, by a likelihood ratio test"
    )
    if options.bootstrap:
        sentence += f" and a parametric bootstrap of {options.bootstrap:,} data sets"
    note = "The row 'model' is the model of this report, and each test is against it. A smaller criterion is better."
    models = [f"{name}: {_alternative(given)}." for name, given in options.models.items()]
    shown = view(run, COMPARE, note, *models)._replace(marks_significant=False)  # a marked row would seem the winner
    return Account([f"{sentence}."], [shown._replace(headings={"delta": "Delta AICc"})])


def _alternative(given: str | AlternativeOptions) -> str:
    """Describe how an alternative differs from the model of the report."""
    if isinstance(given, str):
        return " ".join(given.split())
    parts = [" ".join(given.formula.split())] if given.formula else []
    if given.residual:
        parts.append(f"residuals {given.residual if isinstance(given.residual, str) else given.residual.describe()}")
    if isinstance(given.zeros, ZerosOptions):
        parts.append(f"{given.zeros.model} zeros {given.zeros.formula}")
    elif given.zeros is not None:
        parts.append(f"zeros: {str(given.zeros).lower()}")
    parts += [f"{key} {value}" for key in ("family", "link", "dispersion") if (value := getattr(given, key))]
    return ", with ".join(parts) or "the same model"


ANALYSIS = Analysis(
    options=CompareOptions,
    run=run,
    tables=(COMPARE,),
    validate=validate,
    alternatives=alternatives,
    needs=needs,
    part="selection",
    account=account,
)
