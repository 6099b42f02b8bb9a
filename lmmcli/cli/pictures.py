"""The pictures of a run: those that become files, and those that a report embeds."""

from lmmcli.analyses.plots.registry import OVER_RESULTS
from lmmcli.batch.results import Results
from lmmcli.errors import Notice
from lmmcli.report.compose.layout import is_shown
from lmmcli.report.compose.overview.contents import overview_plots
from lmmcli.report.compose.screens import n_with_plots
from lmmcli.report.compose.style import Labels
from lmmcli.report.figures.pictures import Picture, blank_overview, blank_pictures
from lmmcli.spec.model import PlotOptions


def blanks_of(results: Results, plots: PlotOptions, files: bool, embeds: bool) -> tuple[list[Picture], list[Picture]]:
    """Return both kinds, yet to be drawn."""
    labels = Labels(results.labels)
    labelled = [result._replace(plots=list(map(labels.on_plot, result.plots))) for result in results.results]
    overall = overview_plots(results)
    drawn = {plot.name for plot in overall} | {plot.name for result in labelled for plot in result.plots}
    for name in plots.which or ():
        if name in OVER_RESULTS and name not in drawn:
            message = f"The plot `{name}` was not drawn: these results have nothing for it to show."
            results.results[0].warnings.append(Notice("plot_failed", message))

    filed, embedded = [], []
    if files:
        filed = blank_overview([plot for plot in overall if plot.name in OVER_RESULTS], plots.format)
        filed += blank_pictures(labelled, plots.format)
    if embeds:
        of_results = blank_pictures(labelled[: n_with_plots(len(labelled))], "png")
        embedded = [*blank_overview(overall, "png"), *(one for one in of_results if is_shown(one.plot, results))]
    return filed, [picture._replace(path=f"report/{picture.path}", is_bare=True) for picture in embedded]
