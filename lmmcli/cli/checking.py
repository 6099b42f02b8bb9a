"""`lmmcli check`: validate specs and data, and show how each column was read."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lmmcli.analyses.reading import reading_notices
from lmmcli.analyses.summary import VARIABLES, variables
from lmmcli.batch.job import prepare, validate
from lmmcli.batch.run import validate_all
from lmmcli.cli.console import emit, say
from lmmcli.errors import DataError, FitError, LmmError, Notice, listing, plural, printable
from lmmcli.report.grid import grid
from lmmcli.report.text import grid_lines
from lmmcli.spec.load import Overrides, Source
from lmmcli.study.study import Study


def check_specs(specs: Sequence[Path], overrides: Overrides) -> int:
    lines: list[str] = []
    for path in specs:
        source = Source(path, overrides)
        with source.locating(), np.errstate(all="ignore"):
            lines += _describe(path, Study(source.spec, source.data_folder))
    emit(["\n".join(lines).encode(errors="replace")])
    return 0


def _describe(path: Path, study: Study) -> Iterator[str]:
    fault = validate_all(study) if len(study) > 1 else None
    first, failures = None, list[LmmError]()
    for index in range(len(study)):
        response, group = study.job(index)
        try:
            sample = prepare(study, response, group)
            if first is None or (len(study.groups) > 1 and index < len(study.groups)):
                outline = validate(study, sample.designs, response)
                sample.designs.plan(study.attempts[-1])
                first = first or (outline, sample)
        except LmmError as error:
            if len(study) == 1 and not isinstance(error, FitError):
                raise
            failures.append(
                DataError(f"{', '.join([response.label, *(f'{k}={v}' for k, v in group.levels.items())])}: {error}")
            )
    if first is None:
        raise fault or failures[0]
    outline, sample = first
    notices: list[Notice] = study.notices + sample.notices + reading_notices(outline) + outline.design.notices()
    for message in [notice.message for notice in notices] + [
        f"This result will fail. {error}" for error in failures[:20]
    ]:
        say(f"Warning: {message}")
    labels = listing(response.label for response in study.responses)
    yield printable(
        f"{path}: ready to run {plural(len(study), 'model')}"
        + f", of which {len(failures):,} will fail" * bool(failures)
    )
    yield printable(f"Data:      {study.description}")
    yield printable(f"Responses: {labels}")
    yield printable(f"Model:     ~ {study.attempts[0].formula.code()}")
    yield f"Rows:      {outline.frame.n:,} used, {sample.n_dropped:,} dropped" + " (in the first model)" * (
        len(study) > 1
    )
    yield ""
    table = variables(outline, sample.observed)
    levels = {label: listing(factor.levels, 8) for label, factor in outline.frame.factors().items()}
    yield from grid_lines(grid(VARIABLES, table | {"levels": [levels.get(name) for name in table["name"]]}))
