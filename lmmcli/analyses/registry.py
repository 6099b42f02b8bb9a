"""The keys under `analyses`, in the order in which they run. A new analysis is a module and one entry here."""

from collections.abc import Callable, Mapping
from types import UnionType
from typing import Any, Literal, NamedTuple, get_args, get_origin

from msgspec import structs

from lmmcli.analyses.checks import diagnostics, residuals
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means import anova, contrasts
from lmmcli.analyses.means.differences import tables as differences
from lmmcli.analyses.means.lsmeans import tables as lsmeans
from lmmcli.analyses.predictions import predict
from lmmcli.analyses.requests import ColumnUse, FileUse
from lmmcli.analyses.selection import compare, step
from lmmcli.analyses.summary import tables as summary
from lmmcli.analyses.uncertainty import confint, matrices, power, simulate
from lmmcli.analyses.variances import derived, heritability, random_effects, ranova, scaling, variance_f
from lmmcli.formula.syntax import Node
from lmmcli.models.candidate import Candidate
from lmmcli.tables import Declaration, Tables


class Analysis(NamedTuple):
    options: Any  # the type of its key's value
    run: Callable[[Context, Any], Tables]
    tables: tuple[Declaration, ...]  # those that `run` returns
    validate: Callable[[Outline, Any], None] | None = None  # raises SpecError, before anything is fitted
    default: bool = False  # it runs unless the spec turns it off
    columns: Callable[[Any], list[ColumnUse]] | None = None  # that its options name; a row needs a value in each
    files: Callable[[Any], list[FileUse]] | None = None  # that its options name; `Outline.files` then has them
    # The other models that its options name, given the spec's model and left side. Their columns are needed too.
    alternatives: Callable[[Any, Candidate, Node | None], list[Candidate]] | None = None
    configure: Callable[[Context, Any], None] | None = None  # what it sets for all analyses, before any runs
    selects: bool = False  # it runs before the summary, and may adopt another model
    refits: bool = False  # it compares likelihoods, or fits simulated data
    splits_variance: bool = False  # it needs G and R apart, and not just V
    pools: bool = False  # all its numbers come from the tester, so it can run on imputed copies
    suits_cohorts: Callable[[Any], bool] = lambda options: False  # with these options it can run on a `CohortContext`

    def plain_options(self) -> Any:
        """What `true` stands for: the defaults, or every choice. None if some option has no default."""
        is_one_or_more = get_origin(self.options) in (tuple, UnionType)
        item = get_args(self.options)[0] if is_one_or_more else self.options
        if get_origin(item) is dict:
            return None
        if get_origin(item) is Literal:
            return get_args(item)
        if any(field.required for field in structs.fields(item)):
            return None
        return (item(),) if get_origin(self.options) is tuple else item()


ANALYSES = {
    "step": Analysis(
        options=step.StepOptions,
        run=step.run,
        tables=(step.STEP_RANDOM, step.STEP_FIXED),
        validate=step.validate,
        selects=True,
        refits=True,
    ),
    "anova": Analysis(
        options=anova.AnovaOptions,
        run=anova.run,
        tables=(anova.ANOVA,),
        validate=anova.validate,
        suits_cohorts=anova.suits_cohorts,
        pools=True,
        default=True,
    ),
    "lsmeans": Analysis(
        options=lsmeans.Requests,
        run=lsmeans.run,
        tables=(lsmeans.LSMEANS, lsmeans.SED),
        validate=lsmeans.validate,
        suits_cohorts=lsmeans.suits_cohorts,
        pools=True,
        default=True,
    ),
    "differences": Analysis(
        options=tuple[differences.DifferenceOptions, ...],
        run=differences.run,
        tables=(differences.DIFFERENCES, differences.SLICES),
        validate=differences.validate,
        suits_cohorts=differences.suits_cohorts,
        pools=True,
    ),
    "contrasts": Analysis(
        options=tuple[contrasts.ContrastOptions, ...],
        run=contrasts.run,
        tables=(contrasts.CONTRASTS,),
        validate=contrasts.validate,
        suits_cohorts=contrasts.suits_cohorts,
        pools=True,
    ),
    "predict": Analysis(
        options=predict.Requests,
        run=predict.run,
        tables=(predict.PREDICTIONS,),
        validate=predict.validate,
        files=predict.files,
        pools=True,
    ),
    "ranova": Analysis(
        options=ranova.RanovaOptions,
        run=ranova.run,
        tables=(ranova.RANOVA,),
        refits=True,
    ),
    "variance_f": Analysis(
        options=variance_f.VarianceFOptions,
        run=variance_f.run,
        tables=(variance_f.VARIANCE_F,),
    ),
    "derived": Analysis(
        options=derived.DerivedOptions,
        run=derived.run,
        tables=(derived.DERIVED,),
        validate=derived.validate,
    ),
    "heritability": Analysis(
        options=heritability.HeritabilityOptions,
        run=heritability.run,
        tables=(heritability.HERITABILITY,),
        validate=heritability.validate,
        splits_variance=True,
    ),
    "scaling": Analysis(
        options=scaling.ScalingOptions,
        run=scaling.run,
        tables=(scaling.SCALING, scaling.SCALING_SLOPES),
        validate=scaling.validate,
        columns=scaling.columns,
    ),
    "compare": Analysis(
        options=compare.CompareOptions,
        run=compare.run,
        tables=(compare.COMPARE,),
        validate=compare.validate,
        alternatives=compare.alternatives,
        refits=True,
    ),
    "confint": Analysis(
        options=confint.ConfintOptions,
        run=confint.run,
        tables=(confint.CONFINT,),
        refits=True,
        splits_variance=True,
    ),
    "simulate": Analysis(
        options=simulate.SimulateOptions,
        run=simulate.run,
        tables=(simulate.SIMULATION,),
        validate=simulate.validate,
        refits=True,
    ),
    "power": Analysis(
        options=power.PowerOptions,
        run=power.run,
        tables=(power.POWER,),
        validate=power.validate,
        columns=power.columns,
    ),
    "random_effects": Analysis(
        options=random_effects.RandomEffectsOptions,
        run=random_effects.run,
        tables=(random_effects.RANDOM_EFFECTS,),
        splits_variance=True,
    ),
    "diagnostics": Analysis(
        options=diagnostics.DiagnosticsOptions,
        run=diagnostics.run,
        tables=(diagnostics.DIAGNOSTICS, diagnostics.RESIDUAL_SUMMARY),
        suits_cohorts=lambda options: True,
        default=True,
        splits_variance=True,
    ),
    "residuals": Analysis(
        options=residuals.ResidualsOptions,
        run=residuals.run,
        tables=(residuals.RESIDUALS, residuals.SUBJECTS),
        columns=residuals.columns,
        configure=residuals.configure,
        splits_variance=True,
    ),
    "matrices": Analysis(
        options=tuple[matrices.Matrix, ...],
        run=matrices.run,
        tables=(matrices.MATRICES,),
        configure=matrices.configure,
    ),
}

# The tables that every result has, and then all that one can have, in the order in which they are written.
BASIC_TABLES = (summary.FIT, summary.VARIABLES, summary.VARIANCE, summary.COEFFICIENTS)
RESULT_TABLES = {table.name: table for table in BASIC_TABLES}
RESULT_TABLES |= {table.name: table for analysis in ANALYSES.values() for table in analysis.tables}


def named_files(chosen: Mapping[str, Any]) -> list[FileUse]:
    """The tables that these analyses read beside the data, given the options of each."""
    uses = []
    for name, options in chosen.items():
        if files := ANALYSES[name].files:
            uses += [use._replace(key=("analyses", name, *use.key)) for use in files(options)]
    return uses
