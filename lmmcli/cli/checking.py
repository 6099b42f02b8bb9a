"""`lmmcli check`: validate specs and data, and show how each column was read."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.account import View
from lmmcli.analyses.context import Outline
from lmmcli.analyses.notices.pitfalls import pitfall_notices
from lmmcli.analyses.notices.reading import reading_notices
from lmmcli.analyses.summary.tables import VARIABLES, variables
from lmmcli.batch.job import Prepared, prepare, validate
from lmmcli.batch.run import validate_all
from lmmcli.cli.console import emit_text, say
from lmmcli.cli.status import Status
from lmmcli.errors import DataError, FitError, LmmError, listing, plural, printable
from lmmcli.models.kinds import KINDS
from lmmcli.report.compose.grid import grid
from lmmcli.report.writers.text import grid_lines
from lmmcli.spec.ignored import ignored_options
from lmmcli.spec.load import Overrides, Source
from lmmcli.study.study import Study

_MOST_FAILURES = 20  # that are spelled out
_MOST_LEVELS = 8  # that are listed for a factor


class _Model(NamedTuple):
    outline: Outline
    prepared: Prepared


def check_specs(specs: Sequence[Path], overrides: Overrides) -> Status:
    lines: list[str] = []
    for path in specs:
        source = Source(path, overrides)
        with source.locating(), np.errstate(all="ignore"):
            study = Study(source.spec, source.folder, data_folder=source.data_folder)
            first, failures = _rehearse(study)
            _warn(study, first, failures)
            lines += _describe(path, study, first, len(failures))
    emit_text("\n".join(lines))
    return Status.DONE


def _rehearse(study: Study) -> tuple[_Model, list[str]]:
    """Go through every result up to its fit. Returns the first that gets so far, and why any others do not.

    Designs are built for the first response in each group, which is where they differ most.
    """
    fault = validate_all(study) if len(study) > 1 else None
    first = None
    failures = []
    for index in range(len(study)):
        response, group = study.job(index)
        try:
            prepared = prepare(study, response, group)
            if first is None or index < len(study.groups):
                outline = validate(study, prepared.designs, response)
                KINDS[study.spec.family].dense_width(prepared.designs, study.attempts[-1])
                first = first or _Model(outline, prepared)
        except LmmError as error:
            if len(study) == 1 and not isinstance(error, FitError):
                raise
            levels = [f"{name}={level}" for name, level in group.levels.items()]
            failures.append(f"{', '.join([response.label, *levels])}: {error}")
    if first is None:
        raise fault or DataError(failures[0])
    return first, failures


def _warn(study: Study, first: _Model, failures: list[str]) -> None:
    notices = (
        study.notices
        + first.prepared.notices
        + reading_notices(first.outline)
        + pitfall_notices(first.outline, first.prepared.observed)
        + first.outline.design.notices()
    )
    for notice in notices + ignored_options(study.spec):
        say(f"Warning: {notice.message}")
    for failure in failures[:_MOST_FAILURES]:
        say(f"Warning: This result will fail. {failure}")


def _describe(path: Path, study: Study, first: _Model, n_failing: int) -> Iterator[str]:
    verdict = f"{path}: ready to run {plural(len(study), 'model')}"
    if n_failing:
        verdict += f", of which {n_failing:,} will fail"
    rows = f"{first.outline.frame.n:,} used, {first.prepared.n_dropped:,} dropped"
    if len(study) > 1:
        rows += " (in the first model)"
    yield printable(verdict)
    yield printable(f"Data:      {study.description}")
    yield from (printable(f"{label + ':':11}{text}") for label, text in study.preparation)
    yield printable(f"Responses: {listing(response.label for response in study.responses)}")
    yield printable(f"Model:     ~ {study.attempts[0].formula.code()}")
    yield f"Rows:      {rows}"
    yield ""
    table = variables(first.outline, first.prepared.observed)
    levels = {label: listing(factor.levels, _MOST_LEVELS) for label, factor in first.outline.frame.factors().items()}
    table["levels"] = [levels.get(name) for name in table["name"]]
    for line in grid_lines(grid(View(VARIABLES, table, headings={"n_levels": "Count"}))):
        yield line.text
