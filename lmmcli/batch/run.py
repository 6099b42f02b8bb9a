"""Run a whole spec."""

import platform
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import scipy

from lmmcli.analyses.registry import ANALYSES
from lmmcli.batch import across
from lmmcli.batch.checks import apply_checks
from lmmcli.batch.job import PlotRequest, prepare, run_job, validate
from lmmcli.batch.results import Result, Results
from lmmcli.errors import DataError, LmmError, Notice
from lmmcli.parallel.blas import blas_threads
from lmmcli.parallel.workers import Workers
from lmmcli.spec.load import Source
from lmmcli.study.study import Study
from lmmcli.version import __version__

T = TypeVar("T")
_FEW = 20  # results
_THREADS_PAY = 400  # columns of W
_DIED = Notice(
    "worker_died", "The process working on this result died, probably for lack of memory. Try fewer `--jobs`."
)


def run_in_process(spec: str | PathLike[str] | Mapping[str, Any], data: Any) -> Results:
    source = Source(spec if isinstance(spec, Mapping) else Path(spec))
    with source.locating():
        return run_study(Study(source.spec, source.data_folder, data), Workers(), None)


def run_study(study: Study, workers: Workers, plots: PlotRequest | None) -> Results:
    spec = study.spec
    if spec.analyses.response_correlations:
        across.require_few_correlations(study)
    results = Results(
        _run_many(study, workers, plots) if len(study) > 1 else _run_one(study, workers, plots),
        _provenance(study),
        study.description,
    )
    if spec.across:
        across.add_p_across(results.results, spec.across.adjust)
    if len(study) > 1 or any(rule.table == "summary" for rule in spec.checks):
        results.tables["summary"] = across.summary(results.results, bool(spec.across))
    if spec.analyses.response_correlations:
        with blas_threads(1):
            results.tables["response_correlations"] = across.response_correlations(study)
    apply_checks(results, spec.checks)
    return results


def _run_one(study: Study, workers: Workers, plots: PlotRequest | None) -> list[Result]:
    try:
        with blas_threads(1), np.errstate(all="ignore"):
            wide = prepare(study, *study.job(0)).designs.plan(study.attempts[0]).c > _THREADS_PAY
    except (LmmError, MemoryError):  # the job meets it again, and knows what to do
        wide = False
    with blas_threads(None if wide else 1):
        return [run_job(study, plots, 0, workers)]


def validate_all(study: Study) -> DataError | None:
    """Check the options against all complete rows. A fault in the data is returned: it may spare some results."""
    rows = np.flatnonzero(study.complete)
    try:
        if not len(rows):
            raise DataError(
                f"No row has values for all of: {', '.join(study.needed)}. Check those columns and `data.missing`."
            )
        with blas_threads(1), np.errstate(all="ignore"):
            validate(study, study.designs(rows, np.arange(len(study.complete))), study.responses[0])
    except DataError as error:
        return error
    return None


def _one_of_few(
    workers: Workers, index: int, total: int, function: Callable[[int], T], count: int, seconds: float, label: str
) -> list[T | None]:
    return workers(function, count, seconds, f"{index + 1}/{total} {label}")


def _run_many(study: Study, workers: Workers, plots: PlotRequest | None) -> list[Result]:
    fault = validate_all(study)
    rows = len(study.variables.data) / len(study.groups)
    replicates = sum(getattr(options, "replicates", 0) for options in study.analyses.values())
    refits = replicates + 15 * sum(ANALYSES[name].refits for name in study.analyses)
    found: Sequence[Result | None]
    if replicates >= 200 and len(study) <= _FEW:  # their replicates spread more evenly than they do
        with blas_threads(1):
            found = [run_job(study, plots, i, partial(_one_of_few, workers, i, len(study))) for i in range(len(study))]
    else:
        found = workers(partial(run_job, study, plots), len(study), (0.005 + 3e-6 * rows) * (1 + refits), "fitting")
    results = [
        result or Result(study.job(i)[0].label, study.job(i)[1].levels, _DIED, [], {}, [])
        for i, result in enumerate(found)
    ]
    if fault and all(result.error for result in results):
        raise fault
    return results


def _provenance(study: Study) -> dict[str, Any]:
    return {
        "version": __version__,
        "spec": msgspec.to_builtins(study.spec),
        "data_sha256": study.digest,
        "libraries": {"python": platform.python_version(), "numpy": np.__version__, "scipy": scipy.__version__},
    }
