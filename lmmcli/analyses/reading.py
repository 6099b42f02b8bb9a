"""Warnings that a column was not read as the user meant it."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.context import Outline
from lmmcli.analyses.roles import IN_A_TERM, roles
from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.suspects import date_levels, level_notices
from lmmcli.design.frame import Frame
from lmmcli.errors import Notice, listing
from lmmcli.formula.syntax import backticked
from lmmcli.formula.terms import Variable

_SUMMARY_LABELS = {"total", "totals", "grand total", "sum", "mean", "average", "overall"}
_FEW_CODES = 5  # so few distinct whole numbers are more often groups than measurements
_GLANCE = 200  # rows that are enough to tell most covariates from codes, without a pass over all


def reading_notices(outline: Outline) -> list[Notice]:
    frame = outline.frame
    first_roles: dict[Variable, str] = {}
    for variable, role in roles(outline.candidate):
        first_roles.setdefault(variable, role)
    in_other_roles = {variable for variable, role in roles(outline.candidate) if role != IN_A_TERM}
    notices: list[Notice] = []
    for variable, role in first_roles.items():
        value = frame.value(variable)
        name = variable.names[0]
        if isinstance(value, Factor):
            notices += _summary_row(frame, name, value)
            notices += level_notices(name, value.levels, frame.variables.options(name))
            is_declared = frame.variables.data.position(name) in frame.variables.declared
            if variable.node.kind == "name" and variable not in in_other_roles and not is_declared:
                notices += date_levels(name, value.levels, frame.variables.data.options.dates)
        elif role == IN_A_TERM and variable.node.kind == "name":
            notices += _codes_as_covariate(frame, name, value[0])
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


def _codes_as_covariate(frame: Frame, name: str, values: Array) -> Iterator[Notice]:
    if sign := _few_whole_numbers(values) or _leading_zeros(frame, name):
        message = (
            f"'{name}' has {sign} and is used as a number, with one slope. If they are codes for groups, add "
            f"`factors: [{name}]`."
        )
        yield Notice("numeric_as_covariate", message)


def _few_whole_numbers(values: Array) -> str | None:
    if len(set(values[:_GLANCE].tolist())) > _FEW_CODES:
        return None
    distinct = np.unique(values)
    if len(distinct) > _FEW_CODES or (distinct != distinct.round()).any():
        return None
    return f"only the values {listing(f'{x:g}' for x in distinct)}"


def _leading_zeros(frame: Frame, name: str) -> str | None:
    text = frame.variables.data.column(name).source.text
    if text is None:
        return None
    cells = text[frame.rows[:_GLANCE]]
    if not np.strings.isdigit(cells).all():
        return None
    padded = cells[np.strings.startswith(cells, b"0") & (np.strings.str_len(cells) > 1)]
    return f"values such as {padded[0].decode()}" if len(padded) else None
