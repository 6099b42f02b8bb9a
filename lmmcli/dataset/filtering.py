"""Keep the rows that meet a condition."""

import numpy as np

from lmmcli.dataset.table import Dataset
from lmmcli.errors import Notice, SpecError
from lmmcli.formula.expressions import Evaluator, column_names, is_condition, parse_condition


def apply_filter(data: Dataset, source: str) -> tuple[Dataset, list[Notice]]:
    """The rows for which the condition is true; those for which it is unknown go too."""
    notices = []
    try:
        condition = parse_condition(source)
        if not is_condition(condition):
            raise condition.error('A filter is a condition, such as: Time >= 1 and Drug != "Placebo".')
        for name in column_names(condition):
            if name not in data:
                try:
                    data.position(name)
                except SpecError as error:
                    raise SpecError(f'{error} If it is a level, put it in quotes: "{name}".') from None
        keep = np.broadcast_to(Evaluator(data)(condition) == 1, len(data))
    except SpecError as error:
        raise error.under("filter") from None
    for node in condition.walk():
        if (
            node.kind == "chain"
            and node.operators[0] in ("==", "!=", "%in%", "not in")
            and node.children[0].kind == "name"
        ):
            name = node.children[0].value
            for text in (part.value for part in node.walk() if part.kind == "text" and name in data):
                if not (data.texts(name) == text).any():
                    message = (
                        f"The filter compares '{name}' with \"{text}\", which no row has. Check its spelling and case."
                    )
                    notices.append(Notice("unknown_level", message))
    if not keep.any():
        hint = notices[0].message if notices else "Loosen it."
        raise SpecError(f"The filter leaves none of the {len(data):,} rows. {hint}", "filter")
    return data.take(keep.nonzero()[0]), notices
