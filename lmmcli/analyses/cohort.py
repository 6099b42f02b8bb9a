"""The context in which an analysis runs once for all members of a cohort."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from lmmcli.analyses.context import Context, Member
from lmmcli.arrays import Array
from lmmcli.models.cohort import FittedCohort


class NotTogether(Exception):
    """No member can be analysed with the others."""


def _no_replicates(*_: object, **__: object) -> NoReturn:
    raise NotTogether


class CohortContext(Context):
    """`observed` is (members, n), with NaN in the gaps. Warnings go to the members."""

    def __init__(self, fitted: FittedCohort, members: Sequence[Member], observed: Array) -> None:
        super().__init__(fitted.designs, fitted, members[0].response, observed, _no_replicates)
        self._members = members
        self.is_set_aside = np.zeros(len(members), bool)

    @property
    def members(self) -> Sequence[Member]:
        return self._members

    def warn(self, code: str, message: str) -> None:
        for member in self._members:
            member.warn(code, message)

    def require_single_response(self) -> None:
        raise NotTogether

    def set_aside(self, is_unusual: Array) -> Array:
        if not np.ndim(is_unusual):  # it holds for all members or for none
            if is_unusual:
                raise NotTogether
            return is_unusual
        self.is_set_aside |= np.any(is_unusual, axis=tuple(range(1, np.ndim(is_unusual))))
        if self.is_set_aside.all():
            raise NotTogether
        return np.zeros(np.shape(is_unusual)[1:], bool)
