"""`lmmcli run` and `lmmcli fit`: every spec is checked and run before anything is written."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lmmcli.batch.across import summary
from lmmcli.batch.job import PlotRequest
from lmmcli.batch.results import Results
from lmmcli.batch.run import run_study
from lmmcli.cli.console import emit, say
from lmmcli.errors import Notice, SpecError, listing, plural
from lmmcli.parallel.cluster import connect
from lmmcli.parallel.workers import Workers
from lmmcli.report.contents import Files, Report, files_of
from lmmcli.report.folder import Names, write_folder
from lmmcli.report.grid import grid
from lmmcli.report.layout import n_detailed
from lmmcli.report.pictures import draw_pictures
from lmmcli.spec.load import Overrides, Source
from lmmcli.study.study import Study
from lmmcli.tables import Declaration, length
from lmmcli.writers import WRITERS

_LISTED = 10  # results that standard error names for each kind of warning or failure


class Request(NamedTuple):
    data: str | None
    responses: Sequence[str]
    settings: Sequence[str]
    formats: Sequence[str]
    out: str | None
    tables: Sequence[str]
    jobs: int | None
    scheduler: str | None
    quiet: bool


class _Task:
    """One spec, and where its output goes."""

    def __init__(self, source: Source, request: Request, subfolder: str | None) -> None:
        self.source, self.request, output = source, request, source.spec.output
        self.formats = list(dict.fromkeys(request.formats or output.formats or ["text"]))
        self.only = request.tables
        self.plots, self.folder, self.subfolder = output.plot_options(), None, ""
        if request.out not in (None, "-"):
            self.folder, self.subfolder = Path(str(request.out)), f"{subfolder}/" if subfolder else ""
        elif output.dir and not request.out:
            self.folder = source.folder / output.dir
        elif len(self.formats) > 1:
            raise SpecError(
                f"Standard output takes one format, not {listing(self.formats)}. "
                "Add --out DIR, or choose one with --format."
            )
        elif subfolder and not WRITERS[self.formats[0]].joinable:
            raise SpecError(f"Several specs cannot share standard output as {self.formats[0]}. Add --out DIR.")
        elif WRITERS[self.formats[0]].file_per_table:
            kind = self.formats[0].upper()
            if len(request.tables) > 1:
                raise SpecError(f"Standard output takes one {kind} table. Add --out DIR for several.")
            if not request.tables and "anova" not in source.spec.tables():
                raise SpecError(f"This spec has no anova table. Choose another for the {kind} with --table.")
            self.only = request.tables or ["anova"]
        with source.locating():
            self.study = Study(source.spec, source.data_folder)

    def run(self, workers: Workers) -> None:
        count, which = len(self.study), self.plots.which if self.plots else None
        in_files = count if self.plots and self.folder else 0
        in_page = (
            n_detailed(count)
            if any(WRITERS[name].embeds_plots for name in self.formats) and self.source.spec.output.plots is not False
            else 0
        )
        with self.source.locating():
            self.results = run_study(self.study, workers, PlotRequest(which, max(in_files, in_page)))
        del self.study
        if "summary" in self.request.tables:
            self.results.tables.setdefault("summary", summary(self.results.results, bool(self.source.spec.across)))
        file_format = self.plots.format if self.plots else "png"
        self.pictures = draw_pictures(self.results, in_files, file_format, workers)
        self.embedded = (
            self.pictures if in_files and file_format == "png" else draw_pictures(self.results, in_page, "png", workers)
        )
        if self.plots and not (in_files or in_page or self.request.quiet):
            say("Warning: plots are files, so none were drawn. Add --out DIR, or use --format html.")

    def files(self) -> Files:
        report = Report(self.results, self.only, self.embedded)
        files: Files = {}
        for file_format in self.formats:
            files |= files_of(file_format, report)
        files |= {picture.path: [picture.content] for picture in self.pictures}
        return {self.subfolder + name: content for name, content in files.items()}


def run_specs(specs: Sequence[Path | Mapping[str, Any]], request: Request) -> int:
    if request.scheduler and request.jobs:
        raise SpecError("--jobs starts workers here, and --scheduler uses a cluster's. Give one of the two.")
    overrides, names = Overrides(request.settings, request.data, request.responses, request.tables), Names()
    sources = [Source(spec, overrides) for spec in specs]
    tasks = [
        _Task(source, request, names(source.path.stem) if source.path and len(specs) > 1 else None)
        for source in sources
    ]
    folders = [(task.folder / task.subfolder).resolve() for task in tasks if task.folder]
    if len(set(folders)) < len(folders):
        raise SpecError("Two of these specs have the same `output.dir`, and would overwrite each other. Add --out DIR.")
    if request.scheduler:
        connect(request.scheduler).close()
    workers = Workers(request.jobs, request.scheduler, sys.stderr.isatty() and not request.quiet)
    for task in tasks:
        task.run(workers)
    written, statuses = _write_folders(tasks), []
    for task in tasks:
        prefix = f"{task.source.path}: " * (len(tasks) > 1)
        if not task.folder:
            emit([f"# {task.source.path}\n\n".encode(errors="replace")] * (len(tasks) > 1))
            emit(next(iter(task.files().values())))
        on_screen = (
            not task.folder
            and task.formats == ["text"]
            and not request.tables
            and sys.stdout.isatty()
            and sys.stderr.isatty()
        )
        if not on_screen:
            _report_notices(task.results, prefix, request.quiet)
        statuses.append(_verdict(task, prefix))
    if sys.stderr.isatty() and not request.quiet:
        for folder, count in written.items():
            say(f"Wrote {plural(count, 'file')} to {folder}")
    return max(statuses)


def _write_folders(tasks: list[_Task]) -> dict[Path, int]:
    """All specs under one --out are written together. Returns the number of files in each folder."""
    folders: dict[Path, Files] = {}
    for task in tasks:
        if task.folder:
            folders.setdefault(task.folder, {}).update(task.files())
    inputs = [task.source.data_folder / (task.source.spec.data_options.path or "") for task in tasks]
    for folder, files in folders.items():
        write_folder(folder, files, [path for path in inputs if path.is_file()])
    return {folder: len(files) for folder, files in folders.items()}


def _report_notices(results: Results, prefix: str, quiet: bool) -> None:
    kinds: dict[tuple[str, str], dict[str, list[str]]] = {}
    for result in results.results:
        notices: list[tuple[str, Notice]] = [] if quiet else [("Warning", warning) for warning in result.warnings]
        for level, (code, message) in notices + ([("Error", result.error)] if result.error else []):
            kinds.setdefault((level, code), {}).setdefault(message, []).append(result.title)
    for (level, code), messages in sorted(kinds.items(), key=lambda item: item[0][0] == "Error"):
        for message, titles in list(messages.items())[:_LISTED]:
            named = len(results.results) > 1 or level == "Error"
            who = "; ".join(titles[:3]) + f" and {len(titles) - 3:,} more" * (len(titles) > 3)
            say(f"{level}: {prefix}{f'{who}: ' * named}{message}")
        if len(messages) > _LISTED:
            rest = sum(map(len, list(messages.values())[_LISTED:]))
            table = "status" if level == "Error" else "warnings"
            say(f"{level}: {prefix}{rest:,} more of this kind ({code}); --table {table} lists them all.")


def _verdict(task: _Task, prefix: str) -> int:
    results = task.results
    for rule, rows in results.broken_rules:
        lines = (
            grid_lines(grid(Declaration(name="", title="", values=tuple(rows)), rows, 20))
            if length(rows)
            else ["  No row matches."]
        )
        say("\n".join([f"Check failed: {prefix}{rule}", *lines]).rstrip())
    codes = [result.error.code for result in results.results if result.error]
    if "internal_error" in codes:
        return 70
    return 3 if results.broken_rules else int(len(codes) > task.source.spec.allow_failed * len(results.results) + 1e-9)
