"""The keys under `analyses`, in the order in which they run. A new analysis is a module and one entry here."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args, get_origin

from msgspec import structs

from lmmcli.analyses import summary
from lmmcli.analyses.checks import diagnostics, residuals
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means import anova, contrasts, differences, lsmeans
from lmmcli.analyses.requests import ColumnUse
from lmmcli.analyses.selection import compare, step
from lmmcli.analyses.uncertainty import confint, matrices, simulate
from lmmcli.analyses.variances import random_effects, ranova, variance_f
from lmmcli.formula.syntax import Node
from lmmcli.models.fitted import Candidate
from lmmcli.tables import Declaration, Tables


class Analysis(NamedTuple):
    options: Any  # the type of its key's value
    run: Callable[[Context, Any], Tables]
    tables: tuple[Declaration, ...]  # those that `run` returns
    validate: Callable[[Outline, Any], None] | None = None  # raises SpecError, before anything is fitted
    default: bool = False
    columns: Callable[[Any], list[ColumnUse]] | None = None  # that its options name; a row needs a value in each
    # The other models that its options name, given the spec's model and left side. Their columns are needed too.
    alternatives: Callable[[Any, Candidate, Node | None], list[Candidate]] | None = None
    configure: Callable[[Context, Any], None] | None = None  # what it sets for all analyses, before any runs
    selects: bool = False  # it runs before the summary, and may adopt another model
    refits: bool = False  # it compares likelihoods, or fits simulated data
    splits_variance: bool = False  # it needs G and R apart, and not just V

    def plain_options(self) -> Any:
        """What `true` stands for: the defaults, or every choice. None if some option has no default."""
        item = get_args(self.options)[0] if get_origin(self.options) is tuple else self.options
        if get_origin(item) is Literal:
            return get_args(item)
        return None if any(field.required for field in structs.fields(item)) else item()


ANALYSES = {
    "step": Analysis(
        step.StepOptions, step.run, (step.STEP_RANDOM, step.STEP_FIXED), step.validate, selects=True, refits=True
    ),
    "anova": Analysis(anova.AnovaOptions, anova.run, (anova.ANOVA,), anova.validate, default=True),
    "lsmeans": Analysis(lsmeans.LsmeansOptions, lsmeans.run, (lsmeans.LSMEANS,), lsmeans.validate, default=True),
    "differences": Analysis(
        tuple[differences.DifferenceOptions, ...],
        differences.run,
        (differences.DIFFERENCES, differences.SLICES),
        differences.validate,
    ),
    "contrasts": Analysis(
        tuple[contrasts.ContrastOptions, ...], contrasts.run, (contrasts.CONTRASTS,), contrasts.validate
    ),
    "ranova": Analysis(ranova.RanovaOptions, ranova.run, (ranova.RANOVA,), refits=True),
    "variance_f": Analysis(variance_f.VarianceFOptions, variance_f.run, (variance_f.VARIANCE_F,)),
    "compare": Analysis(
        compare.CompareOptions,
        compare.run,
        (compare.COMPARE,),
        compare.validate,
        alternatives=compare.alternatives,
        refits=True,
    ),
    "confint": Analysis(confint.ConfintOptions, confint.run, (confint.CONFINT,), refits=True, splits_variance=True),
    "simulate": Analysis(
        simulate.SimulateOptions, simulate.run, (simulate.SIMULATION,), simulate.validate, refits=True
    ),
    "random_effects": Analysis(
        random_effects.RandomEffectsOptions, random_effects.run, (random_effects.RANDOM_EFFECTS,), splits_variance=True
    ),
    "diagnostics": Analysis(
        diagnostics.DiagnosticsOptions,
        diagnostics.run,
        (diagnostics.DIAGNOSTICS, diagnostics.RESIDUAL_SUMMARY),
        default=True,
        splits_variance=True,
    ),
    "residuals": Analysis(
        residuals.ResidualsOptions,
        residuals.run,
        (residuals.RESIDUALS, residuals.SUBJECTS),
        columns=residuals.columns,
        configure=residuals.configure,
        splits_variance=True,
    ),
    "matrices": Analysis(tuple[matrices.Matrix, ...], matrices.run, (matrices.MATRICES,), configure=matrices.configure),
}

# The tables that every result has, and then all that one can have, in the order in which they are written.
BASIC_TABLES = (summary.FIT, summary.VARIABLES, summary.VARIANCE, summary.COEFFICIENTS)
RESULT_TABLES = {table.name: table for table in BASIC_TABLES}
RESULT_TABLES |= {table.name: table for analysis in ANALYSES.values() for table in analysis.tables}
