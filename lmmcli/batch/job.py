"""One result: fit one response in one group, and run the analyses on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Mapper, Outline
from lmmcli.analyses.plots.registry import describe_plots
from lmmcli.analyses.registry import ANALYSES
from lmmcli.analyses.requests import located
from lmmcli.analyses.summary import reading_notices, summarise
from lmmcli.batch.results import Result
from lmmcli.errors import FitError, LmmError, Notice, bug_report
from lmmcli.formula.terms import Response
from lmmcli.models.fallback import fit_with_fallback
from lmmcli.models.fitted import Designs
from lmmcli.models.parameters import covariance_notices, splits_variance_arbitrarily
from lmmcli.parallel.workers import serial_map
from lmmcli.study.study import Study
from lmmcli.tables import KEYS


class PlotRequest(NamedTuple):
    which: Sequence[str] | None  # None is all that apply
    results: int  # how many of the results get plots


def validate(study: Study, designs: Designs, response: Response) -> Outline:
    """Raise the errors that need the data but no fit."""
    outline = Outline(designs, study.attempts[0], response)
    designs.model(study.attempts[-1])
    for name, options in study.analyses.items():
        if check := ANALYSES[name].validate:
            with located("analyses", name):
                check(outline, options)
    return outline


def run_job(study: Study, plots: PlotRequest | None, index: int, mapper: Mapper = serial_map) -> Result:
    """A fault in the spec or the data is raised if this is the only result. Otherwise it fails this one alone."""
    response, group = study.job(index)
    notices = list(study.notices)
    try:
        with np.errstate(all="ignore"):
            designs, observed, n_dropped, dropped = study.sample(response, group)
            notices += dropped
            if len(study) == 1:
                validate(study, designs, response)
            fitted, fallbacks = fit_with_fallback(designs, study.attempts, observed)
            notices += fallbacks
            context = Context(designs, fitted, response, observed, mapper)
            _analyse(study, context, n_dropped)
            described = describe_plots(context, plots.which) if plots and index < plots.results else []
        tables = {name: context.tables[name] for name in KEYS if name in context.tables}
        return Result(response.label, group.levels, None, notices + context.notices, tables, described)
    except LmmError as error:
        if len(study) == 1 and not isinstance(error, FitError):
            raise
        failure = error.notice()
    except MemoryError:
        failure = Notice("out_of_memory", "The machine ran out of memory. Use fewer `--jobs`, or a smaller model.")
    except Exception as error:
        failure = Notice("internal_error", bug_report(error))
    return Result(response.label, group.levels, failure, notices, {}, [])


def _analyse(study: Study, context: Context, n_dropped: int) -> None:
    analyses = dict(study.analyses)
    context.notices += reading_notices(context)
    context.functions = [] if "l" in analyses.get("matrices", ()) else None
    context.kept["subject"] = analyses["residuals"].subject if "residuals" in analyses else None
    if "step" in analyses:
        context.tables |= ANALYSES["step"].run(context, analyses.pop("step"))
    context.notices += context.design.notices() + covariance_notices(context.fitted)
    context.tables |= summarise(context, n_dropped)
    if splits_variance_arbitrarily(context.fitted):
        if left_out := [name for name in analyses if ANALYSES[name].splits_variance]:
            context.warn("not_identifiable", f"Left out, since they depend on those parameters: {', '.join(left_out)}.")
        analyses = {name: options for name, options in analyses.items() if name not in left_out}
    for name, options in analyses.items():
        with located("analyses", name):
            context.tables |= ANALYSES[name].run(context, options)
