"""One result: fit one response in one group, and run the analyses on it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Mapper, Outline
from lmmcli.analyses.needs import determined
from lmmcli.analyses.notices.codes import jumping_code_notices
from lmmcli.analyses.notices.inflation import warn_of_inflated_df
from lmmcli.analyses.notices.pitfalls import pitfall_notices
from lmmcli.analyses.notices.reading import reading_notices
from lmmcli.analyses.notices.reused_ids import reused_id_notices
from lmmcli.analyses.plots.registry import describe_plots
from lmmcli.analyses.registry import ANALYSES
from lmmcli.analyses.summary.pooled import pool_summaries
from lmmcli.analyses.summary.tables import summarise
from lmmcli.arrays import Array
from lmmcli.batch.results import Result
from lmmcli.dataset.suspects import non_answers
from lmmcli.engine.fit import MixedFit
from lmmcli.errors import FitError, LmmError, Notice, bug_report, located
from lmmcli.families.registry import FAMILIES
from lmmcli.formula.terms import Response
from lmmcli.inference.registry import require_units
from lmmcli.models.designs import Designs
from lmmcli.models.fallback import fit_with_fallback
from lmmcli.models.fitted import Fitted
from lmmcli.models.holds import require_rows
from lmmcli.models.kinds import KINDS
from lmmcli.models.notices import covariance_notices
from lmmcli.models.pooled import Copy, Pooled, fit_copies, merged_notices, naming_copy
from lmmcli.parallel.workers import serial_map
from lmmcli.study.imputations import require_alike, split_into_copies
from lmmcli.study.observing import observe
from lmmcli.study.samples import Group, Pool
from lmmcli.study.study import Study


class PlotRequest(NamedTuple):
    which: Sequence[str] | None  # None is all that apply
    results: int  # how many of the results get plots


class Prepared(NamedTuple):
    """One response in one group, ready to be fitted."""

    designs: Designs
    observed: Array
    n_dropped: int
    notices: list[Notice]
    copies: Mapping[str, Copy] = {}  # under `pool`; the other fields then describe the first


def prepare(study: Study, response: Response, group: Group) -> Prepared:
    """Prepare a response's rows: take its group's, keep the complete ones, build their designs and read its values."""
    pool = study.pool(group)
    if study.spec.pool:
        return _prepare_copies(study, response, pool, study.spec.pool)
    sample = study.sample(response, pool)
    designs = study.designs(pool, sample.rows)
    observed, outcomes = observe(response, sample, designs.frame, study.spec)
    notices = [notice for column in sample.columns for notice in non_answers(column, sample.rows)]
    return Prepared(designs.for_outcomes(outcomes), observed, sample.n_dropped, pool.notices + sample.notices + notices)


def _prepare_copies(study: Study, response: Response, pool: Pool, column: str) -> Prepared:
    samples = {}
    designs = {}
    for label, rows in split_into_copies(pool, column).items():
        with naming_copy(column, label):
            samples[label] = study.sample(response, rows)
            designs[label] = study.designs(rows, samples[label].rows)
    frames = {label: of_copy.frame for label, of_copy in designs.items()}
    for frame in frames.values():
        frame.join_copies(list(frames.values()))
    require_alike(frames, column, study.attempts[0])
    copies = {}
    for label, sample in samples.items():
        with naming_copy(column, label):
            observed, outcomes = observe(response, sample, frames[label], study.spec)
            copies[label] = Copy(designs[label].for_outcomes(outcomes), observed)
    first = next(iter(copies))
    return Prepared(*copies[first], samples[first].n_dropped, pool.notices + samples[first].notices, copies)


def validate(study: Study, designs: Designs, response: Response) -> Outline:
    """Raise the errors that need the data but no fit."""
    outline = Outline(designs, study.attempts[0], response)
    outline.files = study.files
    designs.model(study.attempts[-1])
    if study.spec.quadrature > 1:
        KINDS[study.spec.family].dense_width(designs, study.attempts[-1])
    if study.spec.needs_units:
        require_units(designs.units(study.attempts[-1], study.attempts[-1]), study.spec.ddf, study.spec.standard_errors)
    if study.spec.hold:
        require_rows(designs.model(study.attempts[0]), study.spec.hold)
    for name, options in study.analyses.items():
        if check := ANALYSES[name].validate:
            with located("analyses", name):
                check(outline, options)
    return outline


def run_job(study: Study, plots: PlotRequest | None, index: int, mapper: Mapper = serial_map) -> Result:
    """Fit and analyse the result with this index.

    A fault in the spec or the data is raised if this is the only result. Otherwise it fails this one alone.
    """
    response, group = study.job(index)
    notices = list(study.notices)
    try:
        with np.errstate(all="ignore"):
            designs, observed, n_dropped, row_notices, copies = prepare(study, response, group)
            notices += row_notices
            if len(study) == 1:
                validate(study, designs, response)
            fitted: Fitted
            if copies:
                fitted, fit_notices = fit_copies(copies, study.attempts)
            else:
                fitted, fit_notices = fit_with_fallback(designs, study.attempts, observed)
            notices += fit_notices
            context = Context(designs, fitted, response, observed, mapper)
            context.files = study.files
            _analyse(context, study.analyses, n_dropped, copies)
            described = describe_plots(context, plots.which) if plots and index < plots.results else []
        context.forget_shared()
        tables = {name: context.tables[name] for name in study.table_names if name in context.tables}
        return Result(response.label, group.levels, None, notices + context.notices, tables, described, context.slices)
    except LmmError as error:
        if "power" in study.analyses and error.code in ("perfect_fit", "too_few_rows", "one_level"):
            error.args = (f"{error} If these are a planned study's expected means, give every variance under `hold`.",)
        if len(study) == 1 and not isinstance(error, FitError):
            raise
        failure = error.notice()
    except MemoryError:
        failure = Notice("out_of_memory", "The machine ran out of memory. Use fewer `--jobs`, or a smaller model.")
    except Exception as error:
        failure = Notice("internal_error", bug_report(error))
    return Result(response.label, group.levels, failure, notices, {}, [])


def _analyse(context: Context, analyses: Mapping[str, Any], n_dropped: int, copies: Mapping[str, Copy]) -> None:
    """Settle on a model, summarise it, and then run the analyses that describe it."""
    context.analyses = analyses
    context.notices += reading_notices(context) + pitfall_notices(context, context.observed)
    for name, options in analyses.items():
        if configure := ANALYSES[name].configure:
            configure(context, options)
    selecting = [name for name in analyses if ANALYSES[name].selects]
    describing = {name: options for name, options in analyses.items() if name not in selecting}
    for name in selecting:
        run_analysis(context, name, analyses[name])
    of_copies = _contexts_of(copies, context)
    context.notices += _model_notices(context, of_copies)
    tables = summarise(context, n_dropped)
    if of_copies:
        summaries = [summarise(copy, n_dropped) for copy in of_copies.values()]
        tables = pool_summaries(tables, summaries, context.settings.confidence)
    context.tables |= tables
    for name in determined(context, describing):
        run_analysis(context, name, analyses[name])
    warn_of_inflated_df(context)


def _contexts_of(copies: Mapping[str, Copy], context: Context) -> dict[str, Context]:
    """Return one for each imputed copy, if there are any."""
    fits = context.fitted.copies if isinstance(context.fitted, Pooled) else {}
    return {
        label: Context(designs, fits[label], context.response, observed, context.map)
        for label, (designs, observed) in copies.items()
    }


def _model_notices(context: Context, of_copies: Mapping[str, Context]) -> list[Notice]:
    fitted = context.fitted
    notices = context.design.notices()
    if of_copies:
        found = {label: _estimate_notices(copy) for label, copy in of_copies.items()}
        notices += merged_notices(found, context.settings.pool)
    else:
        notices += _estimate_notices(context)
    if isinstance(fitted.fit, MixedFit) and not fitted.is_layout:  # these two look for patterns in the residuals
        notices += reused_id_notices(context, fitted.model, fitted.fit.residuals)
        notices += jumping_code_notices(context, fitted.fit.residuals)
    return notices


def _estimate_notices(context: Context) -> list[Notice]:
    """Return the warnings that the estimates from one data set call for."""
    fitted = context.fitted
    notices = covariance_notices(fitted) + fitted.own_tester.notices()
    if fitted.candidate.distribution.family in FAMILIES:
        from lmmcli.analyses.notices.families import family_notices

        (of_family,) = family_notices(context)
        notices += of_family
    return notices


def run_analysis(context: Context, name: str, options: Any) -> None:
    with located("analyses", name):
        tables = ANALYSES[name].run(context, options)
    unlisted = tables.keys() - {table.name for table in ANALYSES[name].tables}
    if unlisted:  # nothing would write them
        raise RuntimeError(f"the registry does not list the table {min(unlisted)} of the analysis {name}")
    context.tables |= {
        table.name: table.in_order(tables[table.name]) for table in ANALYSES[name].tables if table.name in tables
    }
