"""Fits of simulated data sets, for bootstraps and simulations. Those of a small model are fitted as cohorts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, slices
from lmmcli.engine import Plan, fit_plan
from lmmcli.engine.gaussian.after.simulate import Sampler
from lmmcli.engine.gaussian.cohort.fit import fit_cohort
from lmmcli.engine.gaussian.cohort.plan import GAIN_OF_COHORTS, cohort_size, suits_cohorts
from lmmcli.errors import FitError

_FEWEST_TOGETHER = 50  # fewer take no time worth saving


class Refit(NamedTuple):
    """One of the models that are fitted to each data set."""

    plan: Plan
    reml: bool
    start: Array
    shift: Array | float = 0.0  # added to the response, where this model has other offsets than the one drawn from


# From the fits of a data set, which may be a cohort's, to the (..., values) that are kept. All NaN is a failure.
Measure = Callable[..., Array]


class Replicates(NamedTuple):
    """All that a worker needs."""

    sampler: Sampler
    refits: Sequence[Refit]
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
            return self.measure(*(fit_plan(plan, y + shift, reml, start) for plan, reml, start, shift in self.refits))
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
        for plan, reml, start, shift in self.refits:
            fit = fit_cohort(plan.model, responses + shift, reml, start)
            if fit is None:
                return {}
            fits.append(fit)
            members = np.intersect1d(members, fit.members)
        if not len(members):
            return {}
        return dict(zip(members.tolist(), self.measure(*(fit.only(members) for fit in fits))))


def replicate(
    context: Context, sampler: Sampler, refits: Sequence[Refit], measure: Measure, runs: int, label: str
) -> Array:
    """Return the (successes, values) of `runs` data sets. Failures are counted in a warning."""
    replicates = Replicates(sampler, refits, measure, context.settings.seed)
    seconds = len(refits) * context.refit_seconds
    size = cohort_size(context.frame.n)
    is_identified = not any(len(flat) for plan, *_ in refits for flat in plan.unidentified.values())
    if min(runs, size) >= _FEWEST_TOGETHER and is_identified and all(suits_cohorts(plan.model) for plan, *_ in refits):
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
