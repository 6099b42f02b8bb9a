"""The columns that a spec names, and the part that each plays."""

from collections.abc import Iterable, Iterator, Sequence

from lmmcli.analyses.registry import ANALYSES
from lmmcli.analyses.requests import ColumnUse
from lmmcli.dataset.table import Dataset
from lmmcli.design.residual.patterns import PatternOptions
from lmmcli.errors import located
from lmmcli.formula.terms import Formula
from lmmcli.models.distribution import Distribution
from lmmcli.spec.model import Spec


def model_columns(spec: Spec, header: Sequence[str]) -> list[ColumnUse]:
    """Return the columns in which a row needs a value, so that all models and analyses of a spec use the same rows."""
    uses: list[ColumnUse] = []
    for formula, pattern, distribution in spec.attempts():
        uses += [use.under("formula") for use in _formula_columns(formula.resolved(header))]
        uses += [use.under("residual") for use in _pattern_columns(pattern)]
        uses += _side_columns(distribution.in_data(header, ()))
    if isinstance(spec.trials, str):
        uses.append(ColumnUse(spec.trials, ("trials",)))
    for name, alternatives in spec.alternatives().items():
        for formula, pattern, distribution in alternatives:
            of_sides = _side_columns(distribution.in_data(header, ()))
            for use in [*_formula_columns(formula.resolved(header)), *_pattern_columns(pattern), *of_sides]:
                uses.append(use._replace(key=("analyses", name, "models")))
    if spec.weights:
        uses.append(ColumnUse(spec.weights, ("weights",)))
    if spec.standard_errors != "model":
        uses += [ColumnUse(name, ("cluster",), is_group=True) for name in spec.cluster]
    for name, options in spec.chosen_analyses().items():
        if columns := ANALYSES[name].columns:
            uses += [use.under("analyses", name) for use in columns(options)]
    return uses


def _formula_columns(formula: Formula) -> Iterator[ColumnUse]:
    groups = [variable for term in formula.random for variable in (*term.group, term.by) if variable]
    for variable in formula.variables():
        is_group = variable in groups and variable.node.kind == "name"
        for name in variable.names:
            yield ColumnUse(name, (), is_group)


def _side_columns(distribution: Distribution) -> list[ColumnUse]:
    return [
        ColumnUse(name, (side,))
        for side, effects in distribution.formulas
        for variable in effects.variables()
        for name in variable.names
    ]


def _pattern_columns(pattern: PatternOptions) -> list[ColumnUse]:
    return [ColumnUse(column.name, column.key, column.is_group) for column in pattern.columns()]


def other_columns(spec: Spec) -> list[ColumnUse]:
    """Return the columns that must exist, although no model needs them."""
    uses = [ColumnUse(name, ("by",), is_group=True) for name in spec.by]
    if spec.pool:
        uses.append(ColumnUse(spec.pool, ("pool",), is_group=True))
    uses += [ColumnUse(name, ("cluster",)) for name in spec.cluster]
    uses += [ColumnUse(name, ("factors", name)) for name in spec.factor_options]
    for imputed, groups in spec.data_options.impute.items():
        uses += [ColumnUse(name, ("data", "impute")) for name in (imputed, *groups)]
    return uses


def require_columns(data: Dataset, uses: Iterable[ColumnUse]) -> None:
    for use in uses:
        with located(*use.key):
            data.position(use.name)
