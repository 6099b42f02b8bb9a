"""Compare the spec's model with named alternatives."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Outline, generator
from lmmcli.analyses.requests import located
from lmmcli.analyses.variances.ranova import likelihood_ratio
from lmmcli.arrays import Array
from lmmcli.design.residual import PatternOptions, StructureName
from lmmcli.engine.after.simulate import Sampler
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.search.optimize import fit_plan
from lmmcli.errors import DataError, FitError, SpecError
from lmmcli.formula.syntax import Node
from lmmcli.formula.terms import parse_formula
from lmmcli.linalg import null_space, pivots
from lmmcli.models.fitted import Candidate, Fitted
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
    ),
    in_title={"method": title_suffix("method: {}")},
    note_is_footnote=False,
)


class AlternativeOptions(Options, frozen=True, kw_only=True):
    """Another model. What is left out is as in the spec's own."""

    formula: str | None = None
    residual: StructureName | PatternOptions | None = None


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

    def candidates(self, own: Candidate, left: Node | None = None) -> dict[str, Candidate]:
        """If `left` is given, an alternative that names another response is refused."""
        found = {}
        for name, given in self.models.items():
            given = AlternativeOptions(formula=given) if isinstance(given, str) else given
            with located("models", name):
                response, formula = parse_formula(given.formula) if given.formula else (None, own.formula)
                if (
                    left
                    and response
                    and response.kind != "dot"
                    and response.label().casefold() != left.label().casefold()
                ):
                    raise SpecError("Likelihoods of different responses cannot be compared. Leave out the left side.")
                found[name] = Candidate(
                    formula, own.residual.replaced_by(given.residual) if given.residual else own.residual
                )
        return found


def alternatives(options: CompareOptions, model: Candidate, left: Node | None) -> list[Candidate]:
    return list(options.candidates(model, left).values())


def _resolved_candidates(outline: Outline, options: CompareOptions) -> dict[str, Candidate]:
    header = outline.frame.variables.data.names
    candidates = options.candidates(outline.candidate)
    return {name: given._replace(formula=given.formula.resolved(header)) for name, given in candidates.items()}


def validate(outline: Outline, options: CompareOptions) -> None:
    for candidate in _resolved_candidates(outline, options).values():
        outline.designs.fixed(candidate.formula.fixed)


def run(context: Context, options: CompareOptions) -> Tables:
    candidates, design = _resolved_candidates(context, options), context.design

    def same_means(candidate: Candidate) -> bool:
        other = context.designs.fixed(candidate.formula.fixed)
        same_offsets = set(candidate.formula.offsets) == set(context.candidate.formula.offsets)
        return same_offsets and other.p == design.p and (other is design or design.overlap(other) is not None)

    reml = context.settings.method == "reml" and all(map(same_means, candidates.values()))
    own = context.refit(context.candidate, reml)
    rows = [_criteria("model", own)]
    for name, candidate in candidates.items():
        try:
            # One coding for all, since the REML likelihood depends on it.
            other = context.refit(candidate.with_fixed(design.effects) if reml else candidate, near=own)
            rows.append(_criteria(name, other) | _tests(context, name, own, other, options.bootstrap))
        except (FitError, DataError) as error:
            context.warn("refit_failed", f"The model '{name}' could not be fitted. {error}")
            rows.append({"name": name, "method": rows[0]["method"], "note": "could not be fitted"})
    return {"compare": COMPARE.from_rows([[row.get(column) for column in COMPARE.columns] for row in rows])}


def _criteria(name: str, fitted: Fitted) -> dict[str, Any]:
    return {
        "name": name,
        "method": "reml" if fitted.fit.reml else "ml",
        "n_parameters": fitted.n_parameters,
        **fitted.criteria(),
    }


def _tests(context: Context, name: str, own: Fitted, other: Fitted, runs: int | None) -> dict[str, Any]:
    smaller, larger = sorted([own, other], key=lambda fitted: fitted.n_parameters)
    overlap = fixed_within(smaller, larger) if smaller.n_parameters < larger.n_parameters else None
    same = (set(own.candidate.formula.random), own.candidate.residual) == (
        set(other.candidate.formula.random),
        other.candidate.residual,
    )
    if overlap is None or not (same or covariance_within(smaller.model, larger.model)):
        return {"note": "not nested, so there is no test"}
    row: dict[str, Any] = dict(zip(("chi_sq", "df", "p"), likelihood_ratio(context, larger, smaller)))
    if same or (own.n_covariance_parameters == other.n_covariance_parameters):
        full = context.refit(
            larger.candidate, context.settings.method == "reml", context.fitted if larger is own else larger
        )
        L, design = null_space(overlap), larger.design
        on_columns, lengths = L @ design.T, design.lengths[design.kept]
        L = np.linalg.solve(on_columns[:, pivots(on_columns / lengths)], L)  # each dropped coefficient is one row
        rhs = L @ larger.model.inner(larger.y - smaller.y)
        row |= zip(("f", "num_df", "den_df", "p_f"), full.tester.f_test(L, rhs))
    if runs and not np.isnan(row["chi_sq"]):
        sampler = Sampler(smaller.model, smaller.fit.beta, smaller.fit.theta)
        pair = (
            _Refit(smaller.fit.plan, smaller.fit.theta, 0.0),
            _Refit(larger.fit.plan, larger.fit.theta, larger.y - smaller.y),
        )
        constant = (smaller.minus2loglik - smaller.fit.value) - (larger.minus2loglik - larger.fit.value)
        draw = partial(_replicate, sampler, pair, smaller.fit.reml, context.settings.seed)
        statistics = context.replicate(draw, runs, 2, f"bootstrap for '{name}'") + constant
        if len(statistics):
            row["p_bootstrap"] = (1 + int((np.maximum(statistics, 0) >= row["chi_sq"] - 1e-7).sum())) / (
                1 + len(statistics)
            )
    return row


class _Refit(NamedTuple):
    plan: Plan
    start: Array
    shift: Array | float


def _replicate(sampler: Sampler, pair: tuple[_Refit, _Refit], reml: bool, seed: int, index: int) -> Array | None:
    y = sampler.draw(generator(seed, index))
    try:
        smaller, larger = (fit_plan(plan, y + shift, reml, start).value for plan, start, shift in pair)
    except FitError:
        return None
    return np.array([smaller - larger])
