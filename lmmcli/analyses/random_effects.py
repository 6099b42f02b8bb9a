"""Predicted random effects."""

import numpy as np
from scipy import special

from lmmcli.analyses.context import Context
from lmmcli.analyses.measures import Measures
from lmmcli.options import Options
from lmmcli.tables import COLUMNS, Table, Tables, concat, repeated


class RandomEffectsOptions(Options, frozen=True, kw_only=True):
    """The predicted effect of each group, with prediction limits."""


def run(context: Context, options: RandomEffectsOptions) -> Tables:
    measures, design, tables = context.shared(Measures), context.design, list[Table]()
    fixed = dict(zip(design.names, design.coefficients @ context.fitted.fit.beta))
    z = special.ndtri(0.5 + context.settings.confidence / 2)
    for effect, *columns in measures.predictions:
        levels = measures.level_labels(effect)
        for name, estimate, conditional, error, _ in zip(effect.names, *columns):
            # Beside a fixed intercept, a fixed f[B] is a difference and a random one without an intercept is a mean.
            comparable = "[" not in name or effect.term.effects.intercept == design.effects.intercept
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
                    "coefficient": estimate + (fixed.get(name, 0.0) if comparable else np.nan),
                }
            )
    return {"random_effects": concat(tables, COLUMNS["random_effects"])}
