"""The pictures that a report embeds."""

from lmmcli.batch.journal import Journal
from lmmcli.batch.results import Results
from lmmcli.parallel.workers import Workers
from lmmcli.report.compose.layout import is_among_main_plots
from lmmcli.report.compose.overview.volcanoes import overview_plots
from lmmcli.report.compose.screens import n_with_plots
from lmmcli.report.figures.pictures import Picture, blank_overview, blank_pictures, draw_pictures
from lmmcli.spec.model import PlotOptions


def embedded_pictures(
    results: Results, plots: PlotOptions, filed: list[Picture], workers: Workers, journal: Journal | None
) -> list[Picture]:
    """Return the pictures of a report, as PNG. Those that were drawn for files are not drawn again."""
    blanks = list(blank_pictures(results.results[: n_with_plots(len(results.results))], "png"))
    if len(results.results) > 1 and plots.which is None:
        blanks = [blank for blank in blanks if is_among_main_plots(blank.plot)]
    overview = blank_overview(overview_plots(results))
    if filed and plots.format == "png":
        wanted = {blank.path for blank in blanks}
        reused = [picture for picture in filed if picture.path in wanted]
        return draw_pictures(results, overview, "png", workers, journal) + reused
    return draw_pictures(results, overview + blanks, "png", workers, journal)
