"""One spec of a `run` command: where its output goes, its results and its files."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from lmmcli.analyses.registry import ANALYSES, BASIC_TABLES, named_files
from lmmcli.batch.job import PlotRequest
from lmmcli.batch.journal import Journal
from lmmcli.batch.results import Results
from lmmcli.batch.run import provenance_of, run_study
from lmmcli.batch.shelves import fingerprint
from lmmcli.cli.console import say
from lmmcli.cli.notices import say_resumed
from lmmcli.dataset.several import find_files
from lmmcli.errors import SpecError, listing
from lmmcli.parallel.workers import Workers
from lmmcli.report.compose.screens import n_with_plots
from lmmcli.report.contents import Files, Report, files_of
from lmmcli.report.figures.pictures import PLOTS_FOLDER, Picture, draw_pictures
from lmmcli.spec.load import Source
from lmmcli.spec.model import PlotOptions
from lmmcli.spec.tables import STATUS, SUMMARY, WARNINGS
from lmmcli.study.study import Study
from lmmcli.writers import WRITERS

_DEFAULT_TABLE = "anova"  # where standard output can take only one


class Request(NamedTuple):
    """The options of `run` and `fit`."""

    data: str | None
    responses: Sequence[str]
    settings: Sequence[str]
    formats: Sequence[str]
    out: str | None
    tables: Sequence[str]
    jobs: int | None
    scheduler: str | None
    resume: bool
    quiet: bool
    keep_going: bool = False
    combine: bool = False


class Destination(NamedTuple):
    folder: Path | None  # None is standard output
    prefix: str  # of every file's name: empty, or a subfolder and a slash
    formats: list[str]
    tables: Sequence[str]  # if there are none, each format's usual selection
    combines: bool = False  # its documents are part of those of the whole command

    @property
    def subfolder(self) -> Path | None:
        """The folder that has this spec's files."""
        return self.folder / self.prefix if self.folder else None

    @property
    def shows_plots(self) -> bool:
        """Whether some format has a place for pictures. Tables that were asked for by name come without them."""
        writers = [WRITERS[name] for name in self.formats]
        shows = any(writer.embeds_plots and (self.folder or not writer.links_plots) for writer in writers)
        return shows and not self.tables


class Outcome(NamedTuple):
    source: Source
    destination: Destination
    report: Report
    files: Files

    @property
    def results(self) -> Results:
        return self.report.results


def find_destination(source: Source, request: Request, name: str | None) -> Destination:
    """Return where the output goes, and in which formats.

    `name` tells this spec from the others of the command, if there are any.
    """
    output = source.spec.output
    formats = list(dict.fromkeys(request.formats or output.formats or ["text"]))
    combines = request.combine and name is not None
    if combines and not any(WRITERS[one].is_document for one in formats):
        raise SpecError(
            "--combine joins the reports that people read. Add --format docx, html, latex, markdown or text."
        )
    if request.out is not None and request.out != "-":
        _require_folder(Path(request.out))
        return Destination(Path(request.out), f"{name}/" if name else "", formats, request.tables, combines)
    if output.dir and request.out is None:
        if combines:
            raise SpecError("--combine writes one report, and each spec's `output.dir` is its own. Add --out DIR.")
        if "\0" in output.dir:  # as from "results\01" on Windows, which YAML reads as an escape
            with source.locating():
                raise SpecError("A path cannot hold a null character. Write it without double quotes.", "output", "dir")
        return Destination(source.folder / output.dir, "", formats, request.tables)
    if request.resume:
        raise SpecError("--resume keeps finished results in the output folder, and this run has none. Add --out DIR.")
    if len(formats) > 1:
        raise SpecError(
            f"Standard output takes one format, not {listing(formats)}. Add --out DIR, or choose one with --format."
        )
    (file_format,) = formats
    writer = WRITERS[file_format]
    if writer.binary and sys.stdout.isatty():
        raise SpecError(f"A {file_format} file cannot be shown on a terminal. Add --out DIR to get {writer.file}.")
    if name and not (writer.joinable or combines):
        raise SpecError(f"Several specs cannot share standard output as {file_format}. Add --out DIR.")
    if not writer.file_per_table:
        return Destination(None, "", formats, request.tables, combines)
    if len(request.tables) > 1:
        raise SpecError(f"Standard output takes one {file_format.upper()} table. Add --out DIR for several.")
    if not request.tables and _DEFAULT_TABLE not in source.spec.tables():
        raise SpecError(
            f"This spec has no {_DEFAULT_TABLE} table. Choose another for the {file_format.upper()} with --table."
        )
    return Destination(None, "", formats, request.tables or [_DEFAULT_TABLE])


def _require_folder(out: Path) -> None:
    """Refuse an --out that looks like a file's name. A folder named report.docx would look like a broken document."""
    suffix = out.suffix.lower().removeprefix(".")
    if suffix in WRITERS and WRITERS[suffix].binary and not out.is_dir():
        raise SpecError(
            f"--out names a folder, not a file. Write --format {suffix} --out results, "
            f"which gives {Path('results', WRITERS[suffix].file)}."
        )


class Task:
    """A spec that is ready to run: its data have been read."""

    def __init__(self, source: Source, destination: Destination) -> None:
        self.source = source
        self.destination = destination
        with source.locating():
            self.study = Study(source.spec, source.folder, data_folder=source.data_folder)

    def certain_files(self) -> list[str]:
        """Return the paths in the folder that are known before any fit.

        Which others there are depends on the results.
        """
        spec = self.source.spec
        main_tables = [ANALYSES[name].tables[0] for name in spec.chosen_analyses()]
        basic_tables = [table for table in BASIC_TABLES if table.name in spec.tables()]
        tables = self.destination.tables or [table.name for table in (*basic_tables, *main_tables, STATUS, WARNINGS)]
        names = {WRITERS[name].file.format(table=table) for name in self.destination.formats for table in tables}
        if spec.output.plot_options():
            names.add(f"{PLOTS_FOLDER}/*.*")  # stands for any file there
        return sorted(self.destination.prefix + name for name in names)

    def inputs(self) -> list[Path]:
        """Return the data files."""
        options = self.source.spec.data_options
        paths = [self.source.folder / side.path for side in options.join]
        paths += [self.source.folder / str(use.options.path) for use in named_files(self.source.spec.chosen_analyses())]
        paths += [self.source.data_folder / path for path in find_files(self.source.data_folder, options.paths)]
        return [path for path in paths if path.is_file()]

    def run(self, workers: Workers, request: Request) -> Outcome:
        spec = self.source.spec
        asked = spec.output.plot_options()
        plots = asked or PlotOptions()
        # The numbers of results whose plots become files, and whose plots are embedded in a report.
        n_filed = len(self.study) if asked and self.destination.folder else 0
        embeds = self.destination.shows_plots and spec.output.plots is not False
        n_embedded = n_with_plots(len(self.study)) if embeds and (spec.report.details or len(self.study) == 1) else 0
        plot_request = PlotRequest(plots.which, max(n_filed, n_embedded))

        with self._journal(request, plot_request) as journal:
            with self.source.locating():
                results = run_study(self.study, workers, plot_request, journal)
            del self.study  # drawing and writing may need its memory
            filed: list[Picture] = []
            embedded: list[Picture] = []
            if n_filed or embeds:
                from lmmcli.cli.pictures import blanks_of

                filed, embedded = blanks_of(results, plots, bool(n_filed), embeds)
                filed = draw_pictures(results, filed, plots.format, workers, journal)
                embedded = draw_pictures(results, embedded, "png", workers, journal)
        if SUMMARY.name in self.destination.tables and SUMMARY.name not in results.overall:
            from lmmcli.batch.summary import summary

            results.overall[SUMMARY.name] = summary(results.results, spec)
        if asked and not n_filed and not embeds and not request.quiet:
            say("Warning: plots are files, so none were drawn. Add --out DIR, or use --format html.")

        report = Report(results, self.destination.tables, embedded, self.source.path.stem if self.source.path else "")
        files: Files = {}
        for file_format in self.destination.formats:
            if not (self.destination.combines and WRITERS[file_format].is_document):
                files |= files_of(file_format, report)
        files |= {picture.path: [picture.content] for picture in filed}
        files = {self.destination.prefix + name: content for name, content in files.items()}
        return Outcome(self.source, self.destination, report, files)

    @contextmanager
    def _journal(self, request: Request, plots: PlotRequest) -> Iterator[Journal | None]:
        """Open the run's journal for the block, or give None if it keeps none.

        A run on a cluster keeps its work unasked, since a cluster can be lost.
        """
        folder = self.destination.subfolder
        if folder is None or not (request.resume or request.scheduler):
            yield None
            return
        run = fingerprint(provenance_of(self.study), plots)
        with closing(Journal(folder, run, warn=lambda message: say(f"Warning: {message}"))) as journal:
            if request.resume:
                counts = journal.load()
                if not request.quiet:
                    say_resumed(counts, journal)
            yield journal
