"""A family of differences between the means of one slice. Letters and the `differences` table both rest on it."""

import math
from collections.abc import Sequence

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Context
from lmmcli.analyses.means.slices import Slice
from lmmcli.arrays import Array, pieces
from lmmcli.design.grid import is_estimable
from lmmcli.errors import SpecError
from lmmcli.inference.multiplicity import Adjustment, adjust
from lmmcli.inference.tests import Alternative


class Family:
    """All pairs, or each level minus the one at position `control`. Difference i is mean first[i] less second[i]."""

    def __init__(
        self, context: Context, part: Slice, control: int | None, alternative: Alternative, margin: float
    ) -> None:
        self.part = part
        self.tester = context.fitted.tester
        self.confidence = context.settings.confidence
        self.alternative = alternative
        self.margin = margin
        means = part.means
        self.first, self.second = _pairs(len(means.cells), control)
        self.estimable = np.ones(len(self.first), bool)
        for piece in pieces(len(self.first), means.defects.shape[1]):
            defects = means.defects[self.first[piece]] - means.defects[self.second[piece]]
            self.estimable[piece] = is_estimable(defects)
        estimates = self.tester.differences(means.L, self.first, self.second).only(self.estimable)
        offsets = means.offsets[self.first] - means.offsets[self.second]
        self.estimates = estimates._replace(estimate=estimates.estimate + offsets)
        self.columns = self.estimates.columns(self.confidence, alternative, margin)

    @property
    def tested(self) -> Array:
        """Whether each difference has a p."""
        return ~np.isnan(self.columns["p"])

    def adjusted(self, method: Adjustment) -> tuple[Array, Array]:
        """Adjusted p values and critical t values."""
        n_means = len(np.union1d(self.first[self.tested], self.second[self.tested]))
        return adjust(self.columns, method, self.confidence, self.alternative, n_means, self._correlation)

    def rows(self, chosen: Array | slice = slice(None)) -> Array:
        """The L of these differences."""
        L = self.part.means.L
        return L[self.first[chosen]] - L[self.second[chosen]]

    def _correlation(self, valid: Array) -> Array:
        rows = self.rows(valid) / self.estimates.std_error[valid, None]
        return rows @ self.tester.covariance @ rows.T


def _pairs(n_levels: int, control: int | None) -> tuple[Array, Array]:
    if control is None:
        first, second = np.triu_indices(n_levels, 1)
        return first, second
    others = np.delete(np.arange(n_levels), control)
    return others, np.full_like(others, control)


def require_few_pairs(parts: Sequence[Slice]) -> None:
    count = sum(math.comb(len(part.levels), 2) for part in parts)
    if count > limits.TABLE_ROWS:
        raise SpecError(
            f"This asks for {count:,} pairs; the limit is {limits.TABLE_ROWS:,}. Compare with a `control`, or use `by`."
        )
