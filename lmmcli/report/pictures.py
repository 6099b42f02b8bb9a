"""Draw the plots of all results, spread over the workers, and name their files."""

from functools import partial
from typing import NamedTuple

from lmmcli.batch.results import Results
from lmmcli.errors import Notice
from lmmcli.parallel.workers import Workers
from lmmcli.plots import Plot
from lmmcli.report.folder import Names


class Picture(NamedTuple):
    result: int
    plot: Plot
    path: str
    content: bytes


def _draw(plots: list[Plot], file_format: str, index: int) -> bytes | str:
    """The file's content, or why there is none."""
    try:
        from lmmcli.report.draw import render

        return render(plots[index], file_format)
    except Exception as error:  # a plot must never cost the tables
        return f"{type(error).__name__}: {error}"


def draw_pictures(results: Results, count: int, file_format: str, workers: Workers) -> list[Picture]:
    """The plots of the first `count` results. One that cannot be drawn becomes a warning of its result."""
    planned, responses, folders = [], Names(), dict[str, tuple[str, Names]]()
    for position, result in enumerate(results.results[:count]):
        if result.response not in folders:
            folders[result.response] = responses(result.response), Names()
        response, groups = folders[result.response]
        folder, names = f"plots/{response}" + (f"/{groups(result.where)}" if result.where else ""), Names()
        for plot in result.plots:
            name = names(plot.name + f"_{plot.term}" * bool(plot.term))
            planned.append((position, plot, f"{folder}/{name}.{file_format}"))
    drawn = workers(partial(_draw, [plot for _, plot, _ in planned], file_format), len(planned), 0.15, "drawing")
    pictures = []
    for (position, plot, path), content in zip(planned, drawn):
        if isinstance(content, bytes):
            pictures.append(Picture(position, plot, path, content))
        else:
            warning = Notice(
                "plot_failed", f"The plot `{plot.name}` could not be drawn ({content or 'its process died'})."
            )
            if warning not in results.results[position].warnings:
                results.results[position].warnings.append(warning)
    return pictures
