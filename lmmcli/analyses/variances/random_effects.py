"""Predicted random effects."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context
from lmmcli.design.coding import Coding, coding_of
from lmmcli.formula.terms import Effects
from lmmcli.options import Options
from lmmcli.tables import Declaration, Table, Tables, concat, repeated

RANDOM_EFFECTS = Declaration(
    name="random_effects",
    title="Predicted random effects ({limits})",
    keys=("group", "stratum", "level", "term"),
    values=("estimate", "cond_sd", "std_error", "lower", "upper", "coefficient"),
)


class RandomEffectsOptions(Options, frozen=True, kw_only=True):
    """The predicted effect of each group, with prediction limits."""


def _fixed_parts(context: Context, effects: Effects) -> dict[str, float]:
    """For each random column, the coefficient of the same fixed column, however its term is spelt.

    It is 0 if the fixed effects lack the term, and NaN if they code it otherwise: f[B] may be a difference or a mean.
    """
    design = context.design
    beta = dict(zip(design.names, design.coefficients @ context.fitted.fit.beta))

    def columns(coding: Coding) -> Iterator[tuple[str, frozenset[str], frozenset[object]]]:
        for term, where, omitted in coding.blocks:
            labels = [variable.label.casefold() for variable in term]
            for name, parts in zip(coding.names[where], coding.parts[where]):
                levels = (part[len(variable.label) :] for variable, part in zip(term, parts))
                yield name, frozenset(labels), frozenset(zip(labels, levels, omitted))

    fixed = list(columns(design.coding))
    terms, values = {term for _, term, _ in fixed}, {key: beta.get(name, 0.0) for name, _, key in fixed}
    random = columns(coding_of(context.frame, effects, context.settings.coding))
    return {name: values.get(key, np.nan if term in terms else 0.0) for name, term, key in random}


def run(context: Context, options: RandomEffectsOptions) -> Tables:
    measures, tables = context.shared(Measures), list[Table]()
    z = special.ndtri(0.5 + context.settings.confidence / 2)
    for effect, *columns in measures.predictions:
        levels, fixed = measures.level_labels(effect), _fixed_parts(context, effect.term.effects)
        for name, estimate, conditional, error, _ in zip(effect.names, *columns):
            tables.append(
                {
                    **repeated(len(levels), group=effect.group, stratum=effect.stratum),
                    "level": levels,
                    **repeated(len(levels), term=name),
                    "estimate": estimate,
                    "cond_sd": conditional,
                    "std_error": error,
                    "lower": estimate - z * error,
                    "upper": estimate + z * error,
                    "coefficient": estimate + fixed[name],
                }
            )
    return {"random_effects": concat(tables, RANDOM_EFFECTS.columns)}
