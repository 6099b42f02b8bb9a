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
from lmmcli.plots import Plot, heat_map_width
from lmmcli.report.storage.names import Names

PLOTS_FOLDER = "plots"
_SECONDS_PER_PLOT = 0.15
_FEW_CATEGORIES = 12
_SHARE_PER_INCH = 0.115  # of the page, at which a heat map's text can be read


class Picture(NamedTuple):
    result: int | None  # its position among the results; None for a picture of the overview
    plot: Plot
    path: str  # inside the output folder
    content: bytes
    is_bare: bool = False  # it lacks its title and caption, which a document sets below it

    def share_of_page(self, among_others: bool) -> float:
        """Return the width that it needs on paper. A simple one can be read at half the page."""
        panels = self.plot.panels
        if panels[0].columns:  # its cells have text
            return min(1.0, _SHARE_PER_INCH * heat_map_width(self.plot))
        if len(panels) > 1 or len(panels[0].categories or ()) > _FEW_CATEGORIES or self.plot.is_map:
            return 0.8
        return 0.49 if among_others else 0.65


def draw_pictures(
    results: Results, blanks: list[Picture], file_format: str, workers: Workers, journal: Journal | None
) -> list[Picture]:
    """Return the blank pictures with their content drawn.

    One that cannot be drawn becomes a warning of its result, or of the first.
    """
    plots = [blank.plot._replace(title="", caption="") if blank.is_bare else blank.plot for blank in blanks]
    draw = partial(_draw, plots, file_format)
    shelf = picture_shelf(journal, [blank.path for blank in blanks])
    pictures = []
    for blank, content in zip(blanks, workers(draw, len(blanks), _SECONDS_PER_PLOT, "drawing", shelf)):
        if isinstance(content, bytes):
            pictures.append(blank._replace(content=content))
            continue
        unfinished = "the cluster was lost" if workers.are_lost else "its process died"
        reason = content or unfinished
        warning = Notice("plot_failed", f"The plot `{blank.plot.name}` could not be drawn ({reason}).")
        _warn(results, blank, warning)
    for picture in pictures:
        if characters := _undrawable(picture.plot):
            _warn(results, picture, _missing_glyphs(characters))
    return pictures


def _warn(results: Results, picture: Picture, warning: Notice) -> None:
    warnings = results.results[picture.result or 0].warnings
    if warning not in warnings:
        warnings.append(warning)


def _undrawable(plot: Plot) -> str:
    if all(text.isascii() for text in plot.texts()):
        return ""
    from lmmcli.report.figures.draw import undrawable

    return undrawable(plot)


def _missing_glyphs(characters: str) -> Notice:
    return Notice(
        "missing_glyphs",
        f"No installed font has some characters of the labels, such as {characters[0]}, so plots show boxes in their "
        "place. Install a font for that script, such as Noto Sans CJK for Chinese, Japanese and Korean.",
    )


def blank_overview(plots: list[Plot], file_format: str) -> list[Picture]:
    """Return a picture without content for each plot that spans results.

    Their files lie in the folder of plots itself.
    """
    names = Names()
    paths = [f"{PLOTS_FOLDER}/{names(_name_of(plot))}.{file_format}" for plot in plots]
    return [Picture(None, plot, path, b"") for plot, path in zip(plots, paths)]


def _name_of(plot: Plot) -> str:
    return f"{plot.name}_{plot.term}" if plot.term else plot.name


def blank_pictures(results: list[Result], file_format: str) -> Iterator[Picture]:
    """Yield a picture without content for each plot.

    Their paths are plots/<response>/<group>/<plot>_<term>, without the parts that do not apply.
    """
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
            name = file_names(_name_of(plot))
            yield Picture(position, plot, f"{folder}/{name}.{file_format}", b"")


def _draw(plots: list[Plot], file_format: str, index: int) -> bytes | str:
    """Return the file's content, or why there is none."""
    try:
        from lmmcli.report.figures.draw import render

        return render(plots[index], file_format)
    except Exception as error:  # a plot must never cost the tables
        return f"{type(error).__name__}: {error}"
