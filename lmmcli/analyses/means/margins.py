"""The margins of tests. They are on the model's scale, where one may write log(1.25), or limits of equivalence."""

import math
from typing import NoReturn

import numpy as np

from lmmcli.analyses.context import Outline
from lmmcli.analyses.means.scales import Scale, modelled
from lmmcli.analyses.means.transforms import gives_ratios, log_base, log_name
from lmmcli.arrays import Array
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import Evaluator, is_condition
from lmmcli.formula.functions import check_functions
from lmmcli.formula.syntax import parse
from lmmcli.inference.tests import Estimates, t_tail


class _NoColumns:
    def _refuse(self, *names: object) -> NoReturn:
        raise SpecError("A margin is a number, or an expression without columns, such as log(1.25).")

    numbers = texts = holds_text = ordinals = _refuse


def margin_value(margin: float | str) -> float:
    if not isinstance(margin, str):
        return margin
    node = parse(margin)
    check_functions(node)
    value = float(Evaluator(_NoColumns())(node))
    if is_condition(node) or not math.isfinite(value):
        raise SpecError(f"The margin {margin} is not a finite number. For a ratio of 0.8, write log(0.8).")
    return value


def warn_of_margin_scale(outline: Outline, margin: float | str, as_ratios: bool | None, key: str = "margin") -> None:
    """Warn if a margin for a log response may be on the wrong scale.

    Beside ratios, a bare number is easily taken for one. And a log must have the base of the response's.
    """
    response = modelled(outline)
    log = log_name(response.node)
    value = margin_value(margin)
    if log is None or value == 0:
        return
    logs = set(filter(None, map(log_name, parse(margin).walk()))) if isinstance(margin, str) else set()
    if logs == {log} or not (logs or as_ratios):
        return
    ratio = f"{np.power(log_base(response.node), value):.4g}"
    if logs:
        cure = f"Write it with {log}(), as the response is."
    elif value > 0:
        cure = f"If a ratio of {value:g} is meant, write `{key}: {log}({value:g})`; else write `{log}({ratio})`."
    else:
        cure = f"If that is meant, write `{key}: {log}({ratio})`."
    message = f"The {key} {margin} is on the scale of {response.label}, so it stands for a ratio of {ratio}."
    outline.warn("margin_scale", f"{message} {cure}")


def check_equivalence(given: tuple[float | str, ...], as_ratios: bool | None) -> None:
    if len(given) != 2:
        raise SpecError("`equivalence` takes two limits, such as [-2, 2], or [0.8, 1.25] with `back_transform`.")
    low, high = map(margin_value, given)
    if not low < high:
        raise SpecError(f"The lower limit comes first, and {given[0]} is not below {given[1]}.")
    if as_ratios and low <= 0:
        raise SpecError("With `back_transform` the limits are ratios, which are above 0, such as [0.8, 1.25].")


def equivalence_limits(
    outline: Outline, given: tuple[float | str, ...], as_ratios: bool | None, scale: Scale
) -> tuple[float, float]:
    """Return the lower and upper limits of equivalence on the model's scale."""
    response = modelled(outline)
    low, high = map(margin_value, given)
    if scale != "link":
        return low, high
    if as_ratios and not gives_ratios(response.node):
        raise SpecError(
            f"Differences of {response.label} are no ratios of the response itself. Remove `back_transform`, "
            "and give the limits on the model's scale.",
            "equivalence",
        )
    if as_ratios:
        log_of_base = math.log(log_base(response.node))
        return math.log(low) / log_of_base, math.log(high) / log_of_base
    if gives_ratios(response.node) and 0 < low < 1 < high:
        outline.warn(
            "margin_scale",
            f"The limits of equivalence, {low:g} and {high:g}, are taken on the scale of {response.label}, where "
            "they do not enclose 0. If they are ratios, add `back_transform: true`.",
        )
    for limit in given:
        warn_of_margin_scale(outline, limit, as_ratios=False, key="limit")
    return low, high


def p_of_equivalence(differences: Estimates, low: float, high: float) -> Array:
    """Return the larger p of the two one-sided tests: that the difference is above `low`, and below `high`."""
    distance_inside = np.minimum(differences.estimate - low, high - differences.estimate)
    return t_tail(distance_inside / differences.std_error, differences.df)
