"""The spec's `hold`: rows of the `variance` table, turned into values of theta."""

import math
from collections.abc import Sequence

import numpy as np

from lmmcli.engine import Model
from lmmcli.errors import SpecError, listing
from lmmcli.models.candidate import HoldOptions
from lmmcli.models.parameters import Label, labels, scalings


def _spelled(label: Label) -> str:
    keys = zip(("group", "stratum", "term", "term2"), label.keys)
    return "{" + ", ".join(f"{key}: {value}" for key, value in keys if value is not None) + "}"


def _matches(hold: HoldOptions, names: list[Label]) -> list[int]:
    """The rows that have its keys. Among several, a row that has no further keys is the one that is meant."""
    given = (hold.group, hold.stratum, hold.term, hold.term2)
    found = [
        i
        for i, label in enumerate(names)
        if all(wanted is None or wanted == actual for wanted, actual in zip(given, label.keys))
    ]
    exact = [i for i in found if names[i].keys == given]
    without_term2 = [i for i in found if names[i].term == hold.term and names[i].term2 is None]
    return exact or without_term2 or found


def held_rows(model: Model, holds: Sequence[HoldOptions]) -> dict[int, int]:
    """Return the number of the hold at each held position in theta. A hold that matches no row is passed over."""
    names = labels(model)
    rows: dict[int, int] = {}
    for number, hold in enumerate(holds):
        found = _matches(hold, names)
        if len(found) > 1:
            choices = listing((_spelled(names[i]) for i in found), 8)
            message = f"This matches {len(found)} rows of the `variance` table. Single one out: {choices}."
            raise SpecError(message, "hold", number)
        if found and rows.setdefault(found[0], number) != number:
            raise SpecError(f"{names[found[0]]} is held twice. Keep one.", "hold", number)
    return rows


def require_rows(model: Model, holds: Sequence[HoldOptions]) -> None:
    """Raise unless each hold matches a row of the spec's own model. Those that `ranova` fits may lack one."""
    matched = set(held_rows(model, holds).values()) if holds else set()
    for number in set(range(len(holds))) - matched:
        choices = listing(map(_spelled, labels(model)), 12)
        raise SpecError(f"This matches no row of the `variance` table. Its rows are: {choices}.", "hold", number)


def held_values(model: Model, holds: Sequence[HoldOptions], weight_unit: float) -> dict[int, float]:
    """theta at each held position, for a model whose held structures were built `holdable`."""
    names = labels(model)
    scales = np.concatenate([scaling.diagonal() for scaling in scalings(model, weight_unit)])
    values = {}
    for position, number in held_rows(model, holds).items():
        parameter, given = model.space.parameters[position], holds[number].value
        shown = abs(given) ** parameter.lag * np.sign(given) if parameter.lag else given
        value = parameter.display.parameter_for(shown) / float(scales[position])
        if not _is_allowed(model, position, value):
            raise SpecError(f"{names[position]} cannot be {given:g}. {_rule(model, position)}", "hold", number, "value")
        values[position] = value
    return values


def _is_allowed(model: Model, position: int, value: float) -> bool:
    space = model.space
    lower, upper = space.lower[position], space.upper[position]
    if value == 0 and space.is_variance[position] and _has_covariances(model, position):
        return False
    on_allowed_bound = (value == lower and space.reaches_lower[position]) or (
        value == upper and space.reaches_upper[position]
    )
    return bool(math.isfinite(value) and (lower < value < upper or on_allowed_bound))


def _has_covariances(model: Model, position: int) -> bool:
    return any(position in wall.positions for wall in model.space.walls)


def _rule(model: Model, position: int) -> str:
    parameter = model.space.parameters[position]
    if parameter.shown_as == "variance":
        if _has_covariances(model, position):
            return "Beside covariances, a variance must be above 0. To do without it, take its column out of the term."
        return "A variance must not be negative, and one of R must be above 0."
    if parameter.kind == "correlation":
        return f"Here it must lie between {parameter.bounds.lower:.3g} and 1."
    return "That is outside the values that it can take."
