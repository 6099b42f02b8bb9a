"""A family of differences between the means of one slice. Letters and the `differences` table both rest on it."""

from collections.abc import Sequence

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Context
from lmmcli.analyses.requests import NOT_ESTIMABLE, UNDETERMINED, Slice
from lmmcli.arrays import Array, pieces
from lmmcli.design.grid import is_estimable
from lmmcli.errors import SpecError
from lmmcli.inference.multiplicity import Adjustment, adjust
from lmmcli.inference.tests import Alternative


class Family:
    """All pairs, or each level minus the one at position `control`."""

    def __init__(
        self, context: Context, part: Slice, control: int | None, alternative: Alternative, margin: float
    ) -> None:
        self.tester, self.confidence, self.alternative = context.fitted.tester, context.settings.confidence, alternative
        self.part, (_, _, self.L, defects, offsets) = part, part.means
        if control is None:
            self.first, self.second = np.triu_indices(len(self.L), 1)
        else:
            self.first, self.second = np.delete(np.arange(len(self.L)), control), np.full(len(self.L) - 1, control)
        self.estimable = np.ones(len(self.first), bool)
        for own in pieces(len(self.first), defects.shape[1]):
            self.estimable[own] = is_estimable(defects[self.first[own]] - defects[self.second[own]])
        found = self.tester.differences(self.L, self.first, self.second).only(self.estimable)
        self.estimates = found._replace(estimate=found.estimate + (offsets[self.first] - offsets[self.second]))
        self.columns = self.estimates.columns(self.confidence, alternative, margin)

    def adjusted(self, method: Adjustment) -> tuple[Array, Array]:
        """Adjusted p values and critical t values."""
        valid = ~np.isnan(self.columns["p"])
        n_means = len(np.union1d(self.first[valid], self.second[valid]))
        return adjust(self.columns, method, self.confidence, self.alternative, n_means, self._correlation)

    def rows(self, chosen: Array | slice = slice(None)) -> Array:
        return self.L[self.first[chosen]] - self.L[self.second[chosen]]

    def _correlation(self, valid: Array) -> Array:
        rows = self.rows(valid) / self.estimates.std_error[valid, None]
        return rows @ self.tester.covariance @ rows.T


def require_few_pairs(parts: Sequence[Slice]) -> None:
    count = sum(len(part.levels) * (len(part.levels) - 1) // 2 for part in parts)
    if count > limits.TABLE_ROWS:
        raise SpecError(
            f"This asks for {count:,} pairs; the limit is {limits.TABLE_ROWS:,}. Compare with a `control`, or use `by`."
        )


def notes(context: Context, what: str, estimable: Array, errors: Array) -> list[str | None]:
    """Why each row is empty, if it is."""
    if not estimable.all():
        message = f"Some {what} cannot be estimated, because of empty cells or aliased effects, and are left empty."
        context.warn("not_estimable", message)
    reasons = np.array([None, UNDETERMINED, NOT_ESTIMABLE], object)
    return reasons[np.where(estimable, np.isnan(errors), 2)].tolist()
