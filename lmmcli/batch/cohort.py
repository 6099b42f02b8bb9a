"""The results of a cohort: what job.py does for one result, done once for many.

A member that meets anything unusual on the way is left out, and job.py then gives its result or its error.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.cohort import CohortContext, NotTogether
from lmmcli.analyses.context import Member
from lmmcli.analyses.notices.codes import jumping_code_notices
from lmmcli.analyses.notices.inflation import warn_of_inflated_df
from lmmcli.analyses.notices.pitfalls import pitfall_notices
from lmmcli.analyses.notices.reading import reading_notices
from lmmcli.analyses.notices.reused_ids import may_reuse_ids, reused_id_notices
from lmmcli.analyses.summary.tables import summarise_fit, variables
from lmmcli.arrays import Array
from lmmcli.batch.job import Prepared, prepare, run_analysis
from lmmcli.batch.results import Result
from lmmcli.design.frame import Frame
from lmmcli.engine.gaussian.cohort.fit import fit_cohort
from lmmcli.engine.gaussian.cohort.plan import suits_cohorts
from lmmcli.errors import LmmError, Notice, bug_report
from lmmcli.models.candidate import Candidate
from lmmcli.models.cohort import FittedCohort
from lmmcli.models.designs import Designs
from lmmcli.models.notices import singular_notices, structural_notices
from lmmcli.study.cohorts import common_layout
from lmmcli.study.study import Study
from lmmcli.tables import Slices, Table, Tables, split_by_member


class Outcome(NamedTuple):
    """A worker sends this back whole, since a few large arrays travel much faster than many small ones."""

    indices: list[int | None]  # of each member's result; None if it was set aside
    notices: list[list[Notice]]
    variables: list[Table]
    tables: Tables  # with a value for each member
    slices: Slices

    def results(self, study: Study) -> Iterator[tuple[int, Result]]:
        split = {name: split_by_member(table, len(self.indices)) for name, table in self.tables.items()}
        split["variables"] = self.variables
        names = [name for name in study.table_names if name in split]
        for member, index in enumerate(self.indices):
            if index is not None:
                response, group = study.job(index)
                tables = {name: split[name][member] for name in names}
                yield index, Result(response.label, group.levels, None, self.notices[member], tables, [], self.slices)


def run_cohort(study: Study, cohorts: Sequence[range], number: int) -> Outcome | Notice | None:
    """Return None if no member could be analysed with the others, and a notice of any bug, which fails them all."""
    try:
        with np.errstate(all="ignore"):
            return _run(study, cohorts[number])
    except (NotTogether, LmmError, np.linalg.LinAlgError, MemoryError):
        return None  # each member meets the cause again alone, or gets its result there
    except Exception as error:
        return Notice("internal_error", bug_report(error))


def _run(study: Study, cohort: range) -> Outcome:
    prepared = {}
    for index in cohort:
        try:
            prepared[index] = prepare(study, *study.job(index))
        except LmmError:
            continue
    context, indices = _fit(study, prepared)
    members = context.members
    for member, index in zip(members, indices):
        member.notices += [*study.notices, *prepared[index].notices]
        member.notices += reading_notices(member) + pitfall_notices(member, member.observed)
    _add_model_notices(context)
    n_dropped = np.array([prepared[index].n_dropped for index in indices])
    context.analyses = study.analyses
    context.tables |= summarise_fit(context, n_dropped)
    for name, options in study.analyses.items():
        run_analysis(context, name, options)
    warn_of_inflated_df(context)
    context.forget_shared()
    return Outcome(
        indices=[None if is_set_aside else index for index, is_set_aside in zip(indices, context.is_set_aside)],
        notices=[member.notices for member in members],
        variables=[variables(member, member.observed) for member in members],
        tables=context.tables,
        slices=context.slices,
    )


def _fit(study: Study, prepared: dict[int, Prepared]) -> tuple[CohortContext, list[int]]:
    """Return the context of the members that the engine kept, and the index of each one's result."""
    if not prepared:
        raise NotTogether
    candidate = study.attempts[0]
    own = list(prepared.values())
    first = own[0].designs.frame
    in_one_group = len({index % len(study.groups) for index in prepared}) == 1
    layout = common_layout(study, first.variables, [one.designs.frame.rows for one in own], in_one_group)
    if layout is None:
        raise NotTogether
    frame = Frame(first.variables, layout.rows, first.pool if in_one_group else layout.rows, study.spec.weights)
    designs = own[0].designs.on(frame)
    design = designs.fixed(candidate.formula.fixed)
    if design.p < design.standard.width or (design.notices() and not in_one_group):
        raise NotTogether

    observed = np.full((len(own), frame.n), np.nan)
    for values, places, one in zip(observed, layout.places, own):
        values[places] = one.observed
    reml = study.spec.method == "reml"
    if candidate.distribution.is_gaussian:
        fitted, kept = _fit_gaussian(designs, candidate, observed, reml)
    else:
        fitted, kept = _fit_generalised(designs, candidate, observed, reml, own, layout.places)
    observed = observed[kept]
    frame.present = ~np.isnan(observed) if np.isnan(observed).any() else None
    indices: list[int] = np.array(list(prepared))[kept].tolist()
    members = []
    for position, index in zip(kept, indices):
        response, _ = study.job(index)
        members.append(
            Member(own[position].designs, candidate, response, own[position].observed, layout.places[position])
        )
    return CohortContext(fitted, members, observed), indices


def _fit_gaussian(designs: Designs, candidate: Candidate, observed: Array, reml: bool) -> tuple[FittedCohort, Array]:
    """Return the fit, and which members it has. Beside an offset, one with gaps would need means of its own."""
    model = designs.model(candidate)
    offered = np.flatnonzero(~np.isnan(observed).any(axis=1) | (not candidate.formula.offsets))
    y = observed[offered] - designs.offset(candidate.formula)
    fit = fit_cohort(model, y, reml) if len(y) and suits_cohorts(model) else None
    if fit is None:
        raise NotTogether
    return FittedCohort(designs, candidate, y[fit.members], fit, fit.cohort.X_squares), offered[fit.members]


def _fit_generalised(
    designs: Designs, candidate: Candidate, observed: Array, reml: bool, own: list[Prepared], places: list[Array]
) -> tuple[FittedCohort, Array]:
    """Return the same. A member needs all rows in their order, since its checks draw a number for each in turn."""
    from lmmcli.models.generalised import fit_together

    in_order = np.arange(designs.frame.n)
    outcomes = [one.designs.outcomes for one in own]
    offered = np.flatnonzero(
        [np.array_equal(rows, in_order) and one.event == outcomes[0].event for rows, one in zip(places, outcomes)]
    )
    if not len(offered):
        raise NotTogether
    if outcomes[0].trials.ndim:
        designs = designs.for_outcomes(outcomes[0]._replace(trials=np.array([outcomes[i].trials for i in offered])))
    fit = fit_together(designs, candidate, observed[offered], reml)
    if fit is None:
        raise NotTogether
    return FittedCohort(designs, candidate, fit.data.y, fit), offered[fit.members]


def _add_model_notices(context: CohortContext) -> None:
    """Add each member's. Of the warnings about theta's estimate, a plain case has at most that of a singular G."""
    fitted = context.fitted
    of_design = context.design.notices() + structural_notices(fitted)
    of_family: list[list[Notice]] = [[] for _ in context.members]
    if not context.candidate.distribution.is_gaussian:
        from lmmcli.analyses.notices.families import family_notices

        of_family = family_notices(context)
    checks_ids = may_reuse_ids(context, fitted.model)
    all_residuals = fitted.mixed.residuals
    for position, member in enumerate(context.members):
        member.notices += of_design + singular_notices(fitted, position) + of_family[position]
        residuals = all_residuals[position, member.places]
        if checks_ids:
            member.notices += reused_id_notices(member, member.designs.model(member.candidate), residuals)
        member.notices += jumping_code_notices(member, residuals)
