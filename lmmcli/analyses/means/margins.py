"""The margin of a test of differences, which is on the model's scale and may be written as log(1.25)."""

import math
from typing import NoReturn

import numpy as np

from lmmcli.analyses.context import Outline
from lmmcli.analyses.means.transforms import log_base, log_name
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import Evaluator, is_condition
from lmmcli.formula.functions import check_functions
from lmmcli.formula.syntax import parse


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


def warn_of_margin_scale(outline: Outline, margin: float | str, as_ratios: bool) -> None:
    """Beside ratios, a bare number is easily taken for one. And a log must have the base of the response's."""
    response = outline.response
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
        cure = f"If a ratio of {value:g} is meant, write `margin: {log}({value:g})`; else write `{log}({ratio})`."
    else:
        cure = f"If that is meant, write `margin: {log}({ratio})`."
    message = f"The margin {margin} is on the scale of {response.label}, so it stands for a ratio of {ratio}."
    outline.warn("margin_scale", f"{message} {cure}")
