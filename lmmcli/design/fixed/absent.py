"""The levels of fixed factors that the file has and one result lacks, and what that does to its coefficients."""

from typing import NamedTuple

import numpy as np

from lmmcli.design.fixed.coding import Coding, reference_level
from lmmcli.design.frame import Frame
from lmmcli.errors import Notice, listing
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Variable

_LEVELS_NAMED = 6


class Absence(NamedTuple):
    """Of some levels of one factor."""

    variable: Variable
    levels: list[str]
    dropped: list[str]  # those that the `by` group has, but only in incomplete rows
    lost_reference: str | None  # the reference level, given or by default, if it is one of them


def absences(frame: Frame, coding: Coding) -> list[Absence]:
    found = []
    for variable, shape in coding.shapes.items():
        if not shape.levels or is_condition(variable.node):
            continue
        in_file = frame.variables.level_counts(variable.names[0])
        if len(in_file) == shape.size:
            continue
        in_group = _counts_in_group(frame, variable.names[0])
        expected = list(in_file)
        # Where each site has its own blocks, the blocks of other sites are not missed.
        is_nested = all(in_file[level] == count for level, count in in_group.items())
        if is_nested:
            expected = [level for level in in_file if level in in_group or level == shape.reference]
        present = set(shape.levels)
        if levels := [level for level in expected if level not in present]:
            reference = reference_level(expected, shape.reference, coding.scheme)
            dropped = [level for level in levels if level in in_group]
            is_lost = reference not in present and _has_contrasts(coding, variable)
            found.append(Absence(variable, levels, dropped, reference if is_lost else None))
    return found


def _counts_in_group(frame: Frame, name: str) -> dict[str, int]:
    factor = frame.variables.factor(name)
    codes, counts = np.unique(factor.codes[frame.pool], return_counts=True)
    return {factor.levels[code]: count for code, count in zip(codes.tolist(), counts.tolist()) if code >= 0}


def _has_contrasts(coding: Coding, variable: Variable) -> bool:
    blocks = [block for block in coding.blocks if variable in block.term]
    return any(block.omitted[block.term.index(variable)] is not None for block in blocks)


def absence_notices(frame: Frame, coding: Coding) -> list[Notice]:
    notices = []
    for absence in absences(frame, coding):
        label = absence.variable.label
        levels = listing((f"'{level}'" for level in absence.levels), _LEVELS_NAMED)
        message = (
            f"No row that this result uses has {label} = {levels}, which the file has. Its tests and means cover only "
            f"the other {coding.shapes[absence.variable].size} levels, so they do not compare with those of results "
            "that have all. If that is intended, leave those rows out with `filter`."
        )
        notices.append(Notice("level_absent", message))
        if absence.lost_reference is not None:
            message = (
                f"No row of this result has '{absence.lost_reference}', the reference level of {label}, so its "
                f"coefficients take '{coding.reference(absence.variable)}' as the reference. Means and differences do "
                "not depend on that."
            )
            notices.append(Notice("reference_changed", message))
    return notices
