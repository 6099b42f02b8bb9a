"""Fits of simulated data sets, for bootstraps and simulations. Those of a small model are fitted as cohorts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, slices
from lmmcli.engine.gaussian.cohort.plan import GAIN_OF_COHORTS, cohort_size
from lmmcli.errors import FitError
from lmmcli.models.kinds import Refitter, Sampler

_FEWEST_TOGETHER = 50  # fewer take no time worth saving


# From the fits of a data set, which may be a cohort's, to the (..., values) that are kept. All NaN is a failure.
Measure = Callable[..., Array]


class Replicates(NamedTuple):
    """All that a worker needs."""

    sampler: Sampler
    refits: Sequence[Refitter]
    measure: Measure
    seed: int

    def _draw(self, index: int) -> Array:
        """Draw the data set with this index.

        Each data set has its own stream, so it does not depend on which process draws it.
        """
        return self.sampler.draw(np.random.default_rng([self.seed, index]))

    def alone(self, index: int) -> Array | None:
        y = self._draw(index)
        try:
            return self.measure(*(refit.alone(y) for refit in self.refits))
        except FitError:
            return None

    def together(self, cohorts: Sequence[slice], number: int) -> Array:
        """Return the (successes, values) of one cohort, in order."""
        indices = range(cohorts[number].start, cohorts[number].stop)
        found = self._plain_cases(np.array([self._draw(index) for index in indices]))
        values = [found[member] if member in found else self.alone(index) for member, index in enumerate(indices)]
        return np.array([row for row in values if row is not None])

    def _plain_cases(self, responses: Array) -> dict[int, Array]:
        """Return the values of each member that all of the fits kept."""
        fits = []
        members = np.arange(len(responses))
        for refit in self.refits:
            fit = refit.together(responses)
            if fit is None:
                return {}
            fits.append(fit)
            members = np.intersect1d(members, fit.members)
        if not len(members):
            return {}
        return dict(zip(members.tolist(), self.measure(*(fit.only(members) for fit in fits))))


def replicate(
    context: Context, sampler: Sampler, refits: Sequence[Refitter], measure: Measure, runs: int, label: str
) -> Array:
    """Return the (successes, values) of `runs` data sets. Failures are counted in a warning."""
    replicates = Replicates(sampler, refits, measure, context.settings.seed)
    seconds = len(refits) * context.refit_seconds
    size = cohort_size(context.frame.n)
    if min(runs, size) >= _FEWEST_TOGETHER and all(refit.suits_cohorts for refit in refits):
        cohorts = list(slices(runs, size))
        work = partial(replicates.together, cohorts)
        sizes = [cohort.stop - cohort.start for cohort in cohorts]
        outcomes = context.map(work, len(cohorts), seconds * size / GAIN_OF_COHORTS, label, sizes)
        found = [row for rows in outcomes if rows is not None for row in rows]
    else:
        found = [row for row in context.map(replicates.alone, runs, seconds, label) if row is not None]
    found = [row for row in found if not np.isnan(row).all()]
    if len(found) < runs:
        context.warn(
            "replicates_failed",
            f"{runs - len(found):,} of {runs:,} simulated data sets could not be fitted ({label}). The results "
            f"rest on the other {len(found):,}, and may be biased if the failures are many.",
        )
    return np.array(found)
