"""`lmmcli run` and `lmmcli fit`: every spec is checked and run before anything is written.

Under --keep-going a bad spec is reported, and the others go on without it.
"""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from lmmcli.batch.journal import remove_journals
from lmmcli.cli.console import emit, emit_text, say
from lmmcli.cli.notices import say_backups, say_broken_rules, say_failures, say_warnings
from lmmcli.cli.status import Status
from lmmcli.cli.task import Destination, Outcome, Request, Task, find_destination
from lmmcli.errors import LmmError, SpecError, listing, plural
from lmmcli.parallel.cluster import Cluster
from lmmcli.parallel.workers import Workers
from lmmcli.report.contents import Files, files_of
from lmmcli.report.storage.folder import require_usable, write_folder
from lmmcli.report.storage.names import Names
from lmmcli.spec.load import Overrides, Source
from lmmcli.writers import WRITERS

_MOST_NAMED = 3  # of the files that were written
_ROUNDING = 1e-9  # 0.29 * 100 is a little below 29


class _Faults:
    """The names of the specs that were bad."""

    def __init__(self, tolerated: bool) -> None:
        self._tolerated = tolerated
        self.names: list[str] = []

    @contextmanager
    def of(self, name: str | None) -> Iterator[None]:
        try:
            yield
        except LmmError as error:
            if not (self._tolerated and name):
                raise
            say(f"Error: {error}")
            self.names.append(name)


def run_specs(specs: Sequence[Path | Mapping[str, Any]], request: Request) -> Status:
    if request.scheduler and request.jobs:
        raise SpecError("--jobs starts workers here, and --scheduler uses a cluster's. Give one of the two.")
    faults = _Faults(tolerated=request.keep_going and len(specs) > 1)
    tasks = _prepare(specs, request, faults)
    inputs = [path for task in tasks.values() for path in task.inputs()]
    for task in tasks.values():
        if task.destination.folder:
            require_usable(task.destination.folder, task.certain_files(), inputs)
    is_watched = sys.stderr.isatty() and not request.quiet
    outcomes = []
    with _cluster(request) as cluster:
        workers = Workers(request.jobs, cluster, show_progress=is_watched)
        for name, task in tasks.items():
            with faults.of(name):
                outcomes.append(task.run(workers, request))
    outcomes = _with_combined_documents(outcomes, faults.names)
    written = _write_folders(outcomes, inputs, spared=[f"{name}/" for name in faults.names])
    is_cut_short = workers.are_lost or any(_has_unfinished(outcome) for outcome in outcomes)
    for outcome in outcomes:
        if outcome.destination.subfolder and not is_cut_short:
            remove_journals(outcome.destination.subfolder)
        _show(outcome, len(specs) > 1, request.quiet)
    for name in faults.names:
        earlier = Path(request.out or "", name)
        kept = f" What is in {earlier} is from an earlier run." if request.out and earlier.is_dir() else ""
        say(f"Error: The spec {name} was left out.{kept}")
    if is_watched:
        for folder, files in written.items():
            if len(files) <= _MOST_NAMED:
                say(f"Wrote {listing(str(folder / name) for name in files)}")
            else:
                say(f"Wrote {plural(len(files), 'file')} to {folder}")
    status = max(map(_status, outcomes), default=Status.DONE)
    if faults.names and status != Status.BUG:
        return Status.BAD_INPUT
    if cluster and cluster.loss:
        cure = " For the rest, run again with --resume." if written else ""
        say(f"Error: The cluster at {cluster.address} was lost: {cluster.loss}. What was finished is written.{cure}")
        return max(status, Status.FIT_FAILED)
    return status


@contextmanager
def _cluster(request: Request) -> Iterator[Cluster | None]:
    """Connect to the request's cluster for the block, or give None if it names none.

    A wrong address is an error even if no work needs the cluster.
    """
    if not request.scheduler:
        yield None
        return
    with closing(Cluster(request.scheduler)) as cluster:
        mismatches = cluster.numerical_mismatches()
        if mismatches and not request.quiet:
            say(f"Warning: {'. '.join(mismatches)}. Last digits may depend on where a result is fitted.")
        yield cluster


def _prepare(specs: Sequence[Path | Mapping[str, Any]], request: Request, faults: _Faults) -> dict[str | None, Task]:
    """Return the tasks, by the names that tell several apart."""
    overrides = Overrides(request.settings, request.data, request.responses, request.tables)
    name_of = Names()
    sources = {}
    for spec in specs:
        name = name_of(spec.stem) if isinstance(spec, Path) and len(specs) > 1 else None
        with faults.of(name):
            sources[name] = Source(spec, overrides)
    if request.combine and not request.formats:
        request = request._replace(formats=[one for source in sources.values() for one in source.spec.output.formats])
    tasks = {}
    for name, source in sources.items():
        with faults.of(name):
            tasks[name] = Task(source, find_destination(source, request, name))
    destinations = [task.destination for task in tasks.values()]
    folders = [os.path.realpath(place.subfolder) for place in destinations if place.subfolder]
    if len(set(folders)) < len(folders):
        raise SpecError("Two of these specs have the same `output.dir`, and would overwrite each other. Add --out DIR.")
    return tasks


def _with_combined_documents(outcomes: list[Outcome], left_out: Sequence[str]) -> list[Outcome]:
    """Return the outcomes, of which the first has the documents of all, if they are to be combined."""
    if not outcomes or not outcomes[0].destination.combines:
        return outcomes
    first, *others = outcomes
    report = first.report._replace(others=[outcome.report for outcome in others], left_out=left_out)
    files = dict(first.files)
    for file_format in first.destination.formats:
        if WRITERS[file_format].is_document:
            files |= files_of(file_format, report)
    return [first._replace(report=report, files=files), *others]


def _write_folders(outcomes: list[Outcome], inputs: list[Path], spared: list[str]) -> dict[Path, Files]:
    """Write the output folders, and return the files of each. All specs under one --out are written together."""
    folders: dict[Path, Files] = {}
    for outcome in outcomes:
        if outcome.destination.folder:
            folders.setdefault(outcome.destination.folder, {}).update(outcome.files)
    for folder, files in folders.items():
        say_backups(write_folder(folder, files, inputs, spared))
    return folders


def _has_unfinished(outcome: Outcome) -> bool:
    return any(result.was_cut_short for result in outcome.results.results)


def _show(outcome: Outcome, among_several: bool, quiet: bool) -> None:
    """Write an outcome's part of standard output and standard error."""
    if not outcome.destination.folder and outcome.files:
        if among_several and not outcome.destination.combines:
            emit_text(f"# {outcome.source.path}\n\n")
        if outcome.destination.formats == ["text"] and sys.stdout.isatty():
            from lmmcli.report.writers.terminal import styled

            emit_text(styled(outcome.report))
        else:
            for content in outcome.files.values():
                emit(content)
    prefix = f"{outcome.source.path}: " if among_several else ""
    if not _report_is_on_screen(outcome.destination):
        if not quiet:
            say_warnings(outcome.results, prefix)
        say_failures(outcome.results, prefix)
    say_broken_rules(outcome.results, prefix)


def _report_is_on_screen(destination: Destination) -> bool:
    """Return whether the full text report goes to the terminal.

    It has the warnings and failures, which need not appear twice there.
    """
    is_full_text = destination.formats == ["text"] and not destination.tables
    return is_full_text and not destination.folder and sys.stdout.isatty() and sys.stderr.isatty()


def _status(outcome: Outcome) -> Status:
    results = outcome.results
    if any(result.error and result.error.code == "internal_error" for result in results.results):
        return Status.BUG
    if results.broken_rules:
        return Status.CHECK_FAILED
    allowed = outcome.source.spec.allow_failed * len(results.results)
    return Status.FIT_FAILED if results.n_failed > allowed + _ROUNDING else Status.DONE
