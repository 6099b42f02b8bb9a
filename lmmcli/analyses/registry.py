"""The keys under `analyses`, in the order in which they run. A new analysis is a module and one entry here."""

from collections.abc import Iterable, Mapping
from typing import Any

from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.requests import FileUse
from lmmcli.analyses.summary.tables import COEFFICIENTS, FAMILY_PARAMETERS, FIT, VARIABLES, VARIANCE
from lmmcli.registry import Registry

ANALYSES: Registry[Analysis] = Registry(
    "lmmcli.analyses",
    {
        "step": "selection.step:ANALYSIS",
        "describe": "describe:ANALYSIS",
        "anova": "means.anova:ANALYSIS",
        "lsmeans": "means.lsmeans:ANALYSIS",
        "differences": "means.differences:ANALYSIS",
        "contrasts": "means.contrasts:ANALYSIS",
        "predict": "predictions.predict:ANALYSIS",
        "sensitivity": "dropout.sensitivity:ANALYSIS",
        "ranova": "variances.ranova:ANALYSIS",
        "variance_f": "variances.variance_f:ANALYSIS",
        "derived": "variances.derived:ANALYSIS",
        "heritability": "variances.heritability:ANALYSIS",
        "loadings": "breeding.loadings:ANALYSIS",
        "scaling": "sensory.scaling:ANALYSIS",
        "panel": "sensory.panel:ANALYSIS",
        "map": "sensory.product_map:ANALYSIS",
        "compare": "selection.compare:ANALYSIS",
        "confint": "uncertainty.confint:ANALYSIS",
        "simulate": "uncertainty.simulate:ANALYSIS",
        "power": "uncertainty.power:ANALYSIS",
        "random_effects": "variances.random_effects:ANALYSIS",
        "diagnostics": "checks.diagnostics:ANALYSIS",
        "residuals": "checks.residuals:ANALYSIS",
        "matrices": "uncertainty.matrices:ANALYSIS",
    },
)
BY_DEFAULT = ("anova", "lsmeans", "diagnostics")  # these run unless the spec turns them off

BASIC_TABLES = (FIT, VARIABLES, VARIANCE, COEFFICIENTS, FAMILY_PARAMETERS)  # no analysis is needed for these


def result_tables(analyses: Iterable[str]) -> list[str]:
    """Return the names of the tables that a result of these analyses can have, in the order of their writing."""
    return [table.name for table in BASIC_TABLES] + [table.name for name in analyses for table in ANALYSES[name].tables]


def named_files(chosen: Mapping[str, Any]) -> list[FileUse]:
    """Return the tables that these analyses read beside the data, given the options of each."""
    uses = []
    for name, options in chosen.items():
        if files := ANALYSES[name].files:
            uses += [use._replace(key=("analyses", name, *use.key)) for use in files(options)]
    return uses
