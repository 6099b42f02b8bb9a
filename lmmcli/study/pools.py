"""The rows of a `by` group, read just as they would be if `filter` had chosen them.

Mostly all groups can share one reading of the columns, which is faster. They cannot if a covariate's gaps are filled
with its mean, if lags count the times that occur, or if what a column is taken for depends on the rows seen.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import structs

from lmmcli.arrays import Array
from lmmcli.dataset.imputing import impute
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.table import Dataset
from lmmcli.design.frame import Variables
from lmmcli.errors import Notice
from lmmcli.spec.model import Spec
from lmmcli.study.samples import Group, Pool, find_gaps


def fill_gaps(spec: Spec, data: Dataset) -> list[Notice]:
    """Impute the covariates that the spec lists, in place."""
    return [notice for name, groups in spec.data_options.impute.items() for notice in impute(data, name, groups)]


def groups_need_reading_apart(spec: Spec, variables: Variables, needed: Sequence[str]) -> bool:
    if not spec.by:
        return False
    has_times = any(column.role == "time" for model in spec.candidates() for column in model.residual.columns())
    return has_times or bool(spec.data_options.impute) or any(_depends_on_rows(variables, name) for name in needed)


def _depends_on_rows(variables: Variables, name: str) -> bool:
    """Return whether some of a column's rows could differ from all in being a factor, or in their levels' order."""
    column = variables.data.column(name)
    if not variables.is_factor(name):
        is_stored_as_text = column.source.declared and column.source.numbers is None  # whole numbers would be labels
        return is_stored_as_text or bool(column.unreadable.any())
    is_word = np.isnan(column.values_of(variables.factor(name).levels))
    return bool(is_word.any() and not is_word.all())


def read_apart(spec: Spec, whole: Variables, needed: Sequence[str], group: Group) -> Pool:
    variables = _GroupVariables(whole, group.rows)
    notices = fill_gaps(spec, variables.data)
    return Pool(group, variables, np.arange(len(group.rows)), find_gaps(variables, needed, spec.weights), notices)


class _GroupVariables(Variables):
    """Those of one group. They still know which levels the whole file has."""

    def __init__(self, whole: Variables, rows: Array) -> None:
        super().__init__(whole.data.part(rows), {}, [])
        self.declared = whole.declared
        self.only_groups = whole.only_groups
        self.by = whole.by
        self._whole = whole

    def _read_factor(self, name: str) -> Factor:
        """Read the column as a factor.

        The reference level need only be in the file, since one group that lacks it should not fail.
        """
        options = self.declared.get(self.data.position(name))
        if options is None or options.reference is None:
            return super()._read_factor(name)
        factor = self.data.column(name).factor(structs.replace(options, reference=None))
        return factor._replace(reference=options.reference)

    def level_counts(self, name: str) -> dict[str, int]:
        is_factor_here_alone = self.is_factor(name) and not self._whole.is_factor(name)
        return super().level_counts(name) if is_factor_here_alone else self._whole.level_counts(name)
