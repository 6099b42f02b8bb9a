"""Step-down selection: random terms first, then fixed ones."""

from typing import Any, Literal, NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.requests import find_term, located
from lmmcli.analyses.variances.ranova import compare_reduced, reductions
from lmmcli.design.hypotheses import hypotheses
from lmmcli.errors import SpecError, suggestion
from lmmcli.formula.terms import Term, parse_formula, term_label
from lmmcli.models.fitted import Candidate, Fitted
from lmmcli.options import Options, Probability
from lmmcli.tables import F_TEST, Declaration, Tables

STEP_RANDOM = Declaration(
    name="step_random",
    title="Step-down of random terms (likelihood ratio tests)",
    keys=("group", "term"),
    values=("kept", "step", "chi_sq", "df", "p", "aic", "bic"),
    adjusted_across=False,
)
STEP_FIXED = Declaration(
    name="step_fixed",
    title="Step-down of fixed terms ({ddf})",
    keys=("term",),
    values=("kept", "step", *F_TEST, "aic", "bic"),
    adjusted_across=False,
)


class StepOptions(Options, frozen=True, kw_only=True):
    """Remove terms one at a time. All other tables then describe the final model."""

    alpha_random: Probability = 0.1
    alpha_fixed: Probability = 0.05
    reduce_random: bool = True
    reduce_fixed: bool = True
    keep: tuple[str, ...] = ()
    criterion: Literal["p", "aic", "bic"] = "p"


class _Choice(NamedTuple):
    """One term that could go."""

    keys: tuple[str, ...]
    tests: tuple[Any, ...]  # ending in p
    criteria: tuple[float, float]  # AIC and BIC without the term
    order: int
    protected: bool
    candidate: Candidate
    reduced: Fitted | None


_Key = tuple[frozenset[str], frozenset[str]]  # of a random effect: its group and its term


def _key(group: Term, term: Term) -> _Key:
    return frozenset(v.label.casefold() for v in group), frozenset(v.label.casefold() for v in term)


def _kept(outline: Outline, options: StepOptions) -> tuple[set[Term], set[_Key]]:
    formula, fixed, random = outline.original.formula, set(), set()
    present = {
        _key(t.group, term) for t in formula.random for term in [()] * t.effects.intercept + list(t.effects.terms)
    }
    for position, text in enumerate(options.keep):
        with located("keep", position):
            if "|" not in text:
                fixed.add(find_term(outline, text))
                continue
            named = parse_formula(f"~ {text if text.strip().endswith(')') else f'({text})'}")[1]
            named = named.resolved(outline.frame.variables.data.names)
            keys = {
                _key(t.group, term) for t in named.random for term in [()] * t.effects.intercept + list(t.effects.terms)
            }
            if not keys <= present:
                cure = suggestion(text, [term.code() for term in formula.random], "random terms")
                raise SpecError(f"{text} is not in the model. {cure}")
            random |= keys
    return fixed, random


def validate(outline: Outline, options: StepOptions) -> None:
    _kept(outline, options)


def run(context: Context, options: StepOptions) -> Tables:
    fixed, random = _kept(context, options)
    by_p, reml = options.criterion == "p", context.settings.method == "reml"
    current = context.refit(context.candidate, reml or not by_p)
    tables = {}
    for table, alpha, reduce in (
        (STEP_RANDOM, options.alpha_random, options.reduce_random),
        (STEP_FIXED, options.alpha_fixed, options.reduce_fixed),
    ):
        if table is STEP_FIXED:
            current = context.refit(current.candidate, reml, current)
        rows: list[tuple[Any, ...]] = []
        while True:
            if table is STEP_RANDOM:
                choices, base = _random_choices(context, current, random), current
            else:
                base = current if by_p else context.refit(current.candidate, False, current)
                choices = _fixed_choices(context, current, None if by_p else base, fixed)
            worst = _worst(choices, base, options.criterion, alpha) if reduce else None
            if worst is None:
                break
            rows.append((*worst.keys, False, len(rows) + 1, *worst.tests, *worst.criteria))
            current = context.refit(worst.candidate, current.fit.reml, worst.reduced or current)
        tables[table.name] = table.from_rows(rows + [(*c.keys, True, None, *c.tests, *c.criteria) for c in choices])
    context.adopt(current)
    return tables


def _worst(choices: list[_Choice], base: Fitted, criterion: str, alpha: float) -> _Choice | None:
    """Ties go to the higher-order term, then the later one. A term with nothing to test goes first."""

    def excess(choice: _Choice) -> float:
        if choice.tests[1] == 0 and (len(choice.keys) == 1 or choice.reduced):
            return np.inf
        if criterion == "p":
            return choice.tests[-1] - alpha
        return base.criteria()[criterion] - choice.criteria[criterion == "bic"]

    removable = [choice for choice in choices if not choice.protected and excess(choice) > 0]
    most = max(map(excess, removable), default=0)
    return max((c for c in reversed(removable) if excess(c) >= most - 1e-9), key=lambda c: c.order, default=None)


def _random_choices(context: Context, current: Fitted, kept: set[_Key]) -> list[_Choice]:
    choices, own = [], current.criteria()
    for reduction in reductions(current):
        (chi_sq, df, p), reduced = compare_reduced(context, current, reduction)
        criteria = own["aic"] + chi_sq - 2 * df, own["bic"] + chi_sq - df * float(np.log(current.model.n))
        order, protected = (
            len(reduction.owner.group) + len(reduction.term),
            _key(reduction.owner.group, reduction.term) in kept,
        )
        choices.append(
            _Choice(reduction.keys, (chi_sq, df, p), criteria, order, protected, reduction.candidate, reduced)
        )
    return choices


def _fixed_choices(context: Context, current: Fitted, by_ml: Fitted | None, kept: set[Term]) -> list[_Choice]:
    choices, fixed, rows = [], current.candidate.formula.fixed, hypotheses(current.design, 3)
    for term in fixed.outermost():
        candidate, criteria = current.candidate.with_fixed(current.design.coding.without(term)), (np.nan, np.nan)
        last = candidate.formula.fixed.empty  # a model needs some fixed effect
        if by_ml and not last:
            found = context.refit(candidate, near=by_ml).criteria()
            criteria = found["aic"], found["bic"]
        test = current.tester.f_test(rows[term])[:4]
        choices.append(_Choice((term_label(term),), test, criteria, len(term), last or term in kept, candidate, None))
    return choices
