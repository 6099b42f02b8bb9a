"""The estimates of one slice's means, and of a family of comparisons among them. All tables of means rest on these."""

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.means.notes import ABSENT, NO_VARIANCE, VANISHES, notes
from lmmcli.analyses.means.predicted import Predicted, df_of_predictions
from lmmcli.analyses.means.schemes import Comparisons, Pairs
from lmmcli.analyses.means.slices import Slice, tested_term, tester_of
from lmmcli.analyses.notices.inflation import inflated_rows, marked
from lmmcli.arrays import Array, in_any_member, pieces
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.inference.multiplicity import Adjustment, adjust
from lmmcli.inference.tests import Alternative, Estimates

NAMES_OF_ADJUSTMENTS = {
    "tukey": "Tukey",
    "dunnett": "Dunnett",
    "mvt": "multivariate t",
    "bonferroni": "Bonferroni",
    "sidak": "Sidak",
    "holm": "Holm",
    "fdr": "false discovery rate",
}

_CANCELLED = 1e-10  # a comparison whose L is a smaller share of the means' L is zero but for rounding error


def estimate_means(context: Context, part: Slice) -> Estimates:
    means = part.means
    if part.random:
        context.require_single_response()
        estimates = Predicted(context, means.L, part.random).estimates()
    else:
        estimates = tester_of(context, part).of_term(tested_term(context, part)).estimates(means.tested)
    return estimates._replace(estimate=estimates.estimate + means.offsets).only(is_estimable(means.defects))


def estimable(part: Slice, comparisons: Comparisons) -> Array:
    defects = part.means.defects
    result = np.ones(comparisons.size, bool)
    for piece in pieces(comparisons.size, defects.shape[1]):
        result[piece] = is_estimable(comparisons.of(defects, piece))
    return result


def vanishing(part: Slice, comparisons: Comparisons) -> Array:
    """Return whether each comparison has a fixed part of zero whatever the data.

    An interaction has, in a model without one.
    """
    L = part.means.L
    result = np.zeros(comparisons.size, bool)
    if isinstance(comparisons, Pairs) and part.slope is None and not part.random:  # plain means always differ in L
        return result
    negligible = _CANCELLED * np.abs(L).max(initial=0)
    for piece in pieces(comparisons.size, L.shape[1]):
        result[piece] = np.abs(comparisons.of(L, piece)).max(axis=1, initial=0) <= negligible
    return result


class Family:
    """The tests of some comparisons among a slice's means, each against `margin`."""

    def __init__(
        self,
        context: Context,
        part: Slice,
        comparisons: Comparisons,
        confidence: float,
        alternative: Alternative = "two-sided",
        margin: float = 0.0,
    ) -> None:
        self.part = part
        self.comparisons = comparisons
        self.confidence = confidence
        self.alternative = alternative
        self.margin = margin
        self._context = context
        self._tester = tester_of(context, part).of_term(tested_term(context, part))
        self.estimable = estimable(part, comparisons)
        self._vanishing = vanishing(part, comparisons) & self.estimable
        self._prediction_errors: Array | None = None  # their covariance matrix, for means with random effects
        estimates = comparisons.estimates(self._tester, part.means.tested).only(~self._vanishing)
        if part.random:
            context.require_single_response()
            estimates = self._with_random_effects(estimates)
        estimates = estimates.only(self.estimable)
        self.estimates = estimates._replace(estimate=estimates.estimate + comparisons.of(part.means.offsets))
        self.columns = self.estimates.columns(confidence, alternative, margin)

    def _with_random_effects(self, of_fixed_parts: Estimates) -> Estimates:
        predicted = Predicted(self._context, self.part.means.L, self.part.random)
        self._prediction_errors = predicted.covariance()
        variances = self.comparisons.variances(self._prediction_errors)
        self._vanishing &= variances <= _CANCELLED * self._prediction_errors.diagonal().max()
        estimate = self.comparisons.of(predicted.estimate)
        df = df_of_predictions(self._context.fitted, of_fixed_parts.df)
        estimates = Estimates(estimate, np.sqrt(np.maximum(variances, 0)), df)
        return estimates.only(~self._vanishing & ~np.isnan(estimate))

    @property
    def tested(self) -> Array:
        """Whether each comparison has a p."""
        return in_any_member(~np.isnan(self.columns["p"]))

    def adjusted(self, method: Adjustment) -> tuple[Array, Array]:
        """Return the adjusted p values and critical t values."""
        n_means = len(self.part.means.cells)
        if isinstance(self.comparisons, Pairs):
            n_means = len(np.union1d(self.comparisons.first[self.tested], self.comparisons.second[self.tested]))
        return adjust(self.columns, method, self.confidence, self.alternative, n_means, self._correlation)

    def rows(self, chosen: Array | slice = slice(None)) -> Array:
        """Return the L of these comparisons."""
        return self.comparisons.rows(self.part.means.tested, chosen)

    def _correlation(self, valid: Array) -> Array:
        errors = self.estimates.std_error[..., valid]
        if self._prediction_errors is not None:
            covariance = self.comparisons.of(self.comparisons.of(self._prediction_errors, valid).T, valid)
            return covariance / errors / errors[:, None]
        rows = self.rows(valid) / errors[..., None]
        return rows @ self._tester.covariance @ rows.mT

    def notes(self) -> list[str | None]:
        if self.part.lacks_level:
            self._context.require_single_response()
            return [None if is_tested else ABSENT for is_tested in self.tested.tolist()]
        reasons = notes(self._context, f"differences of {self.part.label}", self.estimable, self.estimates.std_error)
        for row in np.flatnonzero(self._vanishing).tolist():
            reasons[row] = NO_VARIANCE if self.part.random else VANISHES
        L = self.part.means.tested
        in_beta = L[..., : self._context.design.p]
        is_inflated = inflated_rows(
            self._context,
            self.part.label,
            self.estimates.df,
            lambda tester: self.comparisons.estimates(tester, in_beta).df,
        )
        return marked(reasons, is_inflated)
