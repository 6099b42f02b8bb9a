"""Warnings that a column was not read as the user meant it."""

from collections.abc import Iterator, Sequence
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from lmmcli.analyses.context import Outline
from lmmcli.analyses.notices.codes import FEW_CODES, codes_as_covariate
from lmmcli.analyses.roles import IN_A_TERM, roles
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.suspects import date_levels, level_notices, non_answers
from lmmcli.design.frame import Frame, Variables
from lmmcli.errors import Notice
from lmmcli.formula.syntax import backticked
from lmmcli.formula.terms import Variable

_SUMMARY_LABELS = {"total", "totals", "grand total", "sum", "mean", "average", "overall"}
_REMEMBERED: WeakKeyDictionary[Variables, dict[object, tuple[Sequence[str], list[Notice]]]] = WeakKeyDictionary()


def reading_notices(outline: Outline) -> list[Notice]:
    return outline.designs.once((reading_notices, outline.candidate), partial(_find, outline))


def _find(outline: Outline) -> list[Notice]:
    frame = outline.frame
    first_roles: dict[Variable, str] = {}
    for variable, role in roles(outline.candidate):
        first_roles.setdefault(variable, role)
    in_other_roles = {variable for variable, role in roles(outline.candidate) if role != IN_A_TERM}
    formula = outline.candidate.formula
    in_terms = {*formula.fixed.variables(), *(v for term in formula.random for v in term.effects.variables())}
    notices: list[Notice] = []
    for variable, role in first_roles.items():
        value = frame.value(variable)
        name = variable.names[0]
        if isinstance(value, Factor):
            notices += _summary_row(frame, name, value)
            if variable.node.kind == "name" and variable in in_terms:
                notices += _read_as_factor(frame.variables, name, value)
            may_be_trend = variable.node.kind == "name" and variable not in in_other_roles
            notices += _level_notices(frame.variables, name, value.levels, may_be_trend)
        elif role == IN_A_TERM and variable.node.kind == "name":
            notices += codes_as_covariate(frame, name, value[0])
        if not isinstance(value, Factor):
            for name in variable.names:
                notices += non_answers(frame.variables.data.column(name), frame.rows)
    return list(dict.fromkeys(notices))


def _read_as_factor(variables: Variables, name: str, factor: Factor) -> Iterator[Notice]:
    is_only_a_group = variables.data.position(name) in variables.only_groups
    if is_only_a_group and factor.size > FEW_CODES and not variables.data.column(name).holds_levels():
        message = (
            f"'{name}' holds numbers, but is fitted as a factor with {factor.size:,} levels, since it is also a group. "
            f"For a trend, write I({backticked(name)}) wherever it is no group. If levels are meant, add "
            f"`factors: [{name}]`."
        )
        yield Notice("read_as_factor", message)


def _level_notices(variables: Variables, name: str, levels: Sequence[str], may_be_trend: bool) -> list[Notice]:
    """Return the warnings about a column's levels.

    Most results have the same levels, so the last warnings of each column are remembered.
    """
    remembered = _REMEMBERED.setdefault(variables, {})
    last_levels, notices = remembered.get((name, may_be_trend), (None, []))
    if levels != last_levels:
        notices = level_notices(variables.data.column(name), levels, variables.options(name))
        if may_be_trend and variables.data.position(name) not in variables.declared:
            notices += date_levels(name, levels, variables.data.options.dates)
        remembered[name, may_be_trend] = levels, notices
    return notices


def _summary_row(frame: Frame, name: str, factor: Factor) -> Iterator[Notice]:
    last_code = factor.codes[-1]
    label = factor.levels[last_code]
    if label.casefold().rstrip(":") in _SUMMARY_LABELS and np.count_nonzero(factor.codes == last_code) == 1:
        message = (
            f"'{name}' is '{label}' on {frame.place(-1)} alone, and that row is fitted as data. If it sums up "
            f'the others, leave it out with `filter: {backticked(name)} != "{label}"`.'
        )
        yield Notice("summary_row", message)
