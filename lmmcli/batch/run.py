"""Run a whole spec."""

import platform
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import scipy

from lmmcli.analyses.means.transforms import original_scale
from lmmcli.analyses.needs import with_need
from lmmcli.analyses.registry import ANALYSES
from lmmcli.batch.across import add_p_across
from lmmcli.batch.checks import apply_checks
from lmmcli.batch.cohort import Outcome, run_cohort
from lmmcli.batch.correlations import require_few_correlations, response_correlations
from lmmcli.batch.job import PlotRequest, prepare, run_job, validate
from lmmcli.batch.journal import Journal
from lmmcli.batch.results import Result, Results
from lmmcli.batch.shelves import replicate_shelf, result_shelf
from lmmcli.engine.gaussian.cohort.plan import GAIN_OF_COHORTS
from lmmcli.errors import DataError, FitError, LmmError, Notice
from lmmcli.heartbeat import listening
from lmmcli.models.kinds import KINDS
from lmmcli.models.needs import Need
from lmmcli.parallel.blas import blas_threads
from lmmcli.parallel.progress import Progress
from lmmcli.parallel.workers import Workers
from lmmcli.spec.ignored import ignored_options
from lmmcli.spec.load import Source
from lmmcli.spec.tables import RESPONSE_CORRELATIONS, SUMMARY
from lmmcli.study.cohorts import cohorts_of
from lmmcli.study.imputations import split_into_copies
from lmmcli.study.study import Study
from lmmcli.version import __version__

T = TypeVar("T")
_THREADS_PAY = 400  # columns of the dense factor, beyond which a single fit gains from several BLAS threads
# With this many simulated data sets for each of this few results, the former spread more evenly over the workers.
_MANY_REPLICATES = 200
_FEW_RESULTS = 20
# A rough, repeatable guess at the time of one result.
_SECONDS_PER_FIT = 0.005
_SECONDS_PER_ROW = 3e-6
_REFITS_PER_ANALYSIS = 15
_DIED = Notice(
    "worker_died", "The process working on this result died, probably for lack of memory. Try fewer `--jobs`."
)
_CLUSTER_LOST = Notice("cluster_lost", "The cluster was lost before this result was finished.")


class _Replicates:
    """Spreads the work inside one result, such as its simulated data sets, over the workers."""

    def __init__(self, workers: Workers, journal: Journal | None, index: int, fitting: Progress) -> None:
        self.fitting = fitting  # the bar of the result's own fit, which gives way to that of the work
        self.workers = workers
        self.journal = journal
        self.index = index  # of the result
        self.n_calls = 0  # its analyses make the same calls in the same order in every run

    def __call__(
        self, function: Callable[[int], T], count: int, seconds: float, label: str, sizes: Sequence[int] | None = None
    ) -> list[T | None]:
        self.n_calls += 1
        shelf = replicate_shelf(
            self.journal, f"{self.index} {self.n_calls}", "cohort" if sizes else "simulated data set"
        )
        self.fitting.close()
        with listening(None):
            results = self.workers(function, count, seconds, label, shelf, sizes)
        if self.workers.are_lost:  # limits from some of the data sets would pass for those from all
            raise FitError(_CLUSTER_LOST.message, _CLUSTER_LOST.code)
        return results


def run_in_process(spec: str | PathLike[str] | Mapping[str, Any], data: Any) -> Results:
    source = Source(spec if isinstance(spec, Mapping) else Path(spec))
    with source.locating():
        return run_study(Study(source.spec, source.folder, data), Workers(), None)


def run_study(study: Study, workers: Workers, plots: PlotRequest | None, journal: Journal | None = None) -> Results:
    """Compute all results of the study. The work that `journal` has is not done again, and the rest goes into it."""
    spec = study.spec
    if spec.analyses.response_correlations:
        require_few_correlations(study)
    run_jobs = _run_many if len(study) > 1 else _run_one
    results = Results(run_jobs(study, workers, plots, journal), spec, provenance_of(study), study.description)
    results.labels, results.preparation = study.labels, study.preparation
    results.original_scales = {one.label: original_scale(one.node) for one in study.responses if one.node.children}
    ignored = ignored_options(spec)
    for result in results.results:
        result.warnings.extend(ignored)
    if spec.across:
        add_p_across(results.results, spec.across)
    if len(study) > 1 or any(rule.table == SUMMARY.name for rule in spec.checks):
        from lmmcli.batch.summary import summary

        results.overall[SUMMARY.name] = summary(results.results, spec)
    if spec.analyses.response_correlations:
        with blas_threads(1):
            results.overall[RESPONSE_CORRELATIONS.name] = response_correlations(study)
    for name, options in study.analyses.items():
        if across_results := ANALYSES[name].across_results:
            with blas_threads(1):
                results.overall |= across_results(results.results, options)
    apply_checks(results, spec.checks)
    return results


def _run_one(study: Study, workers: Workers, plots: PlotRequest | None, journal: Journal | None) -> list[Result]:
    with blas_threads(None if _threads_pay(study) else 1):
        return [_run_here(study, workers, plots, journal, 0)]


def _run_here(study: Study, workers: Workers, plots: PlotRequest | None, journal: Journal | None, index: int) -> Result:
    """Return one result, fitted in this process. The workers get its replicates."""
    shelf = result_shelf(journal)
    result = shelf.get(index)
    if result is None:
        fitting = Progress(f"{workers.label_prefix}fitting", None, workers.show_progress)
        with closing(fitting), listening(fitting.advance):
            result = run_job(study, plots, index, _Replicates(workers, journal, index, fitting))
        shelf.put(index, result)
    return result


def _threads_pay(study: Study) -> bool:
    try:
        with blas_threads(1), np.errstate(all="ignore"):
            designs = prepare(study, *study.job(0)).designs
            return KINDS[study.spec.family].dense_width(designs, study.attempts[0]) > _THREADS_PAY
    except (LmmError, MemoryError):  # the job meets it again, and knows what to do
        return False


def validate_all(study: Study) -> DataError | None:
    """Check the options against all complete rows. A fault in the data is returned: it may spare some results."""
    pool = study.whole
    try:
        if study.spec.pool:  # one copy stands for all
            pool = next(iter(split_into_copies(pool, study.spec.pool).values()))
        rows = pool.rows[pool.gaps.complete[pool.rows]]
        if not len(rows):
            raise DataError(
                f"No row has values for all of: {', '.join(study.needed)}. Check those columns and `data.missing`."
            )
        with blas_threads(1), np.errstate(all="ignore"):
            validate(study, study.designs(pool, rows), study.responses[0])
    except DataError as error:
        return error
    return None


def _run_many(study: Study, workers: Workers, plots: PlotRequest | None, journal: Journal | None) -> list[Result]:
    fault = validate_all(study)
    replicates = sum(getattr(options, "replicates", 0) for options in study.analyses.values())
    if replicates >= _MANY_REPLICATES and len(study) <= _FEW_RESULTS:
        results = _spread_replicates(study, workers, plots, journal)
    else:
        results = _spread_results(study, workers, plots, journal, replicates)
    if fault and all(result.error for result in results):
        raise fault
    return results


def _spread_replicates(
    study: Study, workers: Workers, plots: PlotRequest | None, journal: Journal | None
) -> list[Result]:
    results = []
    with blas_threads(1):
        for index in range(len(study)):
            numbered = replace(workers, label_prefix=f"{index + 1}/{len(study)} ")
            results.append(_run_here(study, numbered, plots, journal, index))
    return results


def _spread_results(
    study: Study, workers: Workers, plots: PlotRequest | None, journal: Journal | None, replicates: int
) -> list[Result]:
    n_rows = len(study.variables.data) / len(study.groups)
    n_refitting = len(with_need(study.analyses, Need.MAXIMUM))
    n_fits = 1 + replicates + _REFITS_PER_ANALYSIS * n_refitting
    seconds = n_fits * (_SECONDS_PER_FIT + _SECONDS_PER_ROW * n_rows)
    shelf = result_shelf(journal)
    results = {index: result for index in range(len(study)) if (result := shelf.get(index))}
    n_plotted = plots.results if plots else 0
    cohorts = [cohort for cohort in cohorts_of(study) if not all(index in results for index in cohort)]

    def keep_cohort(number: int, outcome: Outcome | Notice) -> None:
        if isinstance(outcome, Notice):
            results.update((index, _failed(study, index, outcome)) for index in cohorts[number] if index not in results)
            return
        for index, result in outcome.results(study):
            if index >= n_plotted and index not in results:  # a plot needs a fit of its own
                keep(index, result)

    def keep(index: int, result: Result) -> None:
        results[index] = result
        shelf.put(index, result)

    if cohorts:
        cohort_seconds = seconds * len(cohorts[0]) / GAIN_OF_COHORTS
        sizes = [len(cohort) for cohort in cohorts]
        workers.each(
            partial(run_cohort, study, cohorts), range(len(cohorts)), cohort_seconds, "fitting", keep_cohort, sizes
        )
    rest = [index for index in range(len(study)) if index not in results]
    workers.each(partial(run_job, study, plots), rest, seconds, "fitting", keep)
    failure = _CLUSTER_LOST if workers.are_lost else _DIED
    return [results.get(index) or _failed(study, index, failure) for index in range(len(study))]


def _failed(study: Study, index: int, failure: Notice) -> Result:
    response, group = study.job(index)
    return Result(response.label, group.levels, failure, warnings=[], tables={}, plots=[])


def provenance_of(study: Study) -> dict[str, Any]:
    provenance: dict[str, Any] = {
        "version": __version__,
        "spec": msgspec.to_builtins(study.spec),
        "data_sha256": study.digest,
        "libraries": {"python": platform.python_version(), "numpy": np.__version__, "scipy": scipy.__version__},
    }
    if study.side_digests:
        provenance["files_sha256"] = study.side_digests
    return provenance
