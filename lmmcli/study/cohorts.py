"""Which results are fitted together, and the rows that they have in common.

The cohorts follow from the spec and the data alone. So do the last digits of each result, whatever `--jobs` is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.needs import with_need
from lmmcli.arrays import Array, combine, rank_within, representatives, slices
from lmmcli.design.frame import Variables
from lmmcli.engine.gaussian.cohort.plan import cohort_size
from lmmcli.families.registry import FAMILIES
from lmmcli.formula.functions import LEARNERS
from lmmcli.models.needs import Need
from lmmcli.study.study import Study

_FEWEST_MEMBERS = 8  # fewer are as quick one by one
_MOST_PADDING = 2.0  # the layout's rows over those of a typical member


class CohortRows(NamedTuple):
    rows: Array  # of the data, ascending: one for each row of the design that any member has
    places: list[Array]  # where each member's rows stand among those


def cohorts_of(study: Study) -> list[range]:
    """Return the ranges of results to fit together.

    Each is the responses of one group, or else the groups of one response.
    """
    if not _suits_cohorts(study):
        return []
    n_groups = len(study.groups)
    results = range(len(study))
    if len(study.responses) >= _FEWEST_MEMBERS:
        kinds = [(results[i::n_groups], len(group.rows)) for i, group in enumerate(study.groups)]
    elif study.reads_groups_apart or _learns_from_rows(study):
        return []
    else:
        n_rows = max(len(group.rows) for group in study.groups)
        kinds = [(results[some], n_rows) for some in slices(len(study), n_groups)]
    cohorts = [kind[some] for kind, n in kinds for some in slices(len(kind), cohort_size(n))]
    return [cohort for cohort in cohorts if len(cohort) >= _FEWEST_MEMBERS]


def _suits_cohorts(study: Study) -> bool:
    """Return whether results can be fitted in cohorts, as far as the spec can tell. The engine judges the model."""
    spec, pattern = study.spec, study.attempts[0].residual
    if (
        spec.pool
        or spec.hold
        or spec.needs_units
        or spec.optimizer != "newton"
        or spec.family not in ("gaussian", *FAMILIES)
    ):
        return False
    if pattern.correlated or pattern.columns() or not pattern.is_simple:
        return False
    return not with_need(study.analyses, Need.ONE_RESPONSE)


def _learns_from_rows(study: Study) -> bool:
    """Return whether a centre or a basis would differ between groups."""
    formula = study.attempts[0].formula
    effects = [formula.fixed, *(term.effects for term in formula.random)]
    variables = [variable for part in effects for variable in part.variables()]
    variables += [*formula.offsets, *study.attempts[0].distribution.variables()]
    nodes = [node for variable in variables for node in variable.node.walk()]
    return any(node.is_call(*LEARNERS) for node in nodes)


def common_layout(
    study: Study, variables: Variables, members: Sequence[Array], in_one_group: bool
) -> CohortRows | None:
    """Return the rows of one design that holds each member's rows, or None if they have too little in common.

    Rows of different groups stand for the same row of the design if all the model's columns agree in them.
    """
    rows = np.concatenate(members)
    if in_one_group:
        codes, size = combine([(np.zeros_like(rows), 1), (rows, len(variables.data))])
    else:
        points = combine([(np.zeros_like(rows), 1), *(_codes(variables, name, rows) for name in study.needed)])
        member = np.repeat(np.arange(len(members)), [len(own) for own in members])
        repeats = rank_within(*combine([(member, len(members)), points]))
        codes, size = combine([points, (repeats, int(repeats.max()) + 1)])
    if size > _MOST_PADDING * np.median([len(own) for own in members]):
        return None
    layout_rows, places = np.unique(rows[representatives(codes, size)], return_inverse=True)
    return CohortRows(layout_rows, np.split(places[codes], np.cumsum([len(own) for own in members])[:-1]))


def _codes(variables: Variables, name: str, rows: Array) -> tuple[Array, int]:
    """Return codes for a column's distinct values on these rows, and their number.

    The formula may use one column both as numbers and as a factor.
    """
    if variables.is_factor(name):
        factor = variables.factor(name)
        return factor.codes[rows], factor.size
    values, codes = np.unique(variables.data.column(name).numbers(rows), return_inverse=True)
    return codes, len(values)
