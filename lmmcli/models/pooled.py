"""One model, fitted to each imputed copy of the data."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmmcli.arrays import Array
from lmmcli.errors import DataError, FitError, Notice, listing
from lmmcli.inference.pooling import PooledTester
from lmmcli.inference.tests import AnyTester
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.fallback import fit_with_fallback
from lmmcli.models.fitted import Fitted

_MEASURED = re.compile(r"[\d,]+(\.\d+|%| rows?)")  # what may differ between copies in one and the same warning


class Copy(NamedTuple):
    designs: Designs
    observed: Array


class Pooled(Fitted):
    """The first copy's fit, with the tests of all. What has no pooled value is NaN."""

    def __init__(self, copies: Mapping[str, Fitted]) -> None:
        first = next(iter(copies.values()))
        super().__init__(first.designs, first.candidate, first.y, first.fit, is_layout=first.is_layout)
        self.copies = copies
        self._translations: list[Array] = []
        for label, fitted in copies.items():
            if not np.array_equal(fitted.design.kept, first.design.kept):
                raise DataError(
                    f"The copy with {self.settings.pool} = {label} can estimate other fixed effects than the first, "
                    "since its empty cells differ. Drop the interaction of the imputed factor, or merge rare levels."
                )
            if fitted.designs.outcomes.categories != first.designs.outcomes.categories:
                raise DataError(
                    f"The copy with {self.settings.pool} = {label} has other categories than the first. "
                    "Merge the rare ones with `recode`."
                )
            self._translations.append(first.design.T @ fitted.design.inverse)
        self._tester = PooledTester([fitted.own_tester for fitted in copies.values()], self._translations)

    @property
    def tester(self) -> AnyTester:
        return self._tester

    @cached_property
    def joint_tester(self) -> AnyTester:
        of_others = np.eye(len(self.mixed.others))
        translations = [block_diag(of_beta, of_others) for of_beta in self._translations]
        return PooledTester([fitted.joint_tester for fitted in self.copies.values()], translations)

    @property
    def is_separated(self) -> bool:
        return any(fitted.is_separated for fitted in self.copies.values())

    def criteria(self) -> dict[str, float]:
        return dict.fromkeys(super().criteria(), math.nan)

    def residual_variance(self) -> float:
        return math.nan


def merged_notices(of_copies: Mapping[str, Sequence[Notice]], column: str | None) -> list[Notice]:
    """Return each warning once, with the copies that have it unless all do. Its numbers are those of the first."""
    found: dict[str, tuple[Notice, list[str]]] = {}
    for label, notices in of_copies.items():
        for notice in notices:
            _, labels = found.setdefault(_MEASURED.sub("", notice.message), (notice, []))
            labels.append(label)
    return [
        notice if len(labels) == len(of_copies) else _of_copies(notice, column, labels)
        for notice, labels in found.values()
    ]


def fit_copies(copies: Mapping[str, Copy], attempts: Sequence[Candidate]) -> tuple[Pooled, list[Notice]]:
    """If one copy needs a fallback pattern, all take it."""
    fits = {}
    for label, (designs, observed) in copies.items():
        column = designs.settings.pool
        with naming_copy(column, label):
            fits[label], notices = fit_with_fallback(designs, attempts, observed)
        if notices:
            pooled, later = fit_copies(copies, attempts[attempts.index(fits[label].candidate) :])
            return pooled, [_of_copies(notice, column, [label], "and so in all") for notice in notices] + later
    return Pooled(fits), []


@contextmanager
def naming_copy(column: str | None, label: str) -> Iterator[None]:
    try:
        yield
    except (FitError, DataError) as error:
        raise type(error)(f"The copy with {column} = {label} failed. {error}", error.code) from None


def _of_copies(notice: Notice, column: str | None, labels: Sequence[str], *remarks: str) -> Notice:
    where = ", ".join([f"With {column} = {listing(labels)}", *remarks])
    return notice._replace(message=f"{where}: {notice.message}")
