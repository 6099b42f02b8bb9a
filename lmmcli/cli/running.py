"""`lmmcli run` and `lmmcli fit`: every spec is checked and run before anything is written."""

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
from lmmcli.errors import SpecError, listing, plural
from lmmcli.parallel.cluster import Cluster
from lmmcli.parallel.workers import Workers
from lmmcli.report.contents import Files
from lmmcli.report.storage.folder import require_usable, write_folder
from lmmcli.report.storage.names import Names
from lmmcli.spec.load import Overrides, Source

_MOST_NAMED = 3  # of the files that were written
_ROUNDING = 1e-9  # 0.29 * 100 is a little below 29


def run_specs(specs: Sequence[Path | Mapping[str, Any]], request: Request) -> Status:
    if request.scheduler and request.jobs:
        raise SpecError("--jobs starts workers here, and --scheduler uses a cluster's. Give one of the two.")
    tasks = _prepare(specs, request)
    inputs = [path for task in tasks for path in task.inputs()]
    for task in tasks:
        if task.destination.folder:
            require_usable(task.destination.folder, task.certain_files(), inputs)
    is_watched = sys.stderr.isatty() and not request.quiet
    with _cluster(request) as cluster:
        workers = Workers(request.jobs, cluster, show_progress=is_watched)
        outcomes = [task.run(workers, request) for task in tasks]
    written = _write_folders(outcomes, inputs)
    is_cut_short = workers.are_lost or any(_has_unfinished(outcome) for outcome in outcomes)
    for outcome in outcomes:
        if outcome.destination.subfolder and not is_cut_short:
            remove_journals(outcome.destination.subfolder)
        _show(outcome, len(outcomes) > 1, request.quiet)
    if is_watched:
        for folder, files in written.items():
            if len(files) <= _MOST_NAMED:
                say(f"Wrote {listing(str(folder / name) for name in files)}")
            else:
                say(f"Wrote {plural(len(files), 'file')} to {folder}")
    status = max(_status(outcome) for outcome in outcomes)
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


def _prepare(specs: Sequence[Path | Mapping[str, Any]], request: Request) -> list[Task]:
    overrides = Overrides(request.settings, request.data, request.responses, request.tables)
    sources = [Source(spec, overrides) for spec in specs]
    names = Names()
    tasks = []
    for source in sources:
        name = names(source.path.stem) if source.path and len(sources) > 1 else None
        tasks.append(Task(source, find_destination(source, request, name)))
    destinations = [task.destination for task in tasks]
    folders = [os.path.realpath(place.subfolder) for place in destinations if place.subfolder]
    if len(set(folders)) < len(folders):
        raise SpecError("Two of these specs have the same `output.dir`, and would overwrite each other. Add --out DIR.")
    return tasks


def _write_folders(outcomes: list[Outcome], inputs: list[Path]) -> dict[Path, Files]:
    """Write the output folders, and return the files of each. All specs under one --out are written together."""
    folders: dict[Path, Files] = {}
    for outcome in outcomes:
        if outcome.destination.folder:
            folders.setdefault(outcome.destination.folder, {}).update(outcome.files)
    for folder, files in folders.items():
        say_backups(write_folder(folder, files, inputs))
    return folders


def _has_unfinished(outcome: Outcome) -> bool:
    return any(result.was_cut_short for result in outcome.results.results)


def _show(outcome: Outcome, among_several: bool, quiet: bool) -> None:
    """Write an outcome's part of standard output and standard error."""
    if not outcome.destination.folder:
        if among_several:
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
