"""The outcome of one check."""

from collections.abc import Callable
from typing import NamedTuple

from lmmcli.arrays import Array

MemberIndex = tuple[int, ...]  # of one member of a cohort; empty for a single response


class Check(NamedTuple):
    """For a cohort, the numbers have a value for each member."""

    name: str
    of: str | None
    statistic: Array | float
    p: Array | float
    message: Callable[[MemberIndex], str]  # what it means if it is flagged
