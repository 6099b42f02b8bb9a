"""Draw the plots of all results, spread over the workers, and name their files."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from lmmcli.batch.journal import Journal
from lmmcli.batch.results import Result, Results
from lmmcli.batch.shelves import picture_shelf
from lmmcli.errors import Notice
from lmmcli.parallel.workers import Workers
from lmmcli.plots import Plot
from lmmcli.report.names import Names

PLOTS_FOLDER = "plots"
_SECONDS_PER_PLOT = 0.15


class Picture(NamedTuple):
    result: int  # its position among the results
    plot: Plot
    path: str  # inside the output folder
    content: bytes


def draw_pictures(
    results: Results, count: int, file_format: str, workers: Workers, journal: Journal | None
) -> list[Picture]:
    """The plots of the first `count` results. One that cannot be drawn becomes a warning of its result."""
    blanks = list(_blank_pictures(results.results[:count], file_format))
    draw = partial(_draw, [blank.plot for blank in blanks], file_format)
    shelf = picture_shelf(journal, [blank.path for blank in blanks])
    pictures = []
    for blank, content in zip(blanks, workers(draw, len(blanks), _SECONDS_PER_PLOT, "drawing", shelf)):
        if isinstance(content, bytes):
            pictures.append(blank._replace(content=content))
            continue
        unfinished = "the cluster was lost" if workers.are_lost else "its process died"
        reason = content or unfinished
        warning = Notice("plot_failed", f"The plot `{blank.plot.name}` could not be drawn ({reason}).")
        warnings = results.results[blank.result].warnings
        if warning not in warnings:
            warnings.append(warning)
    return pictures


def _blank_pictures(results: list[Result], file_format: str) -> Iterator[Picture]:
    """Their paths are plots/<response>/<group>/<plot>_<term>, without the parts that do not apply."""
    response_names = Names()
    folders: dict[str, str] = {}
    group_names: dict[str, Names] = defaultdict(Names)
    for position, result in enumerate(results):
        if result.response not in folders:
            folders[result.response] = f"{PLOTS_FOLDER}/{response_names(result.response)}"
        folder = folders[result.response]
        if result.where:
            folder += f"/{group_names[folder](result.where)}"
        file_names = Names()
        for plot in result.plots:
            name = file_names(f"{plot.name}_{plot.term}" if plot.term else plot.name)
            yield Picture(position, plot, f"{folder}/{name}.{file_format}", b"")


def _draw(plots: list[Plot], file_format: str, index: int) -> bytes | str:
    """The file's content, or why there is none."""
    try:
        from lmmcli.report.draw import render

        return render(plots[index], file_format)
    except Exception as error:  # a plot must never cost the tables
        return f"{type(error).__name__}: {error}"
