"""The option `at`: values of covariates and levels of factors, in all their combinations."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from msgspec import Meta, defstruct

from lmmcli.analyses.context import Outline
from lmmcli.analyses.requests import find_covariate, find_named_factor, names_constant
from lmmcli.design.frame import Frame
from lmmcli.errors import SpecError, listing, located, suggestion
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Variable
from lmmcli.options import Options

_MOST_POINTS = 10_000  # each needs a pass over the model's terms
_SPAN_DIGITS = 12  # so that a step of 0.1 gives 0.3, and not 0.30000000000000004

if TYPE_CHECKING:
    Span = Any
else:  # `from` cannot be the name of a field in a class statement
    Span = defstruct(
        "Span",
        [("from", float), ("to", float), ("points", Annotated[int, Meta(ge=2, le=_MOST_POINTS)], 11)],
        bases=(Options,),
        module=__name__,
        namespace={"__doc__": "Evenly spaced values of a covariate, with both ends."},
        frozen=True,
        kw_only=True,
    )

Given = tuple[float | str, ...] | Span
At = dict[str, Given]
Value = float | str  # a covariate's number, or a factor's level
Choices = dict[Variable, Sequence[Value]]
Point = dict[Variable, Value]


def find_choices(outline: Outline, at: At, groupings: Sequence[Variable] = ()) -> Choices:
    """Return what `at` gives for each factor, and for each column that the covariates use.

    `groupings` count as factors.
    """
    choices: Choices = {}
    for name, given in at.items():
        if names_constant(outline, name):  # the group settles its value
            continue
        with located("at", name):
            factor = find_named_factor(outline, name, groupings)
            variable = factor or Variable.named(find_covariate(outline, name))
            if variable in choices:
                raise SpecError(f"'{variable.label}' is under `at` twice. Keep one.")
            choices[variable] = chosen_levels(outline.frame, variable, given) if factor else chosen_numbers(name, given)
    return choices


def chosen_numbers(name: str, given: Given) -> list[float]:
    if not isinstance(given, tuple):
        first = getattr(given, "from")
        if not first < given.to:
            raise SpecError("`from` must be less than `to`.")
        decimals = _SPAN_DIGITS - math.floor(math.log10(max(abs(first), abs(given.to))))
        return [round(value, decimals) + 0.0 for value in np.linspace(first, given.to, given.points).tolist()]
    if not given:
        raise SpecError(f"Give at least one value for '{name}'.")
    for value in given:
        if isinstance(value, str):
            raise SpecError(f"'{name}' is a covariate, so it takes numbers, and '{value}' is none.")
    return [float(value) for value in given]


def chosen_levels(frame: Frame, factor: Variable, given: Given) -> list[str]:
    """Return the levels that `at` gives for a factor. They are levels of the file, which these rows may lack."""
    if not isinstance(given, tuple):
        raise SpecError(f"'{factor.label}' is a factor, so it has no values between its levels. List the levels.")
    if not given:
        raise SpecError(f"Give at least one level for '{factor.label}'.")
    levels = levels_in_file(frame, factor)
    return list(dict.fromkeys(_level_of(factor, value, levels) for value in given))


def levels_in_file(frame: Frame, factor: Variable) -> list[str]:
    if is_condition(factor.node):
        return list(frame.factor(factor).levels)
    return list(frame.variables.level_counts(factor.names[0]))


def _level_of(factor: Variable, value: Value, levels: list[str]) -> str:
    """Return the level that a value under `at` names.

    The spec's reader has made a number of whatever looks like one, so 1 also finds the level 1.0 or 01.
    """
    if isinstance(value, str):
        matches = [level for level in levels if level == value]
    else:
        matches = [level for level in levels if number_of(level) == value]
    if len(matches) > 1:
        raise SpecError(f"The levels {listing(matches)} of {factor.label} are the same number. Use `by`, or `recode`.")
    if not matches:
        text = value if isinstance(value, str) else f"{value:.15g}"
        raise SpecError(f"{factor.label} has no level '{text}'. {suggestion(text, levels, 'levels')}")
    return matches[0]


def number_of(level: str) -> float:
    """Return the number that the level spells, or NaN if it is no number."""
    try:
        return float(level)
    except ValueError:
        return math.nan


def points_of(choices: Choices) -> list[Point]:
    """Return each combination of the choices. The first variable varies slowest."""
    if math.prod(len(values) for values in choices.values()) > _MOST_POINTS:
        raise SpecError(f"`at` has more than {_MOST_POINTS:,} combinations of values. Use fewer.", "at")
    return [dict(zip(choices, values)) for values in product(*choices.values())]


def numbers_at(point: Point) -> dict[str, float]:
    """Return the point's numeric values, by the name of the column."""
    return {variable.names[0]: value for variable, value in point.items() if not isinstance(value, str)}


def levels_at(point: Point) -> dict[Variable, str]:
    return {variable: value for variable, value in point.items() if isinstance(value, str)}


def labelled(point: Point) -> dict[str, Value]:
    return {variable.label: value for variable, value in point.items()}


def describe(values: Mapping[str, Value]) -> str | None:
    """Return the values as text such as 'Time=1, Cov=140', or None if there are none."""
    return ", ".join(f"{name}={as_text(value)}" for name, value in values.items()) or None


def as_text(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def name_slice(outline: Outline, values: Mapping[str, Value]) -> str | None:
    """Return the text of `describe` for a table's `by` or `at`, and keep the values for the report."""
    text = describe(values)
    if text:
        outline.slices[text] = dict(values)
    return text
